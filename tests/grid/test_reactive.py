from dataclasses import replace

import numpy as np
import pytest
from pypower import api
from pypower_flows import assert_same_voltages, solved, solved_within_limits

import pfdf
from pfdf.grid import reactive
from pfdf.grid.batch import BatchFlow
from pfdf.grid.circuit import own_operating_point, sum_by_bus
from pfdf.grid.compiled import CompiledFlow
from pfdf.grid.network import PV
from pfdf.grid.points import OperatingPoints


def chain(loads, units, impedances):
    """A radial line from a slack at bus 1. ``units`` maps a bus to its set point, Qmin and Qmax."""
    units = {1: (1.0, -900, 900), **units}
    kinds = [3, *(2 if bus in units else 1 for bus in range(2, len(loads) + 2))]
    return {
        "version": "2",
        "baseMVA": 100.0,
        "bus": np.array(
            [[k + 1, kinds[k], s.real, s.imag, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9] for k, s in enumerate([0, *loads])]
        ),
        "gen": np.array([[bus, 0, 0, high, low, vm, 100, 1, 900] + [0] * 12 for bus, (vm, low, high) in units.items()]),
        "branch": np.array(
            [[k + 1, k + 2, z.real, z.imag, 0, 0, 0, 0, 0, 0, 1, -360, 360] for k, z in enumerate(impedances)]
        ),
    }


def stressed(case, count, low, high):
    """Return a solver and states with all power scaled, and one branch out."""
    network, rng = pfdf.read_network(case), np.random.default_rng(1)
    base, scale = own_operating_point(network), rng.uniform(low, high, count)
    out = np.arange(len(network.branches))[:, None] == rng.integers(len(network.branches), size=count)
    demand, generation = base.demand_mva * scale, base.generation_mw * scale
    points = OperatingPoints(demand_mva=demand, injection_mva=0 * demand, generation_mw=generation)
    return BatchFlow(network, base, reactive_limits=True), replace(points, branch_in_service=~out)


def assert_obeys_the_rule(solver, points, flows):
    network, units = solver.network, solver.network.generators
    given, rise = solver.unscheduled_mva(points, flows).imag, flows.vm - solver.circuit.vm[:, None]
    low, high = (sum_by_bus(network, limit)[:, None] for limit in (units.qmin_mvar, units.qmax_mvar))
    holding = (np.abs(rise) < 1e-7) & (given > low - 1e-5) & (given < high + 1e-5)
    limited = (np.abs(given - high) < 1e-5) & (rise < 1e-7) | (np.abs(given - low) < 1e-5) & (rise > -1e-7)
    assert (holding | limited)[(solver.circuit.kind == PV)[:, None] & (flows.kind <= PV) & flows.solved].all()


def test_a_bus_returns_from_its_limit():
    # Bus 2 pushes bus 3 past its Qmin, but cannot keep that up within its own limit.
    case = chain([10 + 4j, 25 + 22j], {2: (1.06, -6, 6), 3: (1.0, -25, 70)}, [0.02 + 0.18j, 0.005 + 0.05j])
    network = pfdf.read_network(case)
    assert pfdf.power_flow(network).qg_mvar[2] < -25
    flow = pfdf.power_flow(network, reactive_limits=True)
    assert flow.vm_pu[2] == 1.0
    assert flow.qg_mvar[1] == pytest.approx(6)
    assert_same_voltages(flow.vm_pu, flow.va_deg, solved_within_limits(case))


@pytest.mark.parametrize(("make", "low", "high"), [(api.case57, 0.4, 1.2), (api.case118, 0.3, 1.6)])
def test_both_routes_obey_the_rule_and_agree(make, low, high, monkeypatch):
    solver, points = stressed(make(), 12, low, high)
    quick = solver.solve(points)
    assert quick.solved.mean() > 0.85
    assert_obeys_the_rule(solver, points, quick)
    switch = reactive._switch_until_settled

    def only_with_droop(equations, solve, states, *rest):
        return np.zeros(len(states), dtype=bool) if states.zip_load is None else switch(equations, solve, states, *rest)

    monkeypatch.setattr(reactive, "_switch_until_settled", only_with_droop)
    np.testing.assert_allclose(solver.solve(points).voltage, quick.voltage, atol=1e-7)


