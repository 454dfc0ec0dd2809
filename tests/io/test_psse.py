import re

import numpy as np
import pandas as pd
import powerio
import pytest
from network_samples import MATPOWER, RAW, assert_same, read_text_as
from small_studies import NORMAL

import pfdf
from pfdf import PfdfError
from pfdf.grid.circuit import build_circuit, sum_by_bus
from pfdf.io.formats.psse.attributes import ATTRIBUTES, IDLE_TABLES
from pfdf.io.formats.psse.tables import LAYOUTS

pytestmark = pytest.mark.filterwarnings("ignore:.*(no source reaches|Qmin equals Qmax)")

SAMPLES = MATPOWER / "lib" / "t"


def in_section(text, name, records):
    return text.replace(f"0 / END OF {name} DATA", f"{records}\n0 / END OF {name} DATA")


def test_a_file_that_matpower_wrote_equals_matpowers_own_reading(tmp_path):
    text = (SAMPLES / "t_case9_save2psse.raw").read_text(encoding="utf-8")
    ours = read_text_as(tmp_path, "a.raw", re.sub(r"(?s)'DCLINE 1.*?\n(?=0 /)", "", text))
    text = (SAMPLES / "t_case9_save2psse.m").read_text(encoding="utf-8")
    theirs = read_text_as(tmp_path, "a.m", text + "\nmpc.dcline = [];")
    np.testing.assert_allclose(build_circuit(ours).ybus.toarray(), build_circuit(theirs).ybus.toarray(), atol=1e-9)
    np.testing.assert_allclose(pfdf.power_flow(ours).va_deg, pfdf.power_flow(theirs).va_deg, atol=1e-6)


def test_voltages_that_psse_solved_balance_the_power_at_each_bus(tmp_path):
    """PSS/E 30's own sample, with DC and VSC lines, FACTS devices and loads that depend on voltage."""
    text = (SAMPLES / "t_psse_case3.raw").read_text(encoding="utf-8")
    network = read_text_as(tmp_path, "a.raw", text.replace(" 1, 4, 5, 4, 1,", " 1, 4, 5, 4, 0,"))
    buses, units, branches, shares = network.buses, network.generators, network.branches, network._zip_shares
    vm, circuit = buses.vm_pu, build_circuit(network)
    voltage = vm * np.exp(1j * np.radians(buses.va_deg))
    drawn = buses.pd_mw * (1 + shares.current_p * (vm - 1) + shares.impedance_p * (vm**2 - 1))
    drawn = drawn + 1j * buses.qd_mvar * (1 + shares.current_q * (vm - 1) + shares.impedance_q * (vm**2 - 1))
    given = sum_by_bus(network, (units.pg_mw + 1j * units.qg_mvar) * units.in_service)
    mismatch = voltage * (circuit.ybus @ voltage).conj() - (given - drawn) / 100
    # PSS/E fuses 3006 with 153, across a line of 0.0001 p.u.
    mismatch[network.bus_position[153]] += mismatch[network.bus_position[3006]]
    for number in (153, 203, 205, 3008):  # A converter holds the voltage here, and the file does not give its Mvar.
        mismatch.imag[network.bus_position[number]] = 0
    # The file has five decimals. This is the most that their rounding moves each flow, by voltage and by impedance.
    rounding = 1e-5 * (1 + np.abs(circuit.yf @ voltage)) / np.hypot(branches.r_pu, branches.x_pu)
    allowed = sum(np.bincount(end, rounding, len(voltage)) for end in (network.from_at, network.to_at))
    # Two buses have converters with series capacitors, and four are on the multi-terminal line.
    checked = ~np.isin(buses.number, (3006, 301, 3021, 212, 213, 401, 402))
    assert checked.sum() == 39
    np.testing.assert_array_less(np.abs(mismatch)[checked], allowed[checked])


