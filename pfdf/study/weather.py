"""The ``[weather]``, ``[[conductor]]`` and ``[cascade]`` tables, for cascades and dynamic ratings."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pfdf._words import listed
from pfdf.errors import did_you_mean
from pfdf.grid.network import Network
from pfdf.processes.forms import ONE, Form
from pfdf.processes.heat_balance import FORMULAS, RANGES, Conductors, HeatBalance, Weather
from pfdf.processes.inputs import FiniteInput
from pfdf.processes.records import Record
from pfdf.processes.tables import Table, is_number, quote
from pfdf.study.dynamic_rating import DynamicRating
from pfdf.study.elements import Elements
from pfdf.study.selection import label, select
from pfdf.study.wiring import PowerCurve, Variable, Wiring

TABLES = ("weather", "conductor", "cascade")
UNCERTAINTIES = ("load", "ambient", "wind_speed", "turbine")
OUTAGES = ("units", "branches")


# Weathered Drake ACSR, and the paper's time to reconnect: each default, and the range that is taken for real.
_CONDUCTOR = {
    "diameter_mm": (28.1, 1, 1000),
    "resistance_ohm_per_km": (0.08688, 1e-4, 100),
    "temperature_coefficient_per_k": (0.003234, 0, 0.005),
    "emissivity": (0.8, 0.05, 1),
    "absorptivity": (0.8, 0, 1),
    "heat_capacity_j_per_m_k": (1280.0, 1, 1e9),
    "rated_current_a": (907.0, 1, 1e5),
    "max_temperature_c": (np.nan, 0, 300),
    "reconnect_h": (10.0, 0.01, 1e15),
}
# Either fixes the other.
_RATED_BY = ("rated_current_a", "max_temperature_c")
_CONDUCTOR_FLAGS = {"trips": True, "dynamic_rating": False}
_DESIGN = Weather(ambient_c=40.0, wind_m_s=0.61, irradiance_w_m2=1000.0)
_SITE = ("heat_balance", "calm_wind_m_s", "wind_angle_deg", "elevation_m")
_IEEE738_ONLY = (
    *("irradiance_w_m2", "design_irradiance_w_m2", "wind_angle_deg", "elevation_m"),
    *("temperature_coefficient_per_k", "emissivity", "absorptivity"),
)
_WEIBULL = ("weibull_shape", "weibull_scale_m_s")
_SPREADS = {"load_std": 0.1, "ambient_std": 0.05, "turbine_std": 0.1}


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
    ambient_c, wind_m_s, irradiance_w_m2
        The weather, as linear forms in the model's signals.
    heat
        The conductors, the design weather, and the formula that joins them.
    weibull
        The shape and the scale in m/s, if the study gives them.
    restore_after_h
        The age at which a cascade is ended, by closing all its branches at once.
    load_level
        The level at which the study's loads stand.
    """

    ambient_c: Form
    wind_m_s: Form
    irradiance_w_m2: Form
    heat: HeatBalance
    turbines: tuple[Turbines, ...]
    uncertainties: tuple[str, ...]
    outages: tuple[str, ...]
    load_std: float
    ambient_std: float
    turbine_std: float
    weibull: tuple[float, float] | None
    restore_after_h: float
    load_level: float

    @property
    def weather(self) -> tuple[Form, Form, Form]:
        return self.ambient_c, self.wind_m_s, self.irradiance_w_m2

    # The names under which a checkpoint of the first release knows these.
    design_ambient_c = property(lambda self: self.heat.design.ambient_c)
    design_wind_m_s = property(lambda self: self.heat.design.wind_m_s)
    calm_wind_m_s = property(lambda self: self.heat.calm_wind_m_s)
    conductors = property(lambda self: self.heat.conductors)

    @property
    def rating_rules(self) -> tuple[DynamicRating, ...]:
        """The rule for the branches whose rating follows the weather, if there are any."""
        rows = np.flatnonzero(self.heat.conductors.dynamic_rating)
        return (DynamicRating(rows, self.heat, self.weather),) if len(rows) else ()


