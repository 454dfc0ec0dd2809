"""`solve` against enumeration of every state and transition through PYPOWER's AC flow."""

import pickle
from functools import cache

import numpy as np
import pytest
from enumerated import Enumerated, case, ladder, study_of
from exact_studies import solve_in_parts
from hypothesis import given, settings
from hypothesis import strategies as st
from joint_chains import random_rates

import pfdf

RING = case(
    [(1, 2, 0.03, 0.2, 0.05), (2, 3, 0.04, 0.25, 0.05), (3, 4, 0.03, 0.2, 0), (4, 1, 0.05, 0.3, 0.05)], 4, rating=90
)
# The lowest voltage is near 0.8 p.u., and the wind reverses the flows.
INJECTIONS = [
    (2, -55 - 20j, ladder([0.3, 0.47, 0.66, 0.81, 1.0])),
    (3, -50 - 15j, ladder([0.2, 0.43, 0.58, 0.83, 1.0], 0.3)),
    (4, -40 - 15j, ladder([0.35, 0.52, 0.79, 1.0], 0.1)),
    (3, 130 + 0j, ladder([0, 0.11, 0.29, 0.52, 0.77, 1.0], 0.4)),
]
VARYING = [
    "vm:2",
    "vm:3",
    "vm:4",
    "va:3",
    "p:1",
    "p:2",
    "p:4",
    "q:1",
    "q:2",
    "q:4",
    "s:1",
    "s:2",
    "loading:1",
    "loading:3",
]
QUERIES = ("probability", "frequency")
SHARES = [0.01, 0.1, 0.4, 0.9, 0.99]


@cache
def exact():
    return Enumerated(RING, INJECTIONS)


@cache
def solved(method="multilinear", effort=0.29):
    """By convolution, or from an effort of 1 in each of the 600 states."""
    return (solve_in_parts if effort < 1 else pfdf.solve)(study_of(RING, INJECTIONS), method, effort=effort)


def test_the_error_falls_as_the_effort_rises_and_vanishes_when_every_state_is_a_region():
    results = [solved("linear"), *(solved(effort=effort) for effort in (0.02, 0.1, 0.29, 1.0))]
    errors = np.array([exact().errors(result, VARYING, SHARES).mean(axis=0) for result in results])
    assert [result.settings["regions"] for result in results[:2]] == [1, 1]
    assert results[-1].settings["regions"] == 600
    assert (np.diff(errors, axis=0) < 0).all(), errors
    assert (errors[0] > 0.2).all()
    assert (exact().errors(results[-2], VARYING, [0.9, 0.99]).mean(axis=0) < 0.03).all()
    assert (errors[-1] < 1e-9).all()


@pytest.mark.parametrize("effort", [0.29, 1.0])
def test_mean_spread_and_quantiles(effort):
    weights = exact().chain.probability
    for name in VARYING:
        values, curve = exact().values[name], solved(effort=effort)[name]
        spread = np.sqrt(weights @ (values - weights @ values) ** 2)
        assert (curve.mean, curve.std) == pytest.approx((weights @ values, spread), abs=0.01 * spread)
        assert curve.quantile(0.9) == pytest.approx(
            np.quantile(values, 0.9, weights=weights, method="inverted_cdf"), abs=0.1 * spread
        )


def test_apparent_power_near_zero_flow():
    finer = [(bus, power, ladder(np.linspace(0.1, 1, 12) ** 1.3)) for bus, power, _ in INJECTIONS]
    result, every = (run(study_of(RING, finer), outputs=["s", "loading"]) for run in (solve_in_parts, pfdf.solve))
    assert (every.settings["curves"], result.settings["curves"]) == ("exact", "convolved")
    errors = [
        [getattr(result[name], query)(below=level) / getattr(truth, query)(below=level) - 1 for query in QUERIES]
        for name, truth in every.items()
        for level in truth.quantile([0.05, 0.15, 0.3])
    ]
    assert (np.abs(errors).mean(axis=0) < [0.03, 0.1]).all(), errors


def test_loading_is_judged_at_the_heavier_end():
    grid = case([(2, 1, 0.08, 0.3, 0)], 2, rating=50)
    loads = [(2, -20 - 8j, ladder(np.linspace(0.2, 1, 6) ** power)) for power in (1, 1.3, 1.7)]
    truth, result = Enumerated(grid, loads), solve_in_parts(study_of(grid, loads), effort=0.1)
    assert truth.level("loading:1", 0.97) > 1.1 * 2 * truth.level("s:1", 0.97)
    assert truth.errors(result, ["loading:1", "s:1"], [0.1, 0.6, 0.97]).max() < 0.05


def test_a_held_voltage_is_one_atom():
    curve = solved()["vm:1"]
    assert (curve.mean, curve.std) == (1.02, 0)
    assert curve.probability(above=1.02) == curve.probability(below=1.02) == pytest.approx(1)
    assert curve.probability(above=1.0200001) == curve.frequency(above=1.02) == 0


