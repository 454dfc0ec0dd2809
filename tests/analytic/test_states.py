"""The parts that `solve` draws and solves its states with, each against its definition in plain NumPy."""

from importlib import import_module

import numpy as np
import pytest
from enumerated import ladder
from exact_studies import daily_series, with_outages
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr, ndtri

from pfdf._core.dispatch import instruction_sets
from pfdf.analytic.limits.gradients import Gradients
from pfdf.analytic.limits.widening import WIDENINGS, widened_laws
from pfdf.analytic.states.cells import Cells
from pfdf.analytic.states.choices import Choices
from pfdf.analytic.states.mixture import Mixture
from pfdf.analytic.states.moves import after, draw_moves
from pfdf.analytic.states.parts import sample_states
from pfdf.analytic.states.space import StateSpace
from pfdf.operation.compiled import CompiledEvaluator
from pfdf.operation.evaluate import Evaluator
from pfdf.operation.outputs.names import outputs_of

seeded = settings(max_examples=15, deadline=None, derandomize=True)
builds = pytest.mark.parametrize("kernel", [import_module(f"pfdf._core.sampled_{name}") for name in instruction_sets()])
LOADS = [{"buses": [2, 3], "process": daily_series(1)}, {"buses": [4, 5], "process": ladder([0.5, 0.7, 1.0, 1.2])}]
SHORT_AND_LONG = {"values": [1, 0, 0], "rates_per_h": [[0, 2e-3, 1e-4], [0.5, 0, 0], [0.01, 0, 0]]}
MODEL = with_outages(LOADS, injection={"bus": 5, "p_mw": 5, "process": SHORT_AND_LONG})._model
SPACE = StateSpace(MODEL)


@builds
@seeded
@given(st.integers(0, 10_000))
def test_the_kernel_adds_rows(kernel, seed):
    rng = np.random.default_rng(seed)
    table = rng.normal(size=(20, rng.integers(1, 300))).astype(np.float32)
    starts = np.append(0, np.cumsum(rng.integers(0, 11, 9)))
    rows, sums = rng.integers(0, 20, starts[-1]), np.ones((9, table.shape[1]), np.float32)
    kernel.add_rows(table, starts, rows, sums)
    np.testing.assert_allclose(sums, [1 + table[own].sum(axis=0) for own in np.split(rows, starts[1:-1])], atol=1e-5)


@builds
@seeded
@given(st.integers(0, 10_000))
def test_the_kernel_draws_from_each_states_law_and_lists_what_is_not_usual(kernel, seed):
    rng = np.random.default_rng(seed)
    starts = np.append(0, np.cumsum(rng.integers(1, 9, 5)))
    weights, usual = rng.random((3, starts[-1])), rng.random(starts[-1]) < 0.4
    cumulative, totals = np.empty(weights.shape), np.empty((3, 5))
    for given_row, row, own in zip(weights, cumulative, totals, strict=True):
        kernel.accumulate(given_row, starts, row, own)
    parts = np.split(weights, starts[1:-1], axis=1)
    np.testing.assert_allclose(
        cumulative, np.hstack([part.cumsum(axis=1) / part.sum(axis=1)[:, None] for part in parts])
    )
    laws, uniform = rng.integers(3, size=40), rng.random((40, 5))
    passed = cumulative[laws] <= np.repeat(uniform, np.diff(starts), axis=1)
    wanted = starts[:-1] + np.add.reduceat(passed, starts[:-1], axis=1)
    sizes, listed = kernel.draw(cumulative, starts, usual.view(np.uint8), laws, uniform)
    np.testing.assert_array_equal(sizes, (~usual[wanted]).sum(axis=1))
    np.testing.assert_array_equal(listed, wanted[~usual[wanted]])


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
    moves = draw_moves(SPACE, states, rng.uniform(0.5, 3, len(weight)), rng.random(states.nnz) / 10, rng)
    moved = after(SPACE, states, moves.state, moves.origin, moves.target)
    found = (SPACE.signals(moved) - SPACE.signals(states[moves.state])) ** 2 @ (weight[moves.state] * moves.rate)
    steps = [(one.flux.tocoo(), one.values) for one in MODEL.inputs]
    wanted = np.concatenate([flux.data @ (values[flux.row] - values[flux.col]) ** 2 for flux, values in steps])
    np.testing.assert_allclose(found, wanted, rtol=0.2)


def test_widened_laws_make_rare_states_common_and_their_weights_undo_that():
    cells = Cells(SPACE)
    laws = widened_laws(cells)
    mixture = Mixture(cells, laws, np.full(len(laws), 6000))
    states = mixture.draw(mixture.law_of(np.arange(mixture.counts.sum())), np.random.default_rng(0))
    weight, rare = mixture.weights(states), np.flatnonzero(SPACE.rare)
    assert weight.sum() == pytest.approx(1, rel=0.02)
    np.testing.assert_allclose((weight @ states)[rare], SPACE.probability[rare], rtol=0.12)
    # The two states in which the injection is off share its widened probability by their true odds.
    off = np.flatnonzero((SPACE.owner == SPACE.owner[np.flatnonzero(SPACE.rare[:-1] & SPACE.rare[1:])[0]]) & SPACE.rare)
    law, true = laws[[one.width for one in WIDENINGS].index(3), cells.of_state[off]], SPACE.probability[off]
    np.testing.assert_allclose(law, true * ndtr(ndtri(true.sum()) / 3) / true.sum())


def test_slopes_fitted_to_moves_foretell_the_others():
    loads = [{"buses": [2], "process": daily_series(1)}, {"buses": [3], "process": daily_series(2)}, LOADS[1]]
    space, rng = StateSpace(with_outages(loads)._model), np.random.default_rng(0)
    states = sample_states(space, None, 600, rng)[0]
    moves = draw_moves(space, states, np.full(states.shape[0], 4.0), np.where(space.rare[states.indices], 20, 1.0), rng)
    moved = after(space, states, moves.state, moves.origin, moves.target)
    change = rng.normal(size=len(space.model.mean)) @ (space.signals(moved) - space.signals(states[moves.state]))
    gradients, steps = Gradients(Cells(space)), (0 * moves.state, moves.origin, moves.target)
    slopes = gradients.fitted(np.zeros((1, len(gradients))), *steps, change)
    np.testing.assert_allclose(gradients.changes(slopes, *steps), change, atol=1e-3)
