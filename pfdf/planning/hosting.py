"""How large a new plant or load each bus can take."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pfdf._parallel import one_blas_thread, worker_count
from pfdf._random import Seed, root_seed
from pfdf._types import HOURS_PER_YEAR, Bools, Floats, Ints
from pfdf._words import Assumption, listed
from pfdf._workers import Workers
from pfdf.errors import PfdfError, raise_problems
from pfdf.grid.network import ISOLATED, REFERENCE
from pfdf.grid.outputs import LIMIT_TOLERANCE, LOST, Limit
from pfdf.operation.lost_load import Islands
from pfdf.operation.model import Model
from pfdf.operation.store_replay import refuse_stores
from pfdf.planning.conditions import conditions_of
from pfdf.planning.critical import CriticalStates, Estimate, critical_states
from pfdf.planning.newcomer import Case, Connection, Newcomer, read_newcomer, without_curtailment
from pfdf.planning.outages import Outage, Selection, back_feed_notes, failures, select_outages
from pfdf.planning.replay import NO_LIMITS, UNSOLVED, Replay
from pfdf.planning.screening import Screen
from pfdf.planning.search import NONE, Criterion, Edge, Search, Violations, replay
from pfdf.planning.spells import ROUND_OFF_H, hard_limits, is_timed
from pfdf.planning.tables import labelled
from pfdf.processes.tables import Table
from pfdf.study.selection import select
from pfdf.study.study import Study, model_of, plain_copy

# Halvings of a flexible connection's output in each state that it must cut back.
_CURTAILMENT_STEPS = 10


def hosting_capacity(
    study: Study,
    buses: Iterable[int | str] | int | str = "all",
    process: Any = None,
    max_hours_per_year: float | None = None,
    *,
    max_events_per_year: float | None = None,
    load: bool = False,
    mvar_per_mw: float = 0.0,
    added_only: bool = False,
    outages: Selection | bool = False,
    flexible_mw: float | None = None,
    ratings_only: bool = False,
    tolerance_pu: float = 0.0,
    screen: bool = True,
    years: float | None = None,
    rng: Seed = 0,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Find, for each bus by itself, the largest new injection or load that violates no limit for too long.

    Parameters
    ----------
    study, buses
        The buses are given by number or name. The newcomer is balanced as an ``[[injection]]`` of the study would be.
        With a remedy, an hour with curtailment counts as a violation.
    process
        The injection is the capacity times this: a table such as ``{"series": sun}``, or the name of one of the study's
        processes. A series is matched to the study's by its times, or row by row. The default is always 1.
    max_hours_per_year, max_events_per_year
        What each single limit may be violated for, beyond its own time allowance. Hours with no AC solution count
        against every limit. The default is no hour at all, or half the year if only events are bounded.
    load, mvar_per_mw
        Whether the newcomer draws its power, and the reactive power that goes the same way with each MW.
    added_only
        Count only the hours and events that the newcomer adds to each limit.
    outages
        True, or names as for `contingencies`: the bounds must also hold with each of these out all year (N-1).
    flexible_mw
        The size of a connection that is cut back whenever it would violate a limit, to find the energy that it loses.
    ratings_only, tolerance_pu
        Leave the voltage limits out, or let each voltage pass its limit by this much.
    screen
        Whether a smooth grid's capacities come from each limit's critical states. False confirms each by a full replay.
    years, rng, threads, executor, progress
        As for `events`.

    Returns
    -------
    DataFrame
        A row for each ``bus``. ``capacity_mw`` is infinite if nothing bounds it, and has the standard error
        ``capacity_error_mw``. ``output``, ``element``, ``side``, ``limit`` and ``unit`` name the limit that binds,
        after any ``outage``, with its ``hours_per_year`` and ``events_per_year``. ``already_violated`` names the
        limits that are past the bounds without the newcomer. With ``flexible_mw``, ``curtailed_mwh_per_year`` and
        ``curtailed_share`` are the energy lost. ``attrs`` holds ``notes``.

    Examples
    --------
    >>> import pfdf
    >>> load = {"buses": "all", "process": {"series": [0.6, 0.8, 1.0, 0.9], "step_h": 6}}
    >>> limits = [{"buses": "all", "vmax_pu": 1.1}, {"branches": "all", "rating_mva": 0}]
    >>> limits.append({"output": "s:20", "above": 20})
    >>> study = pfdf.Study(pfdf.load_study("ieee14").network, load=load, limit=limits)
    >>> table = pfdf.hosting_capacity(study, buses=[14], process={"series": [0, 0.5, 1, 0.2]})
    >>> table.output[0], round(table.capacity_mw[0])
    ('s:20', 65)
    """
    model, seed = model_of(study, "hosting_capacity"), root_seed(rng)
    refuse_stores(model, "hosting_capacity", "it tries each size in single hours")
    bounds = {"max_hours_per_year": max_hours_per_year, "max_events_per_year": max_events_per_year}
    flags = {"load": load, "added_only": added_only, "mvar_per_mw": mvar_per_mw, "flexible_mw": flexible_mw}
    flags |= {"ratings_only": ratings_only, "tolerance_pu": tolerance_pu, "screen": screen}
    at, most = _checked(model, {"buses": buses, **bounds, **flags})
    newcomer = read_newcomer(study, process, complex(1, mvar_per_mw) * (-1 if load else 1))
    chosen = [] if outages is False or outages is None else select_outages(model, None if outages is True else outages)
    limits = _relaxed([*model.limits, *hard_limits(model.limits)], ratings_only, tolerance_pu)
    if (load or chosen) and all(limit.output != LOST for limit in limits):
        # The newcomer or an outage may cut off load where the study alone does not.
        limits.append(Limit(LOST, "above", 0.0))
    model = replace(model if load else without_curtailment(model), limits=tuple(limits))
    newcomer = replace(newcomer, model=replace(newcomer.model, limits=model.limits, remedy=model.remedy))
    conditions = conditions_of(newcomer.model, years, seed, list(failures(model)) if chosen else ())
    if not conditions.timed and (max_events_per_year is not None or any(map(is_timed, model.limits))):
        raise PfdfError(
            f"{model.name}: events and time allowances need a chronology, and {newcomer.model.why_timeless}"
        )
    criterion, workers = Criterion(model.limits, conditions, most, added_only), Workers(threads, executor, progress)
    with one_blas_thread():
        run = _Run(newcomer, Replay(model), criterion, chosen, flexible_mw, at[0], workers)
        table = _table(run, at, _rows(run, at, workers, screen=screen))
    labelled(table, study.name, conditions, [*model.notes, *newcomer.notes, *_notes(run, table)])
    table.attrs |= {**bounds, **flags, "max_hours_per_year": float(most[0]), "outages": len(chosen)}
    return table


