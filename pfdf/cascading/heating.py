"""Each branch's heat equation, in the form that the core solves."""

import numpy as np

from pfdf._core.heating import Heating, Ieee738Heating, LinearHeating
from pfdf._types import Floats
from pfdf.processes.heat_balance import HeatBalance, air_density_kg_m3, direction_factor, paper_conductance

_SECONDS_PER_HOUR = 3600.0


class HeatEquation:
    """Conductors sized to carry their rated current at their branch's rating, and to trip just above it.

    An unrated branch has an infinite rating and no heating. A branch that cannot trip has an infinite trip
    temperature.
    """

    def __init__(self, balance: HeatBalance, rating_mva: Floats) -> None:
        conductors, rated = balance.conductors, (rating_mva > 0) & np.isfinite(rating_mva)
        self.rating_mw = np.where(rated, rating_mva, np.inf)
        self.trip_temperature_c = np.where(rated & conductors.trips, conductors.max_temperature_c, np.inf)
        self._balance, self._kinds = balance, conductors.kinds()

    def start(self) -> Heating:
        """Return the temperatures of one year, with the equation that moves them."""
        balance, conductors = self._balance, self._balance.conductors
        warming, diameter_m = _SECONDS_PER_HOUR / conductors.heat_capacity_j_per_m_k, conductors.diameter_mm / 1000
        square_amperes_per_mw = (conductors.rated_current_a / self.rating_mw) ** 2
        at_0_c, at_1_c = (square_amperes_per_mw * balance.resistance_ohm_per_m(t + 0 * warming) for t in (0, 1))
        if balance.formula != "ieee738":
            cooling = paper_conductance(diameter_m) * warming
            return LinearHeating(critical=self.trip_temperature_c, heating=at_0_c * warming, cooling=cooling)
        return Ieee738Heating(
            critical=self.trip_temperature_c,
            maximum=conductors.max_temperature_c,
            joule=at_0_c,
            joule_slope=at_1_c - at_0_c,
            warming=warming,
            diameter=diameter_m,
            emissivity=conductors.emissivity,
            absorptivity=conductors.absorptivity,
            kind=self._kinds,
            density=float(air_density_kg_m3(0.0, balance.elevation_m)),
            direction=direction_factor(balance.wind_angle_deg),
        )
