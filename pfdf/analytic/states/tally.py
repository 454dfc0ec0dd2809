"""The curves of many outputs from weighted states, held in cells so that memory does not grow with the states."""

from math import prod
from typing import NamedTuple

import numpy as np

from pfdf._core import sampled_baseline as kernel
from pfdf._core.dispatch import fastest
from pfdf._types import Floats, Ints
from pfdf.analytic.states.ratings import RatingsInForce
from pfdf.analytic.states.space import States
from pfdf.grid.outputs import Outputs
from pfdf.operation.evaluate import Evaluation
from pfdf.operation.model import Model
from pfdf.operation.outputs.registry import UNITS
from pfdf.results.curve import Curve, Cuts

# Cells for each output. Between two, a 1% tail is off by about 0.5%; a large grid takes half as many, for memory.
_CELLS, _MANY_OUTPUTS = 384, 5000
# Two tallies are merged in runs of this many cells: more leave the cache, and fewer cost more calls.
_MERGED_AT_ONCE = 4096
# Values this close to zero or to a set point are that atom. The AC flow's tolerance leaves about as much.
_ATOM = 1e-9


class Part(NamedTuple):
    """States that are solved together. Those with no ``weight`` are there as ends of transitions.

    ``edges`` lists the transitions (2 by transitions), and ``flux`` holds half the flux of each.
    """

    seed: int
    states: States
    weight: Floats
    edges: Ints
    flux: Floats
    random: bool


