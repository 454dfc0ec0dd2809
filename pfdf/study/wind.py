"""The ``[turbine.NAME]`` and ``[[farm]]`` tables (Zhu et al. 2018, section IV)."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pfdf.errors import did_you_mean
from pfdf.processes.farms import MOST_TURBINES, PowerCurve, QuadraticCurve, TabulatedCurve, hub_speed_factor, lump_fleet
from pfdf.processes.forms import ONE
from pfdf.processes.inputs import FiniteInput
from pfdf.processes.reading import Process
from pfdf.processes.records import Record
from pfdf.processes.tables import Table, quote
from pfdf.study.elements import Elements, Term
from pfdf.study.reactive import VOLTAGE_KEYS
from pfdf.study.wiring import Wiring

_SPEEDS = ("cut_in_m_s", "rated_m_s", "cut_out_m_s")


@dataclass(frozen=True, eq=False)
class _Turbine:
    name: str
    rated_mw: float
    curve: PowerCurve
    hub_height_m: float | None
    failures: FiniteInput | None


def read_farms(top: Table, elements: Elements) -> None:
    """Add each farm's turbines, type by type: the power curve of the wind times the number available."""
    turbines = {name: _read_turbine(name, table, elements.wiring) for name, table in top.named("turbine").items()}
    fleets: dict[tuple[_Turbine, int], Process] = {}
    for table in top.entries("farm"):
        with table.catching():
            _read_farm(table, turbines, fleets, elements)


def _read_turbine(name: str, table: Table, wiring: Wiring) -> _Turbine | None:
    tabulated = "speeds_m_s" in table or "power_mw" in table
    table.allow([*(("speeds_m_s", "power_mw") if tabulated else ("rated_mw", *_SPEEDS)), "hub_height_m", "process"])
    hub_height_m = table.number("hub_height_m", above=0) if "hub_height_m" in table else None
    failures = _read_failures(table, wiring)
    with table.catching():
        shape = _tabulated(table) if tabulated else _quadratic(table)
        if shape and table.ok:
            return _Turbine(name, shape[0], shape[1], hub_height_m, failures)
    return None


def _quadratic(table: Table) -> tuple[float, QuadraticCurve] | None:
    rated_mw = table.number("rated_mw", above=0)
    cut_in, rated, cut_out = (table.number(key, least=0) for key in _SPEEDS)
    return (rated_mw, QuadraticCurve(cut_in, rated, cut_out)) if table.ok else None


def _tabulated(table: Table) -> tuple[float, TabulatedCurve] | None:
    speeds, power_mw = table.array("speeds_m_s"), table.array("power_mw")
    if table.ok and not (power_mw.min() >= 0 and power_mw.max() > 0):
        table.fail("power_mw cannot be negative, or zero at every speed")
    if not table.ok:
        return None
    return float(power_mw.max()), TabulatedCurve(tuple(speeds.tolist()), tuple((power_mw / power_mw.max()).tolist()))


def _read_failures(table: Table, wiring: Wiring) -> FiniteInput | None:
    process = wiring.process(table) if "process" in table else None
    if process is None:
        return None
    law = process.law
    if (
        isinstance(law, FiniteInput)
        and law.values.min() >= 0
        and law.values.max() <= 1
        and not wiring.is_grouped(process)
    ):
        return law
    table.fail(f"{quote(process.name)} must be an uncorrelated chain or list of shares of the rating, from 0 to 1")
    return None


def _read_farm(
    table: Table, turbines: dict[str, _Turbine | None], fleets: dict[tuple[_Turbine, int], Process], elements: Elements
) -> None:
    table.allow(["bus", "wind", "turbines", "shared", "power_factor", "wind_height_m", "shear", *VOLTAGE_KEYS])
    wiring = elements.wiring
    at, wind, shared = elements.one_bus(table), wiring.process(table, "wind"), table.flag("shared")
    per_mw, counts = _complex_per_mw(table), _read_counts(table, turbines)
    curves = {turbine: _curve_at_hub(table, turbine) for turbine in counts}
    elements.hold_voltage(table, at)
    if not (at and wind and table.ok):
        return
    _check_speeds(table, wind, elements.notes)
    place = elements.name("bus", at[0])
    speed = wiring.variable(table, wind, f"wind at {place}", shared=shared)
    for turbine, count in counts.items():
        size, available = turbine.rated_mw * per_mw * count, ONE
        if turbine.failures is not None:
            if (turbine, count) not in fleets:
                chain, notes = lump_fleet(f"{count} turbines {turbine.name}", turbine.failures, count)
                fleets[turbine, count] = Process(turbine.name, chain)
                elements.notes += notes
            fleet = wiring.variable(table, fleets[turbine, count], f"turbines {turbine.name} at {place}", shared=False)
            size, available = turbine.rated_mw * per_mw, wiring.tap(fleet)
        elements.injections.append(Term(at[0], size, wiring.tap(speed, curves[turbine]), available))


def _read_counts(table: Table, turbines: dict[str, _Turbine | None]) -> dict[_Turbine, int]:
    if table.get("turbines") == {}:
        table.fail("turbines is empty; write it like { NAME = 20 }")
    given, counts = table.child("turbines"), {}
    for name in given.content:
        count = given.count(name, most=MOST_TURBINES)
        if name not in turbines:
            given.fail(f"there is no [turbine.{name}]{did_you_mean(name[:60], turbines)}")
        elif turbine := turbines[name]:
            counts[turbine] = count
    return counts


def _complex_per_mw(table: Table) -> complex:
    """Return P + jQ for each MW. A negative power factor absorbs reactive power."""
    factor = table.number("power_factor", 1.0, least=-1, most=1)
    if abs(factor) < 0.01:
        table.fail("power_factor must be at least 0.01 in size")
        return 1.0
    return complex(1, math.sqrt(1 - factor**2) / factor)


def _curve_at_hub(table: Table, turbine: _Turbine) -> PowerCurve:
    """Return the turbine's curve as a function of the wind speed where it is measured."""
    if not table.ok or (turbine.hub_height_m is None and "wind_height_m" not in table and "shear" not in table):
        return turbine.curve
    if turbine.hub_height_m is None:
        table.fail(f"[turbine.{turbine.name}] needs hub_height_m, so that the wind can be scaled to it")
    elif "wind_height_m" not in table:
        table.fail(f"wind_height_m is missing: the height at which the wind is given, for [turbine.{turbine.name}]")
    else:
        height_m, shear = table.number("wind_height_m", above=0), table.number("shear", 1 / 7, least=0, most=1)
        if table.ok:
            return replace(turbine.curve, speed_factor=hub_speed_factor(height_m, turbine.hub_height_m, shear))
    return turbine.curve


def _check_speeds(table: Table, wind: Process, notes: list[str]) -> None:
    if not isinstance(wind.law, FiniteInput | Record):
        return
    least, most = np.nanmin(wind.law.values), np.nanmax(wind.law.values)
    if least < 0:
        table.fail(f"wind {quote(wind.name)} has the speed {least:g}; if that marks a gap, list it under `missing`")
    elif most <= 1 or most > 120:
        notes.append(f"{table.place}: the highest speed of {quote(wind.name)} is {most:g}. Is it in m/s?")
