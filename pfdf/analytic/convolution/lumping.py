"""Keep each output's few large terms for the convolution, and lump the many small ones by their cumulants.

A term counts as small by its 16th moment, so a rare large outage is never lumped. The lump's density is the Edgeworth
series of four cumulants, which is rough far out on the short side of a skewed lump.
"""

from dataclasses import dataclass, fields

import numpy as np

from pfdf._core import convolution_baseline as kernel
from pfdf._core.dispatch import fastest
from pfdf._types import Complexes, Floats, Ints
from pfdf.analytic.expansion.terms import Expansion

# With more large terms than this, their sum is near enough to normal for the smallest of them to be lumped.
_MOST_KEPT = 128


@dataclass(frozen=True, eq=False, kw_only=True)
class Sums:
    """An `Expansion` with its small terms lumped, which takes little memory. Arrays are regions by outputs.

    Attributes
    ----------
    counts, columns, factors
        How many terms each sum keeps, and then end to end their columns, and their slopes and curvatures.
    summaries
        The variance and the range of each sum, and the cumulants of its lump.
    """

    counts: Ints
    columns: np.ndarray
    factors: Floats
    summaries: Floats
    transforms: Floats
    gains: Floats
    lines: Complexes
    noise_rates: Floats

    @classmethod
    def join(cls, parts: list["Sums"]) -> "Sums":
        """Join the same outputs' sums in several groups of regions."""
        if len(parts) == 1:
            return parts[0]
        return cls(**{one.name: np.concatenate([getattr(part, one.name) for part in parts]) for one in fields(cls)})


def lump(expansion: Expansion, chosen: Ints, moments: Floats, threshold: float) -> Sums:
    """For some outputs, lump the terms whose reach is under ``threshold`` standard deviations of what smooths them."""
    counts, columns, factors, summaries = fastest(kernel.lump)(expansion.terms, chosen, moments, threshold, _MOST_KEPT)
    return Sums(
        counts=counts,
        columns=columns,
        factors=factors,
        summaries=summaries,
        transforms=expansion.transform.take(chosen, axis=1),
        gains=expansion.gain.take(chosen, axis=1),
        lines=expansion.lines.take(chosen, axis=1),
        noise_rates=expansion.noise_rate.take(chosen, axis=1),
    )
