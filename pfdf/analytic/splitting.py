"""Choose the regions: split the inputs that cause the most error in one expansion, as exact AC flows measure it."""

from dataclasses import dataclass

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.analytic.linearization import Centre, Targets
from pfdf.analytic.pieces import VARIANCE
from pfdf.analytic.probes import draw_probes
from pfdf.analytic.regions import Atlas, Partition
from pfdf.inputs.evaluate import Evaluator

_CANDIDATES = 10
_TRIAL_BLOCKS = 4
_BACKGROUNDS = 3
# Going through this many states of a joint input costs as much as the rest of a region.
_STATES_PER_REGION = 1500
# Blocks count by their probability to this power, since the rare ones are the tails.
_TAIL_POWER = 0.6
# Errors are in standard deviations of the output. A larger one, or a flow with no solution, counts as this.
_LARGEST_ERROR = 1.0


class Bisection:
    """Ever finer blocks of one input's states. Each step halves the block with the most spread, by 2-means.

    Attributes
    ----------
    distance
        Each state's distance from the mean.
    labels, left
        For one block, two blocks and so on: each state's block, and the share of the spread that is left inside them.
    """

    def __init__(self, atlas: Atlas, k: int) -> None:
        piece = atlas.piece(k)
        self._x, self._probability = piece.table[: len(piece.dual), 0].T, piece.probability
        self.distance = np.linalg.norm(self._x, axis=1)
        self.labels: list[Ints] = [np.zeros(len(self._x), dtype=np.intp)]
        self._spreads = [self._spread(self.labels[0] == 0)]
        self._whole = self._spreads[0] or 1.0
        self.left = [1.0]

    def reach(self, blocks: int) -> bool:
        """Go on to this many blocks, and say whether the input has enough different states."""
        while len(self.labels) < blocks and max(self._spreads) > 1e-14 * self._whole:
            labels, widest = self.labels[-1].copy(), int(np.argmax(self._spreads))
            labels[self._upper_half(np.flatnonzero(labels == widest))] = len(self._spreads)
            self._spreads[widest] = self._spread(labels == widest)
            self._spreads.append(self._spread(labels == len(self._spreads)))
            self.labels.append(labels)
            self.left.append(min(sum(self._spreads) / self._whole, 0.98 * self.left[-1]))
        return len(self.labels) >= blocks

    def _spread(self, members: np.ndarray) -> float:
        x, probability = self._x[members], self._probability[members]
        mass = probability.sum()
        return float(probability @ ((x - probability @ x / mass) ** 2).sum(axis=1) * mass ** (_TAIL_POWER - 1))

    def _upper_half(self, members: Ints) -> Ints:
        probability = self._probability[members]
        x = self._x[members] - probability @ self._x[members] / probability.sum()
        along = x @ np.linalg.eigh((x.T * probability) @ x)[1][:, -1] if x.shape[1] > 1 else x[:, 0]
        order = np.argsort(along, kind="stable")
        mass, moment = probability[order], (probability * along)[order]
        lower, upper = np.cumsum(mass)[:-1], np.cumsum(mass[::-1])[-2::-1]
        gain = np.cumsum(moment)[:-1] ** 2 / lower + np.cumsum(moment[::-1])[-2::-1] ** 2 / upper
        return members[order[1 + np.argmax(gain * (np.diff(along[order]) > 0)) :]]


@dataclass(frozen=True, eq=False)
class _Errors:
    """Squared errors of the expansion, inputs by outputs: of each input alone, and of each with all the others."""

    alone: Floats
    together: Floats

    def total(self, left: Floats) -> Floats:
        """Return the mean error over the outputs, for rows that give the spread left in each input."""
        return np.sqrt(left**2 @ self.alone + left @ self.together).mean(axis=-1)


