"""Counts, lists and the kinds of note, as messages and reports write them."""

from collections.abc import Iterable, Sequence
from typing import SupportsInt


class Assumption(str):
    """A note on input that was left out or approximated. It can change a result, and no stated error covers that."""


class DispatchAssumption(str):
    """A note that is an `Assumption` only in a study that dispatches the units by cost."""


def assumptions_among(notes: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(note for note in notes if isinstance(note, Assumption)))


def counted(number: SupportsInt, noun: str, plural: str = "") -> str:
    """Write a number of things."""
    return f"{int(number):,} {noun if number == 1 else plural or noun + 's'}"


def listed(items: Sequence[object], most: int = 8, separator: str = ", ") -> str:
    """Join the first few items, and count the others."""
    shown = separator.join(map(str, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"
