"""Controls and ZIP loads against the tools that own their formats."""

import numpy as np
import pytest

import pfdf
from pfdf.grid.batch import BatchFlow
from pfdf.grid.circuit import own_operating_point
from pfdf.grid.points import OperatingPoints

pp = pytest.importorskip("pandapower")
control = pytest.importorskip("pandapower.control")
PRECISE = {"tolerance_mva": 1e-10, "numba": False, "calculate_voltage_angles": True}


def substations(load_mw, tap_side="hv"):
    """Two parallel transformers, a feeder with a second voltage level, and a three-winding transformer."""
    net = pp.create_empty_network()
    for kv in (110, 110, 20, 20, 0.4, 20, 10):
        pp.create_bus(net, kv)
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_line(net, 0, 1, 30, "149-AL1/24-ST1A 110.0")
    pp.create_line(net, 2, 3, 4, "NA2XS2Y 1x240 RM/25 12/20 kV")
    for high, low, kind in ((1, 2, "25 MVA 110/20 kV"), (1, 2, "25 MVA 110/20 kV"), (3, 4, "0.63 MVA 20/0.4 kV")):
        pp.create_transformer(net, high, low, kind)
    pp.create_transformer3w(net, 1, 5, 6, "63/25/38 MVA 110/20/10 kV")
    net.trafo["tap_side"] = tap_side
    for bus, share in ((2, 0.8), (3, 0.2), (4, 0.015), (5, 0.5), (6, 0.3)):
        pp.create_load(net, bus, share * load_mw, 0.4 * share * abs(load_mw))
    pp.create_shunt(net, 3, -1.0, step=1, max_step=6)
    return net


def discrete(net):
    for index in range(3):
        control.DiscreteTapControl(net, index, 1.0, 1.03)
    control.DiscreteTapControl(net, 0, 1.01, 1.03, side="mv", element="trafo3w")


def continuous(net):
    for index in range(3):
        control.ContinuousTapControl(net, index, 1.01)


def with_shunt(net):
    control.DiscreteTapControl(net, 2, 0.99, 1.02)
    control.DiscreteShuntController(net, 0, 1.0, tol=0.01)


@pytest.mark.parametrize("add", [discrete, continuous, with_shunt])
@pytest.mark.parametrize(("load_mw", "tap_side"), [(-45, "lv"), (35, "hv")])
def test_controls_match_run_control(add, load_mw, tap_side):
    net = substations(load_mw, tap_side)
    add(net)
    network = pfdf.read_network(net)
    own, fixed = pfdf.power_flow(network, controls=True), pfdf.power_flow(network)
    pp.runpp(net, run_control=True, **PRECISE)
    np.testing.assert_allclose(own.vm_pu[:7], net.res_bus.vm_pu, atol=1e-7)
    assert own.pg_mw[0] == pytest.approx(net.res_ext_grid.p_mw[0], abs=1e-5)
    assert own.controls.setting[0] == pytest.approx(net.trafo.tap_pos[2 if add is with_shunt else 0], abs=1e-5)
    assert np.abs(own.vm_pu - fixed.vm_pu).max() > 1e-3


def test_a_list_picks_the_kinds():
    net = substations(35)
    with_shunt(net)
    network = pfdf.read_network(net)
    assert pfdf.power_flow(network, controls=["shunts"]).controls.control.tolist() == ["switched shunt shunt.0"]
    assert pfdf.power_flow(network, controls=["remote"]).controls.empty
    with pytest.raises(pfdf.PfdfError, match='did you mean "taps"'):
        pfdf.power_flow(network, controls=["tap"])


def test_hunting_and_contradiction_are_named():
    net = substations(20)
    control.DiscreteTapControl(net, 0, 1.0001, 1.0002)
    with pytest.warns(pfdf.PfdfWarning, match="hunt.*branch trafo.0"):
        assert pfdf.power_flow(pfdf.read_network(net), controls=True).controls.hunting[0]
    control.DiscreteTapControl(net, 1, 1.02, 1.04)
    with pytest.raises(pfdf.PfdfError, match=r"contradict.*trafo.0.*trafo.1"):
        pfdf.power_flow(pfdf.read_network(net), controls=True)


