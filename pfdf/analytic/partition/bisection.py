"""Ever finer blocks of one input's states."""

from dataclasses import dataclass

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.analytic.partition.blocks import Block

# Blocks count by their probability to this power. A lower one spends more blocks on the tails, and fewer on the bulk.
TAIL_POWER = 0.6
# Scores this close are a tie, which goes to the first. Otherwise round-off would decide between equal units.
_TIE = 1e-6


def first_best(scores: Floats) -> int:
    """Return the position of the first score that ties with the greatest."""
    best = scores.item(scores.argmax())
    return int((scores >= best - _TIE * abs(best)).argmax())


@dataclass(frozen=True, eq=False)
class Split:
    """The block of each of an input's states, and the planes that made the blocks.

    Plane ``k`` is a block, a normal and a level. It moved the states of that block beyond it to block ``k + 1``.
    """

    labels: Ints
    planes: tuple[tuple[int, Floats, float], ...] = ()

    @property
    def count(self) -> int:
        return len(self.planes) + 1

    def locate(self, signals: Floats) -> Ints:
        """Return the block of any values of the input's signals (signals by states)."""
        labels = np.zeros(signals.shape[1], dtype=np.intp)
        for new, (old, normal, level) in enumerate(self.planes, 1):
            labels[(labels == old) & (normal @ signals > level)] = new
        return labels


class Bisection:
    """Each step halves the block with the most spread, by 2-means along its principal axis.

    Attributes
    ----------
    distance
        Each state's distance from the mean.
    splits, left
        For one block, two blocks and so on: the split, and the share of the spread that is left inside its blocks.
    """

    def __init__(self, whole: Block) -> None:
        self._whole, self._points = whole, whole.x.T * whole.scale
        self.distance = np.linalg.norm(self._points, axis=1)
        self.splits, self.left = [Split(np.zeros(len(self.distance), dtype=np.intp))], [1.0]
        self._spreads = [self._spread(self.splits[0].labels == 0)]
        self._total = self._spreads[0] or 1.0

    def reach(self, blocks: int) -> bool:
        """Go on to this many blocks, and say whether the input has enough different states."""
        while len(self.splits) < blocks and max(self._spreads) > 1e-14 * self._total:
            last, widest, new = self.splits[-1], first_best(np.array(self._spreads)), len(self.splits)
            axis, level = self._best_plane(np.flatnonzero(last.labels == widest))
            labels = np.where((last.labels == widest) & (self._points @ axis > level), new, last.labels)
            normal = (axis * self._whole.scale) @ self._whole.dual
            self.splits.append(
                Split(labels, (*last.planes, (widest, normal, float(level + normal @ self._whole.centre))))
            )
            self._spreads[widest] = self._spread(labels == widest)
            self._spreads.append(self._spread(labels == new))
            self.left.append(min(sum(self._spreads) / self._total, 0.98 * self.left[-1]))
        return len(self.splits) >= blocks

    def _spread(self, members: np.ndarray) -> float:
        points, probability = self._points[members], self._whole.probability[members]
        mass = probability.sum()
        return float(probability @ ((points - probability @ points / mass) ** 2).sum(axis=1) * mass ** (TAIL_POWER - 1))

    def _best_plane(self, members: Ints) -> tuple[Floats, float]:
        probability, axis = self._whole.probability[members], np.ones(1)
        mean = probability @ self._points[members] / probability.sum()
        points = self._points[members] - mean
        if len(mean) > 1:
            axis = np.linalg.eigh((points.T * probability) @ points)[1][:, -1]
        order = (along := points @ axis).argsort(kind="stable")
        along, mass = along[order], probability[order]
        weighed = np.array([mass, mass * along])
        lower, upper = weighed.cumsum(axis=1)[:, :-1], weighed[:, ::-1].cumsum(axis=1)[:, -2::-1]
        gain = lower[1] ** 2 / lower[0] + upper[1] ** 2 / upper[0]
        at = first_best(gain * (along[1:] - along[:-1] > 1e-9 * (along[-1] - along[0])))
        return axis, float(mean @ axis + (along[at] + along[at + 1]) / 2)
