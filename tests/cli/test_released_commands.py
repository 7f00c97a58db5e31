"""Every command line that an earlier release accepted still runs."""

import argparse
from pathlib import Path

import numpy as np
import pytest

from ctrl_dae.cli import main, node, paper, replay

FIRST_REPLAY = (
    "--states a b, --inputs c, --time t, --dt 0.5, --graph star:3, --source s, --undirected, "
    "--outward, --memory 5, --plot p.png, --csv c.csv, --decimal ., --dayfirst, --no-dayfirst, "
    "--encoding utf-8"
)
SECOND_REPLAY = FIRST_REPLAY + (
    ", --time-unit ms, --resample, --missing NA 0, --sheet s, --weight w, --radio-range 2, "
    "--drop-unreachable, --law cooperative"
)
SECOND_NODE = (
    "--listen a, --connect b, --key-file k, --insecure, --input i, --output o, --epoch 5, "
    "--period 0.1, --clock input, --save-every 3, --samples 9, --log-level debug"
)


@pytest.mark.parametrize(
    ("command", "required", "released"),
    [
        (replay, "log.csv --states x", FIRST_REPLAY),
        (replay, "log.csv --states x", SECOND_REPLAY),
        (node, "node.json", SECOND_NODE),
        (paper, "", "--plot p.png"),
    ],
    ids=["first replay", "second replay", "node", "paper"],
)
def test_each_flag_and_each_abbreviation_that_was_unique_means_the_same(
    command, required, released
):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    options = [option.split() for option in released.split(", ")]
    flags = ["--help", *(flag for flag, *_ in options)]
    for flag, *values in options:
        meant = parser.parse_args([*required.split(), flag, *values])
        assert meant != parser.parse_args(required.split()), flag
        for short in (flag[:k] for k in range(3, len(flag))):
            if sum(other.startswith(short) for other in flags) == 1:
                assert parser.parse_args([*required.split(), short, *values]) == meant, short


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Write a simulated log of x⁺ = 0.9 x + 0.5 u, and return the command that replays it."""
    monkeypatch.chdir(tmp_path)
    rows = ["time,u,x"]
    x = 0.0
    for k, u in enumerate(np.random.default_rng(0).normal(size=60)):
        rows.append(f"{k},{u},{x}")
        x = 0.9 * x + 0.5 * u
    Path("log.csv").write_text("\n".join(rows))
    return ["replay", "log.csv", "--states", "x", "--inputs", "u", "--graph", "path:1"]


@pytest.mark.parametrize("memory", ["3", "5", "9.9"])
def test_a_memory_too_short_to_forecast_is_raised_with_a_note(command, memory, capsys):
    assert main([*command, "--memory", "10"]) == 0
    expected = capsys.readouterr().out
    assert main([*command, "--memory", memory]) == 0
    out, err = capsys.readouterr()
    assert out == expected
    assert f"--memory {memory} was raised to 10" in err


@pytest.mark.parametrize("memory", ["10", "1e17", "1e308"])
def test_any_longer_memory_runs(command, memory, capsys):
    assert main([*command, "--memory", memory]) == 0
    out, err = capsys.readouterr()
    assert "a predictor" in out
    assert not err
