"""Compiled code: never stale, never fatal, and equal to the same kernels uncompiled."""

import inspect
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path
from typing import NamedTuple

import control as ct
import numba
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from reference import asymmetric_case

import ctrl_dae as dae
from ctrl_dae.engine.kernels import Layout, Program, after, field, kernel, language, view
from ctrl_dae.network import make_batch

program = sys.modules[Program.__module__]
PACKAGE = Path(dae.__file__).parent
RUN = """
import ctrl_dae as dae
from ctrl_dae.network import make_batch
from ctrl_dae.engine.stepping import steps
law = dae.NormalizedGradientLaw()
net = dae.ObserverNetwork(dae.star_graph(1), dae.SourceModel(0.5, dt=1), law)
block = dae.create_observer_iosystem(net, 1)
print(block.dynamics(0, [0] * block.nstates, [8])[0], end=" ")
print(sum(block._batch.program(steps)._compiled.stats.cache_hits.values()))
print(dae.__file__)
"""


class Size(NamedTuple):
    n: int
    q: int


class First(NamedTuple):
    xhat: np.ndarray = field("n", start="estimates")
    count: np.ndarray = field()


@after(First)
class Second(NamedTuple):
    theta: np.ndarray = field("n", "q")


@kernel
def corner(vector, size):
    return view(Second, vector, size).theta[1, 2] / view(First, vector, size).count[0]


def run_corner():
    """Run as a new process would, and count the compilations that the cache spared."""
    fresh = Program(corner, None, None)
    assert fresh(np.arange(9.0), Size(2, 3), ahead=np.inf) == 8 / 2
    return sum(fresh._compiled.stats.cache_hits.values())


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.delenv("CTRL_DAE_COMPILE", raising=False)
    return tmp_path


def test_one_declaration_gives_places_labels_and_starting_values():
    layout, vector = Layout(Second, Size(2, 3)), np.zeros(9)
    layout.begin(vector, {"estimates": [5, 6]})
    view(Second, vector, Size(2, 3)).theta[1, 0] = 7
    assert_array_equal(vector, [5, 6, 0, 0, 0, 0, 7, 0, 0])
    assert layout.labels()[1:4] == ["xhat[1]", "count[0]", "theta[0]"]


@pytest.mark.slow
def test_an_edit_to_a_law_renews_the_cache_and_no_writable_cache_is_no_error(tmp_path):
    copy = tmp_path / "ctrl_dae"
    shutil.copytree(PACKAGE, copy, ignore=shutil.ignore_patterns("*.kernel"))

    def run(**environment):
        environment = os.environ | {"CTRL_DAE_COMPILE": "1"} | environment
        result = subprocess.run(
            [sys.executable, "-c", RUN], cwd=tmp_path, env=environment, capture_output=True
        )
        figures, file = result.stdout.decode().splitlines() or pytest.fail(result.stderr.decode())
        assert file == str(copy / "__init__.py")
        return figures

    warm = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert [run(**warm), run(**warm)] == ["4.0 0", "4.0 1"]
    law = copy / "laws" / "paper" / "gradient.py"
    text = law.read_text(encoding="utf-8")
    law.write_text(
        text.replace("Observer(setting.nominal", "Observer(2 * setting.nominal"), "utf-8"
    )
    assert run(**warm) == "8.0 0"
    if os.name != "nt":  # where the cache is elsewhere
        shutil.rmtree(copy / "__pycache__", ignore_errors=True)
        (copy / "__pycache__").touch()  # a file in a folder's place stops even root from writing
        names = ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR")
        blocked = dict.fromkeys(names, str(copy / "__pycache__"))
        assert run(**blocked, MPLCONFIGDIR=str(tmp_path)) == "8.0 0"


def test_the_digest_covers_the_file_of_every_kernel():
    functions = [*language.kernels, *language.twins.values()]
    files = {Path(inspect.getfile(function)) for function in functions}
    assert {file.parent for file in files if PACKAGE in file.parents} <= {*language.FOLDERS}


