"""Read the series files that a study names, and put their times on one clock."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pfdf._words import Assumption
from pfdf.errors import PfdfError
from pfdf.processes.reading import Unreadable
from pfdf.processes.records import Record
from pfdf.processes.tables import Table
from pfdf.study.controls import OWN_CONTROLS
from pfdf.study.profiles import from_records

if TYPE_CHECKING:
    from pfdf.io.series import SeriesOptions, SeriesTable

_OWNERS = (
    "load",
    "generator",
    "injection",
    "branch",
    "farm",
    "limit",
    "conductor",
    "new_branch",
    "new_generator",
    *OWN_CONTROLS,
)


class _User(NamedTuple):
    """A table that waits for a file. It wants a column, or a column and a factor for each element, or None for all."""

    table: Table
    wanted: str | dict[str, tuple[str, float]] | None
    hold: Callable[[Any], None]

    @property
    def columns(self) -> list[str]:
        return [self.wanted] if isinstance(self.wanted, str) else [name for name, _ in (self.wanted or {}).values()]


@dataclass(eq=False)
class _Request:
    """One reading of a file, and the tables that wait for it."""

    path: Path
    options: "SeriesOptions"
    users: list[_User] = field(default_factory=list)
    series: "SeriesTable | None" = None

    def read(self, *, infer_zone: bool = True) -> None:
        from pfdf.io.series import read_series

        table, others = self.users[0].table, len(self.users) - 1
        columns = list(dict.fromkeys(name for user in self.users for name in user.columns)) or None
        self.series = None
        with Table(table.place + f" and {others} more" * (others > 0), {}, table.problems).catching():
            try:
                self.series = read_series(self.path, columns, self.options, infer_zone=infer_zone)
            except PfdfError as error:
                if columns or "header_row = 1" not in str(error):
                    raise
                # The names of a profile's columns are the elements' numbers, which look like a row of values.
                self.series = read_series(self.path, None, replace(self.options, header_row=1), infer_zone=infer_zone)

    def note(self, words: str) -> None:
        if self.series is not None:
            self.series = replace(self.series, notes=(*self.series.notes, Assumption(f"{self.path.name}: {words}")))

    def deliver(self) -> None:
        if (read := self.series) is None:
            return
        record = partial(
            Record, step_h=read.step_h, follows=read.follows, times=read.times, utc=read.utc, notes=read.notes
        )
        for table, wanted, hold in self.users:
            if isinstance(wanted, str):
                hold(record(values=read.columns[wanted], name=wanted))
                continue
            sources = wanted or {name: (name, 1.0) for name in read.columns}
            records = {key: record(values=read.columns[name] * size, name=key) for key, (name, size) in sources.items()}
            if read.clock == "none" and self.options.step_h is None and wanted is None:  # [profiles] gives the step.
                notes = tuple(note for note in read.notes if "step_h" not in note)
                records = {key: replace(one, step_h=np.nan, notes=notes) for key, one in records.items()}
            with table.catching():
                hold(from_records(records))


def beside(folder: Path, name: str) -> Path:
    """Resolve a path in a study. Either slash separates folders, so that a study moves between systems."""
    if not name.strip() or re.search(r"[\x00-\x1f]", name):
        raise PfdfError(f"{name!r} is not the name of a file; write a path with forward slashes, or in single quotes")
    return folder / name.replace("\\", "/")


def series_files(document: dict[str, Any]) -> list[Any]:
    """Return what a study's tables give as the names of series files."""
    return [table.content.get("file") for table, _, _ in _file_tables(document, [])]


def read_files(document: dict[str, Any], folder: Path, problems: list[str]) -> None:
    """Replace the keys that describe a file by the series in it. Each file is read once."""
    if not (tables := list(_file_tables(document, problems))):
        return
    from pfdf.io.series import SERIES_KEYS, SeriesOptions

    requests: dict[tuple[Path, str, bool], _Request] = {}
    for table, wide, hold in tables:
        table.allow(["file", *(["columns", "scale"] if wide else ["column", "divide_by", "states"]), *SERIES_KEYS])
        name, wanted = table.text("file"), _profile_columns(table) if wide else table.text("column")
        options = {key: value for key, value in sorted(table.content.items()) if key in SERIES_KEYS}
        options = {"day_per_row": False} | options if wanted is None else options
        hold(Unreadable())
        if table.ok:
            with table.catching():
                path, checked = beside(folder, name), SeriesOptions(**options)
                request = requests.setdefault((path, repr(options), wanted is None), _Request(path, checked))
                request.users.append(_User(table, wanted, hold))
    for request in requests.values():
        request.read()
    joint = [one for one in requests.values() if any("states" not in table for table, _, _ in one.users)]
    _share_a_clock([one for one in joint if one.series and one.series.times is not None])
    _check_phases(joint)
    for request in requests.values():
        request.deliver()