def _checked(model: Model, arguments: dict[str, Any]) -> tuple[list[int], Floats]:
    """Return the positions of the buses, and the most hours and events."""
    table = Table("", plain_copy(arguments), [])
    at = select(table, "buses", "bus", model.network, {"all": model.network.buses.kind != ISOLATED})
    events = table.number("max_events_per_year", least=0) if "max_events_per_year" in table else np.inf
    hours = table.number("max_hours_per_year", 0.0 if np.isinf(events) else HOURS_PER_YEAR / 2, least=0)
    table.flag("load"), table.flag("added_only"), table.number("mvar_per_mw"), table.number("flexible_mw", 1.0, above=0)
    table.flag("ratings_only"), table.flag("screen"), table.number("tolerance_pu", least=0, most=0.5)
    raise_problems(model.name, table.problems)
    return at, np.array([hours, events])


def _relaxed(limits: list[Limit], ratings_only: bool, tolerance_pu: float) -> list[Limit]:
    """Return the limits without those on voltages, or with each of those moved outward."""
    outward = {"above": tolerance_pu, "below": -tolerance_pu}
    return [
        replace(limit, level=limit.level + outward[limit.side]) if limit.output.startswith("vm:") else limit
        for limit in limits
        if not (ratings_only and limit.output.startswith("vm:"))
    ]


