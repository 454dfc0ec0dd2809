"""Phase shifters and compensators, against pypowsybl and PYPOWER."""

import numpy as np
import pandas as pd
import pytest
from controlled_studies import on_both_flows, rows_of
from pypower.api import case14
from pypower_flows import solved
from small_studies import refusal, study

import pfdf
from pfdf.operation.compiled import mean_flow

SCALES = [0.4, 0.8, 1.0, 1.4]
LOAD = {"buses": "all", "process": rows_of(*SCALES)}
SHIFTER = {"branches": 7, "angle_min_deg": -6, "angle_max_deg": 6}


def by_pypower(scale, **shifts):
    case = case14()
    case["bus"][:, 2:4] *= scale
    for row, angle in shifts.items():
        case["branch"][int(row[1:]) - 1, 9] = angle
    return solved(case)


@pytest.mark.parametrize("band", [{"p_mw": -50}, {"pmin_mw": -55, "pmax_mw": -40}])
def test_a_phase_shifter_steps_to_its_band_or_to_the_step_nearest_its_target(band):
    found = on_both_flows(study(load=LOAD, phase_shifter={**SHIFTER, "positions": 9, **band}), ["p:7", "vm:4"])
    angles = np.array([0, 1.5, -1.5, 3, -3, 4.5, -4.5, 6, -6])
    for k, scale in enumerate(SCALES):
        answers = [by_pypower(scale, r7=angle) for angle in angles]
        flows = np.array([answer["branch"][6, 13] for answer in answers])
        best = answers[np.argmin(np.abs(flows - np.clip(flows, min(band.values()), max(band.values()))))]
        assert (found["p:7"][k], found["vm:4"][k]) == pytest.approx(
            (best["branch"][6, 13], best["bus"][3, 7]), abs=1e-5
        )


def test_continuous_phase_shifters_hold_their_flows_together_or_stand_at_their_ends():
    shifters = [
        {**SHIFTER, "continuous": True, "p_mw": -50},
        {**SHIFTER, "branches": 10, "continuous": True, "pmin_mw": 30, "pmax_mw": 36},
    ]
    remote = {"generators": 5, "controlled_bus": 9, "vm_pu": 1.05}
    assert on_both_flows(study(load=LOAD, phase_shifter=shifters, remote_control=remote), ["vm:9"])[
        "vm:9"
    ] == pytest.approx(1.05, abs=1e-6)
    model = study(load=LOAD, phase_shifter=shifters)._model
    flows = mean_flow(model).solve(model.operating_points(np.array([SCALES])))
    for k, (first, second) in enumerate(flows.settings.T):
        answer = by_pypower(SCALES[k], r7=first, r10=second)
        np.testing.assert_allclose(flows.vm[:, k], answer["bus"][:, 7], atol=1e-7)
        assert answer["branch"][6, 13] == pytest.approx(-50, abs=1e-3) or (k, first) == (3, pytest.approx(-6))
        p_mw = answer["branch"][9, 13]
        if abs(second) == pytest.approx(6):
            assert p_mw > 36 if second > 0 else p_mw < 30
        else:
            assert p_mw == pytest.approx(36 if second > 1e-6 else 30 if second < -1e-6 else p_mw.clip(30, 36), abs=1e-3)
    assert np.isclose(np.abs(flows.settings[1]), 6).tolist() == [True, False, False, True]


@pytest.mark.parametrize("steps", [{"continuous": True}, {"positions": 7}])
def test_phase_shifters_that_push_one_flow_at_each_other_stop_at_their_ends(steps):
    """Branches 1 and 2 carry all of the slack's 160 MW or more, and each is told to carry 30."""
    fighting = [{**SHIFTER, **steps, "branches": row, "p_mw": 30} for row in (1, 2)]
    found = on_both_flows(study(load={"buses": "all", "process": rows_of(0.8, 1)}, phase_shifter=fighting), ["p:1"])
    assert found["p:1"] == pytest.approx([by_pypower(scale, r1=6, r2=6)["branch"][0, 13] for scale in (0.8, 1)])


