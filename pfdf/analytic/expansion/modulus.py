"""The modulus of a complex sum, such as an apparent power, as a function of one real sum and a normal noise.

Far from zero a modulus is a projection. So the real sum is the projection on the direction in which the tail lies
farthest out, and the rest of the complex number is regressed on it.
"""

from collections.abc import Callable

import numpy as np

from pfdf._types import Complexes, Floats

# The direction is chosen for the tail at this many standard deviations, which holds 0.3%.
TAIL_SCORE = 2.75
_ITERATIONS = 4


def fit_lines(
    compose: Callable[[Complexes, Complexes], Floats], amplitude: Complexes, exponent: Complexes, skewness: Floats
) -> tuple[Complexes, Complexes, Floats]:
    """Return the amplitudes of the projection, and the lines and the noise of an `Expansion`, heavier end first.

    ``compose`` gives the terms of the real part of a sum of exponentials, of which each end has two.
    """
    regions, outputs, ends = *amplitude.shape[:2], amplitude.shape[2] // 2
    # The real and the imaginary part at each end: their means, and their regressions on every column.
    mean, slopes = np.empty((regions, outputs, 2 * ends)), np.empty((regions, outputs, 2 * ends, skewness.shape[1]))
    for part in range(2 * ends):
        own = slice(part // 2 * 2, part // 2 * 2 + 2)
        turned = amplitude[..., own] * (-1j if part % 2 else 1)
        slope, curvature = compose(turned, exponent[:, own])
        mean[..., part] = turned.real.sum(axis=-1) + curvature.sum(axis=-1)
        np.add(slope, np.multiply(curvature, skewness[:, None], out=curvature), out=slopes[:, :, part])
    covariance, centre = np.einsum("roic,rojc->roij", slopes, slopes), mean.view(complex)
    direction, reach = _farthest_tail(centre, covariance)
    other_end = reach[..., -1] > reach[..., 0] * (1 + 1e-9)
    direction *= np.dstack([~other_end, other_end])[..., :ends]
    along, across = direction.view(float), (1j * direction).view(float)
    with_sum, _ = _regression(covariance, along)
    with_sum[~with_sum.any(axis=-1)] = along[~with_sum.any(axis=-1)]
    across -= along * np.einsum("roi,roi->ro", with_sum, across)[..., None]
    with_noise, noise = _regression(covariance, across)
    lines = np.stack([centre, with_sum.view(complex), with_noise.view(complex) * noise], axis=-1)
    lines[other_end] = lines[other_end, ::-1]
    across *= np.divide(1, noise, out=np.zeros_like(noise), where=noise > 0)
    return amplitude * np.repeat(direction.conj(), 2, axis=-1), lines, np.einsum("roi,roic->roc", across, slopes)


def _regression(covariance: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the regression of every part on a weighted sum of them, and that sum's standard deviation."""
    shared = np.einsum("roij,roj->roi", covariance, weights)
    variance = np.einsum("roi,roi->ro", shared, weights)[..., None]
    # What is left of the variance where the parts cancel is round-off.
    moves = variance > 1e-12 * np.einsum("roii->ro", covariance)[..., None]
    return np.divide(shared, variance, out=np.zeros_like(shared), where=moves), np.sqrt(variance * moves)


def _farthest_tail(centre: Complexes, covariance: Floats) -> tuple[Complexes, Floats]:
    """Return the direction in which each end's ellipse of variance lies farthest from zero, and how far that is."""
    variances = np.einsum("roii->roi", covariance)
    re, im, both = variances[..., ::2], variances[..., 1::2], np.diagonal(covariance, 1, -2, -1)[..., ::2]
    # The covariance maps a direction e to isotropic * e + elongation * conj(e).
    isotropic, elongation = (re + im) / 2, (re - im) / 2 + 1j * both
    direction = np.exp(0.5j * np.angle(elongation))
    direction[(centre * direction.conj()).real < 0] *= -1
    for _ in range(_ITERATIONS):
        pull = isotropic * direction + elongation * direction.conj()
        point = centre + TAIL_SCORE * pull / np.sqrt(np.maximum((pull * direction.conj()).real, 1e-200))
        reach = np.abs(point)
        np.divide(point, reach, out=direction, where=reach > 0)
    return direction, reach