def test_units_of_transformer_data_against_the_formats_definitions(tmp_path):
    network = read_text_as(tmp_path, "a.raw", RAW)
    assert network.branches.label == ("1", "2", "trafo3w.1.1", "trafo3w.1.2", "trafo3w.1.3")
    assert network.buses.name[:2] == ("NORTH/1", "Süd, 2")
    assert network.generators.qmax_mvar[1] == 9999
    ybus = build_circuit(network).ybus.toarray()
    # Two windings, with voltages in kV, the impedance on 50 MVA, and magnetising as watts and current at 220 kV.
    high, low, series = 235 / 230 * np.exp(1j * np.radians(3)), 120 / 115, 1 / (0.1j * 100 / 50)
    magnetising = (0.03 - 1j * np.sqrt((0.004 * 50) ** 2 - 0.03**2)) / 100 * (230 / 220) ** 2
    line = 1 / (0.01 + 0.08j) + 0.05j + (0.002 - 0.03j)
    assert ybus[1, 4] == pytest.approx(-series / high.conjugate() / low)
    assert ybus[4, 4] == pytest.approx(series / low**2 + 0.08j)
    assert ybus[1, 1] == pytest.approx(series / abs(high) ** 2 + magnetising + line)
    # Three windings, with load loss in watts: between two of them, the third left open, lies the tested impedance.
    arms = network.branches.r_pu[2:] + 1j * network.branches.x_pu[2:]
    assert (abs(arms[1] + arms[2]), (arms[1] + arms[2]).real) == pytest.approx((0.08 * 100 / 30, 0.05 / 30 * 100 / 30))
    np.testing.assert_allclose(network.branches.tap[2:], [1.02 * 225 / 230, 0.98, 1.01 * 13.2 / 13.8])
    assert (network.buses.pd_mw[3], network.buses.gs_mw[2], network.buses.bs_mvar[2]) == (10, 3.5, 8)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: re.sub(r"(?m)^0 /.*", "0", text),
        lambda text: re.sub(r", BEGIN.*", "", text),
        lambda text: re.sub(r"(?m)^0 / END OF (OWNER|AREA).*\n", "", text),
        lambda text: text.replace("Q\n", ""),
        lambda text: text.replace(",,,", ",9999,-9999,").replace(",", " ").replace("Süd  2", "Süd, 2"),
        lambda text: in_section(text, "FACTS DEVICE", "'OFF',3,0,0"),
    ],
    ids=["no comments", "short comments", "sections left out", "no Q", "blanks", "device out of service"],
)
def test_other_spellings_give_the_same_network(tmp_path, change):
    assert_same(read_text_as(tmp_path, "a.raw", change(RAW)), read_text_as(tmp_path, "b.raw", RAW))


@pytest.mark.parametrize("revision", ["psse34", "psse35"])
def test_later_revisions_with_switches_and_distributed_generation(tmp_path, revision):
    # powerio takes a blank reactive limit for 0.
    spelt_out = RAW.replace("1,-2", "1,2").replace(",,,1.01", ",9999,-9999,1.01")
    text = powerio.emit(powerio.parse(spelt_out.encode(), format="psse"), revision).text
    flows = [pfdf.power_flow(read_text_as(tmp_path, "a.raw", version)) for version in (RAW, text)]
    np.testing.assert_allclose(flows[0].vm_pu, flows[1].vm_pu, atol=1e-9)
    text = in_section(text, "SYSTEM SWITCHING DEVICE", "3,5,'1',0.0001,70" + ",0" * 11 + ",1,1,1,2,'CB'")
    network = read_text_as(tmp_path, "a.raw", in_section(text, "LOAD", "1,'1',1,1,1,9,4,0,0,0,0,1,1,0,3,1,1"))
    branches = network.branches
    assert (branches.label[-1], branches.x_pu[-1], branches.rating_mva[-1]) == ("switch.1", 0.0001, 70)
    assert (network.buses.pd_mw[0], network.buses.qd_mvar[0]) == (6, 3)


