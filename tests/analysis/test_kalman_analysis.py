"""What is promised of a Kalman network before it runs: certificate, bounds and limit."""

import pickle
from dataclasses import replace
from fractions import Fraction

import control as ct
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from plants import PLANTS, causal_filter, chain, ring, sensed
from scipy.linalg import block_diag

import ctrl_dae as dae
from ctrl_dae.verification import strategies

TRACK = np.array([[1, 0.1], [0, 1]])  # position and velocity
TURN = np.array([[0.8, 0.6], [-0.6, 0.8]])


def network(A, rows, radios=None, Q=1.0, noise=1.0):
    """An exact model, with the sensor `rows[node]` at some nodes of a chain of three."""
    model = dae.SourceModel(A, dt=1, uncertainty={}, process_noise=Q)
    sensors = {node: dae.Sensor(C, noise) for node, C in rows.items()}
    return dae.ObserverNetwork(sensed(radios or chain(3), rows), model, sensors=sensors)


def in_units(net, states, readings):
    T, model = np.asarray(states), net.model
    A, Q = model.A * T[:, None] / T, model.process_noise * np.outer(T, T)
    sensors = {}
    for node, sensor in net.sensors.items():
        S = np.resize(readings, len(sensor.C))
        sensors[node] = dae.Sensor(S[:, None] * sensor.C / T, sensor.noise * np.outer(S, S))
    model = dae.SourceModel(A, dt=model.dt, uncertainty={}, process_noise=Q)
    return dae.ObserverNetwork(net.graph, model, sensors=sensors)


def split_between_two(name):
    plant = PLANTS[name]
    halves = zip((2, 5), np.array_split(np.arange(len(plant.A)), 2), strict=True)
    sensors = {i: dae.Sensor(np.eye(len(plant.A))[k], np.diag(plant.R)[k]) for i, k in halves}
    graph = sensed(ring(6, directed=True), sensors)
    return dae.ObserverNetwork(graph, plant.exact(), sensors=sensors)


@st.composite
def networks(draw):
    """Small plants of integers, with sensors of one channel, so that ranks are beyond doubt."""
    graph, n = draw(strategies.sensor_graphs()), draw(st.integers(1, 4))
    rows = st.lists(st.sampled_from([0, 0, 1, -1]), min_size=n, max_size=n)
    A = np.triu([draw(rows) for _ in range(n)], 1) + np.diag(
        [draw(st.sampled_from([1, 0.5, -1, 1.25, 0])) for _ in range(n)]
    )
    T = np.eye(n) + np.tril([draw(rows) for _ in range(n)], -1)
    A = T @ A @ np.rint(np.linalg.inv(T))
    hearers = np.array(graph.nodes)[graph.source_weights > 0].tolist()
    sensors = {node: dae.Sensor(draw(rows), draw(st.sampled_from([1, 0.1]))) for node in hearers}
    model = dae.SourceModel(A, dt=1, uncertainty={}, process_noise=1)
    return dae.ObserverNetwork(graph, model, sensors=sensors)


def blind_nodes(net):
    """Hautus's test, at the eigenvalues that `networks` draws."""
    links, A = net.graph.to_networkx(), net.model.A
    for node in net.graph.nodes:
        C = [sensor.C for at, sensor in net.sensors.items() if nx.has_path(links, at, node)]
        pencils = [np.vstack([A - z * np.eye(len(A)), *C]) for z in (1, -1, 1.25)]
        if (np.linalg.matrix_rank(pencils) < len(A)).any():
            yield node


@pytest.mark.slow
@given(networks(), st.integers(0, 99))
def test_the_verdict_is_hautuss_in_any_units(net, seed):
    blind, rng = set(blind_nodes(net)), np.random.default_rng(seed)
    states, readings = 10 ** rng.uniform(-6, 6, (2, net.model.nstates))
    other = in_units(net, states, readings)
    for certificate in map(dae.certify, (net, other)):
        assert certificate.status == ("refuted" if blind else "certified")
        assert set(certificate.unseen) == blind
        assert certificate.verify()
    limit = dae.causal_limit(net)
    assert {net.graph.nodes[i] for i in np.isinf(limit).any(axis=1).nonzero()[0]} == blind
    assert_allclose(dae.causal_limit(other), limit * states, rtol=1e-6)