def test_the_safer_route_solves_states_that_overshoot(monkeypatch):
    solver, points = stressed(api.case39(), 40, 0.4, 0.6)
    flows = solver.solve(points)
    assert_obeys_the_rule(solver, points, flows)
    monkeypatch.setattr(reactive, "_MOST_DRIFTS", 0)
    assert flows.solved.sum() >= solver.solve(points).solved.sum() + 3


def test_a_limit_that_ends_in_collapse_leaves_no_solution():
    # Holding 1 p.u. takes 112.8 Mvar. With 100, the quartic in the voltage has no real root.
    case = chain([180 + 0j], {2: (1.0, -100, 100)}, [0.5j])
    with pytest.raises(pfdf.PfdfError, match="reactive limits bind at bus 2"):
        pfdf.power_flow(pfdf.read_network(case), reactive_limits=True)


@pytest.mark.parametrize("make", [api.case9, api.case57])
@pytest.mark.parametrize("angle", [60, 90, -120, 180, 270, 725])
def test_no_answer_depends_on_the_reference_angle(make, angle):
    case = make()
    case["bus"][:, 8] = 0
    before = pfdf.power_flow(pfdf.read_network(case))
    case["bus"][0, 8] = angle
    after = pfdf.power_flow(pfdf.read_network(case))
    np.testing.assert_allclose(after.vm_pu, before.vm_pu, atol=1e-9)
    np.testing.assert_allclose(after.va_deg, before.va_deg + angle, atol=1e-7)


def test_a_tapped_branch_of_no_impedance_is_solved_from_any_start_and_follows_its_tap():
    case = chain([20 + 5j, 10 + 3j], {}, [0.01 + 0.1j, 0j])
    case["branch"][1, 8], case["bus"][0, 8] = 0.95, 90
    network = pfdf.read_network(case)
    vm = pfdf.power_flow(network).vm_pu
    assert vm[2] == pytest.approx(vm[1] / 0.95)
    tap = {"branches": 2, "ratio_min": 0.9, "ratio_max": 1.1, "positions": 21, "vm_pu": 1.0}
    controls = pfdf.Study(network, tap_changer=tap)._model.controls
    flows = BatchFlow(network, point := own_operating_point(network), controls=controls).solve(point)
    assert flows.vm[2, 0] == pytest.approx(vm[1] / 0.99)


@pytest.mark.parametrize("load", [40 + 15j, 95 + 40j, -150 + 0j])
def test_a_file_saved_past_the_nose_gives_the_upper_solution(load):
    # Two feeders, both saved on their lower side, so that the Jacobian's determinant has its usual sign.
    case, impedance = chain([load, load], {}, [0.03 + 0.3j] * 2), 0.03 + 0.3j
    case["branch"][1, 0] = 1
    drop = impedance * np.conj(load) / 100
    low, high = np.sort(np.sqrt(np.roots([1, 2 * drop.real - 1, abs(drop) ** 2])))
    case["bus"][1:, 7:9] = low, -np.angle(low**2 + drop, deg=True)
    assert solved(case)["bus"][1, 7] == pytest.approx(low)
    np.testing.assert_allclose(pfdf.power_flow(pfdf.read_network(case)).vm_pu[1:], high, atol=1e-9)


def test_the_compiled_flow_refuses_a_lower_solution_that_looks_sound():
    """Far along a resistive feeder, a generator's lower solution has no voltage under 0.7 and no wide angle."""
    case, drop = chain([0j, -400 + 210j], {}, [0.15 + 0.05j] * 2), (0.3 + 0.1j) * (-4 - 2.1j)
    low, high = np.sort(np.sqrt(np.roots([1, 2 * drop.real - 1, abs(drop) ** 2])))
    far = low * np.exp(-1j * np.angle(low**2 + drop))
    case["bus"][1:, 7:9] = [[abs(voltage), np.angle(voltage, deg=True)] for voltage in ((1 + far) / 2, far)]
    network = pfdf.read_network(case)
    assert case["bus"][:, 7].min() > 0.72 and solved(case)["bus"][2, 7] == pytest.approx(low)
    assert CompiledFlow(network, own_operating_point(network)).base.vm[2, 0] == pytest.approx(high)


def test_a_file_saved_past_the_limit_of_angle_gives_the_stable_solution():
    case = chain([100 + 0j], {2: (1.0, -900, 900)}, [0.5j])
    case["bus"][1, 8] = -150
    assert pfdf.power_flow(pfdf.read_network(case)).va_deg[1] == pytest.approx(-30)
