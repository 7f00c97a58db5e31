import csv
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctrl_dae as dae
from ctrl_dae.cli import main

NAME = r"=SUM(1) $\oops$"


@pytest.fixture(autouse=True)
def log(tmp_path, monkeypatch):
    """Write a simulated log of x⁺ = 0.9 x + 0.5 u + 2, with one empty cell."""
    monkeypatch.chdir(tmp_path)
    u, x = np.random.default_rng(0).normal(size=200), [20.0]
    for value in u[:-1]:
        x.append(0.9 * x[-1] + 0.5 * value + 2)
    rows = [f"{k / 2},{u[k]},{'' if k == 50 else x[k]}" for k in range(200)]
    Path("log.csv").write_text("\n".join([f"time,heat,{NAME}", *rows]))
    return np.array(x)


def replay(*arguments):
    return main(["replay", "log.csv", "--states", "2", "--inputs", "heat", *arguments])


def error_table(text):
    return np.array(re.findall(r"^\S.*?\s+(\d+)\s+(\S+)\s+(\S+)\s+\d\.\d\d$", text, re.M), float)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "model"),
    [
        ([], r"heat → .* 0\.5 +0\.95 +1\.7\d+ +2\.848 +4\.073\n"),
        (["--law", "cooperative"], r"0\.9 +0\.5 +2\n"),
    ],
)
def test_replay_prints_errors_and_the_model_and_saves_plain_text(log, law, model, capsys):
    assert replay(*law, "--csv", "out.csv", "--plot", "out.svg") == 0
    text = capsys.readouterr().out
    hops, own, relay = error_table(text).T
    assert hops.tolist() == [1, 2, 3, 4]
    assert own.max() < 1e-6
    assert_allclose(
        relay[3],
        np.sqrt(np.mean((log[100:] - log[96:-4]) ** 2)) / np.delete(log, 50).std(),
        rtol=1e-3,
    )
    assert re.search(model, text)
    assert "few readings" not in text
    header, *rows = csv.reader(Path("out.csv").read_text().splitlines())
    assert header[4] == f"'{NAME} at node 4"
    assert_allclose(np.array(rows, float)[100:, 4], log[100:])
    assert NAME in Path("out.svg").read_text().replace("\\$", "$")


def test_replay_reports_the_worst_error_and_a_score_on_few_readings(capsys):
    y = {k: 10 * (k >= 5) for k in [*range(40), 198, 199]}
    Path("gap.csv").write_text("time,level\n" + "".join(f"{k},{y[k]}\n" for k in y))
    assert main(["replay", "gap.csv", "--states", "level"]) == 0
    text = capsys.readouterr().out
    assert "worst error of the whole run is 1.00 times its state's range" in text
    assert "few readings: the second half has 2 of level." in text


def test_only_the_cooperative_law_needs_outward_links(capsys):
    y = np.random.default_rng(0).normal(size=100).cumsum()
    Path("walk.csv").write_text("time,y\n" + "".join(f"{k},{y[k]}\n" for k in range(100)))
    Path("links.txt").write_text("0,1\n1,2\n2,3\n")
    command = ["replay", "walk.csv", "--states", "y", "--graph", "links.txt", "--undirected"]
    for law in ("forecast", "cooperative"):
        assert main([*command, "--law", law]) == 0
        assert ("try --outward" in capsys.readouterr().out) == (law == "cooperative")


def test_replay_on_a_graph_from_a_file(capsys):
    Path("links.txt").write_text("rig,@a\n@a,b\x1b[2J\n")
    assert replay("--graph", "links.txt", "--source", "rig", "--undirected", "--outward") == 0
    text = capsys.readouterr().out
    assert error_table(text)[:, 0].tolist() == [1, 2]
    assert "\x1b" not in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--states", "nope"], "states names 'nope'"),
        (["--states", "0"], "give --time, or --dt"),
        (["--graph", "ring:4"], "neither a file nor path:M"),
        (["--graph", "path:0"], "neither a file nor path:M"),
        (["--memory", "-1"], "memory must be positive"),
        (["--memory", "2"], "too short"),
        (["--plot", "out.doc"], "unknown format"),
        (["--plot", "nowhere/out.png"], "there is no folder"),
        (["--csv", "log.csv"], "would overwrite"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_outputs_intact(arguments, message, capsys):
    Path("old.csv").write_text("precious")
    assert replay("--csv", "old.csv", *arguments) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert message in line
    assert Path("old.csv").read_text() == "precious"
    assert sorted(path.name for path in Path().iterdir()) == ["log.csv", "old.csv"]


def test_a_failure_after_writing_leaves_outputs_intact(monkeypatch):
    def full(*arguments, **keywords):
        raise OSError("the disk is full")

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", full)
    Path("old.csv").write_text("precious")
    assert replay("--csv", "old.csv", "--plot", "new.png") == 1
    assert Path("old.csv").read_text() == "precious"


def test_missing_files_and_arguments_get_one_line(capsys):
    assert main(["replay", "absent.csv", "--states", "1"]) == 1
    with pytest.raises(SystemExit, match="2"):
        main(["replay", "log.csv"])
    missing, usage = capsys.readouterr().err.splitlines()
    assert "absent.csv" in missing
    assert "--states" in usage


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        "tclab/data_1s.txt --states 3 4 --inputs 1 2",
        "tclab/data_3s.txt --states 3,4 --inputs 1,2",
        "double_pendulum/20220812-055032-PM_measured.csv "
        "--states pos1 pos2 vel1 vel2 --inputs tau1 tau2",
    ],
)
def test_measured_logs_replay_as_they_are(data, arguments, capsys):
    file, *rest = arguments.split()
    assert main(["replay", str(data / file), *rest]) == 0
    _, own, relay = error_table(capsys.readouterr().out)[-1]
    assert own < 0.52 * relay


def test_the_report_points_out_error_codes(tmp_path, capsys):
    y = np.sin(np.arange(60) / 5)
    y[[7, 20]] = -9999
    np.savetxt(
        log := tmp_path / "log.csv", np.c_[range(60), y], "%g", ",", header="t,y", comments=""
    )
    assert main(["replay", str(log), "--states", "y"]) == 0
    assert "add --missing -9999" in capsys.readouterr().out
    assert main(["replay", str(log), "--states", "y", "--missing", "-9999"]) == 0
    assert "stray" not in capsys.readouterr().out


@pytest.mark.slow
def test_compile_fills_the_cache_so_that_a_node_need_not_compile(tmp_path):
    net = dae.ObserverNetwork(dae.path_graph(1), dae.SourceModel(0.5, a_bound=0.1, dt=1))
    dae.SensorNode(net, 1).save(tmp_path / "node.json")

    def python(*arguments, **settings):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")} | settings
        command = [sys.executable, *arguments]
        return subprocess.run(
            command, env=environment, cwd=tmp_path, capture_output=True, text=True
        )

    command = ("-m", "ctrl_dae", "compile", "node.json")
    assert "unset NUMBA_DISABLE_JIT" in python(*command, NUMBA_DISABLE_JIT="1").stderr
    assert "[1/1] node.json: " in python(*command).stdout
    later = python("-c", "import ctrl_dae as dae; dae.SensorNode.load('node.json').compile()")
    assert (later.returncode, later.stderr) == (0, "")
