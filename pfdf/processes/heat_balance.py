"""The steady heat balance of a bare overhead conductor: I² R(T) + sun = convection + radiation, in W/m.

The formulas are those of IEEE Std 738 in SI units, or else that of Sansavini et al. 2014, section 2B.
`_core/heating.pyx` follows the same balance through time. The heat capacity is constant, and the core is as warm as
the surface. Under the paper's formula a conductor nears its equilibrium Te at the rate v = pi d H / C, and trips at Tc
after ln((Te - T) / (Te - Tc)) / v: its eq. 2.6 and 2.7, without their misprints. IEEE 738 is taken as linear between
close temperatures, and each piece is solved in the same way.
"""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from pfdf._types import Bools, Floats, Ints

FORMULAS = ("sansavini", "ieee738", "static")
# The weather that is taken for real. A pyranometer reads a little below zero at night.
RANGES = {"ambient_c": (-90.0, 70.0), "wind_m_s": (0.0, 120.0), "irradiance_w_m2": (-50.0, 2000.0)}
RESISTANCE_AT_C = 75.0
# The forced convection of IEEE 738 was fitted up to this Reynolds number, and a faster wind is taken to cool no more.
MOST_REYNOLDS = 50_000.0

_KELVIN = 273.15
# π times the Stefan-Boltzmann constant times 100⁴, which the standard rounds to 17.8.
_RADIATION = 17.814007
# H = 8e-5 (u/d)^(1/2) cal/(cm² s K), in W/(m² K).
_CONDUCTANCE = 8e-5 * 4.184 * 1e4
# Bisection from this span of temperatures ends at round-off after so many halvings.
_SEARCHED_K, _HALVINGS = 4096.0, 60


class Weather(NamedTuple):
    """Numbers, or arrays that broadcast against the conductors."""

    ambient_c: Floats | float
    wind_m_s: Floats | float
    irradiance_w_m2: Floats | float

    def within_ranges(self) -> "Weather":
        """Cut off the tails of a distribution, where no real weather lies."""
        return Weather(*(np.clip(value, *RANGES[name]) for name, value in self._asdict().items()))


@dataclass(frozen=True, eq=False, kw_only=True)
class Conductors:
    """One entry per branch. The conductor carries ``rated_current_a`` when the branch carries its rating.

    In design weather that current holds it at ``max_temperature_c``, where it trips.
    """

    diameter_mm: Floats
    resistance_ohm_per_km: Floats
    temperature_coefficient_per_k: Floats
    emissivity: Floats
    absorptivity: Floats
    heat_capacity_j_per_m_k: Floats
    rated_current_a: Floats
    max_temperature_c: Floats
    reconnect_h: Floats
    trips: Bools
    dynamic_rating: Bools

    def __getitem__(self, rows: Ints) -> "Conductors":
        return Conductors(**{field.name: getattr(self, field.name)[rows] for field in fields(self)})

    def kinds(self) -> Ints:
        """Number the conductors so that those with the same steady heat balance share a number."""
        surface = self.diameter_mm, self.emissivity, self.absorptivity, self.max_temperature_c
        table = np.column_stack([*surface, self.resistance_ohm_per_km, self.temperature_coefficient_per_k])
        return np.unique(table, axis=0, return_inverse=True)[1].ravel()


