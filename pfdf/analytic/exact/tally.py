"""The curves of many outputs from weighted states, held in cells so that memory does not grow with the states."""

import numpy as np

from pfdf._core import sampled_baseline as kernel
from pfdf._core.dispatch import fastest
from pfdf._types import Floats, Ints
from pfdf.grid.outputs import UNITS, Outputs
from pfdf.inputs.compiled import ExactValues
from pfdf.inputs.model import Model
from pfdf.results.curve import Curve, Cuts

# Cells for each output. Between two, a 1% tail is off by about 0.5%; a large grid takes half as many, for memory.
_CELLS, _MANY_OUTPUTS = 384, 5000
# Values this close to zero or to a set point are that atom. The AC flow's tolerance leaves about as much.
_ATOM = 1e-9


class Tally:
    """Probability and crossings by cell. ``pilot`` holds outputs by a few states, which set the cells' places.

    Each limit and each usual atom (zero, and a bus's set point) is at a cell's edge, where the curves are exact.

    Attributes
    ----------
    solved, unsolved, unsolved_frequency, load_lost_mw
        The weight of the states with an AC solution and of those without, the entries into those, and the mean load
        cut off.
    """

    def __init__(self, model: Model, outputs: Outputs, set_points: Floats, pilot: Floats, tolerance: float) -> None:
        self._why_timeless, pilot = model.why_timeless, pilot[:, ~np.isnan(pilot[0])]
        pilot = pilot if pilot.size else np.zeros((len(outputs), 1))
        low, self._centre, high = np.quantile(pilot, [0.05, 0.5, 0.95], axis=1)
        self._scale = np.maximum(0.75 * (high - low), np.ptp(pilot, axis=1) / 12)
        # An output that the pilot leaves still, but for the flows' tolerance, may move after a rare outage. Its cells
        # are wide, and its value lies in the middle of one, so that the noise crosses no level.
        of_power = np.isin(outputs.kinds, ["p", "q", "s", "pg"])
        noise = 3 * tolerance * np.where(of_power, model.network.base_mva, np.where(outputs.kinds == "loading", 100, 1))
        self._scale = np.where(self._scale > noise, self._scale, np.where(outputs.kinds == "vm", 0.01, 10.0))
        self._centre += self._scale / _CELLS
        self._atoms = np.column_stack([0 * self._scale, np.full(len(outputs), np.inf)])
        self._atoms[outputs.kinds == "vm", 1] = set_points[outputs.positions[outputs.kinds == "vm"]]
        limits, row = np.full((len(outputs), 2), np.inf), {name: k for k, name in enumerate(outputs.names)}
        for limit in model.limits:
            if limit.output in row:
                limits[row[limit.output], int(limit.side == "above")] = limit.threshold
        self._splitters = np.hstack([self._atoms - _ATOM, self._atoms + _ATOM, limits])
        self._cells = np.zeros((len(outputs), 6 + (_CELLS if len(outputs) < _MANY_OUTPUTS else _CELLS // 2), 6))
        self._cells[..., 4], self._cells[..., 5] = np.inf, -np.inf
        self._moments = np.zeros((len(outputs), 2))
        self.solved = self.unsolved = self.unsolved_frequency = self.load_lost_mw = self._resolution = 0.0

    def add(self, found: ExactValues, weight: Floats, edges: Ints, flux: Floats, *, random: bool) -> None:
        """Add states, and transitions between them (2 by transitions) with half the flux of each.

        A step into collapse ends a stay in either tail, as a step to the middle would.
        """
        ends = found.solved[edges]
        either = ends.any(axis=0)
        fastest(kernel.tally)(
            np.ascontiguousarray(found.values),
            solved=np.flatnonzero(found.solved),
            weight=weight,
            edges=np.ascontiguousarray(edges[:, either], dtype=np.intp),
            flux=flux[either],
            random=random,
            centre=self._centre,
            scale=self._scale,
            splitters=self._splitters,
            cells=self._cells,
            moments=self._moments,
        )
        self.solved += float(weight[found.solved].sum())
        self.unsolved += float(weight[~found.solved].sum())
        self.unsolved_frequency += float(flux[ends[0] != ends[1]].sum())
        self.load_lost_mw += float(weight @ found.load_lost_mw)
        if random:
            self._resolution = float(np.median(weight[weight > 0]))

    def curve(self, row: int, name: str) -> Curve:
        """Return one output's curve. Its errors are those of sampling, and at least what one more state would add."""
        cells = self._cells[row].copy()
        cells[:, 2:4] = cells[:, 2:4].cumsum(axis=0)
        cells = cells[np.isfinite(cells[:, 4])] if self.solved else np.zeros((1, 6))
        levels = cells[:, 4:].ravel()
        for atom in self._atoms[row]:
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
        timed = not self._why_timeless
        errors = (error, crossing_error if timed else None) if self._resolution else ()
        cuts = Cuts(levels, below.clip(0, 1), above.clip(0, 1), crossings if timed else None, *errors)
        shift, square = self._moments[row] / (self.solved or 1.0)
        mean = float(np.clip(self._centre[row] + shift, levels[0], levels[-1]))
        std = float(np.sqrt(max(square - shift**2, 0))) * (levels[-1] > levels[0])
        level_error = None if self._resolution else (0.0, 0.0)
        return Curve(name, UNITS[name.partition(":")[0]], mean, std, 0.0, cuts, level_error, self._why_timeless)


def at_cuts(after: Floats) -> Floats:
    """Turn a running sum after each cell, or atom, into its values at the lower and the upper end of each."""
    cuts = np.zeros((2 * len(after), *after.shape[1:]))
    cuts[1::2], cuts[2::2] = after, after[:-1]
    return cuts
