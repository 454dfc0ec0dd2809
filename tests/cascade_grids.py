"""Small grids for the cascade tests, and the default conductor's constants worked out in the paper's own units."""

import numpy as np

import pfdf

DIAMETER_CM, HEAT_CAPACITY_J_PER_M_K, RATED_W_PER_M = 2.81, 1280, 907**2 * 86.88e-6


def cooling_w_per_m_k(wind_m_s, diameter_cm=DIAMETER_CM):
    calories_per_cm2_s_k = 8e-5 * np.sqrt(100 * wind_m_s / diameter_cm)
    return calories_per_cm2_s_k * 4.184 * np.pi * diameter_cm * 100


TIME_CONSTANT_H = HEAT_CAPACITY_J_PER_M_K / cooling_w_per_m_k(0.61) / 3600
TRIP_C = 40 + RATED_W_PER_M / cooling_w_per_m_k(0.61)


def grid(loads_mw, units, branches, *, shift_deg=0.0, isolated=()):
    """Units are (bus, Pg, Pmin, Pmax), and branches (from, to, rating), all of one reactance. Bus 1 is the slack."""
    kinds = dict.fromkeys((unit[0] for unit in units), 2) | {1: 3} | dict.fromkeys(isolated, 4)
    bus = [[k, kinds.get(k, 1), mw, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9] for k, mw in enumerate(loads_mw, 1)]
    gen = [[at, pg, 0, 999, -999, 1, 100, 1, pmax, pmin] for at, pg, pmin, pmax in units]
    branch = [[start, end, 0, 0.1, 0, rating, 0, 0, 0, 0, 1, -360, 360] for start, end, rating in branches]
    branch[-1][9] = shift_deg
    tables = {"bus": bus, "gen": gen, "branch": branch}
    return pfdf.read_network({"version": "2", "baseMVA": 100.0} | {k: np.array(v, float) for k, v in tables.items()})


def random_grid(rng):
    """Return 8 buses, 9 branches and 6 units, and a state: the closed branches, the infeed and each unit's share."""
    pmax, available = rng.uniform(10, 200, 6), rng.choice([0, 0.5, 1, 1], 6)
    pmin = pmax * rng.choice([-0.5, 0, 0.3, 0.9], 6)
    units = list(zip([1, *rng.integers(1, 9, 5)], rng.uniform(-20, 220, 6), pmin, pmax, strict=True))
    ends = [(k, rng.integers(1, k), 100) for k in [*range(2, 9), 5, 8]]
    load, infeed = rng.uniform(0, 100, (2, 8)) * (rng.random((2, 8)) < [[0.7], [0.3]])
    return grid(load, units, ends, shift_deg=5), rng.random(9) < 0.7, infeed, available


def feeder(load_mw, rating=100, **keys):
    """One line from a large unit to a load."""
    return pfdf.Study(grid([0, load_mw], [(1, 0, 0, 1000)], [(1, 2, rating)]), **keys)


def series(values, *, then=None, step_h=1.0):
    """A process that plays the values; with ``then``, it keeps that value for the rest of the year."""
    values = np.array(values, dtype=float)
    if then is not None:
        values = np.append(values, np.full(round(8760 / step_h) - len(values), then))
    return {"series": values, "step_h": step_h}


def every_load(process):
    return {"buses": "all", "process": process}


def run(study, years=1, **options):
    return pfdf.cascade(study, **{"years": years, "rng": 1, "threads": 1} | options)
