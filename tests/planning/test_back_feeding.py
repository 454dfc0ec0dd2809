"""Switching after an outage, against pandapower on the switched net and against trying every switch."""

import copy
from itertools import combinations

import numpy as np
import pytest
from feeder_grids import network, open_ring, tree
from replays import LIMITS, two_zones

import pfdf
from pfdf.grid.supply import restorations, unsupplied_parts

pp = pytest.importorskip("pandapower")
SWITCH = {"actions": ["switch"]}
# Three feeders from bus 1. Branches 6 and 7 are open, and join the end of the first to the ends of the others.
THREE = [(1, 2), (2, 3), (1, 4), (1, 5), (5, 6), (3, 4), (3, 6)]


@pytest.mark.parametrize("coupler", [False, True])
@pytest.mark.parametrize("remedy", [SWITCH, {}])
def test_a_back_fed_state_is_pandapowers_on_the_switched_net(coupler, remedy):
    net = open_ring()
    if coupler:
        net.switch.loc[0, ["et", "element"]] = "b", 2
        net.line = net.line.drop(2)
    hour = pfdf.snapshot(
        pfdf.Study(pfdf.read_network(net), remedy=remedy, rating_basis="current"), outages="branch line.0"
    )
    net.switch["closed"], net.line.loc[0, "in_service"] = True, False
    pp.runpp(net, numba=False)
    assert hour.flow.vm_pu == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-7)
    for line in net.line.index[1:]:
        assert hour.outputs[f"loading:line.{line}"] == pytest.approx(net.res_line.loading_percent[line], abs=1e-4)
    assert f"closes the open point {'switch.0' if coupler else 'line.2'}" in " ".join(hour.notes)


@pytest.mark.parametrize("remedy", [SWITCH, {"actions": ["switch", "shed"]}])
def test_the_firm_capacity_of_an_open_ring(remedy):
    net = open_ring()
    study = pfdf.Study(pfdf.read_network(net))
    blind, firm = (
        pfdf.hosting_capacity(one, [1], load=True, outages="branch line.1")
        for one in (study, study.replace(remedy=remedy))
    )
    assert 'the action "switch"' in blind.attrs["notes"][-1] and blind.capacity_mw[0] > 7
    net = copy.deepcopy(net)
    net.switch["closed"], net.line.loc[1, "in_service"] = True, False
    pp.create_load(net, 1, firm.capacity_mw[0])
    pp.runpp(net, numba=False)
    assert np.hypot(*net.res_line.loc[0, ["p_from_mw", "q_from_mvar"]]) == pytest.approx(3**0.5 * 20 * 0.362, rel=1e-3)


def three_feeders(**keys):
    """The second feeder is full in the first row, and the third in the next two. In the last both are."""
    shapes = {(4,): [1, 0.1, 0.1, 1], (6,): [0.1, 1, 1, 1.2]}
    load = [{"buses": list(at), "process": {"series": shape, "step_h": 1}} for at, shape in shapes.items()]
    return pfdf.Study(network(THREE, [1, 1, 3, 0, 3], 4.5, (6, 7), (0, 2)), load=load, **keys)


def test_each_hour_gets_the_switch_that_overloads_least():
    table = pfdf.contingencies(three_feeders(remedy=SWITCH), outages="branch 1")
    assert table[table.outcome == "back-fed"].set_index("switch").hours_per_year.to_dict() == {"6": 6570, "7": 2190}
    (row,) = table[table.outcome != "back-fed"].itertuples()
    by_hand = three_feeders(branch=[{"rows": [1], "in_service": False}, {"rows": [6], "in_service": True}])
    assert (row.output, row.hours_per_year, row.switch) == ("loading:3", 2190, "6; 7")
    assert row.peak == pytest.approx(pfdf.snapshot(by_hand, row=4).outputs["loading:3"])
    only = pfdf.contingencies(three_feeders(remedy=SWITCH | {"open_points": [7]}), outages="branch 1")
    assert set(only.switch) == {"7"} and only.hours_per_year[0] == 6570


@pytest.mark.parametrize("method", [pfdf.solve, lambda study: pfdf.simulate(study, samples=4000, rng=0)])
def test_every_method_switches(method):
    study = three_feeders(remedy=SWITCH, branch={"rows": [1], "process": {"mttf_h": 80, "mttr_h": 20}})
    found = method(study).violations().set_index("output")
    assert found.probability["loading:3"] == pytest.approx(0.05, abs=0.01) and not found.probability["lost:system"]


def test_restorations_are_the_radial_ways_to_supply_all():
    grid = three_feeders(remedy=SWITCH).network
    for out in combinations(range(5), 2):
        sound = ~np.isin(np.arange(7), out)
        closed = grid.branches.in_service & sound
        dead = {
            ties: (unsupplied_parts(grid, closed | np.isin(np.arange(7), ties)) >= 0).sum()
            for ties in [(), (5,), (6,), (5, 6)]
        }
        best = min((count, len(ties)) for ties, count in dead.items())
        assert restorations(grid, closed, sound) == [ties for ties in dead if ties and (dead[ties], len(ties)) == best]


def test_a_grid_without_open_points_or_without_need_of_them():
    radial = pfdf.contingencies(tree(24, remedy=SWITCH))
    assert "no open point" in " ".join(radial.attrs["notes"]) and radial.equals(pfdf.contingencies(tree(24)))
    meshed = two_zones(24, limit=LIMITS, branch={"rows": [5], "in_service": False})
    table = pfdf.contingencies(meshed.replace(remedy=SWITCH), outages="branch 3")
    assert set(table.switch) == {""} and table.drop(columns="switch").equals(
        pfdf.contingencies(meshed, outages="branch 3")
    )


@pytest.mark.parametrize(
    ("remedy", "cause"),
    [
        ({"open_points": [1]}, "branch 1 is in service"),
        ({"open_points": [6], "actions": ["shed"]}, 'needs "switch"'),
        (SWITCH | {"flow": "dc"}, "switching alone runs on the AC flow"),
    ],
)
def test_refusals(remedy, cause):
    with pytest.raises(pfdf.PfdfError, match=cause):
        three_feeders(remedy=remedy)


def test_rare_event_finds_an_overload_that_back_feeding_causes():
    grid = network([(1, 2), (2, 3), (1, 4), (3, 4)], 1.0, [9, 9, 3, 9], (4,), (0.8, 1.2), 0.001)
    load = {"buses": "all", "process": {"series": [0.5, 0.6, 0.7, 1.1], "step_h": 1}}
    cable = {"rows": [1], "process": {"mttf_h": 9990, "mttr_h": 10}}
    study = pfdf.Study(grid, load=load, branch=cable, remedy=SWITCH)
    assert pfdf.rare_event(study, "loading:3", above=100, rng=1).probability == pytest.approx(1e-3 / 4, rel=0.1)
