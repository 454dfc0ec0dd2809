"""The remedy of single states, against hand calculations, SciPy's solvers and PYPOWER."""

import pickle
from copy import deepcopy

import numpy as np
import pytest
from pypower_flows import solved
from remedied import case, least_cost, outputs_in, random_signals, remedied, rts, triangle
from scipy.optimize import brentq

import pfdf
from pfdf.operation.compiled import CompiledEvaluator
from pfdf.operation.outputs.names import outputs_of
from pfdf.operation.remedy.program import Solver

DC = {"flow": "dc"}
UP = 20.0 + 7 * np.arange(33) % 71
DOWN = 2.0 + 5 * np.arange(33) % 17


def stressed_rts(flow, **keys):
    prices = {"up_per_mwh": dict(enumerate(UP, 1)), "down_per_mwh": dict(enumerate(DOWN, 1))}
    usual = {
        "load": {"buses": "all", "process": {"series": [0.7, 0.9, 1, 1.1], "step_h": 1}},
        "generator": {"rows": "all", "process": {"mttf_h": 900, "mttr_h": 80}},
        "branch": {"rows": "all", "process": {"mttf_h": 300, "mttr_h": 10}},
        "limit": [{"branches": "all", "rating_scale": 0.6}],
        "balance": {"mode": "merit_order"},
    }
    return remedied(rts(), remedy={"flow": flow, "lost_load_per_mwh": 3000, **prices}, **usual | keys)


def test_an_overload_is_removed_by_the_cheapest_redispatch():
    # Each MW moved from bus 1 to bus 2 takes a third of a MW off branch 2, which is 20 MW over.
    found = outputs_in(remedied(triangle(), remedy=DC | {"down_per_mwh": 3}))
    assert (found["pg:1"], found["pg:2"], found["loading:2"]) == pytest.approx((90, 60, 100))
    assert (found["redispatch:1"], found["redispatch:2"], found["redispatch:system"]) == pytest.approx((-60, 60, 60))
    assert (found["cost:1"], found["cost:2"], found["cost:system"]) == pytest.approx((180, 3000, 3180))
    assert found["production:system"] == pytest.approx(90 * 10 + 60 * 50)
    assert found["shed:system"] == found["unremedied:system"] == 0


def test_load_is_shed_where_that_is_cheaper_or_all_that_is_allowed():
    for keys in ({"actions": ["shed"]}, {"lost_load_per_mwh": {3: 90}}):
        found = outputs_in(remedied(triangle(), remedy=DC | keys))
        assert (found["shed:3"], found["pg:2"]) == pytest.approx((30, 0))


@pytest.mark.parametrize("balance", ["merit_order", "slack"])
def test_dc_remedies_cost_what_one_whole_program_gives(balance):
    study = stressed_rts("dc", balance={"mode": balance})
    model, network = study._model, study.network
    signals = random_signals(model, 60)
    found, before = outputs_in(study, signals), CompiledEvaluator(model, outputs_of(model)).operator.before(signals)
    start = before.flow.generation_mw(before.points, before.flows)
    load = (model.demand_mva[:, None] + model.demand_map @ signals).real
    capacity = network.generators.pmax_mw[:, None] * before.points.unit_available
    assert (found["shed:system"] > 0).sum() > 10 and (found["redispatch:system"] > 0).sum() > 10
    assert before.flows.kind.max() == 4 or (before.flows.kind == 3).sum() > 60
    for k in range(60):
        closed = before.points.branch_in_service[:, k]
        cost, shed = least_cost(network, load[:, k], start[:, k], capacity[:, k], closed, UP, DOWN, 3000)
        assert (found["cost:system"][k], found["shed:system"][k]) == pytest.approx((cost, shed), abs=0.01, rel=1e-6)


