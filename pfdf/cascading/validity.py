"""The hours in which the heat formula is used outside its range, and what the user is told of them."""

from collections.abc import Iterator

import numpy as np

from pfdf._types import Bools, Floats
from pfdf.cascading.conditions import Block
from pfdf.cascading.scenario import Scenario
from pfdf.cascading.tally import Tally
from pfdf.processes.heat_balance import MOST_REYNOLDS, RANGES, reynolds_number

# The floor under the wind is a guess that is good to about this factor. A larger one gives the note more often.
_FLOOR_DOUBT = 2.0
# The note is given once the floor decides this share of the hours of overheating.
_NOTED_SHARE = 0.1
# Aluminium melts at this temperature, so the formulas describe no conductor beyond it.
_MELTING_C = 660.0


def doubtful_steps(scenario: Scenario, block: Block, loading: Floats) -> Bools:
    """Return the rows of `Tally.weather_h` by steps, given the highest flow over rating in each before any trip.

    The floor decides a step whose wind is too slow for the most loaded line, if the wind that the line needs is near
    the floor. Where conductors differ, the one with the median trip temperature stands for all.
    """
    heat, (ambient_c, wind_m_s, _) = scenario.settings.heat, block.weather
    rows, trip_c = np.zeros((4, len(loading)), dtype=bool), scenario.heat.trip_temperature_c
    rows[0] = block.unreal_weather
    if heat.formula == "ieee738":
        thickest_m = heat.conductors.diameter_mm.max() / 1000
        rows[1] = reynolds_number(ambient_c, wind_m_s, thickest_m, heat.elevation_m) > MOST_REYNOLDS
    elif heat.formula == "sansavini" and np.isfinite(trip_c).any():
        floor_m_s, typical_c = heat.calm_wind_m_s, np.median(trip_c[np.isfinite(trip_c)])
        rise = loading**2 * (typical_c - heat.design.ambient_c) / np.maximum(typical_c - ambient_c, 1e-6)
        needed_m_s = max(heat.design.wind_m_s, floor_m_s) * rise**2
        near = (floor_m_s / _FLOOR_DOUBT < needed_m_s) & (needed_m_s < floor_m_s * _FLOOR_DOUBT)
        rows[3] = near & (wind_m_s < needed_m_s)
        rows[2] = rows[3] | (np.maximum(wind_m_s, floor_m_s) < needed_m_s)
    return rows


def on_weather(scenario: Scenario, tally: Tally) -> Iterator[str]:
    unreal_h, stormy_h, hot_h, decided_h = tally.weather_h / max(tally.recorded_years, 1)
    if decided_h > _NOTED_SHARE * hot_h:
        yield (
            f"The result rests on calm_wind_m_s = {scenario.settings.heat.calm_wind_m_s:g}, a guess at the cooling in "
            f"still air: for {decided_h:.4g} h a year, halving or doubling it decides whether a line overheats. "
            'heat_balance = "ieee738" in [weather] needs no such guess.'
        )
    if unreal_h:
        ranges = ", ".join(f"{key} {least:g} to {most:g}" for key, (least, most) in RANGES.items())
        yield f"For {unreal_h:.4g} h a year the weather is drawn outside its range, and held to it: {ranges}."
    if stormy_h:
        yield (
            f"For {stormy_h:.4g} h a year the wind is beyond the range of IEEE 738's convection (a Reynolds number of "
            f"{MOST_REYNOLDS:,.0f}), and is taken to cool no more than at that bound."
        )
    if len(molten := np.flatnonzero(tally.hottest_c > _MELTING_C)):
        label = scenario.model.network.branches.label[molten[0]]
        yield f"Branch {label} passes {_MELTING_C:g} C, where it would melt, so its peak temperature is not real."
