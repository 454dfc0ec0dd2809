"""Where to look for a limit's design points, since it may have two: a flow overloads either way, and a loss too."""

import numpy as np
from scipy.special import ndtri

from pfdf._types import Floats, Ints
from pfdf.analytic.exact.additive import Tilt, tilt_to, with_law
from pfdf.analytic.exact.space import StateSpace

_ANGLES = np.linspace(0, 2 * np.pi, 12, endpoint=False)
# The circle is no wider than this many standard deviations. Farther out, bounded inputs all lie at their ends.
_WIDEST = 5.0
# A summit of the circle is worth a search if it has come this share as far from the mean as the design point has.
_HIGH_ENOUGH = 0.6


def headings(space: StateSpace, channels: Floats, level: float) -> list[Tilt]:
    """Tilt a complex flow each way along its axis of most variance, and then toward where its mean has come to lie."""
    centred = channels - np.add.reduceat(channels * space.probability, space.starts[:-1], axis=1)[:, space.owner]
    axis, tilts = np.linalg.eigh((centred * space.probability) @ centred.T)[1][:, -1], []
    for way in (axis, -axis):
        tilt = tilt_to(space, way @ channels, level)
        if way @ (mean := channels @ tilt.law) > 0:
            tilts.append(tilt_to(space, mean / np.hypot(*mean) @ channels, level, tilt.strength))
    return tilts


class Circles:
    """Circles through design points, in the inputs' normal scores. All states on one are about equally likely."""

    def __init__(self, space: StateSpace) -> None:
        self._space, self._order = space, np.lexsort((space.first_signal, space.owner))
        probability, self._scores = space.probability[self._order], np.empty(len(self._order))
        below = np.cumsum(probability) - space.owner
        self._scores[self._order] = ndtri((below - probability / 2).clip(1e-12, 1 - 1e-12))
        self._mean_scores = np.add.reduceat(space.probability * self._scores, space.starts[:-1])
        self._upper_edges = 100 * space.owner + ndtri(below.clip(1e-12, 1 - 1e-12))
        self._upper_edges[space.starts[1:] - 1] += 40

    def through(self, point: Tilt, guess: Floats) -> Floats:
        """Return scores, by angles and coordinates, from a design point round toward the slopes at the mean.

        The two directions differ by the output's curvature, so their plane is where it can rise a second time.
        """
        space = self._space
        along, across = np.add.reduceat(self._scores * [point.law, space.probability * guess], space.starts[:-1], 1)
        across -= np.add.reduceat(space.probability * guess, space.starts[:-1]) * self._mean_scores
        along -= self._mean_scores
        along /= np.linalg.norm(along) + 1e-100
        across -= (across @ along) * along
        across /= np.linalg.norm(across) + 1e-100
        radius = min(np.sqrt(2 * max(point.entropy, 0)), _WIDEST)
        return radius * (np.outer(np.cos(_ANGLES), along) + np.outer(np.sin(_ANGLES), across))

    def states(self, scores: Floats) -> Ints:
        return self._order[np.searchsorted(self._upper_edges, scores + 100 * np.arange(scores.shape[1]))]

    def second_summit(self, circle: Floats, rises: Floats, guess: Floats) -> Tilt | None:
        """Given how far the output rises over its mean round a circle, tilt to its best summit but the first."""
        summits = (rises >= np.roll(rises, 1)) & (rises > np.roll(rises, -1)) & (np.cos(_ANGLES) < 0.7)
        best = np.argmax(rises * summits)
        if not summits[best] or rises[best] < _HIGH_ENOUGH * max(rises[0], 0):
            return None
        space = self._space
        tilt = tilt_to(space, circle[best][space.owner] * self._scores, 0.9 * circle[best] @ circle[best])
        return with_law(space, tilt, guess, tilt.law)
