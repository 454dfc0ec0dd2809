import numpy as np
import pytest
from cascade_grids import every_load, feeder, grid, run, series

import pfdf

pytest.importorskip("linerate")
from ieee738_errors import steady_errors_k, trip_time_error
from line_ratings import DESIGN, DRAKE, ampacity_a, integrated, library, random_line, random_weather, steady_c

IEEE = {"heat_balance": "ieee738"}


@pytest.mark.parametrize("seed", range(4))
def test_steady_temperatures_are_the_librarys(seed):
    assert np.abs(steady_errors_k(seed)).max() < 0.5


@pytest.mark.parametrize("seed", range(8))
def test_trip_times_are_those_of_numerical_integration(seed):
    assert abs(trip_time_error(seed)) < 0.01


def test_a_line_heats_trips_cools_and_trips_again_as_integration_says():
    weather = {"ambient_c": 25.0, "wind_m_s": 0.0, "irradiance_w_m2": 600.0}
    result = run(
        feeder(
            140,
            load=every_load(series([1, 1], then=0)),
            weather=IEEE | weather,
            conductor={"branches": 1, "reconnect_h": 0.2},
        )
    )
    model, trip_c = library(DRAKE, **weather), float(steady_c(library(DRAKE, **DESIGN), 907))
    _, first_h = integrated(model, DRAKE, 1.4 * 907, 25.0, trip_c, 5)
    cooled_c, _ = integrated(model, DRAKE, 0.0, trip_c, np.inf, 0.2)
    _, second_h = integrated(model, DRAKE, 1.4 * 907, cooled_c, trip_c, 5)
    assert result.branches["trip_temperature_c"][0] == pytest.approx(trip_c, abs=0.05)
    np.testing.assert_allclose(np.diff(result.events["time_h"][:3], prepend=0), [first_h, 0.2, second_h], rtol=0.005)


def test_the_rating_is_the_exact_bound_between_standing_and_tripping():
    at_rating = run(feeder(100, weather=IEEE))
    assert (at_rating.eens_mwh, len(at_rating.cascades)) == (0, 0)
    assert at_rating.branches["peak_temperature_c"][0] == pytest.approx(at_rating.branches["trip_temperature_c"][0])
    assert len(run(feeder(100.001, weather=IEEE)).cascades) > 0


def test_conductors_of_several_kinds_keep_their_own_cooling():
    network = grid([0, 80, 80, 80], [(1, 0, 0, 1000)], [(1, 2, 100), (1, 3, 100), (1, 4, 100)])
    thin = DRAKE | {"diameter_mm": 20.0, "emissivity": 0.3}
    conductor = [{"branches": "all", "max_temperature_c": 90}, {"branches": [2], **thin}]
    result = run(pfdf.Study(network, weather=IEEE | {"wind_m_s": 2}, conductor=conductor))
    expected = [
        steady_c(library(wire, **DESIGN | {"wind_m_s": 2}), 0.8 * ampacity_a(library(wire, **DESIGN), 90))
        for wire in (DRAKE, thin, DRAKE)
    ]
    np.testing.assert_allclose(result.branches["peak_temperature_c"], expected, atol=0.1)


def test_a_line_that_cannot_trip_and_runs_away_stays_finite_and_is_named():
    result = run(feeder(900, rating=10, weather=IEEE, conductor={"branches": 1, "trips": False}))
    assert np.isfinite(result.trace["temperature_c"]).all()
    assert "Branch 1 passes 660 C" in str(result)


def test_weather_that_alone_overheats_a_line_keeps_it_out():
    hot = IEEE | {"ambient_c": 65, "design_ambient_c": 20}
    result = run(feeder(1, weather=hot, conductor={"branches": 1, "max_temperature_c": 60}))
    assert (result.eens_mwh, result.branches["unavailability"][0]) == pytest.approx((8760, 1))


