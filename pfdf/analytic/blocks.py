"""Solve one block of outputs in every region, and mix the regions into curves. Blocks do not depend on each other."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pfdf._core.dispatch import kernels
from pfdf._core.plans import LATTICE_SIZES, borrowed_plans
from pfdf._types import Bools, Floats, Ints
from pfdf.analytic.curves import Tables, tie
from pfdf.analytic.indicator import level_errors
from pfdf.analytic.linearization import Targets
from pfdf.analytic.plan import Layer, Plan
from pfdf.analytic.topologies import Topology, parents

_SIZES = np.array(LATTICE_SIZES, dtype=np.intp)
_BLOCK_BYTES = 200_000_000
_TABLE_BYTES = 7_000
# Outputs times regions: what is worth a thread of its own, and about a second's work.
_THREAD_WORK, _STEP_WORK = 400, 30_000
# On a large grid, an output is bent if a limit lies within this many standard deviations of its mean.
_WITHIN_REACH = 10.0


@dataclass(frozen=True, eq=False)
class _Solved:
    """The convolutions of one topology, with their weights, for the block's outputs at ``rows``."""

    topology: Topology
    rows: Ints
    regions: list[tuple[float, Any]]


@dataclass(frozen=True, eq=False)
class Mixture:
    """The curves of some outputs of a block, given one topology, which they weigh by ``weight``.

    ``switching`` holds, for each of its outages, the crossings that the failure and the repair themselves make.
    """

    topology: Topology
    rows: Ints | slice
    weight: Floats
    below: Floats
    frequency: Floats
    switching: dict[int, Floats]
    moments: Floats


