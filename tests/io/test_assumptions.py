"""What a result ignored of its input is printed with it, saved and exported, and nothing is then called exact."""

import json

import pandas as pd

import pfdf
from pfdf.cli import main

CASE = """function mpc = two
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.1 0.9; 2 1 80 0 0 0 1 1 0 110 1 1.1 0.9];
mpc.gen = [1 0 0 99 -99 1 100 1 999 0];
mpc.branch = [1 2 0 0.1 0 100 0 0 0 0 1 -360 {angle}];
"""
STUDY = """version = 1
network = "two.m"
load = [{ buses = "all", process = { series = [1, 1.5, 1], step_h = 1 } }]
"""


def run(folder, capsys, angle):
    (folder / "two.m").write_text(CASE.format(angle=angle), encoding="utf-8")
    (folder / "a.toml").write_text(STUDY, encoding="utf-8")
    files = {"--report": "a.html", "--json": "a.json", "--csv": "a.csv", "--save": "a.pfdf"}
    main(
        ["run", str(folder / "a.toml"), *(word for flag, name in files.items() for word in (flag, str(folder / name)))]
    )
    return capsys.readouterr().out, (folder / "a.html").read_text(encoding="utf-8")


def test_an_assumption_goes_wherever_the_result_does(tmp_path, capsys):
    printed, page = run(tmp_path, capsys, 360)
    assert "Exact for these inputs" in printed and "with no approximation" in page and "Assumed" not in printed + page
    assert "assumptions" not in pd.read_csv(tmp_path / "a.csv")

    printed, page = run(tmp_path, capsys, 5)
    (assumption,) = pfdf.load_result(tmp_path / "a.pfdf").assumptions
    assert "ANGMAX (row 1)" in assumption
    assert f"Assumed: {assumption}" in " ".join(printed.split()) and f"Assumed:</b> {assumption}" in page
    assert "Exact for" not in printed + page and "with no approximation" not in page
    assert json.loads((tmp_path / "a.json").read_text(encoding="utf-8"))["assumptions"] == [assumption]
    assert set(pd.read_csv(tmp_path / "a.csv").assumptions) == {assumption}
    study = pfdf.load_study(tmp_path / "a.toml")
    assert pfdf.simulate(study, years=0.01, rng=1).violations().attrs["assumptions"] == (assumption,)
    pfdf.export_result(pfdf.events(study), tmp_path / "b.csv")
    assert set(pd.read_csv(tmp_path / "b.csv").assumptions) == {assumption}
