"""SAIFI, SAIDI and CAIDI, and what the faults on feeders add to the other indices."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pfdf._estimate import figure
from pfdf._types import HOURS_PER_YEAR, Floats
from pfdf._words import Assumption, counted, listed
from pfdf._workers import Workers
from pfdf.operation.model import Model
from pfdf.planning.reliability.faults import Fault
from pfdf.planning.reliability.figures import Figure
from pfdf.planning.reliability.interruptions import Effect, Effects
from pfdf.planning.reliability.restoration import load_by_bus_mw
from pfdf.planning.reliability.result import Reliability

CAUSES = ("switching", "repair", "back-feed")
FAULT_COLUMNS = (
    *("outage", "element", "faults_per_year", "repair_h", "customers", "cut_off_customers", "too_weak_share"),
    *("saifi", "saidi_h", "saidi_error_h", "eens_mwh", "eens_error_mwh"),
)
IDLE_STORES = "The stores are idle while a fault on a feeder is repaired, so what they could supply then is left out."
# The column of each figure's standard error.
_ERRORS = {"eens_mwh": "eens_error_mwh", "lole_h": "lole_error_h", "saidi_h": "saidi_error_h"}
_AIMED = ("eens_mwh", "saidi_h")
# A warning is given if more than this share of the faults overlap.
_MANY_OVERLAP = 0.05
# The faults first share so many states. If that is too few, they start again with what they need, times a margin.
_FIRST_STATES, _SPARE = 60_000, 1.3


def with_customers(found: Reliability, model: Model) -> Reliability:
    """Count the customers of each bus as interrupted while it sheds any load."""
    buses, per_year = found.buses, HOURS_PER_YEAR / found.period_h
    buses = buses.assign(customers=model.customers[[model.network.bus_position[bus] for bus in buses.bus]])
    share = buses.customers / (buses.customers.sum() or 1.0)
    # The buses' losses come together, so their errors are added as they are.
    totals = {"saidi_h": share @ buses.lole_h, "saidi_error_h": share @ buses.lole_error_h}
    if found.lolf is not None:
        totals |= {"saifi": share @ buses.lolf, "saifi_error": share @ buses.lolf_error}
    elif model.protection and not found.eens_mwh:
        # Faults have their rates, though the loads may have no chronology.
        totals |= {"saifi": 0.0, "saifi_error": 0.0}
        buses = buses.assign(lolf=0.0, lolf_error=0.0)
    indices: dict[str, Any] = {name: float(per_year * value) for name, value in totals.items()}
    return _by_customer(replace(found, buses=buses, faults=pd.DataFrame(columns=FAULT_COLUMNS), **indices))


def with_faults(
    rest: Reliability, model: Model, faults: list[Fault], aim: tuple[float, int], seed: int, workers: Workers
) -> Reliability:
    """Add the faults to the indices of the rest of the study, which are from `with_customers`.

    ``aim`` is the relative error and the most states.
    """
    (relative_error, most_states), effects = aim, Effects(model, faults, seed, workers)
    states = min(_FIRST_STATES, most_states)
    while True:
        found, count = effects.find(states)
        total = _added(rest, model, faults, found)
        if count is None:
            return total
        errors = [np.linalg.norm(total.faults[_ERRORS[name]]) / (getattr(total, name) or 1) for name in _AIMED]
        needs = (max(errors) / relative_error) ** 2
        if needs <= 1 or states == most_states:
            break
        states = min(int(_SPARE * needs * count * effects.solving), most_states)
    note = f"The switching after each fault is solved in {count:,} states. A rarer overload may not show."
    short = ["The faults end short of their relative_error. Raise max_states to go on."] if needs > 1 else []
    return replace(total, seed=seed, notes=(*total.notes, note, *short), _warnings=(*total._warnings, *short))


def lost_per_h(model: Model, faults: list[Fault], states: int, seed: int, workers: Workers) -> dict[str, Figure]:
    """Return the ``mwh``, the ``cost`` and the ``lost_load_h`` that some faults cause in the mean hour."""
    sums = _Sums(model, model.customers, 1.0)
    for fault, effect in zip(faults, Effects(model, faults, seed, workers).find(states)[0], strict=True):
        sums.add(fault, effect)
    mwh, variance = sums.by_bus["eens_mwh"].mean, np.array(sums.total["mwh_variance"])
    return {
        "mwh": Figure(mwh.sum(), variance),
        "cost": Figure(sums.price @ mwh, sums.price.max() ** 2 * variance),
        "lost_load_h": Figure(-np.expm1(-sums.total["hours"]), np.array(sums.total["hours_variance"])),
    }


def _added(found: Reliability, model: Model, faults: list[Fault], effects: list[Effect]) -> Reliability:
    assert model.remedy is not None
    at = [model.network.bus_position[bus] for bus in found.buses.bus]
    customers = np.bincount(at, found.buses.customers, len(model.customers)).astype(float)
    sums = _Sums(model, customers, found.period_h)
    table = pd.DataFrame([sums.add(*pair) for pair in zip(faults, effects, strict=True)], columns=FAULT_COLUMNS)
    buses = found.buses.copy()
    for name, own in sums.by_bus.items():
        if name in buses:
            error = _ERRORS.get(name, f"{name}_error")
            buses[name], buses[error] = buses[name] + own.mean[at], np.hypot(buses[error], own.error[at])
    buses = buses.assign(
        lolp=(buses.lole_h / found.period_h).clip(upper=1), lolp_error=buses.lole_error_h / found.period_h
    )
    if "lolf" in buses:
        buses["duration_h"] = _ratio(buses.lole_h, buses.lolf)
        buses["duration_error_h"] = _duration_error_h(buses.lole_h, buses.lole_error_h, buses.lolf, buses.lolf_error)
    warnings = (*_warnings(faults, effects), *[IDLE_STORES] * (model.stores is not None))
    notes = [note for note in found.notes if found.saifi is None or not note.startswith("There is no frequency")]
    found = replace(
        found,
        **_of_system(found, table, sums),
        buses=buses.sort_values("eens_mwh", ascending=False, kind="stable", ignore_index=True),
        causes=_causes(found.causes, sums),
        faults=table.sort_values(["saidi_h", "eens_mwh"], ascending=False, kind="stable", ignore_index=True),
        states=found.states + sum(effect.states for effect in effects),
        notes=(*notes, _on_overlaps(faults), *warnings),
        _warnings=(*found._warnings, *warnings),
    )
    return _by_customer(found)


class _Sums:
    """The faults' figures for one period, by bus and for the system."""

    def __init__(self, model: Model, customers: Floats, period_h: float) -> None:
        assert model.remedy is not None
        self._load_mw = load_by_bus_mw(model, model.mean[:, None])[:, 0]
        self._model, self._customers, self._period_h = model, customers, period_h
        self._has_load = (self._load_mw > 0) | (customers > 0)
        self.price = model.remedy.lost_load_price
        self.by_bus = {name: Figure(*np.zeros((2, len(customers)))) for name in ("lolf", "lole_h", "eens_mwh")}
        self.total: dict[str, float] = defaultdict(float)

    def _loads_mw(self, fault: Fault) -> tuple[Floats, Floats]:
        """Return each bus's mean load when a fault begins, and while it lasts."""
        model, storm = self._model, fault.storm
        if storm is None or model.series is None:
            return self._load_mw, self._load_mw
        weights = storm.hours * np.array([storm.factor, storm.mean_chance()])
        signals = np.repeat(model.mean[:, None], 2, axis=1)
        signals[model.series_signals] = (weights @ model.series.values).T / weights.sum(axis=1)
        load_mw = load_by_bus_mw(model, signals)
        return load_mw[:, 0], load_mw[:, 1]

    def add(self, fault: Fault, effect: Effect) -> tuple[Any, ...]:
        """Add one fault, and return its row of the table."""
        (tripped_mw, waiting_mw), customers, total = self._loads_mw(fault), self._customers, self.total
        interrupted, cut_off, weak = fault.interrupted, effect.cut_off, effect.weak
        count = fault.per_h * self._period_h
        switching_h, repair_h = count * fault.switching_h, count * (fault.repair_h - fault.switching_h)
        self.by_bus["lolf"].mean[interrupted] += count
        for name, tripped, waiting, too_weak in (
            ("lole_h", 1.0, 1.0, effect.weak_share),
            ("eens_mwh", tripped_mw[interrupted], waiting_mw[cut_off], effect.weak_mw),
        ):
            self.by_bus[name].mean[interrupted] += switching_h * tripped
            self.by_bus[name].mean[cut_off] += repair_h * waiting
            self.by_bus[name].mean[weak] += repair_h * too_weak.mean
            self.by_bus[name].variance[weak] += repair_h**2 * too_weak.variance
        if self._has_load[interrupted].any():
            lasting = Figure(np.ones(()), np.zeros(())) if self._has_load[cut_off].any() else effect.any_weak
            total["losses"] += count
            total["hours"] += switching_h + repair_h * float(lasting.mean)
            total["hours_variance"] += repair_h**2 * float(lasting.variance)
        by_cause = [switching_h * tripped_mw[interrupted].sum(), repair_h * waiting_mw[cut_off].sum()]
        by_cause.append(repair_h * effect.all_weak_mw.mean)
        for cause, mwh in zip(CAUSES, by_cause, strict=True):
            total[cause] += float(mwh)
        total["mwh_variance"] += repair_h**2 * float(effect.all_weak_mw.variance)
        hit, left = customers[interrupted].sum(), customers[cut_off].sum()
        per_customer_year = HOURS_PER_YEAR / self._period_h / (customers.sum() or 1.0)
        return (
            *(fault.outage.name, fault.outage.element, fault.per_h * HOURS_PER_YEAR, fault.repair_h),
            *(hit, left, float(effect.any_weak.mean)),
            per_customer_year * count * hit,
            per_customer_year * (switching_h * hit + repair_h * (left + float(effect.weak_customers.mean))),
            per_customer_year * repair_h * float(effect.weak_customers.error),
            *(float(sum(by_cause)), repair_h * float(effect.all_weak_mw.error)),
        )


