"""Counts and lists, as messages and reports write them."""

from collections.abc import Sequence
from typing import SupportsInt


def counted(number: SupportsInt, noun: str, plural: str = "") -> str:
    """Write a number of things."""
    return f"{int(number):,} {noun if number == 1 else plural or noun + 's'}"


def listed(items: Sequence[object], most: int = 8, separator: str = ", ") -> str:
    """Join the first few items, and count the others."""
    shown = separator.join(map(str, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"
