import pickle

import numpy as np
import pytest
from joint_chains import JointChain
from scipy import stats

from pfdf import PFDF, PfdfError
from pfdf.processes.chains import chain_from_rates, two_state_chain
from pfdf.processes.farms import QuadraticCurve, TabulatedCurve, hub_speed_factor, lump_fleet, mean_share

RATES = np.array([[0, 0.002, 0.001], [0.05, 0, 0.03], [0.1, 0, 0]])


def turbine(derated):
    return chain_from_rates("turbine", np.array([1, derated, 0]), RATES)


def test_quadratic_curve_has_the_published_coefficients():
    low, rated = 4.0, 10.0
    cube, span = ((low + rated) / (2 * rated)) ** 3, (low - rated) ** 2
    a = (low * (low + rated) - 4 * low * rated * cube) / span
    b = (4 * (low + rated) * cube - (3 * low + rated)) / span
    c = (2 - 4 * cube) / span
    speeds, curve = np.linspace(low, rated, 13), QuadraticCurve(low, rated, 22)
    np.testing.assert_allclose(curve(speeds), a + b * speeds + c * speeds**2, atol=1e-14)
    assert list(curve(np.array([0, 3.9, 10, 21.9, 22, 40]))) == [0, 0, 1, 1, 0, 0]
    assert QuadraticCurve(2, 15, 25)(np.linspace(2, 4, 50)).min() == 0


def test_tabulated_curve_at_hub_height():
    curve = pickle.loads(pickle.dumps(TabulatedCurve((4, 12, 24), (0, 1, 1), hub_speed_factor(10, 160, 0.25))))
    assert list(curve(np.array([1, 4, 12, 12.1]))) == [0, 0.5, 1, 0]


def test_mean_share_matches_a_closed_form():
    ramp = TabulatedCurve((3, 13, 25), (0, 1, 1))
    expected = 0.8 * (np.exp(-3 / 8) - np.exp(-13 / 8)) - np.exp(-25 / 8)
    assert mean_share(ramp, stats.expon(scale=8)) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(("derated", "count"), [(0.5, 1), (0.5, 5), (1 / 3, 4), (0.37, 4)])
def test_fleet_matches_enumeration(derated, count):
    fleet, notes = lump_fleet("fleet", turbine(derated), count)
    joint = JointChain([RATES] * count)
    totals = np.array([1, derated, 0])[joint.states].sum(axis=0)
    joint.assert_matches(PFDF(fleet.values[:, 0], fleet.probability, fleet.flux), totals)
    assert not notes


def test_a_thousand_turbines_are_binomial_and_stay_small():
    fleet, notes = lump_fleet("fleet", two_state_chain("turbine", 950, 50), 1000)
    up, law = fleet.values[1:, 0], stats.binom(1000, 0.95)
    np.testing.assert_allclose(fleet.probability[1:-1], law.pmf(up[:-1]), rtol=1e-10)
    np.testing.assert_allclose(fleet.flux.diagonal(-1)[:-1], (law.pmf(up) * up / 950)[:-1], rtol=1e-10)
    assert len(up) < 110
    assert not notes


def test_fine_deratings_are_merged_with_a_note_and_keep_the_moments():
    one = turbine(0.37)
    fleet, notes = lump_fleet("fleet", one, 1000)
    whole, single = (PFDF(chain.values[:, 0], chain.probability, chain.flux) for chain in (fleet, one))
    assert len(fleet.values) <= 512
    assert "share a state" in notes[0]
    assert whole.mean == pytest.approx(1000 * single.mean, rel=1e-12)
    assert whole.std == pytest.approx(1000**0.5 * single.std, rel=1e-3)
    assert "rounded to 0.001" in lump_fleet("fleet", turbine(0.12345), 2)[1][0]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: QuadraticCurve(12, 3, 25), "must rise"),
        (lambda: TabulatedCurve((3, 12), (0, 1, 1)), "a power for each"),
        (lambda: TabulatedCurve((12, 3), (0, 1)), "and rise"),
        (lambda: lump_fleet("fleet", turbine(0.5), 10**6), "10,000"),
    ],
)
def test_bad_turbines_are_refused(make, message):
    with pytest.raises(PfdfError, match=message):
        make()
