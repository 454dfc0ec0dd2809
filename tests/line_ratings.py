"""IEEE 738 as the library linerate has it, for a conductor and a site in the keys of a study."""

import numpy as np
from linerate import IEEE738, Conductor, Span, Tower, Weather
from scipy.integrate import solve_ivp

DRAKE = {
    "diameter_mm": 28.1,
    "resistance_ohm_per_km": 0.08688,
    "temperature_coefficient_per_k": 0.003234,
    "emissivity": 0.8,
    "absorptivity": 0.8,
    "heat_capacity_j_per_m_k": 1280,
}
DESIGN = {"ambient_c": 40.0, "wind_m_s": 0.61, "irradiance_w_m2": 1000.0}


def library(wire, ambient_c, wind_m_s, irradiance_w_m2, wind_angle_deg=90.0, elevation_m=0.0):
    """Return linerate's model of a span that runs north, with the sun given in place of its own."""

    class GivenSun(IEEE738):
        def compute_global_radiation_intensity(self):
            return irradiance_w_m2

    at_75 = wire["resistance_ohm_per_km"] / 1000
    conductor = Conductor(
        core_diameter=0.0,
        conductor_diameter=wire["diameter_mm"] / 1000,
        outer_layer_strand_diameter=0.0,
        emissivity=wire["emissivity"],
        solar_absorptivity=wire["absorptivity"],
        temperature1=25.0,
        temperature2=75.0,
        resistance_at_temperature1=at_75 * (1 - 50 * wire["temperature_coefficient_per_k"]),
        resistance_at_temperature2=at_75,
        aluminium_cross_section_area=np.nan,
        constant_magnetic_effect=None,
        current_density_proportional_magnetic_effect=None,
        max_magnetic_core_relative_resistance_increase=1.0,
    )
    span = Span(conductor, Tower(10.0, 50.0, elevation_m), Tower(10.0, 50.01, elevation_m), num_conductors=1)
    weather = Weather(ambient_c, np.deg2rad(wind_angle_deg), wind_m_s, ground_albedo=0.0)
    return GivenSun(span, weather, np.datetime64("2020-06-01T12:00"))


def steady_c(model, current_a):
    return model.compute_conductor_temperature(current_a, model.weather.air_temperature, 900, tolerance=1e-6)


def ampacity_a(model, temperature_c):
    return model.compute_steady_state_ampacity(temperature_c, tolerance=1e-6)


def integrated(model, wire, current_a, start_c, trip_c, hours):
    """Integrate the library's heat balance. Return the last temperature, and the time to trip or None."""

    def slope(_, temperature):
        return 3600 * model.compute_heat_balance(temperature, current_a) / wire["heat_capacity_j_per_m_k"]

    def trips(_, temperature):
        return temperature[0] - trip_c

    trips.terminal = True
    path = solve_ivp(slope, (0, hours), [start_c], events=trips, rtol=1e-8, atol=1e-8)
    return path.y[0, -1], next(iter(path.t_events[0]), None)


def random_line(rng):
    """Return a conductor and a site, over the range of real ones."""
    diameter_mm = rng.uniform(10, 45)
    wire = {
        "diameter_mm": diameter_mm,
        "resistance_ohm_per_km": 0.08688 * (28.1 / diameter_mm) ** 2,
        "temperature_coefficient_per_k": rng.uniform(0.003, 0.004),
        "emissivity": rng.uniform(0.2, 0.95),
        "absorptivity": rng.uniform(0.2, 0.95),
        "heat_capacity_j_per_m_k": 1280 * (diameter_mm / 28.1) ** 2,
        "max_temperature_c": rng.uniform(75, 200),
    }
    return wire, {"wind_angle_deg": rng.uniform(0, 90), "elevation_m": rng.uniform(0, 3000)}


def random_weather(rng, size=None):
    """A fifth of it is dead calm, and the fastest wind is beyond the range of the formula."""
    wind_m_s = np.exp(rng.uniform(np.log(0.05), np.log(50), size)) * (rng.random(size) > 0.2)
    return {
        "ambient_c": rng.uniform(-30, 45, size),
        "wind_m_s": wind_m_s,
        "irradiance_w_m2": rng.uniform(0, 1100, size),
    }
