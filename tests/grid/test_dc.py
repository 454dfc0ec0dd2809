from copy import deepcopy

import numpy as np
import pytest
from pypower.api import case24_ieee_rts, case118, case300, ppoption, rundcpf

from pfdf import PfdfError, read_network
from pfdf.grid.dc import DcGrid
from pfdf.grid.islands import island_labels

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")


def with_shifters(case):
    rng = np.random.default_rng(1)
    rows = rng.choice(len(case["branch"]), 6, replace=False)
    case["branch"][rows, 8] = rng.uniform(0.9, 1.1, 6)
    case["branch"][rows, 9] = rng.uniform(-8, 8, 6)
    return case


def injections(network):
    generation = np.bincount(network.generator_at, network.generators.pg_mw, len(network.buses))
    return generation - network.buses.pd_mw - network.buses.gs_mw


def pypower_flows(case):
    solved, success = rundcpf(deepcopy(case), ppoption(VERBOSE=0, OUT_ALL=0))
    assert success
    return solved["branch"][:, 13]


@pytest.mark.parametrize("make", [case24_ieee_rts, case118, case300])
def test_flows_match_pypower_with_taps_and_phase_shifters(make):
    case = with_shifters(make())
    network = read_network(case)
    grid = DcGrid(network)
    flows = grid.topology(grid.closed).flows(injections(network))
    np.testing.assert_allclose(flows, pypower_flows(case), atol=1e-7)


def test_each_island_matches_pypower_run_on_it_alone():
    case = with_shifters(case24_ieee_rts())
    network = read_network(case)
    closed = np.ones(38, dtype=bool)
    closed[[10, 24, 25, 27]] = False
    topology, island = DcGrid(network).topology(closed), island_labels(network, closed)
    flows = topology.flows(injections(network))
    assert topology.islands == 3
    assert not flows[~closed].any()
    for label, slack in ((island[12], 13), (island[16], 17)):
        part, inside = deepcopy(case), closed & (island[network.from_at] == label)
        part["bus"], part["branch"] = part["bus"][island == label], part["branch"][inside]
        part["gen"] = part["gen"][island[network.generator_at] == label]
        part["gen"] = np.vstack([part["gen"], part["gen"][0]])
        part["gen"][-1, :2] = slack, 0
        part["bus"][part["bus"][:, 0] == slack, 1] = 3
        del part["gencost"], part["areas"]
        np.testing.assert_allclose(flows[inside], pypower_flows(part), atol=1e-7)


def test_a_topology_is_factored_once():
    grid = DcGrid(read_network(case24_ieee_rts()))
    closed = np.arange(38) != 5
    assert grid.topology(closed) is grid.topology(closed.copy())
    assert grid.topology(closed) is not grid.topology(grid.closed)


def test_reactances_that_cancel_are_named_as_the_cause():
    case = case24_ieee_rts()
    case["branch"] = np.vstack([case["branch"], case["branch"][10]])
    case["branch"][-1, 3] *= -1
    grid = DcGrid(read_network(case))
    with pytest.raises(PfdfError, match="negative reactances cancel"):
        grid.topology(grid.closed)
