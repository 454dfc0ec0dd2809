"""The files that a command writes: checked before the run, and written after it."""

import os
from argparse import Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from pfdf._files import check_writable, write_text
from pfdf.commands.console import complain, say_data
from pfdf.errors import PfdfError, raise_problems
from pfdf.io.export import csv_text, geojson_text, json_text, main_table, snapshot_text

_KINDS = ("save", "json", "csv", "geojson", "report", "matpower")
_PRINTED = "-"


class Destinations:
    """The ``--save``, ``--json``, ``--report`` and so on of one command. ``inputs`` must not be written over."""

    def __init__(self, arguments: Namespace, inputs: Iterable[Path]) -> None:
        given = {kind: getattr(arguments, kind, None) for kind in (*_KINDS, "checkpoint")}
        self._paths: dict[str, str] = {kind: path for kind, path in given.items() if path is not None}
        self._problems: list[str] = []
        taken = {_identity(path): "an input of this command" for path in inputs}
        for kind, path in self._paths.items():
            self._check(kind, path, taken)
        raise_problems("files to write", self._problems)

    @property
    def take_the_screen(self) -> bool:
        """Whether JSON or CSV is printed, so that nothing else may be."""
        return _PRINTED in self._paths.values()

    def _check(self, kind: str, path: str, taken: dict[str, str]) -> None:
        if (key := _identity(path)) in taken:
            self._problems.append(f"--{kind} {path}: that is {taken[key]}")
        elif path == _PRINTED and kind not in ("json", "csv"):
            self._problems.append(f"--{kind} needs a file name; only JSON and CSV can be printed")
        elif path != _PRINTED:
            try:
                check_writable(path)
            except PfdfError as error:
                self._problems.append(f"--{kind} {error}")
        taken[key] = f"also given to --{kind}"

    def write(self, result: Any, *, study: Any = None, verification: Any = None, tables: Sequence[Any] = ()) -> None:
        """Write every file. One that fails does not cost the others."""
        problems = []
        for kind in (kind for kind in _KINDS if kind in self._paths):
            try:
                self._write(kind, result, study, verification, tables)
            except PfdfError as error:
                problems.append(str(error))
        raise_problems("files to write", problems)

    def _write(self, kind: str, result: Any, study: Any, verification: Any, tables: Sequence[Any]) -> None:
        path = self._paths[kind]
        if kind == "save":
            from pfdf.io.saved import save_result

            save_result(result, path)
        elif kind == "matpower":
            write_text(path, snapshot_text(result, path))
        elif kind == "geojson":
            write_text(path, geojson_text(result, study))
        elif kind == "report":
            from pfdf.report.page import report_text

            write_text(path, report_text(result, study, verification, tables))
        else:
            more = {} if verification is None else {"verification": verification.table}
            text = json_text(result, **more) if kind == "json" else csv_text(main_table(result))
            if path == _PRINTED:
                say_data(text.removeprefix("\ufeff"))
                return
            write_text(path, text)
        complain(f"Wrote {path}")


def _identity(path: str | Path) -> str:
    return os.path.normcase(os.path.realpath(path))
