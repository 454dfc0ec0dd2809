"""What a reader knows of each attribute of a format, and the notes on those that it leaves out."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pfdf._words import Assumption, DispatchAssumption, listed
from pfdf.io.formats.records import Record

_MOST_NAMED = 3


@dataclass(frozen=True)
class Attributes:
    """The attributes of one table. One that is in none of these lists raises a note wherever it has a value.

    Attributes
    ----------
    used
        Those that the reader follows, or words a note of its own on, with spaces between them.
    idle
        Those with no effect on a balanced flow, its limits or a dispatch: names, results, data for other studies.
    of_flow, of_dispatch
        Those that are left out, each with its default or with a tuple of all the values that change nothing. Any other
        value raises a note. The second kind matter only where the units are dispatched by cost.
    """

    used: str = ""
    idle: str = ""
    of_flow: Mapping[str, Any] = field(default_factory=dict)
    of_dispatch: Mapping[str, Any] = field(default_factory=dict)

    @property
    def names(self) -> set[str]:
        return {*self.used.split(), *self.idle.split(), *self.of_flow, *self.of_dispatch}

    def notes(
        self, table: str, records: Iterable[Record], also_known: Collection[str] = (), unknown: type[str] = Assumption
    ) -> list[str]:
        """Name each attribute that is left out although some of the records set it.

        ``unknown`` is the kind of note for those in no list: str where they can only be columns of the user's own.
        """
        defaults, found = {**self.of_flow, **self.of_dispatch}, defaultdict(list)
        silent = {*self.used.split(), *self.idle.split(), *also_known}
        for record in records:
            for key, value in record.cells.items():
                if key not in silent and record.has(key) and not _is_among(value, defaults.get(key, "")):
                    found[key].append(record.label)
        notes: list[str] = []
        for kind, keys, words in (
            (Assumption, self.of_flow, "are set, and that pfdf leaves out"),
            (DispatchAssumption, self.of_dispatch, "are set, and that a merit order leaves out"),
            (unknown, found.keys() - defaults.keys(), "pfdf does not know, and leaves out"),
        ):
            if named := [f"{key:.40} ({listed(at, _MOST_NAMED)})" for key, at in found.items() if key in keys]:
                notes.append(kind(f"Attributes of {table} that {words}: {listed(named, 40, '; ')}."))
        return notes


def release(version: object) -> list[int]:
    """Return the first two numbers of a version, to compare."""
    return [int(number) for number in re.findall(r"\d{1,9}", str(version))[:2]]


def _is_among(value: Any, defaults: Any) -> bool:
    if not np.isscalar(value):
        return False
    return value in (defaults if isinstance(defaults, tuple) else (defaults,))
