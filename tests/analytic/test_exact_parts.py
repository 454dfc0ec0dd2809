"""The parts that `solve`'s exact flows are built from, each against its definition in plain NumPy."""

from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest
from enumerated import ladder
from exact_studies import daily_series, solve_every_state, with_outages
from hypothesis import given, settings
from hypothesis import strategies as st

from pfdf._core.dispatch import instruction_sets
from pfdf.analytic.exact.aims import Aims
from pfdf.analytic.exact.choices import Choices
from pfdf.analytic.exact.correction import Figure, checked, confirms, corrected, mixed, scaled
from pfdf.analytic.exact.flows import Workers
from pfdf.analytic.exact.measuring import Meter
from pfdf.analytic.exact.moves import after, draw_moves
from pfdf.analytic.exact.space import States, StateSpace
from pfdf.analytic.exact.survey import sample_states
from pfdf.inputs.compiled import CompiledEvaluator
from pfdf.inputs.evaluate import Evaluator, outputs_of
from pfdf.results.curve import Curve, Cuts

seeded = settings(max_examples=15, deadline=None, derandomize=True)
builds = pytest.mark.parametrize("kernel", [import_module(f"pfdf._core.sampled_{name}") for name in instruction_sets()])
LOADS = [{"buses": [2, 3], "process": daily_series(1)}, {"buses": [4, 5], "process": ladder([0.5, 0.7, 1.0, 1.2])}]
MODEL = with_outages(LOADS)._model
SPACE = StateSpace(MODEL, 0)


def guess_of(space, names):
    evaluator = CompiledEvaluator(space.model, outputs_of(space.model, names))
    return Meter(space, evaluator, Workers(1)).guess(5000), evaluator


@builds
@seeded
@given(st.integers(0, 10_000))
def test_the_kernel_adds_rows_and_entries(kernel, seed):
    rng = np.random.default_rng(seed)
    width, columns, states = rng.integers(1, 6), rng.integers(1, 40), 9
    table, factors = (rng.normal(size=shape).astype(np.float32) for shape in ((20, columns), (states, width)))
    starts = np.append(0, np.cumsum(rng.integers(0, 4, states)))
    first, sums, entries = (
        rng.integers(0, 15, starts[-1]),
        np.ones((states, columns), np.float32),
        np.ones(30, np.float32),
    )
    wanted = np.ones(sums.shape)
    for state in range(states):
        wanted[state] += sum(
            factors[state] @ table[row : row + width] for row in first[starts[state] : starts[state + 1]]
        )
    given = {"starts": starts, "first_row": first, "factors": factors}
    kernel.add_rows(table, **given, factor_row=np.arange(states), clear=False, sums=sums)
    state, column = rng.integers(0, states, 30), rng.integers(0, columns, 30)
    kernel.add_entries(table, **given, state=state, column=column, sums=entries)
    np.testing.assert_allclose(sums, wanted, atol=1e-5)
    np.testing.assert_allclose(entries, wanted[state, column], atol=1e-5)


@builds
def test_the_kernel_turns_sums_into_margins(kernel):
    rng = np.random.default_rng(0)
    channels, sums = rng.normal(size=(7, 15)).astype(np.float32), rng.random((7, 33)).astype(np.float32)
    level, least, scale = rng.random((3, 11)).astype(np.float32)
    sign, (margin, doubt), near = np.sign(level - 0.5), np.empty((2, 7, 11), np.float32), np.empty((7, 11), np.uint8)
    kernel.near_limits(
        channels,
        sums,
        level=level,
        sign=sign,
        least_doubt=least,
        scale=scale,
        reach=0.5,
        margin=margin,
        doubt=doubt,
        near=near,
    )
    values, (own, paired, squares) = (
        np.hstack([np.hypot(channels[:, :4], channels[:, 11:]), channels[:, 4:11]]),
        np.split(sums, 3, axis=1),
    )
    np.testing.assert_allclose(margin, sign * (values - level), atol=1e-6)
    np.testing.assert_allclose(doubt, scale * (least + own + np.sqrt((paired**2 - squares).clip(0))), atol=1e-5)
    np.testing.assert_array_equal(near, margin + 0.5 * doubt > 0)


@seeded
@given(st.integers(0, 10_000))
def test_choices_invert_each_groups_law(seed):
    rng = np.random.default_rng(seed)
    starts = np.append(0, np.cumsum(rng.integers(1, 20, 5)))
    weights, group, uniform = rng.random(starts[-1]) ** 4, rng.integers(0, 5, 200), rng.random(200)
    laws = [np.cumsum(part) / part.sum() for part in np.split(weights, starts[1:-1])]
    wanted = [starts[k] + np.searchsorted(laws[k], u) for k, u in zip(group, uniform, strict=True)]
    np.testing.assert_array_equal(Choices(weights, starts).draw(group, uniform), wanted)


