"""The errors that pfdf raises on purpose, and helpers that word them."""

import difflib
from collections.abc import Iterable, Sequence

_MOST_PROBLEMS_SHOWN = 50


class PfdfError(Exception):
    """A fault in the input or the request. The message names the place and the cause.

    The error for an unknown output is also a `KeyError`.
    """


class UnknownOutputError(PfdfError, KeyError):
    """An output name that the network or the result does not have."""

    __str__ = Exception.__str__


class PfdfWarning(UserWarning):
    """An answer was given, with a reason to doubt it."""


def raise_problems(source: str, problems: Sequence[str]) -> None:
    """Raise one error that lists every problem of ``source``, if it has any."""
    if len(problems) == 1:
        raise PfdfError(f"{source}: {problems[0]}")
    if problems:
        shown = list(problems[:_MOST_PROBLEMS_SHOWN])
        if len(problems) > len(shown):
            shown.append(f"and {len(problems) - len(shown)} more")
        raise PfdfError("\n  ".join([f"{source}: {len(problems)} problems", *shown]))


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """Return a clause that suggests the nearest known word, or nothing."""
    nearest = difflib.get_close_matches(word, list(known), n=1, cutoff=0.5)
    return f'; did you mean "{nearest[0]}"?' if nearest else ""