def test_controls_are_read_and_noted(tmp_path):
    text = RAW.replace(",,,1.01", ",,,1.04,5").replace(
        "50,55,60,0,0,1.1,0.9,1.1,0.9,33", "50,55,60,1,5,253,207,1.02,1,21"
    )
    network = read_text_as(tmp_path, "a.raw", text.replace("8.0,2,8.0", "8.0,1,-5,2,8.0"))
    (remote,), (tap,), (shunt,) = network._remote_controls, network._tap_changers, network._switched_shunts
    assert (network.generators.vg_pu[1], remote.generator, remote.controlled_bus, remote.vm_pu) == (1.01, 1, 4, 1.04)
    assert (tap.branch, tap.controlled_bus, tap.direction, tap.vmin_pu, tap.vmax_pu) == (1, 4, -1, 1, 1.02)
    assert (len(tap.positions), tap.saved) == (22, pytest.approx(1 + (235 - 207) / 2.3))
    assert (shunt.steps_mva.imag.tolist(), shunt.saved_mva, shunt.vmax_pu) == ([-5, 0, 8, 16], 8j, 1.05)
    assert network._emergency_mva[:, :2].tolist() == [[130, 55], [140, 60]]
    assert network._regions["zone"][0] == "ZONE"
    assert "stay as saved: 1 tap changer, 1 switched shunt, 1 remote" in "\n".join(pfdf.Study(network).notes)


def test_a_tap_changer_gives_the_admittances_of_the_file_at_that_ratio(tmp_path):
    text = RAW.replace("50,55,60,0,0,1.1,0.9,1.1,0.9,33,0", "50,55,60,1,5,253,207,1.02,1,21,1")
    text = in_section(text, "IMPEDANCE CORRECTION", "1,0.9,0.8,1.0,1.0,1.1,1.3")
    saved, moved = (read_text_as(tmp_path, "a.raw", text.replace("235.0,220.0", f"{kv},220")) for kv in (235, 218.5))
    change = (build_circuit(moved).ybus - build_circuit(saved).ybus).toarray()[np.ix_([1, 4], [1, 4])]
    assert saved._tap_changers[0].admittance_change(6) == pytest.approx(change.ravel())
    assert moved.branches.x_pu[1] == pytest.approx(0.2 * (120 / 115) ** 2 * 0.9)


def test_a_shunt_that_switches_any_mix_of_its_blocks(tmp_path):
    text = RAW.replace("5,1,0,1,1.05", "5,1,1,1,1.05").replace("8.0,2,8.0", "8.0,1,-5,1,8.0,1,1.0")
    steps = read_text_as(tmp_path, "a.raw", text)._switched_shunts[0].steps_mva
    assert steps.imag.tolist() == [-5, -4, 0, 1, 3, 4, 8, 9]


def test_dead_equipment_at_a_missing_bus_is_left_out_and_keeps_its_row(tmp_path):
    text = in_section(RAW, "BRANCH", "3,77,'1',0.01,0.1,0,0,0,0,0,0,0,0,0")
    network = read_text_as(tmp_path, "a.raw", in_section(text, "LOAD", "78,'1',0,1,1,9"))
    assert network.branches.label[:2] == ("1", "3")
    assert_same(network, read_text_as(tmp_path, "b.raw", RAW), but=["label"])
    assert "left out: line 14 (bus 78), line 22 (bus 77)." in "\n".join(network.notes)


def test_a_star_arm_of_zero_is_the_limit_of_a_short_one(tmp_path):
    def voltages(third):
        text = RAW.replace("'1',3,3,1", "'1',3,1,1").replace(
            "90000,0.1,80.0,50000,0.08,30.0,40000,0.12,30.0", f"0,0.12,100,0,0.22,100,0,{third},100"
        )
        return pfdf.power_flow(read_text_as(tmp_path, "a.raw", text)).vm_pu

    assert voltages(0.34) == pytest.approx(voltages(0.339998), abs=1e-6)


@pytest.mark.parametrize("header", ["0,100,30", "0,100 / PSS/E-30.0", "0,100"])
def test_revision_30_has_its_shunts_on_the_buses(tmp_path, header):
    buses = "1,'A',230,3,0,0,1,1,1.02,0,1\n2,'B',230,1,1.5,20,1,1,0.99,-2,1"
    line, shunt = "1,2,'1',0.01,0.1,0,90,0,0,0,0,0,0,1,7", "2,1,1.05,0.95,0,100,'',6,2,6"
    sections = [buses, "2,'1',1,1,1,50,10", "1,'1',50,0,99,-99,1.02", line, "", "", "", "", shunt, ""]
    network = read_text_as(tmp_path, "a.raw", f"{header}\n\n\n" + "\n0\n".join(sections) + "Q\n")
    assert (network.buses.gs_mw[1], network.buses.bs_mvar[1], network.buses.vm_pu[1]) == (1.5, 26, 0.99)