def test_a_refutation_names_the_nodes_the_modes_and_the_states():
    A = block_diag(TRACK, TURN, 0.5)
    certificate = dae.certify(network(A, {1: [0, 1, 0, 0, 0], 3: [1, 0, 0, 0, 0]}))
    assert "nodes 1, 2 sees the modes at z = " in certificate.reason
    assert "in x[0], x[2], x[3]; none of node 3" in certificate.reason
    assert "z = 0.8 ± 0.6j, in x[2], x[3]." in certificate.reason
    assert_allclose(np.sort(certificate.unseen[3]), [0.8 - 0.6j, 0.8 + 0.6j])
    assert certificate.verify()


@pytest.mark.parametrize(
    ("A", "C", "status"),
    [
        (block_diag(TURN, TURN), [1, 0, 1, 0], "refuted"),  # the twins' difference is unseen
        (block_diag(TURN, TURN @ TURN), [1, 0, 1, 0], "certified"),
        (block_diag(0.5, [[0, -1], [1, 1]]), [1, 0, 0], "refuted"),  # computed as 1 - 1e-16
        (np.diag([1, 1 - 1e-9]), [1, 0], "certified"),
        (np.diag([1, *[0.9999] * 5]) + np.eye(6, k=-1), np.eye(6)[0], "certified"),
        (np.diag([1, *[0.9999] * 5]) + np.eye(6, k=-1) / 1e4, np.eye(6)[5], "certified"),
        (np.eye(6) + 1e-3 * np.eye(6, k=1), np.eye(6)[0], "certified"),
        (0.5, 0, "certified"),
    ],
)
def test_close_calls(A, C, status):
    certificate = dae.certify(network(A, {1: C}))
    assert (certificate.status, certificate.verify()) == (status, True)


def test_what_rounding_hides_is_inconclusive():
    certificate = dae.certify(network(np.diag(1.1 + 1e-6 * np.arange(3)), {1: [1, 1, 1]}))
    assert (certificate.status, certificate.verify()) == ("inconclusive", False)
    assert "nodes 1, 2, 3" in certificate.reason


@pytest.mark.parametrize("apart", [1e-3, 1e-9])
def test_a_close_witness_holds_in_exact_arithmetic(apart):
    net, exact = network(np.diag(1 + apart * np.arange(3)), {1: [1, 1, 1]}), np.vectorize(Fraction)
    (witness,) = dae.certify(net).witness
    F, P = exact(net.model.A) - exact(witness["gain"]) @ exact(witness["C"]), exact(witness["P"])
    for M in (P - F @ P @ F.T, P):
        for k in range(3):  # Gauss's pivots
            assert M[k, k] > 0
            M[k + 1 :] -= np.outer(M[k + 1 :, k] / M[k, k], M[k])


@pytest.mark.parametrize("name", PLANTS)
def test_the_witness_is_a_stable_observer(name):
    net = split_between_two(name)
    certificate = pickle.loads(pickle.dumps(dae.certify(net)))
    assert certificate.verify()
    assert certificate.margin > 1e-6
    assert "the exact model" in str(certificate)
    (witness,) = certificate.witness
    assert abs(np.linalg.eigvals(net.model.A - witness["gain"] @ witness["C"])).max() < 1


def test_a_model_with_coefficients_is_certified_only_as_nominal():
    net = split_between_two("four tanks")
    net = dae.ObserverNetwork(net.graph, PLANTS["four tanks"].model(), sensors=net.sensors)
    assert "nominal model only" in dae.certify(net).covers


GOOD, BLIND = {1: [1, 0]}, {1: [0, 1], 3: [1, 0]}
JUNK = [None, "x", np.nan, (), np.zeros((2, 2)), np.full((2, 1), np.nan), np.ones((2, 1)) * 1j]


