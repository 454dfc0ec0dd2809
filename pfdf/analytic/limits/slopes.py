"""The terms of a margin round the mean of a law, from flows in which one coordinate moves at a time.

Every coordinate of the space must have one signal, or be a normal score.
"""

from collections.abc import Callable, Iterator

import numpy as np

from pfdf._types import Floats
from pfdf.analytic.limits.additive import Tilt
from pfdf.analytic.states.space import StateSpace

# A coordinate steps by this share of about two standard deviations: for a slope, and both ways for a parabola.
_SHORT_STEP, _LONG_STEP = 0.1, 0.7


class _Steps:
    """The signals at the mean of a law, and a step from there for each coordinate that is ``moving``."""

    def __init__(self, space: StateSpace, law: Floats, share: float) -> None:
        x = space.first_signal
        centre = space.nearest_to_mean(law)
        far = space.farthest_from(centre, law)
        self.offsets = x - space.sums(law * x)[space.owner]
        self.moving = np.flatnonzero(x[far] != x[centre])
        rows = np.tile(centre, (len(self.moving) + 1, 1))
        rows[np.arange(len(self.moving)), self.moving] = far[self.moving]
        signals = space.signals(space.states_of(rows))
        gaps = (x[far] - x[centre])[self.moving]
        per_unit = (signals[:, :-1] - signals[:, -1:]) / gaps
        # A coordinate with two states steps to each of them.
        self.has_two = np.diff(space.starts)[self.moving] == 2
        self.forth = np.where(self.has_two, self.offsets[far[self.moving]], share * gaps)
        self.back = np.where(self.has_two, self.offsets[centre[self.moving]], -share * gaps)
        self.mean = signals[:, -1:] - per_unit @ self.offsets[centre[self.moving], None]
        self._per_unit = per_unit

    def signals(self, *steps: Floats) -> Floats:
        """Return the signals after each of some lists of steps, and last at the mean."""
        return np.hstack([*(self.mean + self._per_unit * step for step in steps), self.mean])


def terms_at_mean(space: StateSpace, solve: Callable[[Floats], Floats]) -> Iterator[Floats]:
    """Yield each margin as a sum of parabolas. ``solve`` turns signals into margins by states."""
    steps = _Steps(space, space.probability, _LONG_STEP)
    for margins in solve(steps.signals(steps.forth, steps.back)):
        forth, back = (margins[:-1] - margins[-1]).reshape(2, -1) / [steps.forth, steps.back]
        slope, curvature = np.zeros((2, len(space.coordinates)))
        curvature[steps.moving] = (forth - back) / (steps.forth - steps.back)
        slope[steps.moving] = forth - curvature[steps.moving] * steps.forth
        terms = steps.offsets * (slope[space.owner] + curvature[space.owner] * steps.offsets)
        terms[: space.starts[1]] += margins[-1]
        yield terms


def local_terms(space: StateSpace, tilt: Tilt, solve: Callable[[Floats], Floats]) -> Floats:
    """Return terms that have the margin's value and slopes at the tilted mean, and keep their own curvature."""
    steps = _Steps(space, tilt.law, _SHORT_STEP)
    margins = solve(steps.signals(steps.forth))
    weighted = tilt.law * steps.offsets
    held = space.sums(weighted * (tilt.terms - tilt.means[space.owner])) / (
        space.sums(weighted * steps.offsets) + 1e-300
    )
    change = np.zeros(len(space.coordinates))
    change[steps.moving] = (margins[:-1] - margins[-1]) / steps.forth - held[steps.moving]
    terms = tilt.terms + change[space.owner] * steps.offsets
    terms[: space.starts[1]] += margins[-1] - tilt.mean
    return terms
