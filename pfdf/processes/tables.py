"""Typed access to the tables of a study, which collects every fault instead of stopping at the first."""

import difflib
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from pfdf._types import Floats
from pfdf.errors import PfdfError, did_you_mean

# No quantity of a grid comes near this size, and below it squares and sums cannot overflow.
LARGEST_NUMBER = 1e15
_LONGEST_QUOTE = 60
# In TOML a key belongs to the table above it, so these go astray when added at the end of a file.
_EASILY_MISPLACED = (
    "version",
    "network",
    "load_scale",
    "reactive_limits",
    "rating_basis",
    "controls",
    "carry_positions",
)


def quote(value: object) -> str:
    """Show a user's value in a message, briefly."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Mapping | list | np.ndarray):
        return "a table" if isinstance(value, Mapping) else "a list"
    if isinstance(value, int) and abs(value) > LARGEST_NUMBER:
        return "a huge number"
    text = str(value)
    text = text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]}..."
    return f'"{text}"' if isinstance(value, str) else text


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


class Table:
    """One table of a study. A getter that meets a fault records it, clears `ok` and returns a placeholder."""

    def __init__(self, place: str, content: Mapping[str, Any], problems: list[str]) -> None:
        self.place, self.content, self.problems = place, content, problems
        self.ok = True
        self._misspelt: set[str] = set()

    def __contains__(self, key: str) -> bool:
        return key in self.content

    def fail(self, cause: str) -> None:
        """Record a fault of this table."""
        self.ok = False
        self.problems.append(f"{self.place}: {cause}" if self.place else cause)

    @contextmanager
    def catching(self) -> Iterator[None]:
        """Record a `PfdfError` that the block raises as a fault of this table."""
        try:
            yield
        except PfdfError as error:
            self.fail(str(error))

    def allow(self, keys: Collection[str]) -> None:
        """Refuse every other key, and suggest the nearest of these."""
        for key in self.content:
            if key not in keys:
                word = key[:_LONGEST_QUOTE].lower()
                self._misspelt.update(difflib.get_close_matches(word, list(keys), n=1, cutoff=0.5))
                hint = did_you_mean(word, keys) or f"; the keys here are {', '.join(keys)}"
                if self.place and key in _EASILY_MISPLACED:
                    hint = "; it belongs at the top of the study, above the first [table]"
                self.fail(f"unknown key {quote(key)}{hint}")

    def get(self, key: str, default: Any = None) -> Any:
        """Return a value of any type. Without a default the key is required, and None stands for its absence."""
        if key not in self.content and default is None and key not in self._misspelt:
            self.fail(f'"{key}" is missing')
        return self.content.get(key, default)

    def one_of(self, *keys: str) -> str | None:
        """Return the only one of these keys that is present."""
        present = [key for key in keys if key in self.content]
        if len(present) == 1:
            return present[0]
        if present or not self._misspelt.intersection(keys):
            self.fail(f"give {'only ' if present else ''}one of {', '.join(present or keys)}")
        return None

    def number(
        self,
        key: str,
        default: float | None = None,
        *,
        above: float = -math.inf,
        least: float = -math.inf,
        most: float = math.inf,
    ) -> float:
        """Return a finite number within bounds, or NaN after a fault."""
        value = self.get(key, default)
        if key not in self.content:
            return math.nan if default is None else default
        if not is_number(value):
            self.fail(f"{key} must be a number, not {quote(value)}")
        elif not abs(value) <= LARGEST_NUMBER:
            self.fail(f"{key} must be finite and at most {LARGEST_NUMBER:g} in size, not {quote(value)}")
        elif value <= above or value < least or value > most:
            bound = f"above {above:g}" if value <= above else f"at least {least:g}" if value < least else None
            self.fail(f"{key} must be {bound or f'at most {most:g}'}, not {value:g}")
        elif above == 0 and value < 1 / LARGEST_NUMBER:
            self.fail(f"{key} must be at least {1 / LARGEST_NUMBER:g}, not {value:g}")
        else:
            return float(value)
        return math.nan

    def count(self, key: str, default: int | None = None, *, least: int = 1, most: int) -> int:
        """Return a whole number within bounds, or ``least`` after a fault."""
        value = self.number(key, default, least=least, most=most)
        if value % 1 > 0:
            self.fail(f"{key} must be a whole number, not {value:g}")
        return least if math.isnan(value) else int(value)

    def flag(self, key: str, default: bool = False) -> bool:
        value = self.content.get(key, default)
        if not isinstance(value, bool):
            self.fail(f"{key} must be true or false, not {quote(value)}")
        return value is True

    def text(self, key: str, default: str | None = None) -> str:
        value = self.get(key, default)
        if key in self.content and not isinstance(value, str):
            self.fail(f"{key} must be text in quotes, not {quote(value)}")
        return value if isinstance(value, str) else ""

    def choice(self, key: str, choices: Sequence[str], default: str | None = None) -> str:
        """Return one of some words, or "" after a fault."""
        value = self.get(key, default)
        if isinstance(value, str) and value in choices:
            return value
        if key in self.content:
            hint = did_you_mean(value[:_LONGEST_QUOTE].lower(), choices) if isinstance(value, str) else ""
            self.fail(f"{key} must be {' or '.join(map(quote, choices))}, not {quote(value)}{hint}")
        return ""

    def array(self, key: str, *, dimensions: int = 1) -> Floats:
        """Return a list, or a list of equally long lists, of finite numbers. It is empty after a fault."""
        value = self.get(key)
        numbers = as_numbers(value, dimensions)
        if numbers is None or not numbers.size:
            shape = "a list of numbers" if dimensions == 1 else "a list of rows of numbers, all of one length"
            if key in self.content:
                self.fail(f"{key} must be {shape}")
        elif len(bad := np.argwhere(~(np.abs(numbers) <= LARGEST_NUMBER))):
            where = ("entry {}" if dimensions == 1 else "row {}, column {}").format(*(bad[0] + 1))
            self.fail(f"{key}, {where}, is {numbers[tuple(bad[0])]:g}; it must be finite and at most 1e15 in size")
        else:
            return numbers
        return np.empty((0,) * dimensions)

    def child(self, key: str) -> "Table":
        """Return the table under a key, which is empty if the key is absent."""
        value = self.content.get(key, {})
        if not isinstance(value, Mapping):
            self.fail(f"{key} must be a table, not {quote(value)}")
            value = {}
        return Table(f"{self.place}, {key}" if self.place else f"[{key}]", value, self.problems)

    def named(self, key: str) -> dict[str, "Table"]:
        """Return the tables like ``[process.NAME]``, by name."""
        group, tables = self.child(key), {}
        for name, value in group.content.items():
            if isinstance(value, Mapping):
                tables[name] = Table(f"[{key}.{name}]", value, self.problems)
            else:
                group.fail(f"{quote(name)} must be a table of its own, like [{key}.NAME], not {quote(value)}")
        return tables

    def entries(self, key: str) -> list["Table"]:
        """Return the tables of an array like ``[[load]]``. One table counts as an array of one."""
        value = self.content.get(key, [])
        values = [value] if isinstance(value, Mapping) else value
        if not isinstance(values, list) or not all(isinstance(one, Mapping) for one in values):
            self.fail(f"{key} must be a list of tables, each headed [[{key}]]")
            return []
        return [Table(f"[[{key}]] {k}", one, self.problems) for k, one in enumerate(values, 1)]


def as_numbers(value: object, dimensions: int) -> Floats | None:
    """Convert nested lists or an array to floats, with NaN where it is masked.

    Text, truth values and ragged rows give None.
    """
    if isinstance(value, list):
        rows = value if dimensions == 2 else [value]
        if not all(isinstance(row, np.ndarray) or (isinstance(row, list) and _all_numbers(row)) for row in rows):
            return None
    elif not hasattr(value, "__array__"):
        return None
    try:
        numbers: Floats = np.ma.array(value, dtype=float, copy=True).filled(np.nan)
    except (TypeError, ValueError, OverflowError):
        return None
    return numbers if numbers.ndim == dimensions else None


def _all_numbers(row: list[Any]) -> bool:
    return set(map(type, row)) <= {int, float}