def test_a_raw_files_phase_shifter_holds_its_mw(tmp_path):
    sections = [
        ["1,'A',132,3,1,1,1,1,0", "2,'B',132,1,1,1,1,1,0"],
        ["2,'1',1,1,1,100,20,0,0,0,0,1,1,0"],
        [],
        ["1,'1',0,0,999,-999,1.02,0,100,0,1,0,0,1,1,100,500,0,1,1"],
        ["1,2,'1',0.01,0.1,0,0,0,0,0,0,0,0,1"],
        ["1,2,0,'1',1,1,1,0,0,2,'T',1,1,1\n0.002,0.1,100\n1.0,0,2,0,0,0,3,0,20,-20,75,70,33,0,0,0,0\n1.0,0"],
        *[[]] * 13,
    ]
    text = "0,100.0,33,0,0,50.0\n\n\n" + "".join("\n".join([*rows, "0 /\n"]) for rows in sections) + "Q\n"
    (tmp_path / "a.raw").write_text(text)
    network = pfdf.read_network(tmp_path / "a.raw")
    assert pfdf.power_flow(network).p_from_mw[1] < 50
    assert pfdf.power_flow(network, controls=True).p_from_mw[1] == pytest.approx(70, abs=1e-4)


def two_stations(powsybl, q_mvar):
    net = powsybl.network.create_empty()
    net.create_substations(id="S")
    net.create_voltage_levels(
        id=["V1", "V2"], substation_id=["S"] * 2, topology_kind=["BUS_BREAKER"] * 2, nominal_v=[225.0] * 2
    )
    net.create_buses(id=["A", "B"], voltage_level_id=["V1", "V2"])
    near, far = {"voltage_level_id": "V1", "bus_id": "A"}, {"voltage_level_id": "V2", "bus_id": "B"}
    net.create_generators(id="G", **near, min_p=0, max_p=900, target_p=150, target_v=229.5, voltage_regulator_on=True)
    net.create_loads(id="D", **far, p0=150, q0=q_mvar)
    ends = {"voltage_level1_id": "V1", "bus1_id": "A", "voltage_level2_id": "V2", "bus2_id": "B"}
    net.create_lines(id="L", **ends, r=3, x=30, g1=0, b1=5e-5, g2=0, b2=5e-5)
    return net, far, ends


def assert_as_open_load_flow(powsybl, net, *, limits=False, **options):
    own = pfdf.power_flow(pfdf.read_network(net), controls=True, reactive_limits=limits)
    options |= {"newtonRaphsonConvEpsPerEq": "1e-10", "slackBusSelectionMode": "LARGEST_GENERATOR"}
    parameters = powsybl.loadflow.Parameters(
        distributed_slack=False,
        use_reactive_limits=limits,
        phase_shifter_regulation_on=True,
        provider_parameters=options,
    )
    powsybl.loadflow.run_ac(net, parameters)
    np.testing.assert_allclose(own.vm_pu, net.get_buses().v_mag / 225, atol=1e-6)
    return own


def with_compensator(powsybl, q_mvar):
    net, far, _ = two_stations(powsybl, q_mvar)
    net.create_static_var_compensators(
        id="C", **far, b_min=-0.002, b_max=0.002, regulation_mode="VOLTAGE", regulating=True, target_v=231.0
    )
    return net


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(("q_mvar", "set_point"), [(60, 0), (200, 215), (-150, 235)])
def test_a_compensator_on_standby_matches_pypowsybl(q_mvar, set_point):
    powsybl = pytest.importorskip("pypowsybl")
    net = with_compensator(powsybl, q_mvar)
    levels = {"low_voltage_threshold": 205, "low_voltage_setpoint": 215, "high_voltage_setpoint": 235}
    net.create_extensions("standbyAutomaton", id="C", standby=True, b0=1e-4, high_voltage_threshold=242, **levels)
    assert assert_as_open_load_flow(powsybl, net).controls.setting[0] == pytest.approx(set_point / 225)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("q_mvar", [60, -40])
