"""The probabilistic load flow: whole curves by convolution (Zhu et al. 2018), and limits settled by exact flows."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Real
from typing import Any

from pfdf._parallel import one_blas_thread, thread_count
from pfdf._progress import progress_bar
from pfdf.analytic.budget import MOST_EFFORT, FlowBudget, flow_budget
from pfdf.analytic.curves import Curves
from pfdf.analytic.exact.correction import corrected, scaled
from pfdf.analytic.exact.flows import Workers
from pfdf.analytic.exact.ledger import TRUSTED_ERROR
from pfdf.analytic.exact.limits import settle_limits
from pfdf.analytic.exact.space import StateSpace
from pfdf.analytic.whole_curves import (
    WholeCurves,
    by_convolution,
    by_convolution_alone,
    by_exact_flows,
    can_convolve,
    state_space,
)
from pfdf.errors import PfdfError, did_you_mean
from pfdf.grid.batch import TOLERANCE_PU
from pfdf.grid.controls import HUNTING_CURE
from pfdf.grid.outputs import Outputs
from pfdf.inputs.compiled import CompiledEvaluator, mean_flow
from pfdf.inputs.evaluate import outputs_of
from pfdf.inputs.model import Model
from pfdf.inputs.study import Study, model_of
from pfdf.results.curve import Curve
from pfdf.results.result import Result

_METHODS = ("multilinear", "linear")
# The mismatch that a sampled state may keep, in p.u. It moves a voltage by about 1e-7, and saves a step in six.
_SAMPLED_TOLERANCE, _EXACT_TOLERANCE = 1e-6, 1e-9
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
    start, model = time.perf_counter(), model_of(study, "solve")
    if method not in _METHODS:
        hint = did_you_mean(str(method), _METHODS) or '; for "sequential", "mc" and "lhs", call simulate'
        raise PfdfError(f'solve: the method is "multilinear" or "linear", not "{method}"{hint}')
    if isinstance(effort, bool) or not isinstance(effort, Real) or not 0 < float(effort) <= MOST_EFFORT:
        raise PfdfError(f"solve: effort must be above 0 and at most {MOST_EFFORT:,}, not {effort!r}")
    chosen, budget = (
        outputs_of(model, outputs),
        flow_budget(model, checked=method == "multilinear", effort=float(effort)),
    )
    workers = Workers(thread_count(threads), executor)
    with one_blas_thread():
        whole = _find_curves(model, chosen, workers, budget, progress)
    notes = [*study.notes, *whole.notes]
    if not (budget.checked or whole.convolved or whole.exact):
        notes.append(_NOT_LINEAR)
    if workers.hunted:
        share = workers.hunted / workers.flows
        notes.append(
            f"In {share:.2%} of the flows a voltage control hunts, and was stopped outside its band. {HUNTING_CURE}"
        )
    return Result(
        study_name=study.name,
        method=method,
        network=model.network,
        seconds=time.perf_counter() - start,
        power_flows=workers.flows,
        unsolved_probability=whole.unsolved_probability,
        unsolved_frequency=None if model.why_timeless else whole.unsolved_frequency,
        load_lost_mw=whole.load_lost_mw,
        settings={"effort": float(effort), **whole.settings},
        notes=tuple(dict.fromkeys(notes)),
        _limits=model.limits,
        _curves=Curves(chosen.names, whole.curve),
        _trusted_error=TRUSTED_ERROR,
    )


def _find_curves(
    model: Model, outputs: Outputs, workers: Workers, budget: FlowBudget, progress: bool | None
) -> WholeCurves:
    """Take the route that suits the study, and settle the limits if the method does."""
    if not budget.checked and not len(model.outage_rows) and can_convolve(model):
        with progress_bar(100, "%", progress) as advance:
            return by_convolution_alone(model, outputs, workers, budget, lambda share: advance(round(100 * share, 2)))
    space = state_space(model, budget)
    convolving = can_convolve(model) and not (space.has_rows and budget.checked)
    if convolving and space.has_rows:
        space = StateSpace(model, 0)
    tolerance = _EXACT_TOLERANCE if space.has_rows and not len(space.outages) else _SAMPLED_TOLERANCE
    with _progress(workers, space, budget, convolving, progress) as advance:
        flow = mean_flow(model, TOLERANCE_PU if convolving else tolerance)
        evaluator = CompiledEvaluator(model, outputs, flow=flow.loosened(tolerance) if convolving else flow)
        if convolving:
            whole = by_convolution(space, evaluator, workers, budget, advance, flow)
        else:
            whole = by_exact_flows(space, evaluator, workers, budget)
        if budget.checked and not whole.exact:
            whole = _with_limits_settled(whole, space, evaluator, workers, budget)
        whole.finish()
    return whole


def _with_limits_settled(
    whole: WholeCurves, space: StateSpace, evaluator: CompiledEvaluator, workers: Workers, budget: FlowBudget
) -> WholeCurves:
    """Measure each limit, and fit its output's curve to the outcome."""
    curves = Curves(evaluator.outputs.names, whole.curve)
    settled = settle_limits(space, evaluator, workers, curves, budget, convolved=whole.convolved, smooth=whole.smooth)
    unsolved, entries = whole.unsolved_probability, whole.unsolved_frequency
    if unsolved < whole.unsolved_floor and settled.unsolved[0] > 0:
        # The rounds went further into the tails than the curves' own flows did.
        unsolved, entries = settled.unsolved.tolist()
    factor, plain = (1 - unsolved) / (1 - whole.unsolved_probability), whole.curve

    def curve(row: int, name: str) -> Curve:
        fitted = corrected(plain(row, name), settled.figures[name]) if name in settled.figures else plain(row, name)
        return fitted if factor == 1 else scaled(fitted, factor)

    notes = (*whole.notes, *settled.notes)
    return replace(whole, curve=curve, unsolved_probability=unsolved, unsolved_frequency=entries, notes=notes)


@contextmanager
def _progress(
    workers: Workers, space: StateSpace, budget: FlowBudget, convolving: bool, show: bool | None
) -> Iterator[Callable[[float], object]]:
    """Show a bar that the workers' flows advance, and yield what advances it by shares of the convolution."""
    rows, sampled = space.has_rows * len(space.probability), len(space.outages) or not space.has_rows
    flows = rows + (rows + 2 * budget.survey + budget.limits * budget.checked) * bool(sampled)
    with progress_bar(100, "%", show) as advance:
        workers.advance = lambda done: advance(round((100 - 50 * convolving) * done / flows, 2))
        yield lambda share: advance(round(50 * share, 2))
