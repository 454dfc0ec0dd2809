"""Many curves of different lengths, packed without loss into blocks of a ZIP archive."""

import json
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import fields
from itertools import islice
from typing import Any
from zipfile import ZIP_STORED, ZipFile

import numpy as np

from pfdf._types import Floats
from pfdf.results.curve import Curve, Cuts

_CURVES_PER_BLOCK = 1024
_DIFFERENCES = 3
_MOST_BYTES = 16_000_000_000
_COLUMNS = tuple(field.name for field in fields(Cuts))
_FIGURES = tuple(field.name for field in fields(Curve) if field.type is float)


class TooLargeError(Exception):
    """An archive that would unpack to more than any real result."""


def check_size(size: int) -> None:
    """Refuse to unpack so many bytes, if they are past the limit."""
    if size > _MOST_BYTES:
        raise TooLargeError(f"it unpacks to {size // 10**9} GB, and the limit is {_MOST_BYTES // 10**9} GB")


def write_curves(archive: ZipFile, curves: Mapping[str, Curve]) -> int:
    """Write the curves, holding one block at a time, and return the number of blocks."""
    remaining, count = iter(curves.values()), 0
    while block := list(islice(remaining, _CURVES_PER_BLOCK)):
        entries = [_entry(curve) for curve in block]
        archive.writestr(f"curves/{count}.json", json.dumps(entries))
        for column in _COLUMNS:
            owners = [curve for curve, entry in zip(block, entries, strict=True) if column in entry["columns"]]
            if owners:
                values = np.concatenate([getattr(curve._cuts, column) for curve in owners])
                archive.writestr(f"curves/{count}.{column}", _pack(values), ZIP_STORED)
        count += 1
    return count


class SavedCurves(Mapping[str, Curve]):
    """The curves of an archive. All are read and checked at once, and each becomes a `Curve` when asked for."""

    def __init__(self, archive: ZipFile, blocks: int) -> None:
        self._found: dict[str, tuple[dict[str, Any], dict[str, Floats], list[int]]] = {}
        listed = [json.loads(archive.read(f"curves/{block}.json")) for block in range(blocks)]
        check_size(sum(8 * entry["length"] * len(entry["columns"]) for entries in listed for entry in entries))
        for block, entries in enumerate(listed):
            self._read_block(archive, f"curves/{block}", entries)

    def _read_block(self, archive: ZipFile, stem: str, entries: list[dict[str, Any]]) -> None:
        columns: dict[str, Floats] = {}
        used: Counter[str] = Counter()
        for entry in entries:
            self._found[entry["name"]] = entry, columns, [used[column] for column in entry["columns"]]
            used.update(dict.fromkeys(entry["columns"], entry["length"]))
        columns.update({column: _unpack(archive.read(f"{stem}.{column}"), size) for column, size in used.items()})

    def __getitem__(self, name: str) -> Curve:
        entry, columns, starts = self._found[name]
        cuts: dict[str, Any] = dict.fromkeys(_COLUMNS)
        for column, start in zip(entry["columns"], starts, strict=True):
            cuts[column] = columns[column][start : start + entry["length"]]
        if cuts["above"] is None:
            cuts["above"] = _complement(cuts["below"])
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
    columns = [column for column in _COLUMNS if getattr(curve._cuts, column) is not None]
    if np.array_equal(curve._cuts.above, _complement(curve._cuts.below)):
        columns.remove("above")
    return {
        "name": curve.name,
        "unit": curve.unit,
        # As text, since JSON has no NaN or infinity.
        "figures": {key: repr(float(getattr(curve, key))) for key in _FIGURES},
        "level_error": None if curve._level_error is None else [repr(float(x)) for x in curve._level_error],
        "why_timeless": curve._why_timeless,
        "length": len(curve._cuts.levels),
        "columns": columns,
    }


def _complement(below: Floats) -> Floats:
    return below[-1] - below


def _pack(values: Floats) -> bytes:
    """Difference the floats' bit patterns, and group the bytes by significance: smooth curves leave runs of zeros."""
    steps: np.ndarray = np.diff(values.astype(np.float64).view(np.int64), _DIFFERENCES, prepend=[0] * _DIFFERENCES)
    folded = ((steps << 1) ^ (steps >> 63)).astype("<i8")
    packer = zlib.compressobj(1, strategy=zlib.Z_RLE)
    return packer.compress(folded.view(np.uint8).reshape(-1, 8).T.tobytes()) + packer.flush()


def _unpack(packed: bytes, size: int) -> Floats:
    planes = zlib.decompressobj().decompress(packed, 8 * max(size, 0) + 1)
    folded = np.frombuffer(planes, np.uint8).reshape(8, size).T.copy().view("<u8").ravel()
    steps = (folded >> 1).astype(np.int64) ^ -(folded & 1).astype(np.int64)
    for _ in range(_DIFFERENCES):
        np.cumsum(steps, out=steps)
    return steps.view(np.float64)
