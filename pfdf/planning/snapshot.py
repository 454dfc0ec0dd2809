"""One hour of a study, solved by itself."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from pfdf._types import Floats
from pfdf._words import assumptions_among, counted, listed
from pfdf.errors import PfdfError
from pfdf.grid.flow import PowerFlow, described
from pfdf.grid.frozen import frozen
from pfdf.grid.network import Network
from pfdf.grid.outputs import LOST, Limit
from pfdf.operation.model import Model
from pfdf.operation.outputs.names import outputs_of
from pfdf.operation.switching import Ties
from pfdf.planning.chronicle import start_times
from pfdf.planning.conditions import random_inputs, row_clock_h, steady_signals
from pfdf.planning.outages import Outage, failures, force, select_outages
from pfdf.planning.replay import Replay
from pfdf.planning.spells import ROUND_OFF_H
from pfdf.study.study import Study, model_of


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Snapshot:
    """One state of a study. `export_result` writes it as a MATPOWER case.

    Attributes
    ----------
    study_name, when, outages
        Which state it is, in words.
    flow
        Its `PowerFlow`, with where the controls came to rest. None if it has no AC solution.
    outputs
        The value of each of the study's outputs by its name, or NaN if there is no solution.
    violations
        The limits that it violates: ``output``, ``element``, ``side``, ``limit``, ``unit`` and ``value``.
    network
        The state as a plain `Network`, with its loads, dispatch, statuses, ratings, taps and shunts.
    notes
        What was assumed.
    """

    study_name: str
    when: str
    outages: tuple[str, ...]
    flow: PowerFlow | None
    outputs: pd.Series
    violations: pd.DataFrame
    network: Network
    notes: tuple[str, ...]

    @property
    def solved(self) -> bool:
        """Whether the state has an AC solution."""
        return self.flow is not None

    def __repr__(self) -> str:
        outcome = counted(len(self.violations), "violation") if self.solved else "no AC solution"
        return f"<Snapshot of {self._title}: {outcome}>"

    @property
    def _title(self) -> str:
        return f"{self.study_name}, {self.when}" + (f", with {listed(self.outages, 6)} out" if self.outages else "")


def snapshot(study: Study, at: Any = None, *, row: int | None = None, outages: Iterable[str] | str = ()) -> Snapshot:
    """Solve one row of a study's series, with some elements out.

    Parameters
    ----------
    study
        What can fail is in service, unless it is named or has a planned outage. Other random inputs are at their means.
    at
        A time such as ``"2025-07-01 17:00"``, or a number of hours from the start of the series: the ``start`` of
        `events` is either. A time without a zone is read as the tables print it, in UTC if the series have a zone.
    row
        The row, from 1, in place of ``at``. A study without series takes neither.
    outages
        Names as for `contingencies`, such as ``"branch 7"`` or ``"generator 2"``. They are all out together.

    Returns
    -------
    Snapshot
        Also if the state has no AC solution, so that it can be written out and tried elsewhere.

    Examples
    --------
    >>> import pfdf
    >>> load = {"buses": "all", "process": {"series": [0.8, 1.0, 9.0, 0.5], "step_h": 1}}
    >>> study = pfdf.Study(pfdf.load_study("ieee14").network, load=load)
    >>> round(float(pfdf.snapshot(study, row=2, outages="branch 1").outputs["p:2"]))
    261
    >>> pfdf.snapshot(study, row=3).solved
    False
    """
    model, held = model_of(study, "snapshot"), list(failures(study._model))
    number = _row(model, at, row)
    names = [outages] if isinstance(outages, str) else outages
    chosen = select_outages(model, names) if names else []
    signals = steady_signals(model, held)[:, None]
    if model.series is not None:
        signals[model.series_signals, 0] = model.series.values[number]
    # The chosen outages may cut off load where the study's own cannot.
    limits = [*model.limits, *([] if any(one.output == LOST for one in model.limits) else [Limit(LOST, "above", 0.0)])]
    forced = force(Replay(model, limits), _together(chosen))
    replay, signals = forced.replay, forced.signals(signals)
    outputs = outputs_of(model, {*outputs_of(model).names, LOST})
    ties = max(replay.evaluator.switcher.choose(signals)) if model.switches else ()
    evaluator = replay.evaluator.switcher.evaluator(ties) if ties else replay.evaluator
    if model.remedy:
        solver, point = evaluator.operator.one_state(signals)
    else:
        solver, point = evaluator.flow, evaluator.model.operating_points(signals)
    flows = solver.solve(point)
    flow = described(solver, point, flows) if flows.solved[0] else None
    excess = replay.excess(signals).values[:, 0]
    violated = np.flatnonzero(excess > 0)
    return Snapshot(
        study_name=study.name,
        when=_when(model, number),
        outages=tuple(one.name for one in chosen),
        flow=flow,
        outputs=pd.Series(replay.evaluator.of(outputs).values(signals).values[:, 0], list(outputs.names)),
        violations=replay.described(violated).assign(value=replay.value(violated, excess[violated])),
        network=_with_ratings_in_force(frozen(solver, point, flows, flow), replay.model, signals),
        notes=(*_notes(model, held, ties, solved=flow is not None), *(flow.notes if flow else ())),
    )


def _row(model: Model, at: Any, row: int | None) -> int:
    """Return the row that holds a moment, from 0."""
    series = model.series
    if series is None:
        if at is not None or row is not None:
            raise PfdfError(f"{model.name}: the study has no series, so a snapshot takes no time and no row")
        return 0
    if (at is None) == (row is None):
        raise PfdfError(f"{model.name}: a snapshot needs either a time or a row; {_extent(model)}")
    if row is not None:
        if isinstance(row, bool) or not isinstance(row, Integral) or not 1 <= row <= len(series.values):
            raise PfdfError(f"{model.name}: there is no row {row!r}; {_extent(model)}")
        return int(row) - 1
    begins_h, hours = row_clock_h(series), _hours_from_start(model, at) + ROUND_OFF_H
    number = int(begins_h.searchsorted(hours, "right")) - 1
    if number < 0 or not hours < begins_h[number] + series.row_hours[number]:
        where = "it falls in a gap" if 0 <= number < len(begins_h) - 1 else _extent(model)
        raise PfdfError(f"{model.name}: the series have no value at {at}; {where}")
    return number


def _hours_from_start(model: Model, at: Any) -> float:
    series = model.series
    assert series is not None
    if isinstance(at, Real) and not isinstance(at, bool):
        return float(at)
    if series.times is None:
        raise PfdfError(f"{model.name}: the series have no dates, so give the hours from their start, not {at!r}")
    try:
        time = pd.Timestamp(at)
    except (TypeError, ValueError):
        time = None
    if not isinstance(time, pd.Timestamp):
        raise PfdfError(f'{model.name}: {at!r} is no time; write it like "2025-07-01 17:00"')
    if time.tz is not None and not series.utc:
        raise PfdfError(f"{model.name}: {at} has a time zone, and the series have none")
    time = time if time.tz is None else time.tz_convert(None)
    return float((time.to_datetime64() - series.times[0]) / np.timedelta64(1, "h"))


def _when(model: Model, row: int) -> str:
    series = model.series
    if series is None:
        return "the mean state"
    start = start_times(model, row_clock_h(series)[[row]])[0]
    moment = f"hour {start:g}" if series.times is None else start.strftime("%Y-%m-%d %H:%M") + " UTC" * series.utc
    return f"{moment} (row {row + 1})"


def _extent(model: Model) -> str:
    assert model.series is not None
    return f"the series run from {_when(model, 0)} to {_when(model, len(model.series.values) - 1)}"


def _together(chosen: list[Outage]) -> Outage | None:
    if not chosen:
        return None
    branches = sorted({row for one in chosen for row in one.branches})
    units = sorted({row for one in chosen for row in one.units})
    return Outage("the snapshot's outages", "", tuple(branches), tuple(units))


def _with_ratings_in_force(network: Network, model: Model, signals: Floats) -> Network:
    if (factor := model.rating_factor(signals)) is None:
        return network
    return replace(network, branches=replace(network.branches, rating_mva=network.branches.rating_mva * factor[:, 0]))


def _notes(model: Model, held: list[int], ties: Ties, *, solved: bool) -> list[str]:
    notes = list(assumptions_among(model.notes))
    if model.stores:
        notes.append("The stores are at their rest, whatever the hours before this one took from them.")
    if ties:
        notes.append(f"The remedy closes the open point {listed([model.network.branches.label[k] for k in ties])}.")
    if at_mean := [model.inputs[k].name for k in random_inputs(model, held)]:
        notes.append(f"Random inputs are at their means: {listed(at_mean, 5)}.")
    if not solved and model.reactive_limits:
        notes.append("The study enforces reactive limits, so another solver must do so too.")
    if not solved and model.controls is not None:
        notes.append("In the case, taps and shunts stand where the flow last had them, and no control acts.")
    if not solved and model.network._zip_shares is not None:
        notes.append("In the case, loads that follow their voltage are constant, at their power for 1 p.u.")
    return notes
