"""The steps at a design point, on made-up outputs whose tails are known."""

from functools import cache, reduce

import numpy as np
import pytest
from exact_studies import MESH, chain

import pfdf
from pfdf.analytic.finite import joint
from pfdf.analytic.limits.additive import divergence, draw, tilt_to, upper_tail
from pfdf.analytic.limits.local_fit import fit_flows, tail_of_fit
from pfdf.analytic.limits.slopes import local_terms, terms_at_mean
from pfdf.analytic.states.space import StateSpace


def space_of(processes):
    injections = [{"bus": 5, "p_mw": 0.01, "process": process} for process in processes]
    return StateSpace(pfdf.Study(pfdf.read_network(MESH), injection=injections)._model, 0, outages_apart=False)


SKEWED = {"values": [0, 1, 4], "rates_per_h": [[0, 0.1, 0.01], [0.5, 0, 0], [0.6, 0, 0]]}


@pytest.mark.parametrize(
    "processes",
    [
        [SKEWED] * 90 + [chain(np.arange(9) * k, 2.5) for k in (1, 2, 3)],
        [chain(np.arange(15) * k, 5) for k in range(7, 13)],
    ],
    ids=["lumped", "convolved"],
)
def test_the_deep_tail_of_a_sum(processes):
    space = space_of(processes)
    exact = reduce(pfdf.PFDF.__add__, (pfdf.PFDF.from_chain(one["values"], one["rates_per_h"]) for one in processes))
    level = exact.quantile(1 - 1e-6) + 0.5
    sums, tails = upper_tail(space, tilt_to(space, space.first_signal, level))
    for at in (level - 8, level, level + 8):
        found = np.exp([np.interp(at, sums, np.log(tail + 1e-300)) for tail in tails[:2]])
        assert found == pytest.approx([exact.probability(above=at), exact.frequency(above=at)], rel=0.025)


@cache
def four_chains():
    space = space_of([chain(np.linspace(-3.5, 3.5, 19) + 0.03 * np.sin(k + np.arange(19)), 3.5) for k in range(4)])
    return space, joint(space.coordinates, "")


def tail_errors(output, flows, terms=(1, 1, 1, 1), level=5.5):
    """Return the errors of probability, frequency and excess at a tail of 1e-3, from a tilt of ``terms``."""
    (space, states), rng = four_chains(), np.random.default_rng(0)
    exact = pfdf.PFDF(output(*states.values.T), states.probability, states.flux)
    level, tilt = exact.quantile(1 - 1e-3), tilt_to(space, space.first_signal * np.take(terms, space.owner), level)
    rows = draw(space, tilt.law, flows, rng)
    values = output(*space.first_signal[rows].T) - level
    fit = fit_flows(space, tilt, rows, values)
    fitted, weights = tilt_to(space, fit.terms, fit.sum_at(0)), tilt.weight(tilt.terms[rows].sum(axis=1))
    found = tail_of_fit(space, fit, fitted, violates=values >= 0, weights=weights, moved=divergence(fitted, tilt))
    excess = exact.probabilities @ (exact.values - level).clip(0)
    return found[0, :3] / [exact.probability(above=level), exact.frequency(above=level), excess] - 1


def test_residuals_that_grow_along_the_sum_are_weighed_by_importance_sampling(monkeypatch):
    monkeypatch.setattr("pfdf.analytic.limits.local_fit._MOST_BLURRED", 1)  # four chains make a rough lattice

    def output(a, b, c, d):
        return a + 1.1 * b + 0.93 * c + 1.04 * d + 0.05 * (a - b) * (c - d) * (a + b + c + d)

    assert abs(tail_errors(output, 40_000)[0]) < 0.025


def test_an_input_with_no_slope_of_its_own_adds_to_the_frequency():
    errors = tail_errors(
        lambda a, b, c, d: a + 1.31 * b + 0.71 * c + 0.3 * (a - 1.4 * c) * d,
        40_000,
        terms=[1, 1.31, 0.71, 0],
        level=5.5,
    )
    assert abs(errors[0]) < 0.03
    assert abs(errors[1]) < 0.11
    assert abs(errors[2]) < 0.1


def tail_at(space, tilt, rows, margins, violates, factor=1):
    """Fit the margins, and return the figures with the weights of the tilt times a factor."""
    fit = fit_flows(space, tilt, rows, margins)
    weights, tilt = tilt.weight(tilt.terms[rows].sum(axis=1)), tilt_to(space, fit.terms, tilt.law @ fit.terms)
    return tail_of_fit(space, fit, tilt, violates=violates, weights=factor * weights, moved=0.0), weights


def test_a_level_at_an_atom_is_left_to_exact_flows():
    space, rng = space_of([chain(np.arange(4.0), 2)] * 3), np.random.default_rng(0)
    tilt = tilt_to(space, space.first_signal, 7.0)
    rows = draw(space, tilt.law, 300, rng)
    values = space.first_signal[rows].sum(axis=1)
    assert tail_at(space, tilt, rows, values - 7.001, values >= 7.001)[0] is None
    assert tail_at(space, tilt, rows, values - 7.5, values >= 7.5)[0] is not None


def test_flows_that_violate_count_though_the_fit_cannot_reach_the_limit():
    (space, _), rng = four_chains(), np.random.default_rng(0)
    tilt = tilt_to(space, space.first_signal, 5.5)
    rows = draw(space, tilt.law, 4000, rng)
    sums = space.first_signal[rows].sum(axis=1)
    found, weights = tail_at(space, tilt, rows, sums - 99, sums > 5.5)
    assert found[0, 0] == pytest.approx(np.mean(weights * (sums > 5.5)), rel=0.02)


@pytest.mark.parametrize("factor", [0.6, 1, 1.5])
def test_a_figure_that_plain_importance_sampling_contradicts_is_left_to_exact_flows(factor):
    (space, _), rng = four_chains(), np.random.default_rng(0)
    tilt = tilt_to(space, space.first_signal * np.take([1, 1.31, 0.71, 1.13], space.owner), 5.5)
    rows = draw(space, tilt.law, 2000, rng)
    margins = tilt.terms[rows].sum(axis=1) + 0.2 * rng.normal(size=len(rows)) - 5.5
    assert (tail_at(space, tilt, rows, margins, margins > 0, factor)[0] is None) == (factor != 1)


def test_the_terms_at_the_mean_follow_a_sum_of_parabolas():
    space, states = four_chains()

    def margins(x):
        return np.array([x[0] - 0.3 * x[1] ** 2 + 2 * x[2] * (1 + x[2]) - 4])

    (terms,) = terms_at_mean(space, margins)
    rows = np.indices([19] * 4).reshape(4, -1) + space.starts[:-1, None]
    np.testing.assert_allclose(terms[rows].sum(axis=0), margins(states.values.T)[0], atol=1e-9)


def test_local_terms_have_the_value_and_the_slopes_at_the_tilted_mean():
    space, _ = four_chains()
    tilt, first = tilt_to(space, space.first_signal * (1 + space.owner), 12.0), space.starts[:-1]
    a, b, c, d = np.add.reduceat(tilt.law * space.first_signal, first)
    terms = local_terms(space, tilt, lambda signals: signals[0] * signals[1] - signals[2] * signals[3])
    assert tilt.law @ terms == pytest.approx(a * b - c * d)
    assert (np.diff(terms) / np.diff(space.first_signal))[first] == pytest.approx([b, a, -d, -c])
