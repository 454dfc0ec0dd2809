"""CGMES and XIIDM, against powsybl's own flow."""

import sys
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np
import pytest

import pfdf
from pfdf import PfdfError
from pfdf.grid.circuit import build_circuit

examples = pytest.importorskip("pypowsybl.network")

from powsybl_flows import voltage_error  # noqa: E402


def belgium_and_the_netherlands():
    network = examples.create_micro_grid_be_network()
    network.merge([examples.create_micro_grid_nl_network()])
    return network


@pytest.mark.parametrize(
    ("make", "name", "form"),
    [
        (examples.create_four_substations_node_breaker_network, "a.zip", "CGMES"),
        (belgium_and_the_netherlands, "a.zip", "CGMES"),
        (examples.create_micro_grid_be_network, "a.xiidm", "XIIDM"),
        (examples.create_ieee30, "a.jiidm", "JIIDM"),
    ],
)
def test_voltages_match_powsybl(tmp_path, make, name, form):
    make().save(tmp_path / name, form)
    assert voltage_error(examples.load(tmp_path / name), tmp_path / name, controls=True) < 1e-8


@pytest.mark.parametrize("ending", ["raw", "rawx"])
def test_a_psse_case_of_nodes_and_switches_that_powsybl_wrote(tmp_path, ending):
    theirs, path = examples.create_four_substations_node_breaker_network(), tmp_path / f"a.{ending}"
    theirs.save(path, "PSS/E", {"psse.export.raw-format": str(ending == "raw").lower()})
    written, original = pfdf.read_network(path), pfdf.read_network(theirs)
    assert not any("split" in note for note in written.notes)
    # The export drops the losses of the line-commutated converters, 1.75 MW.
    assert np.abs(np.sort(written.generators.pg_mw) - np.sort(original.generators.pg_mw)).max() == pytest.approx(
        1.75, 0.01
    )
    assert np.sort(pfdf.power_flow(written).vm_pu) == pytest.approx(np.sort(pfdf.power_flow(original).vm_pu), abs=1e-4)


def test_a_line_that_is_open_at_one_end_keeps_its_charging():
    theirs = examples.create_eurostag_tutorial_example1_network()
    theirs.update_lines(id="NHV1_NHV2_1", connected2=False)
    assert voltage_error(theirs) < 1e-8


BATTERY = {"id": "B", "voltage_level_id": "VLLOAD", "bus_id": "NLOAD", "min_p": -50, "max_p": 50, "target_p": 20}


def test_a_battery_holds_its_voltage():
    theirs = examples.create_eurostag_tutorial_example1_network()
    if "voltageRegulation" in examples.get_extensions_names():
        theirs.create_batteries(**BATTERY, target_q=0)
        theirs.create_extensions("voltageRegulation", id="B", voltage_regulator_on=True, target_v=152.0)
    else:
        theirs.create_batteries(
            **BATTERY, regulating=True, regulation_mode="VOLTAGE", local_target_v=152.0, local_target_q=0
        )
    assert pfdf.power_flow(pfdf.read_network(theirs)).vm_pu[3] == pytest.approx(152 / 150)


def test_a_battery_that_regulates_another_element_holds_no_voltage_and_is_named():
    theirs, passive = (examples.create_eurostag_tutorial_example1_network() for _ in range(2))
    if "voltageRegulation" in examples.get_extensions_names():
        for one in (theirs, passive):
            one.create_batteries(**BATTERY, target_q=5)
        theirs.create_extensions(
            "voltageRegulation", id="B", voltage_regulator_on=True, target_v=152.0, regulated_element_id="LOAD"
        )
    else:
        remote = {"regulation_mode": "VOLTAGE", "regulated_element_id": "LOAD", "regulation_value": 152.0}
        theirs.create_batteries(**BATTERY, **remote, regulating=True, local_target_q=5)
        passive.create_batteries(**BATTERY, regulating=False, local_target_q=5)
    network, expected = pfdf.read_network(theirs), pfdf.read_network(passive)
    (note,) = set(network.notes) - set(expected.notes)
    assert "regulate another element, and here hold no voltage: B" in note
    assert pfdf.power_flow(network).vm_pu == pytest.approx(pfdf.power_flow(expected).vm_pu)


def test_a_line_between_two_nominal_voltages_leaves_no_shunt_behind():
    network = pfdf.read_network(examples.create_ieee30())
    assert np.count_nonzero(network.buses.bs_mvar) == 2


def test_names_ratings_and_tap_changers_are_kept():
    theirs = examples.create_eurostag_tutorial_example1_network()
    network = pfdf.read_network(theirs)
    line, (tap,) = network.branch_position["NHV1_NHV2_1"], network._tap_changers
    assert network.buses.name == ("NGEN", "NHV1", "NHV2", "NLOAD")
    assert (network._rated_in_current, network._rated_ka[:, line].tolist()) == (True, pytest.approx([0.5, 1.1]))
    assert (tap.enabled, tap.controlled_bus, tap.direction, tap.vmax_pu) == (True, 3, 1, pytest.approx(158 / 150))
    theirs.update_ratio_tap_changers(id="NHV2_NLOAD", tap=2)
    change = (build_circuit(pfdf.read_network(theirs)).ybus - build_circuit(network).ybus).toarray()
    assert tap.admittance_change(2) == pytest.approx(change[2:, 2:].ravel())


def test_cgmes_as_a_folder_and_as_an_archive_of_archives(tmp_path):
    examples.create_ieee9().save(tmp_path / "a.zip", "CGMES")
    with ZipFile(tmp_path / "a.zip") as archive, ZipFile(tmp_path / "outer.zip", "w") as outer:
        archive.extractall(tmp_path / "folder")
        outer.write(tmp_path / "a.zip", "../sent/a.zip")
    for name in ("folder", "outer.zip"):
        assert pfdf.read_network(tmp_path / name).buses.pd_mw.sum() == 315


def test_bad_files_are_refused(tmp_path, monkeypatch):
    with ZipFile(tmp_path / "large.zip", "w", ZIP_DEFLATED) as archive:
        archive.writestr("a_EQ.xml", " " * 2_000_000)
    monkeypatch.setattr("pfdf.io.formats.powsybl.files.MOST_UNPACKED_BYTES", 1_000_000)
    (tmp_path / "cut.zip").write_bytes((tmp_path / "large.zip").read_bytes()[:500])
    (tmp_path / "a.xiidm").write_text("<a>", encoding="utf-8")
    causes = {"large.zip": "limit of 1 MB", "cut.zip": "damaged", "a.xiidm": "cannot read it", "no.zip": "no such file"}
    for name, cause in causes.items():
        with pytest.raises(PfdfError, match=cause):
            pfdf.read_network(tmp_path / name)
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    with pytest.raises(PfdfError, match=r'pip install "pfdf\[powsybl\]"'):
        pfdf.read_network(tmp_path / "a.xiidm")
