"""What was written for a released version of pfdf, or by it, still works."""

import runpy
import shutil
from pathlib import Path

import pandas as pd
import pytest

import pfdf
from pfdf.cli import main

FIXTURES = Path(__file__).with_name("fixtures")
FIRST, SECOND = FIXTURES / "released_0_1", FIXTURES / "released_0_2"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("version", ["0_1", "0_2"])
def test_a_script_that_uses_the_whole_interface_runs(version):
    runpy.run_path(str(FIXTURES / f"released_script_{version}.py"), run_name="__main__")


@pytest.mark.parametrize(
    ("study", "result"), [(FIRST / "day.toml", "run.pfdf"), (SECOND / "evenings.toml", "simulated.pfdf")]
)
def test_a_study_that_init_wrote_gives_the_same_hours(study, result):
    """The load is at the network's own for 8 hours a day, and at 180/259 of it for the others."""
    assert main(["cases", "ieee14", "copy"]) == 0
    for name in (study.name, "demand.csv"):
        shutil.copy(study.with_name(name), name)
    found = pfdf.solve(pfdf.load_study(study.name), outputs=["vm:7"]).violations()
    saved = pfdf.load_result(study.with_name(result)).violations()
    columns = ["limit", "hours_per_year", "events_per_year"]
    pd.testing.assert_frame_equal(found[columns], saved[columns], rtol=1e-3)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("released_*/*.pfdf")), ids=lambda path: path.name)
def test_a_saved_result_is_shown_and_saved_again(path):
    assert main(["show", str(path), "--all", "--json", "shown.json", "--csv", "shown.csv"]) == 0
    pfdf.save_result(pfdf.load_result(path), "again.pfdf")
    assert main(["show", "again.pfdf", "--json", "again.json"]) == 0
    assert Path("again.json").read_bytes() == Path("shown.json").read_bytes()


@pytest.mark.parametrize("path", sorted(SECOND.glob("*.pfdf")), ids=lambda path: path.name)
def test_a_saved_result_gives_the_table_that_its_own_version_exported(path):
    """Today's table has more columns at its end, and a row for the states with no solution."""
    pfdf.export_result(pfdf.load_result(path), "table.csv")
    table, exported = pd.read_csv("table.csv"), pd.read_csv(path.with_suffix(".csv"))
    table = table[table.iloc[:, 0] != "unsolved:system"].reset_index(drop=True)
    pd.testing.assert_frame_equal(table.iloc[:, : exported.shape[1]], exported)


def test_a_saved_network_of_the_second_version_keeps_its_controls_and_profiles():
    """It came from pandapower, with costs, a tap changer, a switched shunt and a profile."""
    saved = pfdf.load_result(SECOND / "town.pfdf")
    study = pfdf.Study(saved.network, rating_basis="current", limit={"buses": "all", "vmax_pu": 1.0})
    found = pfdf.solve(study)
    assert {name: found[name].mean for name in saved} == pytest.approx({name: saved[name].mean for name in saved})
    assert len(pfdf.power_flow(saved.network, controls=True).controls) == 2
