from itertools import combinations

import numpy as np
import pytest

from pfdf import PfdfError
from pfdf.processes import kmeans
from pfdf.processes.fitting import clustering_index, entropy_weights, fit_chain


def squares(samples, cuts):
    labels = np.searchsorted(cuts, samples, side="right")
    return sum(np.var(samples[labels == k]) * np.sum(labels == k) for k in range(len(cuts) + 1))


def markov_series(rng, length):
    moves = rng.choice([0, 1, 2], length, p=[0.8, 0.15, 0.05])
    return 10.0 * (np.cumsum(moves) % 3)


@pytest.mark.parametrize("seed", range(10))
def test_kmeans_is_the_best_of_all_divisions(seed):
    samples = np.random.default_rng(seed).lognormal(size=4 + seed).round(1)
    values = np.unique(samples)
    found = kmeans.optimal_cuts(samples, 5)
    assert len(found) == min(5, len(values))
    for count, cuts in enumerate(found):
        best = min(squares(samples, np.array(some)) for some in combinations(values[1:], count))
        assert squares(samples, cuts) == pytest.approx(best, abs=1e-12)


def test_kmeans_on_fewer_places_is_nearly_optimal(monkeypatch):
    samples = np.random.default_rng(0).weibull(1.5, 20_000)
    best = squares(samples, kmeans.optimal_cuts(samples, 10)[-1])
    monkeypatch.setattr(kmeans, "_MOST_TABLE_CELLS", 10_000)
    assert best <= squares(samples, kmeans.optimal_cuts(samples, 10)[-1]) < 1.001 * best


def test_flux_and_probabilities_are_the_counts_of_the_closed_cycle():
    chain = fit_chain("x", [1, 1.2, 5, 9, 9, 1.1, 5, 5], 0.5, 3).chain
    np.testing.assert_allclose(chain.values[:, 0], [1.1, 5, 9])
    np.testing.assert_allclose(chain.probability, np.array([3, 3, 2]) / 8)
    np.testing.assert_allclose(chain.flux.toarray(), np.array([[0, 2, 0], [1, 0, 1], [1, 0, 0]]) / 4)


@pytest.mark.parametrize("keys", [{"values": [0, 1, 2, np.nan, 0, 1, 2, 1]}, {"follows": np.arange(7) != 3}])
def test_a_gap_is_not_a_transition(keys):
    flux = fit_chain("x", **{"values": [0, 1, 2, 0, 1, 2, 1]} | keys, step_h=1, states=3).chain.flux.toarray()
    np.testing.assert_allclose(flux, np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]) * 1.5 / 6)


def test_rates_are_recovered_and_balance_when_a_third_is_missing():
    rng = np.random.default_rng(1)
    series = np.where(rng.random(100_000) < 1 / 3, np.nan, markov_series(rng, 100_000))
    chain = fit_chain("x", series, 1, 3).chain
    flux = chain.flux.toarray()
    expected = [np.roll([0, 0.15, 0.05], k) for k in range(3)]
    np.testing.assert_allclose(flux / chain.probability[:, None], expected, rtol=0.1)
    np.testing.assert_allclose(flux.sum(axis=0), flux.sum(axis=1), rtol=1e-12)


def test_residence_test_accepts_a_markov_chain_and_rejects_a_clock():
    assert fit_chain("x", markov_series(np.random.default_rng(2), 20_000), 1, 3).significance.min() > 0.05
    clock = fit_chain("x", np.arange(2400) % 24 // 12, 1, 2)
    assert clock.significance.max() < 1e-6
    assert "2 of 2 states fail" in clock.notes[1]
    assert "1.00 in the series, 0.02 in the chain" in clock.notes[1]


def test_indices_and_weights_by_hand():
    assert clustering_index(np.array([0, 2, 10, 10, 13.0]), np.array([0, 0, 1, 1, 1])) == pytest.approx(
        0.4 * 2 + 0.6 * 6
    )
    contrast = 1 + 0.25 * np.log2(0.25) + 0.75 * np.log2(0.75)
    weights = entropy_weights(np.array([[1, 1, 5], [0, 3, 5.0]]))
    np.testing.assert_allclose(weights, np.array([1, contrast, 0]) / (1 + contrast), atol=1e-12)


def test_automatic_states_find_three_levels_and_resolve_noisy_ones():
    rng = np.random.default_rng(3)
    series = markov_series(rng, 2000)
    assert list(fit_chain("x", series, 1, "auto").chain.values[:, 0]) == [0, 10, 20]
    noisy = fit_chain("x", series + rng.normal(size=2000), 1, "auto")
    assert 3 <= len(noisy.stays) <= 44
    assert noisy.explained > 0.98


@pytest.mark.parametrize("states", [18, "auto"])
def test_a_constant_series_is_one_state(states):
    chain = fit_chain("x", [0.7] * 30, 1, states).chain
    assert (chain.values.tolist(), chain.flux.nnz) == ([[0.7]], 0)


@pytest.mark.parametrize(
    ("values", "states", "message"),
    [
        (range(20), 18, "20 values are too few to fit 18 states"),
        ([1, 2, 3], "auto", "too few"),
        ([np.nan], 2, "no values"),
        ([1, np.inf], 1, "infinite"),
        ([1, 1, np.nan, 2, 2, np.nan, 1], 2, "only across gaps"),
        ([1, 2], 0, "whole number"),
    ],
)
def test_what_cannot_be_fitted_names_its_cause(values, states, message):
    with pytest.raises(PfdfError, match=message):
        fit_chain("x", values, 1, states)
