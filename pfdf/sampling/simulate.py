"""Check any answer by simulation, with one exact AC flow for each state."""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pfdf._checkpoint import Checkpoint, fingerprint
from pfdf._files import FilePath
from pfdf._parallel import one_blas_thread, thread_count
from pfdf._random import Seed
from pfdf._types import HOURS_PER_YEAR
from pfdf._words import listed
from pfdf._workers import Workers
from pfdf.errors import PfdfError
from pfdf.grid.circuit import zip_shares
from pfdf.grid.outputs import LOST, Outputs
from pfdf.operation.evaluate import Evaluator
from pfdf.operation.model import Model
from pfdf.operation.outputs.names import outputs_of
from pfdf.operation.store_replay import has_random_inputs, with_stores_in_series
from pfdf.results.result import Result
from pfdf.sampling.batches import Simulation, run_batch
from pfdf.sampling.cells import Cells
from pfdf.sampling.estimates import Estimates, make_curves
from pfdf.sampling.sizing import RunSize, check_memory, size_run
from pfdf.sampling.tally import Tally
from pfdf.study.study import Study, model_of


def simulate(
    study: Study,
    method: str | None = None,
    *,
    years: float | None = None,
    samples: int | None = None,
    rng: Seed = None,
    outputs: Iterable[str] | None = None,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
) -> Result:
    """Estimate the distribution of every output by simulation.

    Parameters
    ----------
    study
        The network and its inputs.
    method
        ``"sequential"`` follows the inputs through time, and gives frequencies and durations too. ``"mc"`` draws
        independent states, and ``"lhs"`` Latin hypercubes. The default is ``"sequential"``, or ``"lhs"`` if
        ``samples`` is given or the inputs have no chronology.
    years
        The time to simulate with ``"sequential"``; 1 by default. It is rounded to whole passes of a measured series.
    samples
        The states to draw with ``"mc"`` or ``"lhs"``; 10,000 by default.
    rng
        A seed or a `numpy.random.Generator`. A seed gives the same answer on any number of threads or workers.
        With None, the seed that was taken is in the result's ``settings``.
    outputs
        Names such as ``"vm:3"``, or kinds such as ``"vm"``. By default, all that the study calls for.
    threads
        By default, one for each core.
    executor
        A `concurrent.futures.Executor` or a Dask client to run on, in place of threads.
    progress
        Whether to show a progress bar. By default, a long run on a terminal does.
    checkpoint
        A file in which to keep the run's state. If it exists, the run goes on from there, to the same answer.

    Returns
    -------
    Result
        Its curves carry standard errors. After Ctrl-C it holds the batches that were finished, and is ``partial``.

    Raises
    ------
    PfdfError
        If the method does not suit the inputs or the size, if no state has an AC solution, if the outputs would not
        fit in memory, or if the checkpoint belongs to another run.

    See Also
    --------
    rare_event : One tail that is too rare for plain simulation.
    compare : A simulation beside the answer of `solve`.

    Examples
    --------
    >>> import pfdf
    >>> check = pfdf.simulate(pfdf.load_study("rts79"), "sequential", years=0.05, rng=1, outputs=["vm:3"])
    >>> voltage = check["vm:3"]
    >>> round(voltage.mean, 1)
    1.0
    >>> 0 < voltage.probability_error(below=voltage.mean) < 0.1
    True
    """
    started, model = time.perf_counter(), model_of(study, "simulate")
    run_size = size_run(model, method, years, samples)
    if model.stores and (run_size.method != "sequential" or not has_random_inputs(model)):
        model = with_stores_in_series(model, f'the method "{run_size.method}"')
        run_size = size_run(model, method, years, samples)
    chosen = outputs_of(model, outputs)
    check_memory(model, len(chosen), min(thread_count(threads), run_size.batches))
    settings = {
        "method": run_size.method,
        **_size(run_size.method, run_size.amount),
        "outputs": fingerprint(chosen.names if outputs is not None else _before_losses(chosen).names)[:12],
    }
    saved = Checkpoint(checkpoint, kind="simulate", study=model, settings=settings, rng=rng, outdated=_corrected(model))
    if saved.state is not None and len(saved.state["centre"]) < len(chosen):
        chosen = _before_losses(chosen)
    with one_blas_thread():
        run = _begin(Evaluator(model, chosen), run_size, saved, started)
        _advance(run, saved, Workers(threads, executor, progress))
    return _result(study.name, run)


def _before_losses(usual: Outputs) -> Outputs:
    """Return the default outputs of a checkpoint of an earlier revision, which goes on without the losses."""
    return usual.take(np.flatnonzero(usual.kinds != "losses"))


def _corrected(model: Model) -> dict[int, str]:
    """Say why each earlier revision simulated something else for this model. Empty if it did the same."""
    first = {
        "a bus can now return from its reactive limit": model.reactive_limits,
        "a failed unit now takes no share of the imbalance": model.sharers_fail,
        "loads that depend on voltage are now solved as such": zip_shares(model.network) is not None,
        "it had no ratings by current": model.ratings.by_current,
        "it lacked this study's dispatch, outages, controls or moving ratings": not (
            model.is_linear or model.sharers_fail
        ),
    }
    second = {
        "lost load is now counted in full": any(limit.output == LOST for limit in model.limits),
        "events beside gaps are now counted differently": bool(model.series and model.series.after_gaps),
        "the rating in force is now kept": bool(model.ratings.rules),
        "controls are now solved together with the flow": model.controls is not None,
    }
    causes = {1: first, 2: second}
    return {revision: "; ".join(cause for cause, holds in own.items() if holds) for revision, own in causes.items()}