class _Run:
    """What all buses share."""

    def __init__(
        self,
        newcomer: Newcomer,
        like: Replay,
        criterion: Criterion,
        outages: list[Outage],
        flexible_mw: float | None,
        bus: int,
        workers: Workers,
    ) -> None:
        self.newcomer, self.like, self.criterion, self.outages = newcomer, like, criterion, outages
        self.flexible_mw = flexible_mw
        search = Search(Case(self.connection(bus), None), criterion, workers)
        network = like.model.network
        has_unit = np.isin(np.arange(len(network.buses)), network.generator_at[network.generators.in_service])
        self.slacks = has_unit & (network.buses.kind == REFERENCE)
        self.base, self.past = search.base, search.past
        self.already_violated = self.names(self.past, self.base)
        self.first_mw, self.most_mw = search.first_tried_mw, search.largest_tried_mw
        self.no_room = search.no_room()
        self.no_room_counts = criterion.counts(self.base)[:, self.no_room.binding]
        self.allowed_after = np.broadcast_to(criterion.most[:, None], (len(outages), 2, len(self.past)))
        if outages and criterion.added_only:
            self.allowed_after = self.allowed_after + _counts_after(self, search.case.connection, 0.0, workers)

    def connection(self, bus: int) -> Connection:
        return Connection(self.newcomer, self.criterion.conditions, self.like, bus)

    def names(self, limits: Bools, found: Violations) -> str:
        """Name those of some limits that are violated themselves, and not only by unsolved states."""
        names = [*(f"{limit.output} {limit.side}" for limit in self.criterion.limits), UNSOLVED]
        return listed([names[k] for k in np.unique(found.limit) if limits[k]], 5)


@dataclass(frozen=True)
class _Row:
    binding: int
    capacity_mw: float
    capacity_error_mw: float
    outage: str
    hours_per_year: float
    events_per_year: float
    already_violated: str
    curtailed_mwh_per_year: float
    curtailed_share: float


def _rows(run: _Run, at: list[int], workers: Workers, *, screen: bool) -> list[_Row]:
    """Settle what the critical states can, and then search the other buses, each of which takes far longer."""
    critical = critical_states(run.connection(at[0]), run.criterion, workers) if screen else None
    found = [None] * len(at) if critical is None else list(workers.map(_screened, (run, critical), at, "bus"))
    left = [(bus, edge) for bus, edge in zip(at, found, strict=True) if not isinstance(edge, _Row)]
    if not left:
        return [row for row in found if isinstance(row, _Row)]
    if 2 * len(left) <= worker_count(workers.threads, workers.executor):
        # With so few buses, each shares its replays among the workers.
        in_turn, sharing = Workers(1, None, workers.progress), replace(workers, progress=False)
        searched = iter(list(in_turn.map(_searched, (run, sharing), left, "bus")))
    else:
        searched = iter(list(workers.map(_searched, (run, Workers(1)), left, "bus")))
    return [row if isinstance(row, _Row) else next(searched) for row in found]


def _screened(shared: tuple[_Run, CriticalStates], bus: int) -> _Row | Edge | None:
    """Return the bus's row, or else the intact grid's edge if that is known."""
    run, critical = shared
    connection = run.connection(bus)
    edge = _from_critical_states(run, critical, connection, bus)
    if edge is None or (run.outages and edge.size_mw):
        return edge
    counts = run.no_room_counts if edge is run.no_room else run.criterion.counts(edge.found)[:, edge.binding]
    events = counts[1] if run.criterion.conditions.timed else np.nan
    return _Row(
        edge.binding, edge.size_mw, 0.0, "", counts[0], events, run.already_violated, *_curtailed(run, connection)
    )