def read_weather(top: Table, network: Network | None, elements: Elements) -> Callable[[], CascadeSettings]:
    """Check the tables and tap their processes. Call the answer once the wiring is built without a fault."""
    weather, cascade, wiring = top.child("weather"), top.child("cascade"), elements.wiring
    weather.allow([*RANGES, *(f"design_{key}" for key in RANGES), *_SITE])
    cascade.allow(["uncertainties", "outages", "restore_after_h", *_SPREADS, *_WEIBULL])
    heat = _read_heat_balance(weather, top.entries("conductor"), network)
    ambient, wind, sun = (_read_quantity(weather, key, float(x), wiring) for key, x in heat.design._asdict().items())
    elements.notes += _on_dynamic_ratings(heat, weather)
    uncertainties, outages = switches(cascade, "uncertainties", UNCERTAINTIES), switches(cascade, "outages", OUTAGES)
    spreads = {key: cascade.number(key, default, least=0, most=1) for key, default in _SPREADS.items()}
    weibull, restore_after_h = _read_weibull(cascade), cascade.number("restore_after_h", np.inf, least=0.01)
    return lambda: CascadeSettings(
        ambient_c=_form(ambient, wiring),
        wind_m_s=_form(wind, wiring),
        irradiance_w_m2=_form(sun, wiring),
        heat=heat,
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
    least, most = RANGES[key]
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


def _read_heat_balance(weather: Table, tables: list[Table], network: Network | None) -> HeatBalance:
    formula = weather.choice("heat_balance", FORMULAS, "sansavini")
    design = [
        weather.number(f"design_{key}", default, least=RANGES[key][0], most=RANGES[key][1])
        for key, default in _DESIGN._asdict().items()
    ]
    heat = HeatBalance(
        formula=formula,
        conductors=_read_conductors(tables, network),
        design=Weather(*design),
        calm_wind_m_s=weather.number("calm_wind_m_s", 0.2, least=1e-3, most=120),
        wind_angle_deg=weather.number("wind_angle_deg", 90.0, least=0, most=90),
        elevation_m=weather.number("elevation_m", 0.0, least=-500, most=6000),
    )
    for table in (weather, *tables):
        if formula in ("sansavini", "static") and (idle := [key for key in _IEEE738_ONLY if key in table]):
            table.fail(f'{listed(idle)}: only heat_balance = "ieee738" in [weather] uses that, not "{formula}"')
    if formula == "ieee738" and "calm_wind_m_s" in weather:
        weather.fail('heat_balance = "ieee738" has natural convection and radiation, so it takes no calm_wind_m_s')
    if formula == "static" and heat.conductors.dynamic_rating.any():
        weather.fail('heat_balance = "static" ignores the weather, so no [[conductor]] can have a dynamic_rating')
    if network is None or not all(table.ok for table in (weather, *tables)):
        return heat
    heat = heat.rated()
    _check_rated(weather, heat, network)
    return heat


def _check_rated(table: Table, heat: HeatBalance, network: Network) -> None:
    hottest_c, most_c = heat.conductors.max_temperature_c, _CONDUCTOR["max_temperature_c"][2]
    if len(rows := np.flatnonzero(heat.conductors.rated_current_a == 0)):
        table.fail(
            f"the design weather alone heats branch {listed([label(network, 'branch', k) for k in rows])} to its "
            f"max_temperature_c of {hottest_c[rows[0]]:g}, so it could carry no current"
        )
    if heat.formula == "ieee738" and len(rows := np.flatnonzero(hottest_c > most_c)):
        table.fail(
            f"in design weather rated_current_a heats branch {listed([label(network, 'branch', k) for k in rows])} to "
            f"{hottest_c[rows[0]]:.0f} C, and no conductor stands over {most_c} C; give the current of one conductor "
            "of a bundle, or max_temperature_c"
        )


def _read_conductors(tables: list[Table], network: Network | None) -> Conductors:
    """Apply the entries in order, so that a later one overrides the keys that it gives."""
    size = 0 if network is None else len(network.branches)
    columns = {key: np.full(size, spec[0]) for key, spec in _CONDUCTOR.items()}
    flags = {key: np.full(size, default) for key, default in _CONDUCTOR_FLAGS.items()}
    for table in tables:
        table.allow(["branches", *columns, *flags])
        rows = select(table, "branches", "branch", network, {"all": np.ones(size, dtype=bool)})
        if any(key in table for key in _RATED_BY) and table.one_of(*_RATED_BY):
            for key in _RATED_BY:
                columns[key][rows] = np.nan
        for key, (_, least, most) in _CONDUCTOR.items():
            if key in table:
                columns[key][rows] = table.number(key, least=least, most=most)
        for key in flags:
            if key in table:
                flags[key][rows] = table.flag(key)
    return Conductors(**columns, **flags)


def _on_dynamic_ratings(heat: HeatBalance, weather: Table) -> list[str]:
    if not heat.conductors.dynamic_rating.any():
        return []
    if heat.formula != "ieee738":
        return [
            "The dynamic ratings use the formula of Sansavini et al., which has no sun, radiation or natural "
            'convection; heat_balance = "ieee738" in [weather] has them.'
        ]
    fixed = [f"{key} = {value:g}" for key, value in heat.design._asdict().items() if key not in weather]
    return [f"The dynamic ratings take the design value all year for {listed(fixed)}; see [weather]."] if fixed else []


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
