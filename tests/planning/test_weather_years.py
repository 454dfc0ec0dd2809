"""Each weather year, against counts made with pandas."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from remedied import case, remedied

import pfdf
from pfdf.cli import main
from pfdf.io.builtin import builtin_files
from pfdf.report.findings import Findings
from pfdf.report.planning_findings import summarise
from pfdf.report.planning_page import replayed_tables

DAYS = pd.date_range("2018-12-20", "2022-12-31", freq="D")
HARSH = DAYS.year.map({2018: 0, 2019: 0, 2020: 5, 2021: 25, 2022: -30}).to_numpy()
LOAD_MW = pd.Series(
    75 + HARSH + 20 * np.cos(DAYS.day_of_year / 58) + np.random.default_rng(0).normal(0, 5, len(DAYS)), DAYS
)


def feeder(**keys):
    grid = case([0, 1], [(1, 100, 500, 10)], [(1, 2, 0.001, 100)])
    grid["bus"][:, 3] = 0
    return remedied(grid, load={"buses": [2], "process": {"series": LOAD_MW}}, **keys)


def by_year(daily):
    return (8760 * daily.groupby(DAYS.year).mean())[1:].tolist()


def test_each_year_beside_the_mean():
    table = pfdf.weather_years(feeder())
    rows, over = table.query("output == 'loading:1'"), LOAD_MW > 100
    assert rows.year.tolist() == ["2019", "2020", "2021", "2022"]
    assert rows.hours_per_year.tolist() == pytest.approx(by_year(over))
    assert rows.excess_mwh_per_year.tolist() == pytest.approx(by_year((LOAD_MW - 100).clip(0)), rel=1e-3)
    entries = over.groupby(DAYS.year).transform(lambda own: own & ~np.roll(own, 1))
    assert rows.events_per_year.tolist() == pytest.approx(by_year(entries / 24))
    assert rows.mean_hours_per_year.tolist() == pytest.approx([np.mean(by_year(over))] * 4)
    assert table.query("worst").year.tolist() == ["2021", "2021"]
    assert not table.hours_error.any() and table.attrs["notes"][-1].endswith("left out: 2018 (288 h).")
    assert pfdf.weather_years(feeder(), first_month=7).year.unique().tolist() == ["2019/20", "2020/21", "2021/22"]


def test_a_remedy_gives_the_lost_energy_and_the_cost_and_a_store_saves_some():
    study = feeder(remedy={"flow": "dc"})
    table, lost_mwh = pfdf.weather_years(study), by_year((LOAD_MW - 100).clip(0))
    assert table.query("output == 'shed:system'").excess_mwh_per_year.tolist() == pytest.approx(lost_mwh)
    assert table.query("output == 'any'").cost_per_year.tolist() == pytest.approx(np.multiply(1e4, lost_mwh))
    stored = pfdf.weather_years(study.replace(storage={"bus": 2, "power_mw": 5, "energy_mwh": 1e6}))
    saved = stored.query("output == 'shed:system'").excess_mwh_per_year
    assert saved.tolist() == pytest.approx(by_year((LOAD_MW - 105).clip(0)))


@pytest.mark.parametrize("process", [{"mttf_h": 90, "mttr_h": 10}, {"outage_probability": 0.1}])
def test_random_inputs_are_simulated_with_errors(process):
    table = pfdf.weather_years(feeder(injection={"bus": 2, "p_mw": 60, "process": process}), repeats=20)
    rows = table.query("output == 'loading:1'")
    assert (
        np.abs(rows.hours_per_year - np.multiply(0.1, by_year(LOAD_MW > 100)))[1:] <= 4 * rows.hours_error[1:]
    ).all()
    assert 0 < rows.hours_error.max() < 0.15 * rows.hours_per_year.max()


def test_the_command_and_the_reports(tmp_path, capsys):
    (LOAD_MW / 85).rename("load").to_csv(tmp_path / "load.csv", index_label="time")
    grid = builtin_files("ieee14")[0].with_name("ieee14-grid.m").as_posix()
    (path := tmp_path / "years.toml").write_text(
        f'version = 1\nnetwork = "{grid}"\n[[limit]]\noutput = "s:1"\nabove = 190\n'
        '[[load]]\nbuses = "all"\nprocess = { file = "load.csv", column = "load" }\n'
    )
    assert main(["weather-years", str(path), "--csv", str(tmp_path / "years.csv")]) == 0
    assert "The worst of 4 years is 2021" in capsys.readouterr().out
    assert len(pd.read_csv(tmp_path / "years.csv").year.unique()) == 4
    study = pfdf.load_study(path)
    by_year, *_ = replayed_tables(Findings(pfdf.solve(study, outputs=["s:1"])), study)
    assert summarise(by_year).headline.startswith("The worst of 4 years is 2021: branch 1 (1-2)")
    assert len(pfdf.plot_planning(pfdf.weather_years(feeder()), figure=Figure()).axes[0].patches) == 4


def test_bad_input():
    with pytest.raises(pfdf.PfdfError, match="cover a whole year, and the study has none"):
        pfdf.weather_years(pfdf.load_study("ieee14"))
    with pytest.raises(pfdf.PfdfError, match="first_month must be at most 12"):
        pfdf.weather_years(feeder(), first_month=13)