@pytest.mark.parametrize("rows", [GOOD, BLIND], ids=["certified", "refuted"])
def test_a_tampered_certificate_does_not_verify(rows):
    net = network(TRACK, rows)
    whole = dae.certify(net)
    (witness,) = whole.witness
    changes = [{key: junk} for key in witness for junk in JUNK]
    changes += [{"nodes": witness["nodes"][:1]}, {"nodes": witness["nodes"] + 1}, {"C": np.eye(2)}]
    if rows is GOOD:
        changes += [{"gain": 0 * witness["gain"]}, {"P": -witness["P"]}, {"P": np.eye(2)}]
        changes += [{"P": witness["P"] + [[0, 1e-3], [-1e-3, 0]]}]
    else:
        changes += [{"modes": np.eye(2)[:, 1:]}, {"eigenvalues": np.array([2.0])}]
    changes += [{"more": np.eye(2)}]
    forged = [replace(whole, witness=(witness | change,)) for change in changes]
    forged += [replace(whole, witness=junk) for junk in (*JUNK, (witness, witness), ({},))]
    forged += [replace(whole, margin=margin) for margin in (0.5, np.nan, "x")]
    forged += [replace(whole, method="lmi"), replace(whole, delta_A=np.eye(2))]
    statuses = {"certified", "refuted", "inconclusive"} - {whole.status}
    forged += [replace(whole, status=status) for status in statuses]
    others = [network(TRACK, BLIND if rows is GOOD else GOOD), None]
    others += [network(TRACK * (9 if rows is GOOD else 0.9), rows)]
    others += [dae.ObserverNetwork(net.graph, net.model, dae.CooperativeLaw())]
    forged += [replace(whole, net=other) for other in others]
    assert whole.verify()
    assert [certificate.verify() for certificate in forged] == [False] * len(forged)


def test_a_refutation_that_leaves_out_a_node_or_a_mode_does_not_verify():
    whole = dae.certify(network(np.eye(3), {1: [1, 0, 0], 3: [0, 1, 0]}))
    first, second = whole.witness
    fewer = first | {"modes": first["modes"][:, :1], "eigenvalues": first["eigenvalues"][:1]}
    assert whole.verify()
    assert not replace(whole, witness=(first,)).verify()
    assert not replace(whole, witness=(fewer, second)).verify()


@pytest.mark.parametrize(
    ("second", "eigenvalue", "holds"),
    [
        ([1, 1, 0, 0], 1, True),  # another basis of the same modes
        ([0, 0, 0, 1], 1, False),  # seen
        ([0, 0, 1, 0], 0.5, False),  # fades
        ([0, 1, 1e-5, 0], 1, False),  # not a mode
        ([1, 0, 0, 0], 1, False),  # the first again
    ],
)
def test_a_refutation_needs_modes_that_last_and_are_unseen(second, eigenvalue, holds):
    whole = dae.certify(network(np.diag([1, 1, 0.5, 1]), {1: [0, 0, 0, 1]}))
    claim = {"modes": np.c_[[1, 0, 0, 0], second], "eigenvalues": np.array([1, eigenvalue])}
    assert replace(whole, witness=(whole.witness[0] | claim,)).verify() == holds


@given(networks(), st.data())
def test_any_changed_number_spoils_a_witness(net, data):
    whole = dae.certify(net)
    k = data.draw(st.integers(0, len(whole.witness) - 1))
    key = data.draw(st.sampled_from(sorted(whole.witness[k].keys() - {"method", "modes"})))
    array = whole.witness[k][key].astype(complex if key == "eigenvalues" else float)
    place = data.draw(st.integers(0, array.size - 1))
    array.flat[place] = data.draw(st.sampled_from([np.nan, np.inf, -1e300, -7.5]))
    witnesses = (*whole.witness[:k], whole.witness[k] | {key: array}, *whole.witness[k + 1 :])
    idle = key == "gain" and not whole.witness[k]["C"][place % array.shape[1]].any()
    assert idle or replace(whole, witness=witnesses).verify() is False


def test_a_margin_that_is_only_rounding_proves_nothing():
    from ctrl_dae.analysis.kalman.observer import observer_margin

    C, P = np.zeros((1, 2)), np.eye(2)
    assert observer_margin(TURN * (1 - 3e-16), C, C.T, P) < 0
    assert observer_margin(TURN * (1 - 1e-12), C, C.T, P) > 0
    assert observer_margin(2 * TURN, C, C.T, -P) < 0  # -P does fall


def test_the_limit_at_one_node_is_dlqe():
    Q, R = np.array([[0.1, 0.05], [0.05, 1]]), np.array([[2, -1], [-1, 3]])
    _, P, _ = ct.dlqe(TRACK, np.eye(2), TURN, Q, R)
    limit = dae.causal_limit(network(TRACK, {1: TURN}, chain(2), Q, R))
    assert_allclose(limit**2, [np.diag(P), np.diag(TRACK @ P @ TRACK.T + Q)])


