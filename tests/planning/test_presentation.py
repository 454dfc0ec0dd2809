"""The planning tables as commands, files, plots and pages, and the problems that a report leads with."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from command_line import pfdf_command  # noqa: F401
from matplotlib.figure import Figure
from replays import LIMITS, two_zones, violated
from small_studies import grid

import pfdf
from pfdf.report import pictures
from pfdf.report.findings import Findings
from pfdf.report.planning_plots import month_by_hour
from pfdf.report.problems import worst_problems

AWKWARD = "=<script>$x_$"


@pytest.mark.parametrize(
    ("line", "words", "maker"),
    [
        ("events s.toml --years 0.1", "In the longest, branch 1 (1-2) is overloaded", "events"),
        ("any-violation s.toml --years 0.1", "Any overload", "any-violation"),
        ("timed-limits s.toml --years 0.1", "No limit has a time allowance.", "timed-limits"),
        ("contingencies s.toml --samples 50 --outages failing", "With generator 2 (bus 2) out", "contingencies"),
        ("hosting-capacity s.toml --buses 1,14 --years 0.02 --added-only", "unbounded", "hosting-capacity"),
    ],
)
def test_commands(pfdf_command, line, words, maker):  # noqa: F811
    run = pfdf_command(line, "--json", "t.json", "--csv", "t.csv")
    assert run.status == 0 and words in run.out
    document = json.loads(Path("t.json").read_text(encoding="utf-8"))
    assert document["format"] == f"pfdf-{maker}-export" and len(document["rows"]) == len(pd.read_csv("t.csv"))


def test_a_newcomer_from_a_file(pfdf_command):  # noqa: F811
    times = pd.date_range("2025-01-01", periods=48, freq="h", name="time")
    pd.DataFrame({"sun": 7.0 * (times.hour == 12), "other": 1.0}, times).to_csv("sun.csv")
    line = "hosting-capacity s.toml --buses 14 --years 0.02 --added-only --series sun.csv"
    assert "name one of its columns with --column: sun, other" in pfdf_command(line).err
    assert "Bus 14 can take a new injection of" in pfdf_command(line, "--column", "sun").out
    assert "an input of this command" in pfdf_command(line, "--column", "sun", "--csv", "sun.csv").err


def test_the_map_counts_each_violated_hour_once():
    study = two_zones(1000, gap=[5])
    times, union = pd.DatetimeIndex(study._model.series.times), np.any(list(violated(study).values()), axis=0)
    expected = np.zeros((12, 24))
    np.add.at(expected, (times.month - 1, times.hour), union)
    assert month_by_hour(pfdf.events(study)).tolist() == expected.tolist()


def test_plots_files_and_pages_keep_names_as_text(tmp_path, monkeypatch):
    study = two_zones(
        48, branch={"rows": [3, 4], "group": AWKWARD}, limit=[*LIMITS, {"branches": [1], "allowed_minutes": 90}]
    )
    outages, capacity = (
        pfdf.contingencies(study, outages=AWKWARD),
        pfdf.hosting_capacity(study, [1, 14], added_only=True),
    )
    tables = [pfdf.events(study), pfdf.any_violation(study), pfdf.timed_limits(study), outages, capacity]
    figures = [pfdf.plot_planning(table, study=study, figure=Figure()) for table in tables]
    assert [len(figure.axes) for figure in figures] == [3, 2, 1, 1, 2]
    assert figures[3].axes[0].patches[0].get_width() == outages.added_hours_per_year.max()
    figures[3].savefig(tmp_path / "outages.svg")
    for table in tables:
        pfdf.plot_planning(table.head(0), figure=Figure())
    pfdf.export_result(outages, tmp_path / "t.csv")
    assert set(pd.read_csv(tmp_path / "t.csv").outage) == {f"'{AWKWARD}"}
    monkeypatch.setattr(pictures, "_svg", lambda *_: "data:,")
    pfdf.write_report(pfdf.solve(study), tmp_path / "r.html", study=study, tables=[outages, capacity])
    pfdf.write_report(outages, tmp_path / "t.html")
    whole, alone = ((tmp_path / name).read_text(encoding="utf-8") for name in ("r.html", "t.html"))
    assert all("<script>" not in page and "=&lt;script&gt;$x_$" in page for page in (whole, alone))
    parts = [
        "How sure",
        'id="limits"',
        'id="any_violation"',
        'id="events"',
        'id="timed_limits"',
        'id="contingencies"',
        'id="hosting_capacity"',
    ]
    assert sorted(parts, key=whole.index) == parts
    with pytest.raises(pfdf.PfdfError, match="takes the table of events"):
        pfdf.plot_planning(pd.DataFrame({"bus": [1]}))


def test_problems_group_the_limits_that_share_a_cause():
    """Summer evenings overload branches 1 and 2. Losing branch 20 overloads branch 17 and sinks bus 14, at any time."""
    times = pd.date_range("2025-01-01", periods=8760, freq="h")
    evening = pd.Series(0.8 + 0.4 * (times.month.isin([6, 7]) & times.hour.isin([17, 18, 19])), times, name="town")
    ratings = [{"branches": [row], "rating_mva": mva} for row, mva in ((1, 170), (2, 80), (17, 12.4))]
    study = pfdf.Study(
        grid(),
        load={"buses": [2, 3, 4, 5], "process": {"series": evening}},
        branch={"rows": [20], "process": {"failures_per_year": 1, "mttr_h": 10}},
        limit=[*LIMITS[:2], *ratings, {"buses": [14], "vmin_pu": 1.027}],
    )
    outputs = ["loading:1", "loading:2", "loading:17", "vm:14"]
    first, second = worst_problems(Findings(pfdf.solve(study, outputs=outputs, effort=0.1)), study)
    assert [{row.output for row in (one.row, *one.others)} for one in (first, second)] == [
        set(outputs[:2]),
        set(outputs[2:]),
    ]
    assert first.when == "Mostly from June to July; mostly between 17:00 and 20:00."
    assert first.why.startswith("High") and "town" in first.why
    assert second.when == "All through the year; at any hour."
    assert second.why.startswith("The outage of branch 20 (13-14)")
