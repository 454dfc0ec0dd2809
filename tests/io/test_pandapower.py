import copy
import json
import sys

import numpy as np
import pandapower as pp
import pandapower.networks as examples
import pandas as pd
import pytest
from network_samples import assert_same, read_text_as
from pandapower_samples import add_tap_table, every_element, voltage_error

import pfdf
from pfdf import PfdfError

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")


@pytest.fixture(scope="module")
def original():
    return every_element()


@pytest.fixture
def net(original):
    return copy.deepcopy(original)


@pytest.mark.parametrize("name", ["case118", "case300", "mv_oberrhein", "create_cigre_network_mv"])
def test_example_networks_match_pandapower(name):
    assert voltage_error(getattr(examples, name)()) < 1e-8


@pytest.mark.parametrize(
    ("table", "index", "cells"),
    [
        ("bus", 7, {}),
        ("trafo", 0, {"tap_side": "lv", "tap_step_degree": 20.0, "tap_changer_type": "Symmetrical"}),
        ("trafo", 0, {"tap_changer_type": "Ideal"}),
        ("trafo", 0, {"tap_changer_type": "Ideal", "tap_side": "lv", "tap_step_percent": 0, "tap_step_degree": 2}),
        ("trafo", 0, {"tap_changer_type": None}),
        ("trafo", 0, {"leakage_resistance_ratio_hv": 0.2, "leakage_reactance_ratio_hv": 0.7}),
        ("trafo3w", 0, {"tap_side": "hv", "loss_side": "lv"}),
        ("trafo3w", 0, {"tap_side": "hv", "tap_at_star_point": True, "tap_step_degree": 10.0}),
        ("trafo3w", 0, {"tap_side": "lv", "tap_at_star_point": True}),
        ("switch", 2, {"bus": 23}),
        ("switch", 3, {"closed": False}),
        ("switch", 3, {"closed": False, "bus": 20}),
        ("switch", 4, {"closed": False}),
        ("bus", 23, {"in_service": False}),
        ("gen", 4, {"in_service": False}),
        ("dcline", 0, {"p_mw": -1.5}),
    ],
)
def test_every_element_matches_pandapower(net, table, index, cells):
    for column, value in cells.items():
        net[table].loc[index, column] = value
    assert voltage_error(net) < 1e-8


@pytest.mark.parametrize(("table", "suffixes"), [("trafo", [""]), ("trafo3w", ["_hv", "_mv", "_lv"])])
def test_characteristic_tables(net, table, suffixes):
    add_tap_table(net, table, suffixes)
    steps = {"id_characteristic": 0, "step": [1, 2], "q_mvar": [-0.1, -0.7], "p_mw": 0.02}
    net["shunt_characteristic_table"] = pd.DataFrame(steps)
    net.shunt["step_dependency_table"], net.shunt["id_characteristic_table"] = True, 0
    assert voltage_error(net) < 1e-8


def test_stored_options_are_followed(net):
    net.load["const_z_p_percent"] = 30.0
    pp.set_user_pf_options(net, trafo_model="pi", trafo3w_losses="mv", switch_rx_ratio=0.5, voltage_depend_loads=False)
    pp.set_user_pf_options(net, neglect_open_switch_branches=True)
    assert voltage_error(net) < 1e-8


@pytest.mark.parametrize(("option", "column"), [("star", None), ("star", "star"), ("hv", "star")])
def test_iron_losses_at_the_star_point(net, option, column):
    pp.set_user_pf_options(net, trafo3w_losses=option)
    if column:
        net.trafo3w["loss_side"] = column
    assert voltage_error(net) < 1e-8


@pytest.mark.parametrize("short", ["vk_hv_percent", "vk_mv_percent", "vk_lv_percent"])
def test_a_star_arm_of_zero(net, short):
    net.trafo3w[["sn_hv_mva", "sn_mv_mva", "sn_lv_mva"]] = 25.0
    net.trafo3w[["vkr_hv_percent", "vkr_mv_percent", "vkr_lv_percent"]] = 0.0
    net.trafo3w[["vk_hv_percent", "vk_mv_percent", "vk_lv_percent"]] = 5.1
    voltages = []
    for percent in (10.2, 10.1999):
        net.trafo3w[short] = percent
        voltages.append(pfdf.power_flow(pfdf.read_network(net)).vm_pu)
    assert voltages[0] == pytest.approx(voltages[1], abs=1e-6)


