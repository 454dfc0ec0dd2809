"""Series, farms, distributions, regulation and reactive limits in `solve`."""

import numpy as np
import pytest
from enumerated import case, ladder, study_of
from exact_studies import solve_in_parts
from scipy import stats
from small_studies import NORMAL, TURBINE, study

import pfdf

LINE = pfdf.read_network(case([(1, 2, 0, 1e-3, 0)], 2))
REGULATED = {
    "mode": "frequency",
    "generator_mw_per_hz": {1: 50, 2: 30},
    "dead_band_hz": 0.02,
    "secondary_above_hz": 0.15,
    "shares": {1: 0.2, 2: 0.8},
}


def tail_errors(result, check, names, tail, *, timed=True):
    """Return the relative errors of probability, and of frequency, in both tails of a simulation."""
    queries = ("probability", "frequency")[: 1 + timed]
    return np.array(
        [
            [getattr(result[name], query)(**level) / getattr(check[name], query)(**level) - 1 for query in queries]
            for name in names
            for level in ({"below": check[name].quantile(tail)}, {"above": check[name].quantile(1 - tail)})
        ]
    )


def test_joint_series_keep_their_correlation_and_chronology():
    rng, hours = np.random.default_rng(0), np.arange(3000)
    common = 1 + 0.35 * np.sin(hours * 2 * np.pi / 24) + 0.25 * np.sin(hours / 170)
    zones = [[2, 3], [4, 5, 6], [9, 10, 11], [12, 13, 14]]
    noise = [np.convolve(rng.normal(0, 0.03, 3000), np.ones(12), "same") for _ in zones]
    loads = [
        {"buses": zone, "process": {"series": common + own, "step_h": 1}}
        for zone, own in zip(zones, noise, strict=True)
    ]
    measured, names = study(load=loads), ["vm:14", "vm:4", "p:1", "q:7", "p:17", "s:3"]
    replay = pfdf.simulate(measured, "sequential", years=3000 / 8760, rng=0, outputs=names)
    assert np.abs(tail_errors(pfdf.solve(measured), replay, names, 0.03)).mean() < 0.03
    assert np.abs(tail_errors(pfdf.solve(measured, "linear"), replay, names, 0.03)).mean() > 0.15


@pytest.mark.parametrize("types", [{"a": 12}, {"a": 8, "b": 5}])
def test_a_farm_matches_its_exact_distribution(types):
    failing = {"process": {"mttf_h": 90, "mttr_h": 10}}
    farm = pfdf.Study(
        LINE,
        turbine={name: TURBINE | failing | {"rated_m_s": 12 + k} for k, name in enumerate(types)},
        farm={"bus": 2, "wind": ladder([1, 4, 5.5, 7, 8.5, 10, 11, 14, 27]), "turbines": types},
        injection=[{"bus": 2, "p_mw": 0.6, "process": ladder(range(9))}] * 2,
    )
    curve, exact = pfdf.solve(farm)["p:1"], -1 * pfdf.PFDF.from_injection(farm, 2)
    levels = exact.quantile([0.01, 0.1, 0.5]) + 0.01
    np.testing.assert_allclose(curve.probability(below=levels), exact.probability(below=levels), rtol=0.12)
    np.testing.assert_allclose(curve.frequency(below=levels), exact.frequency(below=levels), rtol=0.12)


def test_correlated_normals_have_their_closed_form_far_into_the_tail():
    network = case([(1, 2, 0, 1e-3, 0), (2, 3, 0, 1e-3, 0)], 3)
    network["bus"][1:, 2] = 30, 20
    loads = {"buses": "all", "process": NORMAL | {"mean": 1}, "correlation": 0.6}
    curve = pfdf.solve(pfdf.Study(pfdf.read_network(network), load=loads))["p:1"]
    law = stats.norm(50, np.sqrt(9 + 4 + 2 * 0.6 * 6))
    tails = np.array([1e-2, 1e-4, 1e-7])
    np.testing.assert_allclose(curve.probability(above=law.isf(tails)), tails, rtol=0.03)
    with pytest.raises(pfdf.PfdfError, match="no rates or timestamps"):
        curve.frequency(above=50)


