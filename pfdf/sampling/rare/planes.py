"""Tangent planes of the limit-state function at solved states, and the tilt that each plane calls for."""

from dataclasses import dataclass, replace

import numpy as np

from pfdf._types import Bools, Floats
from pfdf.grid.network import PQ
from pfdf.operation.linearize import Derivatives
from pfdf.sampling.rare.columns import Columns
from pfdf.sampling.rare.limit_state import LimitState
from pfdf.sampling.rare.space import Space
from pfdf.sampling.rare.tilts import Ray, Tilts, with_outages

# Arrays of states or arguments by columns are kept to about this size: the cache against the overhead of a call.
_CELLS_AT_ONCE = 400_000
# A difference spans this many standard deviations each way: long enough to step over a unit's block of output.
_DIFFERENCE_STD = 0.3
# A state this near to the level, in standard deviations, is at the event's edge. Nearer would cost more steps.
_EDGE_STD = 0.05


@dataclass(frozen=True, eq=False)
class Planes(Columns):
    """Solved states, and the tangent plane at each.

    Attributes
    ----------
    margin
        The limit-state function there. NaN if the state has no solution, and its slopes are then 0.
    signals, shift, off
        The state, the independent scores of its shifted variables, and the switches that are off.
    arguments, gradient
        The output's arguments (see `pfdf.operation.linearize`), and the margin's derivatives by them.
    slopes, spread
        Its derivatives by the signals, and roughly the standard deviation of the plane.
    flows
        Each state's own `Flows`.
    """

    margin: Floats
    signals: Floats
    shift: Floats
    off: Bools
    arguments: Floats
    gradient: Floats
    slopes: Floats
    spread: Floats
    flows: np.ndarray

    @property
    def solved(self) -> Bools:
        return ~np.isnan(self.margin)

    @property
    def at_event(self) -> Bools:
        """Which states lie in the event, or at its edge."""
        return self.margin >= -_EDGE_STD * self.spread


@dataclass(frozen=True, eq=False)
class DesignPoints(Columns):
    """States on the way to the event, each with a law that aims at the part of the event that it shows."""

    planes: Planes
    tilts: Tilts


