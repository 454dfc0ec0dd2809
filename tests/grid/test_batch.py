import pickle
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from pypower import api
from pypower_flows import assert_same_voltages, solved, solved_within_limits

import pfdf
from pfdf.grid import batch
from pfdf.grid.batch import BatchFlow
from pfdf.grid.circuit import own_operating_point
from pfdf.grid.points import OperatingPoints


def set_up(case, count, *, spread=0.05, out=(), **options):
    """Return a solver and random states; state ``k`` has the branch rows ``out[k]`` out."""
    network = pfdf.read_network(case)
    base, rng = own_operating_point(network), np.random.default_rng(0)
    demand = base.demand_mva * (1 + spread * rng.standard_normal((len(network.buses), count)))
    in_service = np.ones((len(network.branches), count), dtype=bool)
    for state, rows in enumerate(out):
        in_service[np.array(rows, dtype=int) - 1, state] = False
    generation = np.tile(base.generation_mw, count)
    points = OperatingPoints(
        demand_mva=demand, injection_mva=0 * demand, generation_mw=generation, branch_in_service=in_service
    )
    return BatchFlow(network, base, **options), points


def as_case(case, points, k):
    case = deepcopy(case)
    case["bus"][:, 2], case["bus"][:, 3] = points.demand_mva[:, k].real, points.demand_mva[:, k].imag
    case["gen"][:, 1], case["branch"][:, 10] = points.generation_mw[:, k], points.branch_in_service[:, k]
    if points.unit_available is not None:
        case["gen"][:, 7] = points.unit_available[:, k]
    return case


def check(flows, k, answer):
    assert_same_voltages(flows.vm[:, k], np.degrees(flows.va[:, k]), answer, 1e-7)


@pytest.fixture
def chord_only(monkeypatch):
    monkeypatch.setattr(batch, "upper_solution", lambda _, states: pytest.fail(f"{len(states)} states stalled"))


@pytest.mark.parametrize("make", [api.case24_ieee_rts, api.case118, api.case300])
def test_the_frozen_jacobian_matches_pypower(make, chord_only):
    solver, points = set_up(make(), 200, spread=0.02)
    flows = solver.solve(points)
    for k in (0, 77, 199):
        check(flows, k, solved(as_case(make(), points, k)))


def test_outages_match_pypower_without_new_factors(chord_only):
    case, out = api.case24_ieee_rts(), [[], [1], [12], [25, 26], [2, 18, 30], [], [7], [32, 36], []]
    solver, points = set_up(case, len(out), out=out)
    flows = solver.solve(points)
    for k in range(len(out)):
        answer = solved(as_case(case, points, k))
        check(flows, k, answer)
        sent = solver.branch_power(flows, slice(None))[:, k]
        np.testing.assert_allclose(sent, answer["branch"][:, 13] + 1j * answer["branch"][:, 14], atol=1e-4)
        np.testing.assert_allclose(solver.generation_mw(points, flows)[:, k], answer["gen"][:, 1], atol=1e-4)


def test_islands_get_a_slack_or_lose_their_load():
    # Branch 11 cuts off bus 7 and its units 9 to 11; branches 5 and 10 bus 6; 19 and 23 bus 14 and its condenser.
    case = api.case24_ieee_rts()
    solver, points = set_up(case, 4, out=[[11], [5, 10], [19, 23], [11]])
    available = np.ones(points.generation_mw.shape, dtype=bool)
    available[8:11, 3] = False
    flows = solver.solve(replace(points, unit_available=available))
    for k, (bus, kind) in enumerate([(7, 3), (6, 4), (14, 4), (7, 4)]):
        expected = as_case(case, points, k)
        expected["bus"][bus - 1, 1] = kind
        check(flows, k, solved(expected))
        assert flows.load_lost_mw[k] == (kind == 4) * points.demand_mva[bus - 1, k].real
        assert (flows.vm[bus - 1, k] == 0) == (kind == 4)


def test_a_large_island_turns_to_its_own_slack():
    case = api.case24_ieee_rts()
    solver, points = set_up(case, 3, out=[[24, 28, 27]] * 3)
    expected = as_case(case, points, 1)
    expected["bus"][17, 1] = 3
    flows = solver.solve(points)
    assert np.flatnonzero(flows.kind[:, 1] == 3).tolist() == [12, 17]
    check(flows, 1, solved(expected))


@pytest.mark.parametrize(("make", "failed"), [(api.case24_ieee_rts, [0, 1, 2, 3, 8]), (api.case118, [4, 20])])
def test_reactive_limits_with_outages_and_failed_units_match_pypower(make, failed):
    solver, points = set_up(make(), 6, out=[[], [4], [], [12], [], []], reactive_limits=True)
    available = np.ones(points.generation_mw.shape, dtype=bool)
    available[failed, 2:5] = False
    points = replace(points, unit_available=available, generation_mw=points.generation_mw * available)
    flows = solver.solve(points)
    assert (flows.kind != solver.base.kind).any()
    for k in range(6):
        check(flows, k, solved_within_limits(as_case(make(), points, k)))


def test_heavy_states_go_to_newton_and_hopeless_ones_are_marked():
    case = api.case14()
    solver, points = set_up(case, 5, spread=0.0)
    points = replace(points, demand_mva=points.demand_mva * [1, 3.9, 4.5, np.nan, 2])
    flows = solver.solve(points)
    assert flows.solved.tolist() == [True, True, False, False, True]
    assert np.isnan(flows.vm[:, 2:4]).all()
    check(flows, 1, solved(as_case(case, points, 1)))


def test_threads_and_pickling_change_no_bit():
    solver, points = set_up(api.case39(), 60, out=[[k] for k in range(1, 47)], reactive_limits=True)
    with ThreadPoolExecutor(3) as pool:
        answers = list(pool.map(solver.solve, [points] * 3))
    expected = pickle.loads(pickle.dumps(solver)).solve(points)
    for flows in answers:
        np.testing.assert_array_equal(flows.voltage, expected.voltage)