@pytest.mark.slow
@pytest.mark.parametrize(
    "spoil",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: content[:-900] + bytes([content[-900] ^ 1]) + content[-899:],
    ],
    ids=["empty", "half written", "one bit"],
)
def test_a_damaged_cache_costs_one_compilation(cache, spoil):
    assert [run_corner(), run_corner()] == [0, 1]
    (file,) = cache.rglob("*.kernel")
    file.write_bytes(spoil(file.read_bytes()))
    assert [run_corner(), run_corner()] == [0, 1]


@pytest.mark.slow
def test_a_cache_that_cannot_be_replaced_costs_a_compilation(cache):
    run_corner()
    (file,) = cache.rglob("*.kernel")
    file.unlink()
    file.mkdir()
    assert [run_corner(), run_corner()] == [0, 0]


@pytest.mark.slow
def test_a_kernel_compiles_only_once_that_pays(cache, monkeypatch):
    fresh, arguments = Program(corner, None, None), (np.arange(9.0), Size(2, 3))
    assert (fresh(*arguments), fresh.compiled) == (4, False)
    monkeypatch.setattr(program, "PATIENCE", 0.0)
    assert (fresh(*arguments), fresh.compiled) == (4, True)


@kernel
def allocating(vector):
    """Python can run this, but compiled kernels have no heap."""
    return np.array(vector).sum()


@pytest.mark.slow
def test_a_kernel_that_does_not_compile_warns_once_and_runs_as_python(cache):
    fresh = Program(allocating, None, None)
    with pytest.warns(RuntimeWarning, match="could not compile.*run as Python") as caught:
        assert [fresh(np.arange(4.0), ahead=np.inf) for _ in range(2)] == [6, 6]
    assert (len(caught), fresh.compiled) == (1, False)


