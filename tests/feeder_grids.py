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
