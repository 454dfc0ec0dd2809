import numpy as np
import pandas as pd
import pytest
from hard_problems import HARD_PROBLEMS, LOAD, chain, far_voltage, grid, of_sum, short_island, tail_of_sum
from pypower.api import case14
from rare_problems import PROBLEMS, lines, normal_draw
from scipy import optimize, stats

import pfdf
from pfdf.operation.evaluate import Evaluator
from pfdf.operation.outputs.names import select_outputs
from pfdf.sampling.rare import limit_state
from pfdf.sampling.rare.piecewise_linear import PiecewiseLinear
from pfdf.sampling.rare.shifts import conditional_mean_shift, laplace_shift, newton_shift
from pfdf.sampling.rare.sums import Sums
from pfdf.sampling.rare.surrogate import Surrogate

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("name", PROBLEMS | HARD_PROBLEMS)
def test_the_default_finds_exact_answers(name):
    problem = (PROBLEMS | HARD_PROBLEMS)[name]()
    rare = problem.estimate(rng=1)
    assert 1.96 * rare.standard_error <= 0.1 * rare.probability
    assert rare.probability == pytest.approx(problem.probability, abs=3.5 * rare.standard_error)
    model = problem.study._model
    rough = len(model.outage_rows) or model.reactive_limits or model.controls
    assert rare.power_flows < (3000 if rough else 1000)
    if problem.frequency is not None:
        assert rare.frequency_error < 0.15 * rare.frequency
        assert rare.frequency == pytest.approx(problem.frequency, abs=3.5 * rare.frequency_error)
        assert rare.duration == pytest.approx(problem.probability / problem.frequency, abs=3.5 * rare.duration_error)
        assert "events a year" in str(rare)


@pytest.mark.parametrize("seed", range(3))
def test_a_mode_that_no_slope_shows_is_found(seed):
    problem = short_island()
    rare = problem.estimate(relative_error=0.2, rng=seed)
    assert rare.probability == pytest.approx(problem.probability, abs=3.5 * rare.standard_error)
    assert rare.frequency == pytest.approx(problem.frequency, abs=3.5 * rare.frequency_error)


def test_wrong_guesses_cost_flows_but_not_truth(monkeypatch):
    guess = Surrogate._taylor
    monkeypatch.setattr(Surrogate, "_taylor", lambda *arguments: guess(*arguments) - 4.0)
    problem = PROBLEMS["one_way"]()
    rare = problem.estimate(rng=1)
    assert rare.probability == pytest.approx(problem.probability, abs=3.5 * rare.standard_error)


@pytest.mark.parametrize("method", ["newton", "laplace", "mean"])
@pytest.mark.parametrize("name", ["one_way", "chains"])
def test_the_papers_shifts_find_an_event_with_one_way_to_it(name, method):
    problem = PROBLEMS[name]()
    rare = problem.estimate(method=method, relative_error=0.15, rng=2)
    assert rare.probability == pytest.approx(problem.probability, abs=3.5 * rare.standard_error)
    if problem.frequency is not None:
        assert rare.frequency == pytest.approx(problem.frequency, abs=3.5 * rare.frequency_error)


def test_each_shift_has_its_closed_form_on_a_half_space():
    scores = np.random.default_rng(0).standard_normal((2, 200_000))
    pilot = scores, np.zeros(scores.shape[1]), scores[0] - 1
    best = optimize.minimize_scalar(lambda shift: shift**2 + stats.norm.logsf(1 + shift)).x
    assert laplace_shift(*pilot) == pytest.approx([1, 0], abs=1e-9)
    assert conditional_mean_shift(*pilot) == pytest.approx([stats.norm.pdf(1) / stats.norm.sf(1), 0], abs=0.015)
    assert newton_shift(*pilot) == pytest.approx([best, 0], abs=0.015)


def test_a_held_voltage_falls_once_its_reactive_limit_binds():
    network = pfdf.read_network(case14())
    load = {"buses": "all", "process": {"distribution": "normal", "mean": 0.8, "std": 0.1}, "shared": True}
    study = pfdf.Study(network, load=load, reactive_limits=True)
    evaluator = Evaluator(study._model, select_outputs(network, ["vm:8"]))
    usual, level = evaluator.values(np.array([[0.95, 1.3]])).values[0]
    assert usual == 1.09 > level
    rare = pfdf.rare_event(study, "vm:8", below=level, rng=1)
    assert rare.probability == pytest.approx(stats.norm.sf(5), abs=3.5 * rare.standard_error)


