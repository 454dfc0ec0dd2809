"""What a simulation keeps of the states that it has solved. Its size does not depend on their number."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.operation.evaluate import Evaluation
from pfdf.sampling.cells import Cells

# Sums whose scatter between batches gives a standard error.
_WITH_ERROR = ("below", "above", "crossings", "first_moment", "unsolved", "unsolved_entries", "load_lost")


class Part(NamedTuple):
    """Solved states, their weights, whether a transition led to each, and their `Overloads.sums`."""

    evaluation: Evaluation
    weights: Floats
    entered: Bools
    overloads: Floats


@dataclass(frozen=True, eq=False)
class Tally:
    """Sums over the states of one batch or of several, weighted by hours or by samples.

    Attributes
    ----------
    sums
        ``below``, ``above`` and ``crossings`` are outputs by cells, and belong to each cell's upper edge.
        ``first_moment`` and ``second_moment`` are per output, about its centre. ``weight``, ``batches``, ``flows``,
        ``unsolved``, ``unsolved_entries``, ``load_lost`` and ``hunted`` are scalars.
        ``hunted_by`` is per voltage control, and ``overloads`` holds the `Overloads.sums`.
    squares
        For some of the sums, each batch's sum squared over its weight, added up.
    low, high
        The least and the greatest value in each cell; infinite in one that is empty.
    """

    sums: Mapping[str, Floats]
    low: Floats
    high: Floats
    squares: Mapping[str, Floats] = field(default_factory=dict)

    def plus(self, batch: "Tally") -> "Tally":
        """Return a new tally with one more batch, so that an interrupt never leaves half of one added."""
        squares = {name: np.square(batch.sums[name]) / batch.sums["weight"] for name in _WITH_ERROR}
        return Tally(
            {name: self.sums.get(name, 0.0) + part for name, part in batch.sums.items()},
            np.minimum(self.low, batch.low),
            np.maximum(self.high, batch.high),
            {name: self.squares.get(name, 0.0) + part for name, part in squares.items()},
        )

    @property
    def batches(self) -> int:
        return int(self.sums.get("batches", 0))

    def arrays(self) -> dict[str, Floats]:
        """Return the contents by name, for a checkpoint."""
        sums = {f"sum_{name}": part for name, part in self.sums.items()}
        squares = {f"square_{name}": part for name, part in self.squares.items()}
        return {"low": self.low, "high": self.high, **sums, **squares}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Floats]) -> "Tally":
        sums, squares = (
            {name.removeprefix(prefix): part for name, part in arrays.items() if name.startswith(prefix)}
            for prefix in ("sum_", "square_")
        )
        return cls(sums, arrays["low"], arrays["high"], squares)

    @classmethod
    def empty(cls) -> "Tally":
        return cls({}, np.array(np.inf), np.array(-np.inf))


def tally_batch(cells: Cells, parts: Iterable[Part]) -> Tally:
    """Count one batch."""
    counter = _Counter(cells)
    for part in parts:
        counter.add(*part)
    return counter.tally()


class _Counter:
    def __init__(self, cells: Cells) -> None:
        outputs, size = cells.shape[0], np.prod(cells.shape)
        self._cells = cells
        self._mass, self._steps = np.zeros(size), np.zeros(size)
        self._low, self._high = np.full(size, np.inf), np.full(size, -np.inf)
        self._first, self._second = np.zeros(outputs), np.zeros(outputs)
        self._scalars = dict.fromkeys(("weight", "flows", "unsolved", "unsolved_entries", "load_lost", "hunted"), 0.0)
        self._hunted_by = np.zeros(1)
        self._overloads = np.zeros((2, 1))
        self._last_solved, self._last_cells = False, np.zeros((outputs, 1), dtype=np.intp)

    def add(self, evaluation: Evaluation, weights: Floats, entered: Bools, overloads: Floats) -> None:
        self._overloads = self._overloads + overloads
        solved, scalars = evaluation.solved, self._scalars
        solved_before = np.concatenate([[self._last_solved], solved[:-1]])
        self._last_solved = bool(solved[-1])
        scalars["weight"] += weights.sum()
        scalars["flows"] += len(weights)
        scalars["unsolved"] += weights[~solved].sum()
        scalars["unsolved_entries"] += np.count_nonzero(entered & (solved != solved_before)) / 2
        scalars["load_lost"] += float(weights @ evaluation.load_lost_mw)
        if (hunting := evaluation.flows.hunting) is not None:
            scalars["hunted"] += weights[solved & evaluation.flows.hunted].sum()
            self._hunted_by = self._hunted_by + hunting @ (weights * solved)
        # For the crossings an unsolved state lies at the output's centre, so a step into it leaves either tail.
        values = evaluation.values if solved.all() else np.where(solved, evaluation.values, self._cells.centre[:, None])
        at = self._cells.locate(values)
        self._add_crossings(at, entered)
        if not solved.all():
            at, values = at.compress(solved, axis=1), values.compress(solved, axis=1)
        self._add_values(at, values, weights[solved])

    def _add_values(self, at: Ints, values: Floats, weights: Floats) -> None:
        np.add.at(self._mass, at.ravel(), np.tile(weights, len(at)))
        np.minimum.at(self._low, at.ravel(), values.ravel())
        np.maximum.at(self._high, at.ravel(), values.ravel())
        offset = values - self._cells.centre[:, None]
        self._first += offset @ weights
        self._second += np.square(offset, out=offset) @ weights

    def _add_crossings(self, at: Ints, linked: Bools) -> None:
        """A transition adds 1 at its lower cell and takes 1 at its higher: summed, 1 at each edge between."""
        if linked.any():
            rise = np.zeros((len(at), len(linked) + 1))
            np.subtract(at[:, :1], self._last_cells, out=rise[:, :1])
            np.subtract(at[:, 1:], at[:, :-1], out=rise[:, 1:-1])
            rise.clip(-1, 1, out=rise)
            rise[:, np.flatnonzero(~linked)] = 0
            np.add.at(self._steps, self._last_cells[:, 0], rise[:, 0])
            np.add.at(self._steps, at.ravel(), np.diff(rise, axis=1).ravel())
        self._last_cells = at[:, -1:]

    def tally(self) -> Tally:
        mass, steps, low, high = (
            one.reshape(self._cells.shape) for one in (self._mass, self._steps, self._low, self._high)
        )
        above = np.zeros_like(mass)
        above[:, :-1] = np.cumsum(mass[:, :0:-1], axis=1)[:, ::-1]
        sums = {
            "below": np.cumsum(mass, axis=1),
            "above": above,
            # Up and down alike, so half of them go each way.
            "crossings": np.cumsum(steps, axis=1) / 2,
            "first_moment": self._first,
            "second_moment": self._second,
            "hunted_by": self._hunted_by,
            "overloads": self._overloads,
        }
        scalars = {name: np.array(value) for name, value in (self._scalars | {"batches": 1.0}).items()}
        return Tally(sums | scalars, low, high)
