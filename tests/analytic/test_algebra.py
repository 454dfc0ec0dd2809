import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from joint_chains import JointChain, random_rates
from scipy import sparse, stats

from pfdf import PFDF, PfdfError

UNIT = [[0, 1 / 50], [1 / 950, 0]]
seeded = settings(max_examples=20, derandomize=True, deadline=None, database=None)
factors = st.integers(-30, 30).map(lambda k: k / 10)


@st.composite
def variables(draw):
    values = draw(st.lists(factors, min_size=1, max_size=5))
    return PFDF.from_chain(values, random_rates(np.random.default_rng(draw(st.integers(0, 99))), len(values)))


def assert_same(x, y):
    for name in ("values", "probabilities", "incremental_frequency"):
        np.testing.assert_allclose(getattr(x, name), getattr(y, name), rtol=0, atol=1e-12)


@pytest.mark.parametrize("seed", range(8))
def test_sum_matches_enumeration_with_ties_and_negative_coefficients(seed):
    rng = np.random.default_rng(seed)
    rates = [random_rates(rng, states) for states in (3, 4, 2, 3)]
    values = [rng.integers(-3, 4, len(one)) / 10 for one in rates]
    weights = [0.3, -0.7, -1.0, 2.0]
    total = sum(a * PFDF.from_chain(v, r) for a, v, r in zip(weights, values, rates, strict=True)) - 0.1
    joint = JointChain(rates)
    joint.assert_matches(total, sum(a * v[s] for a, v, s in zip(weights, values, joint.states, strict=True)) - 0.1)
    assert total.level_error == 0


def test_large_lattices_of_different_steps_are_exact():
    rng = np.random.default_rng(1)
    rates = [random_rates(rng, 70), random_rates(rng, 70)]
    values = [0.6 * rng.permutation(70) + 1000.01, 0.9 * rng.permutation(70)]
    total = PFDF.from_chain(values[0], rates[0]) - PFDF.from_chain(values[1], rates[1])
    joint = JointChain(rates)
    joint.assert_matches(total, values[0][joint.states[0]] - values[1][joint.states[1]])
    assert total.level_error == 0


def test_a_lattice_is_exact_where_the_pairs_would_not_fit():
    size = 3000
    uniform = PFDF(np.arange(size), np.full(size, 1 / size))
    total = 0.3 * uniform + 0.7 * uniform
    counts = np.convolve(np.bincount(3 * np.arange(size)), np.bincount(7 * np.arange(size)).astype(float))
    np.testing.assert_allclose(total.probabilities, counts[counts > 0] / size**2, rtol=1e-12)
    np.testing.assert_allclose(total.values, np.flatnonzero(counts) / 10, atol=1e-10)
    assert total.level_error == 0


def test_far_tails_keep_their_digits():
    fleet = sum(PFDF.from_chain([0, 0.1], UNIT) for _ in range(60))
    up, law = np.arange(60), stats.binom(60, 0.95)
    for x, query in ((fleet, {"below": up / 10}), (-fleet, {"above": -up / 10})):
        np.testing.assert_allclose(x.probability(**query), law.cdf(up), rtol=1e-11)
        np.testing.assert_allclose(x.frequency(**query), law.pmf(up) * (60 - up) / 50, rtol=1e-11)


def test_off_a_lattice_the_size_is_bounded_and_the_stated_error_holds():
    sizes = np.random.default_rng(2).uniform(10, 100, 20)
    total = sum(PFDF.from_chain([0, size], [[0, 0.3], [0.1, 0]]) for size in sizes)
    values, probability, steps = np.zeros(1), np.ones(1), np.zeros(1)
    for size in sizes:
        values = np.concatenate([values, values + size])
        steps = np.concatenate([0.25 * steps + 0.075 * probability, 0.75 * steps - 0.075 * probability])
        probability = np.concatenate([0.25 * probability, 0.75 * probability])
    assert len(total.values) <= 2**16
    assert 0 < total.level_error < 1e-4 * sizes.sum()
    for level in np.quantile(values, [0.01, 0.5, 0.9, 0.999]):
        low, high = (probability[values <= level + way * total.level_error].sum() for way in (-1, 1))
        assert low - 1e-14 <= total.probability(below=level) <= high + 1e-14
        assert total.frequency(below=level) == pytest.approx(steps[values <= level].sum(), rel=1e-2)