def test_states_with_no_solution_are_reported_and_not_counted():
    # A lossless line of 0.25 p.u. collapses at 200 MW, and holds 0.8 p.u. at 192 MW.
    study = pfdf.Study(lines(x_pu=0.25), injection=normal_draw(25.0))
    with pytest.warns(pfdf.PfdfWarning, match="no AC solution"):
        rare = pfdf.rare_event(study, "vm:2", below=0.8, rng=1)
    exact = stats.norm.sf(192, 100, 25) - stats.norm.sf(4)
    assert rare.probability == pytest.approx(exact, abs=3.5 * rare.standard_error)
    assert rare.unsolved_probability == pytest.approx(stats.norm.sf(4), rel=0.5)
    assert rare.unsolved_flows > 0


@pytest.mark.parametrize("output", ["vm:14", "va:9", "p:7", "q:7", "s:7", "loading:7", "pg:1", "pg:2", "df:system"])
def test_the_linear_model_follows_the_ac_flow_through_outages(output):
    study = pfdf.load_study("ieee14").replace(limit={"branches": "all", "rating_mva": 100})
    model = study._model
    evaluator = Evaluator(model, select_outputs(model.network, [output], "frequency"))
    signals = model.mean[:, None] * (1 + 0.05 * np.random.default_rng(0).standard_normal((len(model.mean), 40)))
    signals[model.outage_signals[5], 10:30] = signals[model.outage_signals[17], 20:] = 0
    exact, linear = evaluator.values(signals).values[0], PiecewiseLinear(evaluator).values(signals)
    assert np.abs(linear - exact).max() < 0.06 * np.ptp(exact)
    signals[model.outage_signals[0], :20] = signals[model.outage_signals[13], 20:] = 0
    assert np.isnan(PiecewiseLinear(evaluator).values(signals)).all(), "a large turn or an island needs the AC flow"


def test_the_linear_model_saves_flows():
    problem = PROBLEMS["one_way"]()
    rare = problem.estimate(method="mean", model="linear", rng=1)
    assert rare.probability == pytest.approx(problem.probability, abs=3.5 * rare.standard_error)
    assert rare.power_flows < 20


def test_every_flow_is_counted_and_a_seed_repeats(monkeypatch):
    counts, values = [], Evaluator.values
    monkeypatch.setattr(Evaluator, "values", lambda self, x: counts.append(x.shape[1]) or values(self, x))
    problem = PROBLEMS["two_ways"]()
    rare = problem.estimate(rng=3)
    assert rare.power_flows == 1 + sum(counts)
    assert problem.estimate(rng=3).probability == rare.probability != problem.estimate(rng=4).probability
    with pytest.raises(pfdf.PfdfError, match="no frequency or duration"):
        _ = rare.duration


def test_events_that_are_certain_or_impossible():
    study = PROBLEMS["chains"]().study
    assert pfdf.rare_event(study, "vm:1", above=0.9, rng=1).probability == pytest.approx(1, abs=0.02)
    with pytest.warns(pfdf.PfdfWarning, match="no sample was in the event"):
        never = pfdf.rare_event(study, "p:1", above=500, max_flows=500, rng=1)
    assert never.probability == never.frequency == never.duration == 0
    assert never.power_flows <= 550
    assert pfdf.rare_event(pfdf.Study(lines()), "p:1", above=99, rng=1).probability == pytest.approx(1, abs=0.02)


def test_an_event_that_nearly_always_holds_is_found_through_its_complement():
    problem = PROBLEMS["chains"]()
    usual = pfdf.rare_event(problem.study, "p:1", below=problem.query["above"], rng=1)
    assert 1 - usual.probability == pytest.approx(problem.probability, abs=3.5 * usual.standard_error)
    assert usual.standard_error < 0.06 * problem.probability
    assert usual.frequency == pytest.approx(problem.frequency, rel=0.2)


def test_an_error_that_rests_on_one_draw_is_not_believed():
    terms = np.zeros((3, 10_000))
    terms[0, :1000] = 1.0
    assert Sums.of(terms, 1000).is_steady()
    terms[0, 0] = 30.0
    assert Sums.of(terms, 1000).half_width() < 0.1
    assert not Sums.of(terms, 1000).is_steady()