class Linearizer:
    """Makes tangent planes, at one AC flow each, and aims tilts along them."""

    def __init__(self, space: Space, limit_state: LimitState) -> None:
        self.space, self.limit_state, self.derivatives = space, limit_state, Derivatives(limit_state.evaluator)
        model = space.model
        self._by_differences = not model.linear_dispatch or bool(model.ratings.rules or self.derivatives.set_points)
        self._is_loading = limit_state.evaluator.outputs.kinds[0] == "loading"
        self._tall = max(2 * len(model.network.buses), len(model.mean))

    def arguments(self, signals: Floats) -> Floats:
        """Return the output's arguments. The direct one of a loading is the factor on its rating."""
        arguments = np.hstack([self.derivatives.arguments(signals[:, part]) for part in _parts(signals, self._tall)])
        if self._is_loading:
            arguments[-1] = self.limit_state.rating_factor(signals)
        return arguments

    def at(self, signals: Floats, shift: Floats, off: Bools | None = None) -> Planes:
        """Solve states with exactly these switches off, or none. There may be no states."""
        space, signals = self.space, signals.copy()
        off = np.zeros((len(space.switches), signals.shape[1]), dtype=bool) if off is None else off
        on = np.where(signals[space.switches] == 0, space.model.mean[space.switches, None], signals[space.switches])
        signals[space.switches] = on * ~off
        if not signals.shape[1]:
            rows = np.empty((self.derivatives.argument_count, 0))
            return Planes(rows[0], signals, shift, off, rows, rows, signals, rows[0], np.empty(0, dtype=object))
        size = self.limit_state.at_once
        parts = [slice(k, k + size) for k in range(0, signals.shape[1], size)]
        planes = [self._solved(signals[:, part], shift[:, part], off[:, part]) for part in parts]
        return sum(planes[1:], planes[0])

    def _solved(self, signals: Floats, shift: Floats, off: Bools) -> Planes:
        limit_state, arguments = self.limit_state, self.arguments(signals)
        margin, flows = limit_state.solve(signals)
        gradient, solved = np.zeros(arguments.shape), np.flatnonzero(flows.solved)
        if len(solved):
            gradient[:, solved] = limit_state.sign * np.nan_to_num(self.derivatives.gradient(flows.take(solved)))
        if self._is_loading:
            gradient[-1, solved] = -limit_state.sign * limit_state.level
        own = np.array([flows.take(slice(k, k + 1)) for k in range(len(margin))], dtype=object)
        slopes = self._slopes(signals, gradient)
        return Planes(margin, signals, shift, off, arguments, gradient, slopes, self.space.spread(slopes), own)

    def released_slopes(self, plane: Planes) -> Floats:
        """Return one solved plane's slopes. For a voltage, those that it has once no unit holds it."""
        outputs, flows = self.limit_state.evaluator.outputs, plane.flows[0]
        if not (self.space.model.reactive_limits and outputs.kinds[0] == "vm"):
            return plane.slopes
        kind = flows.kind.copy()
        kind[outputs.positions[0]] = PQ
        gradient = self.limit_state.sign * np.nan_to_num(self.derivatives.gradient(replace(flows, kind=kind)))
        return self._slopes(plane.signals, gradient)

    def _slopes(self, signals: Floats, gradient: Floats) -> Floats:
        """Carry gradients to the signals: by formula, or by differences of the arguments, which cost no flow."""
        if not self._by_differences:
            return self.derivatives.by_signals(signals, gradient)
        space, slopes = self.space, np.zeros(signals.shape)
        moving = np.setdiff1d(np.flatnonzero(space.signal_std), space.model.outage_signals)
        # States that differ in their branch outages alone share their differences.
        _, first, group = np.unique(signals[moving], axis=1, return_index=True, return_inverse=True)
        for number, k in enumerate(first if len(moving) else ()):
            own = np.flatnonzero(group.ravel() == number)
            if not gradient[:, own].any():
                continue
            ends = signals[moving, k] + np.outer([-_DIFFERENCE_STD, _DIFFERENCE_STD], space.signal_std[moving])
            ends = np.where(np.isnan(space.two_values[:, moving]), ends, space.two_values[:, moving])
            trials = np.repeat(signals[:, [k]], ends.size, axis=1)
            trials[np.tile(moving, 2), np.arange(ends.size)] = ends.ravel()
            low, high = np.split(self.arguments(trials), 2, axis=1)
            slopes[np.ix_(moving, own)] = ((high - low) / (ends[1] - ends[0])).T @ gradient[:, own]
        return slopes

    def aimed(self, planes: Planes, start: Tilts | None = None) -> DesignPoints:
        """Tilt a law for each solved plane until the plane's mean is at the level.

        The ``start`` is by default the true law, given the plane's outages.
        """
        space, tilts = self.space, []
        for part in _parts(planes.margin, len(space.owner)):
            own = planes.take(part)
            law = with_outages(space, own.off) if start is None else start.take(part)
            tilts.append(self._aim(own, law, space.terms(own.slopes), (own.slopes * own.signals).sum(axis=0)))
        return DesignPoints(planes, sum(tilts[1:], tilts[0]))

    def swept(self, plane: Planes) -> DesignPoints:
        """Like `aimed` for one plane, but with the true dispatch in every state of every tabulated input in turn.

        Under a merit order a flow can rise and fall again with the load, which no slope describes.
        """
        space, terms = self.space, []
        for rows, values in space.tables:
            trials = np.repeat(plane.signals, len(values), axis=1)
            trials[rows] = values.T
            terms.append(trials)
        rises = (self.arguments(np.hstack(terms)) - plane.arguments).T @ plane.gradient
        here = sum((plane.slopes[one.rows] * plane.signals[one.rows]).sum(axis=0) for one in space.shifted)
        return DesignPoints(plane, self._aim(plane, with_outages(space, plane.off), rises, here))

    def _aim(self, planes: Planes, start: Tilts, terms: Floats, here: Floats | float) -> Tilts:
        """``here`` is the sum of the terms and of the shifted variables' part, at the planes' own states."""
        mean, direction = self.space.by_shift(planes.slopes, planes.shift)
        ray = Ray(self.space, start, terms, direction)
        return ray.aim(here - planes.margin - mean + (direction * planes.shift).sum(axis=0) - ray.mean)


def _parts(columns: Floats, height: int) -> list[slice]:
    """Split the last axis of an array, so that no part makes too large a table of this height."""
    size = max(_CELLS_AT_ONCE // (height + 1), 1)
    return [slice(k, k + size) for k in range(0, max(columns.shape[-1], 1), size)]