@dataclass(eq=False)
class _Run:
    """How far a simulation has come. ``started`` is moved back by the time that earlier runs took."""

    simulation: Simulation
    tally: Tally
    pilot_flows: int
    started: float

    def add(self, batch: Tally) -> None:
        self.tally = self.tally.plus(batch)

    def arrays(self) -> dict[str, Any]:
        cells = self.simulation.cells
        figures = {"pilot_flows": self.pilot_flows, "seconds": time.perf_counter() - self.started}
        return self.tally.arrays() | {"centre": cells.centre, "bulk": cells.bulk, "edges": cells.edges} | figures


def _begin(evaluator: Evaluator, run_size: RunSize, saved: Checkpoint, started: float) -> _Run:
    state = saved.state
    if state is None:
        simulation = Simulation(evaluator, run_size, saved.seed, None)
        return _Run(simulation, Tally.empty(), simulation.pilot_flows, started)
    if state["sum_unsolved"] > 0:
        saved.refuse_first_release("states with no AC solution are now found and counted differently")
    simulation = Simulation(evaluator, run_size, saved.seed, Cells(state["centre"], state["bulk"], state["edges"]))
    return _Run(simulation, Tally.from_arrays(state), int(state["pilot_flows"]), started - float(state["seconds"]))


def _advance(run: _Run, saved: Checkpoint, workers: Workers) -> None:
    """Add the batches that are left, in order, until the last one or Ctrl-C."""
    left = range(run.tally.batches, run.simulation.run_size.batches)
    try:
        workers.add_up(run_batch, run.simulation, left, "batch", add=run.add, checkpoint=saved, state=run.arrays)
    finally:
        run.simulation.abandoned = True


def _size(method: str, amount: float) -> dict[str, float | int]:
    return {"years": round(amount / HOURS_PER_YEAR, 12)} if method == "sequential" else {"samples": round(amount)}


def _result(name: str, run: _Run) -> Result:
    simulation, tally = run.simulation, run.tally
    run_size, model, outputs = simulation.run_size, simulation.evaluator.model, simulation.evaluator.outputs
    if not np.isfinite(tally.low[0]).any():
        raise PfdfError(f"{model.name}: none of the {tally.sums['flows']:.0f} simulated states has an AC solution")
    estimates = Estimates(tally, run_size)
    timed = run_size.method == "sequential"
    curves = {curve.name: curve for curve in make_curves(model, outputs, simulation.cells, estimates)}
    settings = {**_size(run_size.method, estimates.weight), "batches": tally.batches, "seed": simulation.seed}
    return Result(
        study_name=name,
        method=run_size.method,
        network=model.network,
        seconds=time.perf_counter() - run.started,
        power_flows=run.pilot_flows + int(tally.sums["flows"]),
        unsolved_probability=float(estimates.mean("unsolved")),
        unsolved_frequency=float(estimates.mean("unsolved_entries")) if timed else None,
        unsolved_probability_error=float(estimates.probability_error("unsolved")),
        unsolved_frequency_error=float(estimates.rate_error("unsolved_entries")) if timed else np.nan,
        load_lost_mw=float(estimates.mean("load_lost")),
        partial=tally.batches < run_size.batches,
        settings=settings | _scalar_errors(estimates),
        notes=(*model.notes, *run_size.notes, *_doubts(model, estimates, run_size)),
        _limits=model.limits,
        _curves=curves,
        _rating_in_force=simulation.overloads.mean_factors(tally.sums["overloads"]) if model.ratings.rules else {},
    )


def _scalar_errors(estimates: Estimates) -> dict[str, float]:
    errors = {
        "unsolved_probability_error": estimates.probability_error("unsolved"),
        "unsolved_frequency_error": estimates.rate_error("unsolved_entries"),
        "load_lost_error_mw": estimates.rate_error("load_lost"),
    }
    return {name: float(error) for name, error in errors.items() if error > 0}


def _doubts(model: Model, estimates: Estimates, run_size: RunSize) -> Iterable[str]:
    if estimates.exact:
        yield "The only input is a measured series and every row was solved, so there is no sampling error."
    if estimates.tally.batches < run_size.batches:
        yield f"The run was interrupted after {estimates.tally.batches} of its {run_size.batches} batches."
    if unsolved := estimates.mean("unsolved"):
        yield f"States with probability {unsolved:.3g} have no AC solution. They count for no other limit."
    if model.controls is not None and (hunted := estimates.mean("hunted")):
        shares = estimates.mean("hunted_by")
        names = [model.controls.names[k] for k in np.argsort(-shares, kind="stable") if shares[k]]
        yield (
            f"Voltage controls hunted in states with probability {hunted:.3g}: {listed(names, 3)}. They were stopped, "
            "and those states are counted with the controls where they stood."
        )
