"""The convolution (Zhu et al. 2018): the whole curve of every output, from the laws of the inputs.

The data pass through `finite`, `partition`, `expansion` and `convolution`, in that order. docs/method.md follows them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import numpy as np

from pfdf._parallel import one_blas_thread, ordered_map, worker_count
from pfdf.analytic.convolution.effort import Budget, choose_budget
from pfdf.analytic.convolution.problem import Problem, prepare
from pfdf.analytic.convolution.tasks import divide, tabulate, tabulate_in_place
from pfdf.analytic.curves import Tables
from pfdf.analytic.finite import finite_model
from pfdf.analytic.regulation import double_counting, with_surplus_input
from pfdf.grid.compiled import CompiledFlow
from pfdf.grid.outputs import Outputs
from pfdf.operation.model import Model
from pfdf.results.result import LINEAR_CAVEAT


@dataclass(frozen=True, eq=False, kw_only=True)
class Convolved:
    """The curves of some outputs, and the fields of a `Result` that go with them.

    ``collapses`` says whether a region's mean or a check flow has no AC solution.
    """

    tables: Tables
    power_flows: int
    collapses: bool
    unsolved_probability: float
    unsolved_frequency: float
    load_lost_mw: float
    settings: dict[str, float | int | str]
    notes: tuple[str, ...]


def convolve(
    model: Model,
    outputs: Outputs,
    *,
    curved: bool,
    effort: float,
    threads: int,
    executor: Any,
    advance: Callable[[float], object],
    flow: CompiledFlow | None = None,
) -> Convolved:
    """Tabulate every output of a model in which no branch fails.

    ``advance`` takes shares of the whole work. ``flow`` is the model's `mean_flow`, if the caller has it.
    """
    run = partial(_run, outputs=outputs, threads=threads, executor=executor)
    budget, finite = choose_budget(model, curved=curved, effort=effort), finite_model(model)
    if model.regulated:
        finite, steady = with_surplus_input(finite)
    problem, tables = run(finite, budget, advance, flow=flow if finite is model else None)
    if model.regulated and not model.why_timeless:
        linear = choose_budget(model, curved=False, effort=1.0)
        together, apart = (run(one, linear, float)[1] for one in (steady, with_surplus_input(steady)[0]))
        tables.frequency[:] /= double_counting(together, apart)[:, None]
    regions = problem.centres.regions
    settings: dict[str, float | int | str] = {"regions": prod(one.count for one in regions.splits.values())}
    if regions.splits:
        settings["split"] = ", ".join(f"{finite.inputs[k].name} in {n.count}" for k, n in regions.splits.items())
    return Convolved(
        tables=tables,
        power_flows=problem.power_flows,
        collapses=problem.unsolved_probability > 0 or bool(np.isnan(problem.exact[:1]).any()),
        unsolved_probability=problem.unsolved_probability,
        unsolved_frequency=problem.unsolved_frequency,
        load_lost_mw=float(regions.weights @ problem.centres.load_lost_mw),
        settings=settings,
        notes=finite.notes if curved else (*finite.notes, LINEAR_CAVEAT),
    )


def _run(
    model: Model,
    budget: Budget,
    advance: Callable[[float], object],
    *,
    outputs: Outputs,
    threads: int,
    executor: Any,
    flow: CompiledFlow | None = None,
) -> tuple[Problem, Tables]:
    with one_blas_thread():
        problem = prepare(model, outputs, budget, flow)
        tables = Tables.empty(len(outputs), budget.levels)
        tasks = divide(problem, np.arange(len(outputs)), worker_count(threads, executor), threads)
        answers: Iterator[Tables | None]
        if executor is None:
            answers = ordered_map(tabulate_in_place, (problem, tables), tasks, threads=min(threads, len(tasks)))
        else:
            answers = ordered_map(tabulate, problem, tasks, threads=threads, executor=executor)
        for own, answer in zip(tasks, answers, strict=True):
            if answer is not None:
                tables.put(own, answer)
            advance(len(own) / len(outputs))
    return problem, tables
