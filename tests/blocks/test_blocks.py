"""The network as a python-control system, and that library's traps."""

import pickle

import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import TIGHT, asymmetric_case, cases, digraph, stock

import ctrl_dae as dae

LAWS = [(0, False), (0, True), (0.1, False), (0.1, True)]
every_law = pytest.mark.parametrize(("dt", "paper"), LAWS)


def make_case(dt, paper, **keywords):
    case = asymmetric_case(dt, **keywords)
    return case.with_paper_law() if paper else case


def assert_same_system(ours, theirs, params=None):
    rng = np.random.default_rng(0)
    x, u = 0.5 * rng.random(ours.nstates), rng.normal(size=ours.ninputs)
    for function in ("dynamics", "output"):
        mine, other = (getattr(s, function)(0.3, x, u, params) for s in (ours, theirs))
        assert_allclose(mine, other, rtol=1e-10, atol=1e-10)


def scaled_source(t, x, u, params):
    return params["gain"] * np.sin(x) + u.sum()


@pytest.mark.slow
@given(st.sampled_from([0, 1]).flatmap(cases), st.booleans(), st.booleans())
def test_batched_evaluation_equals_stock_evaluation(case, paper, with_source):
    net, dt = case.net, case.net.model.dt
    if paper:
        law = dae.NormalizedGradientLaw() if dt else dae.LyapunovLaw(P=np.eye(case.x.size) + 1)
        net = case.with_law(law).net
    sizes = {"states": net.model.nstates, "inputs": net.model.ninputs + 1}
    source = ct.nlsys(scaled_source, params={"gain": 0.5}, dt=dt, **sizes) if with_source else None
    system = dae.create_network_iosystem(net, source, model_outputs=[1])
    plain = stock(system)
    for version in (system, system.copy(), pickle.loads(pickle.dumps(system))):
        for params in (None, {"gain": -2.0}, None):
            assert_same_system(version, plain, params)
        version = version.copy()
        version.set_connect_map(0.5 * version.connect_map)
        assert_same_system(version, stock(version))
    assert_same_system(system, plain)


@every_law
def test_the_wiring_is_what_interconnect_makes_of_the_blocks(dt, paper):
    case = make_case(dt, paper)
    system = dae.create_network_iosystem(case.net, case.source)
    assert isinstance(system, ct.InterconnectedSystem)
    assert [block.name for block in system.syslist[1:5]] == [f"node_{i}" for i in (1, 2, 3, 4)]
    assert len(system.syslist) == 5 + (paper and not dt)
    blocks = [case.source, *(dae.create_observer_iosystem(case.net, i) for i in (1, 2, 3, 4))]
    signals = {"inplist": system.input_labels, "outlist": system.output_labels}
    by_name = ct.interconnect(blocks + system.syslist[5:], check_unused=False, **signals)
    assert_array_equal(system.connect_map, by_name.connect_map)
    assert_same_system(system, by_name)


@pytest.mark.slow
@every_law
def test_python_controls_functions_work_from_the_zero_state(dt, paper, capsys):
    case = make_case(dt, paper)
    system = dae.create_network_iosystem(case.net, case.source, name="net")
    assert not system.initial_state().any()
    assert "xhat_4[1]" in str(system)
    system.connection_table(show_names=True)
    assert "node_3" in capsys.readouterr().out

    point = ct.find_operating_point(system, np.zeros(system.nstates), [0, 0, 0])
    assert_allclose(point.outputs, 0, atol=1e-8)
    linear = ct.linearize(system, np.zeros(system.nstates), np.zeros(3))
    assert np.isfinite(linear.A).all()
    assert_allclose(linear.A[:2, :2], case.A0, atol=1e-6)
    assert not linear.D.any()

    gain = np.zeros((3, system.noutputs))
    gain[0, -2:] = 0.1
    loop = system.feedback(ct.ss([], [], [], gain, dt))
    result = ct.input_output_response(loop, case.time, np.ones((3, 40)))
    response = system.extract_response(result, loop)
    assert_allclose(response.inputs[0], 1 - 0.1 * response.estimates[3].sum(axis=0))


