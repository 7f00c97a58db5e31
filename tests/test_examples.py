"""Run each example as a script, outside the checkout."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctrl_dae as dae
from ctrl_dae.cli import main
from ctrl_dae.scenarios import GRAPHS, paper_scenario

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Return a function that runs an example, checks its plot, and returns what it printed."""

    def run(name):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name])
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        plt.gcf().canvas.draw()
        assert np.std(np.asarray(plt.gcf().canvas.buffer_rgba())[..., :3]) > 10
        return capsys.readouterr().out

    return run


def figures(text, label):
    return np.array(re.findall(label + r":? +(\d[\d.e+-]*)", text), float)


@pytest.mark.slow
def test_the_papers_example(run):
    rows = [line.split() for line in run("paper").splitlines() if re.match("cont|disc", line)]
    assert len(rows) == 6
    for timebase, graph, corollary, lmi, error in rows:
        scenario = paper_scenario(timebase == "discrete")
        response = scenario.run(scenario.network(GRAPHS[graph](4), scenario.paper_law()))
        squares = np.sum(response.local_error**2, axis=(0, 1))[len(scenario.time) // 2 :]
        assert float(error) == pytest.approx(np.sqrt(squares.mean()), rel=0.02)
        assert lmi == "certified"
        assert (corollary == "inconclusive") == ((timebase, graph) == ("continuous", "path"))


@pytest.mark.slow
def test_the_command_compares_the_papers_laws_with_the_cooperative_law(tmp_path, capsys):
    assert main(["paper", "--plot", str(tmp_path / "paper.png")]) == 0
    lines = capsys.readouterr().out.splitlines()
    rows = [line.split()[2:] for line in lines if re.match("cont|disc", line)]
    _, theirs, their_clean, ours, our_clean = np.array(rows, float).T
    assert len(rows) == 6
    assert (ours < theirs).all()
    assert (our_clean < their_clean / 100).all()


@pytest.mark.slow
def test_provably_stable(run):
    text = run("provably_stable")
    assert re.findall("^Certified|^Refuted|refuted$", text, re.M) == [
        "Certified",
        "Refuted",
        "refuted",
    ]
    assert 1 < figures(text, "certified multiple").item() < 5
    assert figures(text, "outward").item() < figures(text, "with loops").item() / 10


@pytest.mark.slow
def test_hops_and_loss(run):
    text = run("hops_and_loss")
    peaks = figures(text, "median peak")
    assert peaks[0] < 0.1
    assert peaks[-1] > peaks[0]


@pytest.mark.slow
def test_cruise_control(run):
    text = run("cruise_control")
    assert 18 < figures(text, "lowest speed")[2] < figures(text, "lowest speed")[0] < 20
    assert_allclose(figures(text, "final speed"), [20] * 3, atol=0.15)


def test_the_gallery_lists_every_example_once():
    index = (EXAMPLES.parent / "docs" / "examples.rst").read_text(encoding="utf-8")
    pictured = re.findall(r"(\w+)\.py$", index, re.M)
    assert sorted(pictured) == sorted(path.stem for path in EXAMPLES.glob("*.py"))
    assert re.findall(r"gallery/(\w+)$", index, re.M) == pictured


@pytest.mark.slow
def test_four_tanks(run):
    text = run("four_tanks")
    assert text.startswith("certified")
    assert figures(text, "upper tanks").item() < 0.05  # the noise of a sensor, which they lack
    assert 0.9 < figures(text, "intervals").item() < 0.995


@pytest.mark.slow
def test_robot(run):
    text = run("robot")
    assert len(errors := figures(text, "RMS error")) == 5
    assert errors.max() < 0.2  # the noise of one range
    assert figures(text, "intervals").item() > 0.9
    assert abs(figures(text, "wheel").item() - 0.94) < 0.02


@pytest.mark.slow
def test_platoon(run):
    estimation, spacing = figures(run("platoon"), "error")
    assert estimation < 1e-6
    assert spacing < 1


@pytest.mark.slow
def test_find_a_bad_design(run):
    text = run("find_a_bad_design")
    assert re.search(r"0\.05: errors grow .* 2 → 1 [^→]*>", text)
    assert "500.0: no counterexample" in text


@pytest.mark.slow
def test_radio_network(run):
    text = run("radio_network")
    clean, lossy = figures(text, "worst node")
    assert clean < lossy < 0.05
    assert figures(text, "intervals").min() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("discrete", [False, True])
def test_the_benchmarks_numpy_version_of_the_cooperative_law_agrees(discrete):
    laws, s = (
        runpy.run_path(str(EXAMPLES / "benchmarks" / "numpy_laws.py")),
        paper_scenario(discrete),
    )
    setup = laws["Setup"](s, net := s.network(dae.cyclic_graph(4)))
    theirs = (
        laws["cooperative_discrete"](setup)
        if discrete
        else laws["cooperative_continuous"](setup, 1e-6)
    )
    assert_allclose(s.run(net).estimates, theirs, atol=1e-9 if discrete else 1e-3, rtol=0)


@pytest.mark.slow
def test_eight_processes(run):
    pytest.importorskip("zenoh")
    errors = figures(run("eight_processes"), "RMS error")
    assert len(errors) == 8
    assert errors.max() < 0.5  # with room for a busy machine; one range alone is metres off


@pytest.mark.slow
def test_log_to_forecast(run):
    text = run("log_to_forecast")
    assert float(re.search(r"^4 +4 +\S+ +\S+ +(\S+)", text, re.M)[1]) < 0.15
    assert 0.85 < figures(text, "gain").item() < 1.05


@pytest.mark.slow
def test_weather_stations(run):
    assert figures(run("weather_stations"), "worst").item() < 0.95


@pytest.mark.slow
def test_honest_error_bars(run):
    text = run("honest_error_bars")
    guessed, fitted = figures(text, "intervals")
    assert guessed < 0.6 < 0.92 < fitted < 0.98
    guessed, fitted, smoothed = figures(text, "RMS error")
    assert smoothed < fitted < guessed
