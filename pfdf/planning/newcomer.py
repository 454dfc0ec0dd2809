"""A new plant or load, and the study's grid with it at one bus and any size."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pfdf._types import Floats, Ints
from pfdf._words import Assumption
from pfdf.errors import PfdfError, did_you_mean, raise_problems
from pfdf.operation.merit_order import INFEED, LOAD, UNTOUCHED
from pfdf.operation.model import Model
from pfdf.planning.conditions import Conditions
from pfdf.planning.outages import Forced, Outage, force
from pfdf.planning.replay import Excess, Replay, with_inputs
from pfdf.processes.inputs import CopulaInput, FiniteInput, Input
from pfdf.processes.reading import read_process
from pfdf.processes.records import Record, cyclic_input, join
from pfdf.processes.tables import Table, quote
from pfdf.study.study import Study, plain_copy


@dataclass(frozen=True, eq=False)
class Newcomer:
    """What is to be connected.

    Attributes
    ----------
    model
        The study's model, with the newcomer's process as its last input unless ``by_row`` holds that.
    by_row
        The process in each row of the study's series.
    mean, peak
        The process's mean, and about its largest size.
    mva_per_mw
        The complex power injected for each MW times the process.
    rescale
        The share of the mean net demand that each MW of mean injection takes from each generator's schedule.
    """

    model: Model
    by_row: Floats | None
    mean: float
    peak: float
    mva_per_mw: complex
    rescale: Floats
    notes: tuple[str, ...]


def read_newcomer(study: Study, process: Any, mva_per_mw: complex) -> Newcomer:
    """Read a process as a study would, and match a series to the rows of the study's own."""
    model, notes, by_row = study._model, tuple[str, ...](), None
    rows = len(model.series.values) if model.series else 1
    if process is None:
        by_row = np.ones(rows)
    else:
        law, notes = read_law(study, process)
        if isinstance(law, Record) and model.series:
            by_row = aligned(law, model.series, model.name)
        else:
            model = with_inputs(model, [as_input(law)])
    values = by_row if by_row is not None else getattr(model.inputs[-1], "values", None)
    mean = float(
        model.mean[-1]
        if by_row is None
        else np.average(by_row, weights=model.series.probability if model.series else None)
    )
    peak = abs(mean) + 3 * float(law.std()) if values is None else float(np.abs(values).max())
    if not peak > 0:
        raise PfdfError(f"{model.name}: the process is always zero, so no size of it changes anything")
    return Newcomer(model, by_row, mean, peak, mva_per_mw, rescale_shares(study), notes)


def without_curtailment(model: Model) -> Model:
    """Return the model in which new plants are judged."""
    if model.remedy is None or "curtail" not in model.remedy.actions:
        return model
    actions = tuple(name for name in model.remedy.actions if name != "curtail")
    note = Assumption("The remedy curtails nothing here, since that would make room for a plant of any size.")
    return replace(model, remedy=replace(model.remedy, actions=actions), notes=(*model.notes, note))


def read_law(study: Study, process: Any) -> tuple[Any, tuple[str, ...]]:
    model, named = study._model, study._keys.get("process", {})
    if isinstance(process, str):
        if process not in named:
            raise PfdfError(f"{model.name}: there is no process {quote(process)}{did_you_mean(process[:60], named)}")
        process = named[process]
    keys = plain_copy(process if isinstance(process, Mapping) else {"series": process})
    data = keys.get("series")
    dated = isinstance(getattr(data, "index", None), pd.DatetimeIndex | pd.PeriodIndex)
    if model.series and data is not None and not dated and not isinstance(data, Record):
        keys.setdefault("step_h", model.series.step_h or model.series.row_hours)
    table = Table("process", keys, [])
    read = read_process("the newcomer", table)
    raise_problems(model.name, table.problems)
    assert read is not None
    return read.law, read.notes


def as_input(law: Any) -> Input:
    if isinstance(law, Record):
        joint = join({"the process": law})
        return cyclic_input("the newcomer", joint.values, joint)[0]
    if isinstance(law, FiniteInput):
        return law
    return CopulaInput("the newcomer", (law,), np.ones((1, 1)), ((0, None),), np.array([float(law.mean())]))


def aligned(record: Record, series: FiniteInput, source: str) -> Floats:
    """Return a record's value in each row of the series: by time if both have dates, and else by position."""
    times, rows, step_h = series.times, len(series.values), float(series.row_hours.min())
    if times is not None and record.times is not None:
        if record.utc != series.utc:
            which = "has a time zone, and the study's series have none" if record.utc else "needs a time zone"
            raise PfdfError(f"{source}: the process {which}")
        at = record.times.searchsorted(times).clip(max=len(record.times) - 1)
        values = np.where(record.times[at] == times, record.values[at], np.nan)
    else:
        at = np.arange(rows)
        if times is not None and series.step_h and len(record.values) != rows:
            at = np.rint((times - times[0]) / np.timedelta64(1, "h") / step_h).astype(np.intp)
        if len(record.values) != at[-1] + 1 or not np.isclose(record.step_h, step_h):
            own = f"{len(record.values):,} rows of {record.step_h:g} h"
            raise PfdfError(f"{source}: the process has {own}, and the study's series have {rows:,} of {step_h:g} h")
        values = record.values[at]
    if len(missing := np.flatnonzero(np.isnan(values))):
        where = f"row {missing[0] + 1}" if times is None else times[missing[0]]
        raise PfdfError(f"{source}: the process has no value in {len(missing):,} of the study's rows, first at {where}")
    return values


