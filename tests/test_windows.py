"""What differs on Windows: files that are open, code pages, and the shell. tools/check_windows.py runs these."""

import json
import os
import subprocess
import sys
from pathlib import Path

import command_line
import pandas as pd
import pytest

import pfdf
from pfdf._files import write_text

pfdf_command = command_line.pfdf_command
pytestmark = pytest.mark.skipif(os.name != "nt", reason="only on Windows")

FOLDER = "Études du réseau, Łódź"


def test_a_table_that_is_open_is_refused_before_the_run(pfdf_command):
    Path("table.csv").write_bytes(b"old")
    with Path("table.csv").open("rb"):
        run = pfdf_command("run s.toml --csv table.csv")
    assert (run.status, run.out) == (1, "")
    assert "table.csv: cannot be written: it is open in another program; close it" in run.err
    assert Path("table.csv").read_bytes() == b"old"
    assert pfdf_command("run s.toml --csv table.csv").status == 0


def test_a_result_is_kept_beside_a_file_that_was_opened_during_the_run(tmp_path):
    result, path = pfdf.adequacy(pfdf.load_study("rts79-adequacy")), tmp_path / "indices.csv"
    path.write_bytes(b"old")
    with path.open("rb"), pytest.raises(pfdf.PfdfError, match="open in another program") as caught:
        pfdf.export_result(result, path)
    [spare] = set(tmp_path.iterdir()) - {path}
    assert spare.name in str(caught.value)
    assert pd.read_csv(spare).lole_h[0] == pytest.approx(result.lole_h)
    assert path.read_bytes() == b"old"


def test_a_file_that_is_open_for_a_moment_is_replaced(tmp_path, monkeypatch):
    path = tmp_path / "table.csv"
    path.write_bytes(b"old")
    with path.open("rb") as scanner:
        monkeypatch.setattr("time.sleep", lambda seconds: seconds and scanner.close())
        write_text(path, "new")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"new"]


def test_no_file_stays_open_after_a_run(pfdf_command, tmp_path):
    assert pfdf_command("simulate s.toml --years 0.1 --checkpoint c.npz --save r.pfdf").status == 0
    kept = pfdf.load_result("r.pfdf"), pfdf.load_study("s.toml")
    for file in tmp_path.iterdir():
        file.unlink()
    assert kept[0].study_name == kept[1].name


@pytest.mark.parametrize("code_page", ["cp1252", "cp437"])
def test_a_session_with_accents_and_spaces_in_a_narrow_code_page(tmp_path, code_page):
    def typed(line):
        variables = os.environ | {"PYTHONIOENCODING": code_page}
        command = f'"{sys.executable}" -m {line}'
        done = subprocess.run(command, shell=True, cwd=folder, env=variables, capture_output=True, check=False)
        assert done.returncode == 0, done.stderr
        return done.stdout

    folder = tmp_path / FOLDER
    folder.mkdir()
    typed('pfdf cases ieee14 "mes données"')
    hours = pd.date_range("2025-01-01", periods=48, freq="h", name="date")
    demand = pd.DataFrame({"été": 150.5 + 4 * hours.hour}, index=hours)
    demand.to_csv(folder / "charge d'été.csv", sep=";", decimal=",", encoding="cp1252")
    started = typed(r"""pfdf init "mes données\ieee14-grid.m" "charge d'été.csv" --load été -o "mon été.toml" """)
    typed(started.decode(code_page).rpartition("Next: ")[2].strip() + f' --save "{folder / "Łódź.pfdf"}"')
    assert "mon été" in (folder / "mon été.html").read_text(encoding="utf-8")
    assert typed("pfdf show Łódź.pfdf").decode(code_page).startswith("mon été: ")
    assert json.loads(typed("pfdf show Łódź.pfdf --json -").decode("utf-8"))["study_name"] == "mon été"
