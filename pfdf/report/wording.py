"""Figures to the digits that they justify, and violations in plain words. The commands and the report share them."""

import math
from typing import Any

from pfdf._estimate import figure, justified_digits
from pfdf._types import HOURS_PER_YEAR
from pfdf.grid.outputs import LIMIT_TOLERANCE, UNSOLVED
from pfdf.operation.outputs.registry import kind_of

# A low voltage is worded as a dead bus too, or as that alone, to within this share of its probability.
_WORTH_A_WORD = 0.02
# Past this share of the time a violation is the normal state, and its events and their length say nothing.
NEARLY_ALWAYS = 0.99


def percent(share: float, digits: int = 2) -> str:
    """Write a share as a percentage."""
    return "-" if math.isnan(share) else f"{figure(100 * share, digits)}%"


def span(hours: float, digits: int = 2) -> str:
    """Write a length of time in the unit that suits it."""
    if hours > 2 * HOURS_PER_YEAR:
        return _quantity(hours / HOURS_PER_YEAR, digits, "year")
    if hours >= 1:
        return _quantity(hours, digits, "hour")
    return _quantity(60 * hours, digits, "minute") if hours >= 1 / 60 else _quantity(3600 * hours, digits, "second")


def how_often(per_year: float, digits: int = 2) -> str:
    """Write a rate as times a year, or as once in so many years."""
    if 0.95 <= per_year < 1.05 or figure(per_year, digits) == "1":
        return "once a year"
    if per_year >= 1:
        return f"{figure(per_year, digits)} times a year"
    return f"once in {_quantity(1 / per_year, digits, 'year')}" if per_year > 0 else "an unknown number of times"


def level(row: Any) -> str:
    """Write the limit of a row of `Result.violations`, such as ``below 0.95 p.u.``."""
    return with_unit(f"{row.side} {row.limit:g}", row.unit)


def with_unit(text: str, unit: str) -> str:
    return f"{text}{'' if unit == '%' else ' '}{unit}".rstrip()


def cut_off_share(row: Any) -> float:
    """Return the share of a row's violation in which its bus is dead, and so has no low voltage but none at all.

    A row of a planning table has only its worst value, so a half stands for "some or all".
    """
    if hasattr(row, "cut_off_probability"):
        return row.cut_off_probability / row.probability if row.probability > 0 else 0.0
    return 0.5 * (row.output.startswith("vm:") and getattr(row, "peak", 1.0) < LIMIT_TOLERANCE)


def violation(row: Any) -> str:
    """Write the limit of a row as `level` does, but name a dead bus as such."""
    share = cut_off_share(row)
    if share < _WORTH_A_WORD:
        return level(row) if row.output != UNSOLVED else ""
    return "cut off" if share > 1 - _WORTH_A_WORD else f"cut off or {level(row)}"


def condition(row: Any) -> str:
    """Say what it means for a row's limit to be violated."""
    if row.output == UNSOLVED:
        return "the AC flow has no solution"
    if cut_off_share(row) >= _WORTH_A_WORD:
        return f"{row.element} is {violation(row)}"
    return kind_of(row.output).violation(row.element, row.side, row.limit, level(row))


def has_excess(row: Any) -> bool:
    """Whether a row's mean excess says how far its limit is passed. That of a dead bus does not."""
    return bool(row.expected_excess > 0 and cut_off_share(row) < _WORTH_A_WORD)


def is_held(margin_sd: Any) -> Any:
    """Whether an output does not vary, as at a bus whose generator holds its voltage."""
    return abs(margin_sd) > 1e6


def digits_of(row: Any) -> int:
    """Return the digits that a row's error justifies, or those that keep its hours from being rounded past a year."""
    least = 3 if row.probability > NEARLY_ALWAYS else 2 if row.probability > 0.9 else 1
    return max(justified_digits(row.probability, row.probability_error), least)


def extent(row: Any) -> str:
    """Say how much of the time a row's limit is violated, how often and for how long."""
    digits = digits_of(row)
    if row.probability > 1 - 1e-9:
        return "all the time" + f": it is held at {row.mean:.4g}" * is_held(row.margin_sd)
    if row.probability > NEARLY_ALWAYS:
        rest = 1 - row.probability
        if math.isnan(row.events_per_year) or rest < 2 * row.probability_error:
            return "nearly all the time"
        return f"nearly all the time: all but {span(rest * HOURS_PER_YEAR)} a year"
    share = f"{percent(row.probability, digits)} of the time"
    if math.isnan(row.events_per_year):
        return f"with a probability of {percent(row.probability, digits)}"
    total = f"for {span(row.hours_per_year, digits)} a year"
    total += f" ({share})" if row.probability >= 1e-4 else " on average"
    if not math.isfinite(row.duration_h):
        return total
    digits = min(digits, 2)
    return f"{total}: about {how_often(row.events_per_year, digits)}, for {span(row.duration_h)} each time"


def sentence(text: str) -> str:
    """Give a clause its capital and its full stop. A first word that may be a name, like ``grid.m``, is left alone."""
    text = capitalised(text) if text.partition(" ")[0].isalpha() else text
    return text if text.endswith((".", "?")) else f"{text}."


def capitalised(text: str) -> str:
    """Raise the first letter, and leave names as they are."""
    return text[:1].upper() + text[1:]


def _quantity(value: float, digits: int, unit: str) -> str:
    text = figure(value, digits)
    return f"{text} {unit}{'' if text == '1' else 's'}"
