"""The curves of many outputs, held as arrays and made into `Curve` objects when they are asked for."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, fields
from math import isnan

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.grid.outputs import UNITS
from pfdf.results.curve import Curve, Cuts

# Round-off in the transforms is near 1e-16 at each point of a lattice, and a tail sums hundreds of them.
FLOOR = 1e-12


def tie(level: Floats) -> Floats:
    """Return the distance within which two levels differ by round-off alone."""
    return 1e-11 * np.maximum(np.abs(level), 1)


@dataclass(frozen=True, eq=False)
class Tables:
    """One row for each output. ``below`` and ``frequency`` are tabulated at ``levels``."""

    levels: Floats
    below: Floats
    frequency: Floats
    mean: Floats
    std: Floats
    omitted: Floats
    level_error: Floats

    @classmethod
    def empty(cls, outputs: int, levels: int) -> "Tables":
        wide, narrow = (np.empty((outputs, levels)) for _ in range(3)), (np.empty(outputs) for _ in range(3))
        return cls(*wide, *narrow, np.empty((outputs, 2)))

    @classmethod
    def of_mixture(
        cls,
        levels: Floats,
        below: Floats,
        frequency: Floats,
        moments: Floats,
        centre: Floats,
        unsolved: float,
        fastest_exit: float,
    ) -> "Tables":
        """Finish a mixture, whose ``moments`` are its probability and two moments about ``centre``.

        Levels that lie just either side of one value, as the first two and the last two do, are made equal, so that
        any probability between them is an atom. No set is left more often than its probability times
        ``fastest_exit``, which cuts off round-off in the tails of the frequency.
        """
        total = moments[:, 0]
        shift = moments[:, 1] / total
        low, high = (np.round(ends.mean(axis=1), 10) for ends in (levels[:, :2], levels[:, -2:]))
        constant = high - low < 100 * tie(high)
        low[constant] = high[constant] = np.round((centre + shift)[constant], 10)
        gaps = np.diff(levels)
        row, at = np.nonzero((gaps > 0) & (gaps < 2.1 * tie(np.maximum(-low, high))[:, None]))
        levels[row, at] = levels[row, at + 1] = np.round(levels[row, at] + gaps[row, at] / 2, 10)
        np.clip(np.maximum.accumulate(levels, axis=1, out=levels), low[:, None], high[:, None], out=levels)
        levels[:, :2], levels[:, -2:] = low[:, None], high[:, None]
        below[:, 0], below[:, -1] = 0.0, total
        np.minimum(np.maximum.accumulate(below, axis=1, out=below), total.clip(0, 1)[:, None], out=below)
        lesser = np.minimum(below, below[:, -1:] - below)
        np.minimum(frequency, fastest_exit * lesser * (lesser >= FLOOR), out=frequency)
        frequency[constant] = 0.0
        return cls(
            levels,
            below,
            frequency,
            mean=np.where(constant, low, centre + shift),
            std=np.sqrt((moments[:, 2] / total - shift**2).clip(0)) * ~constant,
            omitted=np.round(1 - unsolved - total, 14).clip(0),
            level_error=np.full((len(total), 2), np.nan),
        )

    def put(self, rows: Ints, block: "Tables") -> None:
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(block, field.name)

    def curve(self, row: int, name: str, why_timeless: str) -> Curve:
        """Return one row as a curve. ``why_timeless`` is empty if it has frequencies."""
        below = self.below[row]
        low, high = self.level_error[row].tolist()
        return Curve(
            name,
            UNITS[name.partition(":")[0]],
            self.mean.item(row),
            self.std.item(row),
            FLOOR,
            Cuts(self.levels[row], below, below[-1] - below, None if why_timeless else self.frequency[row]),
            None if isnan(low) else (low, high),
            why_timeless,
            omitted_probability=self.omitted.item(row),
        )


class Curves(Mapping[str, Curve]):
    """The curves of a solve, by name. ``make`` builds one from its row and its name."""

    def __init__(self, names: Iterable[str], make: Callable[[int, str], Curve]) -> None:
        self._row, self._make = {name: row for row, name in enumerate(names)}, make

    def __getitem__(self, name: str) -> Curve:
        return self._make(self._row[name], name)

    def __reduce__(self) -> tuple[type, tuple[list[tuple[str, Curve]]]]:
        return dict, (list(self.items()),)

    def __contains__(self, name: object) -> bool:
        return name in self._row

    def __iter__(self) -> Iterator[str]:
        return iter(self._row)

    def __len__(self) -> int:
        return len(self._row)