def test_ac_remedies_are_within_their_limits_in_pypower():
    limit = [{"branches": "all", "rating_scale": 0.9}, {"buses": "all", "vmin_pu": 0.96, "vmax_pu": 0}]
    study = stressed_rts("ac", limit=limit)
    signals = random_signals(study._model, 40)
    found, checked = outputs_in(study, signals), 0
    closed, running = study._model.branch_in_service(signals), study._model.unit_available(signals)
    for k in np.flatnonzero((found["cost:system"] > 0) & (found["unremedied:system"] == 0) & closed[10]):
        grid, load = rts(), (study._model.demand_map @ signals[:, k]).real
        served = load - [found[f"shed:{bus}"][k] for bus in range(1, 25)]
        grid["bus"][:, 2:4] *= (served / grid["bus"][:, 2].clip(1))[:, None]
        grid["gen"][:, 1], grid["branch"][:, 10] = [found[f"pg:{row}"][k] for row in range(1, 34)], closed[:, k]
        if found["lost:system"][k] == 0 and min(found[f"vm:{bus}"][k] for bus in range(1, 25)) > 0:
            answer, checked = solved(grid), checked + 1
            flows = answer["branch"][:, 13:17]
            assert (np.hypot(flows[:, ::2], flows[:, 1::2]).max(axis=1) <= 0.9 * grid["branch"][:, 5] + 1e-4).all()
            assert answer["bus"][:, 7].min() >= 0.96 - 1e-6
            assert (answer["gen"][:, 1] <= grid["gen"][:, 8] * running[:, k] + 0.01).all()
    assert checked > 20


def test_a_low_voltage_sheds_just_enough_at_the_load_s_power_factor():
    grid = case([0, 200], [(1, 200, 500, 10)], [(1, 2, 0.2, 0)], r=0.2)

    def voltage(share):
        lighter = deepcopy(grid)
        lighter["bus"][1, 2:4] *= share
        return solved(lighter)["bus"][1, 7]

    kept = brentq(lambda share: voltage(share) - 0.9, 0.1, 0.8)
    for scale in (0.8, 3):  # the second has no solution
        found = outputs_in(remedied(grid, load_scale=scale, remedy={}))
        assert found["shed:2"] == pytest.approx(200 * (scale - kept), abs=0.1)
        assert found["vm:2"] >= 0.9 - 1e-6


def test_a_state_with_no_solution_and_no_limits_sheds_to_near_the_nose():
    grid = case([0, 400], [(1, 400, 500, 10)], [(1, 2, 0.2, 0)])
    found = outputs_in(remedied(grid, limit={"buses": "all", "vmin_pu": 0}, remedy={}))
    nose_mw = 100 * (np.hypot(1, 0.2) - 0.2) / (2 * 0.2)
    assert 0.97 * nose_mw < 400 - found["shed:system"] <= nose_mw


def test_a_shortage_is_shared_in_proportion_among_the_cheapest_buses():
    grid = case([20, 60, 120], [(1, 170, 170, 10)], [(1, 2, 0.1, 0), (1, 3, 0.1, 0)])
    for prices, expected in (({}, [3, 9, 18]), ({3: 20_000}, [7.5, 22.5, 0]), ({1: 500}, [20, 10 / 3, 20 / 3])):
        found = outputs_in(remedied(grid, remedy=DC | {"lost_load_per_mwh": prices}))
        assert [found[f"shed:{bus}"] for bus in (1, 2, 3)] == pytest.approx(expected)


@pytest.mark.parametrize("flow", ["ac", "dc"])
def test_each_island_balances_by_itself(flow):
    grid = case([10, 50, 7], [(1, 57, 100, 10), (2, 10, 30, 50)], [(1, 2, 0.1, 0), (1, 3, 0.1, 0)])
    study = remedied(grid, branch={"rows": "all", "process": {"mttf_h": 90, "mttr_h": 10}}, remedy={"flow": flow})
    found = outputs_in(study, np.zeros((2, 1)))
    names = ("shed:2", "shed:3", "lost:system", "pg:1", "pg:2", "unremedied:system")
    assert [found[name][0] for name in names] == pytest.approx([20, 7, 7, 10, 30, 0], abs=1e-4)


def test_wind_is_curtailed_after_the_units_and_a_must_run_unit_keeps_its_pmin():
    grid = case([100, 0], [(1, 0, 200, 10), (2, 40, 50, 20)], [(1, 2, 0.1, 50)])
    grid["gen"][1, 9] = 15
    wind = {"bus": 2, "p_mw": 60, "process": {"series": [1, 1], "step_h": 1}}
    for keys, unit_mw in (({}, 0), ({"must_run": [2]}, 15)):
        found = outputs_in(remedied(grid, injection=wind, remedy=DC | keys | {"curtail_per_mwh": 5}))
        assert (found["pg:2"], found["curtailed:2"]) == pytest.approx((unit_mw, 10 + unit_mw))
        assert found["cost:system"] == pytest.approx(50 * 10 + 5 * (10 + unit_mw))


