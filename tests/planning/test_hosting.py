"""Hosting capacity, against bisection on whole studies that hold the newcomer, replayed on the NumPy flow."""

import numpy as np
import pandas as pd
import pytest
from replays import LIMITS, daily, patterns, run_count, sun, two_zones, violated
from small_studies import DEMAND, grid

import pfdf

ROWS = 240
SUN = sun(ROWS)
WIDE = [
    *LIMITS[:2],
    {"buses": [4, 9, 14], "vmin_pu": 0.98, "vmax_pu": 1.085},
    {"branches": [1, 17, 20], "rating_mva": 260},
]
WIDE += [{"branches": [17, 20], "rating_mva": 25}]


def feeder(load_mw=0.3, **keys):
    """Return a radial 12 kV feeder of eight buses."""
    bus = [
        [k, 3 if k == 1 else 1, load_mw * (k > 1), 0.2 * load_mw * (k > 1), 0, 0, 1, 1, 0, 12, 1, 1.04, 0.95]
        for k in range(1, 9)
    ]
    branch = [[k, k + 1, 0.03, 0.025, 0, 6, 0, 0, 0, 0, 1, -360, 360] for k in range(1, 8)]
    gen = [[1, 0, 0, 99, -99, 1.0, 10, 1, 99, 0]]
    case = {"version": "2", "baseMVA": 10, "bus": np.array(bus), "branch": np.array(branch), "gen": np.array(gen)}
    return pfdf.Study(pfdf.read_network(case), load={"buses": "all", "process": {"series": daily(ROWS, 1)}}, **keys)


def with_newcomer(study, bus, p_mw, shape, q_mvar=0):
    return study.replace(
        injection={"bus": bus, "p_mw": p_mw, "q_mvar": q_mvar, "process": {"series": shape, "step_h": 1}}
    )


def hours(study):
    return {key: 8760 * flags.mean() for key, flags in violated(study).items()}


def assert_edge(capacity, fits):
    """A hair below the capacity fits, and 0.5% more does not."""
    assert 0 < capacity < np.inf and fits(0.9999 * capacity)
    assert not fits(1.005 * capacity)


@pytest.mark.parametrize(("sign", "allowed"), [(1, 400), (-1, 0)])
@pytest.mark.parametrize(
    "balance", [None, {"mode": "participation", "dispatch": "mean"}, {"mode": "merit_order"}, "feeder"]
)
def test_capacity_is_where_a_full_replay_stops_fitting(sign, allowed, balance):
    study, bus = (feeder(), 7) if balance == "feeder" else (two_zones(ROWS, limit=WIDE, balance=balance), 14)
    row = pfdf.hosting_capacity(study, buses=[bus], process={"series": sign * SUN}, max_hours_per_year=allowed).iloc[0]
    assert_edge(row.capacity_mw, lambda mw: max(hours(with_newcomer(study, bus, mw, sign * SUN)).values()) <= allowed)
    assert hours(with_newcomer(study, bus, 1.005 * row.capacity_mw, sign * SUN))[row.output, row.side] > allowed
    assert (row.bus, row.already_violated, row.capacity_error_mw) == (bus, "", 0) and row.hours_per_year <= allowed


def test_a_tap_changer_acts_at_every_size_and_after_every_outage():
    tap = {"branches": "4-9", "ratio_min": 0.9, "ratio_max": 1.1, "positions": 33, "vmin_pu": 1.03, "vmax_pu": 1.05}
    limit, shape = [*LIMITS[:2], {"buses": [14], "vmax_pu": 1.08}], SUN[:48]
    fixed, study = two_zones(48, limit=limit), two_zones(48, limit=limit, tap_changer=[tap])
    without, capacity = (pfdf.hosting_capacity(one, [14], shape).capacity_mw[0] for one in (fixed, study))
    assert_edge(capacity, lambda mw: not any(hours(with_newcomer(study, 14, mw, shape)).values()))
    assert capacity > 1.1 * without
    grown = with_newcomer(study, 14, capacity, shape)
    expected = hours(grown.replace(branch={"rows": [20], "in_service": False}))["vm:14", "above"]
    assert pfdf.contingencies(grown, outages="branch 20").hours_per_year.tolist() == pytest.approx([expected])


