import numpy as np
import pytest
from enumerated import Enumerated, case, ladder, study_of

import pfdf

STAR = case([(1, 2, 0, 0.05, 0), (2, 3, 0, 0.05, 0), (2, 4, 0, 0.05, 0), (1, 2, 0, 0.05, 0)], 4)
# A large, slow load, a small, fast one, and one that the line to bus 3 never feels.
LOADS = [
    (3, -40 + 0j, ladder(np.linspace(0, 1, 9), 0.02)),
    (2, -25 + 0j, ladder(np.linspace(0, 1, 7), 1.0)),
    (4, -15 + 0j, ladder(np.linspace(0, 1, 6), 0.2)),
]


def test_shares_match_enumeration():
    truth = Enumerated(STAR, LOADS)
    level, chain = truth.level("p:1", 0.9), truth.chain
    inside = truth.values["p:1"] >= level
    loads = np.array(
        [-power.real * np.array(one["values"])[chain.states[k]] for k, (_, power, one) in enumerate(LOADS)]
    )
    departure = (loads - (loads @ chain.probability)[:, None]) @ (chain.probability * inside)
    moves = chain.rates.tocoo()
    entering = moves.data * chain.probability[moves.row] * (inside[moves.col] & ~inside[moves.row])
    entries = (chain.states[:, moves.row] != chain.states[:, moves.col]) @ entering
    table = pfdf.drivers(study_of(STAR, LOADS), "p:1", above=level)
    assert [name[-1] for name in table.input] == ["3", "2", "4"]
    np.testing.assert_allclose(table.probability_share, departure / departure.sum(), atol=0.04)
    np.testing.assert_allclose(table.frequency_share, entries / entries.sum(), atol=0.04)


def test_an_input_that_does_not_move_the_output_is_not_listed():
    assert pfdf.drivers(study_of(STAR, LOADS), "p:2", above=35).probability_share.tolist() == pytest.approx([1])


def test_an_outage_that_alone_allows_the_violation_has_all_its_probability():
    table = pfdf.drivers(study_of(STAR, LOADS, [(4, 990, 10)]), "s:1", above=55)
    assert table.input[0].startswith("branch 4") and table.probability_share[0] == pytest.approx(1)
    assert table.frequency_share.sum() == pytest.approx(1)


def test_a_level_that_is_never_passed_has_no_drivers():
    assert pfdf.drivers(study_of(STAR, LOADS), "p:1", above=500).empty
    with pytest.raises(pfdf.PfdfError, match="one output"):
        pfdf.drivers(study_of(STAR, LOADS), "p", above=1)


def test_each_series_of_a_spreadsheet_has_its_own_share():
    """On a lossless line the flow is the sum of the series, so each one's share is its own mean departure."""
    hours, rng = np.arange(2000), np.random.default_rng(0)
    town, mill = 20 + 10 * np.sin(hours * np.pi / 12), 10 + np.convolve(rng.normal(0, 1, 2000), np.ones(9), "same")
    study = pfdf.Study(
        pfdf.read_network(case([(1, 2, 0, 0.01, 0)], 2)),
        process={name: {"series": values, "step_h": 1} for name, values in (("town", town), ("mill", mill))},
        injection=[{"bus": 2, "p_mw": -1, "process": name} for name in ("town", "mill")],
    )
    inside = town + mill >= 42
    departure = np.array([values[inside].mean() - values.mean() for values in (town, mill)])
    table = pfdf.drivers(study, "p:1", above=42)
    assert table.input.tolist() == ["town", "mill"]
    np.testing.assert_allclose(table.probability_share, departure / departure.sum(), atol=0.02)
