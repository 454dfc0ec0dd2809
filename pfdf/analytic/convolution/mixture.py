"""Convolve the sums of every region, and mix them into curves at levels that the regions share."""

from typing import NamedTuple

import numpy as np

from pfdf._core import convolution_baseline as kernel
from pfdf._core.dispatch import fastest
from pfdf._core.fourier import convolve_by_transforms
from pfdf._types import Floats, Ints
from pfdf.analytic.convolution.lumping import Summary, Sums
from pfdf.analytic.curves import FLOOR, Tables
from pfdf.analytic.expansion.terms import transformed
from pfdf.analytic.partition.regions import Regions

# The most points of a lattice. A sum with a rare term hundreds of times its spread gets wider cells instead.
_MOST_POINTS = 8192
# Terms that fill more points than this go through FFTW, whose work does not grow with the points filled. Each call
# costs more, so sparser terms are fastest by direct sums: benchmarks/convolution_routes.py times both.
TRANSFORMS_FROM = 100.0
# A sum whose atoms show, since little smooths them, gets cells up to this many times finer.
_FINER_FOR_ATOMS = 3
# Values closer than this, in p.u. or as a share of their size, differ by the tolerance of the AC flow alone.
_TIE = 2e-8
# The levels are evenly spaced within about this many standard deviations of the mean, and ever wider beyond.
_EVEN_WITHIN = 2.5
# The points of the rule for a modulus's noise, and its farthest score. Each rule serves up to the given effect of the
# noise on the tail, in standard deviations.
_NODES, _NOISE_SCORES, _NOISE_EFFECTS = np.array([1, 3, 7]), np.array([0, 1.7321, 3.7505]), [0.02, 0.3]
# A real output is read at three points of its noise, not one, if its rotation is over this.
_LEAST_ROTATION = 0.025


class Outline(NamedTuple):
    """For each output: roughly its mean and standard deviation, its range, its likeliest atom, and its tie."""

    centre: Floats
    spread: Floats
    low: Floats
    high: Floats
    atom: Floats
    tie: Floats


class Mixer:
    """Makes curves from the sums of the regions that have an AC solution. It belongs to one thread."""

    def __init__(self, regions: Regions, *, resolution: float, levels: int) -> None:
        self._weights, self._resolution, self._levels = regions.weights, resolution, levels
        self._kernel, self._fastest_exit = _mixture(regions), _fastest_exit(regions)

    def tables(self, sums: Sums, limits: Floats, unit: Floats, *, modulus: bool) -> Tables:
        """Return the curves, with each output's ``limits`` (outputs by 2, or NaN) among its levels."""
        variance, smooth, low, high = np.moveaxis(sums.summaries[..., : Summary.HIGH + 1], -1, 0)
        spread = np.sqrt(variance)
        smooth = smooth * (sums.summaries[..., Summary.LUMP_VARIANCE] > 1e-4 * variance)
        cells = np.clip(2.8 * np.sqrt(smooth), spread / _FINER_FOR_ATOMS, spread) / self._resolution
        rule = _noise_rule(sums, spread) if modulus else 1 * (sums.lines[..., 0, 2].real > _LEAST_ROTATION)
        outline = _outline(sums, self._weights, _NOISE_SCORES[rule], unit, modulus=modulus)
        levels, read_at = fastest(kernel.place_levels)(np.column_stack([*outline, limits]), _EVEN_WITHIN, self._levels)
        below, frequency = self._kernel.curves(
            **vars(sums),
            cells=np.maximum(cells, (high - low) / _MOST_POINTS + 1e-50),
            modulus=modulus,
            noise_nodes=_NODES[rule],
            levels=read_at,
            ties=outline.tie,
        )
        moments = fastest(kernel.tidy)(levels, below, frequency, FLOOR, self._fastest_exit)
        # Without a transform or a modulus, the outline's own moments are exact.
        curvature = np.abs(sums.transforms[..., 0]) * spread + np.abs(sums.transforms[..., 1]) * variance + rule
        exact = (outline.low == outline.high) | (curvature.max(axis=0) < (0 if modulus else 1e-4))
        mean, std = np.where(exact, [outline.centre, outline.spread], moments)
        return Tables(levels, below, frequency, mean, std, np.full((len(mean), 2), np.nan))


def _noise_rule(sums: Sums, spread: Floats) -> Ints:
    """Choose each modulus's rule by how far the noise moves it, three standard deviations on the side nearer zero."""
    offset, along, across = np.moveaxis(sums.lines[..., 0, :], -1, 0)
    noise = np.abs(across)
    point = offset * across.conj() / (noise + 1e-100)
    tilt = np.sqrt(np.maximum(np.abs(along) ** 2 - 1, 0))
    effect = noise * (noise + np.abs(point.real) + 3 * tilt * spread)
    return np.searchsorted(
        _NOISE_EFFECTS, effect / (spread * np.maximum(np.abs(point.imag) - 3 * spread, noise) + 1e-100)
    )


