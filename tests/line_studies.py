"""Studies on lossless lines, where a flow is the exact sum of the inputs behind it."""

from dataclasses import astuple

import numpy as np

import pfdf

LOAD = {"values": [0.5, 1.0, 1.6], "rates_per_h": [[0, 0.3, 0.02], [0.2, 0, 0.1], [0.1, 0.6, 0]]}
UNIT = {"mttf_h": 45.0, "mttr_h": 5.0}
UNIT_RATES = [[0, 1 / 5], [1 / 45, 0]]
REACTANCE_PU = 0.05


def line(rating_mva=0.0):
    """A slack bus, one line, and a load of 100 MW at bus 2. The line carries at most 1,000 MW."""
    bus = [[k, kind, pd, 0, 0, 0, 1, 1, 0, 138, 1, 1.1, 0.9] for k, kind, pd in ((1, 3, 0), (2, 1, 100))]
    gen = [[1, 100, 0, 999, -999, 1.0, 100, 1, 125, 80]]
    branch = [[1, 2, 0, REACTANCE_PU, 0, rating_mva, 0, 0, 0, 0, 1, -360, 360]]
    return pfdf.read_network({"baseMVA": 100.0, "bus": np.array(bus), "gen": np.array(gen), "branch": np.array(branch)})


def far_voltage(p_mw):
    return np.sqrt(0.5 + np.sqrt(0.25 - (REACTANCE_PU * p_mw / 100) ** 2))


def load_study(process, rating_mva=0.0, **keys):
    return pfdf.Study(line(rating_mva), load={"buses": [2], "process": process}, **keys)


def chain_study(**keys):
    return load_study(LOAD, injection={"bus": 2, "p_mw": 30, "process": UNIT}, **keys)


def normal(mean=1.0, std=0.1):
    return {"distribution": "normal", "mean": mean, "std": std}


def assert_same(first, second):
    """Two results are equal to the last bit."""
    assert list(first) == list(second)
    assert (first.power_flows, first.settings, first.partial) == (second.power_flows, second.settings, second.partial)
    for name in first:
        np.testing.assert_equal(astuple(first[name]), astuple(second[name]))
