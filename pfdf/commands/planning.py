"""The commands that answer the planner's questions with a table."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

import pfdf
from pfdf.commands.analyses import executor_of, given_options
from pfdf.commands.destinations import Destinations
from pfdf.commands.printing import print_planning
from pfdf.errors import PfdfError
from pfdf.inputs.records import Record
from pfdf.io.study_file import study_files


def events(arguments: Namespace) -> None:
    """List the spells of violation."""
    _answer(arguments, pfdf.events, given_options(arguments, "years"))


def any_violation(arguments: Namespace) -> None:
    """Count the violations of the system as a whole."""
    _answer(arguments, pfdf.any_violation, given_options(arguments, "years"))


def timed_limits(arguments: Namespace) -> None:
    """Judge the limits with a time allowance."""
    _answer(arguments, pfdf.timed_limits, given_options(arguments, "years"))


def contingencies(arguments: Namespace) -> None:
    """Rank the outages."""
    _answer(arguments, pfdf.contingencies, given_options(arguments, "outages", "screen", "samples"))


def hosting_capacity(arguments: Namespace) -> None:
    """Find what each bus can take."""
    names = ("process", "max_hours_per_year", "max_events_per_year", "load", "mvar_per_mw", "added_only", "flexible_mw")
    options = given_options(arguments, *names, "years")
    if arguments.buses:
        options["buses"] = [bus.strip() for given in arguments.buses for bus in given.split(",") if bus.strip()]
        options["buses"] = "all" if options["buses"] == ["all"] else options["buses"]
    if arguments.outages is not None:
        options["outages"] = arguments.outages or True
    if arguments.series is not None:
        options["process"] = {"series": _read_column(arguments.series, arguments.column), "divide_by": "peak"}
    elif arguments.column is not None:
        raise PfdfError("--column names a column of the file given to --series")
    _answer(arguments, pfdf.hosting_capacity, options)


def _read_column(path: str, column: str | None) -> Record:
    from pfdf.io.series import read_series

    table = read_series(Path(path), None if column is None else [column])
    if len(table.columns) != 1:
        raise PfdfError(f"{path}: name one of its columns with --column: {', '.join(list(table.columns)[:20])}")
    (values,) = table.columns.values()
    clock = {"step_h": table.step_h, "follows": table.follows, "times": table.times, "utc": table.utc}
    return Record(values=values, notes=tuple(table.notes), **clock)  # type: ignore[arg-type]


def _answer(arguments: Namespace, function: Callable[..., pd.DataFrame], options: dict[str, Any]) -> None:
    study, series = pfdf.load_study(arguments.study), getattr(arguments, "series", None)
    files = Destinations(arguments, [*study_files(arguments.study), *([Path(series)] if series else [])])
    with executor_of(arguments) as executor:
        table = function(study, rng=arguments.seed or 0, threads=arguments.threads, executor=executor, **options)
    if not files.take_the_screen:
        print_planning(table, arguments)
    files.write(table, study=study)