@pytest.mark.parametrize("dt", [0, 0.1])
def test_an_operating_point_has_every_estimate_at_the_sources_state(dt):
    case = asymmetric_case(dt)
    system = dae.create_network_iosystem(case.net, case.source)
    point = ct.find_operating_point(system, np.zeros(system.nstates), [1, 0, 0])
    rest = np.linalg.solve(bool(dt) * np.eye(2) - case.A0, case.B0[:, 0])
    assert_allclose(point.outputs.reshape(5, 2), [rest] * 5, atol=1e-6)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_linearised_estimates_have_the_coupling_operators_poles(dt):
    case = asymmetric_case(dt).with_paper_law()
    system = dae.create_network_iosystem(case.net)
    linear = ct.linearize(system, np.zeros(system.nstates), np.zeros(3))
    block = linear.C @ linear.A @ linear.C.T
    assert_allclose(np.poly(block), np.poly(dae.coupling_operator(case.net)), rtol=1e-4, atol=1e-7)


@pytest.mark.slow
@every_law
def test_two_networks_share_a_diagram_and_no_parameters(dt, paper):
    first, second = (make_case(dt, paper, length=12, graph=g) for g in (None, dae.path_graph(2)))
    plant = ct.ss(first.A0, first.B0, np.eye(2), 0, dt, name="plant")
    a, b = (dae.create_network_iosystem(c.net, name=s) for c, s in ((first, "a"), (second, "b")))
    connections = [[f"{name}.y[{k}]", f"plant.y[{k}]"] for name in "ab" for k in (0, 1)]
    inputs, outputs = [["plant.u[0]", "a.u[0]", "b.u[0]"]], ["a.xhat_4", "b.xhat_2"]
    diagram = ct.interconnect([plant, a, b], connections, inputs, outputs, check_unused=False)
    result = ct.input_output_response(diagram, first.time, first.u, solve_ivp_kwargs=TIGHT)
    for system in (a, b):
        alone = dae.network_response(system.net, first.time, first.u, source=plant, **TIGHT)
        assert_allclose(
            system.extract_response(result, diagram).estimates, alone.estimates, atol=1e-7
        )


def test_a_sources_parameters_do_not_leak_into_another():
    net = dae.ObserverNetwork(dae.star_graph(1), dae.SourceModel.unknown(1, 1))
    sources = [
        ct.nlsys(scaled_source, states=1, inputs=1, params={"gain": g}, dt=1) for g in (1, 3)
    ]
    a, b = (dae.create_network_iosystem(net, source) for source in sources)
    both = ct.InterconnectedSystem([a, b], params={}, inputs=0, outputs=0)
    state = np.tile(a.initial_state(source=0.5), 2)
    assert_allclose(both.dynamics(0, state, [])[[0, a.nstates]], np.sin(0.5) * np.array([1, 3]))


def test_the_identified_model_is_an_output():
    case = asymmetric_case(1)
    system = dae.create_network_iosystem(case.net, case.source, model_outputs=[4])
    x0, response = system.initial_state(case.y, case.x, case.theta), case.run()
    result = ct.input_output_response(system, case.time, np.vstack([case.u, case.d]), x0)
    assert_allclose(
        result.y[system.find_outputs("Ahat_4")], response.parameters[3, :, :2].reshape(4, -1)
    )
    assert_allclose(result.outputs["Bhat_4[1]"], response.parameters[3, 1, 2])
    assert_allclose(result.y[system.find_outputs("offset_4")], response.offsets[3], atol=1e-14)


def test_awkward_labels_become_distinct_signal_names():
    labels = ["a.b", "a_b", "a b", -1, "_1", 1, "1", (0, 1), 2.5, "", "Zürich"]
    graph = dae.SensorGraph(
        digraph([(u, v, 1) for u, v in zip([0, *labels], labels, strict=False)])
    )
    system = dae.create_network_iosystem(dae.ObserverNetwork(graph, dae.SourceModel.unknown(2)))
    assert system.node_names["a_b"] == "a_b"
    assert len(set(system.output_labels)) == 2 * len(labels)
    for i, label in enumerate(labels):
        assert system.find_outputs(f"xhat_{system.node_names[label]}") == [2 * i, 2 * i + 1]
    by_name = ct.interconnect(
        system.syslist, inplist="y", outlist=system.output_labels, check_unused=False
    )
    assert_same_system(system, by_name)


def test_blocks_take_names():
    net = dae.ObserverNetwork(dae.star_graph(1), dae.SourceModel.unknown(1, 1))
    names = {"name": "box", "inputs": ["a", "b"], "outputs": ["c"]}
    for block in (
        dae.create_network_iosystem(net, **names),
        dae.create_source_iosystem(1, 1, **names),
    ):
        assert (block.name, block.input_labels, block.output_labels) == tuple(names.values())
    with pytest.raises(ValueError, match="outputs must be a list of 6 distinct names"):
        dae.create_observer_iosystem(net, 1, outputs=["c"])


