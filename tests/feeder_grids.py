"""Small distribution grids."""

import numpy as np
import pytest
from replays import daily

import pfdf


def network(branches, load_mw, rating_mva=6.0, opened=(), band=(0.95, 1.04), r_pu=0.03):
    """Return a 12 kV grid that is fed at bus 1. The branches in ``opened``, from 1, are out of service."""
    size = np.max(branches)
    loads = np.append(0, np.broadcast_to(load_mw, size - 1))
    bus = [[k, 3 if k == 1 else 1, mw, 0.2 * mw, 0, 0, 1, 1, 0, 12, 1, *band[::-1]] for k, mw in enumerate(loads, 1)]
    ratings = np.broadcast_to(rating_mva, len(branches))
    branch = [
        [*ends, r_pu, r_pu / 1.2, 0, ratings[k], 0, 0, 0, 0, k + 1 not in opened, -360, 360]
        for k, ends in enumerate(branches)
    ]
    gen = [[1, 0, 0, 99, -99, 1.0, 10, 1, 99, 0]]
    tables = {"bus": np.array(bus), "branch": np.array(branch), "gen": np.array(gen)}
    return pfdf.read_network({"version": "2", "baseMVA": 10, **tables})


def tree(rows, load_mw=0.4, rating_mva=3.0, **keys):
    """Return a feeder with two arms, whose loads follow different series."""
    grid = network([(1, 2), (2, 3), (3, 4), (2, 5), (5, 6)], load_mw, rating_mva)
    arms = [{"buses": at, "process": {"series": daily(rows, seed)}} for seed, at in enumerate(([2, 3, 4], [5, 6]))]
    return pfdf.Study(grid, load=arms, **keys)


def open_ring(places=(None, None, None)):
    """Return a pandapower net: two loads of 5 MW, each on a cable of 12.5 MVA, and an open cable between them."""
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    for place in places:
        pp.create_bus(net, 20, geodata=place and tuple(place))
    pp.create_ext_grid(net, 0)
    for ends in ((0, 1), (0, 2), (2, 1)):
        pp.create_line(net, *ends, 2.0, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_switch(net, 1, 2, "l", closed=False)
    pp.create_loads(net, [1, 2], 5.0)
    return net


def rbts_bus_2():
    """Return the four feeders at bus 2 of the RBTS (Allan et al. 1991), with the data as the package relsad lists them.

    Section ``k`` is branch ``k``, and ends at bus ``k + 1``. The transformers and the two open points come after them.
    """
    mains = [(1, 4, 7, 10), (12, 14), (16, 18, 21, 24), (26, 29, 32, 34)]
    km = np.full(36, 0.8)
    km[np.array([2, 6, 10, 14, 17, 21, 25, 28, 30, 34]) - 1] = 0.6
    km[np.array([1, 4, 7, 9, 12, 16, 19, 22, 24, 27, 29, 32, 35]) - 1] = 0.75
    kinds = {"a": (0.535, 210), "b": (0.45, 200), "c": (0.566, 1), "d": (0.454, 10), "e": (1.0, 1), "f": (1.15, 1)}
    main, heads = [k for feeder in mains for k in feeder], [feeder[0] for feeder in mains]
    branches = [(1 if k in heads else max(j for j in main if j < k) + 1, k + 1) for k in range(1, 37)]
    laterals, loads = [k for k in range(1, 37) if k not in main], {}
    for k, kind in zip(laterals, "aaaccddefaabccddbbbccd", strict=True):
        if kind not in "ef":
            branches.append((k + 1, len(branches) + 2))
        loads[k + 1 if kind in "ef" else branches[-1][1]] = kinds[kind]
    load_mw = [loads.get(bus, (0, 0))[0] for bus in range(2, 58)]
    grid = network([*branches, (11, 15), (25, 35)], load_mw, 20, (57, 58), (0.9, 1.1), 0.005)
    rates = [*((0.065 * length, 5) for length in km), *[(0.015, 10)] * 20]
    failing = [{"rows": [k], "process": {"mttf_h": 8760 / n, "mttr_h": h}} for k, (n, h) in enumerate(rates, 1)]
    remedy = {"switching_h": 1, "switches": main, "customers": {bus: count for bus, (_, count) in loads.items()}}
    return pfdf.Study(grid, branch=failing, remedy=remedy | {"fuses": laterals})
