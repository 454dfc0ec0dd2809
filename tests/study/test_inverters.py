"""Inverters against pandapower's DERController, and against an iteration round PYPOWER."""

import numpy as np
import pandas as pd
import pytest
from controlled_studies import on_both_flows, rows_of
from pypower.api import case14
from pypower_flows import solved
from scipy.optimize import brentq
from small_studies import refusal

import pfdf

Q_OF_U = {"rated_mva": 5, "vm_pu": [0.93, 0.97, 1.02, 1.06], "q_pu": [0.4, 0, 0, -0.4]}


@pytest.fixture
def pp():
    return pytest.importorskip("pandapower")


def feeder(pp, p_mw=4.5):
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 20)
    pp.create_ext_grid(net, 0, 1.01)
    for bus in (1, 2, 3):
        pp.create_line(net, bus - 1, bus, 4, "94-AL1/15-ST1A 20.0")
        pp.create_load(net, bus, 2, 0.8)
        pp.create_sgen(net, bus, p_mw * bus / 3, 0.3, sn_mva=5, scaling=0.9 if bus == 1 else 1)
    return net


def q_model(kind):
    from pandapower.control.controller import DERController as der

    return {
        "Q(U)": der.QModelQVCurve({"vm_points_pu": [0, 0.95, 0.98, 1.01, 1.04], "q_points_pu": [0.3, 0.3, 0, 0, -0.3]}),
        "cos(P)": der.QModelCosphiPCurve({"p_points_pu": [0, 0.4, 1], "cosphi_points": [0.95, 0.98, -0.9]}),
        "sin": der.QModelCosphiP(-0.9),
        "tan": der.QModelCosphiPQ(-0.9),
        "Q": der.QModelConstQ(-0.2),
    }[kind]


@pytest.mark.parametrize(
    ("kind", "p_mw"), [("Q(U)", 0.1), ("Q(U)", 5), ("cos(P)", 5), ("sin", 4), ("tan", 4), ("Q", 4)]
)
def test_der_controllers_match_run_control(pp, kind, p_mw):
    net = feeder(pp, p_mw)
    pp.control.DERController(net, [0, 1, 2], q_model=q_model(kind), max_q_error=1e-9, damping_coef=1 + (kind == "Q(U)"))
    flow = pfdf.power_flow(pfdf.read_network(net), controls=True)
    pp.runpp(net, run_control=True, max_iter=200, tolerance_mva=1e-10, numba=False)
    np.testing.assert_allclose(flow.vm_pu, net.res_bus.vm_pu, atol=1e-6)
    np.testing.assert_allclose(flow.qg_mvar[1:], net.res_sgen.q_mvar, atol=1e-4)
    np.testing.assert_allclose(flow.controls.setting, net.res_sgen.q_mvar, atol=1e-4)


def test_a_der_controller_brings_its_profile_and_is_saved_with_the_result(pp, tmp_path):
    from pandapower.timeseries import DFData

    net, source = feeder(pp), DFData(pd.DataFrame({"sun": [0.0, 0.9]}))
    pp.control.DERController(net, [2], q_model=q_model("tan"), data_source=source, p_profile=["sun"], ts_absolute=False)
    pp.control.DERController(net, [1], q_model=q_model("Q"), saturate_sn_mva=2.0)
    study = pfdf.Study(pfdf.read_network(net), controls=True, profiles={"step_h": 1})
    assert "held as saved: controller.1 (DERController)" in " ".join(study.notes)
    found = on_both_flows(study, ["pg:sgen.2", "vm:3"])
    np.testing.assert_allclose(found["pg:sgen.2"], [0, 4.5])
    net.sgen.loc[2, ["p_mw", "q_mvar"]] = 4.5, -4.5 * np.tan(np.arccos(0.9))
    pp.runpp(net, tolerance_mva=1e-10, numba=False)
    assert found["vm:3"][1] == pytest.approx(net.res_bus.vm_pu[3], abs=1e-7)
    pfdf.save_result(pfdf.solve(study), tmp_path / "a.pfdf")
    assert pfdf.load_result(tmp_path / "a.pfdf").network._inverters == study.network._inverters
    pp.to_json(net, str(tmp_path / "net.json"))
    assert "only the name of a q_model" in " ".join(pfdf.read_network(tmp_path / "net.json").notes)