def test_rawx_equals_raw(tmp_path):
    case = powerio.parse(RAW.replace("1,-2", "1,2").encode(), format="psse")
    rawx, raw = (powerio.emit(case, name).text for name in ("psse-rawx", "psse35"))
    assert_same(read_text_as(tmp_path, "a.rawx", rawx), read_text_as(tmp_path, "a.raw", raw), tolerance=1e-12)


def test_an_open_substation_switch_splits_its_bus(tmp_path):
    text = powerio.emit(powerio.parse(RAW.replace("1,-2", "1,2").encode(), format="psse"), "psse35").text
    station = "1,'S'\n1,'A',5,1\n2,'B',5,1\n0\n1,2,'1','CB',2,{},1\n0\n5,1,'2',2,'1'\n5,1,'S','1'\n5,2,'L','1'\n0\n0\nQ"
    text = text[: text.index("0 / END OF SWITCHED SHUNT")] + "0\n0\n0\n" + station
    closed, split = (pfdf.power_flow(read_text_as(tmp_path, "a.raw", text.format(on))) for on in (1, 0))
    assert (closed.load_lost_mw, split.load_lost_mw) == (0, 20)


@pytest.mark.parametrize(
    ("order", "rectifier_mw", "inverter_mw"), [("1,10,104", 104, 102.4), ("1,10,-100", 101.526, 100)]
)
def test_a_dc_line_meets_its_order_at_the_end_that_the_sign_says(tmp_path, order, rectifier_mw, inverter_mw):
    line = f"'DC',{order},256\n1,1,25,10,0,8,230,1\n3,1,25,15,0,8,115,3"
    network = read_text_as(tmp_path, "a.raw", in_section(RAW, "TWO-TERMINAL DC", line))
    units = network.generators
    assert units.label[2:] == ("dcline.1.from", "dcline.1.to")
    assert units.pg_mw[2:] == pytest.approx([-rectifier_mw, inverter_mw], abs=1e-3)
    assert np.cos(np.arctan(units.qg_mvar[3] / inverter_mw)) == pytest.approx((np.cos(np.radians(25)) + 0.5) / 2, 1e-5)
    assert any("saved tap is no solution" in note for note in network.notes)


def test_a_wind_machine_at_a_fixed_power_factor_does_not_hold_its_voltage(tmp_path):
    text = RAW.replace(",,,1.01", ",,,1.01,0,100,0,1,0,0,1,1,100,80,0,1,1,0,1,0,1,0,1,3,-0.8")
    assert pfdf.power_flow(read_text_as(tmp_path, "a.raw", text)).qg_mvar[1] == pytest.approx(-30)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (RAW.replace("33, 0, 1, 60.0", "26"), 'line 1: the header gives revision "26"'),
        ("0, 100\n\n\n1,2,3\n", "line 1: the header gives no revision"),
        ("1, 100, 33\n\n\n0\n5,'2',1,1,1,9,4\nQ", "a change to another case"),
        (RAW[: RAW.index("2,5,0")], "cut short in the transformer section"),
        (in_section(RAW, "FACTS DEVICE", "'F1',3,5,4"), 'line 42 "F1": pfdf cannot model a FACTS device in mode 4'),
        (in_section(RAW, "MULTI-TERMINAL DC", "'M',0,0,0,1"), "cannot model this multi-terminal DC line"),
        (RAW.replace("5,'MILL',115.0,1", "4,'MILL',115.0,7"), "(?s)5 problems.*type 7.*already.*line 13: bus 5 is not"),
        (RAW.replace("0.08,0.1", "0.o8,0.1"), "line 20: xpu is '0.o8'"),
        (RAW.replace("120.0,110.0\n", ""), "lacks some of its|is not in the bus section"),
        (RAW.replace("'1',2,2,2", "'1',2,5,2"), "CZ is 5"),
        (RAW.replace("60,0,0,1.1,0.9,1.1,0.9,33,0", "60,0,0,1.1,0.9,1.1,0.9,33,7"), "correction table"),
    ],
    ids=lambda value: value[:30] if len(value) < 100 else "",
)
def test_refusals(tmp_path, text, cause):
    with pytest.raises(PfdfError, match=cause):
        read_text_as(tmp_path, "a.raw", text)


