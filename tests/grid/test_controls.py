import pickle
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from pypower import api
from pypower_flows import assert_same_voltages, solved

import pfdf
from pfdf.grid.batch import BatchFlow
from pfdf.grid.circuit import own_operating_point
from pfdf.grid.compiled import CompiledFlow
from pfdf.grid.points import OperatingPoints

TAPS = {"ratio_min": 0.9, "ratio_max": 1.1, "positions": 33}
# On the 14-bus case: bus 9 lies behind the transformer in row 9, and units 2 and 3 stand near bus 4.
MIXED = {
    "tap_changer": {"branches": 9, **TAPS, "vmin_pu": 1.035, "vmax_pu": 1.045},
    "switched_shunt": [
        {"buses": 14, "steps_mvar": [-4, 4, 8, 12], "vmin_pu": 1.03, "vmax_pu": 1.05},
        {"buses": 12, "steps_mvar": [-3, 3], "vmin_pu": 1.054, "vmax_pu": 1.056, "continuous": True},
    ],
    "remote_control": [
        {"generators": 2, "controlled_bus": 4, "vm_pu": 1.02, "share": 2},
        {"generators": 3, "controlled_bus": 4, "vm_pu": 1.02},
    ],
}


def controlled(case, keys, flow=BatchFlow, *, reactive_limits=False):
    network = pfdf.read_network(case)
    controls = pfdf.Study(network, reactive_limits=reactive_limits, **keys)._model.controls
    return flow(network, own_operating_point(network), controls=controls, reactive_limits=reactive_limits)


def scaled(solver, scales, out=()):
    """Return states with all power scaled; state ``k`` has the branch rows ``out[k]`` out."""
    demand, generation = solver.centre.demand_mva * scales, solver.centre.generation_mw * scales
    in_service = np.ones((len(solver.network.branches), len(scales)), dtype=bool)
    for state, rows in enumerate(out):
        in_service[np.array(rows, dtype=int) - 1, state] = False
    return OperatingPoints(
        demand_mva=demand, injection_mva=0 * demand, generation_mw=generation, branch_in_service=in_service
    )


@pytest.mark.parametrize("flow", [BatchFlow, CompiledFlow])
@pytest.mark.parametrize("reactive_limits", [False, True])
def test_each_state_rests_where_its_controls_ask_and_solves_pypowers_equations(flow, reactive_limits):
    case, scales = api.case14(), np.linspace(0.4, 1.3, 7)
    case["gen"][3:, 3:5] = 300, -300
    solver = controlled(case, MIXED, flow, reactive_limits=reactive_limits)
    points = scaled(solver, scales, [[], [7], [], [9], [], [17]])
    flows = pickle.loads(pickle.dumps(solver)).solve(points)
    assert flows.solved.all()
    assert not flows.hunted.any()
    sent, back = (solver.branch_power(flows, slice(None), to_end=end) for end in (False, True))
    for k, (ratio, stepped, smooth, *_) in enumerate(flows.settings.T):
        state = deepcopy(case)
        state["bus"][:, 2:4] *= scales[k]
        state["bus"][[13, 11], 5], state["branch"][8, 8] = (stepped, smooth), ratio
        state["gen"][:, 1], state["gen"][1:3, 5] = points.generation_mw[:, k], flows.vm[1:3, k]
        state["branch"][:, 10] = points.branch_in_service[:, k]
        answer = solved(state)
        assert_same_voltages(flows.vm[:, k], np.degrees(flows.va[:, k]), answer, 1e-7)
        ends = np.column_stack([sent[:, k].real, sent[:, k].imag, back[:, k].real, back[:, k].imag])
        np.testing.assert_allclose(ends, answer["branch"][:, 13:17], atol=1e-4)
        np.testing.assert_allclose(solver.generation_mw(points, flows)[:, k], answer["gen"][:, 1], atol=1e-4)
        vm, mvar = answer["bus"][:, 7], answer["gen"][1:3, 2]
        assert ratio == 0.969 if k == 3 else rests(vm[8], 1.035, 1.045, -ratio, -1.1, -0.9)
        assert rests(vm[13], 1.03, 1.05, stepped, -4, 12)
        band = (1.054, 1.054) if smooth > 1e-9 else (1.056, 1.056) if smooth < -1e-9 else (1.054, 1.056)
        assert rests(vm[11], *band, smooth, -3, 3)
        low, high = case["gen"][1:3, [4, 3]].T if reactive_limits else (np.full(2, -np.inf), np.full(2, np.inf))
        assert rests(vm[3], 1.02, 1.02, mvar.sum(), low.sum(), high.sum())
        levels = [np.clip(level * np.array([2, 1]), low, high) for level in (*(mvar / [2, 1]), -1e3, 1e3)]
        assert min(np.abs(mvar - shared).max() for shared in levels) < 1e-3
    assert all(len(set(settings)) > 2 for settings in flows.settings)


def rests(vm, vmin, vmax, setting, least, most):
    """A control is in its band, or at the end of its range on the side that the voltage asks for."""
    return (vm > vmin - 1e-6 or setting > most - 1e-4) and (vm < vmax + 1e-6 or setting < least + 1e-4)


def test_a_state_does_not_depend_on_its_neighbours():
    solver = controlled(api.case14(), MIXED)
    points = scaled(solver, np.array([0.5, 9.0, 1.2, 0.9]))
    together = solver.solve(points)
    assert together.solved.tolist() == [True, False, True, True]
    np.testing.assert_allclose(solver.solve(points.take(np.array([2]))).vm[:, 0], together.vm[:, 2], atol=1e-6)