@seeded
@given(variables(), variables(), variables())
def test_addition_commutes_and_associates(x, y, z):
    assert_same((x + y) + z, x + (z + y))


@seeded
@given(variables(), variables(), factors, factors)
def test_scaling_distributes_and_shifts_cancel(x, y, a, c):
    assert_same(a * (x + y + c), a * x + y * a + a * c)
    assert_same(c - (c - x), x)


@seeded
@given(variables(), variables(), factors)
def test_moments_add_and_negation_swaps_sides(x, y, level):
    z = x - y
    assert (z.mean, z.std**2) == pytest.approx((x.mean - y.mean, x.std**2 + y.std**2), abs=1e-12)
    assert z.frequency(above=level) == pytest.approx((-z).frequency(below=-level), abs=1e-12)
    assert z.frequency(above=level) == pytest.approx(z.decremental_frequency[z.values > level - 1e-9].sum(), abs=1e-12)
    assert z.probability(above=level) + z.probability(below=level - 0.01) == pytest.approx(1)


def test_durations_and_quantiles_of_one_unit():
    unit = PFDF([100, 0], [0.95, 0.05], sparse.csr_array([[0, 0.001], [0.001, 0]]))
    assert unit.duration(below=[-1, 0, 50, 100]) == pytest.approx([0, 50, 50, np.inf])
    assert unit.duration(above=100) == pytest.approx(950)
    assert list(unit.quantile([0, 0.05, 0.051, 1])) == [0, 0, 100, 100]
    assert (100 - unit).quantile(0.95) == 0
    assert_same(pickle.loads(pickle.dumps(np.float64(0.5) * unit)), unit / 2)


def test_series_is_a_cycle_that_closes_over_its_gaps():
    assert PFDF.from_series([1, 3, 1, 3, 3], step_h=0.5).frequency(above=2) == pytest.approx(2 / 2.5)
    assert PFDF.from_series([1, 1, np.nan, 3, 3, np.nan, 1]).frequency(above=2) == pytest.approx(1 / 5)
    assert PFDF.from_series(np.ma.array([1, 9, 3], mask=[0, 1, 0])).mean == 2
    fitted = PFDF.from_series([1, 1.2, 3, 3.2, 1.1, 3.1], states=2)
    assert fitted.values == pytest.approx([1.1, 3.1])
    assert fitted.frequency(above=2) == pytest.approx(2 / 6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PFDF([0, 1], [0.5, 0.6]), "sum to 1"),
        (lambda: PFDF([0, 1], [1]), "2 values but 1"),
        (lambda: PFDF([0, np.nan], [0.5, 0.5]), r"values\[1\] is nan"),
        (lambda: PFDF([], []), "one or more"),
        (lambda: PFDF([0, 1], [0.05, 0.95], UNIT), "use PFDF.from_chain"),
        (lambda: PFDF([0, 1], [0.5, 0.5], [[0, -1], [-1, 0]]), "not negative"),
        (lambda: PFDF([0, 1], [0.5, 0.5], [[0]]), "2 by 2"),
        (lambda: PFDF.from_chain([0, 1], [[0, 0], [0, 0]]), "no single stationary law"),
        (lambda: PFDF.from_chain([0, 1], [[0, 1], [1]]), "rows of one length"),
        (lambda: PFDF.from_series([np.nan]), "no values"),
        (lambda: PFDF.from_injection("rts79", 1), "load_study"),
        (lambda: (PFDF([0, 1], [0.5, 0.5]) + PFDF.from_chain([0, 1], UNIT)).frequency(above=1), "no frequency"),
        (lambda: PFDF([1], [1]) * np.inf, "inf"),
        (lambda: PFDF([1], [1]) / 0, "divided by 0"),
        (lambda: PFDF([1], [1]).quantile(2), "between 0 and 1"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(PfdfError, match=message):
        make()
