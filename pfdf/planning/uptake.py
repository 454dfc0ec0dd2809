"""Chargers, heat pumps or solar plants at unknown places: the chance that each limit is violated."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pfdf._parallel import one_blas_thread
from pfdf._random import Seed, root_seed, stream
from pfdf._types import Floats
from pfdf._words import Assumption, counted, listed
from pfdf._workers import Workers
from pfdf.errors import raise_problems
from pfdf.operation.outputs.elements import Branches
from pfdf.operation.outputs.registry import KINDS
from pfdf.operation.store_replay import refuse_stores
from pfdf.planning.conditions import conditions_of
from pfdf.planning.homes import read_homes
from pfdf.planning.placements import Placements
from pfdf.planning.replay import NO_LIMITS
from pfdf.planning.spells import is_timed
from pfdf.planning.tables import labelled
from pfdf.processes.tables import Table, is_number
from pfdf.study.study import Study, model_of, plain_copy

ANY = "any"
"""Stands in the table where a limit's output would, for the row of all limits together."""

_MOST_PLACEMENTS, _PLACEMENTS_PER_TASK = 1_000_000, 20


class _Task(NamedTuple):
    share: float
    numbers: range


def uptake(
    study: Study,
    buses: Iterable[int | str] | int | str = "loads",
    p_mw: float | None = None,
    process: Any = None,
    shares: Iterable[float] | float = (0.2, 0.4, 0.6, 0.8, 1.0),
    placements: int = 1000,
    *,
    q_mvar: float | None = None,
    technologies: Mapping[str, Mapping[str, Any]] | None = None,
    screen: bool = True,
    years: float | None = None,
    rng: Seed = 0,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Equip a share of the homes at random, many times over, and find how often that violates each limit.

    Parameters
    ----------
    study, buses
        A home for each bus that is listed, by number or name: two for a bus listed twice. By default, every bus with a
        load.
    p_mw, q_mvar, process
        What an equipped home injects all year, times the process: negative for a charger. The process is given as for
        `hosting_capacity`. A list of them, or a DataFrame of series, is a set from which each home draws one.
    shares, placements
        The chances that a home is equipped, from 0 to 1, and the number of placements to draw for each.
    technologies
        Further technologies by name, each placed independently: tables of ``p_mw``, and if need be ``q_mvar``,
        ``process``, ``buses``, and a fixed ``share`` in place of ``shares``.
    screen
        Whether to skip the flows of states that a checked prediction puts far from every limit. False solves them all.
    years, rng, threads, executor, progress
        As for `events`.

    Returns
    -------
    DataFrame
        For each ``share``, a row for each limit, likeliest first, after one with the ``output`` ``"any"`` for all of
        them together. ``chance`` is the share of the placements that violate it, with the standard error
        ``chance_error``. ``median_hours_per_year`` and ``p95_hours_per_year`` are over all placements, and
        ``base_hours_per_year`` is with no home equipped. ``reinforce_order`` ranks the branches that can be
        overloaded, from 1. ``attrs`` holds ``notes``.

    Examples
    --------
    >>> import pfdf
    >>> limits = [{"buses": "all", "vmax_pu": 1.1}, {"output": "s:20", "above": 8}]
    >>> study = pfdf.Study(pfdf.load_study("ieee14").network, limit=limits)
    >>> table = pfdf.uptake(study, buses=[14], p_mw=-10, shares=[0, 1])
    >>> table.query("output == 's:20'").chance.tolist()
    [0.0, 1.0]
    """
    model, seed = model_of(study, "uptake"), root_seed(rng)
    refuse_stores(model, "uptake", "it tries each placement in single hours")
    given = Table("", plain_copy({"shares": shares, "placements": placements, "screen": screen}), [])
    levels, count = _read_shares(given), given.count("placements", most=_MOST_PLACEMENTS)
    given.flag("screen")
    raise_problems(model.name, given.problems)
    homes = read_homes(study, {"buses": buses, "p_mw": p_mw, "q_mvar": q_mvar, "process": process}, technologies, seed)
    conditions = conditions_of(homes.model, years, seed)
    with one_blas_thread():
        counter = Placements(homes, conditions, screen=screen)
    tasks = [
        _Task(share, range(first, min(first + _PLACEMENTS_PER_TASK, drawn)))
        for share in levels
        for drawn in [1 if homes.is_certain(share) else count]
        for first in range(0, drawn, _PLACEMENTS_PER_TASK)
    ]
    answers, flows, parts = Workers(threads, executor, progress).map(_count, (counter, seed), tasks), 0, []
    found: list[Floats] = []
    for task, (hours, solved) in zip(tasks, answers, strict=True):
        found.append(hours)
        flows += solved
        if task.numbers.stop == count or homes.is_certain(task.share):
            parts.append(_rows(counter, task.share, np.vstack(found)))
            found = []
    table = _ranked(pd.concat(parts, ignore_index=True))
    labelled(table, study.name, conditions, [*homes.model.notes, *homes.notes, *_notes(counter)])
    table.attrs["basis"] = f"{counted(count, 'placement')} for each share, seed {seed}, on {table.attrs['basis']}"
    table.attrs |= {"placements": count, "homes": len(homes), "power_flows": len(conditions) + flows}
    table.attrs["screened"] = counter.screens
    return table


def _read_shares(table: Table) -> list[float]:
    if is_number(table.get("shares")):
        table.content = {**table.content, "shares": [table.content["shares"]]}
    shares = table.array("shares")
    if table.ok and not len(shares):
        table.fail("shares is empty")
    if len(outside := shares[(shares < 0) | (shares > 1)]):
        table.fail(f"a share must be from 0 to 1, as 0.2 for a fifth of the homes, not {outside[0]:g}")
    return np.unique(shares).tolist()


def _count(shared: tuple[Placements, int], task: _Task) -> tuple[Floats, int]:
    """Return the hours of some placements, one in each row, and the flows that they took."""
    counter, seed = shared
    placements = [counter.homes.placement(task.share, seed, number) for number in task.numbers]
    if counter.homes.is_certain(task.share):
        return counter.replayed(placements[0])[None], len(counter.conditions)
    found = [counter.hours(one, stream(seed, 3, k)) for k, one in zip(task.numbers, placements, strict=True)]
    return np.array([hours for hours, _ in found]), sum(flows for _, flows in found)


def _rows(counter: Placements, share: float, hours: Floats) -> pd.DataFrame:
    limits, count = len(counter.replay.limits), len(hours)
    table = counter.replay.described(np.append(np.arange(limits + 1), -1))
    table.loc[limits + 1, ["output", "element"]] = [ANY, "any limit"]
    hits = np.count_nonzero(hours, axis=0)
    # Half a placement on each side (Jeffreys) leaves an error to a chance that came out as 0 or 1.
    smoothed = (hits + 0.5) / (count + 1)
    median, high = np.quantile(hours, [0.5, 0.95], axis=0)
    table = table.assign(
        chance=hits / count,
        chance_error=0.0 if counter.homes.is_certain(share) else np.sqrt(smoothed * (1 - smoothed) / count),
        median_hours_per_year=median,
        p95_hours_per_year=high,
        mean_hours_per_year=hours.mean(axis=0),
        base_hours_per_year=counter.base_hours,
    )
    table.insert(0, "share", share)
    order = np.lexsort((-table.mean_hours_per_year, -hits, table.output != ANY))
    return table.iloc[order if hits[limits] else order[order != limits]]


def _ranked(table: pd.DataFrame) -> pd.DataFrame:
    """Rank the branches by their chances summed over the shares, so that one which overloads early comes first."""
    kind, _, branch = (table.output.str.partition(":")[k] for k in range(3))
    of_branches = [name for name, one in KINDS.items() if isinstance(one.elements, Branches)]
    overloads = table[kind.isin(of_branches) & (branch != "system") & (table.chance > 0)]
    figures = ["chance", "mean_hours_per_year"]
    totals = overloads.groupby([branch, "share"])[figures].max().groupby(level=0).sum()
    order = totals.sort_values(figures, ascending=False, kind="stable").index
    rank = pd.Series(np.arange(1.0, len(order) + 1), order)
    return table.assign(reinforce_order=branch.map(rank).where(kind.isin(of_branches)))


def _notes(counter: Placements) -> list[str]:
    limits = counter.replay.limits
    notes = [] if limits else [NO_LIMITS]
    past = [f"{limit.output} {limit.side}" for limit, hours in zip(limits, counter.base_hours, strict=False) if hours]
    if past:
        notes.append(f"Violated with no home equipped: {listed(past, 5)}. See base_hours_per_year.")
    if any(map(is_timed, limits)):
        notes.append(Assumption("Time allowances are not applied: any time past a limit counts as a violation."))
    if counter.conditions.seed is not None:
        notes.append(
            Assumption("All placements meet the same draw of the study's random inputs; no error covers that.")
        )
    return notes
