"""Rows of unequal length give what the same hours give as equal rows, in every method."""

import numpy as np
import pandas as pd
import pytest
from small_studies import NORMAL, UNIT, refusal, study

import pfdf

VALUES, HOURS = np.array([0.7, 1.25, 0.9, 1.1]), np.array([14, 1, 6, 3])
LIMIT = {"output": "s:1", "above": 170}


def both(**keys):
    """Return the study with unequal rows, and with each row repeated for its hours."""
    series = {"series": VALUES, "step_h": HOURS}, {"series": VALUES.repeat(HOURS), "step_h": 1}
    return [study(load={"buses": "all", "process": one}, **{"limit": LIMIT} | keys) for one in series]


def figures(table, output="s:1"):
    return table.set_index("output").loc[output, ["probability", "events_per_year"]].to_numpy(dtype=float)


def test_a_series_alone():
    uneven, even = both()
    for result in (pfdf.solve(uneven), pfdf.solve(uneven, "linear"), pfdf.simulate(uneven, years=0.1, rng=1)):
        assert figures(result.violations()) == pytest.approx([4 / 24, 730], rel=0.01)
    for method, columns in (
        (pfdf.events, ["start", "duration_h", "excess_mwh"]),
        (pfdf.any_violation, ["probability", "events_per_year", "longest_h"]),
        (lambda one: pfdf.contingencies(one, outages=["branch 2", "branch 7"]), ["hours_per_year"]),
        (lambda one: pfdf.hosting_capacity(one, [4], max_hours_per_year=1000), ["capacity_mw"]),
    ):
        pd.testing.assert_frame_equal(method(uneven)[columns], method(even)[columns], rtol=3e-3)


def test_beside_a_unit_that_fails():
    uneven, even = both(generator={"rows": [2], "process": UNIT | {"mttf_h": 90, "mttr_h": 10}}, load_scale=1)
    expected = figures(pfdf.solve(even, outputs=["s:1"]).violations())
    assert figures(pfdf.solve(uneven, outputs=["s:1"]).violations()) == pytest.approx(expected, rel=0.01)
    assert figures(pfdf.simulate(uneven, years=2, rng=1).violations()) == pytest.approx(expected, rel=0.05)
    short = [pfdf.adequacy(one.replace(load_scale=2.3)) for one in (uneven, even)]
    assert short[0].lolp > 0
    assert (short[0].lole_h, short[0].lolf) == pytest.approx((short[1].lole_h, short[1].lolf))


def test_beside_a_distribution():
    uneven, even = both(injection={"bus": 4, "p_mw": -20, "process": NORMAL | {"mean": 0, "std": 1}})
    expected = pfdf.solve(even, outputs=["s:1"])["s:1"]
    for found in (
        pfdf.solve(uneven, outputs=["s:1"])["s:1"].probability(above=170),
        pfdf.simulate(uneven, samples=8000, rng=1, outputs=["s:1"])["s:1"].probability(above=170),
        pfdf.any_violation(uneven, years=0.5, rng=1).set_index("kind").probability["s"],
    ):
        assert found == pytest.approx(expected.probability(above=170), rel=0.05)
    rare = pfdf.rare_event(uneven, "s:1", above=240, rng=1)
    assert rare.probability == pytest.approx(expected.probability(above=240), rel=0.15)


def test_profiles_take_a_length_for_each_row_and_gaps_drop_their_hours():
    times = pd.to_datetime(["2030-01-01 15:00", "2030-01-01 00:00", "2030-01-01 14:00", "2030-01-01 21:00"])
    frame = pd.DataFrame({3: [90.0, 70, 125, np.nan]}, index=times)
    for rows in (frame, frame.reset_index(drop=True)):
        model = study(profiles={("load", "p_mw"): rows, "step_h": [6, 14, 1, 3]})._model
        mean_mw = model.operating_points(model.mean[:, None]).demand_mva[2, 0].real
        assert (mean_mw, model.series.cycle_h) == pytest.approx(((6 * 90 + 14 * 70 + 125) / 21, 21))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [({"step_h": [1, 2]}, "a length above 0 for each of the 4 rows"), ({"states": 2}, "rows of one length")],
)
def test_refusals(keys, cause):
    assert cause in refusal(load={"buses": "all", "process": {"series": VALUES, "step_h": HOURS} | keys})
