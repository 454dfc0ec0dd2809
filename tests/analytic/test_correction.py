"""The operations on finished curves, on random ones."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pfdf.analytic.limits.correction import Figure, checked, confirms, corrected, mixed, scaled, through_limits
from pfdf.grid.outputs import Limit
from pfdf.results.curve import Curve, Cuts

seeded = settings(max_examples=15, deadline=None, derandomize=True)


def random_curve(rng, total=1.0):
    levels = np.sort(rng.normal(size=30).round(1))
    below = total * np.append(0, np.cumsum(rng.dirichlet(np.ones(29))))
    cuts = Cuts(levels, below, below[-1] - below, np.minimum(below, below[-1] - below) * rng.random(30))
    return Curve("p:1", "MW", 0.0, 1.0, 1e-12, cuts, (0.01, 0.01))


@seeded
@given(st.integers(0, 10_000))
def test_a_corrected_curve_passes_through_its_figures_and_stays_well_formed(seed):
    rng = np.random.default_rng(seed)
    curve, low, high = random_curve(rng), *(rng.uniform(0.3, 4, 2) * [-1, 1])
    figures = [Figure(side, level, *0.3 * rng.random(4)) for side, level in (("above", high), ("below", low))]
    fitted = corrected(curve, figures)
    for figure in figures:
        query = {figure.side: figure.threshold}
        found = [
            getattr(fitted, name)(**query)
            for name in ("probability", "probability_error", "frequency", "frequency_error")
        ]
        assert found == pytest.approx(
            [figure.probability, figure.probability_error, figure.frequency, figure.frequency_error]
        )
    cuts = fitted._cuts
    assert (np.diff(cuts.below) >= 0).all() and (np.diff(cuts.levels) >= 0).all() and (cuts.frequency >= 0).all()
    assert cuts.below[0] == cuts.above[-1] == cuts.frequency[0] == cuts.frequency[-1] == 0
    assert cuts.below[-1] == pytest.approx(1)


@seeded
@given(st.integers(0, 10_000))
def test_mixed_curves_add_at_every_level_and_atom(seed):
    rng = np.random.default_rng(seed)
    first, second = random_curve(rng, 0.3), random_curve(rng, 0.7)
    levels = np.append(first._cuts.levels, rng.normal(size=20))
    for query in ({"above": levels}, {"below": levels}):
        wanted = first.probability(**query) + second.probability(**query)
        np.testing.assert_allclose(mixed(first, second).probability(**query), wanted, atol=1e-11)


def test_a_sample_confirms_a_curve_only_within_its_noise():
    curve = random_curve(np.random.default_rng(0))
    noise = 0.01 * np.minimum(curve._cuts.below, curve._cuts.above)
    sample = replace(curve, _cuts=replace(curve._cuts, probability_error=noise, frequency_error=noise))
    assert confirms(sample, scaled(curve, 1.02)) and not confirms(sample, scaled(curve, 1.1))
    assert not confirms(sample, replace(curve, _cuts=replace(curve._cuts, frequency=0 * noise)))
    shifted = replace(
        curve, _cuts=replace(curve._cuts, levels=curve._cuts.levels + 1, frequency=1.001 * curve._cuts.frequency)
    )
    mended = checked(shifted, sample)._cuts
    assert checked(curve, sample) is curve and mended.levels is sample._cuts.levels
    np.testing.assert_allclose(mended.frequency, shifted._cuts.frequency)


def test_a_limit_with_no_violation_found_has_the_bound_as_its_error_unless_the_curve_disagrees():
    curve = random_curve(np.random.default_rng(0))
    far, near = Limit("p:1", "above", 9.0), Limit("p:1", "below", curve.quantile(0.2) + 0.01)
    fitted = through_limits(curve, [far, near], [], 2e-7)
    assert (fitted.probability(above=far.threshold), fitted.probability_error(above=far.threshold)) == (0, 2e-7)
    said = curve.probability(below=near.threshold)
    assert fitted.probability(below=near.threshold) == fitted.probability_error(below=near.threshold) == said


@pytest.mark.parametrize(
    ("factor", "error", "kept"), [(1.3, 0.4, True), (1.3, 0.05, False), (2, 0.4, False), (1.001, 1e-3, False)]
)
def test_a_rough_figure_gives_way_to_a_curve_within_its_noise(factor, error, kept):
    curve = random_curve(np.random.default_rng(0))
    limit = Limit("p:1", "below", curve.quantile(0.2) + 0.01)
    said = curve.probability(below=limit.threshold)
    figure = Figure(
        "below", limit.threshold, factor * said, error * said, curve.frequency(below=limit.threshold), 0.001
    )
    fitted = through_limits(curve, [limit], [figure], 1e-7)
    assert fitted.probability(below=limit.threshold) == pytest.approx(said if kept else factor * said)
    assert fitted.probability_error(below=limit.threshold) == pytest.approx(error * said)