def choose_blocks(plan: Plan, threads: int) -> list[Ints]:
    """Split the outputs into blocks of near neighbours, each small enough for its responses and tables to be held."""
    forms, expander = plan.forms, plan.expander
    order = np.argsort(expander.pattern.rank[forms.ends].min(axis=1), kind="stable")
    regions = np.array([len(layer.centres) for layer in plan.layers])
    work = len(forms) * regions[0] + sum(
        count * np.count_nonzero(plan.bears[list(layer.topology)].all(axis=0))
        for count, layer in zip(regions[1:], plan.layers[1:], strict=True)
    )
    nodes = min(2 * len(forms), 1.4 * len(expander.pattern.rank))
    size = work * _TABLE_BYTES + nodes * expander.atlas.padded * 16 * (1 + expander.curved)
    count = int(max(size / _BLOCK_BYTES + 1, min(threads, work / _THREAD_WORK), min(32, work / _STEP_WORK)))
    return np.array_split(order, min(-(-count // threads) * threads if count > 1 else 1, len(order)))


def solve_block(plan: Plan, rows: Ints, parts: list[Mixture] | None = None) -> Tables:
    """Return the curves of the outputs at ``rows``. ``parts`` gets the mixture of each topology."""
    weights, bent = plan.weights(rows), _worth_bending(plan, rows)
    expanded = np.full((len(rows), len(plan.probes)), np.nan)
    in_outage = np.full((len(rows), *plan.exact_in_outage.shape[1:]), np.nan)
    solved = []
    with borrowed_plans() as plans:
        for at, layer in enumerate(plan.layers):
            needed = np.flatnonzero(weights[at] > 0) if at else np.arange(len(rows))
            if len(needed) and layer.solved.any():
                probed = np.full((len(needed), in_outage.shape[2] if at else len(plan.probes)), np.nan)
                targets = Targets(plan.expander, plan.forms.take(rows[needed]), bent[needed])
                solved.append(_Solved(layer.topology, needed, _convolve(plan, layer, targets, probed, plans)))
                (in_outage[:, at] if at else expanded)[needed] = probed
    centre, spread = _typical(solved[0])
    levels = _levels(solved, centre, spread, plan.limits[rows], plan.budget.levels)
    below, frequency, moments = np.zeros(levels.shape), np.zeros(levels.shape), np.zeros((len(rows), 3))
    for part in _mixtures(plan, solved, weights, levels, centre):
        below[part.rows] += part.weight * part.below
        frequency[part.rows] += part.weight * sum(part.switching.values(), part.frequency)
        moments[part.rows] += part.weight * part.moments
        if parts is not None:
            parts.append(part)
    tables = Tables.of_mixture(levels, below, frequency, moments, centre, plan.unsolved, plan.fastest_exit)
    if plan.budget.probes:
        exact = np.hstack([plan.exact[rows], plan.exact_in_outage[rows].reshape(len(rows), -1)]).astype(float)
        expanded = np.hstack([expanded, in_outage.reshape(len(rows), -1)])
        tables.level_error[:] = level_errors(exact, expanded, plan.limits[rows], centre, spread)
    return tables


def _worth_bending(plan: Plan, rows: Ints) -> Bools:
    """On a large grid, pick the outputs that can reach a limit, or whose check flows are visibly skewed."""
    exact = plan.exact[rows][:, np.isfinite(plan.exact[0])].astype(float)
    if plan.budget.bend_all or not exact.size:
        return np.ones(len(rows), dtype=bool)
    mean, spread = exact.mean(axis=1, keepdims=True), exact.std(axis=1, keepdims=True)
    near = (np.abs(plan.limits[rows] - mean) < _WITHIN_REACH * spread).any(axis=1)
    return near | (np.abs(((exact - mean) ** 3).mean(axis=1)) > 0.4 * spread[:, 0] ** 3)


def _convolve(plan: Plan, layer: Layer, targets: Targets, probed: Floats, plans: Any) -> list[tuple[float, Any]]:
    """Convolve each region of a topology, and write its expansions at the first probes into ``probed``."""
    core, count = kernels(), probed.shape[1] if plan.budget.probes else 0
    pieces, home = core.Pieces(*plan.pieces), plan.probes.regions(layer.partition)[:count]
    regions = []
    for at in np.argsort(-layer.weights, kind="stable"):
        if (centre := layer.centres[at]) is not None:
            inside = np.flatnonzero(home == at)
            expansion = targets.expand(centre, plan.probes.signals[:, inside] if len(inside) else None)
            probed[:, inside] = expansion.probed
            table = core.Convolution(expansion, pieces, centre.region.piece_of, _SIZES, plan.budget.resolution, plans)
            regions.append((centre.region.weight, table))
    return regions


def _typical(solved: _Solved) -> tuple[Floats, Floats]:
    """Return the rough mean and standard deviation of each output in one topology."""
    weights = np.array([weight for weight, _ in solved.regions])[:, None]
    centres, spreads = np.array([table.expansion.summary() for _, table in solved.regions]).transpose(1, 0, 2)
    weights /= weights.sum()
    centre = (weights * centres).sum(axis=0)
    return centre, np.sqrt((weights * (spreads**2 + (centres - centre) ** 2)).sum(axis=0))


def _levels(solved: list[_Solved], centre: Floats, spread: Floats, limits: Floats, count: int) -> Floats:
    """Return levels that span every region and lie closest together near the mean.

    The limits are among them, and so are both sides of the likeliest value at which a region holds an output still.
    """
    core = kernels()
    low, high, atom = np.full(len(centre), np.inf), np.full(len(centre), -np.inf), np.full(len(centre), np.nan)
    for layer in reversed(solved):
        least, most = np.array([core.extents(table) for _, table in layer.regions]).transpose(1, 0, 2)
        low[layer.rows] = np.minimum(low[layer.rows], least.min(axis=0))
        high[layer.rows] = np.maximum(high[layer.rows], most.max(axis=0))
        still = most - least < tie(most)
        held = np.flatnonzero(still.any(axis=0))
        atom[layer.rows[held]] = most[still.argmax(axis=0)[held], held]
    scale = np.where(spread > 1e-7 * (high - low), 2.5 * spread, 0.01 * (high - low)) + 1e-200
    levels = np.empty((len(centre), count))
    levels[:, 4:] = core.spaced_knots(low, high, centre, scale, count - 4)
    pins = np.column_stack([limits, atom - tie(atom), atom + tie(atom)])
    levels[:, :4] = np.fmin(np.fmax(pins, levels[:, 5:6]), levels[:, -2:-1])
    levels.sort(axis=1)
    return levels


def _mixtures(plan: Plan, solved: list[_Solved], weights: Floats, levels: Floats, centre: Floats) -> Iterator[Mixture]:
    core, index = kernels(), {layer.topology: at for at, layer in enumerate(plan.layers)}
    known: dict[Topology, tuple[Ints, Floats]] = {}
    for layer in solved:
        rows = slice(None) if len(layer.rows) == len(levels) else layer.rows
        mixture, totals = np.zeros((len(layer.rows), 4, levels.shape[1])), np.zeros((len(layer.rows), 5))
        knots, centres = levels[rows], centre[rows]
        for weight, table in layer.regions:
            core.add_region(table, weight, knots, centres, mixture, totals)
        layer.regions.clear()
        core.close_mixture(mixture, totals)
        known[layer.topology] = layer.rows, mixture[:, 0]
        switching = {}
        for outage, parent in parents(layer.topology):
            if parent in known:
                held, before = known[parent]
                at = np.searchsorted(held, layer.rows).clip(0, len(held) - 1)
                switching[outage] = plan.outages.repair_per_h[outage] * _moved(before[at], mixture[:, 0])
        weight = weights[index[layer.topology], rows, None]
        yield Mixture(layer.topology, rows, weight, mixture[:, 0], mixture[:, 1], switching, totals[:, :3])


def _moved(before: Floats, after: Floats) -> Floats:
    """Return the probability that a change of topology crosses each level, if it keeps the states in their order."""
    change = after - before
    return np.minimum(np.abs(change), np.abs(change - change[:, -1:]))