def test_a_load_with_reactive_power():
    study = feeder()
    capacity = pfdf.hosting_capacity(study, 8, load=True, mvar_per_mw=0.5).capacity_mw[0]
    assert_edge(capacity, lambda mw: not any(hours(with_newcomer(study, 8, -mw, np.ones(ROWS), -mw / 2)).values()))


@pytest.mark.parametrize(
    "keys", [{"load_mw": 0.5}, {"load_mw": 1.0, "limit": {"buses": "all", "vmin_pu": 0, "vmax_pu": 0}}]
)
def test_a_small_injection_relieves_and_a_large_one_breaks(keys):
    study, shape = feeder(**keys), np.ones(ROWS)
    row = pfdf.hosting_capacity(study, [8], max_hours_per_year=50).iloc[0]
    assert row.already_violated and max(hours(study).values()) > 50
    assert_edge(row.capacity_mw, lambda mw: max(hours(with_newcomer(study, 8, mw, shape)).values()) <= 50)


def test_a_window_that_one_always_violated_limit_bounds_on_both_sides():
    limit = [
        {"buses": "all", "vmin_pu": 0, "vmax_pu": 1.2},
        {"branches": "all", "rating_mva": 0},
        {"branches": [1], "rating_mva": 1.4},
    ]
    study = feeder(0.5, limit=limit)
    row = pfdf.hosting_capacity(study, [2], max_hours_per_year=500).iloc[0]
    assert hours(study)["loading:1", "above"] == 8760 and row.output == "loading:1"
    assert_edge(row.capacity_mw, lambda mw: max(hours(with_newcomer(study, 2, mw, np.ones(ROWS))).values()) <= 500)


def test_a_limit_already_past_its_allowance_is_named():
    study = feeder(0.5)
    table = pfdf.hosting_capacity(study, [7], {"series": SUN}, 100, load=True)
    assert (table.capacity_mw[0], table.output[0]) == (0, "vm:8") and "vm:8 below" in table.already_violated[0]
    assert "added_only" in table.attrs["notes"][-1]
    before, added = hours(study), pfdf.hosting_capacity(study, [7], {"series": SUN}, 100, load=True, added_only=True)
    assert_edge(
        added.capacity_mw[0],
        lambda mw: all(h <= before[k] + 100 for k, h in hours(with_newcomer(study, 7, -mw, SUN)).items()),
    )


def test_bounds_on_events_and_time_allowances():
    study = feeder()
    capacity = pfdf.hosting_capacity(study, [8], SUN, max_events_per_year=120).capacity_mw[0]
    assert_edge(
        capacity, lambda mw: max(map(run_count, violated(with_newcomer(study, 8, mw, SUN)).values())) * 36.5 <= 120
    )
    timed = feeder(limit={"buses": "all", "required_share": 0.95, "window_h": 120})
    capacity = pfdf.hosting_capacity(timed, [8], SUN).capacity_mw[0]
    assert_edge(
        capacity,
        lambda mw: (
            max(f.reshape(2, -1).sum(axis=1).max() for f in violated(with_newcomer(study, 8, mw, SUN)).values()) <= 6
        ),
    )


def test_the_n_minus_1_criterion():
    study, rows = two_zones(ROWS, limit=WIDE), (13, 17, 20)
    row = pfdf.hosting_capacity(study, [14], SUN, 100, outages=[f"branch {k}" for k in rows], added_only=True).iloc[0]
    cases = [study, *(study.replace(branch={"rows": [k], "in_service": False}) for k in rows)]
    before = [hours(case) for case in cases]

    def fits(mw):
        after = [hours(with_newcomer(case, 14, mw, SUN)) for case in cases]
        return all(new[key] <= old[key] + 100 for old, new in zip(before, after, strict=True) for key in old)

    assert_edge(row.capacity_mw, fits)
    assert row.outage in ("branch 17", "branch 20")
    # Every outage of a feeder cuts buses off, which no newcomer is to blame for.
    assert 0 < pfdf.hosting_capacity(feeder(), [3], SUN, outages=True).capacity_mw[0] < np.inf


