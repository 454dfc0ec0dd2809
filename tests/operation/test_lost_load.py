"""Load on dead and short islands, and states with no solution, in every table. The figures are closed forms."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from line_studies import load_study

import pfdf
from pfdf.operation.compiled import CompiledEvaluator
from pfdf.operation.evaluate import Evaluator
from pfdf.operation.outputs.names import outputs_of
from pfdf.report.findings import Findings, records
from pfdf.report.planning_findings import summarise

FAILS = {"mttf_h": 90, "mttr_h": 10}
DAY = {"buses": "all", "process": {"series": [0.5, 1.0], "step_h": 12}}
MERIT = {"mode": "merit_order", "costs": {1: 10, 2: 20}}


def feeder(*, slack_mw=500, far_unit_mw=0, far_mw=40, vmin=0.0, **keys):
    """Buses 1, 2 and 3 in a row, with 60 MW at bus 2. The line to bus 3 is out for a tenth of the time."""
    kinds, loads = (3, 1, 2 if far_unit_mw else 1), (0, 60, far_mw)
    bus = [[k + 1, kinds[k], loads[k], 0, 0, 0, 1, 1, 0, 110, 1, 0, vmin] for k in range(3)]
    gen = [[at, 0, 0, 999, -999, 1, 100, 1, mw, 0] for at, mw in ((1, slack_mw), (3, far_unit_mw)) if mw]
    branch = [[k, k + 1, 0, 0.02, 0, 0, 0, 0, 0, 0, 1, -360, 360] for k in (1, 2)]
    tables = {"bus": np.array(bus, float), "gen": np.array(gen, float), "branch": np.array(branch, float)}
    keys = {"load": DAY, "branch": {"rows": [2], "process": FAILS}} | keys
    return pfdf.Study(pfdf.read_network({"baseMVA": 100.0, **tables}), **keys)


@pytest.mark.parametrize("evaluator", [Evaluator, CompiledEvaluator])
@pytest.mark.parametrize(
    ("keys", "by_night_and_day"),
    [
        ({}, [20, 40]),
        ({"injection": {"bus": 3, "p_mw": -6, "process": DAY["process"]}}, [23, 46]),
        ({"far_unit_mw": 25}, [0, 15]),
        ({"far_unit_mw": 25, "controls": True, "reactive_limits": True}, [0, 15]),
        ({"far_unit_mw": 25, "injection": {"bus": 3, "p_mw": 5, "process": DAY["process"]}}, [0, 10]),
        ({"far_unit_mw": 25, "slack_mw": 10}, [0, 15]),
        ({"far_unit_mw": 100, "slack_mw": 45, "balance": MERIT}, [0, 15]),
        # Half of the day's load is shed first, so that the far bus lacks 20 less 10 MW either way.
        ({"far_unit_mw": 10, "slack_mw": 40, "balance": MERIT}, [10, 10]),
    ],
)
def test_what_each_island_lacks(evaluator, keys, by_night_and_day):
    model = feeder(**keys)._model
    signals = np.ones((len(model.mean), 4))
    signals[model.series_signals] = np.tile(model.series.values.T, 2)
    signals[model.outage_signals, 2:] = 0
    found = evaluator(model, outputs_of(model, ["lost"])).values(signals)
    np.testing.assert_allclose([found.values[0], found.load_lost_mw], [[0, 0, *by_night_and_day]] * 2, atol=1e-9)


def test_only_a_study_that_can_lose_load_has_the_output_by_default():
    assert "lost:system" in pfdf.solve(feeder())
    for study in (feeder(far_mw=0), feeder(branch=None)):
        assert "lost:system" not in pfdf.solve(study)
        assert pfdf.solve(study, outputs=["lost"])["lost:system"].mean == 0


def test_a_short_island_is_in_every_table():
    study = feeder(far_unit_mw=25)
    # It begins with a failure by day, or with the morning while the line is out.
    events = 8760 * (0.5 * 0.9 / 90 + 0.1 / 24)
    result = pfdf.solve(study)
    (row,) = records(result.violations())
    assert (row.output, row.probability, row.events_per_year) == pytest.approx(("lost:system", 0.05, events))
    assert (result.load_lost_mw, row.excess_mwh_per_year) == pytest.approx((0.75, 0.75 * 8760))
    assert pfdf.simulate(study, years=5, rng=1).load_lost_mw == pytest.approx(0.75, rel=0.15)
    assert pfdf.any_violation(study, years=5).probability.tolist() == pytest.approx([0.05, 0.05], rel=0.15)
    assert pfdf.events(study, years=0.2).peak.tolist()[0] == pytest.approx(15)
    (outage,) = records(pfdf.contingencies(study, outages="branch 2"))
    assert (outage.outcome, outage.hours_per_year, outage.peak) == pytest.approx(("islands load", 4380, 15))


@pytest.mark.parametrize("keys", [{"years": 0.2}, {"outages": "branch 2"}])
def test_an_island_takes_no_more_new_load_than_its_unit_has_to_spare(keys):
    study = feeder(far_unit_mw=55) if "years" in keys else feeder(far_unit_mw=55, branch=None)
    (row,) = records(pfdf.hosting_capacity(study, [3], load=True, **keys))
    assert row.output == "lost:system" and row.capacity_mw == pytest.approx(15, rel=2e-3)


def test_load_that_an_outage_cuts_off_anyway_bounds_no_newcomer_elsewhere():
    study = feeder(branch=None, limit={"output": "p:1", "above": 130})
    table = pfdf.hosting_capacity(study, [2, 3], load=True, outages="branch 2")
    assert table.capacity_mw.tolist() == pytest.approx([30, 0], abs=0.05)
    assert table.output.tolist() == ["p:1", "lost:system"]


def test_a_dead_bus_is_not_worded_as_a_low_voltage():
    study = feeder(vmin=0.9)
    findings = Findings(pfdf.solve(study))
    assert findings.violated.set_index("output").cut_off_probability.to_dict() == pytest.approx(
        {"vm:3": 0.1, "lost:system": 0}
    )
    said = sorted(findings.statement(row).partition(" for ")[0] for row in records(findings.violated))
    assert said == ["Bus 3 is cut off", "Load is cut off"]
    assert "voltage" not in summarise(pfdf.events(study, years=0.1).query("output == 'vm:3'")).headline
    assert "Any voltage too low, or bus cut off" in [row[0] for row in summarise(pfdf.any_violation(study)).table.rows]


@pytest.mark.parametrize("method", [pfdf.solve, pfdf.simulate])
def test_states_with_no_solution_have_a_row(method, tmp_path):
    study = load_study({"series": [1, 1, 12, 12, 1, 1, 1, 1], "step_h": 3})
    result = method(study, outputs=["unsolved:system", "vm"])
    with pytest.raises(pfdf.PfdfError, match="cannot be asked for alone"):
        pfdf.drivers(study, "unsolved:system", above=0.5)
    pfdf.save_result(result, tmp_path / "saved")
    for one in (result, pfdf.load_result(tmp_path / "saved")):
        row = records(one.violations())[0]
        figures = row.output, row.probability, row.events_per_year, row.duration_h
        assert figures == pytest.approx(("unsolved:system", 0.25, 365, 6))
        assert one[row.output].probability(above=0.5) == pytest.approx(0.25)
    assert re.search(r"no solution for 2,\d+ hours a year \(25", Findings(result).headline())
    pfdf.export_result(result, tmp_path / "r.json")
    assert json.loads((tmp_path / "r.json").read_text("utf-8"))["violations"][0]["output"] == "unsolved:system"


@pytest.mark.parametrize("missing", [[17], [20], [19], [17, 21]])
def test_every_table_counts_the_same_events_beside_a_gap(missing):
    times = pd.date_range("2025-01-01", periods=240, freq="h")
    load = pd.Series(np.where(times.hour.isin([18, 19, 20]), 1.5, 1.0), times).mask(times.hour.isin(missing))
    study = load_study({"series": load}, rating_mva=120)
    spells = pfdf.events(study)
    counts = [
        pfdf.solve(study).violations().events_per_year[0],
        pfdf.simulate(study, rng=1).violations().events_per_year[0],
        pfdf.any_violation(study).events_per_year[0],
        spells.new_event.sum() / spells.attrs["years"],
    ]
    assert counts == pytest.approx([10 * 8760 / load.count()] * 4)


def test_a_simulation_takes_the_energy_over_the_rating_in_force(tmp_path):
    limit = {"branches": [1], "rating_mva": 1, "rating_process": {"series": [50, 90, 200, 200], "step_h": 6}}
    pfdf.save_result(pfdf.simulate(load_study({"series": [1] * 4, "step_h": 6}, limit=limit)), tmp_path / "saved")
    # The line's own Mvar add a little to its 100 MW.
    mva = 100 * np.sqrt(2 / (1 + np.sqrt(0.99)))
    expected = 2190 * (mva - 50 + mva - 90)
    assert pfdf.load_result(tmp_path / "saved").violations().excess_mwh_per_year[0] == pytest.approx(expected, rel=1e-3)


def test_a_masked_value_is_a_gap():
    series = np.ma.array([1, 1, 5, 1], mask=[0, 0, 1, 0])
    assert pfdf.solve(load_study({"series": series, "step_h": 1}))["p:1"].mean == pytest.approx(100)
    with pytest.raises(pfdf.PfdfError):
        load_study({"values": series[1:3], "probabilities": [0.5, 0.5]})
