"""The convolution (Zhu et al. 2018): the whole curve of every output, from the inputs' laws."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from pfdf._parallel import one_blas_thread, ordered_map
from pfdf.analytic.account import Account, account_of
from pfdf.analytic.blocks import choose_blocks, solve_block
from pfdf.analytic.curves import Tables
from pfdf.analytic.effort import Budget, choose_budget
from pfdf.analytic.finite import finite_model
from pfdf.analytic.plan import make_plan
from pfdf.analytic.regulation import double_counting, with_surplus_input
from pfdf.grid.outputs import Outputs
from pfdf.inputs.model import Model


@dataclass(frozen=True, kw_only=True)
class Convolved(Account):
    """The curves of some outputs, and what could not be solved."""

    tables: Tables


def convolve(
    model: Model,
    outputs: Outputs,
    *,
    curved: bool,
    effort: float,
    threads: int,
    executor: Any,
    advance: Callable[[float], object],
) -> Convolved:
    """Tabulate every output. ``advance`` is called with shares of the work, which sum to 1."""
    run = partial(_convolve, outputs=outputs, threads=threads, executor=executor)
    budget = choose_budget(model, curved=curved, effort=effort)
    if model.regulated:
        regulated, steady = with_surplus_input(finite_model(model))
        tables, account = run(regulated, budget=budget, advance=advance)
        if not model.why_timeless:
            linear = replace(choose_budget(model, curved=False, effort=1.0), topologies=1)
            together, apart = (
                run(one, budget=linear, advance=float)[0] for one in (steady, with_surplus_input(steady)[0])
            )
            tables.frequency[:] /= double_counting(together, apart)[:, None]
    else:
        tables, account = run(finite_model(model), budget=budget, advance=advance)
    return Convolved(tables=tables, **vars(account))


def _convolve(
    model: Model, *, outputs: Outputs, budget: Budget, threads: int, executor: Any, advance: Callable[[float], object]
) -> tuple[Tables, Account]:
    with one_blas_thread():
        plan = make_plan(model, outputs, budget)
        blocks = choose_blocks(plan, threads)
        tables = Tables.empty(len(outputs), budget.levels)
        answers = ordered_map(solve_block, plan, blocks, threads=min(threads, len(blocks)), executor=executor)
        for rows, block in zip(blocks, answers, strict=True):
            tables.put(rows, block)
            advance(len(rows) / len(outputs))
    account = account_of(plan)
    return tables, replace(account, notes=(*model.notes, *account.notes))
