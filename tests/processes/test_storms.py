"""Failure rates that follow the weather, against the joint chain integrated by matrix exponentials."""

import numpy as np
import pandas as pd
import pytest
from remedied import case, remedied
from storm_chains import integrated, parallel_lines, storms

import pfdf
from pfdf.io.builtin import builtin_files
from pfdf.planning.conditions import samples

FACTOR = storms(48, 1, 200)
LOAD = (100 + 20 * np.sin(np.arange(48) / 4)).round(1).tolist()


def overload(factor, load_mw, lines, needed, **rates):
    """Return a study, its limit's row, and the truth. The weak line is overloaded if about so many others are out."""
    level = 93 / (5 * (lines - needed) + 1)
    limit = {"output": f"p:{lines + 1}", "above": level}
    study = parallel_lines(factor, load_mw, lines=lines, rating_mva=1e4, limit=limit, **rates)
    truth = integrated(factor, lambda row, out: load_mw[row] / (5 * (lines - out) + 1) > level, lines=lines, **rates)
    return study, limit, truth


@pytest.mark.parametrize(("rows", "step_h"), [(48, 1.0), (48, 24.0), (2, 500.0)])
def test_a_small_study_is_exact(rows, step_h):
    study, limit, (probability, per_h) = overload([*FACTOR[: rows - 1], 80], LOAD[:rows], 2, 2, step_h=step_h)
    curve = pfdf.solve(study)[limit["output"]]
    assert curve.probability(above=limit["above"]) == pytest.approx(probability, rel=1e-4)
    assert curve.frequency(above=limit["above"]) == pytest.approx(per_h, rel=1e-4)


def test_solve_samples_many_lines_that_are_out_in_one_storm():
    study, limit, (probability, per_h) = overload(storms(4800, 10, 100), LOAD * 100, 6, 6)
    result = pfdf.solve(study, effort=0.5, outputs=[limit["output"]])
    row = result.violations().set_index("output").loc[limit["output"]]
    assert result.settings["curves"] == "sampled" and row.trusted
    assert abs(row.probability - probability) < 3 * row.probability_error
    assert abs(row.events_per_year - 8760 * per_h) < 3 * row.events_error < 0.3 * row.events_per_year


def test_simulations_and_replays_agree():
    study, limit, (probability, per_h) = overload(FACTOR, LOAD, 2, 2, mttf_h=500.0)
    name, level = limit["output"], {"above": limit["above"]}
    walked = pfdf.simulate(study, years=3, rng=1, outputs=[name])[name]
    assert abs(walked.frequency(**level) - per_h) < 3 * walked.frequency_error(**level) < 0.25 * per_h
    for curve in (walked, pfdf.simulate(study, "lhs", samples=20_000, rng=1, outputs=[name])[name]):
        assert abs(curve.probability(**level) - probability) < 3 * curve.probability_error(**level) < 0.4 * probability
    table = pfdf.any_violation(study, years=10).set_index("kind")
    assert table.events_per_year["p"] == pytest.approx(8760 * per_h, rel=0.12)
    model = study._model
    drawn = samples(model, 50_000, 0)
    both_out = (drawn.signals(np.arange(len(drawn)))[model.outage_signals] == 0).all(axis=0)
    assert both_out.mean() == pytest.approx(integrated(FACTOR, lambda _, out: out == 2, mttf_h=500.0)[0], rel=0.06)


@pytest.mark.parametrize("units", [2, 9])
def test_reliability_counts_units_that_fail_together(units):
    process = {"mttf_h": 2000, "mttr_h": 10, "rate_factor": {"series": FACTOR, "step_h": 1}}
    grid = case([0, 100 * units - 150], [(1, 0, 100, 10)] * units, [(1, 2, 0.01, 1e4)])
    study = remedied(grid, generator={"rows": "all", "process": process}, remedy={"flow": "dc"})
    probability, per_h = integrated(FACTOR, lambda _, out: out >= 2, lines=units)
    found = pfdf.reliability(study, relative_error=0.04)
    assert abs(found.lolp - probability) < 3 * found.lolp_error + 1e-4 * probability
    assert abs(found.lolf / found.period_h - per_h) < 3 * found.lolf_error / found.period_h + 1e-4 * per_h
    assert found.causes.set_index("cause").share["generation"] == pytest.approx(1)