def test_results_keep_the_users_indices_and_names(net):
    network = pfdf.read_network(net)
    assert net.res_bus.empty
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    flow, line = pfdf.power_flow(network), network.branch_position["line.9"]
    assert network.buses.number.tolist() == [7, 3, 12, 20, 22, 23, 24, 30, 31, 32, 33]
    assert network.bus_aliases == {21: 20}
    assert (network.buses.name[0], network.branches.name[line]) == ("Süd 7", "L9")
    assert network.buses.vmin_pu[network.bus_position[20]] == pytest.approx(0.921)
    assert flow.q_from_mvar[line] == pytest.approx(net.res_line.q_from_mvar[9], abs=1e-6)
    assert flow.p_to_mw[network.branch_position["trafo3w.0.lv"]] == pytest.approx(net.res_trafo3w.p_lv_mw[0], abs=1e-6)
    for table, index in (("ext_grid", 0), ("gen", 4), ("sgen", 0), ("sgen", 1)):
        unit = network.generator_position[f"{table}.{index}"]
        theirs = net[f"res_{table}"].loc[index]
        assert (flow.pg_mw[unit], flow.qg_mvar[unit]) == pytest.approx((theirs.p_mw, theirs.q_mvar), abs=1e-6)


def test_a_rating_is_the_rated_current_at_nominal_voltage(net):
    net.line["max_loading_percent"] = 50.0
    network = pfdf.read_network(net)
    ratings = dict(zip(network.branches.label, network.branches.rating_mva, strict=True))
    assert ratings["line.9"] == pytest.approx(3**0.5 * 20 * 0.4 * 2 * 0.8 * 0.5)
    assert (ratings["trafo.0"], ratings["trafo3w.0.mv"], ratings["impedance.0"]) == (50, 15, 0)


def test_json_equals_the_object(net, tmp_path):
    assert_same(read_text_as(tmp_path, "net.json", pp.to_json(net)), pfdf.read_network(net), tolerance=1e-12)


def test_the_columns_of_pandapower_2_give_the_same_network(net):
    expected = pfdf.read_network(net)
    net.trafo = net.trafo.drop(columns=["tap_changer_type", "tap_dependency_table"]).assign(tap_phase_shifter=False)
    net.trafo3w = net.trafo3w.drop(columns=["tap_changer_type", "tap_dependency_table"])
    assert_same(pfdf.read_network(net), expected)


def test_json_imports_nothing_that_it_names(net, tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text("class Thing: pass", encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    document = json.loads(pp.to_json(net))
    document["_module"] = document["_object"]["bus"]["_module"] = "planted"
    document["_object"]["extra"] = {"_module": "planted", "_class": "Thing", "_object": "{}"}
    assert len(read_text_as(tmp_path, "net.json", json.dumps(document)).buses) == 11
    assert "planted" not in sys.modules


@pytest.mark.parametrize(
    ("text", "cause"),
    [("{", "not valid JSON.*line 1"), ('{"bus": {}}', "no table of buses"), ("[" * 200_000, "nested more deeply")],
    ids=["broken", "other", "deep"],
)
def test_other_json_is_refused(tmp_path, text, cause):
    with pytest.raises(PfdfError, match=cause):
        read_text_as(tmp_path, "net.json", text)


def test_what_cannot_be_modelled_and_every_fault_is_named(net):
    pp.create_svc(net, 22, 1, -10, 1.0, 130, name="Var")
    pp.create_svc(net, 22, 1, -10, 1.0, 130, in_service=False)
    net.impedance["xtf_pu"] = 0.3
    net.line.loc[9, "length_km"] = np.nan
    net.sgen.loc[0, "bus"] = 99
    net.switch.loc[2, "element"] = 5
    with pytest.raises(PfdfError) as raised:
        pfdf.read_network(net)
    assert [line[:44] for line in str(raised.value).split("\n  ")] == [
        'the pandapower network "town": 5 problems',
        'svc.0 "Var": pfdf cannot model this svc; to ',
        'line.9 "L9": length_km is missing',
        "impedance.0: pfdf cannot model an impedance ",
        'sgen.0 "wind": bus 99 is not in the bus tabl',
        "switch.2: there is no line.5 at bus 21",
    ]
