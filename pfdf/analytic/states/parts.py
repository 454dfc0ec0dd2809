"""The states of a survey: every row of the background with nothing out, and a sample of the other states."""

from collections.abc import Iterator

import numpy as np

from pfdf._types import Bools, Floats
from pfdf.analytic.states.cells import Cells
from pfdf.analytic.states.choices import Choices
from pfdf.analytic.states.flows import blocks, task_size
from pfdf.analytic.states.mixture import Mixture
from pfdf.analytic.states.moves import after, draw_moves
from pfdf.analytic.states.space import States, StateSpace, joined
from pfdf.analytic.states.tally import Part

# The sample's two laws. Each has its share of the states, draws the outages by this power of their probabilities, and
# has at least so many out on average. The first is nearly the true law, and the second evens the outages out.
_SHARES, _POWERS, _MEAN_OUT = np.array([0.6, 0.4]), (1.0, 0.4), (0.3, 1.3)
# No input is made to be out more often than this, so that the states without it keep moderate weights.
_MOST_OUT = 0.4
# Weights are adjusted to the true probability of each outage that has this many states. Fewer would add a bias.
_ENOUGH_TO_RAKE = 20
# Repairs are tried this much more often than their rate calls for, since they cross more levels.
_REPAIR_INFLUENCE = 5.0


def row_parts(space: StateSpace) -> Iterator[Part]:
    """Yield every row of the background with nothing out, and every step between two."""
    probability, flux = space.rows_with_nothing_out()
    for seed, own in enumerate(blocks(space.starts[1], task_size(space) - 2)):
        steps = flux[own].tocoo()
        rows = np.append(own, np.setdiff1d(steps.col, own))
        order = np.argsort(rows)
        edges = np.array([steps.row, order[np.searchsorted(rows, steps.col, sorter=order)]])
        weight = np.pad(probability[own], (0, len(rows) - len(own)))
        yield Part(seed, space.states_of(rows[:, None]), weight, edges, steps.data / 2, random=False)


def sampled_parts(space: StateSpace, among: Bools | None, count: int) -> Iterator[Part]:
    """Yield ``count`` states in which some coordinate is ``among`` the marked states, or any, each with one move."""
    rng, timed = np.random.default_rng(1), not space.model.why_timeless
    every, weights = sample_states(space, among, count, rng)
    for seed, some in enumerate(blocks(len(weights), task_size(space) // (1 + timed))):
        states, weight = every[some[0] : some[-1] + 1], weights[some]
        influence = np.where(space.rare[states.indices], _REPAIR_INFLUENCE, 1.0)
        moves = draw_moves(space, states, np.full(len(some), 1.0 * timed), influence, rng)
        moved = after(space, states, moves.state, moves.origin, moves.target)
        flux = weight[moves.state] * moves.rate / 2
        if among is not None:
            # No sampled state makes the failure that this repair undoes, and it is just as frequent.
            flux[~space.any_among(moved, among)] *= 2
        edges = np.array([moves.state, len(some) + np.arange(len(flux))])
        yield Part(seed, joined([states, moved]), np.pad(weight, (0, len(flux))), edges, flux, random=True)


def sample_states(
    space: StateSpace, among: Bools | None, count: int, rng: np.random.Generator
) -> tuple[States, Floats]:
    """Draw about ``count`` states, and weights that add up to the probability of the set that they are drawn from.

    Rare outages are drawn more often than they occur. The background forms a Latin hypercube.
    """
    marked = space.rare if among is None else among
    cells, laws = Cells(space), _laws(space, marked)
    inside = np.ones(len(laws)) if among is None else 1 - np.prod(1 - space.sums(laws * among), axis=1)
    counts = np.ceil(count * _SHARES / inside).astype(np.intp)
    mixture = Mixture(cells, cells.toward_storms(np.array([cells.law(law) for law in laws])), counts)
    states = mixture.draw(mixture.law_of(np.arange(counts.sum())), rng)
    if space.storms is not None:
        # The raking and the hypercube below need independent coordinates. The marked states are all outages here.
        states = states if among is None else states[np.flatnonzero(space.any_among(states, among))]
        weight = mixture.weights(states)
        return states, weight * (1 if among is None else 1 - space.nothing_out) / weight.sum()
    total, wanted = 1.0, space.probability
    if among is not None:
        states = states[np.flatnonzero(space.any_among(states, among))]
        outside = 1 - space.sums(space.probability * among)
        total = 1 - outside.prod()
        # A state that is not marked lies in the set only if another coordinate puts it there.
        wanted = space.probability * np.where(
            among, 1.0, 1 - (outside.prod() / np.maximum(outside, 1e-300))[space.owner]
        )
    raked = np.flatnonzero((marked | space.rare) & ~space.usual)
    weight = _raked(mixture.weights(states), states[:, raked], wanted[raked], total)
    free = np.flatnonzero(space.sums(marked)[: space.background] == 0)
    coordinates = np.broadcast_to(free, (len(weight), len(free)))
    strata = rng.permuted(np.broadcast_to(np.arange(len(weight))[:, None], coordinates.shape), axis=0)
    uniform = (strata + rng.random(strata.shape)) / len(weight)
    states.indices[states.indptr[:-1, None] + free] = Choices(space.probability, space.starts).draw(
        coordinates, uniform
    )
    return states, weight


def _laws(space: StateSpace, marked: Bools) -> Floats:
    """Return the sample's laws by states."""
    true = space.sums(space.probability * marked)
    laws = np.empty((len(_SHARES), len(marked)))
    for law, power, mean_out in zip(laws, _POWERS, _MEAN_OUT, strict=True):
        odds = (space.probability * marked) ** power
        out = space.sums(odds)
        drawn = np.maximum(np.minimum(mean_out * out / (out.sum() or 1.0), _MOST_OUT), true)
        law[:] = space.probability * ((1 - drawn) / np.maximum(1 - true, 1e-300))[space.owner]
        law[marked] = (odds * (drawn / np.maximum(out, 1e-300))[space.owner])[marked]
    return laws


def _raked(weight: Floats, out: States, wanted: Floats, total: float) -> Floats:
    """Adjust weights until they give the total, and about the probability of each outage (iterative raking)."""
    enough = out.sum(axis=0) >= _ENOUGH_TO_RAKE
    shared = np.maximum(out.sum(axis=1), 1)
    for _ in range(12):
        factors = np.divide(wanted, weight @ out, out=np.ones(len(wanted)), where=enough)
        weight = weight * np.exp(out @ np.log(factors) / shared)
        weight *= total / weight.sum()
    return weight
