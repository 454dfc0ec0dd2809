"""The controls that the compiled flow moves itself, against the NumPy flow and PYPOWER's equations."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from enumerated import case as small_case
from pypower import api
from pypower_flows import solved

import pfdf
from pfdf._core.dispatch import instruction_sets
from pfdf.grid.batch import BatchFlow
from pfdf.grid.circuit import own_operating_point
from pfdf.grid.compiled import CompiledFlow
from pfdf.grid.points import OperatingPoints
from pfdf.operation.compiled import CompiledEvaluator
from pfdf.operation.evaluate import Evaluator
from pfdf.operation.outputs.names import outputs_of


def flow_of(flow, network, **keys):
    model = pfdf.Study(network, **keys)._model
    return flow(network, own_operating_point(network), controls=model.controls, reactive_limits=model.reactive_limits)


def scattered(network, rng, count, branches_out):
    own, level = own_operating_point(network), rng.uniform(0.7, 1.05, count)
    return OperatingPoints(
        demand_mva=own.demand_mva * level,
        injection_mva=np.zeros((len(network.buses), count), complex),
        generation_mw=own.generation_mw * level,
        branch_in_service=rng.random((len(network.branches), count)) > branches_out / len(network.branches),
    )


def many_controls(network, rng, *, stepping):
    """Shunts at a third of the buses, some beside generators, and a tap changer on each transformer that is left."""
    vm, keys = pfdf.power_flow(network).vm_pu, {"switched_shunt": [], "tap_changer": []}
    buses = rng.choice(len(vm), len(vm) // 3, replace=False)
    for bus in buses:
        continuous = not stepping or rng.random() < 0.6
        half = rng.choice([0, 0.005]) if continuous else 0.012
        centre = vm[bus] + rng.normal(0, 0.008) * (network.buses.kind[bus] == 1)
        band = {"vmin_pu": centre - half, "vmax_pu": centre + half, "continuous": continuous}
        keys["switched_shunt"].append({"buses": bus + 1, "steps_mvar": [[-8, -4, 4, 8], [3, 6]][bus % 2], **band})
    ends = {network.to_at[row]: row for row in np.flatnonzero(network.branches.tap != 1) if stepping}
    for bus, row in ends.items():
        if network.buses.kind[bus] == 1 and bus not in buses:
            ratios = {"ratio_min": 0.85, "ratio_max": 1.1, "positions": 33}
            keys["tap_changer"].append({"branches": row + 1, **ratios, "vm_pu": vm[bus] + rng.normal(0, 0.01)})
    return keys


@pytest.mark.parametrize("build", instruction_sets())
@pytest.mark.parametrize("reactive_limits", [False, True])
def test_both_flows_bring_shunts_and_taps_to_the_same_rest(reactive_limits, build, monkeypatch):
    monkeypatch.setenv("PFDF_INSTRUCTIONS", build)
    network, rng = pfdf.read_network(api.case57()), np.random.default_rng(3)
    keys, points = many_controls(network, rng, stepping=True), scattered(network, rng, 19, 1.5)
    plain, compiled = (
        flow_of(flow, network, reactive_limits=reactive_limits, **keys).solve(points)
        for flow in (BatchFlow, CompiledFlow)
    )
    assert plain.solved.mean() > 0.8
    for name in ("solved", "hunting"):
        np.testing.assert_array_equal(getattr(compiled, name), getattr(plain, name))
    np.testing.assert_allclose(compiled.vm, plain.vm, atol=1e-7)
    np.testing.assert_allclose(compiled.settings[:, plain.solved], plain.settings[:, plain.solved], atol=1e-4)


@pytest.mark.parametrize("build", instruction_sets())
@pytest.mark.parametrize("reactive_limits", [False, True])
def test_the_kernel_alone_lets_plants_hold_remote_buses(reactive_limits, build, monkeypatch):
    """Bus 10 is two branches from its plant, three plants share bus 17, and bus 1's own units help to hold it."""
    monkeypatch.setenv("PFDF_INSTRUCTIONS", build)
    network, rng = pfdf.read_network(api.case24_ieee_rts()), np.random.default_rng(1)
    plants = [([9, 10, 11], 10, 1.035, 1), ([22], 17, 1.04, 1), ([23], 17, 1.04, 3), ([25], 17, 1.04, 2)]
    keys = {
        "remote_control": [
            dict(zip(("generators", "controlled_bus", "vm_pu", "share"), plant, strict=True))
            for plant in [*plants, ([5], 1, 1.035, 1)]
        ],
        "tap_changer": {"branches": 7, "ratio_min": 0.9, "ratio_max": 1.1, "positions": 33, "vm_pu": 0.99},
    }
    points = scattered(network, rng, 13, 0)
    points.branch_in_service[[10, 29, 6], [1, 2, 3]] = False
    plain, compiled = (
        flow_of(flow, network, reactive_limits=reactive_limits, **keys) for flow in (BatchFlow, CompiledFlow)
    )
    expected = plain.solve(points)
    monkeypatch.setattr(BatchFlow, "settle", None)
    found = compiled.solve(points)
    assert expected.solved.all() and not expected.hunted.any()
    np.testing.assert_allclose(found.vm, expected.vm, atol=1e-6)
    np.testing.assert_allclose(found.settings, expected.settings, atol=1e-6)
    assert found.side.any() == reactive_limits


