"""The convolution against the exact algebra, the AC flow, and enumeration of every state and transition."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from convolved import convolved
from enumerated import case, ladder, study_of
from joint_chains import random_rates
from numpy_taylor import TAIL_SCORE
from pypower.api import case9, case30
from scipy import stats

import pfdf
from pfdf._core.fourier import borrowed_plan
from pfdf.analytic import convolve
from pfdf.analytic.convolution import mixture
from pfdf.analytic.convolution.effort import choose_budget
from pfdf.analytic.convolution.problem import prepare
from pfdf.analytic.expansion.terms import Expander
from pfdf.analytic.finite import joint
from pfdf.operation.compiled import CompiledEvaluator
from pfdf.operation.outputs.names import outputs_of

# With no resistance, the flow on the one line is exactly minus the sum of the injections.
LOSSLESS = case([(1, 2, 0, 1e-3, 0)], 2)
RING = case(
    [(1, 2, 0.03, 0.2, 0.05), (2, 3, 0.04, 0.25, 0.05), (3, 4, 0.03, 0.2, 0), (4, 1, 0.05, 0.3, 0.05)], 4, rating=90
)
UNIT = {"mttf_h": 1200, "mttr_h": 50}
QUERIES = ("probability", "frequency")


def both(terms):
    """Return the sum of (MW, chain) terms by the convolution and by the algebra."""
    curves, _ = convolved(study_of(LOSSLESS, [(2, -power, chain) for power, chain in terms]), ["p:1"], curved=False)
    return curves["p:1"], sum(mw * pfdf.PFDF.from_chain(chain["values"], chain["rates_per_h"]) for mw, chain in terms)


def errors(curve, exact, levels):
    """Return the relative errors of probability and frequency in the tail beyond each level."""
    tails = [{"below" if level < exact.quantile(0.5) else "above": level} for level in levels]
    return np.abs([[getattr(curve, one)(**at) / getattr(exact, one)(**at) - 1 for one in QUERIES] for at in tails])


def enumerated(study, names):
    """Return each output's exact law, from an AC flow in every joint state."""
    states, outputs = joint(list(study._model.inputs), ""), outputs_of(study._model, names)
    values = CompiledEvaluator(study._model, outputs).values(states.values.T).values.round(6)
    return {
        name: pfdf.PFDF(row, states.probability, states.flux) for name, row in zip(outputs.names, values, strict=True)
    }


@pytest.mark.parametrize("seed", range(3))
def test_between_the_atoms_of_a_lattice_the_sum_is_exact(seed):
    rng = np.random.default_rng(seed)
    chains = [{"values": rng.permutation(4).tolist(), "rates_per_h": random_rates(rng, 4)} for _ in range(3)]
    curve, exact = both(list(zip([10.0, -20.0, 10.0], chains, strict=True)))
    assert errors(curve, exact, exact.values[:-1] + 5).max() < 1e-9
    assert (curve.mean, curve.std) == pytest.approx((exact.mean, exact.std), rel=1e-9)


def test_many_small_terms_are_lumped_without_harm_to_the_tails():
    terms = [(float(mw), ladder(range(8))) for mw in np.random.default_rng(1).choice([-3, -2, 1, 2, 3], 150)]
    curve, exact = both([*terms, (37.0, ladder(range(6), 0.05))])
    assert errors(curve, exact, exact.quantile([1e-5, 1e-3, 0.1, 0.5, 0.9, 0.999, 1 - 1e-5]) + 0.5).max() < 0.03


def test_the_lump_keeps_its_skewness_and_kurtosis():
    curve, exact = both([(1.0, ladder([0, 1, 2, 3, 4, 5, 7, 11]))] * 70)
    assert errors(curve, exact, exact.quantile([0.003, 0.01, 0.99, 0.999]) + 0.5).max() < 0.03


def test_a_rare_large_outage_is_not_lumped():
    rare = {"values": [0, 1], "rates_per_h": [[0, 0.1], [1e-9, 0]]}
    curve, exact = both([*[(1.0, ladder(range(8)))] * 60, (400.0, rare)])
    assert errors(curve, exact, exact.mean - np.array([200.5, 400.5])).max() < 0.03
    assert curve.probability(above=exact.values[-1] + 1) == curve.probability(below=exact.values[0] - 1) == 0


def test_a_tail_under_the_floor_is_zero_and_one_over_it_is_right():
    curve, _ = both([(10.0, {"values": [0, 1], "rates_per_h": [[0, 0.099], [0.001, 0]]})] * 9)
    found, wanted = curve.probability(below=10 * np.arange(9) + 5), stats.binom.cdf(np.arange(9), 9, 0.99)
    np.testing.assert_allclose(found, wanted * (wanted > curve.floor), rtol=1e-4)
    assert (wanted < curve.floor).sum() == 3


