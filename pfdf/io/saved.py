"""Save a whole result, and open it again.

The file is a ZIP archive of JSON and of arrays of numbers. Nothing in it is run, and it can name no type but those
that this module lists.

A damaged or foreign file, a newer version, or one that unpacks to over 16 GB is refused with the cause.

- `result.json` has `format` (`pfdf-result`), `version`, `written_by`, and `content`: the result's fields, nested. An
  object with a `type` stands for a record, mapping, table, array or non-finite number.
- `arrays/N` has the raw little-endian bytes of an array, whose `dtype` and `shape` are in `result.json`.
- `curves/N.json` describes up to 1,024 curves: name, unit, figures, length, and which columns each has. An absent
  `above` is the last `below` less `below`.
- `curves/N.COLUMN` has one column of those curves, end to end, as a zlib stream. The floats' 64-bit patterns are
  differenced three times as integers, zigzag-coded, and laid out byte plane by byte plane, lowest first.

Version 2 adds the network's costs, elements, profiles and controls. Version 3 adds the errors of the unsolved states'
figures, the ratings in force, and the network's inverters, phase shifters and compensators. Earlier versions still
open.
"""

import dataclasses
import json
import math
import zlib
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any
from zipfile import ZIP_DEFLATED, BadZipFile, ZipFile

import numpy as np

from pfdf import __version__
from pfdf._files import FilePath, replacing
from pfdf._words import Assumption
from pfdf.errors import PfdfError
from pfdf.io.saved_curves import SavedCurves, TooLargeError, check_size, write_curves
from pfdf.results.result import Result

FORMAT = "pfdf-result"
# Version 1 has no costs, elements, profiles or controls in its network, and no complex numbers. Version 2 has no errors
# of the unsolved states' figures, no ratings in force, no mark on the notes that are assumptions, and no inverters,
# phase shifters, compensators, coordinates or switches.
VERSION = 3
_INDEX = "result.json"

# The name of each record in the file, and its class. The names are part of the format; the classes may move.
_RECORDS = {
    "result": "pfdf.results.result.Result",
    "cascade": "pfdf.cascading.result.CascadeResult",
    "network": "pfdf.grid.network.Network",
    "buses": "pfdf.grid.network.Buses",
    "generators": "pfdf.grid.network.Generators",
    "branches": "pfdf.grid.network.Branches",
    "cost": "pfdf.grid.equipment.Cost",
    "elements": "pfdf.grid.equipment.Elements",
    "profile": "pfdf.grid.equipment.Profile",
    "zip_shares": "pfdf.grid.equipment.ZipShares",
    "tap_changer": "pfdf.grid.equipment.TapChanger",
    "switched_shunt": "pfdf.grid.equipment.SwitchedShunt",
    "inverter": "pfdf.grid.equipment.Inverter",
    "phase_shifter": "pfdf.grid.equipment.PhaseShifter",
    "compensator": "pfdf.grid.equipment.Compensator",
    "remote_control": "pfdf.grid.equipment.RemoteControl",
    "limit": "pfdf.grid.outputs.Limit",
}
_RECORD_OF_CLASS = {place: record for record, place in _RECORDS.items()}
_DAMAGE = (BadZipFile, zlib.error, EOFError, LookupError, ValueError, TypeError, RuntimeError, OSError)


def save_result(result: Any, path: FilePath) -> None:
    """Save the result of `solve`, `simulate` or `cascade` with its network, without loss.

    Parameters
    ----------
    result
        What to save.
    path
        The file to write, such as ``grid.pfdf``. If the write fails, a file that was there stays as it was.
    """
    if _record_name(result) not in ("result", "cascade"):
        raise PfdfError(f"save_result takes the result of solve, simulate or cascade, not a {type(result).__name__}")
    with replacing(path) as file, ZipFile(file, "w", ZIP_DEFLATED, compresslevel=1) as archive:
        content = _Writer(archive).record(result)
        index = {"format": FORMAT, "version": VERSION, "written_by": f"pfdf {__version__}", "content": content}
        archive.writestr(_INDEX, json.dumps(index, allow_nan=False))


def load_result(path: FilePath) -> Any:
    """Open a file that `save_result` wrote, and return the result as it was.

    Raises
    ------
    PfdfError
        If the file is missing, damaged, not a saved result, or from a newer pfdf.
    """
    try:
        with Path(path).open("rb") as file:
            if file.read(4) != b"PK\x03\x04":
                raise PfdfError(f"{path}: not a saved result; pfdf run --save and pfdf.save_result write those")
            try:
                with ZipFile(file) as archive:
                    return _decode(archive, _content(archive, path))
            except TooLargeError as cause:
                raise PfdfError(f"{path}: {cause}") from None
            except _DAMAGE as cause:
                raise PfdfError(f"{path}: the saved result is damaged or cut short ({cause})") from None
    except OSError as cause:
        raise PfdfError(f"{path}: cannot be read: {cause.strerror}") from None


