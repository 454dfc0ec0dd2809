import numpy as np
import pytest
from joint_chains import JointChain
from line_studies import LOAD, UNIT, UNIT_RATES, chain_study, far_voltage, line, load_study

import pfdf
from pfdf._random import stream
from pfdf.sampling.chronology import Chronology

JOINT = JointChain([LOAD["rates_per_h"], UNIT_RATES])
FLOW = 100 * np.array(LOAD["values"])[JOINT.states[0]] - 30 * JOINT.states[1]


def assert_near(curve, exact, most_error=0.1, **query):
    for figure, truth in zip(("probability", "frequency"), exact, strict=True):
        error = getattr(curve, f"{figure}_error")(**query)
        assert abs(getattr(curve, figure)(**query) - truth) < 4 * error < 4 * most_error * truth, (figure, query)


@pytest.fixture(scope="module")
def result():
    return pfdf.simulate(chain_study(), "sequential", years=8, rng=1)


def test_chains_match_enumeration(result):
    for level in (50, 70, 100, 130, 160):
        assert_near(result["p:1"], JOINT.event(level <= FLOW), above=level)
        voltage = far_voltage(level - 1)
        assert_near(result["vm:2"], JOINT.event(far_voltage(FLOW) <= voltage), below=voltage)
    mean = JOINT.probability @ FLOW
    assert abs(result["p:1"].mean - mean) < 4 * result["p:1"].mean_error < 1.5
    assert result["p:1"].std == pytest.approx(np.sqrt(JOINT.probability @ (FLOW - mean) ** 2), rel=0.02)


def test_there_is_one_flow_for_each_transition(result):
    transitions = JOINT.probability @ JOINT.rates.sum(axis=1) * 8 * 8760
    assert result.power_flows == pytest.approx(transitions, rel=0.04)


def test_few_values_stay_atoms(result):
    curve = result["p:1"]
    assert set(curve._cuts.levels) == set(FLOW)
    assert curve.probability(above=100) + curve.probability(below=100) > 1.02
    assert curve.probability(below=160) == curve.probability(above=20) == 1


def test_a_held_voltage_is_constant(result):
    held = result["vm:1"]
    assert (held.mean, held.std, held.probability(above=1.0), held.probability(below=1.0)) == (1, 0, 1, 1)
    assert held.frequency(above=1.0) == held.probability(above=1.000001) == 0


def test_the_start_is_stationary():
    slow = load_study({"mttf_h": 7e9, "mttr_h": 3e9})
    runs = [pfdf.simulate(slow, years=1, rng=seed, outputs=["p:1"])["p:1"] for seed in range(4)]
    assert np.mean([curve.probability(below=1) for curve in runs]) == pytest.approx(0.3, abs=0.12)


def test_a_series_gives_its_own_record_exactly_at_a_limit():
    values = 1 + 0.2 * np.random.default_rng(0).standard_normal(2920)
    values[[100, 101, 900]] = np.nan
    limits = [{"output": "p:1", "below": 99.0, "above": 103.0}]
    result = pfdf.simulate(load_study({"series": values, "step_h": 3.0}, limit=limits), years=2, rng=1)
    rows = result.violations().query("output == 'p:1'").set_index("side")
    known, hours = values[~np.isnan(values)], 2917 * 3
    for side, inside in (("above", known > 1.03), ("below", known < 0.99)):
        crossings = np.sum(inside & ~np.roll(inside, 1))
        assert rows.probability[side] == pytest.approx(inside.sum() / 2917, rel=1e-10)
        assert rows.events_per_year[side] == pytest.approx(crossings / hours * 8760, rel=1e-10)
        assert rows.probability_error[side] == 0
    assert result["p:1"].quantile([0, 1]) == pytest.approx(100 * np.array([np.nanmin(values), np.nanmax(values)]))
    assert result.settings["years"] == pytest.approx(2 * hours / 8760)