def test_a_voltage_with_a_flat_before_a_heavy_tail():
    load = {"bus": 2, "p_mw": 0.0, "q_mvar": -1.0, "process": {"distribution": "lomax", "parameters": {"c": 4.0}}}
    network = grid([0, 0], [(1, 2, 0.001)], [(1, 9999, 999), (2, 12, 10)], {2: 2})
    study = pfdf.Study(network, injection=[load] * 6, reactive_limits=True)
    rare = pfdf.rare_event(study, "vm:2", below=far_voltage(1, 0.001, 0, 3), rng=1)
    assert rare.probability == pytest.approx(tail_of_sum(stats.lomax(4.0).cdf, 6, 15.0), abs=3.5 * rare.standard_error)


def test_a_current_against_a_rating_that_moves():
    # The rating's chain marks the sum with 100 while it is down to 70%.
    derated = {"values": [1.0, 0.7], "rates_per_h": [[0, 1e-4], [0.05, 0]]}
    study = pfdf.Study(
        grid([0, 0], [(1, 2, 0.3)]),
        injection=[{"bus": 2, "p_mw": -1.0, "process": LOAD}] * 8,
        limit={"branches": "all", "rating_mva": 58, "rating_process": derated},
        rating_basis="current",
    )

    def overloaded(total):
        return total % 100 / far_voltage(1, 0.3, total % 100, 0) >= 58 * np.where(total < 100, 1, 0.7)

    probability, frequency = of_sum([chain(**LOAD)] * 8 + [chain([0, 100], derated["rates_per_h"])], overloaded)
    rare = pfdf.rare_event(study, "loading:1", above=100, rng=1)
    assert rare.probability == pytest.approx(probability, abs=3.5 * rare.standard_error)
    assert rare.frequency == pytest.approx(frequency, abs=3.5 * rare.frequency_error)
    assert rare.power_flows < 1000
    with pytest.raises(pfdf.PfdfError, match="cannot follow currents or ratings that move"):
        pfdf.rare_event(study, "loading:1", above=100, model="linear")


def test_a_failure_during_a_planned_outage():
    hours = pd.date_range("2025-01-01", periods=2000, freq="h")
    study = pfdf.Study(
        lines(2),
        load={"buses": [2], "process": {"series": pd.Series(1 + np.sin(np.arange(2000)) / 10, hours)}},
        branch={"rows": [1], "process": {"mttf_h": 9990, "mttr_h": 10}},
        planned_outage={"branches": [2], "start": "2025-02-01 00:00", "end": "2025-02-02 00:00"},
    )
    rare = pfdf.rare_event(study, "vm:2", below=0.5, rng=1)
    assert rare.probability == pytest.approx(1e-3 * 24 / 2000, abs=3.5 * rare.standard_error)
    assert rare.frequency == pytest.approx(1e-3 * (24 / 10 + 1) / 2000, abs=3.5 * rare.frequency_error)


def test_a_poor_sample_gets_a_warning():
    with pytest.warns(pfdf.PfdfWarning, match="effective sample size"):
        PROBLEMS["chains"]().estimate(method="mean", max_flows=600, rng=1)


def test_ctrl_c_returns_what_is_done(monkeypatch):
    margins = limit_state.LimitState.margins

    def interrupted(state, signals):
        if state.spent > 600:
            raise KeyboardInterrupt
        return margins(state, signals)

    monkeypatch.setattr(limit_state.LimitState, "margins", interrupted)
    problem = PROBLEMS["one_way"]()
    rare = problem.estimate(relative_error=0.001, rng=1)
    assert rare.partial
    assert rare.probability == pytest.approx(problem.probability, rel=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"above": None}, "exactly one of"),
        ({"above": [1, 2]}, "one finite number"),
        ({"output": "vm"}, "KIND:ELEMENT"),
        ({"output": "vm:7"}, "no bus 7"),
        ({"method": "laplas"}, 'did you mean "laplace"'),
        ({"model": "dc"}, "model must be one of"),
        ({"relative_error": 10}, "between 0 and 1"),
        ({"max_flows": 10}, "max_flows"),
        ({"study": "rts79"}, "takes a Study"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(pfdf.PfdfError, match=message):
        pfdf.rare_event(**{"study": pfdf.Study(lines()), "output": "p:1", "above": 1.0, **options})
