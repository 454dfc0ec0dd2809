import re
from dataclasses import replace

import pandas as pd
from made_results import made_result

import pfdf
from pfdf.cli import main
from pfdf.operation.outputs.names import describe
from pfdf.report.findings import Findings, records
from pfdf.report.names import input_words, output_words
from pfdf.report.problems import worst_problems
from pfdf.report.ranking import by_consequence


def test_lost_load_leads_then_energy_then_depth_and_the_rarest_come_last():
    nan = float("nan")
    rows = pd.DataFrame(
        [
            ("vm:1", 0.9, 0.0006, nan),
            ("vm:2", 0.01, 0.05, nan),
            ("loading:1", 0.5, 1.0, 100.0),
            ("loading:2", 0.3, 37.0, 9000.0),
            ("lost:system", 1e-4, 5.0, 4.0),
            ("shed:system", 1e-8, 900.0, 0.1),
        ],
        columns=["output", "probability", "expected_excess", "excess_mwh_per_year"],
    ).assign(cut_off_probability=0.0, limit=1.0)
    assert list(by_consequence(rows).output) == ["lost:system", "loading:2", "loading:1", "vm:2", "vm:1", "shed:system"]


def test_what_nearly_always_holds_has_no_events():
    findings = Findings(made_result({"vm:5": (1.13, 0.01)}))
    assert findings.statement(records(findings.violated)[0]).endswith("nearly all the time: all but 12 hours a year.")
    assert findings.limits(findings.violated).rows[0][-2:] == ["-", "nearly always"]


def test_rows_under_a_minute_a_year_are_one_line(monkeypatch, capsys):
    result = made_result({"vm:5": (0.94, 0.02), "loading:3": (50.0, 10.0), "loading:4": (49.0, 10.0)})
    monkeypatch.setattr(pfdf, "load_result", lambda path: result)
    main(["show", "saved.pfdf"])
    text = capsys.readouterr().out
    assert "2 more limits: each violated for under a minute a year" in text and "loading:3" not in text
    main(["show", "saved.pfdf", "--all"])
    assert "loading:3" in capsys.readouterr().out


def test_a_long_table_is_cut_but_keeps_the_worst_of_each_kind(monkeypatch, capsys):
    result = made_result({f"loading:{k}": (100.0 + k, 10.0) for k in range(1, 7)} | {"vm:5": (0.9, 0.02)})
    monkeypatch.setattr("pfdf.commands.printing._LIMITS", 2)
    monkeypatch.setattr(pfdf, "load_result", lambda path: result)
    main(["show", "saved.pfdf"])
    text = capsys.readouterr().out
    assert "4 more limits of less consequence" in text and "vm:5" in text and "loading:6" in text


def test_a_series_without_a_name_goes_by_what_it_moves_and_shares_stay_within_the_whole():
    times = pd.date_range("2025-01-01", periods=40, freq="h")
    level = pd.Series([0.8, 1.0, 1.2, 1.4] * 10, times, name="2")
    study = pfdf.Study(
        pfdf.load_study("ieee14").network,
        load={"buses": [14], "process": {"series": level}},
        profiles={("gen", "p_mw"): pd.DataFrame({2: 40 * level**2})},
        limit={"output": "p:17", "above": 11},
    )
    assert input_words(study._model, "gen 2 p_mw").startswith("output of generator 2 (bus 2)")
    (why,) = [one.why for one in worst_problems(Findings(pfdf.solve(study)), study) if one.row.output == "p:17"]
    assert why.startswith("High load at bus 14")
    assert sum(map(int, re.findall(r"(\d+)%", why))) <= 100


def test_an_identifier_is_no_name():
    network, uuid = pfdf.load_study("ieee14").network, "_17086487-56ba-4979-b8de-064025a6b4da"
    network = replace(network, branches=replace(network.branches, label=(uuid, *network.branches.label[1:])))
    assert describe(network, f"loading:{uuid}") == "branch (1-2)"
    assert output_words(network, f"loading:{uuid}") == "loading:1-2"
