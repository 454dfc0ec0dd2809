"""Expand outputs in some regions: a term for each column, and one monotone transform of their sum.

    z = sum of slope * x + curvature * (x**2 - 1),      v = z + square * z**2 + cube * z**3

    output = offset + v * (1 + rotation * noise)

The slopes alone are the linear method (Zhu et al. 2018, eq. 2 to 5). docs/method.md derives the rest.
"""

from dataclasses import dataclass

import numpy as np

from pfdf._core import convolution_baseline, taylor_baseline
from pfdf._core.dispatch import fastest
from pfdf._types import Complexes, Floats, Ints
from pfdf.analytic.expansion.centres import Centres
from pfdf.analytic.expansion.formulas import Formulas
from pfdf.analytic.expansion.modulus import TAIL_SCORE, fit_lines
from pfdf.analytic.partition.blocks import Moments

# Bounds on the transform of a sum whose standard deviation is 1. Past them the series has stopped converging.
_MOST_SQUARE, _MOST_CUBE = 0.3, 0.03
# The transform goes on straight from where its slope has fallen to this, or from this many standard deviations.
_LEAST_SLOPE, _FARTHEST = 0.12, 6.0
# The greatest rotation, which keeps 1 + rotation * noise positive at the three points where it is read.
_MOST_ROTATION = 0.4
# An input that is less smooth than this, such as a unit, crosses the levels between its states whatever its size.
_ROUGH = 0.005


@dataclass(frozen=True, eq=False, kw_only=True)
class Expansion:
    """Some outputs of one type, in some regions. The arrays start with an axis for each.

    Attributes
    ----------
    terms
        The slopes and the curvatures: 2 by regions by outputs by columns.
    transform
        The square and the cube, and the least and the greatest z between which they hold.
    gain
        The frequency is multiplied by 1 plus this quadratic in v, in standard deviations, from its constant up.
    lines
        For each end of a modulus, the complex offset, and the change with v and with the noise. A real output has
        one end: its offset, 1, and its rotation.
    noise
        For a modulus, the slopes of the part that lies across its line, scaled to variance 1. None for a real output.
    """

    terms: Floats
    transform: Floats
    gain: Floats
    lines: Complexes
    noise: Floats | None = None

    def take(self, outputs: Ints) -> "Expansion":
        parts = {
            name: part.take(outputs, axis=1)
            for name, part in vars(self).items()
            if name != "terms" and part is not None
        }
        return Expansion(terms=self.terms.take(outputs, axis=2), **parts)

    def at(self, region: Ints, x: Floats) -> Floats:
        """Return the outputs by states, given each state's region and its x there (states by columns)."""
        products = fastest(convolution_baseline.products)
        z = products(self.terms[0], region, x) + products(self.terms[1], region, x * x - 1)
        v, lines = transformed(z.T, self.transform[region]), self.lines[region]
        if self.noise is None:
            return (lines[..., 0, 0].real + v).T
        noise = products(self.noise, region, x).T
        return np.abs(lines[..., 0] + lines[..., 1] * v[..., None] + lines[..., 2] * noise[..., None]).max(axis=-1).T


def transformed(z: Floats, transform: Floats) -> Floats:
    """Return v. The last axis of ``transform`` is as in `Expansion`."""
    square, cube, low, high = np.moveaxis(transform, -1, 0)
    t = np.clip(z, low, high)
    return t + t * t * (square + t * cube) + (z - t) * (1 + t * (2 * square + 3 * t * cube))


