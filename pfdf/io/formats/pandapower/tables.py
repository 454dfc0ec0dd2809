"""The tables of a pandapower network, from the object or from its JSON file.

``pandapower.from_json`` imports the modules and builds the classes that a file names. Here a file is only data.
"""

import json
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pfdf.errors import PfdfError
from pfdf.io.formats.records import Record

MOST_JSON_VALUES = 10_000_000


@dataclass(frozen=True)
class Frame:
    index: list[Any]
    columns: list[str]
    rows: list[list[Any]]


@dataclass(frozen=True)
class Tables:
    """The tables that have rows, and the other entries, such as ``sn_mva``."""

    frames: dict[str, Frame]
    entries: dict[str, Any]
    problems: list[str] = field(default_factory=list)

    def records(self, table: str) -> list[Record]:
        """Return a table's rows, labelled like ``line.3``, with their index as the cell ``index``."""
        frame = self.frames.get(table, Frame([], [], []))
        repeated = [index for index, count in Counter(map(str, frame.index)).items() if count > 1]
        self.problems.extend(f"{table}.{index}: more than one row has this index" for index in repeated)
        return [
            Record(f"{table}.{index}", dict(zip(frame.columns, row, strict=True), index=index), self.problems)
            for index, row in zip(frame.index, frame.rows, strict=True)
        ]

    def settings(self) -> Record:
        return Record("the network", self.entries, self.problems)

    def options(self) -> Record:
        """Return the options of the power flow that are stored in the network."""
        options = self.entries.get("user_pf_options")
        return Record("user_pf_options", options if isinstance(options, dict) else {}, self.problems)


def tables_of_object(net: Mapping[str, Any]) -> Tables:
    import pandas as pd

    frames, entries = {}, {}
    for name, value in net.items():
        if not isinstance(value, pd.DataFrame):
            entries[name] = value
        elif len(value) and _is_input(name):
            rows = value.astype(object).to_numpy(copy=True)
            rows[value.isna().to_numpy()] = None
            frames[name] = Frame(value.index.tolist(), list(map(str, value.columns)), rows.tolist())
    return Tables(frames, entries)


def tables_of_json(text: str, source: str) -> Tables:
    if text.count(",") > MOST_JSON_VALUES:
        raise PfdfError(f"{source}: the file holds more than the limit of {MOST_JSON_VALUES:,} values")
    content = unwrapped(_decoded(text, source), source)
    content = _from_bare_columns(content) if isinstance(content, dict) else content
    if not (isinstance(content, dict) and _is_frame(content.get("bus"))):
        raise PfdfError(f"{source}: this JSON is not a network that pandapower.to_json wrote: it has no table of buses")
    frames = {
        name: frame_of(value, f"{source}, table {name}")
        for name, value in content.items()
        if _is_frame(value) and _is_input(name)
    }
    entries = {
        name: unwrapped(value, source) if name in ("sn_mva", "sn_kva", "f_hz") else value
        for name, value in content.items()
        if not _is_frame(value)
    }
    return Tables({name: frame for name, frame in frames.items() if frame.rows}, entries)


def _from_bare_columns(content: dict[str, Any]) -> dict[str, Any]:
    """Mark the tables in a file of pandapower 1.5 or before, which are plain objects of columns."""

    def is_table(value: Any) -> bool:
        return isinstance(value, dict) and all(isinstance(column, dict) for column in value.values())

    match content:
        case {"bus": {"vn_kv": dict()}, "parameters": {"parameter": dict(parameters)}}:
            content = content | parameters
        case {"bus": {"vn_kv": dict()}}:
            pass
        case _:
            return content
    return {
        name: {"_class": "DataFrame", "_object": value, "orient": "columns"} if is_table(value) else value
        for name, value in content.items()
        if name not in ("parameters", "dtypes", "user_pf_options") and "std_types" not in name
    }


def _is_input(name: str) -> bool:
    return not str(name).startswith(("res_", "_"))


def _is_frame(value: Any) -> bool:
    return isinstance(value, dict) and value.get("_class") == "DataFrame"


def _decoded(text: str, place: str) -> Any:
    try:
        return json.loads(text)
    except RecursionError:
        raise PfdfError(f"{place}: the JSON is nested more deeply than Python can read") from None
    except ValueError as cause:
        raise PfdfError(f"{place}: not valid JSON: {cause}") from None


def unwrapped(value: Any, place: str) -> Any:
    """Return the data of an object that pandapower stored with its module and class, which are ignored."""
    if not (isinstance(value, dict) and "_object" in value):
        return value
    return _decoded(value["_object"], place) if isinstance(value["_object"], str) else value["_object"]


def frame_of(value: dict[str, Any], place: str) -> Frame:
    match unwrapped(value, place):
        case {"index": list(index), "columns": list(columns), "data": list(rows)}:
            if len(index) == len(rows) and all(isinstance(row, list) and len(row) == len(columns) for row in rows):
                return Frame(index, list(map(str, columns)), rows)
            raise PfdfError(f"{place}: the rows do not match the index and the columns")
        case dict(columns) if value.get("orient") == "columns" and all(isinstance(c, dict) for c in columns.values()):
            keys = list(next(iter(columns.values()), {}))
            if all(list(column) == keys for column in columns.values()):
                rows = [[column[key] for column in columns.values()] for key in keys]
                return Frame([int(k) if k.isdecimal() and len(k) < 17 else k for k in keys], list(columns), rows)
    raise PfdfError(f"{place}: this is not a table as pandapower.to_json writes it")