@pytest.mark.slow
def test_simulations_are_right_where_numba_cannot_be_imported():
    code = """
import sys
sys.modules["numba"] = None
import numpy as np, ctrl_dae as dae
source = dae.create_source_iosystem(0.9, 0.5, dt=1)
net = dae.ObserverNetwork(dae.star_graph(100), dae.SourceModel(0.9, 0.5, 0.1, 0.1, dt=1))
print(dae.network_response(net, range(3), 1, source=source, packet_loss=1e-9).estimates[-1, 0])
source = dae.create_source_iosystem(-1, 1, dt=0)
net = dae.ObserverNetwork(dae.path_graph(2), dae.SourceModel(-1, 1, 0.1, 0.1), dae.LyapunovLaw())
print(dae.network_response(net, [0, 1], 1, source=source).estimates[-1, 0, -1].round(4))
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout == f"[0.   0.5  0.95]\n{1 - np.exp(-1):.4f}\n", result.stderr
    assert "could not compile" in result.stderr


@pytest.mark.slow
def test_a_wait_is_announced(cache, caplog):
    run_corner()
    run_corner()
    assert caplog.text.count("is compiling") == 1


def test_comments_and_docstrings_are_no_part_of_the_digest(tmp_path):
    def digest(text):
        (tmp_path / "law.py").write_text(text)
        return language.source_digest.__wrapped__(tmp_path)

    plain = digest("x = 1\ny = 2\n")
    assert digest('x = 1  # one\n"""Two\nlines."""\n\n# more\ny = 2\n') == plain
    assert digest("x = 1\ny = 3\n") != plain


@pytest.mark.slow
def test_processes_that_start_together_compile_once_between_them(tmp_path):
    environment = os.environ | {"CTRL_DAE_COMPILE": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", RUN]
    both = [subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) for _ in range(2)]
    assert sorted(each.communicate()[0].split()[1] for each in both) == [b"0", b"1"]


def test_the_simulator_and_a_node_run_one_program_for_all_kalman_models(monkeypatch):
    calls = set()

    def note(self, *arguments, **_):
        calls.add((self, numba.typeof(arguments)))
        return self._python(*arguments)

    monkeypatch.setattr(Program, "__call__", note)
    known = {"process_noise": 1, "initial_std": 1}
    models = [dae.SourceModel(0.5 * np.eye(3), dt=1, uncertainty={}, **known)]
    for dt in (0, 1):
        plant = ct.nlsys(lambda t, x, u, params: -np.sin(x), states=1, inputs=0, dt=dt)
        models.append(dae.SourceModel(plant, **known))
    models[1] = models[1].sample(1)
    for model, nodes in zip(models, (2, 101, 1), strict=True):
        sensor = dae.Sensor(np.eye(model.nstates)[0], 1)
        net = dae.ObserverNetwork(dae.path_graph(nodes), model, sensors=sensor)
        dae.network_response(net, [0, 1], measurements=[0, 0])
        dae.SensorNode(net, 1).step({}, y=0)
    assert len(calls) == 1


def test_the_pace_keeps_a_call_short_and_grows_by_steps(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(program.time, "perf_counter", lambda: clock[0])
    pace = program.Pace()
    sizes = []
    for cost in [1e-5] * 6 + [1e-2] * 2:
        sizes.append(pace.units)
        with pace.timing(pace.units):
            clock[0] += cost * pace.units
    assert sizes == pytest.approx([1, 8, 64, 512, 4096, 5000, 5000, 5], abs=1)


@pytest.mark.parametrize("call", ["network_response", "smooth"])
def test_results_do_not_depend_on_how_often_a_kernel_returns(call, monkeypatch, uncompiled):
    model = dae.SourceModel(0.9, dt=1, uncertainty={}, process_noise=1)
    y = np.random.default_rng(0).normal(size=12)
    results = []
    for seconds in (1e9, 0):
        monkeypatch.setattr(program, "SLICE", seconds)
        net = dae.ObserverNetwork(dae.cyclic_graph(3), model, sensors=dae.Sensor(1, 1))
        results.append(getattr(dae, call)(net, range(12), measurements=y).estimates)
    assert_array_equal(*results)


@pytest.mark.slow
@pytest.mark.parametrize("law", [dae.CooperativeLaw(), dae.NormalizedGradientLaw()])
def test_compiled_and_uncompiled_runs_agree_to_the_bit(law, monkeypatch):
    case, results = asymmetric_case(1).with_law(law), []
    faults = {} if law.why_not_local else {"packet_loss": 0.3, "seed": 1}
    for call in (
        lambda self, *arguments, **_: self._python(*arguments),
        lambda self, *arguments, run=Program.__call__, **_: run(self, *arguments, ahead=np.inf),
    ):
        monkeypatch.setattr(Program, "__call__", call)
        results.append(case.run(**faults))
    assert_array_equal(results[0].estimates, results[1].estimates)
    assert_array_equal(results[0].parameters, results[1].parameters)


def test_memory_order_and_sizes_cause_no_second_compilation():
    types = set()
    for p, order in ((2, np.ascontiguousarray), (1, np.asfortranarray), (0, np.asfortranarray)):
        model = dae.SourceModel(order([[0.5, 0.1], [0, 0.5]]), order(np.ones((2, p))), 1, 1, dt=1)
        net = dae.ObserverNetwork(dae.path_graph(2), model, observer_matrix=order(0.1 * model.A))
        types.add(numba.typeof(make_batch(net).frame))
    assert len(types) == 1


@pytest.mark.parametrize("length", [1, 6])
def test_a_block_refuses_an_input_or_state_of_the_wrong_length(length):
    net = dae.ObserverNetwork(dae.star_graph(1), dae.SourceModel.unknown(4, 1))
    for system in (dae.create_network_iosystem(net), dae.create_observer_iosystem(net, 1)):
        with pytest.raises(ValueError, match="input"):
            system.dynamics(0, np.zeros(system.nstates), np.ones(length))
        with pytest.raises(ValueError, match="state"):
            system.dynamics(0, np.zeros(length), np.ones(5))
    whole = make_batch(net)
    with pytest.raises(ValueError, match="shapes"):
        whole.evaluate(np.zeros(whole.size), np.ones(1), np.ones(length))


def test_the_largest_model_runs_on_a_small_stack():
    model = dae.SourceModel(0.5 * np.eye(200), a_bound=1e-3, dt=1)
    net, results = dae.ObserverNetwork(dae.path_graph(2), model), []

    def run():
        y = np.random.default_rng(0).normal(size=(200, 3))
        results.append(dae.network_response(net, range(3), measurements=y).estimates)

    usual = threading.stack_size(512 * 1024)
    try:
        thread = threading.Thread(target=run)
        thread.start()
    finally:
        threading.stack_size(usual)
    thread.join()
    run()
    assert_array_equal(*results)