def _file_tables(document: dict[str, Any], problems: list[str]) -> Iterator[tuple[Table, bool, Callable[[Any], None]]]:
    """Yield each table that names a file, whether it is a profile, and a function that puts data in its place."""
    top = Table("", document, [])
    tables = list(top.named("process").values())
    owners = [*top.named("turbine").values(), top.child("weather")]
    owners += [table for key in _OWNERS for table in top.entries(key)]
    tables += [owner.child(key) for owner in owners for key in owner.content if key != "turbines"]
    tables += [table.child("rate_factor") for table in tables if "rate_factor" in table]
    for table in tables:
        if isinstance(table.content, dict) and ("file" in table or "column" in table):
            yield Table(table.place, table.content, problems), False, partial(_hold, table.content)
    for option in top.entries("option"):
        own = {key: value for key, value in option.content.items() if key != "option"}
        for table, wide, hold in _file_tables(own, problems):
            yield Table(f"{option.place}, {table.place}", table.content, problems), wide, hold
    for kind, quantities in top.child("profiles").content.items():
        for quantity, value in quantities.items() if isinstance(quantities, dict) else ():
            if isinstance(value, str) or (isinstance(value, dict) and "file" in value):
                content = {"file": value} if isinstance(value, str) else value
                place = f"[profiles], {kind}.{quantity}"
                yield Table(place, content, problems), True, partial(quantities.__setitem__, quantity)


def _profile_columns(table: Table) -> dict[str, tuple[str, float]] | None:
    """Return each element's column and the MW for a value of 1, or None if the headers name the elements."""
    columns, scale = table.child("columns"), table.child("scale")
    scale.allow(columns.content)
    wanted = {key: (columns.text(key), scale.number(key, 1.0)) for key in columns.content}
    table.ok = table.ok and columns.ok and scale.ok
    return wanted or None


def _hold(content: dict[str, Any], series: Record | Unreadable) -> None:
    kept: dict[str, Any] = {key: content[key] for key in ("divide_by", "states") if key in content}
    content.clear()
    content.update(kept, series=series)


def _share_a_clock(dated: list[_Request]) -> None:
    """Leave files on their own clocks if one of them names no zone, and say what that takes for granted."""

    def on(*clocks: str) -> list[_Request]:
        return [one for one in dated if one.series and one.series.clock in clocks]

    if not (unknown := on("local", "standard")) or on("utc"):
        return
    for request in on("implied"):
        request.read(infer_zone=False)
        request.note(
            f"joined by its local times, since {unknown[0].path.name} names no zone; if its zone differs, set timezone"
        )
    for request in on("local") if (moved := on("standard")) else ():
        request.note(
            f"taken to be in standard time, which {moved[0].path.name} was moved to; "
            "if its clock follows daylight saving, set timezone for both"
        )


def _check_phases(requests: list[_Request]) -> None:
    """Refuse a file whose times fall between those of another, as 00:30 does between whole hours."""
    dated = [(one, one.series.times, round(one.series.step_h * 3600)) for one in requests if one.series]
    starts = [(one, int(times[0].astype(np.int64)), step) for one, times, step in dated if times is not None]
    whole = next(((one, step) for one, start, step in starts if not start % step), None)
    for request, start, step in starts:
        if whole and request.series and whole[0].series and start % np.gcd(step, whole[1]):
            request.users[0].table.fail(
                f"the times of {request.path.name}, such as {np.datetime64(start, 's')}, fall between those of "
                f'{whole[0].path.name}; if each lies inside the step that it stands for, set stamps = "middle"'
            )
            request.series = None