@pytest.mark.parametrize("flow", ["ac", "dc"])
@pytest.mark.parametrize("shifter", [1, 2])
def test_a_phase_shift_is_used_before_any_redispatch(flow, shifter):
    found = outputs_in(remedied(triangle(r=0.1), remedy={"flow": flow, "shift_deg": {shifter: [-10, 10]}}))
    assert found["loading:2"] == pytest.approx(100, abs=0.05) and found["loading:2"] <= 100 + 1e-6
    assert found["redispatch:2"] == 0
    # One degree drives 5.8 MW round the ring, which spares three times as much redispatch.
    found = outputs_in(remedied(triangle(), remedy=DC | {"shift_deg": {shifter: [-1, 1]}}))
    assert found["redispatch:2"] == pytest.approx(60 - 3 * np.radians(1) / 0.3 * 100)


def test_a_dc_line_takes_over_from_an_overloaded_branch():
    grid = triangle() | {"dcline": np.array([[1, 3, 1, 0, 0, 0, 0, 1, 1, 0, 0, 0, 0, 0, 0, 0, 0.0]])}
    found = outputs_in(remedied(grid, remedy=DC | {"dc_line_mw": {"dcline.1": [-20, 20]}}))
    assert (found["pg:dcline.1.to"], found["redispatch:2"]) == pytest.approx((20, 20))


def test_what_no_action_removes_is_counted_and_costs_no_load():
    load = {"buses": "all", "process": {"series": [0.5, 1.5], "step_h": 1}}
    table = pfdf.solve(remedied(triangle(), load=load, remedy=DC | {"actions": ["redispatch"]})).violations()
    table = table.set_index("output").probability
    assert (table["loading:2"], table["unremedied:system"], table["shed:system"]) == pytest.approx((0.5, 0.5, 0))
    found = outputs_in(remedied(triangle(), load_scale=0.5, limit={"buses": [3], "vmin_pu": 1.01}, remedy={}))
    assert (found["unremedied:system"], found["shed:system"]) == (1, 0)


def test_a_program_that_fails_leaves_its_state_violated_and_counted(monkeypatch):
    monkeypatch.setattr(Solver, "_run", lambda *_: None)
    found = outputs_in(remedied(triangle(), remedy=DC))
    assert (found["loading:2"], found["unremedied:system"]) == pytest.approx((125, 1))


def test_answers_do_not_depend_on_the_batch_or_on_pickling():
    model = stressed_rts("dc")._model
    signals, evaluator = random_signals(model, 200), CompiledEvaluator(model, outputs_of(model, ["shed", "pg"]))
    whole = evaluator.values(signals).values
    copy = pickle.loads(pickle.dumps(evaluator))
    assert np.array_equal(copy.values(signals).values, whole)
    assert evaluator.values(signals[:, ::-3]).values == pytest.approx(whole[:, ::-3], abs=1e-6)


def test_every_method_reports_the_state_after_the_remedy():
    unit = {"rows": [2], "process": {"mttf_h": 90, "mttr_h": 10}}
    study = remedied(triangle(), generator=unit, remedy=DC)
    result = pfdf.solve(study)
    assert (result["shed:system"].mean, result["redispatch:system"].mean) == pytest.approx((0.1 * 30, 0.9 * 60))
    assert pfdf.simulate(study, years=3, rng=1)["shed:system"].mean == pytest.approx(3, rel=0.25)
    assert pfdf.rare_event(study, "shed:system", above=1, rng=1).probability == pytest.approx(0.1, rel=0.3)
    assert pfdf.snapshot(study.replace(remedy={})).flow.pg_mw[1] > 60
    assert not pfdf.contingencies(study).output.str.startswith("loading").any()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"up_per_mwh": {2: -5}}, "the price of generator 2 is -5, but it cannot be negative"),
        ({"lost_load_per_mwh": -1}, "lost_load_per_mwh is -1"),
        ({"actions": []}, "nothing can move"),
        ({"actions": ["curtail", "shift"]}, "nothing in this study can move by curtail or shift"),
        ({"actions": ["shedding"]}, 'unknown action "shedding"'),
        ({"shift_deg": {1: [5, -5]}}, "must be the least and the most"),
        ({"dc_line_mw": {"dcline.1": [0, 1]}}, "has no DC line"),
    ],
)
def test_bad_keys_are_refused(keys, words):
    with pytest.raises(pfdf.PfdfError, match=words):
        remedied(triangle(), remedy=keys)