def geometric(count, ratio):
    """Return a chain of the values 0, 1, 2 and so on, in which each is ``ratio`` times as likely as the last."""
    return {"values": list(range(count)), "rates_per_h": (np.eye(count, k=1) * ratio + np.eye(count, k=-1)).tolist()}


@pytest.mark.parametrize("sign", [1, -1])
def test_both_tails_survive_the_transform_down_to_the_floor(sign):
    curve, exact = both([(sign * 10.0, geometric(12, 0.1))] * 3)
    levels = sign * (10 * np.arange(13) + 5.0)
    assert 1e-12 < exact.probability(**{"above" if sign > 0 else "below": levels[-1]}) < 1e-11
    assert errors(curve, exact, levels).max() < 2e-3


@pytest.mark.parametrize("sign", [1, -1])
def test_a_transform_that_is_shorter_than_the_span_of_its_terms_wraps_nothing_round(sign, monkeypatch):
    lengths = []
    monkeypatch.setattr(mixture, "borrowed_plan", lambda length: lengths.append(length) or borrowed_plan(length))
    curve, exact = both([(sign * 10.0, geometric(14, 0.05))] * 20)
    # The terms span 260 steps, and a step is about a standard deviation.
    assert max(lengths) < 260 * 20 / 3
    assert errors(curve, exact, sign * (10 * np.arange(16) + 5.0)).max() < 2e-3


@cache
def on_30_buses(load_scale=1.0):
    keys = {"balance": {"mode": "participation", "shares": {2: 1, 3: 2}}, "load_scale": load_scale}
    keys |= {"generator": {"rows": [5, 6], "process": UNIT}}
    return pfdf.Study(pfdf.read_network(case30()), load={"buses": "all", "process": ladder([0.6, 0.8, 1, 1.2])}, **keys)


def expand(kinds, *, joint_curvature):
    """Return an expansion around the mean, and a function from x (columns by states) to the exact outputs."""
    model = on_30_buses()._model
    outputs = outputs_of(model, kinds)
    problem = prepare(model, outputs, choose_budget(model, curved=False, effort=1))
    formulas, scale = problem.formulas, problem.centres.regions.scale[0, : len(model.mean), None]
    evaluator = CompiledEvaluator(model, outputs, tolerance=1e-12)
    expansion = Expander(problem.centres, formulas.nodes, curved=True).expand(formulas, joint_curvature=joint_curvature)
    return expansion, lambda x: evaluator.values(model.mean[:, None] + scale * x[: len(scale)]).values


