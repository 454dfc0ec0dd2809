"""One element of a user's network, with getters that record what is wrong with it and carry on."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from pfdf.io.formats.checks import LARGEST_BUS_NUMBER

_NO_LIMIT = 1e15


@dataclass(frozen=True)
class Record:
    """The ``cells`` of an element, where None and NaN mean that a value is not given."""

    label: str
    cells: Mapping[str, Any]
    problems: list[str]

    def fail(self, cause: str) -> None:
        name = f' "{self.name}"' if self.name else ""
        self.problems.append(f"{self.label}{name}: {cause}")

    @property
    def name(self) -> str:
        return self.text("name").strip()

    def has(self, key: str) -> bool:
        value = self.cells.get(key)
        return value is not None and not (isinstance(value, float) and value != value)

    def text(self, key: str) -> str:
        return str(self.cells[key]) if self.has(key) else ""

    def flag(self, key: str, default: bool = False) -> bool:
        value = self.cells[key] if self.has(key) else default
        if not (isinstance(value, Real | np.bool_) and value in (0, 1)):
            self.fail(f"{key} is {value!r:.40}, and must be true or false")
            return default
        return bool(value)

    def number(self, key: str, default: float | None = None, *, positive: bool = False) -> float:
        """Return a NumPy float, whose arithmetic never raises. Only a limit, whose default is so, may be infinite."""
        if not self.has(key):
            if default is None:
                self.fail(f"{key} is missing")
            return np.float64(1.0 if default is None else default)
        value = self.cells[key]
        number = _real(value)
        if not (abs(number) < 1e300 or (default is not None and abs(default) == abs(number) == np.inf)):
            self.fail(f"{key} is {value!r:.40}, and must be a finite number")
        elif positive and number <= 0:
            self.fail(f"{key} is {number:g}, and must be positive")
        else:
            return np.float64(number)
        return np.float64(1.0)

    def limit(self, key: str, default: float) -> float:
        """Return a limit. Some programs write the largest number that there is where they have none."""
        value = _real(self.cells.get(key))
        return np.copysign(np.inf, value) if abs(value) >= _NO_LIMIT else self.number(key, default)

    def whole(self, key: str) -> int:
        """Return an index or a bus number, or -1 if it is none."""
        known = len(self.problems)
        value = self.number(key)
        if not (0 <= value <= LARGEST_BUS_NUMBER and value == int(value)):
            self.fail(f"{key} is {value:g}, and must be a whole number from 0 to 9e15")
        return int(value) if len(self.problems) == known else -1


def _real(value: object) -> float:
    try:
        return float(value) if isinstance(value, float | int | np.floating | np.integer) else np.nan
    except OverflowError:
        return np.nan