@builds
@seeded
@given(st.integers(0, 10_000))
def test_the_kernel_tallies_states_and_their_transitions(kernel, seed):
    rng, count = np.random.default_rng(seed), 26
    values, weight, flux, edges = rng.normal(1, 2, 50), rng.random(50), rng.random(30), rng.integers(50, size=(2, 30))
    values[:3], solved, splitters = np.nan, np.arange(3, 50), np.array([-1, 0.5, values[7], 9, np.inf, np.inf])
    cells, moments = np.tile([0, 0, 0, 0, np.inf, -np.inf], (1, count, 1)), np.zeros((1, 2))
    given = {"centre": np.array([1.0]), "scale": np.array([2.0]), "splitters": splitters[None], "random": True}
    kernel.tally(
        values[None], solved=solved, weight=weight, edges=edges, flux=flux, cells=cells, moments=moments, **given
    )
    y, w = np.nan_to_num(values, nan=1), weight[solved]
    cell = (10 + 9.5 * (y - 1) / (2 + np.abs(y - 1))).astype(int) + (y[:, None] > splitters).sum(axis=1)
    low, high = np.sort(cell[edges], axis=0)
    masses = [np.bincount(cell[solved], w**power, count) for power in (1, 2)]
    steps = [np.bincount(low, flux**power, count) - np.bincount(high, flux**power, count) for power in (1, 2)]
    inside = cell[solved] == np.arange(count)[:, None]
    ends = np.where(inside, y[solved], np.inf).min(axis=1), np.where(inside, y[solved], -np.inf).max(axis=1)
    np.testing.assert_allclose(cells[0].T, [*masses, *steps, *ends], atol=1e-12)
    np.testing.assert_allclose(moments[0], [w @ (y[solved] - 1), w @ (y[solved] - 1) ** 2])


def test_states_that_start_from_each_other_or_stop_sooner_keep_their_values():
    outputs, rng = outputs_of(MODEL, ["vm", "s"]), np.random.default_rng(0)
    signals = SPACE.signals(sample_states(SPACE, None, 300, rng)[0], rng)
    fine = CompiledEvaluator(MODEL, outputs, tolerance=1e-11)
    exact, loose = fine.values(signals).values, CompiledEvaluator(MODEL, outputs, flow=fine.flow.loosened(1e-4))
    np.testing.assert_allclose(fine.values(signals, nearby=True).values, exact, atol=1e-7)
    assert 1e-6 < np.nanmax(np.abs(loose.values(signals).values - exact)) < 0.05
    np.testing.assert_array_equal(fine.values(signals).values, exact)


def test_the_compiled_evaluator_reads_every_kind_of_output_as_the_plain_one_does():
    outputs = outputs_of(MODEL, ["vm", "va", "p", "q", "s", "pg", "i"])
    signals = SPACE.signals(sample_states(SPACE, None, 150, np.random.default_rng(0))[0])
    plain, compiled = (kind(MODEL, outputs).values(signals) for kind in (Evaluator, CompiledEvaluator))
    assert plain.load_lost_mw.any()
    np.testing.assert_allclose(compiled.values, plain.values, atol=2e-5)
    np.testing.assert_allclose(compiled.load_lost_mw[plain.solved], plain.load_lost_mw[plain.solved])


def test_moves_stand_for_all_transitions():
    """The mean of rate times the square of a signal's change is the sum of flux times that square."""
    rng = np.random.default_rng(1)
    states, weight = sample_states(SPACE, None, 40_000, rng)
    before, found = SPACE.signals(states), 0.0
    for move in draw_moves(SPACE, states, rng, odds=np.array([[0.7, 0.3]]), group=0 * states.rows[:, 0], most=1):
        found += (SPACE.signals(after(states, move)) - before) ** 2 @ (weight * move.rate)
    steps = [(one.flux.tocoo(), one.values) for one in MODEL.inputs]
    wanted = np.concatenate([flux.data @ (values[flux.row] - values[flux.col]) ** 2 for flux, values in steps])
    np.testing.assert_allclose(found, wanted, rtol=0.2)