@dataclass(frozen=True, eq=False, kw_only=True)
class HeatBalance:
    """Some conductors and their site.

    Attributes
    ----------
    formula
        One of `FORMULAS`. "static" is the paper's formula in design weather, whatever the weather is.
    design
        The weather for which the ratings hold.
    calm_wind_m_s
        The floor under the wind in the paper's formula, which has no other cooling.
    wind_angle_deg
        Between the wind and the conductor.
    """

    formula: str
    conductors: Conductors
    design: Weather
    calm_wind_m_s: float
    wind_angle_deg: float
    elevation_m: float

    def felt(self, weather: Weather) -> Weather:
        """Return the weather that acts on the conductors."""
        ambient_c, wind_m_s, irradiance_w_m2 = self.design if self.formula == "static" else weather
        least_m_s = 0.0 if self.formula == "ieee738" else self.calm_wind_m_s
        return Weather(ambient_c, np.maximum(wind_m_s, least_m_s), np.maximum(irradiance_w_m2, 0.0))

    def net_cooling_w_per_m(self, temperature_c: Floats, weather: Weather) -> Floats:
        """Return convection and radiation, less the sun's heat."""
        (ambient_c, wind_m_s, irradiance_w_m2), wire = self.felt(weather), self.conductors
        diameter_m = wire.diameter_mm / 1000
        if self.formula != "ieee738":
            return paper_conductance(diameter_m) * np.sqrt(wind_m_s) * (temperature_c - ambient_c)
        convection = convection_w_per_m(
            temperature_c, ambient_c, wind_m_s, diameter_m, self.wind_angle_deg, self.elevation_m
        )
        radiation = radiation_w_per_m(temperature_c, ambient_c, diameter_m, wire.emissivity)
        return convection + radiation - wire.absorptivity * irradiance_w_m2 * diameter_m

    def resistance_ohm_per_m(self, temperature_c: Floats) -> Floats:
        """The paper's formula keeps the resistance constant."""
        slope = self.conductors.temperature_coefficient_per_k * (self.formula == "ieee738")
        return self.conductors.resistance_ohm_per_km / 1000 * (1 + slope * (temperature_c - RESISTANCE_AT_C))

    def ampacity_a(self, weather: Weather) -> Floats:
        """Return the current that holds each conductor at its maximum temperature, or 0 if the weather alone does."""
        hottest_c = self.conductors.max_temperature_c
        cooling = np.maximum(self.net_cooling_w_per_m(hottest_c, weather), 0)
        return np.sqrt(cooling / self.resistance_ohm_per_m(hottest_c))

    def steady_temperature_c(self, current_a: Floats, weather: Weather) -> Floats:
        """Return the temperature at which the heat balances."""
        low = np.zeros_like(current_a) + self.felt(weather).ambient_c
        if self.formula != "ieee738":
            return low + current_a**2 * self.resistance_ohm_per_m(low) / self.net_cooling_w_per_m(low + 1, weather)
        for step in _SEARCHED_K / 2.0 ** np.arange(1, _HALVINGS + 1):
            middle = low + step
            heats = current_a**2 * self.resistance_ohm_per_m(middle) > self.net_cooling_w_per_m(middle, weather)
            low = np.where(heats, middle, low)
        return low

    def rated(self) -> "HeatBalance":
        """Fill in the rated current or the maximum temperature, whichever is NaN, from the design weather."""
        wire = self.conductors
        by_current = np.isnan(wire.max_temperature_c)
        steady_c = self.steady_temperature_c(np.nan_to_num(wire.rated_current_a), self.design)
        wire = replace(wire, max_temperature_c=np.where(by_current, steady_c, wire.max_temperature_c))
        current_a = np.where(by_current, wire.rated_current_a, replace(self, conductors=wire).ampacity_a(self.design))
        return replace(self, conductors=replace(wire, rated_current_a=current_a))


def paper_conductance(diameter_m: Floats) -> Floats:
    """Return π d H in a wind of 1 m/s, in W/(m K). It grows with the root of the wind speed."""
    return _CONDUCTANCE / np.sqrt(diameter_m) * np.pi * diameter_m


def direction_factor(wind_angle_deg: float) -> float:
    """Return K_angle, which is 1 for a wind across the conductor."""
    angle = np.deg2rad(wind_angle_deg)
    return float(1.194 - np.cos(angle) + 0.194 * np.cos(2 * angle) + 0.368 * np.sin(2 * angle))


def air_density_kg_m3(film_c: Floats | float, elevation_m: float) -> Floats | float:
    return (1.293 - 1.525e-4 * elevation_m + 6.379e-9 * elevation_m**2) / (1 + 0.00367 * film_c)


def reynolds_number(film_c: Floats, wind_m_s: Floats | float, diameter_m: Floats, elevation_m: float) -> Floats:
    viscosity = 1.458e-6 * (film_c + 273) ** 1.5 / (film_c + 383.4)
    return diameter_m * air_density_kg_m3(film_c, elevation_m) * wind_m_s / viscosity


def convection_w_per_m(
    surface_c: Floats,
    ambient_c: Floats | float,
    wind_m_s: Floats | float,
    diameter_m: Floats,
    wind_angle_deg: float,
    elevation_m: float,
) -> Floats:
    """Return the largest of forced convection at low wind, at high wind, and natural convection."""
    film_c, rise_k = (surface_c + ambient_c) / 2, surface_c - ambient_c
    reynolds = np.minimum(reynolds_number(film_c, wind_m_s, diameter_m, elevation_m), MOST_REYNOLDS)
    conductivity = 2.424e-2 + 7.477e-5 * film_c - 4.407e-9 * film_c**2
    nusselt = np.maximum(1.01 + 1.35 * reynolds**0.52, 0.754 * reynolds**0.6)
    natural = 3.645 * np.sqrt(air_density_kg_m3(film_c, elevation_m)) * diameter_m**0.75 * np.abs(rise_k) ** 0.25
    return np.maximum(direction_factor(wind_angle_deg) * nusselt * conductivity, natural) * rise_k


def radiation_w_per_m(surface_c: Floats, ambient_c: Floats | float, diameter_m: Floats, emissivity: Floats) -> Floats:
    fourth_powers = ((surface_c + _KELVIN) / 100) ** 4 - ((ambient_c + _KELVIN) / 100) ** 4
    return _RADIATION * diameter_m * emissivity * fourth_powers
