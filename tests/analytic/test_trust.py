"""Violations that no curve shows, against closed forms, and random studies against every one of their states."""

import numpy as np
import pytest
from enumerated import case, ladder
from exact_studies import solve_in_parts
from random_studies import random_study, scored
from scipy import stats

import pfdf


def grid(lines, loads, rating=0.0):
    """Return a lossless grid with no voltage bands. A line is (from, to, x)."""
    tables = case([(first, second, 0, x, 0) for first, second, x in lines], len(loads), rating=rating)
    tables["bus"][:, 2], tables["bus"][:, 11:13] = loads, 0
    return pfdf.read_network(tables)


def row_of(study, output, **options):
    return solve_in_parts(study, effort=0.5, **options).violations().set_index("output").loc[output]


def normal(std, buses="all"):
    return {"buses": buses, "process": {"distribution": "normal", "std": std}}


TWIN = grid([(1, 2, 0.04)] * 2, [0, 70], rating=55)
OUTAGES = {
    "short and long": (
        {"values": [1, 0, 0], "rates_per_h": [[0, 2e-3, 1e-4], [0.2, 0, 0], [0.005, 0, 0]]},
        0.03 / 1.03,
    ),
    "often": ({"mttf_h": 60, "mttr_h": 40}, 0.4),
    "mostly": ({"mttf_h": 10, "mttr_h": 90}, 0.9),
    "two ways to be in": ({"values": [1, 1, 0], "rates_per_h": [[0, 1, 1e-4], [1, 0, 0], [0.1, 0, 0]]}, 1e-3 / 2.001),
    "by chance": ({"outage_probability": 2e-6}, 2e-6),
}


@pytest.mark.parametrize("method", ["multilinear", "linear"])
@pytest.mark.parametrize("name", OUTAGES)
def test_any_process_takes_a_branch_out(name, method):
    process, share = OUTAGES[name]
    study = pfdf.Study(TWIN, load=normal(0.02), branch={"rows": [1], "process": process})
    assert row_of(study, "loading:2", method=method).probability == pytest.approx(share, rel=0.1)


def test_a_rare_state_is_found_behind_a_flat():
    jump = {"buses": [3], "process": {"values": [0.8, 1.2, 20], "probabilities": [0.6, 0.4 - 2e-6, 2e-6]}}
    network = grid([(1, 2, 0.03), (2, 3, 0.03)], [0, 15, 8], rating=120)
    study = pfdf.Study(network, load=[normal(0.1, [2]), jump], balance={"mode": "merit_order", "costs": {1: 20}})
    assert row_of(study, "loading:1").probability == pytest.approx(2e-6, rel=0.12)


def test_shedding_is_found_that_needs_most_of_many_chargers_at_once():
    """Nothing is shed until 33 of 40 are on, and widening each of them alone does not bring that about."""
    tables = case([(1, 2, 0, 0.01, 0)], 2)
    tables["gen"][0, 8] = 32.5
    chargers = [{"bus": 2, "p_mw": -1, "process": {"mttf_h": 2, "mttr_h": 3}}] * 40
    study = pfdf.Study(pfdf.read_network(tables), injection=chargers, balance={"mode": "merit_order", "costs": {1: 20}})
    row, on = row_of(study, "shed:system"), stats.binom(40, 0.4)
    assert row.probability == pytest.approx(on.sf(32), abs=3 * row.probability_error)
    assert 0 < row.probability < 3 * on.sf(32)


def test_collapse_is_measured_with_its_error():
    """The line carries 1.02^2 / 0.5 p.u. at most."""
    study = pfdf.Study(grid([(1, 2, 0.25)], [0, 80]), load=normal((208.08 / 80 - 1) / 4))
    result = pfdf.solve(study, effort=0.5)
    assert result.unsolved_probability == pytest.approx(stats.norm.sf(4), rel=0.15)
    assert 0.01 < result.unsolved_probability_error / result.unsolved_probability < 0.08


