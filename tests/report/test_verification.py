from dataclasses import replace

import pytest
from hard_problems import LOAD, grid
from made_results import made_result

import pfdf
from pfdf.report.findings import Findings
from pfdf.report.verification import Verification, verify
from pfdf.sampling.rare.event import rare_event

LAWS = {"vm:5": (0.94, 0.02), "loading:3": (70.0, 10.0), "loading:4": (50.0, 10.0), "loading:5": (200.0, 1.0)}


def verdicts(verification):
    return dict(zip(verification.table.output[::-1], verification.table.verdict[::-1], strict=True))


def test_verdicts_tell_agreement_from_difference_and_from_noise():
    check = made_result(LAWS | {"vm:5": (0.93, 0.02)}, curve_options={"simulated": True}, method="mc")
    verification = Verification(made_result(LAWS), check)
    found = verdicts(verification)
    assert (found["vm:5"], found["loading:5"], found["loading:4"]) == ("disagrees", "agrees", "too noisy to tell")
    # The tails at 2 and at 1.5 standard deviations are 0.02275 and 0.06681.
    assert "disagrees: probability 66% low" in [row[2] for row in verification.text_table().rows]
    headline = Verification(made_result(LAWS), replace(check, partial=True, unsolved_probability=0.02)).headline()
    assert "interrupted" in headline
    assert headline.endswith("no AC solution have probability 0.020.")


def test_equal_figures_do_not_agree_for_want_of_samples():
    # 100,000 samples put 23 in a tail at 3.5 standard deviations, which leaves it uncertain by a fifth.
    laws = {"loading:3": (65.0, 10.0)}
    check = made_result(laws, curve_options={"simulated": True}, method="mc")
    assert verdicts(Verification(made_result(laws), check))["loading:3"] == "too noisy to tell"


def study(rating_mva, pace=1.0):
    """Six loads, whose sum passes 26.5 MW a sixth of the time, and 45.5 MW once in 12,000 hours."""
    load = LOAD | {"rates_per_h": [[pace * rate for rate in row] for row in LOAD["rates_per_h"]]}
    return pfdf.Study(
        grid([0, 0], [(1, 2, 1e-3)]),
        injection=[{"bus": 2, "p_mw": -1.0, "process": load}] * 6,
        limit={"branches": "all", "rating_mva": rating_mva},
    )


@pytest.mark.parametrize(("rating_mva", "rare"), [(26.5, False), (45.5, True)])
def test_a_planted_error_is_caught_and_the_right_answer_passes(rating_mva, rare):
    def row_of(planted):
        findings = Findings(pfdf.solve(planted, "linear", outputs=["loading:1"]))
        (row,) = verify(study(rating_mva), findings, years=1, rng=1).table.itertuples()
        return row

    right = row_of(study(rating_mva))
    assert (right.verdict, right.importance_sampled) == ("agrees", rare)
    too_often = row_of(study(rating_mva, pace=1.5))
    assert too_often.verdict == "disagrees"
    assert too_often.difference.startswith("events")
    assert row_of(study(rating_mva + 3)).verdict == "disagrees"


def test_a_violation_that_the_result_misses_is_caught():
    findings = Findings(pfdf.solve(study(100), "linear"))
    (row,) = verify(study(26.5), findings, samples=1000, rng=1).table.itertuples()
    assert (row.output, row.verdict, row.difference) == ("loading:1", "disagrees", "probability missed")


def test_events_that_a_hypercube_cannot_see_are_checked_by_importance_sampling():
    findings = Findings(pfdf.solve(study(26.5, pace=2), "linear"))
    (row,) = verify(study(26.5), findings, samples=5000, rng=1).table.itertuples()
    assert (row.verdict, row.importance_sampled) == ("disagrees", True)


def test_an_outage_that_the_simulated_year_happens_to_lack_is_no_disagreement():
    rare = {"bus": 2, "p_mw": 40.0, "process": {"mttf_h": 200_000, "mttr_h": 700}}
    loads = [{"bus": 2, "p_mw": -1.0, "process": LOAD}] * 2
    held = pfdf.Study(
        grid([0, 45], [(1, 2, 1e-3)]), injection=[rare, *loads], limit={"branches": "all", "rating_mva": 42}
    )
    check = pfdf.simulate(held, years=1, rng=1)
    row = Verification(pfdf.solve(held), check).table.iloc[0]
    assert (row.check_probability, row.verdict) == (0, "too noisy to tell")
    assert row.probability == pytest.approx(700 / 200_700)


def test_a_short_run_of_importance_sampling_does_not_have_the_last_word(monkeypatch):
    def low_if_short(*arguments, **options):
        rare = rare_event(*arguments, **options)
        return rare if "relative_error" in options else replace(rare, probability=0.7 * rare.probability)

    monkeypatch.setattr("pfdf.sampling.rare.event.rare_event", low_if_short)
    verification = verify(study(45.5), Findings(pfdf.solve(study(45.5))), samples=500, rng=1)
    assert verdicts(verification) == {"loading:1": "agrees"}
