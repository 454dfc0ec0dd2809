"""Results as JSON and CSV, for scripts and spreadsheets, and snapshots for other solvers.

JSON has a `format`, `"version": 1`, and the result's public attributes under their own names. NaN and infinity are
written as `null`. An infinite duration belongs to a limit that is always violated.

- `solve` and `simulate` have the format `pfdf-result-export`, with `violations`, `outputs` (each one's unit, mean and
  std), and after `--verify` also `verification`. Their CSV is the violations.
- `cascade` has `pfdf-cascade-export`, with each table as a list of rows. Its CSV is the cascades.
- `rare_event` has `pfdf-rare-event-export`, with `frequency_per_h`, `duration_h` and their errors. `adequacy` has
  `pfdf-adequacy-export`. The CSV of each is one row.
- The JSON of `reliability` has all of its tables, and its CSV is the table of buses.
- A planning table has `pfdf-events-export`, `pfdf-hosting-capacity-export` and so on, with `rows` and the table's
  `attrs`. Its CSV is the table.

A result's assumptions stand under `assumptions` in JSON, and in a last column of CSV.

CSV has commas and decimal points, in UTF-8. If it holds any character outside ASCII, it starts with the byte-order mark
that Excel needs. pandas skips that mark, and so does Python's encoding `utf-8-sig`. Text that a spreadsheet would run
as a formula gets a leading `'`.
"""

import dataclasses
import json
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pfdf import __version__
from pfdf._files import FilePath, write_text
from pfdf._words import assumptions_among
from pfdf.errors import PfdfError
from pfdf.grid.network import Network
from pfdf.io.geojson import feature_collection
from pfdf.io.matpower_case import case_text
from pfdf.planning.snapshot import Snapshot
from pfdf.planning.tables import MAKERS, maker_of
from pfdf.results.result import Result
from pfdf.study.study import Study

VERSION = 1
_KINDS = {"Result": "result", "CascadeResult": "cascade", "Adequacy": "adequacy", "RareEvent": "rare-event"}
_KINDS["Reliability"] = "reliability"
_RARE_TIMES = {
    "frequency_per_h": "frequency",
    "frequency_error_per_h": "frequency_error",
    "duration_h": "duration",
    "duration_error_h": "duration_error",
}

# A spreadsheet runs a cell that starts like a formula. Some locales start a new cell at each semicolon.
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])")


def export_result(result: Any, path: FilePath, *, study: Study | None = None) -> None:
    """Write a result as JSON, CSV or GeoJSON, by the ending of ``path``, or a `Snapshot` as a MATPOWER case.

    JSON holds every figure, note and table of the result but its curves, with null for a number that is not finite.
    CSV holds its main table: the violations, or the cascades, with a last column of assumptions if there are any. If
    the write fails, a file that was there stays.

    Parameters
    ----------
    result
        A result of `solve`, `simulate`, `cascade`, `adequacy`, `reliability` or `rare_event`, or a table of `events`,
        `any_violation`, `timed_limits`, `contingencies`, `hosting_capacity` or `uptake`. Or a `Snapshot`.
    path
        A file name that ends in ``.json``, ``.csv`` or ``.geojson``, or for a snapshot in ``.m``.
    study
        For a planning table as GeoJSON, the study whose network has the coordinates.

    Returns
    -------
    None

    Examples
    --------
    >>> import pathlib, tempfile, pfdf
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "adequacy.csv")
    ...     pfdf.export_result(pfdf.adequacy(pfdf.load_study("rts79-adequacy")), path)
    ...     path.read_text("utf-8").split(",")[:2]
    ['study_name', 'lole_h']
    """
    ending = Path(path).suffix.lower()
    if isinstance(result, Snapshot):
        if ending != ".m":
            raise PfdfError(f"{path}: a snapshot is written as a MATPOWER case, whose name ends in .m")
        write_text(path, snapshot_text(result, path))
        return
    if ending == ".geojson":
        write_text(path, geojson_text(result, study))
        return
    if ending not in (".json", ".csv"):
        raise PfdfError(
            f"{path}: export_result writes .json or .csv, or .geojson for a map; save_result keeps a whole result"
        )
    write_text(path, json_text(result) if ending == ".json" else csv_text(main_table(result)))