def test_nan_is_not_reported_as_an_algebraic_loop():
    case = asymmetric_case(1)
    u = np.vstack([case.u, case.d])
    u[1, 5] = np.nan
    with pytest.raises(ValueError, match=r"input y\[0\] of .* is nan"):
        ct.input_output_response(dae.create_network_iosystem(case.net), case.time, u)


def test_discrete_overflow_is_no_success():
    net = dae.ObserverNetwork(dae.path_graph(2), dae.SourceModel(1e30, a_bound=0, dt=1))
    source = dae.create_source_iosystem(1e30, dt=1)
    for system in (source, dae.create_network_iosystem(net, source)):
        with pytest.raises(dae.SimulationError, match="diverged"):
            ct.input_output_response(system, np.arange(30), 0, np.ones(system.nstates))


@every_law
def test_evaluation_is_repeatable_and_returns_fresh_arrays(dt, paper):
    case = make_case(dt, paper)
    system = dae.create_network_iosystem(case.net, case.source)
    x, u = system.initial_state(case.y, case.x), np.ones(3)
    first = system.dynamics(0, x, u)
    kept = first.copy()
    system.dynamics(0, 2 * x, u)
    assert_array_equal(first, kept)
    assert_array_equal(system.dynamics(0, x, u), kept)


def test_a_network_on_a_state_space_pickles():
    case = asymmetric_case(1)
    plant = ct.ss(case.A0, np.c_[case.B0, np.eye(2)], np.eye(2), 0, 1)
    system = pickle.loads(pickle.dumps(dae.create_network_iosystem(case.net, plant)))
    assert_same_system(stock(system), dae.create_network_iosystem(case.net, case.source))
    assert plant.input_labels == ["u[0]", "u[1]", "u[2]"]


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0, 0.1])
def test_the_guides_remedies_for_operating_points_work(dt):
    case, u = asymmetric_case(dt), [1000, 0, 0]
    system = dae.create_network_iosystem(case.net, case.source)
    wide = {"root_kwargs": {"options": {"factor": 1e9}}}
    points = [ct.find_operating_point(system, system.initial_state(), u, **wide)]
    system = dae.create_network_iosystem(case.with_paper_law().net, case.source)
    rest = np.linalg.solve(bool(dt) * np.eye(2) - case.A0, 1000 * case.B0[:, 0])
    near = (
        ct.input_output_response(system, case.time, np.c_[u] + 0 * case.time).x[:, -1]
        if dt
        else system.initial_state()
    )
    points.append(ct.find_operating_point(system, near, u, root_method="lm"))
    for point in points:
        assert_allclose(point.outputs.reshape(5, 2), [rest] * 5, rtol=1e-6)


def test_a_copy_refers_to_itself():
    case = asymmetric_case(1)
    system = dae.create_network_iosystem(case.net, case.source)
    twin, x = system.copy(), system.initial_state(case.y, case.x)
    twin.set_connect_map(np.zeros(twin.connect_map.shape))
    assert_array_equal(twin.updfcn(0, x, np.ones(3), {}), twin.dynamics(0, x, np.ones(3)))
    assert (twin.dynamics(0, x, np.ones(3)) != system.dynamics(0, x, np.ones(3))).any()


def test_a_short_initial_state_is_not_padded():
    case = asymmetric_case(1)
    system = dae.create_network_iosystem(case.net, case.source)
    for wrong in ({"source": [1]}, {"estimates": np.ones((3, 2))}, {"parameters": np.eye(2)}):
        with pytest.raises(ValueError, match=f"{next(iter(wrong))} has shape"):
            system.initial_state(**wrong)


def test_only_the_source_is_evaluated_block_by_block(monkeypatch):
    case = asymmetric_case(1)
    system = dae.create_network_iosystem(case.net, case.source)
    for block in system.syslist[1:]:
        monkeypatch.setattr(block, "updfcn", None)
        monkeypatch.setattr(block, "outfcn", None)
    outer = ct.interconnect([system], inplist=["u", "d"], outlist="xhat_4", check_unused=False)
    x0 = system.initial_state(case.y, case.x, case.theta)
    result = ct.input_output_response(outer, case.time, np.vstack([case.u, case.d]), x0)
    assert_allclose(result.outputs, case.run().estimates[3])
    with pytest.raises(ValueError, match="not a simulation of"):
        system.extract_response(result)
