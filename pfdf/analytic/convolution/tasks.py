"""Take some outputs through every region to their curves. Such tasks do not depend on each other."""

from collections.abc import Iterator

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.analytic.convolution.checks import body_errors, close_enough, level_errors
from pfdf.analytic.convolution.lumping import Sums, lump
from pfdf.analytic.convolution.mixture import Mixer
from pfdf.analytic.convolution.problem import Partition, Problem
from pfdf.analytic.curves import Tables
from pfdf.analytic.expansion.centres import Centres
from pfdf.analytic.expansion.terms import Expander, Expansion

# A task holds the responses of its nodes in this much memory. With less there are more tasks, and each solves for
# every column again.
_TASK_BYTES = 400_000_000
# Where all the responses fit in this, tasks are split by the type of output, and each may need every node.
_SMALL_BYTES = 10_000_000
# Outputs are expanded in chunks of about this many terms: enough to outweigh the calls, and few enough for the cache.
_CHUNK_TERMS = 100_000
# Outputs times regions: what is worth a worker of its own, and about half a second's work.
_WORKER_WORK, _STEP_WORK = 500, 30_000
# A modulus takes about this many times as long as a real output, which evens out the tasks.
_MODULUS_COST = 2.2
# An output that one region does not fit errs by its expansions far more than by its lattices, which can be coarser.
_COARSER = 1.6


def divide(problem: Problem, rows: Ints, workers: int, at_once: int) -> list[Ints]:
    """Split some outputs into tasks of near neighbours, for ``workers`` of which ``at_once`` share this machine."""
    rank, work = problem.centres.flow._pattern.rank, len(rows) * len(problem.centres.regions)
    # A node at the edge of a task is needed by the next one too.
    size = _response_bytes(problem, min(2 * len(rows), int(1.4 * problem.centres.vm.shape[1]))) * max(at_once / 2, 1)
    count = int(max(size / _TASK_BYTES + 1, min(workers, work / _WORKER_WORK), min(16, work / _STEP_WORK)))
    if count == 1:
        return [rows]
    rank = np.append(rank, np.arange(len(rank), problem.centres.vm.shape[1]))
    order = rows[np.argsort(rank[problem.formulas.nodes[rows]].min(axis=1), kind="stable")]
    if size < _SMALL_BYTES:
        # Each type of output in a task costs its own calls, which here outweigh the responses.
        order = order[np.argsort(problem.formulas.moduli[order], kind="stable")]
    count = -(-count // workers) * workers if count > workers else count
    cost = np.where(problem.formulas.moduli[order] > 0, _MODULUS_COST, 1.0).cumsum()
    return [task for task in np.split(order, cost.searchsorted(cost[-1] * np.arange(1, count) / count)) if len(task)]


def tabulate(problem: Problem, rows: Ints) -> Tables:
    """Return the curves of the outputs at ``rows``."""
    tables = Tables.empty(len(rows), problem.budget.levels)
    _fill(problem, rows, tables, np.arange(len(rows)))
    return tables


def tabulate_in_place(shared: tuple[Problem, Tables], rows: Ints) -> None:
    """Write the curves of the outputs at ``rows`` in the tables of all outputs, which saves threads a copy."""
    problem, tables = shared
    _fill(problem, rows, tables, rows)


def _fill(problem: Problem, rows: Ints, tables: Tables, at: Ints) -> None:
    """Convolve each output in one region if the check flows find that close enough, and otherwise in all."""
    expanded, left = np.full((len(rows), problem.budget.checks), np.nan), np.ones(len(rows), dtype=bool)
    for partition in (problem.whole, problem.regions):
        if partition is None or not left.any():
            continue
        coarser = _COARSER if partition is problem.regions and problem.whole is not None else 1.0
        mixer = Mixer(partition.centres.regions, problem.budget.resolution / coarser)
        waiting = np.flatnonzero(left)
        for chunk, sums, checked in _sums(problem, partition, rows[waiting], coarser * problem.budget.lumping):
            own, chunk = rows[waiting[chunk]], waiting[chunk]
            modulus = bool(problem.formulas.moduli[own[0]])
            mixer.write(
                sums, tables, at[chunk], limits=problem.limits[own], unit=problem.formulas.unit[own], modulus=modulus
            )
            expanded[chunk], left[chunk] = checked[:, : problem.budget.checks], False
    if problem.budget.checks:
        exact = problem.exact[rows, : problem.budget.checks].astype(float)
        tables.body_error[at] = body_errors(exact, expanded, tables.mean[at], tables.std[at])
        tables.level_error[at] = level_errors(exact, expanded, problem.limits[rows], tables.mean[at], tables.std[at])


def _sums(problem: Problem, partition: Partition, rows: Ints, lumping: float) -> Iterator[tuple[Ints, Sums, Floats]]:
    """Yield some positions in ``rows``, their sums in every region, and their expanded values at the check flows."""
    regions, waiting = partition.centres.regions, dict[int, list[Sums]]()
    checked = np.full((len(rows), len(partition.check_regions)), np.nan)
    for group, chunk, expansion in _expansions(problem, partition.centres, rows):
        inside = ((partition.check_regions >= group.start) & (partition.check_regions < group.stop)).nonzero()[0]
        if len(inside):
            located = partition.check_regions[inside] - group.start, partition.check_x[inside]
            checked[chunk[:, None], inside] = expansion.at(*located)
        close = np.arange(len(chunk))
        if partition is problem.whole:
            close = close[close_enough(problem.exact[rows[chunk]], checked[chunk], problem.budget.unsplit_error)]
            if not len(chunk := chunk[close]):
                continue
        waiting.setdefault(chunk[0], []).append(lump(expansion, close, regions.moments[group], lumping))
        if group.stop >= len(regions):
            yield chunk, Sums.join(waiting.pop(chunk[0])), checked[chunk]


def _expansions(problem: Problem, centres: Centres, rows: Ints) -> Iterator[tuple[slice, Ints, Expansion]]:
    """Expand outputs in every region. Yield a group of regions, some positions in ``rows``, and their expansion."""
    formulas, count = problem.formulas, len(centres.regions)
    nodes, columns = np.bincount(formulas.nodes[rows].ravel()).nonzero()[0], centres.regions.columns.count
    step = int(max(min(_TASK_BYTES / 4 / _response_bytes(problem, len(nodes)), _CHUNK_TERMS / 16 / columns, count), 1))
    step = -(-count // -(-count // step))
    size = max(_CHUNK_TERMS // (step * columns * 16), 2) * 16
    types = 2 * formulas.moduli[rows] + problem.curved[rows]
    alike = [(types == one).nonzero()[0] for one in sorted(set(types.tolist()))]
    runs = [one[first : first + size] for one in alike for first in range(0, len(one), size)]
    chunks = [(at, formulas.take(rows[at])) for at in runs]
    for first in range(0, count, step):
        group = slice(first, first + step)
        expander = Expander(centres.take(group), nodes, curved=problem.budget.curved)
        for chunk, own in chunks:
            yield group, chunk, expander.expand(own, joint_curvature=bool(problem.curved[rows[chunk[0]]]))
        del expander  # before the next one takes as much memory


def _response_bytes(problem: Problem, nodes: int) -> int:
    return nodes * problem.centres.regions.columns.count * 16 * (1 + problem.budget.curved)
