"""The table of violations, where exact flows settle it, against every state of the same study."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pandas as pd
import pytest
from enumerated import case, ladder, study_of
from exact_studies import MESH, daily_series, solve_every_state, solve_in_parts, table_errors, tail_limits, with_outages
from scipy import stats

import pfdf
from pfdf.operation.evaluate import Evaluator
from pfdf.operation.outputs.names import outputs_of

SERIES = [{"buses": [2, 3], "process": daily_series(1)}, {"buses": [4, 5], "process": daily_series(2)}]
CHAINS = [
    {"buses": [bus], "process": ladder(np.linspace(0.5, 1.2, 6) ** power)}
    for bus, power in ((2, 1), (3, 1.2), (4, 0.8), (5, 1.4))
]
TAILS = {
    ("vm:2", "below"): 1e-3,
    ("vm:3", "below"): 1e-4,
    ("vm:4", "below"): 1e-5,
    ("vm:5", "below"): 4e-3,
    ("s:1", "above"): 1e-3,
    ("s:3", "above"): 3e-5,
    ("s:5", "above"): 1e-4,
    ("p:4", "above"): 1e-2,
    ("q:2", "above"): 2e-4,
}


@cache
def settled(kind):
    """Return a study with limits in its tails, its exact answer, and that of the sampling route."""
    plain = with_outages({"series": SERIES, "chains": CHAINS}[kind])
    truth = solve_every_state(plain, outputs=[name for name, _ in TAILS])
    study = plain.replace(limit=tail_limits(truth, TAILS))
    return study, truth, solve_in_parts(study, effort=0.5, outputs=["vm", "p", "q", "s"])


@pytest.mark.parametrize("kind", ["series", "chains"])
def test_limits_that_need_outages_are_right_and_their_errors_honest(kind):
    _, truth, result = settled(kind)
    table = table_errors(result, truth)
    assert result.settings["curves"] == {"series": "sampled", "chains": "convolved"}[kind]
    assert len(table) == len(TAILS) and table.true.min() < 2e-5 and table.trusted.all()
    assert table.p.abs().max() < 0.12 and table.f.abs().max() < 0.2, table
    assert np.abs([table.p_score, table.f_score]).max() < 4, table
    assert result.omitted_probability == 0
    assert result.load_lost_mw == pytest.approx(truth.load_lost_mw, rel=0.1)


@pytest.mark.parametrize("kind", ["series", "chains"])
def test_curves_hold_between_the_limits_and_agree_with_the_table(kind):
    _, truth, result = settled(kind)
    for row in result.violations().query("output != 'unsolved:system'").itertuples():
        curve, threshold = result[row.output], {row.side: row.limit + (1e-6 if row.side == "above" else -1e-6)}
        assert curve.probability(**threshold) == row.probability
        assert 8760 * curve.frequency(**threshold) == pytest.approx(row.events_per_year)
        assert (np.diff(curve._cuts.below) >= 0).all() and (np.diff(curve._cuts.levels) >= 0).all()
        assert curve._cuts.below[-1] == pytest.approx(1 - result.unsolved_probability)
        assert curve.mean == pytest.approx(truth[row.output].mean, abs=0.03 * curve.std)
    for name in ("s:1", "p:4", "s:5"):
        levels = truth[name].quantile([0.7, 0.9])
        np.testing.assert_allclose(
            result[name].probability(above=levels), truth[name].probability(above=levels), rtol=0.1
        )
        np.testing.assert_allclose(result[name].frequency(above=levels), truth[name].frequency(above=levels), rtol=0.15)


def test_the_answer_depends_on_neither_threads_nor_executor_nor_round_off():
    study = settled("series")[0]
    with ThreadPoolExecutor(3) as pool:
        first, second = (
            solve_in_parts(study, effort=0.05, **options).violations()
            for options in ({"threads": 1}, {"executor": pool})
        )
    pd.testing.assert_frame_equal(first, second, check_exact=True)
    nudged = solve_in_parts(study.replace(load_scale=1 + 1e-14), effort=0.05).violations()
    np.testing.assert_allclose(nudged.probability, first.probability, rtol=1e-4)


def test_more_effort_buys_smaller_errors():
    study, _, result = settled("series")
    coarse, fine = (one.violations().set_index("output") for one in (solve_in_parts(study, effort=0.05), result))
    assert (fine.probability_error / coarse.probability_error).median() < 0.6


def test_a_deep_tail_of_many_normal_loads_has_its_closed_form():
    sizes, law = np.linspace(1, 3, 12), {"distribution": "normal", "mean": 1, "std": 0.2}
    total = stats.norm(sizes.sum(), 0.2 * np.linalg.norm(sizes))
    study = pfdf.Study(
        pfdf.read_network(case([(1, 2, 0, 0.05, 0)], 2)),
        injection=[{"bus": 2, "p_mw": -size, "process": law} for size in sizes],
        limit={"output": "p:1", "above": total.isf(1e-6), "below": total.ppf(1e-4)},
    )
    result = pfdf.solve(study, outputs=["p:1"])
    np.testing.assert_allclose(result.violations().probability, [1e-4, 1e-6], rtol=0.1)
    assert result.power_flows > 500


def test_series_alone_are_exact_at_every_level():
    study = pfdf.Study(pfdf.read_network(MESH), load=SERIES, reactive_limits=True)
    result, model = pfdf.solve(study), study._model
    outputs = outputs_of(model, ["vm:3", "vm:5", "s:1", "q:5"])
    assert result.power_flows == 600 and result["vm:5"].probability_error(below=0.98) == 0
    for name, hours in zip(outputs.names, Evaluator(model, outputs).values(model.series.values.T).values, strict=True):
        rising = np.sort(hours)
        levels = (rising[1:] + rising[:-1])[np.diff(rising) > 1e-5 * rising[-1]] / 2
        inside = hours <= levels[:, None]
        np.testing.assert_allclose(result[name].probability(below=levels), inside.mean(axis=1))
        np.testing.assert_allclose(result[name].frequency(below=levels), (inside & ~np.roll(inside, 1, 1)).mean(axis=1))


def test_a_series_too_long_to_keep_is_still_exact_at_its_limits(monkeypatch):
    study = pfdf.Study(
        pfdf.read_network(MESH), load=SERIES, limit=[{"output": "vm:4", "below": 1.005}, {"output": "s:1", "above": 28}]
    )
    kept = pfdf.solve(study).violations()
    monkeypatch.setattr("pfdf.analytic.whole_curves._MOST_KEPT_VALUES", 0)
    columns = ["probability", "events_per_year", "probability_error", "mean"]
    assert (kept.probability > 0).all()
    np.testing.assert_allclose(pfdf.solve(study).violations()[columns], kept[columns], atol=1e-6)


def test_rows_with_no_solution_are_named_by_their_time():
    load = pd.Series(1.0, pd.date_range("2025-03-01", periods=48, freq="h"))
    load.iloc[[30, 31]], load.iloc[[29, 32]] = 40.0, 1.5
    study = pfdf.Study(pfdf.read_network(MESH), load={"buses": "all", "process": {"series": load}})
    result = pfdf.solve(study)
    assert (result.unsolved_probability, result.unsolved_frequency) == pytest.approx((2 / 48, 1 / 48))
    assert "no AC solution in 2 rows of the series: 2025-03-02 06:00, 2025-03-02 07:00." in result.notes[-1]
    # The hour before the collapse and the one after it are two stays.
    assert result["p:1"].frequency(above=result["p:1"].quantile(0.5) + 1) == pytest.approx(2 / 48)


@pytest.mark.parametrize("method", ["multilinear", "linear"])
def test_no_outage_is_omitted_when_most_states_have_several_and_an_island(method):
    feeder = case([(bus, bus + 1, 0.002, 0.01, 0) for bus in range(1, 13)], 13)
    feeder["bus"][1:, 2] = 2.0
    study = pfdf.Study(
        pfdf.read_network(feeder),
        load={"buses": "all", "process": ladder([0.6, 0.8, 1.0])},
        branch={"rows": "all", "process": {"mttf_h": 40, "mttr_h": 10}},
    )
    result = pfdf.solve(study, method, effort=0.5, outputs=["vm:4", "vm:13"])
    for bus in (4, 13):
        whole = 0.8 ** (bus - 1)
        assert result[f"vm:{bus}"].probability(below=0) == pytest.approx(1 - whole, rel=0.03)
        assert result[f"vm:{bus}"].frequency(below=0.5) == pytest.approx(whole * (bus - 1) / 40, rel=0.15)
    assert result.omitted_probability == result.unsolved_probability == 0


def test_near_collapse_the_unsolved_probability_comes_from_exact_flows():
    loads = [(2, -22 - 4j, ladder(np.linspace(0.3, 1.2, 7) ** power)) for power in (1, 1.1, 1.2, 1.3)]
    study = study_of(case([(1, 2, 0.02, 0.5, 0)], 2), loads)
    truth, result = solve_every_state(study), solve_in_parts(study, effort=0.5)
    assert 0.005 < truth.unsolved_probability < 0.1
    assert result.unsolved_probability == pytest.approx(truth.unsolved_probability, rel=0.15)
    assert result.unsolved_frequency == pytest.approx(truth.unsolved_frequency, rel=0.25)
    level = truth["vm:2"].quantile(0.03) + 1e-6
    assert result["vm:2"].probability(below=level) == pytest.approx(truth["vm:2"].probability(below=level), rel=0.2)


def test_severity_is_the_mean_excess_and_its_energy():
    grid = case([(1, 2, 0, 1e-4, 0)], 2, rating=50)
    series = {"series": [30, 40, 60, 70, 40, 20, 55, 30], "step_h": 1}
    row = pfdf.solve(study_of(grid, [(2, -1 + 0j, series)])).violations().iloc[0]
    assert row.output == "loading:1"
    assert (row.expected_excess, row.excess_mwh_per_year) == pytest.approx((2 * 35 / 3, 35 / 8 * 8760), rel=1e-4)


def test_an_interrupt_ends_a_solve_between_two_tasks(monkeypatch):
    study, counted = settled("series")[0], []

    def interrupt(self, flows, *_):
        counted.append(flows)
        if len(counted) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr("pfdf.analytic.states.flows.FlowWorkers.count", interrupt)
    with pytest.raises(KeyboardInterrupt):
        solve_in_parts(study, effort=10)
    assert sum(counted) < 10_000


def test_a_bar_shows_progress(capsys):
    solve_in_parts(settled("series")[0], effort=0.02, progress=True)
    assert "%" in capsys.readouterr().err