class Expander:
    """Holds how some nodes respond to every column in some regions. It belongs to one thread."""

    def __init__(self, centres: Centres, nodes: Ints, *, curved: bool) -> None:
        self.centres, self._nodes, self._taylor = centres, np.unique(nodes), centres.taylor()
        self._response = self._taylor.respond(self._nodes, 1 + curved)

    def expand(self, formulas: Formulas, *, joint_curvature: bool) -> Expansion:
        """Expand outputs that have the same number of moduli. Without ``joint_curvature``, v is z."""
        centres, (a, b), ends = self.centres, formulas.nodes.T, max(formulas.moduli[0], 1)
        log_vm = np.log(centres.vm[:, formulas.nodes] + 1e-150)
        xi = np.dstack([log_vm, centres.va[:, a] - centres.va[:, b]])
        exponent = formulas.exponent[:, :ends].reshape(len(a), -1, 3)
        powers = np.einsum("otv,rov->rot", exponent, xi)
        amplitude = formulas.coefficient[:, :ends].reshape(len(a), -1) * np.exp(powers)
        rows, noise = np.searchsorted(self._nodes, formulas.nodes), None

        def compose(amplitude: Complexes, exponent: Complexes) -> Floats:
            return fastest(taylor_baseline.compose)(self._response, rows, amplitude, exponent, formulas.linear)

        if formulas.moduli[0]:
            skewness = centres.regions.moments[:, Moments.SKEWNESS]
            amplitude, lines, noise = fit_lines(compose, amplitude, exponent, skewness)
            terms = compose(amplitude, exponent)
        else:
            terms, lines = compose(amplitude, exponent), np.zeros((*xi.shape[:2], 1, 3), dtype=complex)
            value = amplitude.real.sum(axis=-1) + formulas.linear * xi[..., 2] + self._add_direct(formulas, terms[0])
            lines[..., 0, 0], lines[..., 0, 1] = value + terms[1].sum(axis=-1), 1
        transform, gain = np.zeros((*xi.shape[:2], 4)), np.zeros((*xi.shape[:2], 3))
        expansion = Expansion(terms=terms, transform=transform, gain=gain, lines=lines, noise=noise)
        if joint_curvature:
            self._add_joint_curvature(expansion, formulas, amplitude, exponent)
        return expansion

    def _add_direct(self, formulas: Formulas, slope: Floats) -> Floats:
        """Add the slopes of the part of the outputs that bypasses the grid, and return its value at the centres."""
        if not (formulas.direct.nnz or formulas.share.any()):
            return formulas.constant
        regions = self.centres.regions
        for own, moved, scale in zip(slope, regions.moved, regions.scale, strict=True):
            direct = (formulas.direct @ moved.features).toarray() if formulas.direct.nnz else 0
            own += (direct - np.outer(formulas.share, moved.surplus)) * scale
        model, signals = regions.columns.model, regions.centres.T
        value = formulas.direct @ model.features(signals) if formulas.direct.nnz else 0
        return formulas.constant + (value - np.outer(formulas.share, model.surplus_mw(signals))).T

    def _add_joint_curvature(
        self, expansion: Expansion, formulas: Formulas, amplitude: Complexes, exponent: Complexes
    ) -> None:
        """Follow each output along its steepest direction, to find the curvature between its inputs."""
        slope, moments = expansion.terms[0], self.centres.regions.moments
        spread = np.sqrt(_dots(slope, slope))
        per_spread = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
        direction = slope * per_spread[..., None]
        path, change = self._taylor.follow(direction, formulas.nodes, amplitude, exponent, formulas.linear)
        d1, d2, d3 = np.einsum("otv,rokv->krot", exponent, path)
        second = (amplitude * (d2 + d1 * d1 / 2)).real.sum(axis=-1) + formulas.linear * path[..., 1, 2]
        third = (amplitude * (d3 + d1 * (d2 + d1 * d1 / 6))).real.sum(axis=-1) + formulas.linear * path[..., 2, 2]
        _fit_transform(expansion, direction, second, third, spread, per_spread)
        _fit_rotation(expansion, direction, change, per_spread, moments)


def _dots(first: Floats, second: Floats) -> Floats:
    return np.einsum("roc,roc->ro", first, second)


def _fit_transform(
    expansion: Expansion, direction: Floats, second: Floats, third: Floats, spread: Floats, per_spread: Floats
) -> None:
    """Match the second and third order along the direction. The square's own part comes out of each curvature."""
    curvature, shares = expansion.terms[1], direction * direction
    own, alone = _dots(curvature, shares), _dots(shares, shares)
    # In standard deviations. Where one column makes the whole sum, nothing lies between columns, and the square is 0.
    square = ((second - own) * per_spread * (1 - alone) / ((1 - alone) ** 2 + 1e-3)).clip(-_MOST_SQUARE, _MOST_SQUARE)
    cube = ((third - 2 * square * own) * per_spread + 2 * square**2 * alone).clip(-_MOST_CUBE, _MOST_CUBE)
    curvature -= np.multiply(shares, (square * spread)[..., None], out=shares)
    expansion.lines[..., 0] -= expansion.lines[..., 1] * (square * spread)[..., None]
    low, high = _monotone_range(square, cube)
    expansion.transform[:] = np.dstack([square * per_spread, cube * per_spread**2, low * spread, high * spread])


def _fit_rotation(expansion: Expansion, direction: Floats, change: Floats, per_spread: Floats, moments: Floats) -> None:
    """Measure how the slopes turn along the direction, beyond what the curvatures and the transform give.

    That scales the sum by a noise, and changes the size of its jumps, to which its frequency is proportional.
    """
    slope, curvature = expansion.terms
    crossing, rough = moments[:, Moments.CROSSING].copy(), moments[:, Moments.SMOOTHNESS] < _ROUGH
    smooth_share = 1 - np.einsum("roc,rc->ro", direction[..., rough.any(axis=0)] ** 2, rough[:, rough.any(axis=0)])
    change -= 2 * curvature * direction
    change -= np.multiply(direction, _dots(change, direction)[..., None], out=direction)
    rotation = np.sqrt(_dots(change, change)) * per_spread
    if rotation.max(initial=0) > _MOST_ROTATION:
        change *= (_MOST_ROTATION / np.maximum(rotation, _MOST_ROTATION))[..., None]
    if expansion.noise is None:
        expansion.lines[..., 0, 2] = np.minimum(rotation, _MOST_ROTATION)
    *rates, fixed = fastest(convolution_baseline.crossing_rates)(slope, change, crossing, TAIL_SCORE)
    low, middle, high = np.divide(rates, fixed, out=np.ones((3, *fixed.shape)), where=fixed > 0)
    gain = middle - 1, (high - low) / (2 * TAIL_SCORE), (high + low - 2 * middle) / (2 * TAIL_SCORE**2)
    expansion.gain[:] = np.dstack(gain) * smooth_share[..., None]


def _monotone_range(square: Floats, cube: Floats) -> tuple[Floats, Floats]:
    """Return the nearest z on each side of 0 where the transform's slope has fallen to its least."""
    fall = 1 - _LEAST_SLOPE
    discriminant = square**2 - 3 * fall * cube
    low, high = ((side * np.sqrt(np.abs(discriminant)) - square) / fall * (discriminant > 0) for side in (-1, 1))
    return 1 / np.minimum(low, -1 / _FARTHEST), 1 / np.maximum(high, 1 / _FARTHEST)
