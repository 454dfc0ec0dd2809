import numpy as np
import pytest
from line_studies import chain_study, line, load_study, normal
from scipy import stats

import pfdf
from pfdf.sampling.designs import correlated_hypercube, independent_hypercube

CORRELATION = np.full((8, 8), 0.5) + np.eye(8) / 2


def test_a_hypercube_has_one_point_in_each_stratum_and_the_wanted_correlation():
    rng = np.random.default_rng(0)
    alone, joined = independent_hypercube(8, 500, rng), correlated_hypercube(np.linalg.cholesky(CORRELATION), 500, rng)
    for scores in (alone, joined, independent_hypercube(50, 3, rng)):
        strata = np.sort(stats.norm.cdf(scores) * scores.shape[1]).astype(int)
        assert (strata == np.arange(scores.shape[1])).all()
    # A random order leaves chance correlations of 0.045 each.
    assert np.abs(np.corrcoef(alone) - np.eye(8)).max() < 0.02
    assert np.abs(np.corrcoef(joined) - CORRELATION).max() < 0.12


def test_small_hypercubes_keep_the_tail_of_a_sum():
    rng, factor = np.random.default_rng(0), np.linalg.cholesky(CORRELATION)
    sums = np.hstack([correlated_hypercube(factor, 50, rng).sum(axis=0) for _ in range(1500)])
    assert np.mean(np.abs(sums) > 6 * stats.norm.isf(0.002)) == pytest.approx(0.004, rel=0.25)


@pytest.mark.parametrize("method", ["mc", "lhs"])
def test_correlated_laws_and_an_outage_match_the_closed_form(method):
    study = pfdf.Study(
        line(),
        process={"a": normal(0, 1), "b": normal(0, 1)},
        injection=[
            *({"bus": 2, "p_mw": 10, "process": name} for name in "ab"),
            {"bus": 2, "p_mw": 40, "process": {"outage_probability": 0.1}},
        ],
        correlation={"processes": ["a", "b"], "coefficient": 0.6},
    )
    curve = pfdf.simulate(study, method, samples=20_000, rng=1, outputs=["p:1"])["p:1"]
    levels, std = np.array([20, 60, 90, 120, 140]), np.sqrt(320)
    exact = 0.9 * stats.norm.sf(levels, 60, std) + 0.1 * stats.norm.sf(levels, 100, std)
    error = curve.probability_error(above=levels)
    assert (np.abs(curve.probability(above=levels) - exact) < 4 * error).all()
    assert (error < 1.5 * np.sqrt(exact * (1 - exact) / 20_000)).all()


def test_a_hypercube_beats_crude_sampling_and_its_error_shows_it():
    study, levels = load_study({"distribution": "weibull", "shape": 2, "scale": 1}), np.array([40, 80, 150])
    crude, latin = (pfdf.simulate(study, one, samples=4000, rng=1, outputs=["p:1"])["p:1"] for one in ("mc", "lhs"))
    assert latin.probability(above=levels) == pytest.approx(np.exp(-((levels / 100) ** 2)), abs=0.002)
    assert (latin.probability_error(above=levels) < crude.probability_error(above=levels) / 5).all()


def test_heavy_tails_far_outside_the_pilot_are_not_clipped():
    law = stats.t(3, loc=1, scale=0.01)
    curve = pfdf.simulate(load_study({"distribution": law}), "lhs", samples=100_000, rng=1, outputs=["p:1"])["p:1"]
    tails = np.array([1e-2, 1e-3, 2e-4])
    assert curve.probability(above=100 * law.isf(tails)) == pytest.approx(tails, rel=0.2)
    assert curve.probability(below=100 * law.ppf(tails)) == pytest.approx(tails, rel=0.2)


def test_an_atom_inside_a_continuous_law_is_kept():
    study = pfdf.Study(
        line(),
        farm={"bus": 2, "wind": {"distribution": "weibull", "shape": 2, "scale": 10}, "turbines": {"big": 1}},
        turbine={"big": {"rated_mw": 50, "cut_in_m_s": 3, "rated_m_s": 12, "cut_out_m_s": 25}},
    )
    curve = pfdf.simulate(study, "lhs", samples=5000, rng=1, outputs=["p:1"])["p:1"]
    assert curve.probability(below=50) == pytest.approx(np.exp(-1.44) - np.exp(-6.25), abs=0.002)
    assert curve.probability(below=49.999) == 0


def test_an_event_never_seen_has_an_error_of_its_own():
    curve = pfdf.simulate(load_study(normal()), "mc", samples=1000, rng=1, outputs=["p:1"])["p:1"]
    assert curve.probability(above=200) == 0
    assert 1.96 * curve.probability_error(above=200) == pytest.approx(3 / 1000, rel=1e-3)


@pytest.mark.parametrize(
    ("study", "cause"), [(chain_study, 'method "lhs" has no chronology'), (lambda: load_study(normal()), "no rates")]
)
def test_a_frequency_needs_a_chronology(study, cause):
    result = pfdf.simulate(study(), "lhs", samples=50, rng=1)
    assert result.unsolved_frequency is None
    with pytest.raises(pfdf.PfdfError, match=cause):
        result["p:1"].duration(above=100)
