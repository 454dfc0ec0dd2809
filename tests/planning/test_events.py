"""Events, any violation and timed limits, against a replay in plain loops and an enumeration of the outages."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from replays import LIMITS, patterns, spells, two_zones, values, violated
from small_studies import DEMAND, NORMAL, grid

import pfdf

HOUR = np.timedelta64(1, "h")
FAILING = {
    "branch": {"rows": [3, 17], "process": {"mttf_h": 90, "mttr_h": 10}},
    "generator": {"rows": [2], "process": {"mttf_h": 40, "mttr_h": 10}},
}


@pytest.mark.parametrize("keys", [{}, {"balance": {"mode": "merit_order"}, "rating_basis": "current"}])
def test_every_spell_of_a_series_with_gaps(keys):
    study = two_zones(4500 if not keys else 300, gap=[30, 31, 150], **keys)
    times, found, table = study._model.series.times, values(study), pfdf.events(study)
    assert table.start.is_monotonic_increasing and not table.simulated.any()
    assert table.cut_short.any() and len(table) > 10
    for (output, side), flags in violated(study).items():
        own, runs = table[(table.output == output) & (table.side == side)], spells(flags, times, HOUR)
        assert own.start.tolist() == [times[run[0]] for run in runs]
        assert own.duration_h.tolist() == [len(run) for run in runs]
        worst = max if side == "above" else min
        assert own.peak.tolist() == pytest.approx([worst(found[output][run]) for run in runs], rel=1e-6)
        cut = [times[run[0]] - HOUR not in times or times[run[-1]] + HOUR not in times for run in runs]
        assert own.cut_short.tolist() == cut
        if output == "loading:1":
            assert own.excess_mwh.tolist() == pytest.approx(
                [1.65 * sum(found[output][run] - 100) for run in runs], abs=1e-3
            )


def test_any_violation_is_the_union():
    study = two_zones(gap=[30])
    times, flags, table = study._model.series.times, violated(study), pfdf.any_violation(study)
    assert table.kind.tolist() == ["any", "vm", "vm", "vm", "loading"]
    for row in table.itertuples():
        own = [
            f
            for (name, side), f in flags.items()
            if row.kind in ("any", name.split(":")[0]) and row.side in (side, "either")
        ]
        union = np.any(own, axis=0)
        entries = sum(union[k] and not union[k - 1] for k in range(399))
        assert (row.limits, row.probability_error, row.events_error) == (len(own), 0, 0)
        assert (row.probability, row.events_per_year) == pytest.approx((union.mean(), entries * 8760 / 399))
        assert row.duration_h == pytest.approx(union.sum() / entries)
        assert row.longest_h == max(map(len, spells(union, times, HOUR)))
    assert table.probability[0] < sum(one.mean() for one in flags.values())


def test_simulated_years_agree_with_every_combination_of_outages():
    study, rates = two_zones(96, **FAILING), {"branch 3": 1 / 90, "branch 17": 1 / 90, "generator 2": 1 / 40}
    weights = dict(patterns({name: rate / (rate + 0.1) for name, rate in rates.items()}))
    union = {out: np.any(list(violated(study, out).values()), axis=0) for out in weights}
    probability, frequency = sum(weights[out] * union[out].mean() for out in weights), 0.0
    for out, weight in weights.items():
        frequency += weight * (union[out] & ~np.roll(union[out], 1)).mean()
        for name, rate in rates.items():
            frequency += weight * (0.1 if name in out else rate) * (union[out ^ {name}] & ~union[out]).mean()
    row = pfdf.any_violation(study, years=4).iloc[0]
    assert abs(row.probability - probability) < 3 * row.probability_error < 0.06 * probability
    assert abs(row.events_per_year - 8760 * frequency) < 3 * row.events_error < 0.06 * 8760 * frequency
    table = pfdf.events(study, years=0.1)
    assert table.simulated.all() and table.year.max() == 9 and "simulated" in table.attrs["notes"][-1]


def test_a_chain_gives_exponential_spells():
    """The load is high for 5 hours on average, a third of the time. Past 3 hours, the rest is exponential again."""
    limit = [*LIMITS[:2], {"output": "s:1", "above": 120, "allowed_minutes": 180}]
    study = pfdf.Study(grid(), load={"buses": "all", "shared": True, "process": DEMAND}, limit=limit)
    table, timed = pfdf.events(study, years=10), pfdf.timed_limits(study, years=10).iloc[0]
    assert table.duration_h.quantile([0.5, 0.9]).tolist() == pytest.approx(5 * np.log([2, 10]), rel=0.06)
    assert table.start.between(0, 8760).all() and table.year.max() == 10
    breaches = 8760 / 15 * np.exp(-3 / 5)
    assert abs(timed.breaches_per_year - breaches) < 3 * timed.breaches_error < 0.1 * breaches
    assert abs(timed.hours_beyond_per_year - 5 * breaches) < 3 * timed.hours_beyond_error < 0.5 * breaches


def test_time_allowances():
    timed = [
        {"branches": [1], "allowed_minutes": 30},
        {"buses": [14], "vmin_pu": 1.0375, "required_share": 0.7, "window_h": 12},
    ]
    study = two_zones(1000, freq="10min", gap=range(200, 230), limit=LIMITS + timed)
    times, flags, per_year = study._model.series.times, violated(study), 8760 / (970 / 6)
    table, events = pfdf.timed_limits(study).set_index("output"), pfdf.events(study)
    runs = spells(flags["loading:1", "above"], times, HOUR.astype("m8[m]") // 6)
    lengths = np.array([len(run) for run in runs])
    window = (times - times[0]) // (12 * HOUR)
    used = np.bincount(window, flags["vm:14", "below"])
    for output, rows, allowed in (("loading:1", lengths, 3), ("vm:14", used, 0.3 * 72)):
        row = table.loc[output]
        assert 0 < (rows > allowed).sum() < np.count_nonzero(rows) and not row.complies
        assert (row.worst_h, row.hours_per_year) == pytest.approx((rows.max() / 6, rows.sum() / 6 * per_year))
        assert row.breaches_per_year == pytest.approx((rows > allowed).sum() * per_year)
        assert row.hours_beyond_per_year == pytest.approx((rows - allowed).clip(0).sum() / 6 * per_year)
    assert (lengths == 3).any() and events[events.output == "loading:1"].allowed.tolist() == list(lengths <= 3)
    runs = spells(flags["vm:14", "below"], times, HOUR.astype("m8[m]") // 6)
    assert events[events.output == "vm:14"].allowed.tolist() == [(used[window[run]] < 21.6).all() for run in runs]


def test_rows_without_a_solution_are_listed_and_cut_their_neighbours():
    load = {"buses": "all", "process": {"series": [0.8, 0.8, 1.5, 9, 9, 0.8, 1.5, 0.8], "step_h": 0.5}}
    study = pfdf.Study(grid(), load=load, limit=[*LIMITS[:2], LIMITS[4]])
    table = pfdf.events(study)
    assert table[["output", "start", "duration_h", "cut_short"]].to_numpy().tolist() == [
        ["loading:1", 1.0, 0.5, True],
        ["unsolved", 1.5, 1.0, False],
        ["loading:1", 3.0, 0.5, False],
    ]
    assert "no solution for 2,190 hours" in table.attrs["notes"][-1]
    assert pfdf.any_violation(study).set_index("kind").probability.to_dict() == {
        "any": 0.5,
        "loading": 0.25,
        "unsolved": 0.25,
    }


def test_a_time_zone_is_kept():
    series = pd.Series([0.8, 1.5, 0.8], pd.date_range("2025-06-01", periods=3, freq="h", tz="Europe/Oslo"))
    study = pfdf.Study(grid(), load={"buses": "all", "process": {"series": series}}, limit=LIMITS)
    assert set(pfdf.events(study).start) == {series.index[1]}


def test_no_limits_no_series_and_no_chronology():
    table = pfdf.events(two_zones(24, limit=LIMITS[:2]))
    assert table.empty and "peak" in table and "no voltage band" in table.attrs["notes"][-1]
    assert pfdf.any_violation(two_zones(24, limit=LIMITS[:2])).probability.tolist() == [0]
    assert "No limit has a time allowance" in pfdf.timed_limits(two_zones(24)).attrs["notes"][-1]
    steady = pfdf.events(pfdf.Study(grid(), limit=LIMITS, load_scale=1.3))
    assert set(steady.duration_h) == {8760} and steady.cut_short.all()
    limit = [*LIMITS[:2], {"output": "p:1", "above": pfdf.power_flow(grid()).p_from_mw[0]}]
    drawn = pfdf.Study(grid(), load={"buses": "all", "shared": True, "process": NORMAL}, limit=limit)
    row = pfdf.any_violation(drawn, years=0.2).iloc[0]
    assert row.probability == pytest.approx(0.5, abs=0.002) and np.isnan(row.events_per_year)
    with pytest.raises(pfdf.PfdfError, match="needs a chronology"):
        pfdf.events(drawn)
    with pytest.raises(pfdf.PfdfError, match="years must be"):
        pfdf.events(two_zones(24), years=-1)
    with pytest.raises(pfdf.PfdfError, match="would not fit in memory"):
        pfdf.events(two_zones(24, **FAILING), years=1e6)


def test_other_processes_give_the_same_tables():
    study = two_zones(2100, **FAILING)
    calls = [
        lambda **where: pfdf.events(study, years=0.5, **where),
        lambda **where: pfdf.contingencies(study, outages=["failing", "branch 5"], **where),
        lambda **where: pfdf.hosting_capacity(study, [9, 14], None, 900, added_only=True, years=0.2, **where),
    ]
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        for call in calls:
            pd.testing.assert_frame_equal(call(threads=2), call(executor=executor))
