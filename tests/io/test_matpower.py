import io

import numpy as np
import pytest
from network_samples import CASE, CASE_WITH_CODE, MATPOWER, assert_same, read_text_as
from pypower.api import case9, case24_ieee_rts, ppoption, runpf
from scipy.io import loadmat, savemat

import pfdf
from pfdf import PfdfError
from pfdf.io import networks
from pfdf.io.formats.matfile import mat_variables
from pfdf.io.formats.matlab.interpreter import evaluate


def three_buses():
    return evaluate(CASE, "three.m")["mpc"] | {"baseMVA": 100.0}


def pypower_voltages(case):
    case = {key: value.copy() if isinstance(value, np.ndarray) else value for key, value in case.items()}
    case["gen"] = np.pad(np.clip(case["gen"], -1e9, 1e9), ((0, 0), (0, 21 - case["gen"].shape[1])))
    case["branch"] = np.pad(case["branch"], ((0, 0), (0, 13 - case["branch"].shape[1])))
    solved, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11))
    assert converged
    return solved["bus"][:, 7]


@pytest.mark.parametrize(("name", "lowest"), [("case33bw", 0.91309), ("case69", 0.90919), ("case141", 0.92786)])
def test_cases_that_convert_their_units_in_code(name, lowest):
    network = pfdf.read_network(MATPOWER / "data" / f"{name}.m")
    assert pfdf.power_flow(network).vm_pu.min() == pytest.approx(lowest, abs=5e-6)


def test_a_solved_case_gives_the_voltages_that_it_stores():
    network = pfdf.read_network(MATPOWER / "data" / "case39.m")
    np.testing.assert_allclose(pfdf.power_flow(network).vm_pu, network.buses.vm_pu, atol=1e-6)


def test_names_and_unused_fields():
    network = pfdf.read_network(MATPOWER / "data" / "case_ACTIVSg200.m")
    assert network.buses.name[0] == "CREVE COEUR 0"
    assert network.notes == ()
    assert pfdf.read_network(case9() | {"reserves": [1]}).notes == (
        "Fields of the case that pfdf does not use: reserves.",
    )


def test_a_file_equals_pypowers_copy_of_it():
    assert_same(pfdf.read_network(MATPOWER / "data" / "case24_ieee_rts.m"), pfdf.read_network(case24_ieee_rts()))


def test_the_first_case_format_equals_the_second():
    assert_same(*(pfdf.read_network(MATPOWER / "lib" / "t" / f"t_case9_pf{v}.m") for v in ("", "v2")))


def test_arithmetic_in_cells():
    network = pfdf.read_network(MATPOWER / "data" / "case533mt_hi.m")
    assert (network.base_mva, network.buses.base_kv[0]) == (50 / 3, 135 / np.sqrt(3))


def test_code_after_the_tables_is_run(tmp_path):
    network = read_text_as(tmp_path, "grid.m", CASE_WITH_CODE)
    assert network.base_mva == 100
    assert network.buses.name == ("Süd", "it's", "C")
    np.testing.assert_allclose(network.buses.pd_mw, [0, 20, 27])
    np.testing.assert_allclose(network.branches.x_pu, [0.12, 0.1, 3**-0.5])
    np.testing.assert_allclose(network.branches.rating_mva, [110, 110, 0])


def test_a_guessed_code_page_is_noted(tmp_path):
    for encoding in ("cp1252", "utf-8", "utf-16"):
        network = read_text_as(tmp_path, "grid.m", CASE_WITH_CODE.encode(encoding))
        assert network.buses.name[0] == "Süd"
        assert ("Windows-1252" in network.notes[-1]) == (encoding == "cp1252")


