"""The constants of each branch's heat equation (Sansavini et al. 2014, section 2B). The core solves it."""

from dataclasses import dataclass

import numpy as np

from pfdf._types import Floats
from pfdf.inputs.weather import CascadeSettings

# H = 8e-5 (u/d)^(1/2) cal/(cm² s K), in W/(m² K).
_CONDUCTANCE = 8e-5 * 4.184 * 1e4
_SECONDS_PER_HOUR = 3600.0


@dataclass(frozen=True, eq=False)
class HeatEquation:
    """dT/dt = heating P² - cooling u^(1/2) (T - ambient) for each branch, in hours, MW and m/s (eq. 2.4).

    An unrated branch has an infinite rating and no heating. A branch that cannot trip has an infinite trip
    temperature.
    """

    heating: Floats
    cooling: Floats
    trip_temperature_c: Floats
    rating_mw: Floats


def heat_equation(settings: CascadeSettings, rating_mva: Floats) -> HeatEquation:
    """Size each conductor so that it carries its rated current at the branch's rating, and trips just above it."""
    conductors, rated = settings.conductors, (rating_mva > 0) & np.isfinite(rating_mva)
    rating = np.where(rated, rating_mva, np.inf)
    kelvin_per_h_per_watt = _SECONDS_PER_HOUR / conductors.heat_capacity_j_per_m_k
    rated_heating = conductors.rated_current_a**2 * conductors.resistance_ohm_per_km / 1000 * kelvin_per_h_per_watt
    diameter_m = conductors.diameter_mm / 1000
    cooling = _CONDUCTANCE / np.sqrt(diameter_m) * np.pi * diameter_m * kelvin_per_h_per_watt
    design_wind = max(settings.design_wind_m_s, settings.calm_wind_m_s)
    critical = settings.design_ambient_c + rated_heating / (cooling * np.sqrt(design_wind))
    return HeatEquation(
        rated_heating / rating**2, cooling, np.where(rated & conductors.trips, critical, np.inf), rating
    )
