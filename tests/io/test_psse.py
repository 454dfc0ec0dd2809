import re
import sys

import numpy as np
import powerio
import pytest
from network_samples import MATPOWER, RAW, assert_same, read_text_as

import pfdf
from pfdf import PfdfError
from pfdf.grid.circuit import build_circuit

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


def solved_sample():
    """Return the lines and transformers of the sample that PSS/E 30 solved, in the layout of revision 33.

    Also return the power that its other records inject at the saved voltages, at the buses that have no converter.
    """
    text = (SAMPLES / "t_psse_case3.raw").read_text(encoding="utf-8").split("\n", 3)[3]
    parts = re.split(r"(?m)^ 0 /.*\n", text)
    bus, load, gen, switched = ([line.split(",") for line in parts[k].splitlines()] for k in (0, 1, 2, 8))
    vm = {int(row[0]): float(row[8]) for row in bus}
    power = {int(row[0]): -complex(float(row[4]), -float(row[5])) * float(row[8]) ** 2 for row in bus}
    for row in load:
        pl, ql, ip, iq, yp, yq = map(float, row[5:11])
        power[int(row[0])] -= np.polyval([complex(yp, -yq), complex(ip, iq), complex(pl, ql)], vm[int(row[0])])
    for row in gen:
        power[int(row[0])] += complex(float(row[2]), float(row[3])) * int(row[14])
    for row in switched:
        power[int(row[0])] += 1j * float(row[7]) * vm[int(row[0])] ** 2
    converters = {int(field) for k in (6, 7, 10, 15) for field in re.findall(r"(?<![\d.])\d{3,}(?![\d.])", parts[k])}
    buses = "".join(",".join([*row[:4], "1,1,1", *row[8:10]]) + "\n" for row in bus)
    units = "".join(f"{row[0]},{row[1]}\n" for row in gen)
    sections = [buses, "", "", units, parts[3], parts[4], "", "", "", parts[9]]
    raw = "0,100,33\n\n\n" + "0\n".join(sections) + "0\nQ\n"
    return raw, {number: value for number, value in power.items() if number not in converters}


def test_voltages_that_psse_solved_balance_the_power_at_each_bus(tmp_path):
    raw, injected = solved_sample()
    network = read_text_as(tmp_path, "a.raw", raw)
    del injected[3006]  # PSS/E fuses it with bus 153, across a line of 0.0001 p.u.
    injected |= dict.fromkeys(network.buses.number[-4:].tolist(), 0)  # The star points.
    voltage = network.buses.vm_pu * np.exp(1j * np.radians(network.buses.va_deg))
    circuit, branches = build_circuit(network), network.branches
    at = [network.bus_position[number] for number in injected]
    mismatch = np.abs((voltage * (circuit.ybus @ voltage).conj())[at] - np.array(list(injected.values())) / 100)
    # The file has five decimals. This is the most that their rounding moves each flow, by voltage and by impedance.
    rounding = 1e-5 * (1 + np.abs(circuit.yf @ voltage)) / np.hypot(branches.r_pu, branches.x_pu)
    allowed = sum(np.bincount(end, rounding, len(voltage)) for end in (network.from_at, network.to_at))
    assert len(at) == 31
    np.testing.assert_array_less(mismatch, allowed[at])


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
    text = powerio.emit(powerio.parse(RAW.replace("1,-2", "1,2").encode(), format="psse"), revision).text
    flows = [pfdf.power_flow(read_text_as(tmp_path, "a.raw", version)) for version in (RAW, text)]
    np.testing.assert_allclose(flows[0].vm_pu, flows[1].vm_pu, atol=1e-9)
    text = in_section(text, "SYSTEM SWITCHING DEVICE", "3,5,'1',0.0001,70" + ",0" * 11 + ",1,1,1,2,'CB'")
    network = read_text_as(tmp_path, "a.raw", in_section(text, "LOAD", "1,'1',1,1,1,9,4,0,0,0,0,1,1,0,3,1,1"))
    branches = network.branches
    assert (branches.label[-1], branches.x_pu[-1], branches.rating_mva[-1]) == ("switch.1", 0.0001, 70)
    assert (network.buses.pd_mw[0], network.buses.qd_mvar[0]) == (6, 3)


def test_controls_that_are_not_followed_are_noted(tmp_path):
    text = RAW.replace(",,,1.01", ",,,1.04,5").replace("50,55,60,0,0", "50,55,60,1,5")
    network = read_text_as(tmp_path, "a.raw", text)
    assert network.generators.vg_pu[1] == 1.01
    notes = "\n".join(network.notes)
    assert "hold their own at its saved voltage: 2." in notes
    assert "switched shunt at bus 5, tap of branch 2." in notes
    assert "does not use: zone." in notes


def test_a_wind_machine_at_a_fixed_power_factor_does_not_hold_its_voltage(tmp_path):
    text = RAW.replace(",,,1.01", ",,,1.01,0,100,0,1,0,0,1,1,100,80,0,1,1,0,1,0,1,0,1,3,-0.8")
    assert pfdf.power_flow(read_text_as(tmp_path, "a.raw", text)).qg_mvar[1] == pytest.approx(-30)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (RAW.replace("33, 0, 1, 60.0", "30"), 'line 1: the header gives revision "30"'),
        (RAW.replace(", 33, 0, 1, 60.0", ""), "line 1: the header gives no revision"),
        ("1" + RAW[1:], "a change to another case"),
        (RAW[: RAW.index("2,5,0")], "cut short in the transformer section"),
        (in_section(RAW, "FACTS DEVICE", "'SVC 1',3,0,1"), "line 42: pfdf cannot model the FACTS device 'SVC 1'"),
        (in_section(RAW, "TWO-TERMINAL DC", "'DC',1,5\n1,1\n2,1"), "cannot model the two-terminal DC line 'DC'"),
        (RAW.replace("50.0,10.0,0,0", "50.0,10.0,1,0"), "load at bus 3: pfdf cannot model a constant-current load"),
        (RAW.replace("5,'MILL',115.0,1", "4,'MILL',115.0,7"), "(?s)5 problems.*already.*type 7.*line 13: bus 5 is not"),
        (RAW.replace("0.08,0.1", "0.o8,0.1"), 'line 20: .*"0.o8"'),
        (RAW.replace("235.0,220.0", ",220.0"), "line 24: the first field is empty"),
        (RAW.replace("120.0,110.0\n", ""), "transformer lacks|is not in the bus section"),
        (RAW.replace("'1',2,2,2", "'1',2,5,2"), "unsupported CZ=5"),
        (RAW.replace("60,0,0,1.1,0.9,1.1,0.9,33,0", "60,0,0,1.1,0.9,1.1,0.9,33,7"), "correction table"),
    ],
    ids=lambda value: value[:30] if len(value) < 100 else "",
)
def test_refusals(tmp_path, text, cause):
    with pytest.raises(PfdfError, match=cause):
        read_text_as(tmp_path, "a.raw", text)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "powerio", None)
    with pytest.raises(PfdfError, match=r"pfdf\[psse\]"):
        read_text_as(tmp_path, "a.raw", RAW)