def choose_partitions(
    atlas: Atlas, evaluator: Evaluator, targets: Targets, centre: Centre, *, regions: int, tolerance: float
) -> tuple[list[Partition], int]:
    """Return ever finer partitions, from one region to at most ``regions``, and the count of flows that they took.

    The evaluator and the targets have the same outputs, a sample of all. Splitting stops early when the mean error
    is under ``tolerance`` standard deviations.
    """
    partitions: list[Partition] = [{}]
    if regions < 2 or not atlas.sources:
        return partitions, 0
    candidates, spread = _candidates(atlas, targets, centre)
    if not candidates:
        return partitions, 0
    shared = {id(atlas.piece(k)): k for k in candidates}
    by_piece = {piece: Bisection(atlas, k) for piece, k in shared.items()}
    cuts = [by_piece[id(atlas.piece(k))] for k in candidates]
    errors, flows = _measure(atlas, evaluator, targets, centre, dict(zip(candidates, cuts, strict=True)), spread)
    blocks, left = np.ones(len(cuts), dtype=int), np.ones(len(cuts))
    tables = {k: len(one.probability) / _STATES_PER_REGION for k in atlas.sources if (one := atlas.source(k)).width > 1}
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
        best = int(np.argmax((error - errors.total(trials)) / np.log(costs[options] / work(blocks))))
        blocks[options[best]] += 1
        left = trials[best]
        partitions.append({candidates[k]: cuts[k].labels[blocks[k] - 1] for k in np.flatnonzero(blocks > 1)})
    return partitions, flows


def _candidates(atlas: Atlas, targets: Targets, centre: Centre) -> tuple[list[int], Floats]:
    """Return the inputs with the greatest share in the outputs' variance, and each output's standard deviation."""
    terms = np.empty((len(targets.forms), 2, atlas.padded))
    level, spread = targets.expand(centre, terms=terms).summary()
    spread = np.where(spread > 1e-9 * np.maximum(np.abs(level), 1), spread, np.inf)
    shares = ((terms[:, 0] / spread[:, None]) ** 2).sum(axis=0) * centre.region.moments[VARIANCE]
    model = atlas.model
    share = np.bincount(atlas.source_of, shares[: len(atlas.source_of)], len(model.inputs))
    ranked = [k for k in np.argsort(-share, kind="stable").tolist() if share[k] > 0][:_CANDIDATES]
    if model.reactive_limits:
        # A unit that fails takes its reactive range with it, which no slope shows.
        owners = np.searchsorted(model.starts, model.unit_signals, "right") - 1
        units = model.network.generators
        largest = np.argsort((units.qmin_mvar - units.qmax_mvar)[model.unit_rows], kind="stable")[:_CANDIDATES]
        ranked = list(dict.fromkeys([*ranked, *owners[largest].tolist()]))
    return ranked, spread


def _measure(
    atlas: Atlas, evaluator: Evaluator, targets: Targets, centre: Centre, cuts: dict[int, Bisection], spread: Floats
) -> tuple[_Errors, int]:
    """Move each input to a few of its blocks, with the others at their mean and at random states.

    It goes to their centres. An input with many signals goes to their outskirts, which no centre comes near.
    """
    backgrounds = np.column_stack([centre.region.centre, draw_probes(atlas, np.zeros(_BACKGROUNDS), 1).signals])
    designs, weights = [], []
    for k, cut in cuts.items():
        source = atlas.source(k)
        cut.reach(_TRIAL_BLOCKS)
        labels = cut.labels[:_TRIAL_BLOCKS][-1]
        mass = (labels == np.arange(labels.max() + 1)[:, None]) * source.probability
        points = mass @ source.values / mass.sum(axis=1, keepdims=True)
        if source.width > 1:
            points = source.values[np.argmax(mass**0.25 * cut.distance, axis=1)]
        points = np.vstack([source.mean, points])
        design = np.repeat(backgrounds[:, None, :], len(points), axis=1)
        design[atlas.signals_of(k)] = points.T[:, :, None]
        designs.append(design)
        weights.append(mass.sum(axis=1) ** _TAIL_POWER)
    signals = np.concatenate(designs, axis=1).reshape(len(backgrounds), -1)
    error = (evaluator.values(signals).values - np.asarray(targets.expand(centre, signals).probed)) / spread[:, None]
    error = error.reshape(len(spread), -1, _BACKGROUNDS + 1)
    alone, together = [], []
    ends = np.cumsum([design.shape[1] for design in designs])
    for weight, one in zip(weights, np.split(error, ends[:-1], axis=1), strict=True):
        moved = one[:, 1:] - one[:, :1]
        alone.append(_squared(moved[:, :, 0]) @ weight)
        together.append(_squared(moved[:, :, 1:] - moved[:, :, :1]).mean(axis=2) @ weight)
    return _Errors(np.array(alone), np.array(together)), signals.shape[1]


def _squared(error: Floats) -> Floats:
    return np.fmin(error**2, _LARGEST_ERROR**2)