def test_a_skewed_law_keeps_its_tail():
    gusts = {"distribution": "weibull", "shape": 1.5, "scale": 8}
    curve = pfdf.solve(pfdf.Study(LINE, injection={"bus": 2, "p_mw": -1, "process": gusts}))["p:1"]
    tails = np.array([0.5, 1e-2, 1e-5])
    np.testing.assert_allclose(curve.probability(above=stats.weibull_min(1.5, scale=8).isf(tails)), tails, rtol=0.06)


def test_correlated_skewed_laws_match_sampling():
    winds = {name: {"distribution": "weibull", "shape": 2, "scale": 12} for name in "ab"}
    entries = [{"bus": bus, "p_mw": 2, "process": name} for bus, name in zip((10, 14), winds, strict=True)]
    correlated = study(process=winds, injection=entries, correlation={"processes": ["a", "b"], "coefficient": 0.7})
    names = ["p:1", "q:16", "vm:9"]
    check = pfdf.simulate(correlated, "lhs", samples=60_000, rng=0, outputs=names)
    assert np.abs(tail_errors(pfdf.solve(correlated, outputs=names), check, names, 0.03, timed=False)).max() < 0.08


def test_regulation_of_normal_loads_has_its_closed_form():
    regulated = study(load={"buses": "all", "process": NORMAL | {"mean": 1}}, balance=REGULATED)
    result = pfdf.solve(regulated, outputs=["df", "pg"])
    surplus = stats.norm(0, 0.1 * np.linalg.norm(regulated.network.buses.pd_mw))
    assert result["df:system"].probability(below=-0.1) == pytest.approx(surplus.cdf(-8), rel=0.03)
    # Past 12 MW the second unit takes 0.8 of a deficit, and before that 3/8.
    assert result["pg:2"].probability(above=40 + 0.8 * 30) == pytest.approx(surplus.sf(30), rel=0.05)
    assert result["pg:2"].probability(above=40 + 7) == pytest.approx(surplus.sf(12), rel=0.03)


def test_regulation_of_chains_matches_sequential_simulation():
    loads = {"buses": "all", "process": ladder(np.linspace(0.7, 1.2, 8))}
    regulated = study(load=loads, generator={"rows": [2], "process": {"mttf_h": 45, "mttr_h": 5}}, balance=REGULATED)
    names = ["pg:1", "df:system", "p:1", "p:4", "vm:14"]
    check = pfdf.simulate(regulated, "sequential", years=3, rng=0, outputs=names)
    assert np.abs(tail_errors(pfdf.solve(regulated, outputs=names), check, names, 0.1)).mean(axis=0).max() < 0.1


def test_reactive_limits_that_bind_in_some_states():
    grid = case([(1, 2, 0.02, 0.3, 0), (2, 3, 0.01, 0.1, 0)], 3, units=[(2, 10, 20)])
    loads = [(3, -30 - 15j, ladder(np.linspace(0.2, 1, 12) ** power)) for power in (1, 1.2, 1.5)]
    limited = study_of(grid, loads, reactive_limits=True)
    result, exact = solve_in_parts(limited, effort=0.8), pfdf.solve(limited)
    assert exact.settings["curves"] == "exact" != result.settings["curves"]
    assert pfdf.solve(study_of(grid, loads))["vm:2"].std == 0 < exact["vm:2"].std
    assert result["vm:2"].probability(above=1.0) == pytest.approx(exact["vm:2"].probability(above=1.0), abs=0.05)
    for name in ("vm:2", "vm:3"):
        level = exact[name].quantile(0.05) + 1e-6
        assert exact[name].probability(below=level) < 0.1
        assert result[name].probability(below=level) == pytest.approx(exact[name].probability(below=level), rel=0.1)
