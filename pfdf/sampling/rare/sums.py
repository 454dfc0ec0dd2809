"""The running sums of an importance-sampling estimate (Huang et al. 2018, eq. 20)."""

from dataclasses import dataclass, field

import numpy as np

from pfdf._types import Floats

EVENT, ENTRIES, UNSOLVED = range(3)
Z_95 = 1.96
# The variance allows for this many wrong guesses that the solved draws happened to miss. After none in a sample, 3 is
# the 95% bound. More would cost flows where the guesses are good.
_UNSEEN_ERRORS = 3.0
# A variance is believed only if no draw makes up more than this share of it, and if this many hits were solved.
_LARGEST_SHARE, _FEWEST_HITS = 0.2, 30


@dataclass(frozen=True, eq=False)
class Sums:
    """Sums over independent draws of three terms, whose means are the event's probability, its entries per hour,
    and the probability of having no solution.

    Attributes
    ----------
    hits
        The draws that were solved and found to be in the event.
    products, largest
        The sums of the terms' products, and the largest square of each term.
    error_squares
        Summed over the batches, the square that one typical wrong guess would add to each term.
    """

    draws: int = 0
    hits: int = 0
    batches: int = 0
    totals: Floats = field(default_factory=lambda: np.zeros(3))
    products: Floats = field(default_factory=lambda: np.zeros((3, 3)))
    largest: Floats = field(default_factory=lambda: np.zeros(3))
    error_squares: Floats = field(default_factory=lambda: np.zeros(3))

    @classmethod
    def of(cls, terms: Floats, hits: int, error_squares: Floats | None = None) -> "Sums":
        """Sum one batch, given its three terms by draws."""
        error_squares = np.zeros(3) if error_squares is None else error_squares
        return cls(terms.shape[1], hits, 1, terms.sum(axis=1), terms @ terms.T, (terms**2).max(axis=1), error_squares)

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.draws + other.draws,
            self.hits + other.hits,
            self.batches + other.batches,
            self.totals + other.totals,
            self.products + other.products,
            np.maximum(self.largest, other.largest),
            self.error_squares + other.error_squares,
        )

    @property
    def means(self) -> Floats:
        return self.totals / max(self.draws, 1)

    @property
    def _squares(self) -> Floats:
        return self.products + np.diag(_UNSEEN_ERRORS * self.error_squares / max(self.batches, 1))

    @property
    def covariance(self) -> Floats:
        """The covariance of the means."""
        return (self._squares / max(self.draws, 1) - np.outer(self.means, self.means)) / max(self.draws - 1, 1)

    def half_width(self, term: int = EVENT) -> float:
        """Return the relative half-width of a mean's 95% interval (eq. 16). It is infinite before any hit."""
        if not self.hits or self.totals[term] <= 0:
            return np.inf
        return float(Z_95 * np.sqrt(max(self.covariance[term, term], 0.0)) / self.means[term])

    def is_steady(self, term: int = EVENT) -> bool:
        """Tell whether a variance rests on enough draws to be believed."""
        return self.hits >= _FEWEST_HITS and bool(self.largest[term] <= _LARGEST_SHARE * self._squares[term, term])

    @property
    def effective_samples(self) -> float:
        """How many hits of equal weight would give the same precision (Kish)."""
        squares = self._squares[EVENT, EVENT]
        return float(max(self.totals[EVENT], 0.0) ** 2 / squares) if self.hits and squares > 0 else 0.0
