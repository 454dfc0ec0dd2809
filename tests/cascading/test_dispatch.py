import numpy as np
import pytest
from cascade_grids import grid, random_grid
from hypothesis import given, settings
from hypothesis import strategies as st

from pfdf.cascading.units import Units
from pfdf.grid.dc import DcGrid
from pfdf.grid.islands import island_labels


def balance(network, closed, *, infeed=None, available=None):
    units, buses = network.generators, network.buses
    dispatcher = Units(network, np.zeros(len(buses), dtype=np.intp)).dispatcher()
    infeed = np.zeros(len(buses)) if infeed is None else infeed
    available = np.ones(len(units)) if available is None else available
    dispatcher.load(*(np.array(x, float)[:, None] for x in (buses.pd_mw, infeed, units.pg_mw, available)))
    topology = DcGrid(network).topology(np.array(closed))
    shed = dispatcher.shed(topology, 0)
    return shed, np.array(dispatcher.output), np.array(dispatcher.injection), topology


@pytest.mark.parametrize(
    ("load", "infeed", "shed", "outputs"),
    [
        (160, 0, 0, [120, 40]),  # up, by the 100 and 50 MW of headroom
        (80, 0, 0, [60, 20]),  # down, by the 80 and 20 MW above the minima
        (400, 20, 100, [200, 80]),
        (50, 100, 0, [20, 10]),  # the infeed gives way before a unit stops
        (25, 0, 0, [25, 0]),  # the smaller unit stops
        (15, 0, 0, [0, 15]),
        (5, 2, 3, [0, 0]),
    ],
)
def test_the_rule_of_redispatch(load, infeed, shed, outputs):
    network = grid([0, load], [(1, 100, 20, 200), (1, 30, 10, 80)], [(1, 2, 100)])
    found_shed, found_outputs, *_ = balance(network, [True], infeed=[0, infeed])
    assert found_shed == pytest.approx(shed)
    np.testing.assert_allclose(found_outputs, outputs)


def test_loads_are_shed_in_proportion():
    network = grid([0, 100, 300], [(1, 0, 0, 200)], [(1, 2, 100), (1, 3, 100)])
    np.testing.assert_allclose(balance(network, [True, True])[2], [200, -50, -150])


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.integers(0, 2**32))
def test_every_island_balances_within_the_units_limits(seed):
    network, closed, infeed, available = random_grid(np.random.default_rng(seed))
    load, pmin, pmax = network.buses.pd_mw, network.generators.pmin_mw, network.generators.pmax_mw
    shed, output, injection, topology = balance(network, closed, infeed=infeed, available=available)

    island, flows = island_labels(network, closed), topology.flows(injection)
    np.testing.assert_allclose(np.bincount(island, injection), 0, atol=1e-7)
    leaving = np.bincount(network.from_at, flows, 8) - np.bincount(network.to_at, flows, 8)
    np.testing.assert_allclose(leaving, injection, atol=1e-7)
    high = pmax * available
    low = np.where(pmin < 0, pmin * available, np.minimum(pmin, high))
    assert ((output == 0) | ((low - 1e-9 <= output) & (output <= high + 1e-9))).all()
    supply = np.bincount(network.generator_at, output, 8) + infeed
    assert shed == pytest.approx(np.maximum(np.bincount(island, load - supply), 0).sum(), abs=1e-7)
    short = np.bincount(island, load - supply)[island[network.generator_at]] > 1e-7
    assert (np.isclose(output, high) | (output == 0))[short].all()