def test_the_energy_that_a_flexible_connection_loses():
    """With no other load, the last branch carries just the newcomer's power, and cuts it back to its rating."""
    study = feeder(1e-9, limit=[{"buses": "all", "vmax_pu": 0}, {"branches": [7], "rating_mva": 2}])
    row = pfdf.hosting_capacity(study, [8], SUN, flexible_mw=5).iloc[0]
    assert row.capacity_mw == pytest.approx(2 / SUN.max(), rel=1e-3)
    assert row.curtailed_mwh_per_year == pytest.approx(8760 * (5 * SUN - 2).clip(0).mean(), rel=1e-3)
    assert row.curtailed_share == pytest.approx((5 * SUN - 2).clip(0).sum() / (5 * SUN).sum(), rel=1e-3)


def test_random_outages_count_at_their_probability():
    study = two_zones(ROWS, limit=WIDE, branch={"rows": [20], "process": {"mttf_h": 45, "mttr_h": 5}})
    row = pfdf.hosting_capacity(study, [14], SUN, 150, years=2).iloc[0]

    def worst(mw):
        flags = [
            (violated(with_newcomer(study, 14, mw, SUN), out), weight) for out, weight in patterns({"branch 20": 0.1})
        ]
        return max(8760 * sum(weight * one[key].mean() for one, weight in flags) for key in flags[0][0])

    assert 0 < row.capacity_error_mw < 0.2 * row.capacity_mw
    assert worst(row.capacity_mw - 3 * row.capacity_error_mw) < 150 < worst(row.capacity_mw + 3 * row.capacity_error_mw)


def test_the_forms_of_a_process():
    study = feeder(process={"sun": {"series": SUN, "step_h": 1}})
    longer = pd.Series(np.append([9, 9], SUN), pd.date_range("2024-12-31 22:00", periods=ROWS + 2, freq="h"))
    forms = [
        {"series": SUN},
        {"series": pd.Series(SUN)},
        {"series": longer},
        "sun",
        {"series": 3 * SUN, "divide_by": 3},
    ]
    assert np.ptp([pfdf.hosting_capacity(study, [8], form, 50).capacity_mw[0] for form in forms]) < 1e-9
    steady = pfdf.Study(study.network)
    always = pfdf.hosting_capacity(steady, [8]).capacity_mw[0]
    for form, peak in (({"series": SUN, "step_h": 1}, SUN.max()), (DEMAND, 1.0)):
        assert pfdf.hosting_capacity(steady, [8], form, years=0.1).capacity_mw[0] == pytest.approx(
            always / peak, rel=2e-3
        )


def test_what_nothing_bounds():
    table = pfdf.hosting_capacity(two_zones(24, limit=LIMITS[:2]), [1, 14], load=True)
    assert table.capacity_mw[0] == np.inf and "Nothing bounds the capacity at bus 1:" in table.attrs["notes"][-1]
    assert table.output.tolist() == ["", "unsolved"] and 50 < table.capacity_mw[1] < 200
    assert pfdf.hosting_capacity(pfdf.Study(grid(), limit=WIDE)).bus.tolist() == list(range(1, 15))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"buses": [99]}, "bus 99 is not in"),
        ({"buses": []}, "buses is empty"),
        ({"process": {"series": 0 * SUN}}, "always zero"),
        ({"process": {"series": SUN[:100]}}, "has 100 rows of 1 h, and the study's series have 240"),
        ({"process": {"series": daily(100, 1)}}, "no value in 140 of the study's rows, first at 2025-01-05T04"),
        ({"process": {"series": daily(ROWS, 1).tz_localize("UTC")}}, "has a time zone"),
        ({"process": "wind"}, 'no process "wind"'),
        ({"max_hours_per_year": -1}, "max_hours_per_year"),
        ({"process": {"distribution": "normal", "std": 1}, "max_events_per_year": 1}, "need a chronology"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(pfdf.PfdfError, match=cause):
        pfdf.hosting_capacity(feeder(), **{"buses": [8]} | options)
