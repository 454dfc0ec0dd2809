"""The sum of two laws on one lattice, with the digits of its rarest points (Zhu et al. 2018, eq. 17 and 18).

A law has a row of probability and a row of incremental frequency. A Fourier transform's round-off is a share of the
largest point, so it drowns a far tail. But multiplying both laws by exp(t k) multiplies their sum by the same, and
makes any chosen part of it the largest. A few such tilts cover a whole law.
"""

import numpy as np

from pfdf._core.fourier import convolve_by_transforms
from pfdf._types import Bools, Floats

# A tilt, with its transforms, takes about as long as adding this many shifted copies of a law.
_COPIES_FOR_A_TILT = 300
# A point is taken from a transform if it is over this share of the two laws' norms. That leaves it eleven digits.
_CLEAR_OF_ROUND_OFF = 1e-4
# At this strength, neighbouring points differ by more than a float can hold.
_STRONGEST = 750.0


def convolved(x: Floats, y: Floats, negligible: float) -> Floats:
    """Return the law of a sum. Points whose probability is under ``negligible`` may be left at 0."""
    x, y = sorted((x, y), key=lambda law: np.count_nonzero(law[0]))
    if np.count_nonzero(x[0]) <= _COPIES_FOR_A_TILT:
        return _by_shifted_copies(x, y)
    total = np.zeros((2, x.shape[1] + y.shape[1] - 1))
    wanted = convolve_by_transforms([1.0 * (x != 0), 1.0 * (y != 0)])[0] > 0.5
    strength = 0.0
    while True:
        settled = _take_from_tilt(x, y, strength, negligible, total, wanted)
        wanted &= ~settled
        # A law that is ragged, with rare points among common ones, gains nothing from more tilts.
        if min(np.count_nonzero(settled), np.count_nonzero(wanted)) < _COPIES_FOR_A_TILT:
            break
        strength = _strength_to_reach(x, y, _middle_of_longest_run(wanted))
    _sum_at_points(x, y, wanted, total)
    return total


def _by_shifted_copies(x: Floats, y: Floats) -> Floats:
    total = np.zeros((2, x.shape[1] + y.shape[1] - 1))
    for k in np.flatnonzero(x[0]):
        total[:, k : k + y.shape[1]] += x[0, k] * y
        total[1, k : k + y.shape[1]] += x[1, k] * y[0]
    return total


def _take_from_tilt(x: Floats, y: Floats, strength: float, negligible: float, total: Floats, wanted: Bools) -> Bools:
    """Write the wanted points that one tilt shows clearly. Return them, and those that it shows to be negligible."""
    (x, x_peak, x_scale), (y, y_peak, y_scale) = _tilted(x, strength), _tilted(y, strength)
    found = convolve_by_transforms([x, y])
    least = _CLEAR_OF_ROUND_OFF * np.linalg.norm(x[0]) * np.linalg.norm(y[0])
    log_factor = x_scale + y_scale - strength * (np.arange(len(wanted)) - x_peak - y_peak)
    clear = wanted & (found[0] > least)
    total[:, clear] = found[:, clear] * np.exp(log_factor[clear])
    return clear | (wanted & (log_factor + np.log(2 * least) < np.log(negligible)))


def _tilted(law: Floats, strength: float) -> tuple[Floats, int, float]:
    """Return a law times exp(strength k) with a peak of 1, the peak's point, and its true probability's logarithm."""
    filled = np.flatnonzero(law[0])
    peak = int(filled[np.argmax(np.log(law[0, filled]) + strength * filled)])
    scale = float(np.log(law[0, peak]))
    tilted = np.zeros(law.shape)
    tilted[:, filled] = law[:, filled] * np.exp(strength * (filled - peak) - scale)
    return tilted, peak, scale


def _strength_to_reach(x: Floats, y: Floats, point: float) -> float:
    """Return the tilt under which the sum's mean lies at a point, by bisection on a nearly logarithmic scale."""
    unit = 1 / (x.shape[1] + y.shape[1])
    high = np.arcsinh(_STRONGEST / unit)
    low = -high
    while high - low > 0.02:
        middle = (low + high) / 2
        laws = [_tilted(law[:1], unit * np.sinh(middle))[0][0] for law in (x, y)]
        if sum(np.average(np.arange(len(law)), weights=law) for law in laws) < point:
            low = middle
        else:
            high = middle
    return float(unit * np.sinh(high))


def _middle_of_longest_run(wanted: Bools) -> float:
    """Return the middle of the longest run of wanted points that has no gap of a tilt's worth."""
    at = np.flatnonzero(wanted)
    return float(max(np.split(at, np.flatnonzero(np.diff(at) > _COPIES_FOR_A_TILT) + 1), key=len).mean())


def _sum_at_points(x: Floats, y: Floats, wanted: Bools, total: Floats) -> None:
    """Write some points of the sum by their direct sums."""
    backward = y[:, ::-1].copy()
    for k in np.flatnonzero(wanted).tolist():
        first, last = max(k + 1 - y.shape[1], 0), min(k + 1, x.shape[1])
        shift = y.shape[1] - 1 - k
        (p, f), (other_p, other_f) = x[:, first:last], backward[:, first + shift : last + shift]
        total[:, k] = p @ other_p, f @ other_p + p @ other_f
