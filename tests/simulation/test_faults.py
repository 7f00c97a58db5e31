"""Lost packets, outages and missing measurements."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import asymmetric_case, digraph

import ctrl_dae as dae
from ctrl_dae.scenarios import GRAPHS, late_error, paper_scenario


def replay(case, y, **keywords):
    return dae.network_response(case.net, case.time, case.u, measurements=y, **keywords)


@pytest.mark.slow
@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize("seed", range(3))
def test_the_papers_scenario_survives_loss_and_a_gap(name, seed):
    s = paper_scenario(discrete=True)
    net = s.network(GRAPHS[name](4))
    truth = s.run(net, disturbance=None).source_state
    y = np.where((s.time >= 200) & (s.time < 210), np.nan, truth)
    response = dae.network_response(
        net, s.time, s.inputs, measurements=y, packet_loss=0.3, seed=seed
    )
    assert late_error(response.estimates - truth) < 0.01


def test_a_dead_link_leaves_the_weights_renormalised():
    case = asymmetric_case(1)
    links = digraph()
    links.remove_edge(3, 4)
    links.remove_edge(0, 3)
    lossy = case.run(packet_loss={(3, 4): 1}, link_outages=[(0, 3, 0, np.inf)])
    case.net = dae.ObserverNetwork(
        dae.SensorGraph(links), case.net.model, None, case.net.observer_matrix
    )
    assert_allclose(lossy.estimates, case.run().estimates, atol=1e-13)


def test_a_node_that_hears_nothing_coasts_on_its_own_model():
    case = asymmetric_case(1)
    r = case.run(node_outages=[(4, 20, 30)])
    for k in range(20, 30):
        assert_array_equal(r.parameters[3, ..., k + 1], r.parameters[3, ..., 20])
        model = r.parameters[3, ..., k] @ np.append(r.estimates[3, :, k], case.u[:, k])
        assert_allclose(r.estimates[3, :, k + 1], model + r.offsets[3, :, k + 1])
    assert (r.parameters[3, ..., 31] != r.parameters[3, ..., 30]).any()


@pytest.mark.slow
def test_loss_is_seeded_and_has_the_given_rate():
    net = dae.ObserverNetwork(dae.path_graph(2), dae.SourceModel(1.0, a_bound=0, dt=1))
    k = np.arange(20_000)
    y = np.random.default_rng(0).normal(size=len(k))
    first, again, other = (
        dae.network_response(net, k, measurements=y, packet_loss={(1, 2): 0.3}, seed=seed)
        for seed in (1, 1, 2)
    )
    assert_array_equal(first.estimates, again.estimates)
    assert (first.estimates != other.estimates).any()
    x, c = first.estimates[:, 0], first.offsets[:, 0]
    heard = np.isclose(x[1, 1:] - c[1, 1:], x[0, :-1], rtol=0, atol=1e-12)
    assert 1 - heard.mean() == pytest.approx(0.3, abs=0.015)


def test_a_gap_equals_an_outage_of_the_source_and_spoils_no_neighbouring_sample():
    case = asymmetric_case(0.1)
    y = case.run().source_state
    gap = y.copy()
    gap[:, 10:13] = np.nan
    estimates = replay(case, gap).estimates
    assert_array_equal(estimates, replay(case, y, node_outages=[(0, 1.0, 1.3)]).estimates)
    assert_array_equal(estimates[..., :11], replay(case, y).estimates[..., :11])
    assert_array_equal(estimates, replay(case, np.ma.masked_invalid(gap)).estimates)


@pytest.mark.slow
@pytest.mark.parametrize("disturbance", [0, 0.01])
def test_channels_that_go_missing_in_turn_do_not_destabilise(disturbance):
    A, k = [[0.9, 0.4], [-0.4, 0.9]], np.arange(2000)
    net = dae.ObserverNetwork(dae.star_graph(1), dae.SourceModel(A, a_bound=0, dt=1))
    true = {"source": dae.create_source_iosystem(A, dt=1), "initial_source": [1, 1]}
    y = dae.network_response(
        net, k, disturbance=disturbance * np.sin([k, k / 9]), **true
    ).source_state
    gaps = np.where(np.c_[[0, 1]] == k // 20 % 2, np.nan, y)
    x = dae.network_response(net, k, measurements=gaps, initial_estimates=[1, 1]).estimates
    assert np.abs(x - y).max() <= 1e-12 + 20 * disturbance


def test_a_missing_channel_does_not_discard_the_others():
    case = asymmetric_case(1, length=200, graph=dae.star_graph(1))
    case.d = np.random.default_rng(0).normal(size=(2, 200))
    y = case.run().source_state
    one, both = y.copy(), y.copy()
    one[1, 100:] = both[:, 100:] = np.nan
    partial, blind, full = (
        late_error((replay(case, z).estimates - y)[:, :1]) for z in (one, both, y)
    )
    assert partial < 1.1 * full < blind


@pytest.mark.parametrize(
    ("faults", "message"),
    [
        ({"packet_loss": 30}, "between 0 and 1"),
        ({"packet_loss": np.nan}, "between 0 and 1"),
        ({"packet_loss": [0.1]}, r"give \{\(sender, hearer\)"),
        ({"packet_loss": {(2, 1): 0.1}}, "not a link"),
        ({"packet_loss": 0.1, "seed": "x"}, "seed must be"),
        ({"link_outages": [(1, 2, 5)]}, "sender, hearer, start, stop"),
        ({"node_outages": [(1, 5, 2)]}, "must start before it stops"),
        ({"node_outages": [(9, 2, 5)]}, "9 is not a sensing node"),
    ],
)
def test_bad_faults(faults, message):
    with pytest.raises((ValueError, TypeError), match=message):
        asymmetric_case(1).run(**faults)


@pytest.mark.parametrize("case", [asymmetric_case(0), asymmetric_case(1).with_paper_law()])
def test_other_laws_refuse_faults_with_the_reason(case):
    with pytest.raises(ValueError, match="only a local law in discrete time"):
        case.run(packet_loss=0.1)
    with pytest.raises(ValueError, match=r"measurements\[0, 0\] is NaN"):
        replay(case, np.full((2, 40), np.nan))