def test_a_dc_line_is_two_units_that_hold_their_voltages():
    case, by_hand = three_buses(), three_buses()
    case["dcline"] = np.array([[20, 30, on, 10, 0, 0, 0, 1.05, 0.99, 0, 10, -9, 9, -9, 9, 1, 0.01] for on in (1, 0)])
    by_hand["bus"][1:, 1:3] = [[2, 20 + 10], [2, 90]]
    by_hand["gen"] = np.vstack([by_hand["gen"], [30, 10 - 1 - 0.1, 0, 9, -9, 0.99, 100, 1, 10, 0]])
    network = pfdf.read_network(case)
    np.testing.assert_allclose(pfdf.power_flow(network).va_deg, pfdf.power_flow(pfdf.read_network(by_hand)).va_deg)
    np.testing.assert_allclose(pfdf.power_flow(network).vm_pu, [1.02, 1.01, 0.99])
    assert any("gives way" in note and "dcline.1.from" in note for note in network.notes)


def test_a_dictionary_is_neither_changed_nor_shared():
    case = case9()
    network = pfdf.read_network(case)
    np.testing.assert_array_equal(case["branch"], case9()["branch"])
    case["bus"][:] = 0
    assert network.buses.pd_mw.sum() == 315


@pytest.mark.parametrize("layout", ["struct", "compressed", "loose"])
def test_mat_files(tmp_path, layout):
    case = three_buses() | {"bus_name": np.array(["Süd", "", "C"], dtype=object)}
    savemat(tmp_path / "a.mat", case if layout == "loose" else {"grid": case}, do_compression=layout == "compressed")
    network = pfdf.read_network(tmp_path / "a.mat")
    assert_same(network, pfdf.read_network(case))
    assert network.buses.name == ("Süd", "", "C")


def test_a_file_that_matlab_wrote_is_read_as_scipy_reads_it():
    path = MATPOWER / "lib" / "t" / "soln9_opf.mat"
    ours, theirs = mat_variables(path.read_bytes(), "a.mat", 10**6), loadmat(path)
    assert sorted(ours) == ["branch_soln", "bus_soln", "f_soln", "gen_soln"]
    for name, value in ours.items():
        np.testing.assert_array_equal(value, theirs[name])


def test_mat_files_that_cannot_be_read(tmp_path, monkeypatch):
    def saved(**variables):
        savemat(buffer := io.BytesIO(), variables, do_compression=True)
        return buffer.getvalue()

    monkeypatch.setattr(networks, "MOST_BYTES", 100_000)
    for content, cause in (
        (b"MATLAB 7.3 MAT-file" + bytes(200), "save it again with"),
        (saved(mpc=three_buses())[:-40], "not a readable .mat file"),
        (saved(a=three_buses(), b=three_buses()), r"several cases \(a, b\)"),
        (saved(x=1), "lacks baseMVA, bus, gen, branch; it holds x"),
        (saved(x=np.zeros(100_000)), "limit of 100,000 unpacked bytes"),
    ):
        (tmp_path / "a.mat").write_bytes(content)
        with pytest.raises(PfdfError, match=cause):
            pfdf.read_network(tmp_path / "a.mat")


def test_all_faults_are_listed_at_once():
    case = three_buses() | {"busdc": np.ones((1, 9))}
    case["bus"] = np.vstack([case["bus"], case["bus"][1], case["bus"][2]])
    case["bus"][2, 2], case["bus"][4, :2], case["bus"][0, 12] = np.nan, (2.5, 7), 1.2
    case["gen"][1, 0] = 99
    case["branch"][0, 3], case["branch"][1, 5], case["branch"][2, [8, 10]] = np.inf, -1, (-1, 2)
    with pytest.raises(PfdfError) as raised:
        pfdf.read_network(case)
    assert str(raised.value).split("\n  ") == [
        "the case dictionary: 11 problems",
        'the table "busdc" describes a DC grid, which pfdf cannot model',
        "bus row 5: the type 7 is not 1 (PQ), 2 (PV), 3 (reference) or 4 (isolated)",
        "bus row 5: the bus number 2.5 is not a whole number from 0 to 9e15",
        "branch row 3: the status 2 is neither 0 nor 1",
        "bus 20 is in the bus table 2 times",
        "bus 30: pd_mw is nan",
        "bus 10: vmin_pu 1.2 is above vmax_pu 1.1",
        "generator 2: bus 99 is not in the bus table",
        "branch 1: x_pu is inf",
        "branch 3: the tap ratio -1 is not positive",
        "branch 2: the rating -1 MVA is negative",
    ]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"gen": np.ones((1, 8))}, "gen has 8 columns and needs 10; the first that it lacks is PMAX"),
        ({"bus": "text"}, "bus is not a table of real numbers"),
        ({"baseMVA": 0}, "base power must be a positive number"),
        ({"bus": [], "gen": [], "branch": []}, "there are no buses"),
    ],
)
def test_malformed_tables(change, cause):
    with pytest.raises(PfdfError, match=cause):
        pfdf.read_network(three_buses() | change)