def _content(archive: ZipFile, path: FilePath) -> Any:
    if _INDEX not in archive.namelist():
        raise PfdfError(f"{path}: not a saved result: it is a ZIP archive with no {_INDEX}")
    check_size(sum(member.file_size for member in archive.infolist()))
    index = json.loads(archive.read(_INDEX))
    if not isinstance(index, dict) or index.get("format") != FORMAT:
        raise PfdfError(f"{path}: not a saved result: its {_INDEX} is of another format")
    if index["version"] > VERSION:
        raise PfdfError(
            f"{path}: it has format version {index['version']}, from {index.get('written_by', 'a newer pfdf')};"
            f" pfdf {__version__} reads up to version {VERSION}, so upgrade pfdf"
        )
    if index["content"]["type"] not in ("result", "cascade"):
        raise ValueError("it holds no result")
    return index["content"]


def _record_name(value: Any) -> str | None:
    return _RECORD_OF_CLASS.get(f"{type(value).__module__}.{type(value).__qualname__}")


class _Writer:
    """Turns values into JSON, and puts their arrays and curves into the archive."""

    def __init__(self, archive: ZipFile) -> None:
        self._archive = archive
        self._arrays = 0

    def record(self, value: Any) -> dict[str, Any]:
        fields = {}
        for field in dataclasses.fields(value):
            part = getattr(value, field.name)
            is_curves = isinstance(value, Result) and field.name == "_curves"
            fields[field.name.lstrip("_")] = self._curves(part) if is_curves else self._encode(part)
        return {"type": _record_name(value), "fields": fields}

    def _encode(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"type": "float", "text": repr(value)}
        if isinstance(value, complex):
            return {"type": "complex", "text": repr(value)}
        if isinstance(value, Assumption):
            return {"type": "assumption", "text": str(value)}
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, tuple | list):
            return [self._encode(item) for item in value]
        if isinstance(value, np.ndarray):
            return self._array(value)
        if _record_name(value):
            return self.record(value)
        if isinstance(value, Mapping):
            return {"type": "mapping", "items": self._encode(list(value.items()))}
        return self._table(value)

    def _curves(self, curves: Any) -> dict[str, Any]:
        return {"type": "curves", "blocks": write_curves(self._archive, curves)}

    def _array(self, array: np.ndarray) -> dict[str, Any]:
        member = f"arrays/{self._arrays}"
        self._arrays += 1
        portable = array.dtype.newbyteorder("<")
        self._archive.writestr(member, array.astype(portable).tobytes())
        return {"type": "array", "member": member, "dtype": portable.str, "shape": array.shape}

    def _table(self, table: Any) -> dict[str, Any]:
        index = [name for name in table.index.names if name is not None]
        columns = (table.reset_index() if index else table).items()
        stored = {name: self._column(column) for name, column in columns}
        return {"type": "table", "index": index, "columns": stored}

    def _column(self, column: Any) -> Any:
        return self._encode(column.to_numpy() if column.dtype.kind in "biuf" else column.tolist())


def _decode(archive: ZipFile, stored: Any) -> Any:
    if isinstance(stored, list):
        return tuple(_decode(archive, item) for item in stored)
    if not isinstance(stored, dict):
        return stored
    match stored["type"]:
        case "float":
            return float(stored["text"])
        case "complex":
            return complex(stored["text"])
        case "assumption":
            return Assumption(stored["text"])
        case "mapping":
            return dict(_decode(archive, stored["items"]))
        case "array":
            return _read_array(archive, stored)
        case "table":
            return _read_table(archive, stored)
        case "curves":
            return SavedCurves(archive, stored["blocks"])
    return _read_record(archive, stored)


def _read_array(archive: ZipFile, stored: dict[str, Any]) -> np.ndarray:
    dtype = np.dtype(stored["dtype"])
    if dtype.kind not in "biufc":
        raise ValueError(f"{stored['member']} is not an array of numbers")
    array = np.frombuffer(archive.read(stored["member"]), dtype).reshape(stored["shape"])
    return array.astype(dtype.newbyteorder("="))


def _read_table(archive: ZipFile, stored: dict[str, Any]) -> Any:
    import pandas as pd

    columns = {name: _decode(archive, column) for name, column in dict(stored["columns"]).items()}
    table = pd.DataFrame({name: pd.Series(column) for name, column in columns.items()})
    return table.set_index(stored["index"]) if stored["index"] else table


def _read_record(archive: ZipFile, stored: dict[str, Any]) -> Any:
    module, _, name = _RECORDS[stored["type"]].rpartition(".")
    record = getattr(import_module(module), name)
    names = {field.name.lstrip("_"): field.name for field in dataclasses.fields(record)}
    return record(**{names[key]: _decode(archive, value) for key, value in dict(stored["fields"]).items()})
