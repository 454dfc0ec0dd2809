from dataclasses import replace

import numpy as np
import pytest
from hard_problems import LOAD, grid
from line_studies import chain_study, load_study, normal
from made_results import made_result, normal_curve
from scipy import stats

import pfdf
from pfdf.results.curve import Curve, Cuts

LIMIT = {"output": "p:1", "above": 120}


@pytest.fixture(scope="module")
def check():
    return pfdf.simulate(load_study(normal(), limit=LIMIT), "mc", samples=40_000, rng=1, outputs=["p:1", "vm:1"])


def exact(like, std):
    law, levels = stats.norm(100, std), np.linspace(0, 200, 4001)
    curve = Curve("p:1", "MW", 100, std, 0.0, Cuts(levels, law.cdf(levels), law.sf(levels), None))
    return replace(like, method="exact", _curves={"p:1": curve})


def test_the_true_law_is_within_the_noise(check):
    comparison = pfdf.compare(exact(check, 10), check)
    assert comparison.methods == ("exact", "mc") and list(comparison.outputs.index) == ["p:1"]
    assert not comparison.outputs.beyond_noise.any() and not comparison.limits.beyond_noise.any()
    assert comparison.limits.probability[0] == pytest.approx(stats.norm.sf(2), rel=1e-4)
    assert np.isnan(comparison.summary.ansse_frequency["p"]) and "chronology" in str(comparison)


def test_a_wrong_law_is_measured_and_marked(check):
    comparison = pfdf.compare(exact(check, 9), check)
    levels = np.linspace(*check["p:1"].quantile([0, 1]), 2000)
    right, wrong = stats.norm.cdf(levels, 100, 10), stats.norm.cdf(levels, 100, 9)
    row = comparison.summary.loc["p"]
    assert row.ansse_probability == pytest.approx(np.sum((right - wrong) ** 2) / np.sum(right**2), rel=0.25)
    assert row.tail_error_probability == pytest.approx(1 - stats.norm.sf(stats.norm.isf(0.003) / 0.9) / 0.003, abs=0.1)
    assert row.beyond_noise == 1 and comparison.limits.beyond_noise[0] and "differs" in str(comparison)


def test_frequencies_are_compared_too():
    first, second = (pfdf.simulate(chain_study(limit=LIMIT), years=2, rng=seed) for seed in (1, 2))
    assert not pfdf.compare(first, second).outputs.beyond_noise.any()
    cuts = first["p:1"]._cuts
    faster = replace(first["p:1"], _cuts=replace(cuts, frequency=2 * cuts.frequency))
    comparison = pfdf.compare(replace(first, _curves={"p:1": faster}), first)
    row, limit = comparison.outputs.loc["p:1"], comparison.limits.iloc[0]
    assert list(row.filter(like="nsse")) == pytest.approx([0, 1, 0.25, 0.25]) and row.beyond_noise
    assert limit.events_per_year == 2 * limit.check_events_per_year and limit.beyond_noise


def test_an_event_too_rare_for_the_check_to_see_is_no_difference():
    rare = {"values": [1.0, 1.5], "rates_per_h": [[0, 1e-6], [1e-3, 0]]}
    check = pfdf.simulate(load_study(rare, limit=LIMIT), years=1, rng=1, outputs=["p:1"])
    below = np.array([0, 0.999, 0.999, 1])
    cuts = Cuts(np.array([100.0, 100, 150, 150]), below, 1 - below, np.array([0, 1e-6, 1e-6, 0]))
    comparison = pfdf.compare(
        replace(check, method="exact", _curves={"p:1": Curve("p:1", "MW", 100, 2, 0, cuts)}), check
    )
    assert comparison.limits.check_probability[0] == 0
    assert not comparison.limits.beyond_noise[0] and not comparison.outputs.beyond_noise["p:1"]


def test_a_long_outage_that_the_simulated_year_lacks_is_no_difference_beside_loads_that_vary():
    """The check's own error takes an unseen event for a short one, like those of the loads."""
    rare = {"bus": 2, "p_mw": 40.0, "process": {"mttf_h": 200_000, "mttr_h": 700}}
    loads, limit = [{"bus": 2, "p_mw": -1.0, "process": LOAD}] * 2, {"branches": "all", "rating_mva": 42}
    study = pfdf.Study(grid([0, 45], [(1, 2, 1e-3)]), injection=[rare, *loads], limit=limit)
    check = pfdf.simulate(study, years=1, rng=1)
    row = pfdf.compare(pfdf.solve(study), check).limits.iloc[0]
    assert row.probability > 5 * check[row.output].probability_error(above=row.limit)
    assert (row.check_probability, row.beyond_noise) == (0, False)


def test_results_that_share_nothing_are_refused(check):
    with pytest.raises(pfdf.PfdfError, match="no output in common"):
        pfdf.compare(exact(check, 10), replace(check, _curves={"vm:1": check["vm:1"]}))
    with pytest.raises(pfdf.PfdfError, match="takes two results"):
        pfdf.compare(check, "check.json")


def test_the_noise_of_solve_counts_but_its_probability_is_not_judged_by_visits():
    """Both results state the same errors, and those of the frequency are large."""
    stated = made_result(curve_options={"simulated": True})
    cuts = stated["vm:5"]._cuts
    curve = replace(stated["vm:5"], _cuts=replace(cuts, frequency_error=cuts.frequency / 2))
    stated, plain = replace(stated, _curves={"vm:5": curve}), made_result()
    solved, simulated = (pfdf.compare(one, plain).limits for one in (stated, replace(stated, method="sequential")))
    assert solved.probability_noise[0] == pytest.approx(curve.probability_error(below=0.9), rel=1e-3)
    assert simulated.probability_noise[0] == pytest.approx(curve.probability(below=0.9) / 2, rel=1e-3)


def test_the_errors_of_a_convolved_curve_count_only_at_its_limits():
    plain = made_result()
    sampled = replace(plain, _curves={**plain, "vm:5": normal_curve("vm:5", 0.94, 0.02, simulated=True)})
    assert "no sampling noise" in pfdf.compare(plain, plain).notes[0]
    for curves, in_tails in (("sampled", 1), ("convolved", 0)):
        comparison = pfdf.compare(replace(sampled, settings={"curves": curves}), plain)
        assert comparison.outputs.tail_noise.count() == in_tails and comparison.limits.probability_noise.count() == 2
        assert "solve's own error" in comparison.notes[0]
    assert not pfdf.compare(plain, replace(sampled, method="mc")).notes
