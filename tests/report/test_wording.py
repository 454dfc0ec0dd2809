import math

import numpy as np
import pytest
from line_studies import load_study, normal
from made_results import made_result, small_network

import pfdf
from pfdf._estimate import figure, with_error
from pfdf.grid.outputs import network_limits
from pfdf.report.findings import Findings, first_varying, leading, records
from pfdf.report.wording import how_often, span


@pytest.mark.parametrize(
    ("value", "digits", "text"),
    [
        (8760, 3, "8,760"),
        (7812.4, 2, "7,800"),
        (0.09996, 3, "0.100"),
        (-0.000123456, 2, "-0.00012"),
        (3.456e-7, 2, "3.5e-7"),
        (9.99e-6, 1, "1e-5"),
        (0, 3, "0"),
        (math.nan, 3, "-"),
    ],
)
def test_figures(value, digits, text):
    assert figure(value, digits) == text


def test_an_estimate_ends_at_the_first_digit_of_its_error():
    assert with_error(0.123456, 0.021) == "0.12 ± 0.02"
    assert with_error(0.0019412, 9.1e-5) == "0.00194 ± 0.00009"
    assert with_error(1.3217e-5, 6.2e-7) == "(1.32 ± 0.06)e-5"
    assert with_error(0.6694, 5e-8) == "0.669"
    assert with_error(6e-14, 0.6) == "0 ± 0.6"
    assert with_error(3168, 412) == "3,200 ± 400"
    assert with_error(0.123456, math.nan) == "0.12"


def test_times_come_in_the_unit_that_suits_them():
    assert [span(hours) for hours in (12.3, 0.5, 0.001)] == ["12 hours", "30 minutes", "3.6 seconds"]
    assert [how_often(rate) for rate in (59.3, 0.04)] == ["59 times a year", "once in 25 years"]


def test_a_violation_in_words_has_the_figures_of_the_closed_form():
    findings = Findings(made_result())
    assert findings.headline() == "2 of 27 limits are violated for an hour a year or more."
    # Three standard deviations: 0.00135 of 8,760 hours, and 8,760 * 0.05 * exp(-4.5) events.
    assert findings.statement(records(findings.table)[1]) == (
        "Branch 3 (5-6) is overloaded for 11.8 hours a year (0.135% of the time):"
        " about 4.9 times a year, for 2.4 hours each time."
    )
    assert findings.warnings() == findings.scope() == []


def test_a_held_value_is_called_that_and_takes_no_place_among_the_curves():
    findings = Findings(made_result({"vm:1": (1.12, 0.0), "vm:5": (0.94, 0.02)}))
    assert findings.statement(records(findings.table)[0]).endswith("above 1.1 p.u. all the time: it is held at 1.12.")
    assert first_varying(findings.violated, 1).output.tolist() == ["vm:5"]


def test_many_violations_of_one_kind_do_not_hide_the_worst_of_another():
    laws = {f"vm:{k}": (1.1, 0.01) for k in range(1, 6)} | {"loading:3": (70.0, 10.0), "loading:4": (60.0, 10.0)}
    assert leading(Findings(made_result(laws)).violated, 2).output.tolist() == ["loading:3", "loading:4", "vm:1"]


def test_a_row_whose_error_is_large_is_marked_and_loses_digits():
    findings = Findings(made_result(curve_options={"level_error": 0.004}))
    table = findings.limits(findings.violated)
    assert table.doubted == [False, True]
    assert [row[4] for row in table.rows] == ["0.00135", "0.02"]
    assert "1 limit marked ? may be off by more than 25%" in findings.warnings()[0]


def test_a_tail_that_was_not_found_is_no_guarantee_and_the_nearest_comes_first():
    findings = Findings(made_result({}))
    assert findings.headline() == "No violation was found (27 limits checked), which does not rule out rarer events."
    assert findings.rest() == "27 other limits: none found, which does not rule out rarer events."
    first = findings.nearest(findings.clear).rows[0]
    assert [first[0], *first[3:]] == ["vm:9", "none found", "1.000", "0.9665", "11"]


def test_no_violation_is_not_claimed_for_states_without_a_solution():
    findings = Findings(made_result({}, unsolved_probability=0.002, unsolved_frequency=1e-3, omitted_probability=3e-5))
    assert "where the AC flow solves" in findings.headline()
    assert "probability 0.0020 (18 hours a year, entered 8.8 times a year)" in findings.warnings()[0]
    assert "3.0e-5 were left out" in findings.scope()[0]


def test_without_a_chronology_there_are_no_events():
    findings = Findings(made_result(curve_options={"timed": False}))
    assert "Events/year" not in findings.limits(findings.violated).header
    assert findings.statement(records(findings.table)[1]).endswith("overloaded with a probability of 0.135%.")
    assert findings.scope() == ["No events or durations: the input wind has no chronology."]


def test_missing_ratings_and_limits_are_said():
    voltages = tuple(limit for limit in network_limits(small_network()) if limit.output.startswith("vm"))
    assert "No branch has a rating" in Findings(made_result(limits=voltages)).scope()[0]
    assert Findings(made_result(limits=())).headline().startswith("There is no limit to check")


def test_the_linear_method_gets_one_caveat_in_place_of_marks():
    findings = Findings(made_result(method="linear", curve_options={"level_error": None}))
    assert not any(findings.limits(findings.table).doubted)
    assert ["does not check itself" in line for line in findings.warnings()] == [True]


def test_only_a_run_of_every_state_says_that_no_limit_is_violated():
    every_state = load_study({"series": [0.9, 1.0], "step_h": 1})
    for result in (pfdf.solve(every_state), pfdf.simulate(every_state)):
        assert Findings(result).headline() == "No limit is violated (4 checked, in every state)."
    # After no event in 1,000 samples, the 95% bound is 3 of them.
    sampled = Findings(pfdf.simulate(load_study(normal()), "mc", samples=1000, rng=1))
    assert sampled.headline() == "No violation was found (4 limits checked); each has a probability under 0.003."
    assert sampled.nearest(sampled.clear).rows[0][3] == "none found, <0.003"


def test_a_rare_row_with_no_entry_seen_does_not_last_for_ever():
    result = made_result({}, unsolved_probability=1e-4, unsolved_probability_error=1e-6, unsolved_frequency=0.0)
    findings = Findings(result)
    assert np.isnan(findings.listed.duration_h[0]) and not findings.listed.trusted[0]
    assert findings.limits(findings.listed).rows[0][-2:] == ["-", "-"]
