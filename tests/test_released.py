"""What was written for pfdf 0.1.0, or by it, still works."""

import runpy
import shutil
from pathlib import Path

import pandas as pd
import pytest

import pfdf
from pfdf.cli import main

TESTS = Path(__file__).parent
FIXTURES = TESTS / "fixtures"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_script_that_uses_the_whole_interface_runs():
    runpy.run_path(str(FIXTURES / "released_script.py"), run_name="__main__")


def test_a_study_that_init_wrote_gives_the_same_hours():
    """The load is at the network's own for 8 hours a day, and at 180/259 of it for the others."""
    assert main(["cases", "ieee14", "copy"]) == 0
    for name in ("day.toml", "demand.csv"):
        shutil.copy(FIXTURES / "released" / name, name)
    found = pfdf.solve(pfdf.load_study("day.toml"), outputs=["vm:7"]).violations()
    saved = pfdf.load_result(FIXTURES / "released" / "run.pfdf").violations()
    columns = ["limit", "hours_per_year", "events_per_year"]
    pd.testing.assert_frame_equal(found[columns], saved[columns], rtol=1e-3)


@pytest.mark.parametrize("path", sorted(TESTS.glob("fixtures/released/*.pfdf")), ids=lambda path: path.name)
def test_a_saved_result_is_shown_and_saved_again(path):
    assert main(["show", str(path), "--all", "--json", "shown.json", "--csv", "shown.csv"]) == 0
    result = pfdf.load_result(path)
    pfdf.save_result(result, "again.pfdf")
    pd.testing.assert_frame_equal(pfdf.load_result("again.pfdf").violations(), result.violations())
    assert list(pd.read_csv("shown.csv").output) == list(result.violations().output)
