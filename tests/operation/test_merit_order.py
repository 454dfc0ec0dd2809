import pickle
from functools import partial

import numpy as np
import pytest
from operated_studies import UNIT, every_state, hourly, star
from scipy.optimize import linprog

import pfdf

THREE = [(0, 0, 100), (0, 0, 60), (0, 0, 40)]
COSTS = {1: 30, 2: 10, 3: 20}


def study_of(units, loads, balance, **keys):
    load = {"buses": "all", "total_mw": 1, "process": {"series": hourly(loads)}}
    return pfdf.Study(star(units), balance={"mode": "merit_order", **balance}, load=load, **keys)


def outputs_mw(table, units):
    return table[[f"pg:{k + 1}" for k in range(units)]].to_numpy()


def test_units_load_by_cost_and_the_rest_is_shed_in_every_state():
    study = study_of(THREE, [50, 90, 170, 230], {"costs": COSTS}, generator={"rows": "all", "process": UNIT})
    for _, state in every_state(pickle.loads(pickle.dumps(study))).iterrows():
        left = [50, 90, 170, 230][int(state["row"])]
        for k, pmax in ((2, 60), (3, 40), (1, 100)):
            given = min(left, pmax * state[f"generator {k}"])
            left -= given
            assert (state[f"pg:{k}"], state[f"p:{k}"]) == pytest.approx((given, given), abs=1e-5)
        assert (state["shed:system"], state["curtailed:system"]) == pytest.approx((left, 0))


@pytest.mark.parametrize(("method", "rel"), [(pfdf.solve, 1e-6), (partial(pfdf.simulate, years=6, rng=1), 0.15)])
def test_shedding_has_the_probability_and_frequency_of_the_closed_form(method, rel):
    # 130 MW is short only with unit 1 down, or with both others down.
    failing = {"rows": "all", "process": UNIT}
    study = pfdf.Study(star(THREE, 130), balance={"mode": "merit_order", "costs": COSTS}, generator=failing)
    result = method(study)
    shed, exits = result["shed:system"], 0.9 * (0.99 + 2 * 0.09) / 90
    assert shed.probability(above=1) == pytest.approx(1 - 0.9 * 0.99, rel=rel)
    assert shed.frequency(above=1) == pytest.approx(exits, rel=rel)
    assert result.violations().iloc[0]["output"] == "shed:system"


def test_a_rare_shortage_is_found_by_rare_event():
    # 50 MW is short only with units 1 and 2 both down.
    failing = {"rows": "all", "process": {"mttf_h": 9990, "mttr_h": 10}}
    study = pfdf.Study(star(THREE, 50), balance={"mode": "merit_order", "costs": COSTS}, generator=failing)
    assert pfdf.rare_event(study, "shed:system", above=1, rng=0).probability == pytest.approx(1e-6, rel=0.3)


@pytest.mark.parametrize("seed", range(3))
def test_piecewise_costs_give_the_optimum_of_a_linear_programme(seed):
    rng = np.random.default_rng(seed)
    widths, prices = rng.uniform(5, 30, (6, 3)), np.sort(rng.integers(5, 25, (6, 3)), axis=1)
    pmin, loads = rng.uniform(0, 10, 6), rng.uniform(60, widths.sum() + 1, 12)
    mw = pmin[:, None] + np.cumsum(np.insert(widths, 0, 0, axis=1), axis=1)
    per_h = np.cumsum(np.insert(widths * prices, 0, 0, axis=1), axis=1)
    costs = {k + 1: {"mw": mw[k], "per_h": per_h[k]} for k in range(6)}
    study = study_of([(0, row[0], row[-1]) for row in mw], loads, {"costs": costs, "must_run": "all"})
    for load, output in zip(loads, outputs_mw(every_state(study), 6), strict=True):
        bounds = [(0, width) for width in widths.ravel()]
        best = linprog(prices.ravel(), A_eq=np.ones((1, 18)), b_eq=[load - pmin.sum()], bounds=bounds)
        assert output.sum() == pytest.approx(load)
        assert sum(map(np.interp, output, mw, per_h)) == pytest.approx(best.fun, abs=1e-3)


def test_quadratic_costs_meet_at_equal_incremental_cost_with_a_derated_unit():
    c2, c1, pmax = np.array([0.02, 0.05, 0.01]), np.array([12, 8, 14]), np.array([100, 60, 40])
    derated = {"rows": 2, "process": {"values": [0, 0.55, 1], "probabilities": [0.1, 0.2, 0.7]}}
    costs, loads = {k + 1: [c2[k], c1[k], 99] for k in range(3)}, np.linspace(5, 135, 14)
    table = every_state(study_of(THREE, loads, {"costs": costs}, generator=derated))
    for output, row, share in zip(outputs_mw(table, 3), table["row"], table["generator 2"], strict=True):
        at_price = np.clip((np.linspace(0, 30, 30001)[:, None] - c1) / (2 * c2), 0, pmax * [1, share, 1])
        assert output == pytest.approx([np.interp(loads[row], at_price.sum(axis=1), x) for x in at_price.T], abs=1e-3)