@pytest.mark.slow
@pytest.mark.parametrize("name", PLANTS)
def test_the_limit_is_the_error_of_a_filter_that_waits_for_each_reading(name):
    net, run = split_between_two(name), PLANTS[name].run(1200)
    readings = {node: sensor.C @ run.y for node, sensor in net.sensors.items()}
    estimates, std = causal_filter(net.model, net.graph, net.sensors, run.u, readings)
    limit = dae.causal_limit(net)
    assert_allclose(limit, std[..., -1], rtol=1e-6)
    assert_allclose(np.std((estimates - run.x)[..., 200:], axis=-1), limit, rtol=0.4)


@pytest.mark.slow
@given(strategies.sensor_graphs(max_nodes=8), st.integers(0, 99))
def test_the_limit_is_that_of_a_state_that_holds_its_past(graph, seed):
    rng, links = np.random.default_rng(seed), graph.to_networkx()
    A, G = 0.9 * TURN, rng.normal(size=(2, 1))
    kinds = [dae.Sensor(rng.normal(size=(r, 2)), 10 ** rng.uniform(-2, 1, r)) for r in (1, 3)]
    sensors = {node: kinds[rng.integers(2)] for node in links[0]}
    model = dae.SourceModel(A, dt=1, uncertainty={}, process_noise=G @ G.T)
    limit = dae.causal_limit(dae.ObserverNetwork(graph, model, sensors=sensors))
    past = np.eye(16, k=-2) + block_diag(A, np.zeros((14, 14)))
    for node, row in zip(graph.nodes, limit, strict=True):
        away = nx.shortest_path_length(links, target=node)
        heard = [(sensor, away[at]) for at, sensor in sensors.items() if at in away]
        C = np.vstack([sensor.C @ np.eye(2, 16, 2 * d) for sensor, d in heard])
        R = block_diag(*[sensor.noise for sensor, _ in heard])
        _, P, _ = ct.dlqe(past, np.eye(16, 2) @ G, C, 1, R)
        assert_allclose(row**2, np.diag(P)[:2], rtol=1e-6)


@pytest.mark.parametrize(
    ("A", "C", "Q", "R", "variances"),
    [
        (2, 1, 0, 1, [[3], [12], [48]]),  # growth keeps it uncertain without any noise
        (np.diag([1, 2]), [1, 1], 0, 1, [[0, 3], [0, 12], [0, 48]]),
        (TURN @ TRACK @ TURN.T, [1, 0], 0, 1, np.zeros((3, 2))),
        (TRACK, [1, 0], [0, 1], 0, [[0.01, 2], [0.05, 3], [0.14, 4]]),  # an exact sensor
        (TRACK, [0, 1], [0, 1], 2, [[np.inf, 2], [np.inf, 3], [np.inf, 4]]),
        (np.diag([1, 1, 0]), [1, -1, 0], 1, 1, [[np.inf, np.inf, 1]] * 3),
        ([[1, 0], [1e-20, 0.5]], [0, 0], 1, 1, np.full((3, 2), np.inf)),  # it follows a drift
        (0.6, 0, 0.64, 1, [[1]] * 3),
    ],
)
def test_the_limit_in_closed_form(A, C, Q, R, variances):
    assert_allclose(dae.causal_limit(network(A, {1: C}, Q=Q, noise=R)) ** 2, variances, atol=1e-9)


def test_a_very_precise_sensor_does_not_drown_another():
    sensors = {1: dae.Sensor(TURN[0], 1e-18), 2: dae.Sensor(TURN[1], 2)}
    model = dae.SourceModel(np.eye(2), dt=1, uncertainty={}, process_noise=1)
    net = dae.ObserverNetwork(sensed(chain(2), sensors), model, sensors=sensors)
    assert_allclose(dae.causal_limit(net)[1] ** 2, [2, 2], rtol=1e-6)


def test_the_limit_far_down_a_chain():
    walk = dae.causal_limit(network(1, {1: 1}, chain(3000), noise=2))
    assert_allclose(walk[:, 0] ** 2, np.arange(2, 3002))
    growing = dae.causal_limit(network(2, {1: 1}, chain(1100), Q=0))[:, 0]
    assert_allclose(growing[:900], np.sqrt(3) * 2.0 ** np.arange(900))
    assert growing[-1] == np.inf


