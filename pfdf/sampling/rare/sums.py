"""The running sums of an importance-sampling estimate (Huang et al. 2018, eq. 20)."""

from dataclasses import dataclass, field

import numpy as np

from pfdf._types import Floats

EVENT, ENTRIES, UNSOLVED = range(3)
Z_95 = 1.96


@dataclass(frozen=True, eq=False)
class Sums:
    """Sums over independent draws of three terms, whose means are the event's probability, its entries per hour,
    and the probability of having no solution.

    Attributes
    ----------
    products
        The sums of the terms' products, for their covariance.
    hits
        The draws that were judged and found to be in the event.
    """

    draws: int = 0
    hits: int = 0
    totals: Floats = field(default_factory=lambda: np.zeros(3))
    products: Floats = field(default_factory=lambda: np.zeros((3, 3)))

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.draws + other.draws, self.hits + other.hits, self.totals + other.totals, self.products + other.products
        )

    @property
    def means(self) -> Floats:
        return self.totals / max(self.draws, 1)

    @property
    def covariance(self) -> Floats:
        """The covariance of the means."""
        return (self.products / max(self.draws, 1) - np.outer(self.means, self.means)) / max(self.draws - 1, 1)

    @property
    def half_width(self) -> float:
        """The relative half-width of the probability's 95% interval (eq. 16); infinite before any hit."""
        if not self.hits or self.totals[EVENT] <= 0:
            return np.inf
        return float(Z_95 * np.sqrt(max(self.covariance[EVENT, EVENT], 0.0)) / self.means[EVENT])

    @property
    def effective_samples(self) -> float:
        """How many hits of equal weight would give the same precision (Kish)."""
        squares = self.products[EVENT, EVENT]
        return float(max(self.totals[EVENT], 0.0) ** 2 / squares) if self.hits and squares > 0 else 0.0