def test_zip_loads_match_runpp_in_one_state_and_in_many():
    net, scales = substations(30), np.array([1.0, 0.3, 1.2, 0.8])
    pp.create_load(net, 0, 9, 3)
    shares = ["const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent"]
    net.load[shares] = [30.0, 50.0, 70.0, 10.0]
    network = pfdf.read_network(net)
    base = own_operating_point(network)
    demand = base.demand_mva * scales
    points = OperatingPoints(demand_mva=demand, injection_mva=0 * demand, generation_mw=np.zeros((1, 4)))
    solver = BatchFlow(network, base)
    flows = solver.solve(points)
    for k, scale in enumerate(scales):
        net.load["scaling"] = scale
        pp.runpp(net, max_iteration=50, **PRECISE)
        np.testing.assert_allclose(flows.vm[:7, k], net.res_bus.vm_pu, atol=1e-7)
        drawn = net.res_load.p_mw.sum() + sum(net[f"res_{kind}"].pl_mw.sum() for kind in ("line", "trafo", "trafo3w"))
        assert solver.generation_mw(points, flows)[0, k] == pytest.approx(drawn, abs=1e-5)
    np.testing.assert_allclose(pfdf.power_flow(network).vm_pu, flows.vm[:, 0], atol=1e-7)


def raw_file(scale, held_bus):
    """Two plants that can hold one bus, and a tapped transformer with a switched shunt at the end of its feeder."""
    buses = [(1, 132, 3), (2, 20, 2), (3, 132, 1), (4, 33, 1), (5, 33, 1), (6, 132, 2)]
    units = [(1, 1.02, 0), (2, 1.015, held_bus), (6, 1.015, held_bus)]
    lines = ["1,3,'1',0.02,0.13,0.02", "3,6,'1',0.01,0.09,0.02", "4,5,'1',0.08,0.25,0"]
    windings = [(2, "0.002,0.1", "0,0,1.1,0.9,1.1,0.9"), (4, "0.005,0.2", "1,4,1.1,0.9,1.03,1.01")]
    sections = [
        [f"{bus},'N{bus}',{kv},{kind},1,1,1,1,0" for bus, kv, kind in buses],
        [f"{bus},'1',1,1,1,{mw * scale},{0.35 * mw * scale},0,0,0,0,1,1,0" for bus, mw in ((3, 60), (4, 25), (5, 15))],
        [],
        [f"{bus},'1',25,0,60,-60,{vm},{held},100,0,1,0,0,1,1,100,500,0,1,1" for bus, vm, held in units],
        [f"{line},0,0,0,0,0,0,0,1" for line in lines],
        [
            f"3,{bus},0,'1',1,1,1,0,0,2,'T',1,1,1\n{impedance},100\n1.0,0,0,0,0,0,{rule},17,0,0,0,0\n1.0,0"
            for bus, impedance, rule in windings
        ],
        *[[]] * 10,
        ["5,1,0,1,1.02,1.0,0,100,'',0,5,3"],
        *[[]] * 2,
    ]
    return "0,100.0,33,0,0,50.0\n\n\n" + "".join("\n".join([*rows, "0 /\n"]) for rows in sections) + "Q\n"


@pytest.mark.parametrize("scale", [0.3, 1.5])
@pytest.mark.parametrize("kinds", [["taps"], ["shunts"], ["remote"], ["taps", "shunts", "remote"]], ids="+".join)
def test_controls_match_pypowsybl(kinds, scale, tmp_path):
    powsybl = pytest.importorskip("pypowsybl")
    (path := tmp_path / "grid.raw").write_text(raw_file(scale, 3 * ("remote" in kinds)))
    own, peer = pfdf.power_flow(pfdf.read_network(path), controls=kinds), powsybl.network.load(path)
    modes = dict.fromkeys(["transformerVoltageControlMode", "shuntVoltageControlMode"], "INCREMENTAL_VOLTAGE_CONTROL")
    parameters = powsybl.loadflow.Parameters(
        distributed_slack=False,
        use_reactive_limits=False,
        transformer_voltage_control_on="taps" in kinds,
        shunt_compensator_voltage_control_on="shunts" in kinds,
        provider_parameters={"newtonRaphsonConvEpsPerEq": "1e-10", **modes},
    )
    powsybl.loadflow.run_ac(peer, parameters)
    kv = peer.get_bus_breaker_view_buses().v_mag.sort_index()
    np.testing.assert_allclose(own.vm_pu, kv / [132, 20, 132, 33, 33, 132], atol=1e-7)
    assert (own.controls.setting != own.controls.saved).any()