@pytest.mark.parametrize("years", [0.3, 2])
def test_a_series_and_a_chain_match_enumeration(years):
    values = 1 + 0.3 * np.sin(np.arange(8760) * 2 * np.pi / 8760) + 0.1 * np.sin(np.arange(8760) * 2 * np.pi / 24)
    study = load_study({"series": values, "step_h": 1.0}, injection={"bus": 2, "p_mw": 30, "process": UNIT})
    inside = 100 * values[:, None] - [0, 30] >= 85.3
    by_series = np.mean((inside & ~np.roll(inside, 1, axis=0)) @ [0.1, 0.9])
    by_unit = np.mean(inside[:, 0] & ~inside[:, 1]) * 0.9 / 45
    result = pfdf.simulate(study, years=years, rng=3, outputs=["p:1"])
    assert_near(result["p:1"], (np.mean(inside @ [0.1, 0.9]), by_series + by_unit), most_error=0.25, above=85.3)


def test_a_history_moves_one_input_at_a_time_and_is_read_in_any_order():
    chronology = Chronology(chain_study()._model, 4000.0, 4, seed=0)
    history = chronology.history(1, stream(5))
    signals, hours, entered = history.signals(np.arange(len(history))), np.diff(history.time_h), history.entered
    scattered = stream(0).permutation(len(history))[:7]
    np.testing.assert_array_equal(history.signals(scattered), signals[:, scattered])
    assert hours.sum() == pytest.approx(1000) and not entered[0] and entered[1:].all()
    assert ((np.diff(signals) != 0).sum(axis=0) == 1).all()


def test_the_size_of_the_parts_changes_no_count(monkeypatch):
    study = load_study({**LOAD, "values": [0.5, 1.0, 12.0]})
    whole = pfdf.simulate(study, years=0.02, rng=1, outputs=["p:1"])
    monkeypatch.setattr("pfdf.sampling.batches._STATES_AT_ONCE", (2, 2))
    pieces = pfdf.simulate(study, years=0.02, rng=1, outputs=["p:1"])
    assert pieces["p:1"].frequency(above=70) == whole["p:1"].frequency(above=70) > 0
    assert pieces.unsolved_frequency == whole.unsolved_frequency > 0


def test_unsolved_states_are_reported_and_in_no_curve():
    result = pfdf.simulate(load_study({**LOAD, "values": [0.5, 1.0, 12.0]}), years=1, rng=1, outputs=["p:1"])
    probability, frequency = JOINT.event(JOINT.states[0] == 2)
    assert result.unsolved_probability == pytest.approx(probability, rel=0.2)
    assert result.unsolved_frequency == pytest.approx(frequency, rel=0.2)
    curve = result["p:1"]
    assert curve.probability(below=1e9) == curve.probability(above=0) == 1 - result.unsolved_probability
    assert curve.probability_error(above=0) == pytest.approx(result.settings["unsolved_probability_error"])
    assert "no AC solution" in result.notes[-1]


def test_load_cut_off_by_an_outage_is_reported():
    result = pfdf.simulate(pfdf.Study(line(), branch={"rows": [1], "process": UNIT}), years=2, rng=1)
    assert_near(result["vm:2"], (0.1, 0.02), most_error=0.2, below=0.5)
    assert result.load_lost_mw == pytest.approx(100 * result["p:1"].probability(below=0))


def test_intervals_cover_the_exact_answer(monkeypatch):
    # The full count, over 100 seeds and every method, is benchmarks/simulation_coverage.py.
    monkeypatch.setattr("pfdf.sampling.sizing._SEQUENTIAL_BATCHES", 8)
    study, (probability, _) = chain_study(), JOINT.event(FLOW >= 99)
    curves = [pfdf.simulate(study, years=0.2, rng=seed, outputs=["p:1"], threads=1)["p:1"] for seed in range(20)]
    scores = [(curve.probability(above=99) - probability) / curve.probability_error(above=99) for curve in curves]
    assert np.sum(np.abs(scores) < 1.96) >= 18 and np.std(scores) > 0.5
