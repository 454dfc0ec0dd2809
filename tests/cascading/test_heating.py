import numpy as np
import pytest
from cascade_grids import (
    HEAT_CAPACITY_J_PER_M_K,
    RATED_W_PER_M,
    TIME_CONSTANT_H,
    TRIP_C,
    cooling_w_per_m_k,
    every_load,
    feeder,
    grid,
    run,
    series,
)
from scipy.integrate import solve_ivp

import pfdf


def integrate(loading, ambient_c, wind_m_s, step_h):
    """Integrate eq. 2.4 numerically. Return the temperature at the start of each step, and the time of the trip."""
    temperatures = [ambient_c[0]]
    for k, (share, air, wind) in enumerate(zip(loading, ambient_c, wind_m_s, strict=True)):

        def slope(_, t, share=share, air=air, wind=wind):
            return 3600 * (RATED_W_PER_M * share**2 - cooling_w_per_m_k(wind) * (t - air)) / HEAT_CAPACITY_J_PER_M_K

        span = (k * step_h, (k + 1) * step_h)
        path = solve_ivp(slope, span, temperatures[-1:], events=lambda _, t: t[0] - TRIP_C, rtol=1e-11, atol=1e-11)
        if len(path.t_events[0]):
            return temperatures, path.t_events[0][0]
        temperatures.append(path.y[0, -1])
    raise AssertionError("the line never trips")


@pytest.mark.parametrize(("seed", "step_h"), [(0, 1.0), (1, 1.0), (2, 0.25), (3, 1 / 6), (4, 2.0)])
def test_trip_time_and_temperatures_match_numerical_integration(seed, step_h):
    rng = np.random.default_rng(seed)
    loading = np.linspace(0.5, 2.5, 24) * rng.uniform(0.8, 1.2, 24)
    ambient, wind = rng.uniform(-10, 40, 24), rng.uniform(0.3, 6, 24)
    weather = {"ambient_c": series(ambient, then=0, step_h=step_h), "wind_m_s": series(wind, then=1, step_h=step_h)}
    result = run(feeder(100, load=every_load(series(loading, then=0, step_h=step_h)), weather=weather))
    temperatures, trip_h = integrate(loading, ambient, wind, step_h)
    assert result.events["time_h"][0] == pytest.approx(trip_h, abs=2e-6)
    traced = np.interp(step_h * np.arange(len(temperatures)), result.trace["time_h"], result.trace["temperature_c"])
    np.testing.assert_allclose(traced, temperatures, atol=1e-3)


@pytest.mark.parametrize("load_mw", [99.999, 100])
def test_a_line_up_to_its_rating_never_trips_in_design_weather(load_mw):
    result = run(feeder(load_mw))
    line = result.branches.iloc[0]
    assert result.eens_mwh == 0 == len(result.cascades) == line["overload_h_per_year"]
    assert line["trip_temperature_c"] == pytest.approx(TRIP_C)
    assert line["peak_temperature_c"] == pytest.approx(TRIP_C, abs=0.01)


def test_a_line_just_over_its_rating_trips():
    final = 1.00001**2
    assert run(feeder(100.001)).events["time_h"][0] == pytest.approx(TIME_CONSTANT_H * np.log(final / (final - 1)))


def test_wind_and_cold_let_an_overload_stand():
    result = run(feeder(130, weather={"ambient_c": 10, "wind_m_s": 3}))
    line = result.branches.iloc[0]
    assert (line["overload_h_per_year"], line["trips_per_year"]) == (8760, 0)
    assert line["peak_temperature_c"] == pytest.approx(10 + 1.3**2 * RATED_W_PER_M / cooling_w_per_m_k(3))


def test_calm_air_cools_as_the_floor_does():
    result = run(feeder(90, weather={"wind_m_s": 0}))
    final = 0.9**2 * np.sqrt(0.61 / 0.2)
    assert result.events["time_h"][0] == pytest.approx(
        TIME_CONSTANT_H * np.sqrt(0.61 / 0.2) * np.log(final / (final - 1))
    )
    assert np.isfinite(result.trace["temperature_c"]).all()
    assert run(feeder(70, weather={"wind_m_s": 0})).eens_mwh == 0


def test_conductors_are_set_branch_by_branch():
    network = grid([0, 150, 150, 150], [(1, 0, 0, 1000)], [(1, 2, 100), (1, 3, 100), (1, 4, 100)])
    conductor = [
        {"branches": "all", "reconnect_h": 9000},
        {"branches": ["1-3"], "diameter_mm": 14, "heat_capacity_j_per_m_k": 4000, "reconnect_h": 5000},
        {"branches": [3], "trips": False},
    ]
    result = run(pfdf.Study(network, conductor=conductor))
    slow_h, wait = 4000 / cooling_w_per_m_k(0.61, diameter_cm=1.4) / 3600, np.log(2.25 / 1.25)
    assert result.events["branch"].tolist() == ["1", "2", "2", "2"]
    expected = [TIME_CONSTANT_H * wait, slow_h * wait, slow_h * wait + 5000, 2 * slow_h * wait + 5000]
    np.testing.assert_allclose(result.events["time_h"], expected)
    assert result.branches["overload_h_per_year"][2] == 8760


def test_a_static_heat_balance_trips_as_in_design_weather():
    static = run(feeder(130, weather={"ambient_c": 10, "wind_m_s": 3, "heat_balance": "static"}))
    np.testing.assert_allclose(static.events["time_h"], run(feeder(130)).events["time_h"])


def test_a_maximum_temperature_stands_in_for_the_rated_current():
    weather = {"ambient_c": 10, "wind_m_s": 0.61}
    line = run(feeder(110, weather=weather, conductor={"branches": 1, "max_temperature_c": 80})).branches.iloc[0]
    assert (line["trip_temperature_c"], line["peak_temperature_c"]) == pytest.approx((80, 10 + 1.21 * 40))


@pytest.mark.parametrize(
    ("load_mw", "wind_m_s", "decided"), [(80, 0, True), (70, 0, True), (50, 0, False), (150, 0, False), (80, 3, False)]
)
def test_a_note_says_when_the_floor_under_the_wind_decides(load_mw, wind_m_s, decided):
    trips = [len(run(feeder(load_mw, weather={"wind_m_s": wind_m_s, "calm_wind_m_s": x})).cascades) for x in (0.1, 0.4)]
    assert (trips[0] > 0 == trips[1]) == decided
    assert ("rests on calm_wind_m_s = 0.2" in str(run(feeder(load_mw, weather={"wind_m_s": wind_m_s})))) == decided
