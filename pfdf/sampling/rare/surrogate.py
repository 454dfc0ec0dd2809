"""A guess at the margin of any state, from the nearest state that has been solved. It costs no flow."""

from dataclasses import dataclass

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.grid.points import Flows
from pfdf.sampling.rare.columns import Columns
from pfdf.sampling.rare.planes import Linearizer, Planes

# More planes, more of them with curvature, and curvature in more directions all guess better and cost time.
_MOST_PLANES, _MOST_CURVED, _DIRECTIONS = 400, 32, 48
# A solved state is worth a plane of its own if its guess is off by this share of its margin, or of its spread.
_MISJUDGED = 0.1
# A plane with less than this share of another's slopes is flat, and says nothing of what lies beyond a kink.
_FLAT = 1e-3
# How a margin was guessed: by a quadratic, by a plane, or from a state with fewer outages.
QUADRATIC, PLANE, OTHER_OUTAGES = SORTS = range(3)


@dataclass(frozen=True, eq=False)
class Guesses(Columns):
    """The guessed margins of some states, the sort of each guess, and whether a second plane disputes its sign."""

    margin: Floats
    sort: Ints
    disputed: Bools


class Surrogate:
    """Second-order Taylor series in the output's arguments, which follow any dispatch and any rating exactly.

    ``leading`` are the planes of the design points, the heaviest first. Those of ``seen`` that they guess poorly are
    added. ``sample`` holds the signals of typical draws, along whose principal directions the curvature is kept.
    """

    def __init__(self, linearizer: Linearizer, leading: Planes, seen: Planes, sample: Floats) -> None:
        self._linearizer, self._switches = linearizer, linearizer.space.switches
        arguments = linearizer.arguments(sample)
        arguments -= arguments.mean(axis=1, keepdims=True)
        arguments[-1] = 0.0
        directions, sizes, _ = np.linalg.svd(arguments, full_matrices=False)
        self._directions = directions[:, : np.clip(np.count_nonzero(sizes > 1e-6 * sizes[0]), 1, _DIRECTIONS)]
        self._hessians = [self._hessian(flows) for flows in leading.flows[:_MOST_CURVED]]
        intact = seen.take(np.flatnonzero(~seen.off.any(axis=0) & seen.solved)[: int(leading.off.any(axis=0).all())])
        self._use(leading + intact)
        error = np.abs(self._guess(seen.arguments, seen.off).margin - seen.margin)
        wanted = np.flatnonzero(~(error <= _MISJUDGED * np.maximum(np.abs(seen.margin), seen.spread) + 1e-12))
        wanted = wanted[np.argsort(seen.off[:, wanted].sum(axis=0) * (seen.margin[wanted] < 0), kind="stable")]
        planes = self._planes + seen.take(wanted[: max(_MOST_PLANES - len(self._planes), _MOST_PLANES // 4)])
        flat = np.zeros((self._directions.shape[1],) * 2)
        for k in range(len(self._hessians), min(len(planes), _MOST_CURVED)):
            self._hessians.append(self._hessian(planes.flows[k]) if planes.solved[k] else flat)
        self._use(planes)

    def _hessian(self, flows: Flows) -> Floats:
        linearizer = self._linearizer
        return linearizer.limit_state.sign * np.nan_to_num(linearizer.derivatives.hessian(flows, self._directions))

    def _use(self, planes: Planes) -> None:
        """Take these planes, and rank their sets of outages by how far each moves the margin."""
        self._planes, self._places = planes, self._directions.T @ planes.arguments
        # A state with no solution stands for a flat plane that is well outside the event, or inside its complement.
        far = 10 * np.abs(planes.margin[planes.solved]).max(initial=1e-3)
        self._margins = np.nan_to_num(planes.margin, nan=far if self._linearizer.limit_state.complement else -far)
        self._offsets = self._margins - (planes.gradient * planes.arguments).sum(axis=0)
        if not planes.off.any():
            self._sets, self._set_of = planes.off[:, :1], np.zeros(len(planes), dtype=np.intp)
            self._ranks: Floats = np.ones(1)
            return
        self._sets, set_of = np.unique(planes.off, axis=1, return_inverse=True)
        self._set_of, effects = set_of.ravel(), np.zeros(self._sets.shape[1])
        nearest = self._nearest(self._places, np.zeros(len(planes), dtype=np.intp))[0]
        intact = self._taylor(planes.arguments, self._places, nearest)
        np.maximum.at(effects, self._set_of, np.abs(self._margins - intact))
        # A set ranks above all the sets that it contains.
        effects = (effects[:, None] * (self._sets.T * 1.0 @ ~self._sets == 0)).max(axis=0)
        self._ranks = np.argsort(np.lexsort((self._sets.sum(axis=0), effects))).astype(np.float64) + 1

    def guess(self, signals: Floats) -> Guesses:
        """Guess the margins of some states."""
        return self._guess(self._linearizer.arguments(signals), signals[self._switches] == 0)

    def _guess(self, arguments: Floats, off: Bools) -> Guesses:
        planes, count = self._planes, arguments.shape[1]
        if not len(planes):
            return Guesses(np.full(count, -1.0), np.full(count, OTHER_OUTAGES), np.zeros(count, dtype=bool))
        # A state goes to the highest ranked set of outages among its own, and there to the nearest plane.
        places, chosen = self._directions.T @ arguments, np.zeros(count, dtype=np.intp)
        if len(self._ranks) > 1:
            chosen = np.argmax(((~off).T.astype("f4") @ self._sets.astype("f4") == 0) * self._ranks, axis=1)
        nearest, at_event = self._nearest(places, chosen)
        margin = self._taylor(arguments, places, nearest)
        # The nearest plane may lie short of a kink, so the nearest one at the event is asked too.
        second, other = margin.copy(), np.flatnonzero(at_event != nearest)
        second[other] = self._taylor(arguments[:, other], places[:, other], at_event[other])
        flat = planes.spread[nearest] < _FLAT * planes.spread[at_event]
        margin = np.where(flat & planes.solved[nearest], np.maximum(margin, second), margin)
        sort = np.where(nearest < len(self._hessians), QUADRATIC, PLANE)
        sort[(planes.off[:, nearest] != off).any(axis=0)] = OTHER_OUTAGES
        return Guesses(margin, sort, (margin >= 0) != (second >= 0))

    def _taylor(self, arguments: Floats, places: Floats, which: Ints) -> Floats:
        """Return each state's margin by the series at a given plane."""
        planes, curvature = self._planes, np.zeros(len(which))
        margin = self._offsets[which] + np.einsum("ij,ij->j", planes.gradient[:, which], arguments)
        for k in np.unique(which[which < len(self._hessians)]):
            steps = places.compress(which == k, axis=1) - self._places[:, [k]]
            curvature[which == k] = (steps * (self._hessians[k] @ steps)).sum(axis=0) / 2
        # A parabola comes back up far behind its plane's state, where the output does not.
        return margin + np.minimum(curvature, np.abs(margin - self._margins[which]) / 2 + planes.spread[which])

    def _nearest(self, places: Floats, sets: Ints) -> Ints:
        """Return the nearest plane of each state's set, and the nearest that is in the event or at its edge, if any."""
        nearest = np.empty((2, len(sets)), dtype=np.intp)
        for number in np.unique(sets):
            states, own = np.flatnonzero(sets == number), np.flatnonzero(self._set_of == number)
            centres, at_event = self._places[:, own], self._planes.at_event[own]
            closeness = places[:, states].T @ centres - (centres**2).sum(axis=0) / 2
            nearest[:, states] = own[np.argmax(closeness, axis=1)]
            if at_event.any():
                nearest[1, states] = own[at_event][np.argmax(closeness[:, at_event], axis=1)]
        return nearest
