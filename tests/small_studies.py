"""Studies on the IEEE 14-bus grid, for the tests of the inputs."""

from functools import cache

import numpy as np
import pytest
from pypower.api import case14

import pfdf

DEMAND = {"values": [0.6, 1.0], "rates_per_h": [[0, 0.1], [0.2, 0]]}
UNIT = {"mttf_h": 900, "mttr_h": 100}
NORMAL = {"distribution": "normal", "std": 0.1}
TURBINE = {"rated_mw": 2, "cut_in_m_s": 3, "rated_m_s": 12, "cut_out_m_s": 25}


@cache
def grid():
    return pfdf.read_network(case14())


def study(**keys):
    return pfdf.Study(grid(), **keys)


def model(**keys):
    return study(**keys)._model


def point(model, signals=None):
    """Return the operating point of one state, by default the mean."""
    return model.operating_points(np.array(model.mean if signals is None else signals, dtype=float)[:, None])


def injections(**processes):
    """Return the keys that put 1 MW times each process at buses 1, 2, and so on."""
    entries = [{"bus": bus, "p_mw": 1, "process": name} for bus, name in enumerate(processes, 1)]
    return {"process": processes, "injection": entries}


def refusal(**keys):
    with pytest.raises(pfdf.PfdfError) as caught:
        study(**keys)
    return str(caught.value)
