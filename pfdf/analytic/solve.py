"""The probabilistic load flow: whole curves by convolution (Zhu et al. 2018), and limits settled by exact flows."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from pfdf._parallel import in_background, one_blas_thread, thread_count
from pfdf._progress import progress_bar
from pfdf.analytic.budget import MOST_EFFORT, FlowBudget, flow_budget
from pfdf.analytic.curves import Curves
from pfdf.analytic.limits.design_point import design_points_share_threads
from pfdf.analytic.limits.precision import TRUSTED_ERROR
from pfdf.analytic.limits.settle import settle_limits
from pfdf.analytic.states.flows import FlowWorkers
from pfdf.analytic.states.space import StateSpace
from pfdf.analytic.whole_curves import (
    SAMPLED_TOLERANCE,
    WholeCurves,
    by_convolution,
    by_convolution_alone,
    by_exact_flows,
    by_rows,
    can_convolve,
    is_smooth,
    state_space,
    with_limits_settled,
)
from pfdf.errors import PfdfError, did_you_mean
from pfdf.grid.batch import TOLERANCE_PU
from pfdf.grid.controls import HUNTING_CURE
from pfdf.grid.outputs import Outputs
from pfdf.operation.compiled import CompiledEvaluator, mean_flow
from pfdf.operation.model import Model
from pfdf.operation.outputs.names import outputs_of
from pfdf.operation.store_replay import with_stores_in_series
from pfdf.results.result import Result
from pfdf.study.study import Study, model_of

_METHODS = ("multilinear", "linear")
# The mismatch, in p.u., where every state is solved.
_EXACT_TOLERANCE = 1e-9
_NOT_LINEAR = (
    "The inputs of this study do not add up linearly, so the linear method does not apply. The curves are from exact "
    "flows, and the limits are not settled."
)


def solve(
    study: Study,
    method: str = "multilinear",
    *,
    outputs: Iterable[str] | None = None,
    effort: float = 1.0,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Result:
    """Find the probability, frequency and duration of every output, at every level.

    The same call always gives the same answer.

    Parameters
    ----------
    study
        From `load_study`, or built in Python.
    method
        ``"multilinear"`` convolves several expansions of the AC equations, and settles each limit by exact flows. It
        solves a study of series alone, or of few states, exactly. ``"linear"`` linearizes once and checks nothing: it
        is faster, and wrong in the tails of voltages. Both sample the states with a branch out.
    outputs
        Names such as ``"vm:3"``, or kinds such as ``"loading"``. None solves them all.
    effort
        Trades time for accuracy: four times the effort allows four times the regions and flows, and halves the errors.
    threads
        None uses every core. The answer does not depend on it.
    executor
        A `concurrent.futures.Executor` or a Dask client, to run the convolution's blocks and the exact flows.
    progress
        Whether to show a progress bar. None shows one on a terminal, once the solve has taken two seconds.

    Returns
    -------
    Result
        A `Curve` for each output, and the table of `Result.violations`.

    Raises
    ------
    PfdfError
        If an argument is wrong, or the state with every input at its mean has no AC solution.

    Examples
    --------
    >>> import pfdf
    >>> result = pfdf.solve(pfdf.load_study("rts79"), outputs=["vm:3"])
    >>> 0 < result["vm:3"].probability(above=1.05) < 1
    True
    """
    start, model = time.perf_counter(), with_stores_in_series(model_of(study, "solve"), "solve")
    if method not in _METHODS:
        hint = did_you_mean(str(method), _METHODS) or '; for "sequential", "mc" and "lhs", call simulate'
        raise PfdfError(f'solve: the method is "multilinear" or "linear", not "{method}"{hint}')
    if isinstance(effort, bool) or not isinstance(effort, Real) or not 0 < float(effort) <= MOST_EFFORT:
        raise PfdfError(f"solve: effort must be above 0 and at most {MOST_EFFORT:,}, not {effort!r}")
    chosen, budget = (
        outputs_of(model, outputs),
        flow_budget(model, checked=method == "multilinear", effort=float(effort)),
    )
    workers = FlowWorkers(thread_count(threads), executor)
    with one_blas_thread():
        whole = _find_curves(model, chosen, workers, budget, progress)
    notes = [*model.notes, *whole.notes]
    if not budget.checked and whole.settings["curves"] == "sampled":
        notes.append(_NOT_LINEAR)
    if workers.hunted:
        share = workers.hunted / workers.flows
        notes.append(
            f"In {share:.2%} of the flows a voltage control hunts, and was stopped outside its band. {HUNTING_CURE}"
        )
    timed = not model.why_timeless
    return Result(
        study_name=study.name,
        method=method,
        network=model.network,
        seconds=time.perf_counter() - start,
        power_flows=workers.flows,
        unsolved_probability=float(whole.unsolved[0, 0]),
        unsolved_frequency=float(whole.unsolved[0, 1]) if timed else None,
        unsolved_probability_error=float(whole.unsolved[1, 0]),
        unsolved_frequency_error=float(whole.unsolved[1, 1]) if timed else np.nan,
        load_lost_mw=whole.load_lost_mw,
        settings={"effort": float(effort), **whole.settings},
        notes=tuple(dict.fromkeys(notes)),
        _limits=model.limits,
        _curves=Curves(chosen.names, whole.curve),
        _trusted_error=TRUSTED_ERROR,
        _rating_in_force=whole.rating_in_force,
    )


def _find_curves(
    model: Model, outputs: Outputs, workers: FlowWorkers, budget: FlowBudget, progress: bool | None
) -> WholeCurves:
    """Take the route that suits the study, and settle the limits if the method does."""
    if not budget.checked and not len(model.outage_rows) and can_convolve(model):
        with progress_bar(100, "%", progress) as advance:
            return by_convolution_alone(model, outputs, workers, budget, lambda share: advance(round(100 * share, 2)))
    joined = state_space(model, budget)
    convolving = can_convolve(model) and not (joined.has_rows and budget.checked)
    exact = joined.has_rows and not joined.has_outages and not convolving
    apart = StateSpace(model) if joined.has_rows and not exact else joined
    with _progress(workers, joined, budget, convolving, progress) as advance:
        flow = mean_flow(model, _EXACT_TOLERANCE if exact else TOLERANCE_PU)
        evaluator = CompiledEvaluator(model, outputs, flow=flow if exact else flow.loosened(SAMPLED_TOLERANCE))
        if convolving:
            whole = partial(by_convolution, apart, evaluator, budget=budget, advance=advance, flow=flow)
        else:
            whole = partial(by_exact_flows, joined if by_rows(joined) else apart, evaluator, budget=budget)
        if exact or not budget.checked:
            return whole(workers)
        smooth = convolving and is_smooth(apart)
        rows = joined if by_rows(joined) else None
        settle = partial(settle_limits, apart, evaluator, workers, budget, smooth=smooth, rows=rows)
        spare = _spare_workers(workers, idle_threads=smooth and not design_points_share_threads(apart))
        if spare is None:
            return with_limits_settled(whole(workers), settle(), model.limits)
        curves = in_background(partial(whole, spare), spare.executor)
        settled = settle()
        found = curves.result()
        workers.flows += spare.flows
        workers.hunted += spare.hunted
        return with_limits_settled(found, settled, model.limits)


def _spare_workers(workers: FlowWorkers, *, idle_threads: bool) -> FlowWorkers | None:
    """Return those that can make the curves while the limits are settled. An executor waits between the rounds."""
    if workers.executor is not None:
        return replace(workers)
    return replace(workers, threads=1) if idle_threads and workers.threads > 1 else None


@contextmanager
def _progress(
    workers: FlowWorkers, space: StateSpace, budget: FlowBudget, convolving: bool, show: bool | None
) -> Iterator[Callable[[float], object]]:
    """Show a bar that the workers' flows advance, and yield what advances it by shares of the convolution."""
    flows = space.starts[1] if by_rows(space) else 0
    if space.has_outages or not space.has_rows:
        flows += 2 * budget.survey + (flows + budget.limits) * budget.checked
    with progress_bar(100, "%", show) as advance:
        workers.advance = lambda done: advance(round((100 - 50 * convolving) * done / flows, 2))
        yield lambda share: advance(round(50 * share, 2))
