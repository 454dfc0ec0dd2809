import re
import shlex
import tomllib
from pathlib import Path

import command_line
import numpy as np
import pandas as pd
import pytest
from command_line import STUDY
from series_samples import csv_text

import pfdf

pfdf_command = command_line.pfdf_command


def write_series(path, columns, **options):
    wave = 0.75 + 0.25 * np.cos(np.arange(48) * np.pi / 12)
    table = pd.DataFrame({name: peak * wave for name, peak in columns.items()})
    table.insert(0, "time", pd.date_range("2023-01-01", periods=48, freq="h"))
    table.to_csv(path, index=False, **options)


def peak_state(study):
    model = study._model
    return model.operating_points(model.inputs[0].values[:1].T)


def test_init_attaches_each_column_as_it_says(pfdf_command):
    columns = {"Air temperature": 20, "Total demand [MW]": 900, "Bus 4 (kW)": 5000, "Wind bus 9 (MW)": 30, "PV": 3}
    write_series("my data.csv", columns)
    Path("out").mkdir()
    run = pfdf_command("init grid.m", "my data.csv", "-o", "out/mine.toml")
    assert run.status == 0
    assert 'Not used: "Air temperature", "PV"' in run.out
    study = pfdf.load_study("out/mine.toml")
    state, expected = peak_state(study), study.network.buses.pd_mw.copy()
    expected[3] = 5
    np.testing.assert_allclose(state.demand_mva[:, 0].real, expected)
    np.testing.assert_allclose(state.injection_mva[:, 0], 30 * (np.arange(14) == 8))
    assert pfdf_command("run out/mine.toml").status == 0


def test_the_commented_examples_work_once_their_marks_are_removed(pfdf_command):
    write_series("m.csv", {"load": 1, "PV (MW)": 3, "speed (m/s)": 12, 'zone "B"': 4})
    pfdf_command("init grid.m m.csv")
    text = Path("grid.toml").read_text(encoding="utf-8")
    Path("grid.toml").write_text(re.sub(r"(?m)^# (?=\[|\w+ = )", "", text), encoding="utf-8")
    model = pfdf.load_study("grid.toml")._model
    assert (len(model.unit_rows), len(model.outage_rows), model.injection_map.nnz) == (1, 1, 2)
    assert "Second circuit" in pfdf_command("compare-options grid.toml").out


def test_init_without_a_series_says_that_its_loads_are_made_up(pfdf_command):
    assert "made-up" in pfdf_command("init grid.m").out
    assert len(pfdf.load_study("grid.toml")._model.inputs) == 1


def test_init_gives_a_feeder_a_band_and_leaves_its_small_units_alone(pfdf_command):
    buses = "; ".join(f"{k} {3 if k == 1 else 1} 2 0 0 0 1 1 0 20 1 Inf 0" for k in (1, 2, 3))
    units = "; ".join(f"{k} 1 0 9 -9 1 10 1 9 0" for k in (1, 2, 3))
    lines = "; ".join(f"{k} {k + 1} 0.01 0.02 0 0 0 0 0 0 1" for k in (1, 2))
    tables = f"mpc.bus = [{buses}];\nmpc.gen = [{units}];\nmpc.branch = [{lines}];\n"
    Path("mv.m").write_text(f"function mpc = mv\nmpc.version = '2';\nmpc.baseMVA = 10;\n{tables}", encoding="utf-8")
    assert "0.95 to 1.05 p.u. is assumed" in pfdf_command("init mv.m").out
    assert tomllib.loads(Path("mv.toml").read_text(encoding="utf-8"))["balance"] == {"mode": "slack"}


def test_init_passes_on_the_key_that_settles_an_ambiguous_file(pfdf_command):
    write_series("m.csv", {"a": 1, "b [MW]": 2}, date_format="%d/%m/%Y %H:%M")
    run = pfdf_command("init grid.m m.csv")
    assert (run.status, Path("grid.toml").exists()) == (1, False)
    assert "date_order" in run.err
    assert "--set" in run.err
    assert 'did you mean "date_order"' in pfdf_command("init grid.m m.csv --set dateorder=dmy").err
    assert 'called "c"' in pfdf_command("init grid.m m.csv --set date_order=dmy --load c").err
    assert 'The loads follow "b"' in pfdf_command("init grid.m m.csv --set date_order=dmy --load B_mw").out


