"""How far a cascade's temperatures and trip times under IEEE 738 lie from linerate's, on a random line."""

import numpy as np
from cascade_grids import every_load, feeder, run, series
from line_ratings import DESIGN, ampacity_a, integrated, library, random_line, random_weather, steady_c

STEP_H, STEPS = 24.0, 365


def steady_errors_k(seed):
    """Hold each of a year's loads and weathers for a day, and compare the temperature at its end."""
    rng = np.random.default_rng(seed)
    (wire, site), weather, loading = random_line(rng), random_weather(rng, STEPS), rng.uniform(0, 1.3, STEPS)
    study = feeder(
        100,
        load=every_load(series(loading, step_h=STEP_H)),
        weather={"heat_balance": "ieee738", **site, **{key: series(x, step_h=STEP_H) for key, x in weather.items()}},
        conductor={"branches": "all", "trips": False, **wire},
    )
    rated_a = ampacity_a(library(wire, **DESIGN, **site), wire["max_temperature_c"])
    ours = run(study).trace["temperature_c"].to_numpy()[int(STEP_H) - 1 :: int(STEP_H)]
    return ours - steady_c(library(wire, **weather, **site), loading * rated_a)


def trip_time_error(seed):
    """Step from a light load to one over the weather's ampacity, by 0.1% up to threefold. The error is relative."""
    rng = np.random.default_rng(seed)
    (wire, site), weather = random_line(rng), random_weather(rng)
    model, trip_c = library(wire, **weather, **site), wire["max_temperature_c"]
    rated_a = ampacity_a(library(wire, **DESIGN, **site), trip_c)
    before_a, after_a = ampacity_a(model, trip_c) * np.array([rng.uniform(0, 0.98), 1 + 10 ** rng.uniform(-3, 0.3)])
    loading = series([before_a / rated_a, after_a / rated_a], then=0, step_h=STEP_H)
    study = feeder(
        10,
        rating=10,
        load=every_load(loading),
        weather={"heat_balance": "ieee738", **site, **weather},
        conductor={"branches": "all", "reconnect_h": 9000, **wire},
    )
    _, theirs = integrated(model, wire, after_a, float(steady_c(model, before_a)), trip_c, STEP_H)
    return (run(study).events["time_h"][0] - STEP_H) / theirs - 1
