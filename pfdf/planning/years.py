"""Each year of a long series beside the mean of them all, and the worst."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pfdf._random import Seed, root_seed
from pfdf._types import HOURS_PER_YEAR, Floats
from pfdf._words import counted, listed
from pfdf._workers import Workers
from pfdf.errors import PfdfError, raise_problems
from pfdf.grid.outputs import LIMIT_TOLERANCE, LOST, Limit
from pfdf.operation.model import Model
from pfdf.planning.conditions import history, random_inputs, samples
from pfdf.planning.replay import Replay
from pfdf.planning.spells import mw_per_unit
from pfdf.processes.tables import Table
from pfdf.study.study import Study, model_of, plain_copy

ANY = "any"
"""Stands in the table where a limit's output would, for the states with any violation or no AC solution."""
LOST_LOAD = ("shed:system", LOST)

# A year counts if the series cover this share of it. With less, a season may be missing.
_WHOLE_SHARE = 0.9
_REPEATS, _MOST_REPEATS = 5, 10_000
# These are tallied beside the limits in a study that has them, and count as no violation.
_CURTAILED, _COST = Limit("curtailed:system", "above", 0.0), Limit("cost:system", "above", 0.0)
_HOURS, _EVENTS, _ENERGY, _MEAN = range(4)


class Year(NamedTuple):
    name: str
    rows: range
    hours: float


