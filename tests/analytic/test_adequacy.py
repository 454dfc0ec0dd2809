"""Adequacy, and the PFDF of a wind farm, against enumeration and published figures."""

from dataclasses import replace

import numpy as np
import pytest
from joint_chains import JointChain, random_rates
from pypower.api import case9
from scipy import stats

import pfdf
from pfdf.analytic import totals

NETWORK = pfdf.read_network(case9())  # 315 MW of load; units of 250, 300 and 270 MW
SPEEDS = np.array([2.0, 7.0, 10.0, 14.0, 22.0, 28.0])
WIND = {"values": SPEEDS, "rates_per_h": random_rates(np.random.default_rng(0), 6)}
DERATED = {"values": np.array([1, 0.6, 0]), "rates_per_h": [[0, 0.02, 0.01], [0.05, 0, 0.03], [0.1, 0, 0]]}
UP_DOWN = {"values": np.array([0, 1]), "rates_per_h": [[0, 0.2], [0.01, 0]]}
# Between 14 and 22 m/s the first type cuts out while the second still rises.
CURVES = {"a": ([3, 12, 20], [0, 20, 20]), "b": ([5, 15, 25], [0, 20, 30])}
TURBINES = {
    name: {"speeds_m_s": CURVES[name][0], "power_mw": CURVES[name][1], "process": process}
    for name, process in (("a", DERATED), ("b", UP_DOWN))
}
FARM_CHAINS = [WIND, DERATED, DERATED, DERATED, UP_DOWN, UP_DOWN]


def farm_study(counts, **keys):
    return pfdf.Study(NETWORK, turbine=TURBINES, farm={"bus": 5, "wind": WIND, "turbines": counts}, **keys)


def enumerate_chains(chains):
    joint = JointChain([chain["rates_per_h"] for chain in chains])
    return joint, [chain["values"][state] for chain, state in zip(chains, joint.states, strict=True)]


def farm_mw(values):
    a, b = (np.interp(values[0], *CURVES[name], left=0, right=0) for name in "ab")
    return a * sum(values[1:4]) + b * sum(values[4:6])


def test_farm_matches_enumeration_with_wind_beyond_cut_out():
    joint, values = enumerate_chains(FARM_CHAINS)
    farm = pfdf.PFDF.from_injection(farm_study({"a": 3, "b": 2}), 5)
    joint.assert_matches(farm, farm_mw(values))
    assert farm.level_error == 0


def test_farm_on_a_measured_series_adds_the_steps_of_the_wind_to_the_failures():
    speeds = np.array([2, 14, 14, 22, 14, 2, 14, 7.5])
    farm = {"bus": 5, "wind": {"series": speeds, "step_h": 2}, "turbines": {"a": 1}}
    output = pfdf.PFDF.from_injection(pfdf.Study(NETWORK, turbine={"a": TURBINES["a"]}, farm=farm), 5)
    whole = JointChain([DERATED["rates_per_h"]]).event(np.array([True, False, False]))
    assert output.probability(above=20) == pytest.approx(whole[0] / 2)
    assert output.frequency(above=20) == pytest.approx(whole[1] / 2 + whole[0] * 3 / 16)


def test_farm_past_its_budget_keeps_its_mean_and_its_stated_error(monkeypatch):
    study = farm_study({"a": 20, "b": 30})
    exact = pfdf.PFDF.from_injection(study, 5)
    monkeypatch.setattr(totals, "_MOST_JOINT_STATES", 600)
    coarse = pfdf.PFDF.from_injection(study, 5)
    shares = np.linspace(0, 1, 101)
    assert len(coarse.values) <= 600
    assert 0 < np.abs(coarse.quantile(shares) - exact.quantile(shares)).max() <= coarse.level_error
    assert coarse.mean == pytest.approx(exact.mean, rel=1e-12)
    assert any("of its variance" in note for note in pfdf.adequacy(study).notes)


def test_rts79_gives_the_exact_indices():
    result = pfdf.adequacy(pfdf.load_study("rts79-adequacy"))
    assert (result.lole_h, result.eens_mwh, result.lolf) == pytest.approx((9.394175, 1176.2985, 2.019675), rel=1e-6)
    assert result.period_h == 8736
    assert "9.394175" in str(result)


def test_derated_units_farms_and_chain_loads_match_enumeration():
    load = {"values": np.array([1.0, 2.0, 820 / 315]), "rates_per_h": random_rates(np.random.default_rng(3), 3)}
    study = farm_study(
        {"a": 3, "b": 2},
        load={"buses": "all", "process": load, "shared": True},
        generator=[{"rows": [1], "process": DERATED}, {"rows": [2], "process": UP_DOWN}],
    )
    joint, values = enumerate_chains([*FARM_CHAINS, load, DERATED, UP_DOWN])
    short = np.round(315 * values[6] - (250 * values[7] + 300 * values[8] + 270 + farm_mw(values)), 9)
    assert (short == 0).any()
    result = pfdf.adequacy(study)
    expected = 8760 * np.array([*joint.event(short > 0), joint.probability @ np.maximum(short, 0)])
    assert (result.lole_h, result.lolf, result.eens_mwh) == pytest.approx(expected, rel=1e-10)
    assert "1 of 3 units, with 270 MW, have no process" in str(result)


def test_indices_are_for_one_cycle_of_the_load_series():
    process = {"series": np.array([700, 830, 850, 820, 900, 600]), "step_h": 0.5}
    result = pfdf.adequacy(pfdf.Study(NETWORK, load={"buses": "all", "process": process, "total_mw": 1}))
    assert (result.period_h, result.lole_h, result.lolf, result.eens_mwh) == pytest.approx((3, 1.5, 2, 60))


@pytest.mark.parametrize(("keys", "variance"), [({}, 33725), ({"correlation": 0.5}, (33725 + 315**2) / 2)])
def test_normal_loads_give_probabilities_but_no_frequency(keys, variance):
    process = {"distribution": "normal", "mean": 2.2, "std": 0.3}
    result = pfdf.adequacy(pfdf.Study(NETWORK, load={"buses": "all", "process": process, **keys}))
    assert result.lolp == pytest.approx(stats.norm(2.2 * 315, 0.3 * variance**0.5).sf(820), rel=0.01)
    assert result.lolf is None


@pytest.mark.parametrize(("scale", "expected"), [(1, (0, 0, 0, 0)), (3, (8760, 125 * 8760, 0, np.inf))])
def test_a_system_without_inputs_is_never_or_always_short(scale, expected):
    result = pfdf.adequacy(pfdf.Study(NETWORK, load_scale=scale))
    assert (result.lole_h, result.eens_mwh, result.lolf, result.duration_h) == pytest.approx(expected)


def test_faults_name_their_place():
    unbounded = replace(NETWORK, generators=replace(NETWORK.generators, pmax_mw=np.array([250, np.inf, 270])))
    with pytest.raises(pfdf.PfdfError, match="generator 2 has a Pmax of inf"):
        pfdf.adequacy(pfdf.Study(unbounded))
    with pytest.raises(pfdf.PfdfError, match="bus 99 is not in"):
        pfdf.PFDF.from_injection(farm_study({"a": 1}), 99)
    with pytest.raises(pfdf.PfdfError, match="no farm or injection"):
        pfdf.PFDF.from_injection(farm_study({"a": 1}), 4)
