"""Capacities from the critical states, against whole studies that hold the new plant, on the NumPy flow."""

import numpy as np
import pytest
from feeder_grids import tree
from replays import sun, values

import pfdf
from pfdf.planning import critical, search

ROWS = 3000
SUN = sun(ROWS)


def hours(study, bus, p_mw, shape, tolerance_pu=0.0):
    """Return each limit's hours, in which those without a solution count."""
    found = values(study.replace(injection={"bus": bus, "p_mw": p_mw, "process": {"series": shape, "step_h": 1}}))
    past = [
        (found[one.output] - one.level) * (1 if one.side == "above" else -1) - tolerance_pu * (one.output[:2] == "vm")
        for one in study._model.limits
    ]
    return 8760 * np.mean(~(np.array(past) <= 1e-6), axis=1)


@pytest.mark.parametrize(
    ("load_mw", "shape", "options"),
    [
        (0.4, SUN, {}),
        (0.4, SUN, {"max_hours_per_year": 100}),
        (0.3, -np.ones(ROWS), {"max_hours_per_year": 20}),
        (0.55, -SUN, {"max_hours_per_year": 30, "added_only": True}),
        (0.4, SUN, {"max_hours_per_year": 30, "tolerance_pu": 0.003}),
    ],
)
def test_a_map_needs_no_full_search(load_mw, shape, options, monkeypatch):
    monkeypatch.delattr(search.Search, "largest")
    study, tolerance_pu = tree(ROWS, load_mw), options.get("tolerance_pu", 0)
    allowed = options.get("max_hours_per_year", 0) + options.get("added_only", 0) * hours(study, 2, 1e-12, shape)
    for row in pfdf.hosting_capacity(study, [2, 4], shape, **options).itertuples():
        within, beyond = (hours(study, row.bus, x * row.capacity_mw, shape, tolerance_pu) for x in (0.999, 1.005))
        assert (within <= allowed + 1e-9).all() and (beyond > allowed).any()
        binding = [(one.output, one.side) for one in study._model.limits].index((row.output, row.side))
        assert within[binding] - 3 <= row.hours_per_year <= beyond[binding]


def test_a_violation_that_no_size_relieves_needs_no_search(monkeypatch):
    study = tree(ROWS, 0.55)
    full = pfdf.hosting_capacity(study, [4, 6], SUN, screen=False)
    monkeypatch.delattr(search.Search, "largest")
    assert pfdf.hosting_capacity(study, [4, 6], SUN).equals(full) and not full.capacity_mw.any()


def test_ratings_alone():
    both, alone = (pfdf.hosting_capacity(tree(240, rating_mva=8), [4], ratings_only=only) for only in (False, True))
    unbanded = pfdf.hosting_capacity(tree(240, rating_mva=8, limit={"buses": "all", "vmin_pu": 0, "vmax_pu": 0}), [4])
    assert (both.output[0], alone.output[0]) == ("vm:4", "loading:3") and alone.equals(unbanded)


@pytest.mark.parametrize("allowed", [0, 200])
def test_hours_without_a_solution_bound_a_capacity(allowed):
    study = tree(240, rating_mva=500)
    row = pfdf.hosting_capacity(study, [4], -SUN[:240], allowed, ratings_only=True).iloc[0]
    within, beyond = (hours(study, 4, x * row.capacity_mw, -SUN[:240])[-1] for x in (0.995, 1.005))
    assert row.output == "unsolved" and within <= allowed < beyond


def test_hours_without_a_solution_add_to_those_of_each_limit():
    """One hour in 24 collapses, and another is overloaded. Each alone is allowed, and the two together are not."""
    study, shape = tree(24, 1e-3, rating_mva=[0, 0, 5, 0, 0]), np.append([-100, -1, -0.5], np.zeros(21))
    row = pfdf.hosting_capacity(study, [4], shape, 400, ratings_only=True).iloc[0]
    assert row.output == "loading:3" and 4.5 < row.capacity_mw < 5


def test_the_map_is_the_same_however_its_replay_is_cut(monkeypatch):
    monkeypatch.delattr(search.Search, "largest")
    whole = pfdf.hosting_capacity(tree(ROWS), [1, 2, 4], SUN, 100)
    monkeypatch.setattr(critical, "_ROOMS_PER_TASK", 5000)
    assert pfdf.hosting_capacity(tree(ROWS), [1, 2, 4], SUN, 100).capacity_mw.tolist() == pytest.approx(
        [np.inf, *whole.capacity_mw[1:]], rel=1e-3
    )