def test_adequacy_lists_the_units_that_fail_together():
    """Two such units follow a schedule, and beside them a third fails by itself and a line in the same storms."""
    storm = {"mttf_h": 2000, "mttr_h": 10, "rate_factor": {"series": FACTOR, "step_h": 1}}
    schedule = {"series": np.divide(LOAD, 120), "step_h": 1}
    units = [{"rows": [1], "process": {"mttf_h": 90, "mttr_h": 10}, "schedule": schedule}]
    units.append({"rows": [2, 3], "process": storm, "schedule": schedule})
    grid = case([0, 170], [(1, 100, 100, 10)] * 3, [(1, 2, 0.01, 1e4)] * 2)
    study = remedied(grid, generator=units, branch={"rows": [1], "process": storm})
    (with_it, per_h_with), (without, per_h_without) = (
        integrated(FACTOR, lambda row, out, count=count: (count - out) * LOAD[row] / 1.2 < 170) for count in (3, 2)
    )
    found = pfdf.adequacy(study)
    assert found.lolp == pytest.approx(0.9 * with_it + 0.1 * without, rel=1e-4)
    per_h = 0.9 * per_h_with + 0.1 * per_h_without + 0.01 * (without - with_it)
    assert found.lolf / found.period_h == pytest.approx(per_h, rel=1e-4)
    many = remedied(
        case([0, 170], [(1, 0, 100, 10)] * 20, [(1, 2, 0.01, 1e4)]), generator={"rows": "all", "process": storm}
    )
    with pytest.raises(pfdf.PfdfError, match="its 20 units with a rate_factor fail together"):
        pfdf.adequacy(many)


def test_an_option_is_compared_in_the_same_storms():
    """With both lines out the weak one carries 20 MW. The option lets it carry all."""
    study = parallel_lines(FACTOR, [100.0] * 48, rating_mva=1e4, remedy={"flow": "dc"})
    weak = study.replace(limit={"branches": [3], "rating_mva": 20})
    saved_mwh = pfdf.compare_options(weak, {"strong": study}).set_index("option").saved_mwh_per_year["strong"]
    assert saved_mwh == pytest.approx(80 * 8760 * integrated(FACTOR, lambda _, out: out == 2)[0], rel=1e-3)


def test_a_cascade_follows_the_factor():
    factor, rates = [0.0] * 335 + [2000.0] * 30, {"step_h": 24.0, "mttr_h": 1.0}
    found = pfdf.cascade(
        parallel_lines(factor, [100.0] * 365, rating_mva=1e4, **rates), years=1, outages="branches", rng=1
    )
    assert found.branches.outage_unavailability[:2].tolist() == pytest.approx([15 / 365] * 2, rel=0.12)


def test_a_file_names_its_factor_or_reads_it(tmp_path):
    times = pd.date_range("2025-01-01", periods=48, freq="h")
    pd.DataFrame({"time": times, "storm": FACTOR}).to_csv(tmp_path / "weather.csv", index=False)
    grid = builtin_files("ieee14")[0].with_name("ieee14-grid.m").as_posix()
    source = '{ file = "weather.csv", column = "storm" }'
    (tmp_path / "study.toml").write_text(
        f'version = 1\nnetwork = "{grid}"\n[process]\nstorms = {source}\n'
        '[[branch]]\nrows = [1]\nprocess = { mttf_h = 2000, mttr_h = 10, rate_factor = "storms" }\n'
        f"[[branch]]\nrows = [2]\nprocess = {{ mttf_h = 2000, mttr_h = 10, rate_factor = {source} }}\n"
    )
    model = pfdf.load_study(tmp_path / "study.toml")._model
    assert model.series.width == 1
    assert model.storms.overall == pytest.approx([integrated(FACTOR, lambda _, out: out == 1, lines=1)[0]] * 2)


def test_a_constant_factor_is_a_plain_rate():
    study = parallel_lines(
        FACTOR, LOAD, branch={"rows": [1], "process": {"mttf_h": 180, "mttr_h": 10, "rate_factor": 2}}
    )
    assert study._model.storms is None
    assert study._model.inputs[1].probability == pytest.approx([0.1, 0.9])


@pytest.mark.parametrize(
    ("factor", "key", "message"),
    [
        (
            {"series": [1, -2], "step_h": 1},
            "branch",
            r"\[\[branch\]\] 1: rate_factor is -2 in row 2, and cannot be neg",
        ),
        ({"series": [0, 0], "step_h": 1}, "branch", "rate_factor is 0 in every row"),
        (-1, "branch", "rate_factor must be above 0"),
        ([1, 2], "branch", "rate_factor must be a number, the name of a series, or a table"),
        ("storm", "branch", 'there is no process "storm"'),
        ({"mttf_h": 1, "mttr_h": 1}, "branch", "rate_factor must be a series"),
        ({"series": [1, 2], "step_h": 1}, "load", "only generators and branches take"),
    ],
)
def test_bad_input_gets_one_error(factor, key, message):
    process = {"mttf_h": 100, "mttr_h": 10, "rate_factor": factor}
    entry = {"rows" if key == "branch" else "buses": "all", "process": process}
    with pytest.raises(pfdf.PfdfError, match=message) as caught:
        pfdf.Study(pfdf.load_study("ieee14").network, **{key: entry})
    assert "\n" not in str(caught.value)


def test_methods_that_need_independence_say_so():
    study = parallel_lines(FACTOR, LOAD)
    with pytest.raises(pfdf.PfdfError, match="outages with a rate_factor come together"):
        pfdf.rare_event(study, "p:3", above=90)
    table = pfdf.contingencies(study)
    assert table.risk_share.isna().all() and "come together" in table.attrs["notes"][-1]