def test_a_continuous_tap_changer_meets_its_target_from_either_side():
    for bus, vm_pu in ((9, 1.062), (4, 1.0195)):
        keys = {"branches": 9, **TAPS, "continuous": True, "controlled_bus": bus, "vm_pu": vm_pu}
        solver = controlled(api.case14(), {"tap_changer": keys})
        assert solver.solve(solver.centre).vm[bus - 1, 0] == pytest.approx(vm_pu, abs=1e-6)


def test_many_continuous_controls_with_bands_settle_in_a_meshed_grid():
    case, rows = api.case57(), np.array([31, 37, 41, 46, 54, 58, 59, 65, 66, 71, 73, 76, 80])
    buses = case["branch"][rows - 1, 1].astype(int) - 1
    vm, keys = solved(case)["bus"][buses, 7], {"ratio_min": 0.85, "ratio_max": 1.1, "continuous": True}
    taps = [
        {"branches": int(row), **keys, "vmin_pu": level - 0.006, "vmax_pu": level + 0.006}
        for row, level in zip(rows, vm, strict=True)
    ]
    solver = controlled(case, {"tap_changer": taps}, CompiledFlow)
    flows = solver.solve(scaled(solver, np.linspace(0.6, 1.1, 30), [[row] for row in range(1, 31)]))
    assert not flows.hunted.any()
    assert ((np.abs(flows.vm[buses] - vm[:, None]) < 0.006001) | np.isin(flows.settings.round(9), [0.85, 1.1])).all()


def test_a_control_that_hunts_is_stopped_at_its_better_step():
    keys = {"buses": 14, "steps_mvar": [10, 20], "vmin_pu": 1.052, "vmax_pu": 1.053}
    solver = controlled(api.case14(), {"switched_shunt": keys})
    flows = solver.solve(scaled(solver, np.array([1.0, 1.35, 2.6])))
    assert flows.hunted.tolist() == [True, True, False]
    for k, scale in enumerate([1.0, 1.35]):
        errors = []
        for mvar in (0, 10, 20):
            case = api.case14()
            case["bus"][:, 2:4] *= scale
            case["gen"][:, 1] *= scale
            case["bus"][13, 5] = mvar
            errors.append(abs(solved(case)["bus"][13, 7] - 1.0525))
        assert flows.settings[0, k] == 10 * np.argmin(errors)


def test_a_unit_that_is_cut_off_from_its_bus_holds_its_own():
    # Branch 11 leaves bus 7 as an island of its own.
    keys = {"generators": [9, 10, 11], "controlled_bus": 8, "vm_pu": 1.0}
    solver = controlled(api.case24_ieee_rts(), {"remote_control": keys})
    flows = solver.solve(scaled(solver, np.ones(2), [[], [11]]))
    assert (flows.vm[7, 0], flows.vm[6, 1]) == pytest.approx((1.0, 1.025), abs=1e-6)
    assert not flows.hunted.any()


def test_a_unit_that_cannot_move_its_bus_is_stopped_and_reported():
    # Without branch 3, all that bus 3 could do for bus 5 would have to pass bus 4, which has a condenser here.
    case = api.case14()
    case["bus"][3, 1], case["gen"] = 2, case["gen"][[0, 1, 2, 3, 4, 4]]
    case["gen"][5, [0, 5]] = 4, 1.02
    solver = controlled(case, {"remote_control": {"generators": 3, "controlled_bus": 5, "vm_pu": 1.04}})
    flows = solver.solve(scaled(solver, np.ones(1), [[3]]))
    assert flows.hunted[0]
    assert flows.vm[2, 0] == 1.2


def test_a_failed_unit_leaves_the_target_to_the_other():
    case = api.case14()
    case["gen"][1, 3] = 200
    solver = controlled(case, {"remote_control": MIXED["remote_control"]}, reactive_limits=True)
    points = replace(scaled(solver, np.ones(1)), unit_available=np.arange(5)[:, None] != 2)
    flows = solver.solve(points)
    assert flows.vm[3, 0] == pytest.approx(1.02, abs=1e-6)
    assert solver.unscheduled_mva(points, flows)[2, 0] == pytest.approx(0, abs=1e-4)


def test_shunts_rescue_a_state_that_has_no_solution_at_their_saved_steps():
    keys = {"buses": [4, 9, 14], "steps_mvar": [20, 40, 60, 80, 100], "vmin_pu": 1.02, "vmax_pu": 1.1}
    solver = controlled(api.case14(), {"switched_shunt": keys}, reactive_limits=True)
    points = scaled(solver, np.array([1.85]))
    assert not solver.solve_fixed(points).solved[0]
    flows = solver.solve(points)
    assert flows.solved[0]
    assert all(
        rests(vm, 1.02, 1.1, mvar, 0, 100)
        for vm, mvar in zip(flows.vm[[3, 8, 13], 0], flows.settings[:, 0], strict=True)
    )


def test_a_unit_with_no_reactive_range_is_named_while_limits_are_off():
    case = api.case14()
    case["gen"][3, 3:5] = 0
    with pytest.warns(pfdf.PfdfWarning, match="Qmin equals Qmax for generator 4"):
        flow = pfdf.power_flow(pfdf.read_network(case))
    assert "4 (12.73 Mvar)" in flow.notes[-1]
    assert pfdf.power_flow(pfdf.read_network(case), reactive_limits=True).qg_mvar[3] == pytest.approx(0, abs=1e-6)
