"""Sums through tilted transforms, point by point against direct sums."""

import numpy as np
import pytest

from pfdf.analytic import long_sums

POINTS = np.arange(4000)
SHAPES = {
    "bell": np.exp(-(((POINTS - 2000) / 110) ** 2)),
    "heavy tail": (1.0 + POINTS) ** -9,
    "two humps": np.exp(-(((POINTS - 500) / 200) ** 2)) + 1e-30 * np.exp(-(((POINTS - 3500) / 200) ** 2)),
    "gaps": (POINTS % 3 == 0) * ((POINTS < 900) | (POINTS > 3000)) * np.exp(-POINTS / 50),
    "ragged": 1e-9 ** (POINTS % 7),
}


def laws(name):
    rng = np.random.default_rng(0)
    return [SHAPES[name] / SHAPES[name].sum() * rng.uniform([[0.5], [-1]], 1, (2, len(POINTS))) for _ in range(2)]


@pytest.mark.parametrize("name", SHAPES)
def test_every_point_keeps_its_digits(name):
    x, y = laws(name)
    wanted = np.convolve(x[0], y[0]), np.convolve(x[1], y[0]) + np.convolve(x[0], y[1])
    found = long_sums.convolved(x, y, 1e-150)
    assert (np.abs(found - wanted) <= 1e-10 * wanted[0] + 1e-150 * (wanted[0] > 0)).all()


def test_the_transforms_give_most_points_of_a_smooth_law(monkeypatch):
    left = []
    monkeypatch.setattr(long_sums, "_sum_at_points", lambda x, y, wanted, total: left.append(wanted.mean()))
    long_sums.convolved(*laws("bell"), 1e-150)
    assert left[0] < 0.2