class Bins:
    """Where the cells of each output lie. ``pilot`` holds outputs by a few states, which set their places.

    Each limit and each usual atom (zero, and a bus's set point) is at a cell's edge, where the curves are exact.
    """

    def __init__(self, model: Model, outputs: Outputs, set_points: Floats, pilot: Floats, tolerance: float) -> None:
        self.why_timeless, pilot = model.why_timeless, pilot[:, ~np.isnan(pilot[0])]
        pilot = pilot if pilot.size else np.zeros((len(outputs), 1))
        low, self.centre, high = np.quantile(pilot, [0.05, 0.5, 0.95], axis=1)
        self.scale = np.maximum(0.75 * (high - low), np.ptp(pilot, axis=1) / 12)
        # An output that the pilot leaves still, but for the flows' tolerance, may move after a rare outage. Its cells
        # are wide, and its value lies in the middle of one, so that the noise crosses no level.
        of_power = np.isin(outputs.kinds, ["p", "q", "s", "pg"])
        noise = 3 * tolerance * np.where(of_power, model.network.base_mva, np.where(outputs.kinds == "loading", 100, 1))
        self.scale = np.where(self.scale > noise, self.scale, np.where(outputs.kinds == "vm", 0.01, 10.0))
        self.centre += self.scale / _CELLS
        self.atoms = np.column_stack([0 * self.scale, np.full(len(outputs), np.inf)])
        self.atoms[outputs.kinds == "vm", 1] = set_points[outputs.positions[outputs.kinds == "vm"]]
        limits, row = np.full((len(outputs), 2), np.inf), {name: k for k, name in enumerate(outputs.names)}
        for limit in model.limits:
            if limit.output in row:
                limits[row[limit.output], int(limit.side == "above")] = limit.threshold
        self.splitters = np.hstack([self.atoms - _ATOM, self.atoms + _ATOM, limits])
        self.ratings = RatingsInForce(model, outputs)
        self.shape = len(outputs), 6 + (_CELLS if len(outputs) < _MANY_OUTPUTS else _CELLS // 2)


class Tally:
    """Probability and crossings by cell, each with its sum of squares, and the least and greatest value in the cell.

    Attributes
    ----------
    solved, unsolved, unsolved_frequency, load_lost_mw
        The weight of the states with an AC solution and of those without, the entries into those, and the mean load
        cut off.
    unsolved_rows
        The rows of the background that have no solution, from the parts that are not random.
    """

    def __init__(self, bins: Bins) -> None:
        self._bins, self._moments = bins, np.zeros((bins.shape[0], 2))
        self._cells = np.tile([0, 0, 0, 0, np.inf, -np.inf], (prod(bins.shape), 1))
        self._used: Ints | None = None
        self.solved = self.unsolved = self.unsolved_frequency = self.load_lost_mw = self._resolution = 0.0
        self.unsolved_rows = np.empty(0, dtype=np.intp)
        self._unsolved_squares = np.zeros(2)
        self._excess = np.zeros((2, len(bins.ratings)))

    @property
    def unsolved_errors(self) -> Floats:
        """The standard errors of ``unsolved`` and of its frequency."""
        return np.sqrt(self._unsolved_squares + np.array([self._resolution**2, 0]))

    @property
    def rating_in_force(self) -> dict[str, float]:
        return self._bins.ratings.factors(self._excess)

    def add(self, part: Part, found: Evaluation, excess: Floats) -> None:
        """Add solved states, and their sums for `RatingsInForce`.

        A step into collapse ends a stay in either tail, as a step to the middle would.
        """
        weight, ends = part.weight, found.solved[part.edges]
        either = ends.any(axis=0)
        fastest(kernel.tally)(
            np.ascontiguousarray(found.values),
            solved=np.flatnonzero(found.solved),
            weight=weight,
            edges=np.ascontiguousarray(part.edges[:, either], dtype=np.intp),
            flux=part.flux[either],
            random=part.random,
            centre=self._bins.centre,
            scale=self._bins.scale,
            splitters=self._bins.splitters,
            cells=self._cells.reshape(*self._bins.shape, 6),
            moments=self._moments,
        )
        self.solved += float(weight[found.solved].sum())
        self.unsolved += float(weight[~found.solved].sum())
        self.unsolved_frequency += float(part.flux[ends[0] != ends[1]].sum())
        self.load_lost_mw += float(weight @ found.load_lost_mw)
        self._excess += excess
        if part.random:
            self._resolution = float(np.median(weight[weight > 0]))
            self._unsolved_squares += weight**2 @ ~found.solved, part.flux**2 @ (ends[0] != ends[1])
        else:
            self.unsolved_rows = np.append(self.unsolved_rows, part.states.indices[~found.solved & (weight > 0)])

    def shrink(self) -> None:
        """Drop the empty cells, which are about half. The tally can then only be merged into another."""
        cells = self._cells
        self._used = np.flatnonzero(np.isfinite(cells[:, 4]) | (cells[:, 2] != 0) | (cells[:, 3] != 0))
        self._cells = cells.take(self._used, axis=0)

    def merge(self, later: "Tally") -> None:
        """Add the tally of later parts."""
        for first in range(0, len(later._cells), _MERGED_AT_ONCE):
            run = slice(first, first + _MERGED_AT_ONCE)
            at = run if later._used is None else later._used[run]
            own, other = self._cells[at], later._cells[run]
            least, greatest = np.minimum(own[:, 4], other[:, 4]), np.maximum(own[:, 5], other[:, 5])
            own += other
            own[:, 4], own[:, 5] = least, greatest
            self._cells[at] = own
        for name in (
            "_moments",
            "_excess",
            "_unsolved_squares",
            "solved",
            "unsolved",
            "unsolved_frequency",
            "load_lost_mw",
        ):
            setattr(self, name, getattr(self, name) + getattr(later, name))
        self.unsolved_rows = np.append(self.unsolved_rows, later.unsolved_rows)
        self._resolution = later._resolution or self._resolution

    def curve(self, row: int, name: str) -> Curve:
        """Return one output's curve. Its errors are those of sampling, and at least what one more state would add."""
        cells = self._cells.reshape(*self._bins.shape, 6)[row].copy()
        cells[:, 2:4] = cells[:, 2:4].cumsum(axis=0)
        cells = cells[np.isfinite(cells[:, 4])] if self.solved else np.zeros((1, 6))
        levels = cells[:, 4:].ravel()
        for atom in self._bins.atoms[row]:
            levels[np.abs(levels - atom) <= _ATOM] = atom
        (below, below_squares), (crossings, crossing_squares) = (
            at_cuts(cells[:, :2].cumsum(axis=0)).T,
            at_cuts(cells[:, 2:4]).T,
        )
        above, above_squares = at_cuts(cells[::-1, :2].cumsum(axis=0))[::-1].T
        error = np.sqrt(np.minimum(below_squares, above_squares) + self._resolution**2)
        crossings = crossings * (crossings > 1e-13 * crossings.max())
        step = crossing_squares.max() / (crossings.max() or 1.0)
        crossing_error = np.sqrt(crossing_squares.clip(0) + step**2)
        timed = not self._bins.why_timeless
        errors = (error, crossing_error if timed else None) if self._resolution else ()
        cuts = Cuts(levels, below.clip(0, 1), above.clip(0, 1), crossings if timed else None, *errors)
        shift, square = self._moments[row] / (self.solved or 1.0)
        mean = float(np.clip(self._bins.centre[row] + shift, levels[0], levels[-1]))
        std = float(np.sqrt(max(square - shift**2, 0))) * (levels[-1] > levels[0])
        level_error = None if self._resolution else (0.0, 0.0)
        return Curve(name, UNITS[name.partition(":")[0]], mean, std, 0.0, cuts, level_error, self._bins.why_timeless)


def at_cuts(after: Floats) -> Floats:
    """Turn a running sum after each cell, or atom, into its values at the lower and the upper end of each."""
    cuts = np.zeros((2 * len(after), *after.shape[1:]))
    cuts[1::2], cuts[2::2] = after, after[:-1]
    return cuts