@pytest.mark.parametrize(
    ("load", "must_run", "outputs", "curtailed"),
    [
        (70, None, [70, 0, 0], 0),  # The cheapest unit is enough.
        (105, None, [85, 20, 0], 0),  # It makes room for the second one's Pmin.
        (30, None, [0, 30, 0], 0),  # Its own Pmin does not fit, so it is passed over.
        (4, None, [0, 0, 4], 6),  # No Pmin fits: the smallest starts, and what it has too much is curtailed.
        (70, [3], [60, 0, 10], 0),
        (40, [1], [40, 0, 0], 10),
    ],
)
def test_minimum_outputs(load, must_run, outputs, curtailed):
    balance = {"costs": {1: 10, 2: 20, 3: 30}, "must_run": must_run}
    table = every_state(study_of([(0, 50, 100), (0, 20, 60), (0, 10, 40)], [load, load], balance))
    assert outputs_mw(table, 3)[0] == pytest.approx(outputs, abs=1e-5)
    assert (table["curtailed:system"][0], table["shed:system"][0]) == pytest.approx((curtailed, 0))


def test_infeed_is_curtailed_in_proportion_and_a_new_load_is_shed_like_the_others():
    study = study_of(
        [(0, 20, 100), (0, 0, 60), (0, 0, 40)],
        [60, 60, 200],
        {"costs": {1: 10, 2: 0}, "must_run": [1]},
        generator={"rows": 2, "process": {"series": hourly([0.5, 1, 0])}},
        profiles={("gen", "p_mw"): hourly({3: [0, 20, 0]})},
        injection=[{"bus": 3, "p_mw": 20, "process": {"series": hourly([0, 1, 0])}}, {"bus": 2, "p_mw": -10}],
    )
    table = every_state(study)
    np.testing.assert_allclose(outputs_mw(table, 3), [[40, 30, 0], [20, 30, 10], [100, 0, 0]], atol=1e-5)
    np.testing.assert_allclose(table[["curtailed:system", "shed:system"]], [[0, 0], [50, 0], [0, 110]], atol=1e-9)
    assert (table["p:3"][1], table["p:2"][2]) == pytest.approx((20, -10 * 100 / 210), abs=1e-5)


def test_the_slack_takes_the_losses_that_loss_percent_leaves():
    def study(**keys):
        network = star([(0, 0, 10), (0, 0, 200)], r_pu=0.05)
        load = {"buses": "all", "process": {"series": hourly([1, 1])}}
        return pfdf.Study(network, load=load, balance={"mode": "merit_order", "costs": {1: 5, 2: 9}, **keys})

    assert "1 at the slack bus for 100% of the time" in study().notes[-1]
    plain, covered = every_state(study()), every_state(study(loss_percent=4))
    assert (plain["pg:2"][0], covered["pg:2"][0]) == pytest.approx((90, 94))
    assert plain["pg:1"][0] > covered["pg:1"][0] + 2


def test_an_unbounded_grid_buys_what_cheaper_units_give():
    study = study_of([(0, -np.inf, np.inf), (0, 0, 60), (0, 0, 40)], [10, 500], {"costs": {1: 15, 2: 10, 3: 20}})
    np.testing.assert_allclose(outputs_mw(every_state(study), 3), [[-50, 60, 0], [440, 60, 0]], atol=1e-5)


def test_the_files_costs_are_used_and_can_be_overridden():
    from pypower.api import case14

    def output(**keys):
        model = pfdf.Study(pfdf.read_network(case14()), balance={"mode": "merit_order", **keys})._model
        return model.dispatch(np.empty((0, 1))).generation_mw[:, 0]

    assert output() == pytest.approx([220.968, 38.032, 0, 0, 0], abs=1e-3)  # As its DC optimal power flow.
    assert output(costs={5: 1})[4] == pytest.approx(100)


@pytest.mark.parametrize(
    ("units", "balance", "cause"),
    [
        (THREE, {"costs": {1: 30}}, "generator 2, 3 has none"),
        (THREE, {"costs": COSTS | {7: 1}}, "generator 7 is not in"),
        (THREE, {"costs": COSTS | {2: "low"}}, "2 must be a number"),
        (THREE, {"costs": COSTS | {2: {"mw": [5, 1], "per_h": [1, 2]}}}, "rising outputs"),
        (THREE, {"costs": COSTS, "dispatch": "mean"}, 'dispatch needs mode = "slack" or'),
        ([(0, 0, np.inf), (0, -np.inf, 5)], {"costs": {1: 1, 2: 2}}, "trade without end"),
        ([(0, 0, 100), (20, 0, 0)], {"costs": {1: 1, 2: 2}}, "generator 2 has no usable range"),
    ],
)
def test_refusals(units, balance, cause):
    with pytest.raises(pfdf.PfdfError, match=cause):
        study_of(units, [1, 2], balance)
