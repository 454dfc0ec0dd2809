"""Keep each output's few large terms for the convolution, and lump the many small ones by their cumulants."""

from dataclasses import dataclass, fields
from enum import IntEnum

import numpy as np

from pfdf._core import convolution_baseline as kernel
from pfdf._core.dispatch import fastest
from pfdf._types import Complexes, Floats, Ints
from pfdf.analytic.expansion.terms import Expansion
from pfdf.analytic.partition.blocks import Moments

# With more large terms than this, their sum is near enough to normal for the smallest of them to be lumped.
_MOST_KEPT = 128


class Summary(IntEnum):
    """Some columns of `Sums.summaries`, which `pfdf/_core/lumping.pxi` repeats."""

    VARIANCE = 0
    SMOOTH_VARIANCE = 1
    LOW = 2  # no probability over the floor lies beyond these two
    HIGH = 3
    LUMP_VARIANCE = 6


@dataclass(frozen=True, eq=False, kw_only=True)
class Sums:
    """An `Expansion` with its small terms lumped, which takes little memory. Arrays are regions by outputs.

    Attributes
    ----------
    counts, columns, factors
        How many terms each sum keeps, and then end to end their columns, and their slopes and curvatures.
    noise_rates
        For a modulus, the integral of the noise's crossing frequency.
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


def lump(expansion: Expansion, moments: Floats, threshold: float) -> Sums:
    """Lump the terms whose reach is under ``threshold`` standard deviations of what smooths them."""
    counts, columns, factors, summaries = fastest(kernel.lump)(expansion.terms, moments, threshold, _MOST_KEPT)
    noise_rates = np.zeros(counts.shape)
    if expansion.noise is not None:
        noise_rates = np.einsum("roc,rc->ro", np.abs(expansion.noise), moments[:, Moments.CROSSING])
    return Sums(
        counts=counts,
        columns=columns,
        factors=factors,
        summaries=summaries,
        transforms=expansion.transform,
        gains=expansion.gain,
        lines=expansion.lines,
        noise_rates=noise_rates,
    )
