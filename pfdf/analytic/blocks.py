"""Solve one block of outputs in every region, and mix the regions into curves. Blocks do not depend on each other."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pfdf._core.dispatch import kernels
from pfdf._core.plans import LATTICE_SIZES, borrowed_plans
from pfdf._types import Floats, Ints
from pfdf.analytic.curves import Tables
from pfdf.analytic.indicator import level_errors
from pfdf.analytic.linearization import Targets
from pfdf.analytic.plan import Layer, Plan
from pfdf.analytic.topologies import Topology, parents

_SIZES = np.array(LATTICE_SIZES, dtype=np.intp)
# The blocks that are under way share this memory, and none has more than half of it.
_BLOCKS_BYTES = 900_000_000
_TABLE_BYTES = 7_000
# Outputs times regions: what is worth a thread of its own, and about a second's work.
_THREAD_WORK, _STEP_WORK = 100, 30_000


@dataclass(frozen=True, eq=False)
class _Solved:
    """The regions of one topology, for the block's outputs at ``rows``."""

    topology: Topology
    rows: Ints
    weight: Floats
    mixture: Any


@dataclass(frozen=True, eq=False)
class Part:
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
    count = int(
        max(size * max(threads, 2) / _BLOCKS_BYTES + 1, min(threads, work / _THREAD_WORK), min(32, work / _STEP_WORK))
    )
    blocks = np.array_split(order, min(-(-count // threads) * threads if count > 1 else 1, len(order)))
    # The kernels bend 16 outputs at a time, so those that need it go together.
    return [rows[np.argsort(plan.bent[rows], kind="stable")] for rows in blocks]


def solve_block(plan: Plan, rows: Ints, parts: list[Part] | None = None) -> Tables:
    """Return the curves of the outputs at ``rows``. ``parts`` gets the share of each topology."""
    weights, bent = plan.weights(rows), plan.bent[rows]
    expanded = np.full((len(rows), len(plan.probes)), np.nan)
    in_outage = np.full((len(rows), *plan.exact_in_outage.shape[1:]), np.nan)
    solved = []
    with borrowed_plans() as plans:
        for at, layer in enumerate(plan.layers):
            needed = np.flatnonzero(weights[at] > 0) if at else np.arange(len(rows))
            if len(needed) and layer.solved.any():
                probed = np.full((len(needed), in_outage.shape[2] if at else len(plan.probes)), np.nan)
                targets = Targets(plan.expander, plan.forms.take(rows[needed]), bent[needed])
                mixture = _convolve(plan, layer, targets, probed, plans)
                solved.append(_Solved(layer.topology, needed, weights[at, needed, None], mixture))
                (in_outage[:, at] if at else expanded)[needed] = probed
    outline = _outline(solved)
    levels = kernels().shared_levels(outline, plan.limits[rows], plan.budget.levels)
    found = _parts(plan, solved, levels, outline[0])
    if parts is not None:
        parts += found
        found = iter(parts)
    tables = Tables.of_mixture(levels, *_added(found, plan), outline[0], plan.unsolved, plan.fastest_exit)
    if plan.budget.probes:
        exact = np.hstack([plan.exact[rows], plan.exact_in_outage[rows, 1:].reshape(len(rows), -1)]).astype(float)
        expanded = np.hstack([expanded, in_outage[:, 1:].reshape(len(rows), -1)])
        tables.level_error[:] = level_errors(exact, expanded, len(plan.probes), plan.limits[rows], *outline[:2])
    return tables


def _convolve(plan: Plan, layer: Layer, targets: Targets, probed: Floats, plans: Any) -> Any:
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
    return core.Mixture(regions)


def _outline(solved: list[_Solved]) -> Floats:
    """Widen the outline of the first topology, which holds every output, to the range of all."""
    outline = solved[0].mixture.outline()
    for layer in solved[1:]:
        low, high, atom = outline[2:, layer.rows]
        least, most, still = layer.mixture.outline()[2:]
        outline[2:, layer.rows] = np.minimum(low, least), np.maximum(high, most), np.where(np.isnan(atom), still, atom)
    return outline


def _parts(plan: Plan, solved: list[_Solved], levels: Floats, centre: Floats) -> Iterator[Part]:
    known: dict[Topology, tuple[Ints, Floats]] = {}
    while solved:
        layer = solved.pop(0)
        rows = slice(None) if len(layer.rows) == len(levels) else layer.rows
        below, frequency, moments = layer.mixture.tabulate(levels[rows], centre[rows])
        known[layer.topology] = layer.rows, below
        switching = {}
        for outage, parent in parents(layer.topology):
            if parent in known and plan.outages.repair_per_h[outage]:
                held, before = known[parent]
                at = np.searchsorted(held, layer.rows).clip(0, len(held) - 1)
                switching[outage] = plan.outages.repair_per_h[outage] * _moved(before[at], below)
        yield Part(layer.topology, rows, layer.weight, below, frequency, switching, moments)


def _added(parts: Iterator[Part], plan: Plan) -> tuple[Floats, Floats, Floats]:
    """Return the weighted sums of the parts' probability, frequency and moments."""
    first = next(parts)
    if not len(plan.outages):
        return first.below, first.frequency, first.moments
    below, frequency, moments = (first.weight * one for one in (first.below, first.frequency, first.moments))
    for part in parts:
        below[part.rows] += part.weight * part.below
        frequency[part.rows] += part.weight * sum(part.switching.values(), part.frequency)
        moments[part.rows] += part.weight * part.moments
    return below, frequency, moments


def _moved(before: Floats, after: Floats) -> Floats:
    """Return the probability that a change of topology crosses each level, if it keeps the states in their order."""
    change = after - before
    return np.minimum(np.abs(change), np.abs(change - change[:, -1:]))
