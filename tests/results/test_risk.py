import numpy as np
import pytest
from line_studies import far_voltage, load_study, normal
from scipy import stats

import pfdf
from pfdf.results.regulation import ramp_risk, regulation_risk

REGULATED = {"mode": "frequency", "generator_mw_per_hz": {1: 100.0}}


def forecast(process):
    return pfdf.simulate(load_study(process, balance=REGULATED), "lhs", samples=10_000, rng=1, outputs=["pg"])


@pytest.fixture(scope="module")
def forecasts():
    return forecast(normal(1.0, 0.1)), forecast(normal(1.1, 0.12))


def test_risk_indices_match_their_sums_over_the_states():
    p_mw, probability = np.array([50, 140, 300]), np.array([0.7, 0.2, 0.1])
    study = load_study({"values": p_mw / 100, "probabilities": probability}, rating_mva=120)
    risk = pfdf.simulate(study, "lhs", samples=100, rng=1).risk().set_index("output")["risk"]
    voltage = far_voltage(p_mw)
    assert risk["vm:1"] == 0
    assert risk["vm:2"] == pytest.approx(probability @ (1 - voltage), rel=1e-4)
    assert risk["loading:1"] == pytest.approx(probability @ np.maximum(p_mw / voltage - 120, 0) / 120, rel=1e-6)


def test_the_error_of_a_risk_index_bounds_its_scatter():
    study = load_study(normal(), rating_mva=105)
    rows = [pfdf.simulate(study, "mc", samples=500, rng=seed).risk().iloc[0] for seed in range(20)]
    assert 1 < np.mean([row.risk_error for row in rows]) / np.std([row.risk for row in rows]) < 3


def test_regulation_risk_matches_the_normal_law(forecasts):
    row = regulation_risk(forecasts[0]).iloc[0]
    assert (row.output, row.lower_mw, row.upper_mw) == ("pg:1", 80, 125)
    assert [row.probability_below, row.probability_above] == pytest.approx(stats.norm.sf([2, 2.5]), abs=5e-4)


@pytest.mark.parametrize("correlation", [0, 0.7, -0.5])
def test_ramp_risk_matches_the_normal_law(forecasts, correlation):
    row = ramp_risk(*forecasts, minutes=15, limit_mw_per_min={1: 0.8}, correlation=correlation).iloc[0]
    change = stats.norm(10, np.sqrt(244 - 240 * correlation))
    assert [row.probability_up, row.probability_down] == pytest.approx([change.sf(12), change.cdf(-12)], rel=0.02)
    assert row.mean_mw_per_min == pytest.approx(10 / 15, rel=0.01) and 0 < row.probability_error < 0.01


def test_ramp_risk_is_exact_for_atoms():
    result = forecast({"values": [0.9, 1.0, 1.2], "probabilities": [0.3, 0.6, 0.1]})
    row = ramp_risk(result, result, minutes=10, limit_mw_per_min=1).iloc[0]
    assert row.probability_up == pytest.approx(0.09) == row.probability_down


def test_bad_requests_are_refused(forecasts):
    with pytest.raises(pfdf.PfdfError, match="a result of solve or simulate is needed"):
        regulation_risk("ieee14")
    with pytest.raises(pfdf.PfdfError, match='balance mode "frequency"'):
        regulation_risk(pfdf.simulate(load_study(normal()), "mc", samples=10))
    for options, cause in [
        ({"minutes": 0}, "minutes must be a positive"),
        ({"correlation": 1}, "under 1"),
        ({"limit_mw_per_min": {7: 1}}, "no generator 7"),
    ]:
        with pytest.raises(pfdf.PfdfError, match=cause):
            ramp_risk(*forecasts, **{"minutes": 15, "limit_mw_per_min": 1} | options)
