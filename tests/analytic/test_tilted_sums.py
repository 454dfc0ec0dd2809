"""The steps at a design point, on made-up outputs whose tails are known."""

from functools import cache, reduce

import numpy as np
import pytest
from exact_studies import MESH, chain

import pfdf
from pfdf.analytic.exact.additive import divergence, draw, tilt_to, upper_tail
from pfdf.analytic.exact.local_fit import fit_flows, tail_of_fit
from pfdf.analytic.exact.slopes import local_terms
from pfdf.analytic.exact.space import StateSpace
from pfdf.analytic.finite import joint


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
    """Return the errors of probability and frequency at a tail of 1e-3, from a tilt of ``terms`` to ``level``."""
    (space, states), rng = four_chains(), np.random.default_rng(0)
    exact = pfdf.PFDF(output(*states.values.T), states.probability, states.flux)
    level, tilt = exact.quantile(1 - 1e-3), tilt_to(space, space.first_signal * np.take(terms, space.owner), level)
    rows = draw(space, tilt.law, flows, rng)
    values = output(*space.first_signal[rows].T)
    fit = fit_flows(space, tilt, rows, values)
    fitted, weights = tilt_to(space, fit.terms, fit.sum_at(level)), tilt.weight(tilt.terms[rows].sum(axis=1))
    found, _ = tail_of_fit(
        space, fit, fitted, level=level, violates=values >= level, weights=weights, moved=divergence(fitted, tilt)
    )
    return found[0] / [exact.probability(above=level), exact.frequency(above=level)] - 1


def test_residuals_that_grow_along_the_sum_are_weighed_by_importance_sampling():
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


def test_a_level_at_an_atom_is_left_to_exact_flows():
    space, rng = space_of([chain(np.arange(4.0), 2)] * 3), np.random.default_rng(0)
    tilt = tilt_to(space, space.first_signal, 7.0)
    rows = draw(space, tilt.law, 300, rng)
    values = space.first_signal[rows].sum(axis=1)
    given = {"fit": fit_flows(space, tilt, rows, values), "tilt": tilt, "weights": tilt.weight(values), "moved": 0.0}
    assert tail_of_fit(space, level=7.001, violates=values >= 7.001, **given)[1]
    assert not tail_of_fit(space, level=7.5, violates=values >= 7.5, **given)[1]


def test_flows_that_violate_count_though_the_fit_cannot_reach_the_limit():
    (space, _), rng = four_chains(), np.random.default_rng(0)
    tilt = tilt_to(space, space.first_signal, 5.5)
    rows = draw(space, tilt.law, 4000, rng)
    sums = space.first_signal[rows].sum(axis=1)
    fit, weights, violates = fit_flows(space, tilt, rows, sums), tilt.weight(sums), sums > 5.5
    found, _ = tail_of_fit(space, fit, tilt, level=99.0, violates=violates, weights=weights, moved=0.0)
    assert found[0, 0] == pytest.approx(np.mean(weights * violates), rel=0.02)


@pytest.mark.parametrize("factor", [0.6, 1, 1.5])
def test_a_figure_that_plain_importance_sampling_contradicts_is_left_to_exact_flows(factor):
    (space, _), rng = four_chains(), np.random.default_rng(0)
    tilt = tilt_to(space, space.first_signal * np.take([1, 1.31, 0.71, 1.13], space.owner), 5.5)
    rows = draw(space, tilt.law, 2000, rng)
    sums = tilt.terms[rows].sum(axis=1)
    values = sums + 0.2 * rng.normal(size=len(sums))
    given = {"level": 5.5, "violates": values > 5.5, "weights": factor * tilt.weight(sums), "moved": 0.0}
    found, in_doubt = tail_of_fit(space, fit_flows(space, tilt, rows, values), tilt, **given)
    assert in_doubt == (factor != 1)
    assert found[1, 0] / found[0, 0] == pytest.approx(abs(factor - 1), abs=0.1)


def test_local_terms_have_the_value_and_the_slopes_at_the_tilted_mean():
    space, _ = four_chains()
    tilt, first = tilt_to(space, space.first_signal * (1 + space.owner), 12.0), space.starts[:-1]
    a, b, c, d = np.add.reduceat(tilt.law * space.first_signal, first)
    terms = local_terms(space, tilt, lambda signals: signals[0] * signals[1] - signals[2] * signals[3])
    assert tilt.law @ terms == pytest.approx(a * b - c * d)
    assert (np.diff(terms) / np.diff(space.first_signal))[first] == pytest.approx([b, a, -d, -c])
