"""The ``[weather]``, ``[[conductor]]`` and ``[cascade]`` tables: what only a cascade simulation reads."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pfdf._types import Bools, Floats
from pfdf.errors import did_you_mean
from pfdf.grid.network import Network
from pfdf.inputs.elements import Elements
from pfdf.inputs.model import FiniteInput
from pfdf.inputs.records import Record
from pfdf.inputs.selection import select
from pfdf.inputs.tables import Table, is_number, quote
from pfdf.inputs.wiring import ONE, Form, PowerCurve, Variable, Wiring

TABLES = ("weather", "conductor", "cascade")
UNCERTAINTIES = ("load", "ambient", "wind_speed", "turbine")
OUTAGES = ("units", "branches")

# Drake ACSR at 75 °C, and the paper's time to reconnect: each default, and the range that is taken for real.
_CONDUCTOR = {
    "diameter_mm": (28.1, 1, 1000),
    "resistance_ohm_per_km": (0.08688, 1e-4, 100),
    "heat_capacity_j_per_m_k": (1280.0, 1, 1e9),
    "rated_current_a": (907.0, 1, 1e5),
    "reconnect_h": (10.0, 0.01, 1e15),
}
_RANGES = {"ambient_c": (-90.0, 70.0), "wind_m_s": (0.0, 120.0)}
_WEIBULL = ("weibull_shape", "weibull_scale_m_s")
_SPREADS = {"load_std": 0.1, "ambient_std": 0.05, "turbine_std": 0.1}


@dataclass(frozen=True, eq=False, kw_only=True)
class Conductors:
    """One entry per branch. The conductor carries ``rated_current_a`` when the branch carries its rating."""

    diameter_mm: Floats
    resistance_ohm_per_km: Floats
    heat_capacity_j_per_m_k: Floats
    rated_current_a: Floats
    reconnect_h: Floats
    trips: Bools


@dataclass(frozen=True, eq=False)
class Turbines:
    """A farm's turbines of one type. They give ``mw`` times their share of rated power times ``available``.

    ``curve`` is their power curve if they stand in the wind that cools the lines, and otherwise None.
    """

    bus_at: int
    mw: float
    share: Form
    available: Form
    curve: PowerCurve | None


@dataclass(frozen=True, eq=False, kw_only=True)
class CascadeSettings:
    """The weather, the conductors and the switches (Sansavini et al. 2014, section 3).

    Attributes
    ----------
    ambient_c, wind_m_s
        The weather, as linear forms in the model's signals.
    weibull
        The shape and the scale in m/s, if the study gives them.
    restore_after_h
        The age at which a cascade is ended, by closing all its branches at once.
    load_level
        The level at which the study's loads stand.
    """

    ambient_c: Form
    wind_m_s: Form
    design_ambient_c: float
    design_wind_m_s: float
    calm_wind_m_s: float
    conductors: Conductors
    turbines: tuple[Turbines, ...]
    uncertainties: tuple[str, ...]
    outages: tuple[str, ...]
    load_std: float
    ambient_std: float
    turbine_std: float
    weibull: tuple[float, float] | None
    restore_after_h: float
    load_level: float


def read_weather(top: Table, network: Network | None, elements: Elements) -> Callable[[], CascadeSettings]:
    """Check the tables and tap their processes. Call the answer once the wiring is built without a fault."""
    weather, cascade, wiring = top.child("weather"), top.child("cascade"), elements.wiring
    weather.allow([*_RANGES, "design_ambient_c", "design_wind_m_s", "calm_wind_m_s"])
    cascade.allow(["uncertainties", "outages", "restore_after_h", *_SPREADS, *_WEIBULL])
    design_ambient_c = weather.number("design_ambient_c", 40.0, least=-90, most=70)
    design_wind_m_s = weather.number("design_wind_m_s", 0.61, least=0, most=120)
    calm_wind_m_s = weather.number("calm_wind_m_s", 0.2, least=1e-3, most=120)
    ambient = _read_quantity(weather, "ambient_c", design_ambient_c, wiring)
    wind = _read_quantity(weather, "wind_m_s", design_wind_m_s, wiring)
    conductors = _read_conductors(top.entries("conductor"), network)
    uncertainties, outages = switches(cascade, "uncertainties", UNCERTAINTIES), switches(cascade, "outages", OUTAGES)
    spreads = {key: cascade.number(key, default, least=0, most=1) for key, default in _SPREADS.items()}
    weibull, restore_after_h = _read_weibull(cascade), cascade.number("restore_after_h", np.inf, least=0.01)
    return lambda: CascadeSettings(
        ambient_c=_form(ambient, wiring),
        wind_m_s=_form(wind, wiring),
        design_ambient_c=design_ambient_c,
        design_wind_m_s=design_wind_m_s,
        calm_wind_m_s=calm_wind_m_s,
        conductors=conductors,
        turbines=_turbines(elements, wind),
        uncertainties=uncertainties,
        outages=outages,
        weibull=weibull,
        restore_after_h=restore_after_h,
        load_level=top.number("load_scale", 1.0, least=0),
        **spreads,
    )


def switches(table: Table, key: str, known: tuple[str, ...]) -> tuple[str, ...]:
    """Read which switches are on: a list of their names, one name, "all" or "none"."""
    value = table.get(key, "none")
    names = {"all": list(known), "none": []}.get(value, [value]) if isinstance(value, str) else value
    choices = ", ".join(map(quote, known))
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        table.fail(f'{key} must be "all", "none" or a list out of {choices}')
        return ()
    for name in names:
        if name not in known:
            table.fail(f"{key}: there is no switch {quote(name)}{did_you_mean(name[:60], known) or f'; use {choices}'}")
    return tuple(name for name in known if name in names)


def _read_quantity(table: Table, key: str, default: float, wiring: Wiring) -> Variable | float:
    """Read a number, or a process, of which the weather is the common copy."""
    least, most = _RANGES[key]
    if key not in table or is_number(table.content[key]):
        return table.number(key, default, least=least, most=most)
    process = wiring.process(table, key)
    if process is None:
        return default
    if isinstance(process.law, FiniteInput | Record):
        low, high = np.nanmin(process.law.values), np.nanmax(process.law.values)
    else:
        low = high = process.law.mean()
    if not least <= low <= high <= most:
        table.fail(
            f"{key} must lie between {least:g} and {most:g}, but {quote(process.name)} has the value "
            f"{high if low >= least else low:g}; check its unit, and list any mark for a gap under `missing`"
        )
    variable = wiring.variable(table, process, process.name, shared=True)
    wiring.tap(variable)
    return variable


def _form(quantity: Variable | float, wiring: Wiring) -> Form:
    return wiring.forms[quantity.taps[None]] if isinstance(quantity, Variable) else [(ONE, quantity)]


def _read_weibull(table: Table) -> tuple[float, float] | None:
    if not any(key in table for key in _WEIBULL):
        return None
    return table.number("weibull_shape", least=0.5, most=100), table.number("weibull_scale_m_s", above=0, most=120)


def _read_conductors(tables: list[Table], network: Network | None) -> Conductors:
    """Apply the entries in order, so that a later one overrides the keys that it gives."""
    size = 0 if network is None else len(network.branches)
    columns, trips = {key: np.full(size, spec[0]) for key, spec in _CONDUCTOR.items()}, np.ones(size, dtype=bool)
    for table in tables:
        table.allow(["branches", *_CONDUCTOR, "trips"])
        rows = select(table, "branches", "branch", network, {"all": np.ones(size, dtype=bool)})
        for key, (_, least, most) in _CONDUCTOR.items():
            if key in table:
                columns[key][rows] = table.number(key, least=least, most=most)
        if "trips" in table:
            trips[rows] = table.flag("trips")
    return Conductors(**columns, trips=trips)


def _turbines(elements: Elements, wind: Variable | float) -> tuple[Turbines, ...]:
    forms = elements.wiring.forms
    curves = {
        tap: curve if variable is wind else None
        for variable in elements.wiring.variables
        for curve, tap in variable.taps.items()
        if curve is not None
    }
    return tuple(
        Turbines(term.position, term.size.real, forms[term.tap], forms[term.other_tap], curves[term.tap])
        for term in elements.injections
        if term.tap in curves
    )