def test_the_answer_depends_neither_on_the_threads_nor_without_a_limit_on_the_other_outputs():
    study = pfdf.load_study("rts79")
    runs = [{"threads": 1}, {"threads": 3}, {"outputs": ["va:3", "s", "q:7"]}]
    first, *others = (pfdf.solve(study, effort=0.2, **options) for options in runs)
    assert len(others[1]) == 40
    for other in others:
        for name, curve in other.items():
            for part in ("levels", "below", "frequency"):
                assert np.array_equal(getattr(curve._cuts, part), getattr(first[name]._cuts, part)), name


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.sampled_from(["linear", "multilinear"]))
def test_curves_are_well_formed(seed, method):
    rng = np.random.default_rng(seed)
    chains = [
        {"values": rng.random(size).round(1).tolist(), "rates_per_h": random_rates(rng, size)}
        for size in rng.integers(2, 7, 6)
    ]
    injections = [(int(rng.integers(1, 5)), complex(*rng.normal(0, [35, 10])), chain) for chain in chains]
    result = solve_in_parts(study_of(RING, injections), method, effort=0.05)
    for curve in result.values():
        levels = np.linspace(curve.quantile(0) - 1e-3, curve.quantile(1) + 1e-3, 300)
        below, above, frequency = (
            curve.probability(below=levels),
            curve.probability(above=levels),
            curve.frequency(above=levels),
        )
        assert (np.diff(below) >= 0).all() and (np.diff(above) <= 0).all()
        assert below[0] == above[-1] == frequency[0] == frequency[-1] == 0
        assert below[-1] == pytest.approx(1 - result.unsolved_probability) and below[-1] <= 1
        assert (frequency >= 0).all() and np.isfinite(frequency).all()
        assert curve.probability(below=float(levels[150])) == pytest.approx(below[150], rel=1e-12)
        assert curve.frequency(above=float(levels[150])) == pytest.approx(frequency[150], rel=1e-12)


def test_states_with_no_solution_are_reported():
    surge = {"values": [0, 1], "rates_per_h": [[0, 0.002], [0.1, 0]]}
    injections = [*INJECTIONS[2:], (2, -900 - 100j, surge)]
    truth, study = Enumerated(RING, injections), study_of(RING, injections)
    for result, bound in ((pfdf.solve(study), 1e-6), (solve_in_parts(study, effort=0.3), 0.1)):
        found = result.unsolved_probability, result.unsolved_frequency
        assert found == pytest.approx(truth.chain.event(~truth.solved), rel=bound)
        assert result.unsolved_probability == pytest.approx(0.002 / 0.102)
        assert result["vm:3"].probability(above=0) == pytest.approx(0.1 / 0.102)


def test_the_indicator_sees_an_error_and_its_absence():
    coarse, fine = solved(effort=0.02), solved()
    level = exact().level("vm:3", 0.01)
    true = exact().event("vm:3", "below", level)[0]
    assert abs(coarse["vm:3"].probability(below=level) - true) < 3 * coarse["vm:3"].probability_error(below=level)
    assert fine["vm:3"].probability_error(below=level) < 0.1 * true
    assert np.isnan(solved("linear")["vm:3"].probability_error(below=level))
    assert fine.violations().trusted.mean() > 0.8 and not solved("linear").violations().trusted.any()


def test_violations_are_worst_first_and_in_yearly_units():
    table = solved(effort=1.0).violations()
    assert table.probability.is_monotonic_decreasing and len(table) == 12
    worst = table.iloc[0]
    probability, frequency = exact().event(worst.output, worst.side, worst.limit)
    found = worst.hours_per_year, worst.events_per_year, worst.duration_h
    assert found == pytest.approx((8760 * probability, 8760 * frequency, probability / frequency))


@pytest.mark.parametrize("method", ["linear", "multilinear"])
def test_a_study_with_no_inputs_gives_the_power_flow(method):
    network = pfdf.read_network(RING)
    result = pickle.loads(pickle.dumps(pfdf.solve(pfdf.Study(network), method)))
    assert result["vm:3"].mean == pytest.approx(pfdf.power_flow(network).vm_pu[2])
    assert result["s:1"].std == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "multilinar"}, 'did you mean "multilinear"'),
        ({"method": "lhs"}, "call simulate"),
        ({"effort": 0}, "effort must be above 0"),
        ({"effort": float("nan")}, "effort must be above 0"),
        ({"threads": 0}, "threads must be"),
        ({"outputs": ["vm:9"]}, "there is no bus 9"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(pfdf.PfdfError, match=message):
        pfdf.solve(study_of(RING, INJECTIONS), **options)


def test_a_base_case_with_no_solution_is_named():
    with pytest.raises(pfdf.PfdfError, match="base case"):
        pfdf.solve(study_of(RING, [*INJECTIONS, (3, -2000 + 0j, ladder([0.9, 1.0]))]))


def test_an_output_that_turns_back_is_crossed_on_both_sides_of_its_summit():
    """The line's flow is the sum of thirty chains about zero, and the voltage falls with its square."""
    chain = {"values": [-2, -1, 0, 1, 2], "rates_per_h": 0.2 * (np.eye(5, k=1) + np.eye(5, k=-1))}
    study = study_of(case([(1, 2, 1e-5, 0.3, 0)], 2), [(2, 4 + 0j, chain)] * 30)
    total = sum([pfdf.PFDF.from_chain(*chain.values())] * 30)
    voltages = pfdf.solve(study, outputs=["vm:2"], threads=1)["vm:2"]
    for steps in (4.5, 7.5, 12.5):
        level = np.sqrt(1.02**2 / 2 + np.sqrt(1.02**4 / 4 - (0.3 * 0.04 * steps) ** 2))
        assert voltages.probability(below=level) == pytest.approx(2 * total.probability(above=steps), rel=0.1)
        assert voltages.frequency(below=level) == pytest.approx(2 * total.frequency(above=steps), rel=0.2)