def _searched(shared: tuple[_Run, Workers], task: tuple[int, Edge | None]) -> _Row:
    (run, workers), (bus, edge) = shared, task
    connection = run.connection(bus)
    search = intact = Search(Case(connection, None), run.criterion, workers, run.base)
    edge = edge or search.largest()
    while run.outages and edge.size_mw > 0:
        lower = _after_outages(run, intact, edge.size_mw, workers)
        if lower is None:
            break
        search, edge = lower
        # An outage may call for a size that no longer relieves the intact grid.
        if edge.size_mw > 0 and (again := intact.largest(edge.size_mw)).size_mw < edge.size_mw:
            search, edge = intact, again
    counts = run.criterion.counts(edge.found)[:, edge.binding] if edge.binding >= 0 else np.zeros(2)
    return _Row(
        edge.binding,
        edge.size_mw,
        search.error_mw(edge) if edge.size_mw else 0.0,
        search.case.outage.name if search.case.outage else "",
        counts[0],
        counts[1] if run.criterion.conditions.timed else np.nan,
        run.names(search.past, search.base),
        *_curtailed(run, connection),
    )


def _from_critical_states(run: _Run, critical: CriticalStates, connection: Connection, bus: int) -> Edge | None:
    """Return the intact grid's edge with what its binding limit violates, or None if that takes the full search."""
    past = run.past.any() and not run.criterion.added_only
    if run.slacks[bus]:
        # The slack takes it all, and no voltage or flow moves.
        return run.no_room if past else Edge(np.inf, NONE, -1)
    estimate = Estimate(critical, connection, run.first_mw, run.most_mw)
    if past:
        return run.no_room if estimate.cannot_relieve() else None
    if (edge := estimate.edge()) is None:
        return None
    own = run.base.limit == edge.binding
    return replace(edge, found=edge.found + Violations(run.base.limit[own], run.base.state[own]))


def _after_outages(run: _Run, intact: Search, size_mw: float, workers: Workers) -> tuple[Search, Edge] | None:
    """Screen every outage at a size. If some break the bounds, return the one that allows least, and its edge."""
    connection, criterion, lowest = intact.case.connection, run.criterion, None
    ceiling_mw = min(size_mw, intact.largest_tried_mw)
    beyond = (_counts_after(run, connection, ceiling_mw, workers) - run.allowed_after).max(axis=(1, 2))
    for k in np.argsort(-beyond, kind="stable")[: np.count_nonzero(beyond > ROUND_OFF_H)]:
        case = Case(connection, run.outages[k])
        found = replay(case, ceiling_mw, workers)
        if criterion.broken(found, run.allowed_after[k]).any():
            search = Search(case, criterion, workers)
            if (edge := search.largest(ceiling_mw, found)).size_mw < ceiling_mw:
                lowest, ceiling_mw = (search, edge), edge.size_mw
        if ceiling_mw == 0:
            break
    return lowest


def _counts_after(run: _Run, connection: Connection, size_mw: float, workers: Workers) -> Floats:
    """Return the hours and events of every limit after each outage: outages by 2 by limits."""
    signals = partial(connection.signals, size_mw=size_mw)
    solve = partial(Case(connection, None).excess, size_mw=size_mw)
    shared = (
        Screen(connection.intact, len(run.criterion.conditions), signals, solve),
        connection,
        run.criterion,
        size_mw,
    )
    return np.array(list(workers.map(_screened_counts, shared, run.outages, "outage")))


def _screened_counts(shared: tuple[Screen, Connection, Criterion, float], outage: Outage) -> Floats:
    screen, connection, criterion, size_mw = shared
    outcome = screen.outcome(partial(Case(connection, outage).excess, size_mw=size_mw), outage)
    return criterion.counts(Violations(*np.nonzero(outcome.violated[:-1])))


