"""A sample of states with a great deficit or surplus of power, which shows what the design points have missed.

The grid bends most along its total transfer. So a voltage that one failed unit raises may fall when two fail, which no
slope at the design point shows.
"""

from dataclasses import dataclass

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.analytic.exact.additive import Tilt, draw, sums_in, tilt_to
from pfdf.analytic.exact.slopes import surplus_terms
from pfdf.analytic.exact.space import StateSpace

# The surplus is tilted to these standard deviations from its mean. Each tilt draws states for so many bus voltages,
# within these bounds. A large grid needs fewer, since no two of its units weigh as much.
_DEPTHS, _VOLTAGES, _STATES = (-6.0, -4.0, -2.5, 2.5, 4.0), 4000, (24, 64)


@dataclass(frozen=True, eq=False)
class Sample:
    """Equally many states from each of some ``tilts``, and the ``weights`` with which they stand for the true law."""

    tilts: list[Tilt]
    rows: Ints
    weights: Floats

    @classmethod
    def draw(cls, space: StateSpace, tilts: list[Tilt], each: int, rng: np.random.Generator) -> "Sample":
        rows = np.hstack([draw(space, tilt.law, each, rng).T for tilt in tilts]).T
        densities = [each / (tilt.weight(sums_in(tilt.terms, rows)) + 1e-300) for tilt in tilts]
        return cls(tilts, rows, 1 / np.sum(densities, axis=0))

    def missed(self, violates: Bools, points: list[Tilt], heavy: float) -> Floats:
        """Return the weight of each violation that would be ``heavy`` at every design point, and 0 elsewhere."""
        if not violates.any():
            return np.zeros(len(self.rows))
        rows, missed = self.rows[violates], np.zeros(len(self.rows))
        beyond = [point.weight(sums_in(point.terms, rows)) > heavy for point in points]
        missed[violates] = self.weights[violates] * np.all(beyond, axis=0)
        return missed

    def centred_on(self, space: StateSpace, missed: Floats) -> tuple[Floats, Tilt]:
        """Return a law of the coordinates' states round the missed ones, and the tilt that found most of those."""
        weights = np.repeat(np.sqrt(missed) / np.sqrt(missed).sum(), self.rows.shape[1])
        law = 0.9 * np.bincount(self.rows.ravel(), weights, len(space.probability)) + 0.1 * space.probability
        return law, self.tilts[weights.reshape(len(self.tilts), -1).sum(axis=1).argmax()]


def stressed_states(space: StateSpace) -> Sample:
    terms = surplus_terms(space)
    plain = tilt_to(space, terms, mean := float(space.probability @ terms))
    tilts = [tilt_to(space, np.sign(z) * terms, np.sign(z) * mean + abs(z) * plain.spread) for z in _DEPTHS]
    each = int(np.clip(_VOLTAGES // len(space.model.network.buses), *_STATES))
    return Sample.draw(space, tilts, each, np.random.default_rng(1))