def test_init_replaces_a_file_only_when_forced(pfdf_command):
    assert pfdf_command("init grid.m -o s.toml").status == 1
    assert Path("s.toml").read_text(encoding="utf-8") == STUDY
    assert pfdf_command("init grid.m -o grid.m --force").status == 1
    assert pfdf_command("init grid.m -o s.toml --force").status == 0
    assert Path("s.toml").read_text(encoding="utf-8") != STUDY


def test_check_passes_a_good_study(pfdf_command):
    run = pfdf_command("check s.toml")
    assert run.status == 0
    assert "Base case: it solves" in run.out


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (STUDY.replace("mttr_h", "mtr_h").replace("rows = [2]", "rows = [99]"), ["problems", "mtr_h", "generator 99"]),
        ("load_scale = 9\n" + STUDY, ["base case"]),
    ],
    ids=["several faults", "no solution"],
)
def test_check_lists_every_fault(pfdf_command, text, words):
    Path("s.toml").write_text(text, encoding="utf-8")
    run = pfdf_command("check s.toml")
    assert run.status == 1
    assert [word for word in words if word not in run.err] == []


def test_cases_copies_a_study_that_loads_and_keeps_the_users_edits(pfdf_command):
    assert pfdf_command("cases").row("rts79")
    assert pfdf_command("cases ieee14 mine").status == pfdf_command("cases ieee14 mine").status == 0
    assert len(pfdf.load_study("mine/ieee14.toml").network.buses) == 14
    Path("mine/ieee14.toml").write_text("# edited", encoding="utf-8")
    assert "--force" in pfdf_command("cases ieee14 mine").err
    assert Path("mine/ieee14.toml").read_text(encoding="utf-8") == "# edited"
    assert 'did you mean "rts79"' in pfdf_command("cases rts97").err


def name_the_buses(names):
    cells = "".join(f"'{names.get(k, f'B{k}')}';" for k in range(1, 15))
    with Path("grid.m").open("a", encoding="utf-8") as file:
        file.write(f"mpc.bus_name = {{{cells}}};\nmpc.gen_name = {{'A'; 'Mill Dam'; 'Ridge 2'; 'D'; 'E'}};\n")


def test_init_prefers_actual_values_and_the_column_that_sums_the_others(pfdf_command):
    for columns, chosen in [
        ({"Day-ahead Total Load Forecast [MW] - BZN|X": 5, "Actual Total Load [MW] - BZN|X": 6}, "Actual Total"),
        ({"Load forecast": 5, "Actual": 6}, "Actual"),
        ({"COAST": 2, "EAST": 3, "WEST": 4, "ERCOT": 9}, "ERCOT"),
        ({"ENGLAND_WALES_DEMAND": 5, "ND": 6, "TSD": 7, "EMBEDDED_WIND_CAPACITY": 3}, "ND"),
        ({"STATIONS_ID": 5, "Load forecast": 6}, "Load forecast"),
    ]:
        write_series("m.csv", columns)
        assert f'The loads follow "{chosen}' in pfdf_command("init grid.m m.csv --force").out


def test_init_matches_buses_and_plants_by_name(pfdf_command):
    name_the_buses({4: "Hill Top", 5: "Hill", 9: "Port"})
    columns = {"Hill forecast (MW)": 1, "HILL_TOP load (MW)": 30, "hill (kWh)": 6000, "Port Royal (MW)": 2}
    write_series("m.csv", columns | {"MILL_DAM (MW)": 25, "Wind Ridge 2": 0.5})
    run = pfdf_command("init grid.m m.csv")
    assert 'Not used: "Hill forecast" (a forecast), "Port Royal"' in run.out
    model = pfdf.load_study("grid.toml")._model
    signals = np.zeros((len(model.mean), 1)) + model.mean[:, None]
    signals[model.series_signals, 0] = model.series.values[0]
    state = model.operating_points(signals)
    np.testing.assert_allclose(state.demand_mva.real[3:5, 0], [30, 6])
    ridge = 0.5 * model.network.generators.pmax_mw[2]
    np.testing.assert_allclose(model.dispatch(signals).generation_mw[1:3, 0], [25, ridge])


