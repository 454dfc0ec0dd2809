"""Brute-force replays on the NumPy flow, in plain loops, which the planning tables are held to."""

from itertools import groupby, product

import numpy as np
import pandas as pd
from small_studies import grid

import pfdf
from pfdf.operation.evaluate import Evaluator
from pfdf.operation.outputs.names import outputs_of

LIMITS = [
    {"buses": "all", "vmin_pu": 0, "vmax_pu": 0},
    {"branches": "all", "rating_mva": 0},
    {"buses": [4], "vmin_pu": 1.015, "vmax_pu": 1.03},
    {"buses": [14], "vmin_pu": 1.025},
    {"branches": [1], "rating_mva": 165},
    {"branches": [10], "rating_mva": 48},
    {"branches": [20], "rating_mva": 12},
]


def daily(rows, seed, freq="h"):
    """Return a load that swings through the day, with noise that lasts some hours."""
    noise = np.convolve(np.random.default_rng(seed).standard_normal(rows + 5), np.ones(6) / 6, "valid")
    values = 0.85 + 0.2 * np.sin(np.arange(rows) / 24 * 2 * np.pi) + 0.2 * noise
    return pd.Series(values, pd.date_range("2025-01-01", periods=rows, freq=freq))


def sun(rows):
    return np.maximum(np.sin((np.arange(rows) % 24 - 6) / 12 * np.pi), 0) * np.random.default_rng(5).uniform(
        0.3, 1, rows
    )


def two_zones(rows=400, *, freq="h", gap=(), **keys):
    """Return the IEEE 14-bus grid with two series of load, less the rows in ``gap``."""
    series = [(one := daily(rows, seed, freq)).drop(one.index[list(gap)]) for seed in (1, 2)]
    zones = [{"buses": at, "process": {"series": one}} for at, one in zip(([2, 3, 4, 5], "rest"), series, strict=True)]
    return pfdf.Study(grid(), **{"load": zones, "limit": LIMITS} | keys)


def values(study, out=()):
    """Return each limited output in each row of the series. Of the other inputs, those named in ``out`` are 0."""
    model = study._model
    rows = len(model.series.values)
    signals = [
        one.values.T if one is model.series else np.full((1, rows), 1.0 * (one.name not in out)) for one in model.inputs
    ]
    outputs = outputs_of(model, {limit.output for limit in model.limits})
    return dict(zip(outputs.names, Evaluator(model, outputs).values(np.vstack(signals)).values, strict=True))


def violated(study, out=()):
    """Return, for each limit's output and side, whether each row violates it."""
    found = values(study, out)
    return {
        (one.output, one.side): found[one.output] > one.level + 1e-6
        if one.side == "above"
        else found[one.output] < one.level - 1e-6
        for one in study._model.limits
    }


def spells(flags, times, step):
    """Return the rows of each run of violated rows that are one step apart."""
    runs = []
    for row in np.flatnonzero(flags):
        if runs and runs[-1][-1] == row - 1 and times[row] - times[row - 1] == step:
            runs[-1].append(row)
        else:
            runs.append([row])
    return runs


def patterns(down):
    """Yield every set of failed inputs with its probability, given that of each by name."""
    for flags in product([False, True], repeat=len(down)):
        chances = [down[name] if flag else 1 - down[name] for name, flag in zip(down, flags, strict=True)]
        yield frozenset(name for name, flag in zip(down, flags, strict=True) if flag), np.prod(chances)


def run_count(flags):
    return sum(flag for flag, _ in groupby(flags))