def test_other_sources_are_refused(tmp_path):
    (tmp_path / "grid.p").touch()
    for source, cause in ((3, "not int"), (tmp_path, "a folder"), (tmp_path / "grid.p", "pandapower.to_json")):
        with pytest.raises(PfdfError, match=cause):
            pfdf.read_network(source)


@pytest.mark.parametrize(
    ("table", "at", "value", "note"),
    [
        ("bus", np.s_[:, 9], 0, None),
        ("branch", np.s_[:, 5], 0, None),
        ("branch", np.s_[2, :2], (10, 20), None),
        ("bus", np.s_[1, 1], 3, "Several reference buses, each holding its own voltage and angle: 10, 20."),
        ("gen", np.s_[0, 7], 0, "Reference buses with no unit in service, taken as load buses: 10."),
        ("bus", np.s_[2, 1], 4, "Isolated buses, left out with their 90 MW of load: 30."),
    ],
    ids=["no base voltage", "no ratings", "parallel", "two references", "reference with no unit", "isolated"],
)
def test_odd_grids_match_pypower_and_are_noted(table, at, value, note):
    case = three_buses()
    case[table][at] = value
    network, live = pfdf.read_network(case), case["bus"][:, 1] != 4
    np.testing.assert_allclose(pfdf.power_flow(network).vm_pu[live], pypower_voltages(case)[live], atol=1e-9)
    assert [found[: len(note or "")] for found in network.notes] == ([note] if note else [])


def test_a_branch_with_no_impedance_gives_the_answer_of_the_merged_buses():
    case = three_buses()
    split = case | {"bus": np.vstack([case["bus"], case["bus"][2]]), "branch": case["branch"][[0, 1, 2, 2]]}
    split["bus"][2, 2:6], split["bus"][3, 0] = 0, 31
    split["branch"][3, :5] = 30, 31, 0, 0, 0
    network = pfdf.read_network(split)
    flow = pfdf.power_flow(network)
    np.testing.assert_allclose(flow.vm_pu, pypower_voltages(case)[[0, 1, 2, 2]], atol=1e-7)
    assert flow.p_from_mw[3] == pytest.approx(90, abs=1e-4)
    assert network.notes == ("Branches with no impedance, taken as bus couplers: 4.",)


def test_costs_and_emergency_ratings(tmp_path):
    costs = "mpc.gencost = [2 0 0 3 0.1 20 5 0; 1 0 0 2 0 0 80 2400];\nmpc.branch(2, 7:8) = [110 125];"
    network = read_text_as(tmp_path, "a.m", CASE + costs)
    assert (network._costs[0].coefficients, network._costs[1].points) == ((5, 20, 0.1), ((0, 0), (80, 2400)))
    assert network._emergency_mva.tolist() == [[0, 110, 0], [0, 125, 0]]
    faulty = read_text_as(tmp_path, "a.m", CASE + costs.replace("1 0 0 2", "1 0 0 3"))
    assert (list(faulty._costs), faulty.notes) == (
        [0],
        ("Rows of gencost that describe no cost, and are left unused: 2.",),
    )