def test_a_zero_has_a_bound_from_flows_that_covers_the_truth():
    study = pfdf.Study(TWIN, load=normal(0.04), limit={"output": "p:1", "above": 35 * (1 + 0.04 * 20)})
    table = pfdf.solve(study, effort=0.5).violations()
    assert (table.probability == 0).all() and table.trusted.all()
    assert table.probability_error.between(1e-9, 1e-7).all()


def test_a_profile_times_a_chance_is_no_sum():
    """Each of 30 chargers follows its own profile if it is there. Given the hour, the load is binomial."""
    rng, count = np.random.default_rng(0), 30
    on = rng.random((120, count)) < np.where(np.arange(120) % 24 > 18, 0.7, 0.1)[:, None]
    tables = case([(1, 2, 0, 0.01, 0)], 2)
    tables["gen"] = np.vstack([tables["gen"], *[[2, -1, 0, 0, 0, 1, 100, 1, 0, -1] + [0] * 11] * count])
    chargers = [
        {"rows": [k + 2], "schedule": {"series": 1.0 * own, "step_h": 1}, "process": {"outage_probability": 0.6}}
        for k, own in enumerate(on.T)
    ]
    study = pfdf.Study(pfdf.read_network(tables), generator=chargers, limit={"output": "p:1", "above": 15.5})
    true = stats.binom(on.sum(axis=1), 0.4).sf(15).mean()
    result = pfdf.solve(study, outputs=["p:1"], effort=0.5)
    assert result.violations().probability.item() == pytest.approx(true, rel=0.12)
    at_twelve = stats.binom(on.sum(axis=1), 0.4).sf(11).mean()
    assert result["p:1"].probability(above=11.5) == pytest.approx(at_twelve, rel=0.15)


@pytest.mark.parametrize("joint_states", [1000, 20, 0])
def test_the_energy_over_a_rating_counts_the_rating_in_force(joint_states):
    ratings, loads = ladder([30, 45, 80, 90]), ladder([0.5, 0.7, 1.0])
    study = pfdf.Study(
        grid([(1, 2, 1e-4)] * 2, [0, 70]),
        load={"buses": "all", "process": loads},
        branch={"rows": [1], "process": {"mttf_h": 990, "mttr_h": 10}},
        limit={"branches": [2], "rating_mva": 1, "rating_process": ratings},
    )
    rating, load = pfdf.PFDF.from_chain(**ratings), pfdf.PFDF.from_chain(**loads)
    excesses = [(share * load - rating) for share in (35, 70)]
    mean_mw = [0.99, 0.01] @ np.array([one.probabilities @ one.values.clip(0) for one in excesses])
    row = row_of(study, "loading:2", joint_states=joint_states)
    assert row.excess_mwh_per_year == pytest.approx(8760 * mean_mw, rel=0.1)


@pytest.mark.parametrize(("seed", "kind"), [*((seed, "") for seed in range(4)), (1039, "remedy"), (7, "stormy")])
def test_no_row_of_a_random_study_is_trusted_and_wrong(seed, kind):
    options = {"remedy": kind == "remedy", "stormy": kind == "stormy"}
    table = scored(*random_study(seed, most_states=2000 if kind == "remedy" else 30_000, limits=10, **options))
    rows = table[table.true > 1e-6]
    assert len(rows) >= 5 and rows.trusted.mean() >= 0.9
    assert not (rows.trusted & (rows[["p", "f", "excess", "mwh"]].abs() > 0.25).any(axis=1)).any(), rows
    none_found = table[table.probability == 0]
    assert (none_found.true <= none_found.probability_error).all()


def test_the_mean_lost_load_is_that_of_its_row_where_it_takes_three_outages():
    triple = grid([(1, 2, 0.04)] * 3 + [(1, 3, 0.04)] * 30, [0, 70, 10])
    study = pfdf.Study(triple, load=normal(0.02), branch={"rows": "all", "process": {"outage_probability": 0.01}})
    assert solve_in_parts(study, effort=0.3, outputs=["lost"]).load_lost_mw == pytest.approx(70e-6, rel=0.15)