def _curtailed(run: _Run, connection: Connection) -> tuple[float, float]:
    """Return the MWh a year that a flexible connection loses, and their share of what it would give or draw."""
    if run.flexible_mw is None:
        return np.nan, np.nan
    conditions, size_mw = run.criterion.conditions, run.flexible_mw
    allowed_mw, energy = np.full(len(conditions), float(size_mw)), np.zeros(2)
    parts = list(connection.intact.parts(np.arange(len(conditions))))
    for case in (Case(connection, outage) for outage in (None, *run.outages)):
        for part in parts:
            allowed_mw[part] = _cut_back(case, part, size_mw, allowed_mw[part], run.criterion.added_only)
    for part in parts:
        weights = np.abs(connection.signals(part, 1.0)[-1]) * conditions.hours[part] / conditions.years
        energy += weights @ (size_mw - allowed_mw[part]), weights.sum() * size_mw
    return energy[0], energy[0] / energy[1]


def _cut_back(case: Case, states: Ints, size_mw: float, allowed_mw: Floats, added_only: bool) -> Floats:
    """Return the largest size in each state that violates no limit, nor worsens one that is violated without it."""
    found = case.excess(states, size_mw, allowed_mw)
    if not len(at := np.flatnonzero(found.violated.any(axis=0))):
        return allowed_mw
    before = case.excess(states[at], size_mw, np.zeros(len(at))).values
    ceiling = np.where(before > 0, np.inf if added_only else before + LIMIT_TOLERANCE, 0.0)
    worse = ~found.solved[at] | (found.values[:, at] > ceiling).any(axis=0)
    if not worse.any():
        return allowed_mw
    at, ceiling = at[worse], ceiling[:, worse]
    low_mw, high_mw = np.zeros(len(at)), allowed_mw[at]
    for _ in range(_CURTAILMENT_STEPS):
        found = case.excess(states[at], size_mw, middle_mw := (low_mw + high_mw) / 2)
        fits = found.solved & ~(found.values > ceiling).any(axis=0)
        low_mw, high_mw = np.where(fits, middle_mw, low_mw), np.where(fits, high_mw, middle_mw)
    allowed_mw[at] = np.where(low_mw > 0, (low_mw + high_mw) / 2, 0.0)
    return allowed_mw


def _table(run: _Run, at: list[int], rows: list[_Row]) -> pd.DataFrame:
    buses, figures = run.like.model.network.buses, pd.DataFrame(rows)
    # Round-off is no capacity.
    figures.loc[figures.capacity_mw * run.newcomer.peak <= LIMIT_TOLERANCE, "capacity_mw"] = 0.0
    table = pd.DataFrame({"bus": buses.number[at], "name": [buses.name[k] for k in at]})
    limits = run.like.described(figures.pop("binding").to_numpy())
    table = pd.concat([table, figures.iloc[:, :2], limits, figures.iloc[:, 2:]], axis="columns")
    return table if run.flexible_mw is not None else table.drop(columns=["curtailed_mwh_per_year", "curtailed_share"])


def _notes(run: _Run, table: pd.DataFrame) -> list[str]:
    notes, criterion = [], run.criterion
    if all(limit.output == LOST for limit in criterion.limits):
        notes.append(f"{NO_LIMITS} Only the AC flow and lost load bound the capacity.")
    model = run.like.model
    if run.outages and not model.switches:
        islands = Islands(model)
        if cutting := [one for one in run.outages if islands.stranded_by(np.array(one.branches, np.intp))]:
            names = listed([one.name for one in cutting], 3)
            notes.append(Assumption(f"The buses that an outage cuts off bound no capacity, as after {names}."))
            notes += back_feed_notes(model, cutting)
    if run.past.any():
        cure = (
            "" if criterion.added_only else " A capacity is 0 unless it relieves them; added_only counts what it adds."
        )
        notes.append(f"Past the bounds without any newcomer: {run.names(run.past, run.base)}.{cure}")
    if len(unbounded := table.bus[np.isinf(table.capacity_mw)]):
        notes.append(f"Nothing bounds the capacity at bus {listed(unbounded.tolist())}: no limit answers to it there.")
    if criterion.conditions.seed is not None and not criterion.most[0]:
        notes.append("The inputs are random and no hour is allowed, so a longer simulation would find less capacity.")
    return notes
