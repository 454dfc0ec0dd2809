"""Many curves of different lengths, packed without loss into blocks of a ZIP archive."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import fields
from itertools import islice
from typing import Any
from zipfile import ZipFile

import numpy as np

from pfdf._types import Floats
from pfdf.results.curve import Curve, Cuts

_CURVES_PER_BLOCK = 1024
_COLUMNS = tuple(field.name for field in fields(Cuts))
_FIGURES = tuple(field.name for field in fields(Curve) if field.type is float)


def write_curves(archive: ZipFile, curves: Mapping[str, Curve]) -> int:
    """Write the curves, holding one block at a time, and return the number of blocks."""
    remaining, count = iter(curves.values()), 0
    while block := list(islice(remaining, _CURVES_PER_BLOCK)):
        archive.writestr(f"curves/{count}.json", json.dumps([_entry(curve) for curve in block]))
        for column in _COLUMNS:
            parts = [part for curve in block if (part := getattr(curve._cuts, column)) is not None]
            if parts:
                archive.writestr(f"curves/{count}.{column}", _pack(np.concatenate(parts)))
        count += 1
    return count


class SavedCurves(Mapping[str, Curve]):
    """The curves of an archive. All are read and checked at once, and each becomes a `Curve` when asked for."""

    def __init__(self, archive: ZipFile, blocks: int) -> None:
        self._found: dict[str, tuple[dict[str, Any], dict[str, Floats], list[int]]] = {}
        for block in range(blocks):
            self._read_block(archive, f"curves/{block}")

    def _read_block(self, archive: ZipFile, stem: str) -> None:
        entries = json.loads(archive.read(f"{stem}.json"))
        present = {column for entry in entries for column in entry["columns"]}
        columns = {column: _unpack(archive.read(f"{stem}.{column}")) for column in present}
        used = dict.fromkeys(present, 0)
        for entry in entries:
            self._found[entry["name"]] = entry, columns, [used[column] for column in entry["columns"]]
            for column in entry["columns"]:
                used[column] += entry["length"]
        if any(used[column] != len(columns[column]) for column in present):
            raise ValueError(f"the lengths in {stem}.json do not fit its columns")

    def __getitem__(self, name: str) -> Curve:
        entry, columns, starts = self._found[name]
        cuts: dict[str, Any] = dict.fromkeys(_COLUMNS)
        for column, start in zip(entry["columns"], starts, strict=True):
            cuts[column] = columns[column][start : start + entry["length"]]
        figures: dict[str, Any] = {key: float(text) for key, text in entry["figures"].items()}
        if entry["level_error"] is not None:
            figures["_level_error"] = tuple(map(float, entry["level_error"]))
        return Curve(name=name, unit=entry["unit"], _cuts=Cuts(**cuts), _why_timeless=entry["why_timeless"], **figures)

    def __contains__(self, name: object) -> bool:
        return name in self._found

    def __iter__(self) -> Iterator[str]:
        return iter(self._found)

    def __len__(self) -> int:
        return len(self._found)


def _entry(curve: Curve) -> dict[str, Any]:
    return {
        "name": curve.name,
        "unit": curve.unit,
        # As text, since JSON has no NaN or infinity.
        "figures": {key: repr(float(getattr(curve, key))) for key in _FIGURES},
        "level_error": None if curve._level_error is None else [repr(float(x)) for x in curve._level_error],
        "why_timeless": curve._why_timeless,
        "length": len(curve._cuts.levels),
        "columns": [column for column in _COLUMNS if getattr(curve._cuts, column) is not None],
    }


def _pack(values: Floats) -> bytes:
    """Difference the floats' bit patterns, and group their bytes by significance: smooth curves then deflate well."""
    steps = np.diff(values.astype("<f8").view("<i8"), prepend=0).astype("<i8")
    return steps.view(np.uint8).reshape(-1, 8).T.tobytes()


def _unpack(packed: bytes) -> Floats:
    steps = np.frombuffer(packed, np.uint8).reshape(8, -1).T.copy().view("<i8").ravel()
    return np.cumsum(steps, dtype=np.int64).view(np.float64)
