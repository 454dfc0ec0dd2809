"""Costs, ratings, profiles and controls of pandapower networks, and the files of its older versions."""

import copy
import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from network_samples import read_text_as
from pandapower.timeseries import DFData
from pandapower_samples import every_element, with_controllers

import pfdf
from pfdf import PfdfError
from pfdf.grid.circuit import build_circuit

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")


@pytest.fixture(scope="module")
def original():
    net = every_element()
    for table in (net.trafo, net.trafo3w):
        table["tap_min"], table["tap_max"] = -4, 6
    return net


@pytest.fixture
def net(original):
    return copy.deepcopy(original)


@pytest.fixture(params=["object", "json"])
def read(request, tmp_path):
    return pfdf.read_network if request.param == "object" else lambda n: read_text_as(tmp_path, "n.json", pp.to_json(n))


@pytest.mark.parametrize(
    ("table", "cells", "position"),
    [
        ("trafo", {}, -3),
        ("trafo", {"tap_side": "lv", "tap_step_degree": 20.0}, -1.3),
        ("trafo3w", {}, 0.4),
        ("trafo3w", {"tap_side": "hv", "tap_at_star_point": True}, 5),
    ],
)
def test_a_tap_changer_gives_the_admittances_of_the_network_at_that_position(net, table, cells, position):
    net[table] = net[table].assign(**cells)
    network = pfdf.read_network(net)
    net[table]["tap_pos"] = position
    change = (build_circuit(pfdf.read_network(net)).ybus - build_circuit(network).ybus).toarray()
    changer = network._tap_changers[table == "trafo3w"]
    ends = [network.from_at[changer.branch], network.to_at[changer.branch]]
    assert np.abs(change).max() > 0.1
    assert changer.admittance_change(position) == pytest.approx(change[np.ix_(ends, ends)].ravel(), abs=1e-10)


def test_controllers_of_taps_and_shunts_are_read_and_others_are_noted(net, read):
    pp.control.DiscreteTapControl(net, 0, 0.99, 1.01)
    pp.control.ContinuousTapControl(net, [0], 1.02, side="mv", element="trafo3w", tol=1e-7)
    pp.control.DiscreteShuntController(net, 0, 1.0, bus_index=23, tol=0.02)
    pp.control.ConstControl(net, "line", "df", 9, "a", DFData(pd.DataFrame({"a": [1.0]})))
    network = read(net)
    two, three = network._tap_changers
    (shunt,) = network._switched_shunts
    assert [network.buses.number[one.controlled_bus] for one in (two, three, shunt)] == [20, 31, 23]
    assert (two.enabled, two.discrete, two.direction, two.vmin_pu, two.vmax_pu) == (True, True, -1, 0.99, 1.01)
    assert (three.discrete, three.direction, three.vmax_pu, three.tolerance) == (False, 1, 1.02, 1e-7)
    assert (shunt.enabled, shunt.vmin_pu, shunt.saved_mva) == (True, 0.98, shunt.steps_mva[2])
    assert shunt.steps_mva == pytest.approx(np.arange(4) * (0.01 + 0.5j) * (20 / 21) ** 2)
    assert any("held as saved: controller.3 (ConstControl)" in note for note in network.notes)


def test_two_controllers_of_one_tap_must_agree(net):
    pp.control.DiscreteTapControl(net, 0, 0.99, 1.01)
    pp.control.ContinuousTapControl(net, 0, 1.05)
    with pytest.raises(PfdfError, match=r"controller\.1: it contradicts controller\.0, which also controls trafo\.0"):
        pfdf.read_network(net)


@pytest.mark.parametrize("times", [pd.RangeIndex(2), pd.date_range("2020-06-01", periods=2, freq="15min")])
def test_a_const_control_is_a_profile(net, read, times):
    source = DFData(pd.DataFrame({"a": [1.0, 2.0], "b": [3.0, 5.0]}, index=times))
    pp.control.ConstControl(net, "load", "p_mw", net.load.index[[2, 0]], ["b", "a"], source, scale_factor=0.5)
    pp.control.ConstControl(net, "sgen", "scaling", 0, "a", source)
    frames = {key: profile.frame() for key, profile in read(net)._profiles.items()}
    assert frames["load", "p_mw"].to_dict("list") == {2: [1.5, 2.5], 0: [0.5, 1.0]}
    assert frames["load", "p_mw"].index.tolist() == times.tolist()
    assert frames["sgen", "q_mvar"][0].to_numpy() * 0.7 == pytest.approx([0.4, 0.8])


def test_the_elements_add_up_to_the_buses_and_the_generators(net):
    for table in ("motor", "ward", "xward", "asymmetric_load"):
        net[table]["in_service"] = False
    network = pfdf.read_network(net)
    elements = network._elements
    mw, loads = elements.sign * elements.scaling * elements.p_mw * elements.in_service, elements.generator < 0
    assert np.bincount(elements.bus[loads], -mw[loads], len(network.buses)) == pytest.approx(network.buses.pd_mw)
    assert mw[~loads] == pytest.approx(network.generators.pg_mw[elements.generator[~loads]])
    assert set(elements.table) == {"load", "gen", "sgen", "storage"}


