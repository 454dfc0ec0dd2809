"""The curves of many outputs, held as arrays and made into `Curve` objects when they are asked for."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, fields
from math import isnan

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.operation.outputs.registry import UNITS
from pfdf.results.curve import Curve, Cuts

# Round-off in the transforms adds about 1e-15 to a probability, which leaves three digits here.
FLOOR = 1e-12


@dataclass(frozen=True, eq=False)
class Tables:
    """One row for each output. ``below`` and ``frequency`` are tabulated at ``levels``.

    The check flows give ``level_error``, of the low and the high tail, and ``body_error``, in standard deviations.
    """

    levels: Floats
    below: Floats
    frequency: Floats
    mean: Floats
    std: Floats
    level_error: Floats
    body_error: Floats

    @classmethod
    def empty(cls, outputs: int, levels: int) -> "Tables":
        # One large block gets large pages, which take less time to touch than many small ones.
        at, below, frequency = np.empty((3, outputs, levels))
        mean, std = np.empty((2, outputs))
        return cls(at, below, frequency, mean, std, np.full((outputs, 2), np.nan), np.zeros(outputs))

    def put(self, rows: Ints, block: "Tables") -> None:
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(block, field.name)

    def curve(self, why_timeless: str, row: int, name: str) -> Curve:
        """Return one row as a curve. ``why_timeless`` is empty if it has frequencies."""
        # The classes' own constructors would take as long as the query that follows. Other fields keep their defaults.
        cuts, curve, low = object.__new__(Cuts), object.__new__(Curve), self.level_error.item(row, 0)
        cuts.levels, cuts.below = self.levels[row], self.below[row]
        cuts.frequency, own = None if why_timeless else self.frequency[row], curve.__dict__
        own["name"], own["unit"], own["floor"], own["_cuts"] = name, UNITS[name.partition(":")[0]], FLOOR, cuts
        own["mean"], own["std"], own["_why_timeless"] = self.mean.item(row), self.std.item(row), why_timeless
        own["_level_error"] = None if isnan(low) else (low, self.level_error.item(row, 1))
        return curve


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