def test_slopes_and_curvatures_match_differences_of_the_ac_flow():
    expansion, exact = expand(["vm", "va", "p", "q", "pg"], joint_curvature=False)
    down, here, up = (exact(k * 0.05 * np.eye(expansion.terms.shape[-1])) for k in (-1, 0, 1))
    slope, curvature = expansion.terms[:, 0]
    np.testing.assert_allclose(slope, (up - down) / 0.1, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(curvature, (up - 2 * here + down) / 0.005, rtol=1e-3, atol=1e-6)
    np.testing.assert_allclose(expansion.lines[0, :, 0, 0].real - curvature.sum(axis=1), here[:, 0], atol=1e-6)


def test_the_transform_is_right_to_third_order_along_the_steepest_direction():
    expansion, exact = expand(["vm:4", "vm:12", "va:15", "q:7", "p:1"], joint_curvature=True)
    for row, slope in enumerate(expansion.terms[0, 0]):
        x = np.outer(slope / np.linalg.norm(slope), 0.2 * np.arange(-2, 3))
        found, wanted = expansion.at(np.zeros(5, int), x.T.copy())[row], exact(x)[row]
        # The curvatures' own mean shifts z a little, which the third difference does not see.
        assert np.diff(found, 2)[1] == pytest.approx(np.diff(wanted, 2)[1], rel=0.05)
        assert np.diff(found, 3).sum() == pytest.approx(np.diff(wanted, 3).sum(), rel=0.05)


def test_the_rotation_and_the_gain_follow_the_turning_of_the_exact_slopes():
    expansion, exact = expand(["vm:4", "vm:12", "va:15", "q:7"], joint_curvature=True)
    model, steps = on_30_buses()._model, 0.1 * np.eye(expansion.terms.shape[-1])
    # How fast each load moves, in its standard deviations an hour. Its crossings are that times its slope.
    speed = np.zeros(len(steps))
    for k, one in enumerate(model.inputs):
        x = (one.values - one.mean)[:, 0]
        speed[k] = (one.flux.toarray() * np.abs(x - x[:, None])).sum() / np.sqrt(one.probability @ x**2)
    for row, (slope, curvature) in enumerate(zip(*expansion.terms[:, 0], strict=True)):
        u = slope / np.linalg.norm(slope)
        low, high = ((exact(t * u[:, None] + steps) - exact(t * u[:, None] - steps))[row] / 0.2 for t in (-0.1, 0.1))
        turn = (high - low) / 0.2 - 2 * curvature * u
        turn -= u * (turn @ u)
        rotation = np.linalg.norm(turn) / np.linalg.norm(slope)
        assert expansion.lines[0, row, 0, 2].real == pytest.approx(rotation, rel=0.01)
        fewer, more = (speed @ np.abs(slope + t * turn) / (speed @ np.abs(slope)) for t in (-TAIL_SCORE, TAIL_SCORE))
        smooth_share = (u**2)[: len(model.inputs)][[len(one.probability) > 2 for one in model.inputs]].sum()
        assert expansion.gain[0, row, 1] == pytest.approx(smooth_share * (more - fewer) / (2 * TAIL_SCORE), rel=0.1)


def test_regulation_does_not_count_a_transition_twice():
    """Two equal units share every change, so the line carries half the difference of its two ends' injections."""
    chain, grid = ladder(range(8)), case([(1, 2, 0, 1e-3, 0)], 2, units=[(2, 200, 1e4)])
    balance = {"mode": "frequency", "generator_mw_per_hz": {1: 100, 2: 100}}
    study = study_of(grid, [(2, 2 + 0j, chain)] * 45 + [(1, 2 + 0j, chain)] * 15, balance=balance)
    curve, one = convolved(study, ["p:1"], curved=False)[0]["p:1"], pfdf.PFDF.from_chain(*chain.values())
    exact = sum([-one] * 45 + [one] * 15)
    levels = exact.quantile([0.1, 0.5, 0.9]) + 0.5
    found = curve.frequency(below=levels - exact.mean + curve.mean)
    np.testing.assert_allclose(found, exact.frequency(below=levels), rtol=0.05)


@pytest.mark.parametrize("kind", ["s", "loading", "i"])
def test_a_modulus_follows_the_ac_flow(kind):
    expansion, exact = expand([kind], joint_curvature=True)
    x = np.random.default_rng(0).normal(size=(40, expansion.terms.shape[-1]))
    x[:, len(on_30_buses()._model.mean) :] = 0
    found, wanted = expansion.at(np.zeros(len(x), int), x), exact(x.T)
    assert np.median(np.abs(found - wanted).mean(axis=1) / (wanted.std(axis=1) + 1e-9)) < 0.02


@cache
def ring():
    """The wind reverses the flows, and the lowest voltage is near 0.8 p.u."""
    powers = [(2, -55 - 20j), (3, -50 - 15j), (4, -40 - 15j), (3, 130 + 0j)]
    study = study_of(RING, [(bus, power, ladder(np.linspace(0.1, 1, 12) ** 1.3)) for bus, power in powers])
    return study, enumerated(study, None)


def mean_errors(curves, exact, kinds, shares):
    names = [name for name, law in exact.items() if name.partition(":")[0] in kinds and law.std > 1e-6]
    return np.mean([errors(curves[name], exact[name], exact[name].quantile(shares) + 1e-7) for name in names], (0, 1))


def test_the_error_falls_as_the_effort_rises():
    study, exact = ring()
    runs = [{"curved": False}, {"effort": 0.02}, {"effort": 1}]
    found = [mean_errors(convolved(study, **run)[0], exact, ["vm", "p", "q"], [0.02, 0.1, 0.9, 0.98]) for run in runs]
    assert (np.diff(found, axis=0) < 0).all() and (found[0] > 0.2).all() and (found[-1] < 0.04).all(), found


def test_a_modulus_near_zero_flow_and_in_its_tail():
    curves, exact = convolved(ring()[0])[0], ring()[1]
    assert (mean_errors(curves, exact, ["s"], [0.05, 0.15, 0.3]) < [0.03, 0.1]).all()
    assert (mean_errors(curves, exact, ["loading"], [0.05, 0.15, 0.3]) < [0.05, 0.12]).all()
    assert (mean_errors(curves, exact, ["s", "loading"], [0.9, 0.98]) < 0.03).all()
    for name in exact.keys() - {"losses:system"}:
        law = exact[name]
        assert (curves[name].mean, curves[name].std) == pytest.approx((law.mean, law.std), abs=0.01 * law.std + 1e-6)


@pytest.mark.parametrize("reactive_limits", [False, True])
@pytest.mark.parametrize("effort", [0.02, 1])
def test_an_output_that_follows_one_unit_crosses_at_its_rate(effort, reactive_limits):
    """With one region the unit is a term, and with many it is split."""
    loads, units = {"buses": "all", "process": ladder(np.linspace(0.8, 1.1, 20))}, {"rows": [2, 3], "process": UNIT}
    study = pfdf.Study(pfdf.read_network(case9()), load=loads, generator=units, reactive_limits=reactive_limits)
    curves, _ = convolved(study, effort=effort)
    between = {"p:4": [5, 42.5, 80], "p:7": [-150, -20], "s:7": [50, 114, 150], "loading:7": [45], "s:4": [60]}
    for name, levels in between.items():
        np.testing.assert_allclose(curves[name].frequency(above=levels), 1 / 1250, rtol=0.01, err_msg=name)


def test_a_voltage_that_one_unit_holds_falls_at_its_rate():
    grid = case([(1, 2, 0.02, 0.3, 0), (2, 3, 0.01, 0.1, 0)], 3, units=[(2, 10, 200)])
    loads = [(3, -30 - 15j, ladder(np.linspace(0.6, 1, 12)))] * 3
    curves, _ = convolved(study_of(grid, loads, generator={"rows": [2], "process": UNIT}, reactive_limits=True))
    np.testing.assert_allclose(curves["vm:2"].frequency(below=[0.95, 0.999]), 1 / 1250, rtol=0.01)
    assert curves["vm:2"].probability(above=1.0) == pytest.approx(0.96)


def test_round_off_does_not_steer_the_answer():
    first, second = (convolved(on_30_buses(scale))[0] for scale in (1.0, 1 + 1e-14))
    for name, curve in first.items():
        if curve.std > 0:
            levels = curve.quantile([0.003, 0.997]) + np.array([1e-4, -1e-4]) * curve.std
            assert errors(second[name], curve, levels).max() < 1e-6, name


@pytest.mark.parametrize("curved", [False, True])
def test_terms_of_many_points_go_through_fftw_and_units_do_not(curved, monkeypatch):
    lengths = []
    monkeypatch.setattr(mixture, "borrowed_plan", lambda length: lengths.append(length) or borrowed_plan(length))
    convolved(pfdf.Study(pfdf.read_network(case9()), generator={"rows": [2, 3], "process": UNIT}), curved=curved)
    assert not lengths
    convolved(ring()[0], curved=curved, effort=0.1)
    assert lengths


def test_an_output_gets_all_regions_only_if_one_is_not_close_enough(monkeypatch):
    def curves(**change):
        monkeypatch.setattr(convolve, "choose_budget", lambda *a, **k: replace(choose_budget(*a, **k), **change))
        return convolved(on_30_buses(), ["vm", "p", "q"])[0]

    tiered, every, one = curves(), curves(unsplit_error=0.0), curves(regions=1)
    names = [name for name in every if every[name].std > 1e-6]
    unsplit = np.array([tiered[name].mean == one[name].mean for name in names])
    gaps = np.array(
        [
            [
                np.abs(some[name].quantile([0.01, 0.99]) - every[name].quantile([0.01, 0.99])).max()
                for some in (tiered, one)
            ]
            / np.array(every[name].std)
            for name in names
        ]
    )
    assert 0.2 < unsplit.mean() < 0.95
    assert gaps[unsplit, 0].max() < 0.04
    assert gaps[~unsplit, 0].mean() < gaps[~unsplit, 1].mean() / 3


class Counting(ThreadPoolExecutor):
    tasks = 0

    def submit(self, *arguments):
        self.tasks += 1
        return super().submit(*arguments)


def test_every_worker_gets_a_task_and_the_digits_depend_on_neither_them_nor_the_other_outputs():
    whole, _ = convolved(on_30_buses())
    with Counting(8) as executor:
        others = [convolved(on_30_buses(), executor=executor)[0], convolved(on_30_buses(), ["vm:4", "s:7", "q"])[0]]
    assert executor.tasks >= 8
    for name, curve in (item for other in others for item in other.items()):
        assert (curve.mean, curve._level_error) == (whole[name].mean, whole[name]._level_error)
        for part in ("levels", "below", "frequency"):
            assert np.array_equal(getattr(curve._cuts, part), getattr(whole[name]._cuts, part)), name


def test_a_region_with_no_solution_is_reported():
    surge = {"values": [0, 1], "rates_per_h": [[0, 0.002], [0.1, 0]]}
    curves, found = convolved(study_of(RING, [(3, -50 - 15j, ladder([0.2, 0.5, 1])), (2, -900 - 100j, surge)]))
    assert (found.unsolved_probability, found.unsolved_frequency) == pytest.approx((0.002 / 0.102, 0.0002 / 0.102))
    assert curves["vm:3"].probability(above=0) == pytest.approx(0.1 / 0.102)


@pytest.mark.parametrize("curved", [False, True])
def test_with_no_inputs_every_output_is_its_power_flow(curved):
    network = pfdf.read_network(case9())
    curves, _ = convolved(pfdf.Study(network), curved=curved)
    assert curves["vm:5"].mean == pytest.approx(pfdf.power_flow(network).vm_pu[4])
    assert all(curve.std == 0 and curve.probability(above=curve.mean) == 1 for curve in curves.values())
