"""The cells in which a simulation counts each output's values.

They cover the whole real line: narrow near the output's bulk, and wider with the distance from it. Further edges
lie at the study's limits, and on both sides of each value that the output takes again and again.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.grid.outputs import Outputs
from pfdf.operation.evaluate import Evaluator
from pfdf.operation.model import Model
from pfdf.operation.outputs.registry import KINDS
from pfdf.sampling.designs import Sampler
from pfdf.sampling.states import StateTable

# The cells of one output, and the recurring values that get edges of their own: resolution against memory.
GRADED_CELLS = 768
MOST_ATOMS = 128

# Half of the graded cells lie within this many standard deviations, or within this share of the widest swing.
_BULK_SD, _BULK_OF_SWING = 4.0, 1 / 8
# Powers closer than this are the same to the AC flow.
_POWER_NOISE_PU = 1e-7
# Some outputs rest at one value in nearly all states, so that a pilot cannot tell how far they move. Their bulk is at
# least this share of the system's load, or this many p.u. A wider one blurs small moves, a narrower one large ones.
_RESTING_SHARE_OF_LOAD, _RESTING_PU = 0.02, 0.01


@dataclass(frozen=True, eq=False)
class Cells:
    """For each output, the middle and the half-width of its bulk, and its further edges, padded with infinity."""

    centre: Floats
    bulk: Floats
    edges: Floats

    @property
    def shape(self) -> tuple[int, int]:
        """Outputs by cells."""
        return len(self.centre), GRADED_CELLS + self.edges.shape[1]

    @cached_property
    def _edged(self) -> list[tuple[int, Floats]]:
        rows = (row[np.isfinite(row)] for row in self.edges)
        return [(k, row) for k, row in enumerate(rows) if len(row)]

    def locate(self, values: Floats) -> Ints:
        """Return the cell of each value (outputs by states), numbered through all the outputs."""
        half, offset = GRADED_CELLS / 2, values - self.centre[:, None]
        graded = np.abs(offset)
        graded += self.bulk[:, None]
        np.divide((half - 0.5) * self.bulk[:, None], graded, out=graded)
        np.copysign(np.subtract(half - 0.5, graded, out=graded), offset, out=graded)
        graded += half
        cells = graded.astype(np.intp)
        cells += self.shape[1] * np.arange(len(cells))[:, None]
        for k, edges in self._edged:
            cells[k] += edges.searchsorted(values[k], side="right")
        return cells


def noise_levels(model: Model, outputs: Outputs) -> Floats:
    """Return the distance within which two values of each output count as one."""
    return np.array([KINDS[kind].resolution or _POWER_NOISE_PU * model.network.base_mva for kind in outputs.kinds])


def limit_edges(model: Model, outputs: Outputs) -> list[Floats]:
    """Return, for each output, the edges that part its violations from the rest. An edge belongs to the cell above."""
    edges: dict[str, list[float]] = {name: [] for name in outputs.names}
    for limit in model.limits:
        if limit.output in edges:
            edge = limit.threshold if limit.side == "above" else np.nextafter(limit.threshold, np.inf)
            edges[limit.output].append(edge)
    return [np.unique(found) for found in edges.values()]


def pilot_signals(sampler: Sampler, table: StateTable, count: int, rng: np.random.Generator) -> Floats:
    """Return ``count`` random states, and then some in which each input with a rare state takes its rarest."""
    rare = [k for k, one in enumerate(table.inputs) if one.probability.min() * count < 2]
    stressed = min(len(rare), count)
    signals = sampler.crude(count + stressed, rng)
    states = table.quantiles(rng.random((len(table.inputs), stressed)))
    for turn, k in enumerate(rare):
        states[k, turn % stressed] = table.inputs[k].probability.argmin()
    signals[table.rows, count:] = table.signals(states)
    return signals


def choose_cells(evaluator: Evaluator, values: Floats, random: int) -> Cells:
    """Fit cells to a pilot's values (outputs by states), of which the first ``random`` are drawn without stress."""
    model, outputs = evaluator.model, evaluator.outputs
    solved = ~np.isnan(values[0])
    usual, values = values[:, :random][:, solved[:random]], values[:, solved]
    if not usual.size:
        usual = values = evaluator.values(model.mean[:, None]).values
    noise, centre = noise_levels(model, outputs), np.median(usual, axis=1)
    swing = np.abs(values - centre[:, None]).max(axis=1)
    bulk = np.max([_BULK_SD * usual.std(axis=1), _BULK_OF_SWING * swing, GRADED_CELLS * noise], axis=0)
    bulk = np.maximum(bulk, _least_bulk(model, outputs, resting=swing <= noise))
    further = []
    for row, close, limits in zip(values, noise, limit_edges(model, outputs), strict=True):
        atoms = _atoms(row, close)
        further.append(np.unique(np.concatenate([limits, atoms - close, atoms + close])))
    edges = np.full((len(further), max(map(len, further))), np.inf)
    for row, found in zip(edges, further, strict=True):
        row[: len(found)] = found
    return Cells(centre, bulk, edges)


def _least_bulk(model: Model, outputs: Outputs, resting: Bools) -> Floats:
    """Return a bulk for the outputs that rest at 0, and the idle units and held voltages that the pilot saw."""
    load_mw = np.abs(model.operating_points(model.mean[:, None]).demand_mva.real).sum()
    at_zero = [name for name, kind in KINDS.items() if kind.rests_at_zero]
    in_mw = np.isin(outputs.kinds, at_zero) | (resting & (outputs.kinds == "pg"))
    return _RESTING_SHARE_OF_LOAD * load_mw * in_mw + _RESTING_PU * (resting & (outputs.kinds == "vm"))


def _atoms(values: Floats, noise: float) -> Floats:
    """Return the values that recur, or all of them if most do."""
    ordered = np.sort(values)
    starts = np.flatnonzero(np.diff(ordered, prepend=-np.inf) > noise)
    counts = np.diff(starts, append=len(ordered))
    commonest = np.argsort(-counts, kind="stable")[:MOST_ATOMS]
    if 2 * len(starts) > len(values):
        commonest = commonest[counts[commonest] > 2]
    return ordered[starts[commonest] + counts[commonest] // 2]