def weather_years(
    study: Study,
    *,
    first_month: int = 1,
    repeats: int | None = None,
    rng: Seed = 0,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Give each limit's violations in each year of the series, beside their mean, and mark the worst year.

    Parameters
    ----------
    study
        Its series are cut into years: by their dates, and else every 8,760 hours.
    first_month
        The month in which a year begins. With 7, no northern winter is cut in two.
    repeats
        How often each year is simulated if some inputs are random; 5 by default. Every year gets the same draws.
    rng, threads, executor, progress
        As for `events`.

    Returns
    -------
    DataFrame
        A row for each ``year`` and limit that is violated in some year, named as in `events`. First come the rows of
        ``output`` ``"any"``, which hold the remedy's ``cost_per_year`` too. ``hours_per_year``, ``events_per_year`` and
        ``excess_mwh_per_year`` are that year's, scaled to 8,760 hours, with the standard errors ``hours_error`` and
        ``excess_error_mwh``. ``mean_hours_per_year`` and ``mean_excess_mwh_per_year`` are over all years. ``worst``
        marks the year with the most energy past the limit, or else with the most hours.

    Examples
    --------
    >>> import pfdf
    >>> load = {"buses": "all", "process": {"series": [0.8, 1.2, 1.3, 1.3, 0.9, 0.9], "step_h": 4380}}
    >>> study = pfdf.Study(pfdf.load_study("ieee14").network, load=load, limit={"output": "s:1", "above": 180})
    >>> pfdf.weather_years(study).query("output == 's:1' and worst")[["year", "hours_per_year"]].to_numpy().tolist()
    [['year 2', 8760.0]]
    """
    model = model_of(study, "weather_years")
    given = Table("", plain_copy({"first_month": first_month, "repeats": repeats}), [])
    month, count = given.count("first_month", most=12), given.count("repeats", _REPEATS, least=2, most=_MOST_REPEATS)
    raise_problems(model.name, given.problems)
    return years_table(study.name, model, month, count, root_seed(rng), Workers(threads, executor, progress))


def years_of(model: Model, first_month: int = 1) -> tuple[list[Year], list[Year]]:
    """Return the whole years of a model's series, and those of which too much is missing."""
    if (series := model.series) is None:
        return [], []
    hours = series.row_hours
    if series.times is None:
        if first_month != 1:
            raise PfdfError(f"{model.name}: first_month needs dates, and the series have none")
        number = ((np.cumsum(hours) - hours / 2) // HOURS_PER_YEAR).astype(int)
    else:
        number = (series.times.astype("datetime64[M]").astype(int) - first_month + 1) // 12 + 1970
    numbers, firsts = np.unique(number, return_index=True)
    years = [
        Year(_name(k, first_month, dated=series.times is not None), range(first, stop), float(hours[first:stop].sum()))
        for k, first, stop in zip(numbers.tolist(), firsts, [*firsts[1:], len(hours)], strict=True)
    ]
    whole = [year for year in years if year.hours >= _WHOLE_SHARE * HOURS_PER_YEAR]
    return whole, [year for year in years if year not in whole]


def _name(number: int, first_month: int, *, dated: bool) -> str:
    if not dated:
        return f"year {number + 1}"
    return str(number) if first_month == 1 else f"{number}/{(number + 1) % 100:02d}"


def years_table(name: str, model: Model, first_month: int, repeats: int, seed: int, workers: Workers) -> pd.DataFrame:
    """Return the table of `weather_years`. One year is held in memory at a time."""
    years, partial = years_of(model, first_month)
    if not years:
        covered = f"none has over {max(one.hours for one in partial):,.0f} h" if partial else "the study has none"
        raise PfdfError(f"{model.name}: weather_years needs series that cover a whole year, and {covered}")
    watched = [_CURTAILED] * bool(model.remedy or model.merit_order) + [_COST] * bool(model.remedy)
    run = _Run(Replay(model, [*model.limits, *watched]), len(model.limits), seed)
    drawn = bool(random_inputs(model))
    tasks = [(year, repeat) for year in years for repeat in range(repeats if drawn else 1)]
    found = np.array(list(workers.map(_tally, run, tasks, "year")))
    found = found.reshape(len(years), -1, *found.shape[1:])
    errors = found.std(axis=1, ddof=1) / np.sqrt(repeats) if drawn else 0 * found[:, 0]
    table = _table(run, years, found.mean(axis=1), errors)
    basis = counted(len(years), "weather year") + f", each simulated {repeats} times, seed {seed}" * drawn
    table.attrs = {"study_name": name, "years": len(years), "seed": seed if drawn else None, "basis": basis}
    table.attrs["notes"] = tuple(dict.fromkeys([*model.notes, *_notes(model, partial, drawn=drawn)]))
    return table


@dataclass(frozen=True, eq=False)
class _Run:
    """The first ``limits`` of the replay are the study's own."""

    replay: Replay
    limits: int
    seed: int


def _tally(run: _Run, task: tuple[Year, int]) -> Floats:
    """Return one year's figures by the replay's limits, then for the unsolved states, and last for any violation."""
    (year, repeat), replay, model = task, run.replay, run.replay.model
    if model.why_timeless:
        conditions = samples(model, len(year.rows), run.seed + repeat, rows=year.rows)
    else:
        conditions = history(model, None, run.seed + repeat, rows=year.rows)
    count, ends = len(replay.limits), []
    sums = np.zeros((4, count + 2))
    for states in replay.parts(np.arange(len(conditions))):
        signals, hours = conditions.signals(states), conditions.hours[states]
        found = replay.excess(signals)
        violated = np.vstack([found.violated, (found.values[: run.limits] > 0).any(axis=0) | ~found.solved])
        limit, state = np.nonzero(violated)
        sums[_HOURS] += np.bincount(limit, hours[state], count + 2)
        sums[_EVENTS] += np.bincount(limit, (state > 0) & ~violated[limit, state - 1], count + 2)
        ends.append(violated[:, [0, -1]])
        limit, state = limit[limit < count], state[limit < count]
        excess = (found.values[limit, state] + LIMIT_TOLERANCE) * hours[state]
        sums[_ENERGY, :count] += np.bincount(limit, excess * mw_per_unit(replay, signals, limit, state), count)
        sums[_MEAN, :count] += np.bincount(limit, excess, count)
    first, last = np.moveaxis(np.array(ends), 2, 0)
    sums[_EVENTS] += (first & ~np.roll(last, 1, axis=0)).sum(axis=0)
    return sums / conditions.years


def _table(run: _Run, years: list[Year], found: Floats, errors: Floats) -> pd.DataFrame:
    """The figures are years by kinds by limits, as `_tally` has them."""
    replay, count = run.replay, len(run.replay.limits)
    outputs = [*(limit.output for limit in replay.limits), "", ANY]
    is_energy = np.append((replay.kinds == "loading") | replay.is_power, [False, False])
    hours, energy = found[:, _HOURS], np.where(is_energy, found[:, _ENERGY], np.nan)
    harm = np.where(is_energy, energy, hours)
    shown = [k for k in np.flatnonzero(hours[:, :-1].any(axis=0)) if k < run.limits or outputs[k] != _COST.output]
    # Lost load comes first, then the energy past the ratings, the hours of the other limits, and curtailment.
    shown.sort(key=lambda k: (outputs[k] not in LOST_LOAD, run.limits <= k < count, ~is_energy[k], -harm[:, k].mean()))
    limit, year = np.repeat([count + 1, *shown], len(years)), np.tile(np.arange(len(years)), len(shown) + 1)
    cost = found[year, _MEAN, count - 1] if replay.model.remedy else np.nan
    table = replay.described(limit)
    table.loc[limit > count, ["output", "element"]] = ANY, "any limit"
    return table.assign(
        year=[years[k].name for k in year],
        hours_per_year=hours[year, limit],
        hours_error=errors[year, _HOURS, limit],
        events_per_year=np.nan if replay.model.why_timeless else found[year, _EVENTS, limit],
        excess_mwh_per_year=energy[year, limit],
        excess_error_mwh=np.where(is_energy[limit], errors[year, _ENERGY, limit], np.nan),
        cost_per_year=np.where(limit > count, cost, np.nan),
        mean_hours_per_year=hours.mean(axis=0)[limit],
        mean_excess_mwh_per_year=energy.mean(axis=0)[limit],
        worst=(harm.argmax(axis=0)[limit] == year) & (hours[year, limit] > 0),
    )


def _notes(model: Model, partial: list[Year], *, drawn: bool) -> list[str]:
    notes = []
    if partial:
        names = listed([f"{year.name} ({year.hours:,.0f} h)" for year in partial])
        notes.append(f"A year with under {_WHOLE_SHARE:.0%} of its hours is left out: {names}.")
    if drawn:
        notes.append("The random inputs are simulated, so a rare outage may not show, not even in the errors.")
    if model.stores:
        notes.append("The stores begin each year at their rest.")
    return notes