def _of_system(found: Reliability, table: pd.DataFrame, sums: _Sums) -> dict[str, Any]:
    """The faults come independently, so the chance that none is under way falls exponentially with their hours."""
    period_h, total, energy = found.period_h, sums.total, sums.by_bus["eens_mwh"]
    spared = np.exp(-total["hours"] / period_h)
    lole_h = period_h - spared * (period_h - found.lole_h)
    lole_error_h = np.hypot(found.lole_error_h, total["hours_variance"] ** 0.5)
    indices = {
        "lole_h": lole_h,
        "lole_error_h": lole_error_h,
        "lolp": lole_h / period_h,
        "lolp_error": lole_error_h / period_h,
        "cost": found.cost + sums.price @ energy.mean,
        "cost_error": np.hypot(found.cost_error, sums.price.max() * total["mwh_variance"] ** 0.5),
    }
    for name in _AIMED:
        indices[name] = getattr(found, name) + table[name].sum()
        indices[_ERRORS[name]] = np.linalg.norm([getattr(found, _ERRORS[name]), *table[_ERRORS[name]]])
    if found.saifi is not None:
        lolf, lolf_error = spared * ((found.lolf or 0.0) + (1 - found.lolp) * total["losses"]), found.lolf_error or 0.0
        indices |= {"saifi": found.saifi + table.saifi.sum(), "lolf": lolf, "lolf_error": lolf_error}
        indices["duration_h"] = _ratio(lole_h, lolf)
        indices["duration_error_h"] = _duration_error_h(lole_h, lole_error_h, lolf, lolf_error)
    return {name: float(value) for name, value in indices.items()}