def _outline(sums: Sums, weights: Floats, noise_score: Floats, unit: Floats, *, modulus: bool) -> Outline:
    least, most = (transformed(sums.summaries[..., end], sums.transforms) for end in (Summary.LOW, Summary.HIGH))
    offset, along, across = np.moveaxis(sums.lines, -1, 0)
    variance = sums.summaries[..., Summary.VARIANCE]
    if not modulus:
        typical, widest = offset[..., 0].real, 1 + noise_score * across[..., 0].real
        low, high = typical + widest * least, typical + widest * most
    else:
        noise, typical = noise_score[..., None] * np.abs(across), np.abs(offset).max(axis=-1)
        least, most = least[..., None], most[..., None]
        nearest = np.clip(-(offset * along.conj()).real / (np.abs(along) ** 2 + 1e-100), least, most)
        low = np.maximum(np.abs(offset + along * nearest) - noise, 0).max(axis=-1)
        high = (np.maximum(np.abs(offset + along * least), np.abs(offset + along * most)) + noise).max(axis=-1)
    shares = weights / weights.sum()
    # The sums run over the regions in order, so that an output's digits do not depend on the others.
    centre = np.cumsum(shares[:, None] * typical, axis=0)[-1]
    spread = np.sqrt(np.cumsum(shares[:, None] * ((typical - centre) ** 2 + variance), axis=0)[-1])
    tie = _TIE * (unit + np.maximum(-low, high).max(axis=0)) + 1e-9
    still = (high - low < tie) * (shares * (1 - 1e-9 * np.arange(len(shares))))[:, None]
    atom = np.where(still.any(axis=0), typical[still.argmax(axis=0), np.arange(len(centre))], np.inf)
    low, high, atom = np.round([low.min(axis=0), high.max(axis=0), atom], 9)
    constant = high - low < tie
    low[constant] = high[constant] = centre[constant] = np.round(centre[constant], 9)
    return Outline(centre, spread * ~constant, low, high, np.clip(atom, low, high), tie)


def _mixture(regions: Regions) -> kernel.Mixture:
    """Lay the blocks end to end, and tell the kernel how the regions adjoin."""
    blocks, columns, neighbours = regions.blocks, regions.columns, regions.neighbours()
    split_of, switches = np.full(columns.count, -1), []
    for axis, k in enumerate(regions.splits):
        split_of[columns.of_input[k].start] = axis
        for region, weight in enumerate(regions.weights):
            for label, rate in regions.block(region, k).switches.items():
                if (other := neighbours[region, axis, label]) > region:
                    switches.append((region, other, weight * rate))
    sizes = [(len(one.probability), one.x.size, len(one.rates), len(one.exit_rates)) for one in blocks]
    return fastest(kernel.Mixture)(
        layout=np.cumsum([(0, 0, 0, 0), *sizes], axis=0, dtype=np.intp),
        x=np.concatenate([[], *(one.x.ravel() for one in blocks)]),
        probability=np.concatenate([[], *(one.probability for one in blocks)]),
        likeliest=np.array([np.argmax(one.probability.astype(np.float32)) for one in blocks], dtype=np.intp),
        transitions=np.concatenate([np.empty((0, 2), int), *(one.transitions for one in blocks)]),
        rates=np.concatenate([[], *(one.rates for one in blocks)]),
        exits=np.concatenate([np.empty((0, 3), int), *(one.exits for one in blocks)]),
        exit_rates=np.concatenate([[], *(one.exit_rates for one in blocks)]),
        weights=regions.weights,
        block_of=regions.block_of,
        split_of=split_of,
        neighbours=neighbours,
        switches=np.array([one[:2] for one in switches], dtype=np.intp).reshape(-1, 2),
        switch_rates=np.array([one[2] for one in switches], dtype=float),
        points=_MOST_POINTS,
        transforms_from=TRANSFORMS_FROM,
        by_transforms=convolve_by_transforms,
    )


def _fastest_exit(regions: Regions) -> float:
    """Return a bound on the rate, per hour, of leaving any joint state."""
    columns = regions.columns
    fastest_of_block = [
        (np.bincount(one.transitions.ravel(), np.repeat(one.rates, 2), len(one.probability)) / one.probability).max()
        for one in columns.blocks
    ]
    return float(sum(fastest_of_block[at] for at in columns.whole.values()))