@pytest.mark.parametrize("names", [("1", "2"), ("Area 1 load", "Region 2")])
def test_init_matches_areas(pfdf_command, names):
    text = Path("grid.m").read_text(encoding="utf-8")
    text = re.sub(r"(?m)^(\s*1[34]\s+1(?:\s+\S+){4}\s+)1(?=\s)", r"\g<1>2", text, count=2)
    Path("grid.m").write_text(text, encoding="utf-8")
    write_series("m.csv", {f"{names[0]} (MW)": 200, f"{names[1]} (MW)": 40})
    assert "is the load of area 2 (2 buses), as measured" in pfdf_command("init grid.m m.csv").out
    demand = peak_state(pfdf.load_study("grid.toml")).demand_mva.real[:, 0]
    np.testing.assert_allclose([demand[:12].sum(), demand[12:].sum()], [200, 40])


def test_init_reads_a_long_table_and_a_day_to_a_row(pfdf_command):
    rows = [(f"2023-01-2{day}", bus, *(bus + day + np.arange(24) / 10)) for day in (0, 1) for bus in (4, 5)]
    Path("m.csv").write_text(csv_text(",".join(["Date", "Bus", *map(str, range(1, 25))]), rows), encoding="utf-8")
    assert '"Bus 5" is the load at bus 5' in pfdf_command("init grid.m m.csv").out
    facts = "48 values from 2023-01-20 00:00 to 2023-01-21 23:00; step 1 h; no gaps; range 5 to 8.3, mean 6.65."
    assert facts in pfdf_command("check grid.toml").out
    assert facts in pfdf_command("init grid.m m.csv --force --set where={Bus=5}").out


@pytest.mark.parametrize("cell", ["-999", "off line"])
def test_the_flag_that_init_advises_works_and_check_shows_the_gap(pfdf_command, cell):
    Path("m.csv").write_text(f"load\n5\n6\n{cell}\n{cell}\n7\n6\n", encoding="utf-8")
    flags = shlex.split(re.search(r"--set .*", pfdf_command("init grid.m m.csv").err)[0])
    assert pfdf_command("init grid.m m.csv", *flags).status == 0
    assert "4 values without dates; step 1 h; 1 gap of 2 h in all; range 5 to 7" in pfdf_command("check grid.toml").out


def test_init_keeps_a_networks_ratings_in_current_and_its_profiles(pfdf_command):
    pandapower = pytest.importorskip("pandapower")
    from pandapower.control import ConstControl
    from pandapower.timeseries import DFData

    net = pandapower.create_empty_network()
    buses = pandapower.create_buses(net, 2, 20)
    pandapower.create_ext_grid(net, buses[0])
    pandapower.create_line_from_parameters(net, *buses, 1, 0.1, 0.1, 0, 0.2)
    pandapower.create_load(net, buses[1], 1)
    ConstControl(net, "load", "p_mw", 0, profile_name="a", data_source=DFData(pd.DataFrame({"a": [1.0, 3, 2]})))
    pandapower.to_json(net, "net.json")
    assert "own profiles are used: p_mw of 1 load" in pfdf_command("init net.json").out
    model = pfdf.load_study("net.toml")._model
    assert model.ratings.by_current
    np.testing.assert_allclose(model.operating_points(model.series.values.T).demand_mva.real[1], [1, 3, 2])
    write_series("m.csv", {"load": 5})
    assert pfdf_command("init net.json m.csv --force").status == 0
    assert len(pfdf.load_study("net.toml")._model.series.values) == 48
    assert "rating_basis" not in pfdf_command("init grid.m").out + Path("grid.toml").read_text(encoding="utf-8")