def snapshot_text(state: Snapshot, path: FilePath) -> str:
    """Return the MATPOWER case of a snapshot."""
    outcome = "The voltages are its solution." if state.solved else "It found no AC solution."
    comments = [state._title, f"Written by pfdf {__version__}. {outcome} Injections are negative loads.", *state.notes]
    return case_text(state.network, path, comments)


def json_text(result: Any, **more: Any) -> str:
    """Return a result as strict JSON, with any further entries."""
    document = {"format": f"pfdf-{_kind(result)}-export", "version": VERSION, "written_by": f"pfdf {__version__}"}
    document |= _public_fields(result)
    document["assumptions"] = _assumptions(result)
    if isinstance(result, Result):
        document["violations"] = result.violations()
        document["outputs"] = {c.name: {"unit": c.unit, "mean": c.mean, "std": c.std} for c in result.values()}
    return json.dumps(_plain(document | more), indent=1, allow_nan=False) + "\n"


def geojson_text(result: Any, study: Study | None) -> str:
    """Return the main table with each row on the network's own coordinates."""
    tables = [result.buses, result.branches] if _kind(result) == "reliability" else [_figures(result)]
    network = study.network if study else getattr(result, "network", None) or getattr(result, "_network", None)
    if not isinstance(network, Network):
        raise PfdfError("GeoJSON needs the network's coordinates: pass study= to export_result")
    document = feature_collection(tables, network, list(_assumptions(result)))
    return json.dumps(_plain(document), allow_nan=False) + "\n"


def main_table(result: Any) -> pd.DataFrame:
    """Return the violations, cascades or buses, or else one row of the result's figures, with any assumptions last."""
    table, assumptions = _figures(result), _assumptions(result)
    return table.assign(assumptions=" ".join(assumptions)) if assumptions else table


def _assumptions(result: Any) -> tuple[str, ...]:
    notes = result.attrs.get("notes", ()) if isinstance(result, pd.DataFrame) else getattr(result, "notes", ())
    return assumptions_among(notes)


def _figures(result: Any) -> pd.DataFrame:
    kind = _kind(result)
    if isinstance(result, pd.DataFrame):
        return result
    if kind == "reliability":
        return result.buses
    if kind in ("result", "cascade"):
        return result.violations() if kind == "result" else result.cascades
    return pd.DataFrame([{name: value for name, value in _public_fields(result).items() if np.isscalar(value)}])


def csv_text(table: pd.DataFrame) -> str:
    """Return a table as CSV. Text outside ASCII gets the byte-order mark that Excel needs to read it as UTF-8."""
    words = {name: column.map(_as_text) for name, column in table.items() if column.dtype.kind not in "biufM"}
    text = table.assign(**{str(name): column for name, column in words.items()}).to_csv(
        index=False, lineterminator="\n"
    )
    return text if text.isascii() else f"\ufeff{text}"


def _as_text(cell: Any) -> Any:
    return _FORMULA_START.sub(r"\1'", cell) if isinstance(cell, str) else cell


def _kind(result: Any) -> str:
    if maker := maker_of(result):
        return maker.replace("_", "-")
    if type(result).__name__ not in _KINDS:
        makers = f"solve, simulate, cascade, adequacy, reliability or rare_event, or the table of {MAKERS}"
        raise PfdfError(f"export_result takes the result of {makers}, not a {type(result).__name__}")
    return _KINDS[type(result).__name__]


def _public_fields(result: Any) -> dict[str, Any]:
    if isinstance(result, pd.DataFrame):
        return {**{str(name): value for name, value in result.attrs.items()}, "rows": result}
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result) if field.name[0] != "_"}
    if _kind(result) == "rare-event":
        fields |= {
            key: getattr(result, name) if result.has_frequency else math.nan for key, name in _RARE_TIMES.items()
        }
    return fields


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, pd.Timestamp):
        return value.isoformat()
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Network):
        return {"source": value.source, "buses": len(value.buses), "branches": len(value.branches)}
    return value