def test_the_limit_needs_samples_and_noise():
    with pytest.raises(ValueError, match=r"model\.sample"):
        dae.causal_limit(dae.ObserverNetwork(dae.path_graph(2), dae.SourceModel(-1)))
    with pytest.raises(ValueError, match="no process_noise"):
        dae.causal_limit(dae.ObserverNetwork(dae.path_graph(2), dae.SourceModel(1, dt=1)))
    with pytest.raises(TypeError, match="net must be"):
        dae.causal_limit(dae.path_graph(2))
    exact = dae.ObserverNetwork(dae.path_graph(2), dae.SourceModel(1, dt=1, process_noise=1))
    assert_allclose(dae.causal_limit(exact) ** 2, [[1], [2]])


def by_fusion_alone(net):
    return dae.ObserverNetwork(net.graph, net.model, dae.KalmanLaw(channels=0), sensors=net.sensors)


@pytest.mark.slow
@given(networks(), st.booleans())
def test_the_law_is_bounded_just_where_the_certificate_says(net, alone):
    net = by_fusion_alone(net) if alone else net
    certificate, bounds, limit = dae.certify(net), dae.tracking_bounds(net), dae.causal_limit(net)
    assert_array_equal(np.isinf(bounds.std), np.isinf(limit))
    assert_array_equal(np.isinf(bounds.bound), [i in certificate.unseen for i in net.graph.nodes])
    assert (limit <= (1 + 1e-6) * bounds.std).all()
    assert (bounds.std <= (10 if alone else 1.001) * limit).all()


@pytest.mark.slow
def test_on_a_chain_the_bounds_are_the_limit():
    net = network(TRACK, {1: [1, 0]}, chain(90), Q=[0, 1e-6])
    bounds = dae.tracking_bounds(net)
    assert_allclose(bounds.std, dae.causal_limit(net), rtol=1e-6)
    assert "worst at node 90" in str(bounds)


@pytest.mark.slow
@pytest.mark.parametrize("alone", [False, True], ids=["readings passed on", "fusion alone"])
def test_real_errors_keep_to_the_bounds_and_come_near_them(alone):
    A, rows = block_diag(TRACK, TURN), {node: np.eye(4)[2 * (node % 2)] for node in (1, 4, 7, 10)}
    net = network(A, rows, ring(12), Q=[0, 0.1, 0.1, 0.1])
    net = by_fusion_alone(net) if alone else net
    source, time = dae.create_source_iosystem(A, None, 1), np.arange(20_000)
    response = dae.network_response(net, time, source=source, initial_source=[1e4] * 4, seed=0)
    std = dae.tracking_bounds(net).std
    assert_allclose(np.median(response.std, axis=-1), std, rtol=1e-3)
    ratio = np.sqrt(np.mean(response.tracking_error[..., 200:] ** 2, axis=-1)) / std
    assert (0.5 if alone else 0.95) < ratio.min() <= ratio.max() < 1.05


@pytest.mark.slow
def test_bounds_that_never_settle_say_so():
    bounds = dae.tracking_bounds(network(1, {1: 1}, Q=0))  # the mean of ever more readings
    assert "still fall" in str(bounds)
    samples = int(bounds.assumptions[-1].split()[0])
    assert_allclose(bounds.std**2, 1.1 / samples, rtol=0.09)


@pytest.mark.slow
def test_a_node_too_far_from_a_growing_source_has_no_bound():
    std = dae.tracking_bounds(network(2, {1: 1}, chain(60), Q=0)).std[:, 0]
    assert_allclose(std[:20], np.sqrt(3) * 2.0 ** np.arange(20), rtol=1e-5)
    assert std[-1] == np.inf


@pytest.mark.slow
def test_bounds_for_a_model_with_coefficients_are_the_nominal_ones_with_a_warning():
    net, plant = split_between_two("four tanks"), PLANTS["four tanks"]
    learning, nominal = (
        dae.ObserverNetwork(net.graph, model, sensors=net.sensors)
        for model in (plant.model(), plant.exact(off=0))
    )
    with pytest.warns(UserWarning, match="guarantees nothing.*monte_carlo"):
        bounds = dae.tracking_bounds(learning)
    assert_allclose(bounds.std, dae.tracking_bounds(nominal).std)


@pytest.mark.slow
def test_what_does_not_apply_to_the_kalman_law_is_refused():
    net = network(TRACK, GOOD)
    with pytest.raises(ValueError, match="method='lmi' does not apply"):
        dae.certify(net, "lmi")
    with pytest.raises(ValueError, match="process_noise"):
        dae.tracking_bounds(net, residual=0.1)
    with pytest.raises(ValueError, match="causal_limit"):
        dae.robust_radius(net)
    with pytest.raises(TypeError, match=r"response\.plot"):
        dae.tracking_bounds_plot(dae.tracking_bounds(net), None)