def test_a_high_voltage_is_lowered_by_curtailing_and_never_by_shedding():
    grid = case([50, 10], [(1, 0, 200, 10)], [(1, 2, 0.2, 0)], r=1)
    solar = {"bus": 2, "p_mw": 55, "process": {"series": [1, 1], "step_h": 1}}
    band = {"buses": "all", "vmax_pu": 1.03}
    found = outputs_in(remedied(grid, injection=solar, limit=band, remedy={}))
    assert found["vm:2"] == pytest.approx(1.03, abs=1e-4) and found["curtailed:2"] > 20
    grid["bus"][1, 3] = -40  # a load that gives Mvar, so that shedding it would lower the voltage
    found = outputs_in(remedied(grid, limit=band, remedy={}))
    assert (found["shed:system"], found["unremedied:system"]) == (0, 1)


@pytest.mark.parametrize(("kv", "curtails"), [(20, True), (110, False)])
def test_a_transmission_grid_that_needs_other_set_points_is_not_curtailed_for_its_voltages(kv, curtails):
    grid = case([50, 10], [(1, 0, 200, 10)], [(1, 2, 0.2, 0)], r=1)
    grid["bus"][:, 9] = kv
    solar = {"bus": 2, "p_mw": 55, "process": {"series": [1, 1], "step_h": 1}}
    bands = [{"buses": [1], "vmax_pu": 0.99}, {"buses": [2], "vmax_pu": 1.03}]
    found = outputs_in(remedied(grid, injection=solar, limit=bands, remedy={}))
    assert (found["unremedied:system"], found["curtailed:2"] > 20) == (1, curtails)


def test_a_cable_that_is_nearly_full_of_mvar_is_kept_within_its_rating():
    """At 80%, branch 10 leaves only a narrow band of MW. Shedding at its end always reaches that band at high load."""
    load = {"buses": "all", "process": {"series": np.linspace(0.62, 0.8, 20), "step_h": 1}}
    limit = [{"branches": "all", "rating_scale": 0.8}, {"buses": "all", "vmax_pu": 0}]
    study = remedied(rts(), load=load, limit=limit, balance={"mode": "merit_order"}, remedy={})
    found = outputs_in(study, study._model.series.values.T)
    assert found["loading:10"] == pytest.approx(100, abs=0.05) and not found["unremedied:system"].any()


def test_a_hosting_capacity_ends_where_the_remedy_starts_to_curtail():
    # Once both units are at zero, the load of 150 MW is all that bus 3 can take.
    found = pfdf.hosting_capacity(remedied(triangle(), remedy=DC), buses=[3]).iloc[0]
    assert (found.output, found.capacity_mw) == ("unremedied:system", pytest.approx(150, rel=0.01))


@pytest.mark.parametrize("remedy", [DC, {}])
def test_curtailment_makes_no_room_for_new_plants(remedy):
    study = remedied(case([300, 20], [(1, 320, 500, 10)], [(1, 2, 0.01, 100)]), remedy=remedy)
    # The outage cuts the plant off, which bounds nothing.
    found = pfdf.hosting_capacity(study, [2], outages=True).iloc[0]
    assert (found.output, found.capacity_mw) == ("loading:1", pytest.approx(120, rel=3e-3))
    table = pfdf.uptake(study, buses=[2], p_mw=130, shares=[1])
    assert table.query("output == 'loading:1'").chance.item() == 1


def test_the_dc_flow_says_that_controls_are_idle():
    tap = {"branches": [2], "ratio_min": 0.9, "ratio_max": 1.1, "positions": 21, "vm_pu": 1.0}
    notes = " ".join(remedied(triangle(), tap_changer=tap, remedy=DC).notes)
    assert "controls do not act on the DC flow" in notes
    assert "Controls that act" not in notes