def test_a_compensator_with_a_slope_matches_pypowsybl(q_mvar):
    powsybl = pytest.importorskip("pypowsybl")
    text = with_compensator(powsybl, q_mvar).save_to_string("XIIDM", {"iidm.export.xml.version": "1.12"})
    space = "http://www.powsybl.org/schema/iidm/ext/voltage_per_reactive_power_control/1_0"
    slope = (
        f'<iidm:extension id="C"><v:voltagePerReactivePowerControl xmlns:v="{space}" slope="0.06"/></iidm:extension>'
    )
    net = powsybl.network.load_from_string("a.xiidm", text.replace("</iidm:network>", f"{slope}</iidm:network>"))
    own = assert_as_open_load_flow(powsybl, net, voltagePerReactivePowerControl="true")
    assert 225 * own.vm_pu[1] == pytest.approx(231 - 0.06 * own.qg_mvar[1])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(("side", "target"), [("ONE", 120), ("TWO", -20)])
def test_a_phase_shifter_matches_pypowsybl(side, target):
    powsybl = pytest.importorskip("pypowsybl")
    net, _, ends = two_stations(powsybl, 40)
    net.create_2_windings_transformers(id="T", **ends, rated_u1=225, rated_u2=225, r=1, x=25, g=0, b=0)
    control = {"low_tap": 0, "tap": 10, "regulation_mode": "ACTIVE_POWER_CONTROL", "target_deadband": 0.0}
    alpha = np.linspace(-7.5, 7.5, 21)
    steps = pd.DataFrame({"alpha": alpha, "rho": 1 + alpha / 1e3, "r": 0.0, "x": alpha**2 / 9, "g": 0.0, "b": 0.0})
    net.create_phase_tap_changers(
        pd.DataFrame([control], pd.Index(["T"], name="id")), steps.set_index(pd.Index(["T"] * 21, name="id"))
    )
    net.update_phase_tap_changers(id="T", regulation_value=target, regulated_side=side, regulating=True)
    own = assert_as_open_load_flow(powsybl, net)
    assert own.p_from_mw[1] == pytest.approx(net.get_2_windings_transformers().p1.iloc[0], abs=1e-4)
    assert abs(own.controls.setting[0] - 10) > 2


def test_a_compensator_wakes_follows_its_slope_and_is_a_susceptance_at_its_limits():
    case, scales = case14(), [0.1, 1.0, 1.9, 2.6]
    case["gen"][:4, 3:5], case["gen"][4, 3:5] = (999, -999), (10, -3)
    compensator = {"generators": 5, "slope_pu_per_mvar": 0.002, "standby_pu": [1.0, 1.01, 1.04, 1.06]}
    load = {"buses": "all", "process": rows_of(*scales)}
    found = on_both_flows(
        pfdf.Study(pfdf.read_network(case), load=load, compensator=compensator, reactive_limits=True), ["vm:8"]
    )
    mvar = []
    for scale, vm, set_point in zip(scales, found["vm:8"], [1.04, None, 1.01, 1.01], strict=True):
        state = case14()
        state["bus"][:, 2:4] *= scale
        mvar.append(np.clip((set_point - vm) / 0.002, -3 * vm**2, 10 * vm**2) if set_point else 0)
        state["bus"][7, 1], state["gen"][4, 2] = 1, mvar[-1]
        assert vm == pytest.approx(solved(state)["bus"][7, 7], abs=1e-7)
    assert 0 < mvar[2] < 9 and [mvar[0], mvar[3]] == pytest.approx([-3, 10] * found["vm:8"][[0, 3]] ** 2)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"phase_shifter": {"branches": 7, "p_mw": 5}}, "branch 7 has no phase shifter"),
        ({"phase_shifter": {"branches": 99, "p_mw": 5}}, "99"),
        ({"phase_shifter": {**SHIFTER, "positions": 9}}, "branch 7 has no flow to hold"),
        ({"phase_shifter": {**SHIFTER, "positions": 9, "pmin_mw": 5, "pmax_mw": 1}}, "pmin_mw is above pmax_mw"),
        ({"phase_shifter": {**SHIFTER, "angle_min_deg": 1, "positions": 9, "p_mw": 5}}, "must include 0"),
        ({"compensator": {"generators": 5}}, "give generator 5 a slope_pu_per_mvar or standby_pu"),
        ({"compensator": {"generators": 1, "slope_pu_per_mvar": 0.01}}, "generator 1 is not at a PV bus"),
        ({"compensator": {"generators": 5, "standby_pu": [1.05, 1, 1, 0.95]}}, "standby_pu must be a low threshold"),
    ],
)
def test_faults_are_named(keys, cause):
    message = refusal(**keys)
    assert cause in message and "problems" not in message