def test_a_sensor_by_name_is_analysed_as_its_row():
    model = dae.SourceModel([[1, 0.1], [0, 1]], dt=1, uncertainty={}, process_noise=[0, 1])
    named, row = (
        dae.ObserverNetwork(dae.path_graph(3), model, sensors=dae.Sensor(C, noise=2))
        for C in ("x[0]", [[1, 0]])
    )
    assert dae.certify(named).status == "certified"
    np.testing.assert_array_equal(dae.causal_limit(named), dae.causal_limit(row))


CART = ct.ss(
    TRACK,
    [[0, 0], [0.1, 0.1]],
    np.eye(2),
    0,
    1,
    states=["position", "speed"],
    inputs=["push", "wind"],
    outputs=["odometer", "tacho"],
)


def cart(sensors, radios=None, inputs_at=None, **stated):
    model = dae.SourceModel(CART, uncertainty={}, process_noise=0.1, **stated)
    graph = dae.SensorGraph.from_sensors(radios or nx.path_graph(3, nx.DiGraph), sensors)
    return dae.ObserverNetwork(graph, model, inputs_at=inputs_at)


@pytest.mark.parametrize(
    ("sensor", "words"),
    [
        (dae.Sensor("tacho", 1), "sees the mode at z = 1, in position."),
        (dae.Sensor("odometer", 1, bias=1e-6), "can separate bias[0, odometer] from position."),
        (
            dae.Sensor("tacho", 1, bias=1),
            "can separate bias[0, tacho] from speed, or sees the mode at z = 1, in position.",
        ),
    ],
)
def test_a_refutation_names_the_bias_and_the_state_that_it_hides(sensor, words):
    net = cart({0: sensor})
    certificate = dae.certify(net)
    assert certificate.status == "refuted"
    assert certificate.verify()
    assert f"nodes 0, 1, 2 {words}" in certificate.reason
    assert np.isinf(dae.causal_limit(net)[:, 0]).all()


def test_a_bias_that_is_learnt_or_lies_downstream_costs_nothing_in_the_end():
    plain = {0: dae.Sensor("odometer", 1), 1: dae.Sensor("odometer", 2)}
    net = cart(plain | {1: dae.Sensor("odometer", 2, bias=1)})
    certificate = dae.certify(net)
    assert certificate.status == "certified"
    assert certificate.verify()
    assert_allclose(dae.causal_limit(net), dae.causal_limit(cart(plain)), rtol=1e-8)


def test_unknown_inputs_that_act_alike_are_named_but_leave_the_state_bounded():
    sensors = {0: dae.Sensor("odometer", 1)}
    net = cart(sensors, unknown_inputs={"push": 1, "wind": 2})
    assert "in push, wind." in dae.certify(net).reason
    as_one = cart(sensors, unknown_inputs={"wind": 3})
    assert dae.certify(as_one).status == "certified"
    assert_allclose(dae.causal_limit(net), dae.causal_limit(as_one), rtol=1e-8)


def test_a_node_that_an_input_cannot_reach_is_refused():
    sensors = {0: dae.Sensor("odometer", 1)}
    certificate = dae.certify(cart(sensors, inputs_at={"wind": 2, "push": 0}))
    assert certificate.status == "refuted"
    assert "'wind', known at node 2, cannot reach nodes 0, 1." in certificate.reason
    assert certificate.unseen == {}
    assert certificate.verify()
    reached = dae.certify(cart(sensors, inputs_at=0))
    assert reached.status == "certified"
    assert not replace(reached, net=certificate.net).verify()
    assert not replace(certificate, net=reached.net).verify()
    assert not replace(certificate, net=cart(sensors, inputs_at={"wind": 1})).verify()


@pytest.mark.slow
def test_bounds_say_what_they_assume_of_travelling_inputs():
    sensors = {0: dae.Sensor("odometer", 1)}
    net = cart(sensors, nx.path_graph(3), inputs_at=2)
    bounds = dae.tracking_bounds(net)
    assert_allclose(bounds.std, dae.causal_limit(net), rtol=1e-6)
    assert "inputs do not change" in repr(bounds)
    assert "position" in repr(bounds)
    cut = dae.tracking_bounds(cart(sensors, inputs_at=1))
    assert_array_equal(np.isinf(cut.bound), [True, False, False])