@pytest.mark.parametrize("reactive_limits", [False, True])
def test_steep_curves_of_p_and_q_replace_a_q_profile_and_go_with_their_unit(pp, reactive_limits):
    net, offered, available = feeder(pp), np.array([0, 3, 6, 9, 12, 12]), [1, 1, 1, 1, 1, 0]
    curves = {"vm_pu": [0.97, 0.971, 1.02, 1.021, 1.03], "q_pu": [0.1, 0, 0, -0.1, -0.1], "p_pu": [1, 1, 1, 1, 0.2]}
    study = pfdf.Study(
        pfdf.read_network(net),
        profiles={("sgen", key): pd.DataFrame({2: offered}) for key in ("p_mw", "q_mvar")} | {"step_h": 1},
        generator={"rows": ["sgen.2"], "process": rows_of(*available)},
        inverter={"generators": ["sgen.2"], "rated_mva": 10, **curves},
        reactive_limits=reactive_limits,
    )
    found = on_both_flows(study, ["vm:3", "pg:sgen.2", "pg:ext_grid.0"])
    assert on_both_flows(study, ["vm:3"])["vm:3"] == pytest.approx(found["vm:3"], abs=1e-7)
    for row, (vm, p_mw, running) in enumerate(zip(found["vm:3"], offered, available, strict=True)):
        cap, q_mvar = (10 * running * np.interp(vm, curves["vm_pu"], curves[key]) for key in ("p_pu", "q_pu"))
        net.sgen.loc[2, ["p_mw", "q_mvar"]] = min(p_mw, cap), q_mvar
        pp.runpp(net, tolerance_mva=1e-10, numba=False)
        assert vm == pytest.approx(net.res_bus.vm_pu[3], abs=1e-6)
        assert found["pg:sgen.2"][row] == pytest.approx(min(p_mw, cap), abs=1e-4)
        assert found["pg:ext_grid.0"][row] == pytest.approx(net.res_ext_grid.p_mw[0], abs=1e-4)
    assert found["pg:sgen.2"][3] < 8 and found["pg:sgen.2"][1] == pytest.approx(3)


@pytest.mark.parametrize("reactive_limits", [False, True])
def test_a_unit_that_held_a_voltage_follows_its_curve_instead(reactive_limits):
    case, scales = case14(), [0.5, 1.0, 1.6]
    case["gen"][:, 3:5] = 300, -300
    case["gen"] = case["gen"][[0, 1, 2, 3, 4, 4]]
    case["gen"][5, 2:5] = 3
    load = {"buses": "all", "process": rows_of(*scales)}
    inverter = {"generators": 5, **Q_OF_U, "rated_mva": 40}
    study = pfdf.Study(pfdf.read_network(case), load=load, inverter=inverter, reactive_limits=reactive_limits)

    def gap(q_mvar, scale):
        state = case14()
        state["bus"][:, 2:4] *= scale
        state["bus"][7, 1], state["gen"][4, 2] = 1, q_mvar + 3
        gap.vm = solved(state)["bus"][7, 7]
        return q_mvar - 40 * np.interp(gap.vm, Q_OF_U["vm_pu"], Q_OF_U["q_pu"])

    for scale, vm in zip(scales, on_both_flows(study, ["vm:8"])["vm:8"], strict=True):
        brentq(gap, -17, 17, args=(scale,), xtol=1e-7)
        assert vm == pytest.approx(gap.vm, abs=1e-7)


def test_a_curve_that_displaces_a_remote_control_says_so():
    load = {"buses": "all", "process": rows_of(0.5, 1.0)}
    alone = pfdf.Study(pfdf.read_network(case14()), load=load, inverter={"generators": 5, **Q_OF_U})
    both = alone.replace(remote_control={"generators": 5, "controlled_bus": 7, "vm_pu": 1.05})
    assert on_both_flows(both, ["vm:7"])["vm:7"] == pytest.approx(on_both_flows(alone, ["vm:7"])["vm:7"])
    assert "give up their remote control" in " ".join(both.notes)
    assert "remote control" not in " ".join(alone.notes)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"q_pu": [0.4, 0, 0.1, -0.4]}, "q_pu rises with the voltage between 0.97 and 1.02"),
        ({"vm_pu": [0.93, 1.02, 0.97, 1.06]}, "vm_pu must rise"),
        ({"vm_pu": [0.93, 0.97, 0.97, 1.06]}, "vm_pu must rise"),
        ({"vm_pu": [93, 97, 102, 106]}, "vm_pu is in p.u."),
        ({"q_pu": [0.4, 0]}, "q_pu has 2 points, and vm_pu has 4"),
        ({"q_pu": None}, "give vm_pu with q_pu"),
        ({"vm_pu": None, "q_pu": None, "p_pu": [0, 1], "power_factor": [1, 1.1]}, "power_factor must be from"),
        ({"rated_mva": None}, '"rated_mva" is missing'),
        ({"rated_mva": [1, 2]}, "a list of 1"),
        ({"generators": 9}, "generator 9 is not in"),
        ({"generators": "all"}, "name those that are inverters"),
        ({"generators": 1}, "it stands at a slack bus"),
    ],
)
def test_faults_are_named(keys, cause):
    message = refusal(inverter={"generators": 5, **Q_OF_U, **keys})
    assert cause in message and "problems" not in message