def test_weather_outside_the_formulas_range_is_counted():
    storm = run(feeder(50, weather=IEEE | {"wind_m_s": series([60] * 7, then=3)}))
    assert "For 7 h a year the wind is beyond the range" in str(storm)
    wild = run(feeder(50, weather=IEEE | {"ambient_c": {"distribution": "normal", "mean": 0, "std": 200}}))
    assert "the weather is drawn outside its range" in str(wild)
    assert wild.trace["ambient_c"].between(-90, 70).all()
    assert np.isfinite(wild.trace["temperature_c"]).all()


@pytest.mark.parametrize("seed", range(3))
def test_dynamic_ratings_are_the_librarys_ampacities(seed):
    rng = np.random.default_rng(seed)
    (wire, site), (other, _), weather = random_line(rng), random_line(rng), random_weather(rng, 200)
    network = grid([0, 80, 80, 80], [(1, 0, 0, 1000)], [(1, 2, 100), (1, 3, 100), (1, 4, 100)])
    conductor = [{"branches": [k], "dynamic_rating": True, **one} for k, one in ((3, wire), (1, other))]
    study = pfdf.Study(network, weather=IEEE | site | {k: series(x) for k, x in weather.items()}, conductor=conductor)
    expected = [
        ampacity_a(library(one, **weather, **site), one["max_temperature_c"])
        / ampacity_a(library(one, **DESIGN, **site), one["max_temperature_c"])
        for one in (other, wire)
    ]
    factors = study._model.rating_factor(study._model.series.values.T)
    np.testing.assert_allclose(factors, [expected[0], np.ones(200), expected[1]], rtol=1e-5)


@pytest.mark.parametrize("method", [pfdf.solve, lambda study: pfdf.simulate(study, years=1, rng=1)])
def test_violations_are_counted_against_dynamic_ratings(method):
    wind_m_s = np.resize([0.0, 0.1, 4.0, 3.0, 0.0, 6.0, 2.0, 9.0], 8760)
    weather = IEEE | {"wind_m_s": series(wind_m_s), "ambient_c": 30}
    result = method(feeder(105, weather=weather, conductor={"branches": 1, "dynamic_rating": True}))
    trip_c = steady_c(library(DRAKE, **DESIGN), 907)
    over = ampacity_a(library(DRAKE, 30.0, wind_m_s, 1000.0), trip_c) < 1.05 * 907
    loading = result["loading:1"]
    assert loading.probability(above=100) == pytest.approx(over.mean()) == 3 / 8
    assert loading.frequency(above=100) == pytest.approx(2 / 8, rel=1e-3)
    assert any("design value all year for irradiance_w_m2 = 1000" in note for note in result.notes)


@pytest.mark.parametrize(
    ("weather", "conductor", "words"),
    [
        ({"heat_balance": "ieee"}, {}, 'did you mean "ieee738"'),
        ({"irradiance_w_m2": 500}, {}, 'irradiance_w_m2: only heat_balance = "ieee738"'),
        ({}, {"emissivity": 0.5}, r"conductor\]\] 1: emissivity: only heat_balance"),
        (IEEE | {"calm_wind_m_s": 0.5}, {}, "takes no calm_wind_m_s"),
        (IEEE | {"irradiance_w_m2": series([0, 9999])}, {}, "irradiance_w_m2 must lie between -50 and 2000"),
        (IEEE, {"rated_current_a": 900, "max_temperature_c": 80}, "only one of rated_current_a, max_temperature_c"),
        (IEEE, {"max_temperature_c": 45}, "design weather alone heats branch 1"),
        (IEEE, {"rated_current_a": 3600}, "heats branch 1 to .* one conductor of a bundle"),
        ({"heat_balance": "static"}, {"dynamic_rating": True}, "ignores the weather"),
    ],
)
def test_faults_of_the_heat_balance_are_named(weather, conductor, words):
    with pytest.raises(pfdf.PfdfError, match=words):
        feeder(50, weather=weather, conductor={"branches": 1, **conductor})