def two_buses(tmp_path, machine, *, header="0, 100, 33", kind=2, name="B", load="100,60"):
    """A load and a second machine, behind 0.1 p.u. of reactance."""
    sections = [f"1,'A',110,3\n2,'{name}',110,{kind}", f"2,'1',1,1,1,{load}", "", f"1,'1'\n2,'1',{machine}"]
    return read_text_as(tmp_path, "a.raw", f"{header}\n\n\n" + "\n0\n".join([*sections, "1,2,'1',0,0.1,0,90", "Q"]))


def far_voltage(p_mw, q_mvar):
    half = 0.5 - q_mvar / 1000
    return np.sqrt(half + np.sqrt(half**2 - (p_mw**2 + q_mvar**2) / 1e6))


def wind(mode):
    return f"40,5,99,-99,1,0,100,0,1,0,0,1,1,100,50,0,1,1,0,1,0,1,0,1,{mode},0.8"


@pytest.mark.parametrize(("machine", "q_mvar"), [("40,5,12,12,1", 12), (wind(3), 30), (wind(4), 5)])
def test_a_machine_with_no_freedom_in_q_holds_no_voltage(tmp_path, machine, q_mvar):
    assert pfdf.power_flow(two_buses(tmp_path, machine)).vm_pu[1] == pytest.approx(far_voltage(60, 60 - q_mvar))


@pytest.mark.parametrize(
    "keys",
    [
        {"profiles": {("gen", "p_mw"): pd.DataFrame({2: [20.0, 0]})}},
        {"generator": {"rows": [2], "process": {"values": [0, 0.5], "probabilities": [0.5, 0.5]}}},
    ],
)
def test_the_q_of_a_wind_machine_follows_its_p(tmp_path, keys):
    mean = pfdf.solve(pfdf.Study(two_buses(tmp_path, wind(3)), **keys))["vm:2"].mean
    assert mean == pytest.approx((far_voltage(80, 45) + far_voltage(100, 60)) / 2, abs=1e-6)


def test_a_whole_case_marked_as_a_change_and_names_with_apostrophes(tmp_path):
    for name in ("KING''S MILL/2", "KING'S MILL/2"):
        network = two_buses(tmp_path, "40", header="1, 100, 33", name=name)
        assert (network.buses.name[1], network.buses.base_kv[1]) == ("KING'S MILL/2", 110)
        assert "read as whole" in str(network.notes)


def test_fields_that_are_left_out_are_named(tmp_path):
    assert two_buses(tmp_path, "40", load="100,60,0,0,0,0,1,1,0").notes == ()
    notes = str(two_buses(tmp_path, "40", kind=1, load="100,60,0,0,0,0,1,0,0,7").notes)
    assert "(SCALE = 0)" in notes and "bus of type 1" in notes and "field 15 (line 7)" in notes


def test_every_field_of_every_revision_is_accounted_for():
    within = {"impedances": "transformer", "winding": "transformer", "bridge": "twotermdc", "converter": "vscdc"}
    for layout, revisions in LAYOUTS.items():
        table = within.get(layout, layout.rstrip("23"))
        if table not in IDLE_TABLES:
            fields = " ".join(revisions.values()).replace("#", "r" if layout == "bridge" else "1")
            assert set(fields.split()) <= ATTRIBUTES[table].names, layout


def test_lines_and_transformers_keep_their_own_basis_of_rating(tmp_path):
    network = read_text_as(tmp_path, "a.raw", RAW)  # Its header rates the lines alone in current.

    def loadings(basis, **keys):
        study = pfdf.Study(network, rating_basis=basis, load={"buses": "all", "process": NORMAL}, **keys)
        results = pfdf.solve(study, "linear"), pfdf.simulate(study, samples=200, rng=1)
        return np.array([[result[f"loading:{k}"].mean for result in results] for k in (1, 2)])

    power, current = loadings("power"), loadings("current")
    assert (np.abs(power / current - 1) > 1e-3).all()
    assert loadings("file") == pytest.approx(np.array([current[0], power[1]]))
    own = {"branches": [2], "rating_basis": "current"}
    assert loadings("power", limit=own) == pytest.approx(np.array([power[0], current[1]]))