def test_rated_currents_give_pandapowers_loading(net):
    network = pfdf.read_network(net)
    pp.runpp(net, numba=False)
    rated = dict(zip(network.branches.label, network._rated_ka.T, strict=True))
    line, two, three = net.res_line.loc[9], net.res_trafo.loc[0], net.res_trafo3w.loc[0]
    assert network._rated_in_current
    assert 100 * line.i_ka / rated["line.9"] == pytest.approx([line.loading_percent] * 2)
    assert 100 * max([two.i_hv_ka, two.i_lv_ka] / rated["trafo.0"]) == pytest.approx(two.loading_percent)
    arms = [three[f"i_{side}_ka"] / rated[f"trafo3w.0.{side}"].sum() for side in ("hv", "mv", "lv")]
    assert 100 * max(arms) == pytest.approx(three.loading_percent)


def test_costs(net, read):
    pp.create_poly_cost(net, 4, "gen", 20, cp0_eur=5, cp2_eur_per_mw2=0.1)
    pp.create_pwl_cost(net, 0, "ext_grid", [[2, 10, 30], [10, 20, 50]])
    costs = read(net)._costs
    assert (costs[1].coefficients, costs[0].points) == ((5, 20, 0.1), ((2, 60), (10, 300), (20, 800)))


def test_a_static_generator_keeps_within_its_reactive_limits(net):
    net.sgen["max_q_mvar"], net.sgen["min_q_mvar"] = [0.1, np.nan], [-0.1, np.nan]
    network = pfdf.read_network(net)
    pp.runpp(net, numba=False, enforce_q_lims=True, tolerance_mva=1e-9)
    if net.res_sgen.q_mvar[0] == pytest.approx(0.28):
        pytest.skip("this pandapower does not yet hold static generators to their limits")
    flow = pfdf.power_flow(network, reactive_limits=True)
    assert flow.vm_pu[network.bus_position[23]] == pytest.approx(net.res_bus.vm_pu[23], abs=1e-8)
    assert network.generators.qg_mvar[network.generator_position["sgen.0"]] == pytest.approx(0.28)


def test_an_impedance_that_follows_a_spline(net, read):
    plain = copy.deepcopy(net)
    plain.trafo["vk_percent"] = np.polyval(np.polyfit([-1, 1, 4], [11, 12, 14], 2), 3)
    assert read(with_controllers(net)).branches.x_pu == pytest.approx(pfdf.read_network(plain).branches.x_pu)


def test_a_saved_result_keeps_the_equipment(net, tmp_path):
    network = pfdf.read_network(with_controllers(net))
    pfdf.save_result(pfdf.simulate(pfdf.Study(network), samples=16, rng=1), tmp_path / "a.pfdf")
    saved = pfdf.load_result(tmp_path / "a.pfdf").network
    assert (saved._costs, saved._elements.index) == (network._costs, network._elements.index)
    assert (saved._tap_changers[0].models == network._tap_changers[0].models).all()
    assert saved._switched_shunts[0].saved_mva == network._switched_shunts[0].saved_mva
    assert saved._profiles["load", "p_mw"].values.tolist() == [[1], [2]]


def test_a_file_of_pandapower_1(tmp_path):
    def table(**columns):
        return {name: dict(enumerate(values)) for name, values in columns.items()}

    taps = {"tp_side": ["hv"], "tp_mid": [0], "tp_pos": [2], "tp_st_percent": [2.5]}
    plate = {"sn_kva": [400], "vn_hv_kv": [20], "vn_lv_kv": [0.4], "vsc_percent": [5], "vscr_percent": [3]}
    old = {
        "parameters": {"parameter": {"version": 1.4, "sn_kva": 1000, "f_hz": 50}},
        "bus": table(vn_kv=[20, 0.4]),
        "ext_grid": table(bus=[0], vm_pu=[1.0]),
        "trafo": table(hv_bus=[0], lv_bus=[1], **plate, **taps),
        "load": table(bus=[1], p_kw=[200], q_kvar=[50]),
        "sgen": table(bus=[1], p_kw=[-30], q_kvar=[10], min_p_kw=[-80], max_p_kw=[0]),
    }
    network = read_text_as(tmp_path, "old.json", json.dumps(old))
    units, trafo = network.generators, network.branches
    assert (network.buses.pd_mw[1], units.pg_mw[1], units.qg_mvar[1]) == pytest.approx((0.2, 0.03, -0.01))
    assert (units.pmax_mw[1], trafo.r_pu[0], trafo.x_pu[0], trafo.tap[0]) == pytest.approx((0.08, 0.075, 0.1, 1.05))
