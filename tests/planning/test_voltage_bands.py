"""A band whose two sides count together, with a hard band beside it, as in EN 50160."""

import numpy as np
import pytest

import pfdf

BAND = {"buses": [2], "vmin_pu": 0.9, "vmax_pu": 1.1, "required_share": 0.95}
EN_50160 = BAND | {"both_sides": True, "hard_vmin_pu": 0.85}
CASE = {
    "baseMVA": 100,
    "bus": [[k, kind, 0, 0, 0, 0, 1, 1, 0, 20, 1, 0, 0] for k, kind in ((1, 3), (2, 1))],
    "gen": [[1, 0, 0, 999, -999, 1, 100, 1, 999, -999]],
    "branch": [[1, 2, 0.1, 0, 0, 0, 0, 0, 0, 0, 1]],
}


def week(limit, **rows_at):
    """A week of ten-minute rows at 1 p.u., but for so many at other voltages. The bus takes in V (V - 1) / R."""
    vm = np.ones(1008)
    for k, (level, count) in enumerate(rows_at.values()):
        vm[200 * k : 200 * k + count] = level
    injection = {"bus": 2, "p_mw": 1000, "process": {"series": vm * (vm - 1), "step_h": 1 / 6}}
    return pfdf.Study(pfdf.read_network(CASE), injection=injection, limit=limit)


def test_both_sides_count_together_only_when_asked():
    rows = {"low": (0.88, 40), "high": (1.12, 41)}
    apart = pfdf.timed_limits(week(BAND, **rows))
    assert apart.complies.all() and "the two together do not" in str(apart.attrs["notes"])
    together = pfdf.timed_limits(week(EN_50160, **rows)).set_index("limit")
    assert together.complies.to_dict() == {0.9: False, 1.1: False, 0.85: True}
    assert together.worst_h[[0.9, 1.1]].tolist() == pytest.approx([81 / 6] * 2)
    assert together.hours_per_year[0.9] == pytest.approx(8760 * 40 / 1008)
    assert not pfdf.events(week(EN_50160, **rows)).allowed.any()
    assert pfdf.timed_limits(week(EN_50160, low=(0.88, 25), high=(1.12, 25))).complies.all()


def test_one_row_past_the_hard_band_is_a_breach():
    study = week(EN_50160, low=(0.88, 9), deep=(0.84, 1))
    assert pfdf.timed_limits(study).set_index("limit").complies.to_dict() == {0.85: False, 0.9: True, 1.1: True}
    assert pfdf.events(study).allowed.tolist() == [True, False]


@pytest.mark.parametrize(
    ("limit", "high_rows", "bound_by"),
    [(BAND, 30, 1.0), (EN_50160, 30, 1.09), (EN_50160, 9, 1.0), (BAND | {"hard_vmax_pu": 1.12}, 9, 1.09)],
)
def test_hosting_capacity_keeps_to_them(limit, high_rows, bound_by):
    """The plant is dark in the low rows. It may lift the rows at ``bound_by`` to the level that then binds."""
    sun = np.ones(1008)
    sun[:30] = 0
    study = week(limit, low=(0.88, 30), high=(1.09, high_rows))
    level = limit.get("hard_vmax_pu", 1.1)
    expected_mw = 1000 * (level * (level - 1) - bound_by * (bound_by - 1))
    assert pfdf.hosting_capacity(study, [2], process=sun).capacity_mw[0] == pytest.approx(expected_mw, rel=3e-3)


@pytest.mark.parametrize(
    ("limit", "cause"),
    [
        (BAND | {"hard_vmin_pu": 0.95}, "hard_vmin_pu must lie at or beyond vmin_pu"),
        ({"buses": [2], "vmax_pu": 1.1, "hard_vmax_pu": 1.2}, "goes with required_share or allowed_minutes"),
        ({"buses": [2], "vmax_pu": 1.1, "both_sides": True}, "both_sides goes with required_share"),
    ],
)
def test_refusals(limit, cause):
    with pytest.raises(pfdf.PfdfError, match=cause):
        week(limit, low=(0.88, 1))
