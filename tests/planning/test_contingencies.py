"""The N-1 table, against a study for each outage on the NumPy flow, and an enumeration of the real risk."""

import numpy as np
import pytest
from replays import LIMITS, patterns, two_zones, values, violated
from scipy import stats
from small_studies import NORMAL, grid

import pfdf

NEVER = {"outage_probability": 1e-12}


def hours(table, outage):
    own = table[(table.outage == outage) & (table.outcome == "violation")]
    return {(row.output, row.side): row.hours_per_year for row in own.itertuples()}


def expected_hours(study, out=()):
    return pytest.approx({key: 8760 * flags.mean() for key, flags in violated(study, out).items() if flags.any()})


@pytest.mark.parametrize("keys", [{}, {"reactive_limits": True, "load_scale": 0.8}])
def test_screened_counts_are_those_of_a_full_replay(keys):
    study = two_zones(2500, **keys)
    table, full = pfdf.contingencies(study), pfdf.contingencies(study, screen=False)
    assert table.attrs["power_flows"] < 0.5 * full.attrs["power_flows"] == 0.5 * 21 * 2500
    assert table.drop(columns="peak").equals(full.drop(columns="peak"))
    assert table.peak.tolist() == pytest.approx(full.peak.tolist(), rel=3e-4, nan_ok=True)
    assert table.added_hours_per_year.is_monotonic_decreasing and table.risk_share.isna().all()
    for row in (3, 13, 17):
        without = study.replace(branch={"rows": [row], "in_service": False})
        assert hours(table, f"branch {row}") == expected_hours(without)
    found, intact = values(without), violated(study)
    for row in table[table.outage == "branch 17"].itertuples():
        assert row.peak == pytest.approx((max if row.side == "above" else min)(found[row.output]), rel=3e-4)
        assert row.intact_hours_per_year == pytest.approx(8760 * intact[row.output, row.side].mean())


def test_a_voltage_held_at_its_limit_leaves_no_doubt():
    study = two_zones(2500, limit=[*LIMITS, {"buses": [2], "vmax_pu": 1.045}])
    assert pfdf.contingencies(study, outages="branch 5").attrs["power_flows"] < 1.5 * 2500


@pytest.mark.parametrize("mode", ["slack", "participation", "merit_order"])
def test_units_and_groups_go_out_as_if_they_had_failed(mode):
    keys = {"balance": {"mode": mode}, "planned_outage": {"branches": [7], "start": "2025-01-02", "end": "2025-01-03"}}
    study = two_zones(100, branch={"rows": [3, 4], "group": "tower"}, **keys)
    table = pfdf.contingencies(study, outages=["tower", "generator 2"])
    failing = study.replace(generator={"rows": [2], "process": NEVER}, branch={"rows": [3, 4], "process": NEVER})
    assert hours(table, "tower") == expected_hours(failing, ["branch 3", "branch 4"])
    assert hours(table, "generator 2") == expected_hours(failing, ["generator 2"])
    assert "tower (branch 3, branch 4)" in set(table.outage_element)


def test_emergency_ratings_apply_though_nothing_can_fail():
    study = two_zones(100, limit=[*LIMITS, {"branches": [1], "emergency_scale": 1.2}])
    raised = two_zones(
        100, limit=[*LIMITS, {"branches": [1], "rating_scale": 1.2}], branch={"rows": [2], "in_service": False}
    )
    assert hours(pfdf.contingencies(study, outages="branch 2"), "branch 2") == expected_hours(raised)


@pytest.mark.parametrize("outages", ["failing", ["branch 3"]])
def test_shares_of_the_real_risk(outages):
    down = {"branch 3": 0.1, "branch 17": 0.02, "generator 2": 0.2}
    branches = [{"rows": [k], "process": {"outage_probability": down[f"branch {k}"]}} for k in (3, 17)]
    study = two_zones(200, branch=branches, generator={"rows": [2], "process": {"outage_probability": 0.2}})
    weights, table = dict(patterns(down)), pfdf.contingencies(study, outages=outages)
    flags, scores = {out: violated(study, out) for out in weights}, []
    for row in table.itertuples():
        chance = {out: flags[out][row.output, row.side].mean() for out in weights}
        whole = sum(weight * chance[out] for out, weight in weights.items())
        never = sum(weight * chance[out - {row.outage}] for out, weight in weights.items())
        assert (row.hours_per_year, row.hours_error) == pytest.approx((8760 * chance[frozenset([row.outage])], 0))
        assert row.outage_probability == pytest.approx(down[row.outage])
        assert row.risk_hours_per_year == pytest.approx(
            8760 * (whole - never), abs=3 * 8760 * whole * row.risk_share_error
        )
        scores.append((row.risk_share - (1 - never / whole)) / row.risk_share_error)
    assert np.abs(scores).max() < 3 and table.risk_share_error.max() < 0.03 < table.risk_share.max()


def test_islands_and_lost_solutions_are_listed_as_such():
    series = {"buses": "all", "process": {"series": [1.0, 1.0, 1.2, 2.2], "step_h": 1}}
    study = pfdf.Study(grid(), load=series, limit=LIMITS[:2], branch={"rows": [17, 20], "group": "feeders"})
    table = pfdf.contingencies(study).set_index("outage")
    assert table.outcome.to_dict() == {"feeders": "islands load", "branch 1": "no solution"}
    assert table.hours_per_year.tolist() == [8760, 2190]
    assert table.peak["feeders"] == pytest.approx(2.2 * 14.9)


def test_random_loads_are_sampled():
    without = pfdf.Study(
        grid(),
        branch={"rows": [2], "in_service": False},
        load_scale=1.1,
        load={"buses": [3], "process": {"series": [1, 1], "step_h": 1}},
        limit={"output": "p:1", "above": 0},
    )
    limit = [*LIMITS[:2], {"output": "p:1", "above": values(without)["p:1"][0]}]
    study = pfdf.Study(grid(), load={"buses": "all", "shared": True, "process": NORMAL}, limit=limit)
    row = pfdf.contingencies(study, outages="branch 1-5", samples=1000).iloc[0]
    assert abs(row.hours_per_year - 8760 * stats.norm.sf(1)) < row.hours_error < 110


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"outages": "branch 99"}, "no branch 99"),
        ({"outages": "brnches"}, 'did you mean "branches"'),
        ({"outages": "groups"}, "picks no outage"),
        ({"outages": 3}, "list of names"),
        ({"samples": 0}, "samples must be"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(pfdf.PfdfError, match=cause):
        pfdf.contingencies(two_zones(24), **options)


def test_rows_of_different_lengths_count_by_their_hours():
    load = {"buses": "all", "process": {"series": [0.7, 1.0], "step_h": np.array([9.0, 1.0])}}
    study = pfdf.Study(pfdf.load_study("ieee14").network, load=load, limit={"output": "s:2", "above": 200})
    table = pfdf.contingencies(study, outages="branch 1").query("output == 's:2'")
    assert table.hours_per_year.item() == pytest.approx(876)
