"""Choose the regions: split the inputs that cause the most error in one expansion, as exact AC flows measure it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.analytic.partition.bisection import TAIL_POWER, Bisection, Split, first_best
from pfdf.analytic.partition.columns import Columns

# Each of this many inputs is moved to this many blocks, with the others at their mean and at this many random states.
# More of any finds a better split, for more flows.
_CANDIDATES, _TRIAL_BLOCKS, _BACKGROUNDS = 10, 4, 3
# Going through this many states of a joint input costs as much as the rest of a region.
_STATES_PER_REGION = 1500
# Errors are in standard deviations of the output. A larger one, or a flow with no solution, counts as this.
_LARGEST_ERROR = 1.0


@dataclass(frozen=True, eq=False)
class _Errors:
    """Squared errors of the expansion, inputs by outputs: of each input alone, and of each with all the others."""

    alone: Floats
    together: Floats

    def total(self, left: Floats) -> Floats:
        """Return the mean error over the outputs, for rows that give the spread left in each input."""
        return np.sqrt(left**2 @ self.alone + left @ self.together).mean(axis=-1)


def choose_splits(
    columns: Columns, shares: Floats, error_at: Callable[[Floats], Floats], *, regions: int, tolerance: float
) -> dict[int, Split]:
    """Return the splits of some inputs, which make at most ``regions`` regions, or a mean error under ``tolerance``.

    ``shares`` is each column's part in the variance of some outputs. ``error_at(signals)`` returns the error of
    their expansion around the mean, in standard deviations: outputs by states.
    """
    if not (candidates := _candidates(columns, shares)):
        return {}
    by_block = {at: Bisection(columns.blocks[at]) for at in {columns.whole[k] for k in candidates}}
    cuts = [by_block[columns.whole[k]] for k in candidates]
    errors = _measure(columns, dict(zip(candidates, cuts, strict=True)), error_at)
    blocks, left = np.ones(len(cuts), dtype=int), np.ones(len(cuts))
    tables = {k: len(columns.source(k).probability) / _STATES_PER_REGION for k in columns.wide}
    own = np.array([tables.pop(k, 0.0) for k in candidates])

    def work(blocks: Ints) -> Floats:
        """Count regions, and the long tables that each must go through: its own blocks of them, or the whole."""
        return blocks.prod(axis=-1) * (1 + sum(tables.values()) + (own / blocks).sum(axis=-1))

    tables_alone = float(work(blocks)) - 1
    most = tables_alone + regions + min(7 * tables_alone, regions / 2)
    while (error := errors.total(left)) > tolerance:
        costs = work(blocks + np.eye(len(cuts), dtype=int))
        options = [k for k in np.flatnonzero(costs <= most) if cuts[k].reach(blocks[k] + 1)]
        if not options:
            break
        trials = np.tile(left, (len(options), 1))
        trials[np.arange(len(options)), options] = [cuts[k].left[blocks[k]] for k in options]
        best = first_best((error * (1 + 1e-4) - errors.total(trials)) / np.log(costs[options] / work(blocks)))
        blocks[options[best]] += 1
        left = trials[best]
    return {candidates[k]: cuts[k].splits[blocks[k] - 1] for k in np.flatnonzero(blocks > 1)}


def _candidates(columns: Columns, shares: Floats) -> list[int]:
    """Return the inputs with the greatest share in the outputs' variance."""
    model, ranked = columns.model, list[int]()
    share = np.bincount(columns.owner, shares[: len(columns.owner)], len(model.inputs)).astype(float)
    while len(ranked) < _CANDIDATES and share.any():
        ranked.append(first_best(share))
        share[ranked[-1]] = 0
    if model.reactive_limits:
        # A unit that fails takes its reactive range with it, which no slope shows.
        owners = np.searchsorted(model.starts, model.unit_signals, "right") - 1
        units = model.network.generators
        largest = np.argsort((units.qmin_mvar - units.qmax_mvar)[model.unit_rows], kind="stable")[:_CANDIDATES]
        ranked = list(dict.fromkeys([*ranked, *owners[largest].tolist()]))
    return ranked


def _measure(columns: Columns, cuts: dict[int, Bisection], error_at: Callable[[Floats], Floats]) -> _Errors:
    """Move each input to a few of its blocks, with the others at their mean and at random states.

    It goes to their centres. An input with many signals goes to their outskirts, which no centre comes near.
    """
    backgrounds = np.column_stack([columns.model.mean, columns.draw(np.zeros(_BACKGROUNDS), seed=1)])
    designs, weights = [], []
    for k, cut in cuts.items():
        source = columns.source(k)
        cut.reach(_TRIAL_BLOCKS)
        labels = cut.splits[:_TRIAL_BLOCKS][-1].labels
        mass = (labels == np.arange(labels.max() + 1)[:, None]) * source.probability
        points = mass @ source.values / mass.sum(axis=1, keepdims=True)
        if source.width > 1:
            points = source.values[[first_best(row**0.25 * cut.distance) for row in mass]]
        points = np.vstack([source.mean, points])
        design = np.repeat(backgrounds[:, None, :], len(points), axis=1)
        design[columns.signals_of(k)] = points.T[:, :, None]
        designs.append(design)
        weights.append(mass.sum(axis=1) ** TAIL_POWER)
    error = error_at(np.concatenate(designs, axis=1).reshape(len(backgrounds), -1))
    error = error.reshape(len(error), -1, _BACKGROUNDS + 1)
    alone, together = [], []
    ends = np.cumsum([design.shape[1] for design in designs])
    for weight, one in zip(weights, np.split(error, ends[:-1], axis=1), strict=True):
        moved = one[:, 1:] - one[:, :1]
        alone.append(_squared(moved[:, :, 0]) @ weight)
        together.append(_squared(moved[:, :, 1:] - moved[:, :, :1]).mean(axis=2) @ weight)
    return _Errors(np.array(alone), np.array(together))


def _squared(error: Floats) -> Floats:
    return np.fmin(error**2, _LARGEST_ERROR**2)
