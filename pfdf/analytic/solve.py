"""The analytic load flow (Zhu et al. 2018), over one linearization or many."""

import time
from collections.abc import Iterable
from functools import partial
from numbers import Real
from typing import Any

from pfdf._parallel import thread_count
from pfdf._progress import progress_bar
from pfdf.analytic.convolve import convolve
from pfdf.analytic.curves import Curves
from pfdf.analytic.effort import MOST_EFFORT, choose_budget
from pfdf.analytic.enumeration import can_enumerate, enumerate_states
from pfdf.errors import PfdfError, did_you_mean
from pfdf.grid.outputs import select_outputs
from pfdf.inputs.study import Study, model_of
from pfdf.results.result import Result

_METHODS = ("multilinear", "linear")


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
    """Find the probability, frequency and duration of every output, at every level, without sampling.

    Parameters
    ----------
    study
        From `load_study`, or built in Python.
    method
        ``"multilinear"`` cuts the inputs' states into regions, expands the AC equations in each, and checks the
        answer against exact flows. ``"linear"`` linearizes once: it is faster, and wrong in the tails of voltages.
    outputs
        Names such as ``"vm:3"``, or kinds such as ``"loading"``. None solves them all.
    effort
        Trades time for accuracy: twice the effort allows twice the regions and outage states.
    threads
        None uses every core. The answer does not depend on it.
    executor
        A `concurrent.futures.Executor` or a Dask client, to run the blocks of outputs.
    progress
        Whether to show a progress bar. None shows one on a terminal, once the solve has taken two seconds.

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
    chosen, threads = select_outputs(model.network, outputs, regulation=model.regulated), thread_count(threads)
    budget = choose_budget(model, curved=method == "multilinear", effort=float(effort))
    if can_enumerate(model, budget.joint_states):
        curves, account = enumerate_states(model, chosen, model.why_timeless)
    else:
        with progress_bar(100, "%", progress) as advance:
            account = convolved = convolve(
                model,
                chosen,
                curved=budget.curved,
                effort=float(effort),
                threads=threads,
                executor=executor,
                advance=lambda share: advance(round(100 * share)),
            )
        curves = Curves(chosen.names, partial(convolved.tables.curve, why_timeless=model.why_timeless))
    return Result(
        study_name=study.name,
        method=method,
        network=model.network,
        seconds=time.perf_counter() - start,
        power_flows=account.power_flows,
        unsolved_probability=account.unsolved_probability,
        unsolved_frequency=None if model.why_timeless else account.unsolved_frequency,
        omitted_probability=account.omitted_probability,
        load_lost_mw=account.load_lost_mw,
        settings={"effort": float(effort), **account.settings},
        notes=tuple(dict.fromkeys([*study.notes, *account.notes])),
        _limits=model.limits,
        _curves=curves,
    )