def test_a_tilted_proposal_makes_an_event_common_and_its_weights_undo_that():
    guess, evaluator = guess_of(SPACE, ["s:1"])
    truth = solve_every_state(with_outages(LOADS), outputs=["s:1"])["s:1"]
    level = truth.quantile(1 - 1e-4)
    proposal = Aims(guess, np.ones(1), np.array([level]), Workers(1)).proposal(np.zeros(1, int), np.ones(1))[0]
    states, _, weight = proposal.draw(30_000, np.random.default_rng(2))
    violates = evaluator.values(SPACE.signals(states)).values[0] >= level
    assert violates.mean() > 0.1
    assert weight @ violates / len(weight) == pytest.approx(truth.probability(above=level), rel=0.1)
    assert weight.mean() == pytest.approx(1, rel=0.05)


def test_the_guess_follows_the_load_through_an_outage_and_knows_pairs():
    space = StateSpace(with_outages([{"buses": "all", "process": daily_series(1)}])._model, 0)
    guess, evaluator = guess_of(space, ["s:4"])
    rows, pair = (
        np.arange(0, 600, 7)[:, None],
        [k for k, name in enumerate(space.outages.names) if "branch" in name][:2],
    )
    unit, one = np.ones(1), np.arange(len(rows))

    def error(guess, out):
        states = States(rows, np.repeat(one, len(out)), np.tile(out, len(rows)))
        exact = evaluator.values(space.signals(states)).values[0]
        return np.nanmean(np.abs(guess.margins(states, 0 * unit, unit, unit, 1).margin[:, 0] / exact - 1))

    constant = replace(guess, basis=guess.basis * (np.arange(guess.basis.shape[1]) == 0).astype(np.float32))
    unpaired = replace(guess, pairs=guess.pairs._replace(keys=guess.pairs.keys[:0]))
    assert error(guess, pair[:1]) < 0.005 < 0.02 < error(constant, pair[:1])
    assert error(guess, pair) < 0.5 * error(unpaired, pair)


def random_curve(rng, total=1.0):
    levels = np.sort(rng.normal(size=30).round(1))
    below = total * np.append(0, np.cumsum(rng.dirichlet(np.ones(29))))
    cuts = Cuts(levels, below, below[-1] - below, np.minimum(below, below[-1] - below) * rng.random(30))
    return Curve("p:1", "MW", 0.0, 1.0, 1e-12, cuts, (0.01, 0.01))


@seeded
@given(st.integers(0, 10_000))
def test_a_corrected_curve_passes_through_its_figures_and_stays_well_formed(seed):
    rng = np.random.default_rng(seed)
    curve, low, high = random_curve(rng), *(rng.uniform(0.3, 4, 2) * [-1, 1])
    figures = [Figure(side, level, *0.3 * rng.random(4)) for side, level in (("above", high), ("below", low))]
    fitted = corrected(curve, figures)
    for figure in figures:
        query = {figure.side: figure.threshold}
        found = [
            getattr(fitted, name)(**query)
            for name in ("probability", "probability_error", "frequency", "frequency_error")
        ]
        assert found == pytest.approx(
            [figure.probability, figure.probability_error, figure.frequency, figure.frequency_error]
        )
    cuts = fitted._cuts
    assert (np.diff(cuts.below) >= 0).all() and (np.diff(cuts.levels) >= 0).all() and (cuts.frequency >= 0).all()
    assert cuts.below[0] == cuts.above[-1] == cuts.frequency[0] == cuts.frequency[-1] == 0
    assert cuts.below[-1] == pytest.approx(1)


@seeded
@given(st.integers(0, 10_000))
def test_mixed_curves_add_at_every_level_and_atom(seed):
    rng = np.random.default_rng(seed)
    first, second = random_curve(rng, 0.3), random_curve(rng, 0.7)
    levels = np.append(first._cuts.levels, rng.normal(size=20))
    for query in ({"above": levels}, {"below": levels}):
        wanted = first.probability(**query) + second.probability(**query)
        np.testing.assert_allclose(mixed(first, second).probability(**query), wanted, atol=1e-11)


def test_a_sample_confirms_a_curve_only_within_its_noise():
    curve = random_curve(np.random.default_rng(0))
    noise = 0.01 * np.minimum(curve._cuts.below, curve._cuts.above)
    sample = replace(curve, _cuts=replace(curve._cuts, probability_error=noise, frequency_error=noise))
    assert confirms(sample, scaled(curve, 1.02)) and not confirms(sample, scaled(curve, 1.1))
    assert not confirms(sample, replace(curve, _cuts=replace(curve._cuts, frequency=0 * noise)))
    shifted = replace(
        curve, _cuts=replace(curve._cuts, levels=curve._cuts.levels + 1, frequency=1.001 * curve._cuts.frequency)
    )
    mended = checked(shifted, sample)._cuts
    assert checked(curve, sample) is curve and mended.levels is sample._cuts.levels
    np.testing.assert_allclose(mended.frequency, shifted._cuts.frequency)
