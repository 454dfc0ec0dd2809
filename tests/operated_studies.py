"""A lossless star of units round one load, and the exact answer of a study by going through its states."""

from itertools import product

import numpy as np
import pandas as pd

import pfdf
from pfdf.operation.evaluate import Evaluator
from pfdf.operation.outputs.names import outputs_of

UNIT = {"mttf_h": 90, "mttr_h": 10}


def star(units, load_mw=100.0, r_pu=0.0):
    """Unit k, given as (Pg, Pmin, Pmax), is at bus k and feeds the last bus over branch k. The first is the slack."""
    hub = len(units) + 1
    bus = [[k, 2, 0, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9] for k in range(1, hub + 1)]
    bus[0][1], bus[-1][1:4] = 3, (1, load_mw, 0.2 * load_mw)
    gen = [[k, pg, 0, 999, -999, 1.0, 100, 1, pmax, pmin] for k, (pg, pmin, pmax) in enumerate(units, 1)]
    branch = [[k, hub, r_pu, 0.02, 0, 100, 120, 150, 0, 0, 1, -360, 360] for k in range(1, hub)]
    return pfdf.read_network({"baseMVA": 100.0, "bus": np.array(bus), "gen": np.array(gen), "branch": np.array(branch)})


def hourly(values, start="2025-01-01", freq="h"):
    """Return a Series, or for a dict of columns a DataFrame, with dates."""
    data = pd.DataFrame(values, dtype=float) if isinstance(values, dict) else pd.Series(values, dtype=float)
    return data.set_axis(pd.date_range(start, periods=len(data), freq=freq))


def every_state(study, outputs=None):
    """Return a row for each joint state: the outputs, its probability, and each input's first signal and state."""
    model = study._model
    states = np.array(list(product(*(range(len(one.probability)) for one in model.inputs)))).T
    pairs = list(zip(model.inputs, states, strict=True))
    chosen = outputs_of(model, outputs)
    values = Evaluator(model, chosen).values(np.concatenate([one.values[at].T for one, at in pairs])).values
    table = pd.DataFrame(values.T, columns=chosen.names)
    table["probability"] = np.prod([one.probability[at] for one, at in pairs], axis=0)
    for one, at in pairs:
        table["row" if one.cycle_h else one.name] = at if one.cycle_h else one.values[at, 0]
    return table