def rescale_shares(study: Study) -> Floats:
    """Follow ``dispatch = "mean"``, which scales every schedule but a profile with the mean net demand."""
    model, given = study._model, study._given
    shares = np.zeros(len(model.generation_mw))
    if study._keys.get("balance", {}).get("dispatch") == "mean" and given and given.buses.pd_mw.sum() > 0:
        point, profiled = model.operating_points(model.mean[:, None]), list(model.profiled_units)
        shares[:] = 1 / ((point.demand_mva - point.injection_mva).real.sum() - point.generation_mw[profiled].sum())
        shares[profiled] = 0.0
    return shares


def rebalanced(replay: Replay, place: int, means: Floats, buses: Ints, mw: Floats, rescale: Floats) -> Replay:
    """Balance the grid as a study would in which the constant input at ``place`` had these means.

    Its signals inject so many ``mw`` each, at these buses. ``rescale`` is as in `Newcomer`.
    """
    model = replay.model
    inputs, order = list(model.inputs), model.merit_order
    inputs[place] = FiniteInput(inputs[place].name, means[None], np.ones(1), None)
    factors, moving = np.maximum(1 - means @ mw * rescale, 0), model.generation_map.copy()
    moving.data *= np.repeat(factors, np.diff(moving.indptr))
    model = replace(model, inputs=tuple(inputs), generation_mw=factors * model.generation_mw, generation_map=moving)
    if order is not None:
        total_mw = (model.injection_mva + model.injection_map @ model.features(model.mean)).real[buses]
        classes = order.injection_class.copy()
        classes[buses] = np.select([total_mw > 0, total_mw < 0], [INFEED, LOAD], UNTOUCHED)
        model = replace(model, merit_order=replace(order, injection_class=classes))
    return replay.redispatched(model)


class Connection:
    """The grid with the newcomer at one bus, and perhaps with an outage. Its power is the model's last signal."""

    def __init__(self, newcomer: Newcomer, conditions: Conditions, like: Replay, bus: int) -> None:
        self.newcomer, self.conditions, self._bus = newcomer, conditions, bus
        self._signal, self._place = int(newcomer.model.starts[-1]), len(newcomer.model.inputs)
        model = with_inputs(newcomer.model, [FiniteInput("the newcomer's power", np.zeros((1, 1)), np.ones(1), None)])
        added = sparse.csr_array(([newcomer.mva_per_mw], ([bus], [self._signal])), model.injection_map.shape)
        self.intact = Replay(replace(model, injection_map=sparse.csr_array(model.injection_map + added)), None, like)

    def signals(self, states: Ints, size_mw: float | Floats) -> Floats:
        """Return the signals of some states, with the newcomer at one size or at a size for each."""
        signals, by_row = self.conditions.signals(states), self.newcomer.by_row
        return np.vstack([signals, size_mw * (signals[-1] if by_row is None else by_row[self.conditions.row[states]])])

    def sized(self, forced: Forced, size_mw: float) -> Forced:
        """Balance the grid as a study would that had an injection of this size."""
        means, mw = np.array([size_mw * self.newcomer.mean]), np.array([self.newcomer.mva_per_mw.real])
        replay = rebalanced(forced.replay, self._place, means, np.array([self._bus]), mw, self.newcomer.rescale)
        return replace(forced, replay=replay)


class Case:
    """A connection with one outage, or with none."""

    def __init__(self, connection: Connection, outage: Outage | None) -> None:
        self.connection, self.outage, self._forced = connection, outage, force(connection.intact, outage)
        # One flow makes the evaluator build its maps, which every size then shares.
        self._forced.excess(connection.signals(np.zeros(1, np.intp), 0.0))
        self._last = np.nan, self._forced
        self._voltages = np.flatnonzero((connection.intact.kinds == "vm") & (connection.intact.signs < 0))

    def excess(self, states: Ints, size_mw: float, allowed_mw: Floats | None = None) -> Excess:
        """Solve some states with a newcomer of this size, which may be cut back to a size for each."""
        last_mw, sized = self._last
        if last_mw != size_mw:
            self._last = size_mw, (sized := self.connection.sized(self._forced, size_mw))
        found = sized.excess(self.connection.signals(states, size_mw if allowed_mw is None else allowed_mw))
        if self.outage is not None:
            # A bus that the outage cuts off is dead whatever is connected, so its voltage bounds nothing.
            low, floor = found.values[self._voltages], self.connection.intact.thresholds[self._voltages, None]
            found.values[self._voltages] = np.where(low == floor, -floor, low)
            # Nor does the load that it cuts off anyway, but only what is lost for the newcomer's sake.
            if len(at := np.flatnonzero(found.load_lost_mw > 0)):
                anyway_mw = self._forced.excess(self.connection.signals(states[at], 0.0)).load_lost_mw
                found.values[np.ix_(np.isin(self.connection.intact.kinds, ("lost", "shed")), at)] -= anyway_mw
        return found
