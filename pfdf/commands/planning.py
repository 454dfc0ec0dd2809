"""The commands that answer the planner's questions with a table."""

import tomllib
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

import pfdf
from pfdf.commands.analyses import executor_of, given_options
from pfdf.commands.destinations import Destinations
from pfdf.commands.printing import print_options, print_planning
from pfdf.errors import PfdfError
from pfdf.io.study_file import study_files
from pfdf.io.text import read_text
from pfdf.processes.records import Record


def events(arguments: Namespace) -> None:
    """List the spells of violation."""
    _answer(arguments, pfdf.events, given_options(arguments, "years"))


def any_violation(arguments: Namespace) -> None:
    """Count the violations of the system as a whole."""
    _answer(arguments, pfdf.any_violation, given_options(arguments, "years"))


def timed_limits(arguments: Namespace) -> None:
    """Judge the limits with a time allowance."""
    _answer(arguments, pfdf.timed_limits, given_options(arguments, "years"))


def weather_years(arguments: Namespace) -> None:
    """Set each year beside the mean."""
    _answer(arguments, pfdf.weather_years, given_options(arguments, "first_month", "repeats"))


def contingencies(arguments: Namespace) -> None:
    """Rank the outages."""
    _answer(arguments, pfdf.contingencies, given_options(arguments, "outages", "screen", "samples"))


def hosting_capacity(arguments: Namespace) -> None:
    """Find what each bus can take."""
    names = ("process", "max_hours_per_year", "max_events_per_year", "load", "mvar_per_mw", "added_only", "flexible_mw")
    options = given_options(arguments, *names, "ratings_only", "tolerance_pu", "screen", "years") | _buses(arguments)
    if arguments.outages is not None:
        options["outages"] = arguments.outages or True
    if arguments.series is not None:
        options["process"] = {"series": _read_column(arguments.series, arguments.column), "divide_by": "peak"}
    elif arguments.column is not None:
        raise PfdfError("--column names a column of the file given to --series")
    _answer(arguments, pfdf.hosting_capacity, options)


def uptake(arguments: Namespace) -> None:
    """Equip homes at random."""
    options = given_options(arguments, "p_mw", "q_mvar", "process", "shares", "placements", "screen", "years")
    if arguments.series is not None:
        records = _read_columns(arguments.series, arguments.column).values()
        options["process"] = [{"series": record, "divide_by": "peak"} for record in records]
    elif arguments.column is not None:
        raise PfdfError("--column names columns of the file given to --series")
    if arguments.technologies is not None:
        try:
            options["technologies"] = tomllib.loads(read_text(Path(arguments.technologies)))
        except tomllib.TOMLDecodeError as error:
            raise PfdfError(f"{arguments.technologies}: {error}") from None
    elif arguments.p_mw is None:
        raise PfdfError("give --p-mw, such as -0.011 for a charger of 11 kW, or --technologies")
    _answer(arguments, pfdf.uptake, options | _buses(arguments))


def compare_options(arguments: Namespace) -> None:
    """Weigh the study's options."""
    names = ("discount_rate", "load_growth", "horizon_years", "relative_error", "max_states")
    _answer(arguments, pfdf.compare_options, given_options(arguments, *names), print_options)


def _buses(arguments: Namespace) -> dict[str, Any]:
    buses = [bus.strip() for given in arguments.buses or () for bus in given.split(",") if bus.strip()]
    return {"buses": buses[0] if buses in (["all"], ["loads"]) else buses} if arguments.buses else {}


def _read_column(path: str, column: str | None) -> Record:
    records = _read_columns(path, None if column is None else [column])
    if len(records) != 1:
        raise PfdfError(f"{path}: name one of its columns with --column: {', '.join(list(records)[:20])}")
    return next(iter(records.values()))


def _read_columns(path: str, columns: list[str] | None) -> dict[str, Record]:
    from pfdf.io.series import read_series

    table = read_series(Path(path), columns)
    clock: dict[str, Any] = {"step_h": table.step_h, "follows": table.follows, "times": table.times, "utc": table.utc}
    return {name: Record(values=values, notes=tuple(table.notes), **clock) for name, values in table.columns.items()}


def _answer(
    arguments: Namespace,
    function: Callable[..., pd.DataFrame],
    options: dict[str, Any],
    show: Callable[[pd.DataFrame, Namespace], None] = print_planning,
) -> None:
    study = pfdf.load_study(arguments.study)
    inputs = [Path(path) for key in ("series", "technologies") if (path := getattr(arguments, key, None))]
    files = Destinations(arguments, [*study_files(arguments.study), *inputs])
    with executor_of(arguments) as executor:
        table = function(study, rng=arguments.seed or 0, threads=arguments.threads, executor=executor, **options)
    if not files.take_the_screen:
        show(table, arguments)
    files.write(table, study=study)