def _by_customer(found: Reliability) -> Reliability:
    """Give each bus its indices for a year, and the system its CAIDI."""
    buses, per_year = found.buses, HOURS_PER_YEAR / found.period_h
    buses = buses.assign(saidi_h=per_year * buses.lole_h)
    if found.saifi is None:
        return replace(found, buses=buses)
    buses = buses.assign(saifi=per_year * buses.lolf, caidi_h=_ratio(buses.lole_h, buses.lolf))
    return replace(found, buses=buses, caidi_h=float(_ratio(found.saidi_h, found.saifi)))


def _ratio(hours: Any, count: Any) -> Floats:
    return np.divide(hours, np.where(count > 0, count, np.inf))


def _duration_error_h(hours: Any, hours_error: Any, count: Any, count_error: Any) -> Floats:
    return _ratio(np.hypot(hours_error, _ratio(hours, count) * count_error), count)


def _causes(causes: pd.DataFrame, sums: _Sums) -> pd.DataFrame:
    errors = [0.0, 0.0, sums.total["mwh_variance"] ** 0.5]
    more = pd.DataFrame({"cause": CAUSES, "eens_mwh": [sums.total[name] for name in CAUSES], "eens_error_mwh": errors})
    causes = pd.concat([causes, more], ignore_index=True)
    return causes.assign(share=causes.eens_mwh / (causes.eens_mwh.sum() or 1))


def _overlapping(faults: list[Fault]) -> float:
    """Return the share of the faults that come while another is under repair. Storms bring them together."""
    cutting, storms = [fault for fault in faults if fault.cuts_off], [fault.storm for fault in faults if fault.storm]
    coming, lasting = np.zeros((2, len(storms[0].hours) if storms else 1))
    for fault in cutting:
        coming += fault.storm.factor / fault.storm.mttf_h if fault.storm else fault.per_h
        lasting += fault.storm.mean_chance() if fault.storm else fault.per_h * fault.repair_h
    coming *= storms[0].hours if storms else 1.0
    return float(coming @ -np.expm1(-lasting) / (coming.sum() or 1.0))


def _on_overlaps(faults: list[Fault]) -> str:
    return Assumption(
        f"Faults on feeders are taken one at a time, with every other branch in service. "
        f"{figure(100 * _overlapping(faults), 2)}% of them come while another is under repair, somewhere in the grid."
    )


def _warnings(faults: list[Fault], effects: list[Effect]) -> Iterator[str]:
    if _overlapping(faults) > _MANY_OVERLAP:
        yield "Faults often overlap, and one may block another's back-feed. Without switching_h, that is sampled."
    if names := [fault.outage.name for fault, effect in zip(faults, effects, strict=True) if effect.overloaded]:
        yield (
            f"After {counted(len(names), 'fault')} ({listed(names, 3)}), buses that are not interrupted at times need "
            "shedding too. That is not counted."
        )
