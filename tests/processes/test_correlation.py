import numpy as np
import pytest
from scipy import stats
from small_studies import DEMAND, NORMAL, injections, model, refusal

from pfdf.processes.inputs import CopulaInput

WEIBULL = {"distribution": "weibull", "shape": 2, "scale": 10}
UNIFORM = {"distribution": "uniform"}
COIN = {"values": [0, 1], "probabilities": [0.5, 0.5]}


def lognormal(s):
    return {"distribution": "lognorm", "parameters": {"s": s}}


def pair(first, second, wanted):
    return {"correlation": {"processes": ["a", "b"], "coefficient": wanted}, **injections(a=first, b=second)}


def score_correlation(first, second, wanted):
    return model(**pair(first, second, wanted)).inputs[0].factor[1, 0]


@pytest.mark.parametrize("wanted", [-0.5, 0.1, 0.6, 0.85])
@pytest.mark.parametrize(
    ("first", "second", "exact"),
    [
        (NORMAL, NORMAL, lambda rho: rho),
        (UNIFORM, UNIFORM, lambda rho: 2 * np.sin(np.pi * rho / 6)),
        (NORMAL, UNIFORM, lambda rho: rho * np.sqrt(np.pi / 3)),
        (lognormal(0.3), lognormal(0.8), lambda rho: np.log1p(rho * np.sqrt(np.expm1(0.09) * np.expm1(0.64))) / 0.24),
        (COIN, COIN, lambda rho: np.sin(np.pi * rho / 2)),
    ],
)
def test_nataf_matches_closed_forms(first, second, exact, wanted):
    assert score_correlation(first, second, wanted) == pytest.approx(exact(wanted), abs=2e-5)


def test_nataf_is_near_the_fit_for_two_weibull_laws():
    rho, v = 0.3, stats.weibull_min(2).std() / stats.weibull_min(2).mean()
    fit = 1.063 - 0.004 * rho - 0.4 * v - 0.001 * rho**2 + 0.674 * v**2 + 0.014 * rho * v - 0.007 * v**2
    assert score_correlation(WEIBULL, WEIBULL, rho) == pytest.approx(fit * rho, rel=0.03)


def test_samples_have_the_wanted_correlation_and_means():
    laws = {"a": WEIBULL, "b": {"distribution": "beta", "a": 2, "b": 5}, "c": {"outage_probability": 0.2}}
    wanted = np.array([[1, 0.7, -0.4], [0.7, 1, -0.2], [-0.4, -0.2, 1]])
    (joint,) = model(correlation={"processes": list(laws), "matrix": wanted}, **injections(**laws)).inputs
    samples = joint.signals(joint.factor @ np.random.default_rng(1).standard_normal((3, 100_000)))
    np.testing.assert_allclose(np.corrcoef(samples), wanted, atol=0.01)
    np.testing.assert_allclose(samples.mean(axis=1), joint.mean, rtol=0.01)


def test_loads_are_separate_inputs_unless_correlated():
    apart = model(load={"buses": "all", "process": NORMAL}).inputs
    assert [(type(one), one.width) for one in apart] == [(CopulaInput, 1)] * 11
    (joint,) = model(load={"buses": "all", "process": NORMAL, "correlation": 0.5}).inputs
    np.testing.assert_allclose(joint.factor @ joint.factor.T, 0.5 + 0.5 * np.eye(11))


def test_a_process_that_nothing_uses_leaves_the_matrix():
    keys = injections(a=NORMAL, c=NORMAL)
    keys["process"]["b"] = NORMAL
    matrix = [[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]]
    assert model(correlation={"processes": ["a", "b", "c"], "matrix": matrix}, **keys).inputs[0].factor[1, 0] == 0.2


def test_a_correlation_out_of_reach_is_refused_with_the_range():
    message = refusal(**pair(lognormal(1), lognormal(1), -0.5))
    assert f"a and b cannot reach a correlation of -0.5; it must lie between {-1 / np.e:.4f} and 1.0000" in message
    assert f"and {np.sqrt(2 / np.pi):.4f}" in refusal(**pair(NORMAL, COIN, 0.8))


@pytest.mark.parametrize(
    ("law", "matrix", "cause"),
    [
        (NORMAL, [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], "not positive definite: the correlations of c"),
        (NORMAL, [[1, 1, 0], [1, 1, 0], [0, 0, 1]], "shared = true"),
        (NORMAL, [[1, 0.2, 0], [0.3, 1, 0], [0, 0, 1]], "not symmetric"),
        (NORMAL, [[2, 0, 0], [0, 1, 0], [0, 0, 1]], "1 on its diagonal"),
        (NORMAL, [[1, 0], [0, 1]], "must be 3 by 3"),
        (lognormal(1), 1.3 * np.eye(3) - 0.3, "cannot reach the correlations together"),
        (DEMAND, np.eye(3), "has a chronology"),
        ({"outage_probability": 0}, np.eye(3), "is constant"),
    ],
)
def test_a_bad_matrix_is_refused_with_its_cause(law, matrix, cause):
    message = refusal(correlation={"processes": ["a", "b", "c"], "matrix": matrix}, **injections(a=law, b=law, c=law))
    assert "[[correlation]] 1: " in message
    assert cause in message


def test_a_correlated_process_is_not_copied_silently():
    keys = pair(NORMAL, NORMAL, 0.5) | {"load": {"buses": "all", "process": "a"}, "injection": []}
    assert "set shared = true" in refusal(**keys)
