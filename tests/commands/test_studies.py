import re
import tomllib
from pathlib import Path

import command_line
import numpy as np
import pandas as pd
import pytest
from command_line import STUDY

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