@pytest.mark.parametrize("flow", [BatchFlow, CompiledFlow])
def test_shunts_take_over_where_the_units_stop(flow):
    case, rng = api.case118(), np.random.default_rng(0)
    network = pfdf.read_network(case)
    keys, points = many_controls(network, rng, stepping=False), scattered(network, rng, 3, 0)
    flows = flow_of(flow, network, reactive_limits=True, **keys).solve(points)
    tables, units = keys["switched_shunt"], network.generator_at
    at, vmin, vmax = (np.array([table[key] for table in tables]) for key in ("buses", "vmin_pu", "vmax_pu"))
    least, most = np.array([np.sort([0, *table["steps_mvar"]])[[0, -1]] for table in tables]).T
    for k, mvar in enumerate(flows.settings.T):
        state = deepcopy(case)
        state["bus"][:, 2], state["bus"][:, 3] = points.demand_mva[:, k].real, points.demand_mva[:, k].imag
        state["bus"][at - 1, 5] += mvar
        state["gen"][:, 1], state["gen"][:, 5] = points.generation_mw[:, k], flows.vm[units, k]
        answer = solved(state)
        np.testing.assert_allclose(flows.vm[:, k], answer["bus"][:, 7], atol=1e-7)
        vm, q, rise = answer["bus"][at - 1, 7], answer["gen"][:, 2], flows.vm[units, k] - case["gen"][:, 5]
        assert ((vm > vmin - 1e-7) | np.isclose(mvar, most)).all() and ((vm < vmin + 1e-7) | (mvar < 1e-6)).all()
        assert ((vm < vmax + 1e-7) | np.isclose(mvar, least)).all() and ((vm > vmax - 1e-7) | (mvar > -1e-6)).all()
        helped = np.bincount(at - 1, mvar, 118)[units]
        assert np.allclose(q[up := (rise < -1e-7) | (helped > 1e-6)], case["gen"][up, 3], atol=1e-4)
        assert np.allclose(q[down := (rise > 1e-7) | (helped < -1e-6)], case["gen"][down, 4], atol=1e-4)
    assert set(np.unique(flows.side)) == {-3, -2, -1, 0, 1, 2, 3}


@pytest.mark.parametrize("flow", [BatchFlow, CompiledFlow])
def test_a_state_is_approached_in_steps_before_it_is_called_unsolved(flow):
    """A line of reactance x feeds E^2 / 2x (1 - x B) at most: 104 MW with no shunt, and 139 MW with all of it."""
    network = pfdf.read_network(small_case([(1, 2, 0, 0.5, 0)], 2))
    shunt = {"buses": 2, "steps_mvar": [10, 20, 30, 40, 50], "vmin_pu": 1.0, "vmax_pu": 1.2}
    solver, demand = flow_of(flow, network, switched_shunt=shunt), np.array([[0] * 4, [110, 120, 130, 140]], complex)
    points = replace(solver.centre.take(np.zeros(4, int)), demand_mva=demand)
    assert not solver.settle(points, solver.controls.start(points)).solved.any()
    flows = solver.solve(points)
    assert flows.solved[[0, 1, 3]].tolist() == [True, True, False]
    assert flows.settings[0, :2].tolist() == [30, 40]
    # At 130 MW the last step starts from under the nose, and must not end on the lower solution.
    gain, power = 1 / (1 - 0.005 * flows.settings[0, flows.solved]), demand[1, flows.solved].real / 100
    upper = ((1.02 * gain) ** 2 + np.sqrt((1.02 * gain) ** 4 - (power * gain) ** 2)) / 2
    np.testing.assert_allclose(flows.vm[1, flows.solved] ** 2, upper, atol=1e-6)


def test_the_kernel_reads_every_output_with_its_taps_and_leaves_hard_states_to_the_approach():
    network, scales = pfdf.read_network(api.case14()), [0.5, 1.0, 1.3, 1.85, 9.0]
    tap = {"branches": 9, "ratio_min": 0.9, "ratio_max": 1.1, "positions": 33, "vmin_pu": 1.058, "vmax_pu": 1.0581}
    shunts = {"buses": [4, 10, 14], "steps_mvar": [20, 40, 60, 80, 100], "vmin_pu": 1.02, "vmax_pu": 1.1}
    load = {"buses": "all", "process": {"series": scales, "step_h": 1}}
    study = pfdf.Study(network, load=load, tap_changer=tap, switched_shunt=shunts, reactive_limits=True)
    model = replace(study._model, inputs=(replace(study._model.series, probability=np.eye(5)[1]),))
    outputs = outputs_of(model, ["vm", "p", "q", "s", "pg:1", "losses:9", "losses:system"])
    plain, compiled = (one(model, outputs).values(np.array([scales])) for one in (Evaluator, CompiledEvaluator))
    assert compiled.solved.tolist() == plain.solved.tolist() == [True, True, True, True, False]
    assert compiled.hunted.tolist() == plain.hunted.tolist() and plain.hunted.any()
    np.testing.assert_allclose(compiled.values, plain.values, atol=1e-5)
