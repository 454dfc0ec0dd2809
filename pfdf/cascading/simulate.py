"""Simulate years of overheating, trips and load shedding (Sansavini et al. 2014)."""

import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pfdf._checkpoint import Checkpoint
from pfdf._files import FilePath
from pfdf._parallel import one_blas_thread
from pfdf._random import Seed
from pfdf._workers import Workers
from pfdf.cascading.notes import notes
from pfdf.cascading.result import CascadeResult
from pfdf.cascading.scenario import Scenario
from pfdf.cascading.summary import summarise, trace_table
from pfdf.cascading.tally import Tally, cascade_rows
from pfdf.cascading.wind import wind_law
from pfdf.cascading.year import simulate_year, trace_branch
from pfdf.errors import PfdfError, raise_problems
from pfdf.grid.outputs import LOST
from pfdf.processes.tables import Table
from pfdf.study.selection import locate
from pfdf.study.study import Study, model_of, plain_copy
from pfdf.study.weather import OUTAGES, UNCERTAINTIES, switches

# More years than this would take days, and are taken for a slip.
_MOST_YEARS = 1_000_000


def cascade(
    study: Study,
    *,
    years: int = 100,
    rng: Seed = None,
    uncertainties: Iterable[str] | str | None = None,
    outages: Iterable[str] | str | None = None,
    load_level: float | None = None,
    trace: str | int | None = None,
    trace_year: int | None = None,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
) -> CascadeResult:
    """Simulate the lines that overloads heat until they trip, and the energy that this costs.

    Parameters
    ----------
    study
        The network and its inputs. Its ``[weather]``, ``[[conductor]]`` and ``[cascade]`` tables are optional.
    years
        The independent years to simulate, of 8,760 hours each.
    rng
        A seed or a `numpy.random.Generator`. A seed gives the same answer on any number of threads or workers.
        With None, the seed that was taken is in the result's ``settings``.
    uncertainties
        Which of ``"load"``, ``"ambient"``, ``"wind_speed"`` and ``"turbine"`` to add to the study's own inputs;
        or ``"all"``, or ``"none"``. By default, those of the study's ``[cascade]`` table.
    outages
        Which of the study's random outages to include, of ``"units"`` and ``"branches"``, in the same way.
    load_level
        A factor on the loads, in place of the study's ``load_scale``. The study's balancing meets the difference.
    trace, trace_year
        The branch whose temperature to keep, by row, name or buses, and the year, from 1. The defaults are the
        branch that starts the costliest cascade, and the year of the costliest cascade in which the branch trips.
    threads
        By default, one for each core.
    executor
        A `concurrent.futures.Executor` or a Dask client to run on, in place of threads.
    progress
        Whether to show a progress bar. By default, a long run on a terminal does.
    checkpoint
        A file in which to keep the run's state. If it exists, the run goes on from there, to the same answer.
        A finished run can be given more years in this way.

    Returns
    -------
    CascadeResult
        The energy not supplied in a year with its standard error, and tables of the branches, cascades and hours
        behind it. After Ctrl-C it holds the years that were finished, and is ``partial``.

    Examples
    --------
    >>> import pfdf
    >>> result = pfdf.cascade(pfdf.load_study("mrts"), years=2, rng=1, load_level=1.4)
    >>> len(result.edns_by_hour), result.cascade_mwh <= result.eens_mwh
    (8760, True)
    """
    started, network = time.perf_counter(), model_of(study, "cascade").network
    given = {"years": years, "uncertainties": uncertainties, "outages": outages, "load_level": load_level}
    options = Table("", plain_copy(given | {"trace": trace, "trace_year": trace_year}), [])
    years, scenario = options.count("years", most=_MOST_YEARS), _scenario(study, options)
    branch = locate(options, "branch", options.get("trace"), network) if "trace" in options else None
    year = options.count("trace_year", most=years) - 1 if "trace_year" in options else None
    raise_problems("cascade", options.problems)
    _require_ratings(scenario)
    # The limit on lost load plays no part here, and earlier revisions of a checkpoint lack it.
    limits = tuple(limit for limit in scenario.model.limits if limit.output != LOST)
    tables, outdated = (replace(scenario.model, limits=limits), study._weather), {1: _outdated(scenario)}
    saved = Checkpoint(checkpoint, kind="cascade", study=tables, settings=_chosen(scenario), rng=rng, outdated=outdated)
    run = _resume(replace(scenario, seed=saved.seed), saved, years, started)
    with one_blas_thread():
        tally = _advance(run, saved, years, Workers(threads, executor, progress))
        traced = _trace(run.scenario, tally, branch, year, skip=tally.years < years)
    return CascadeResult(
        study_name=study.name,
        network=network,
        years=tally.years,
        partial=tally.years < years,
        power_flows=tally.power_flows,
        settings={"years": tally.years, **_chosen(scenario), "seed": saved.seed},
        notes=notes(run.scenario, tally, years),
        **summarise(run.scenario, tally),
        **traced,
        seconds=time.perf_counter() - run.started,
    )


def _scenario(study: Study, options: Table) -> Scenario:
    """Apply the caller's switches to the study's own."""
    settings = study._weather
    if "uncertainties" in options:
        settings = replace(settings, uncertainties=switches(options, "uncertainties", UNCERTAINTIES))
    if "outages" in options:
        settings = replace(settings, outages=switches(options, "outages", OUTAGES))
    level, factor = options.number("load_level", settings.load_level, above=0, most=1000), 1.0
    if "load_level" in options and settings.load_level == 0:
        options.fail("load_level cannot raise the loads of a study whose load_scale is 0")
    elif "load_level" in options:
        settings, factor = replace(settings, load_level=level), level / settings.load_level
    wind = wind_law(study._model, settings) if "wind_speed" in settings.uncertainties else None
    return Scenario(model=study._model, settings=settings, load_factor=factor, wind=wind, seed=0)


def _chosen(scenario: Scenario) -> dict[str, float | str]:
    settings = scenario.settings
    return {
        "uncertainties": ", ".join(settings.uncertainties) or "none",
        "outages": ", ".join(settings.outages) or "none",
        "load_level": settings.load_level,
    }


def _outdated(scenario: Scenario) -> str:
    """Say why the first release's years cannot be joined to today's, if they cannot."""
    model = scenario.model
    if scenario.settings.heat.formula != "sansavini" or model.merit_order is not None or model.allocation.within_limits:
        return "it had another heat balance or dispatch"
    if model.sharers_fail and not set(scenario.failing["units"]) <= scenario.held:
        return "a failed unit kept its share of the imbalance"
    return ""


def _require_ratings(scenario: Scenario) -> None:
    model = scenario.model
    if not np.isfinite(scenario.heat.rating_mw[scenario.grid.closed]).any():
        raise PfdfError(
            f"{model.name}: {model.network.source} has no ratings on its branches in service, so none can "
            "overheat. Give ratings in the network file, or in the study: [[limit]] with branches and rating_mva"
        )


@dataclass(eq=False)
class _Run:
    """How far a run has come. ``started`` is moved back by the time that earlier runs took."""

    scenario: Scenario
    tally: Tally | None
    started: float

    @property
    def years(self) -> int:
        return 0 if self.tally is None else self.tally.years

    def add(self, year: Tally) -> None:
        self.tally = year if self.tally is None else self.tally + year

    def arrays(self) -> dict[str, Any]:
        assert self.tally is not None
        return self.tally.arrays() | {"seconds": time.perf_counter() - self.started}


def _resume(scenario: Scenario, saved: Checkpoint, years: int, started: float) -> _Run:
    if saved.state is None:
        return _Run(scenario, None, started)
    run = _Run(scenario, Tally.from_arrays(saved.state), started - float(saved.state["seconds"]))
    if run.years > years:
        raise PfdfError(f"the checkpoint already holds {run.years} years, so years cannot be {years}")
    return run


def _advance(run: _Run, saved: Checkpoint, years: int, workers: Workers) -> Tally:
    """Add the years that are left, in order, until the last one or Ctrl-C."""
    left = range(run.years, years)
    try:
        workers.add_up(simulate_year, run.scenario, left, "year", add=run.add, checkpoint=saved, state=run.arrays)
    finally:
        if run.years < years:
            run.scenario.abandoned.set()
    assert run.tally is not None
    return run.tally


def _trace(scenario: Scenario, tally: Tally, branch: int | None, year: int | None, *, skip: bool) -> dict[str, Any]:
    """Repeat one year for one branch: that costs less than keeping every temperature of every year."""
    cascades, events = np.concatenate(tally.cascades), np.concatenate(tally.events)
    if year is not None:
        events = events[events["year"] == year]
    if branch is not None:
        events = events[events["branch"] == branch]
    if len(events):
        first = events[np.argmax(cascades["energy_mwh"][cascade_rows(cascades, events)])]
        branch, year = int(first["branch"]), int(first["year"])
    if branch is None:
        branch = int(np.argmax(np.where(np.isfinite(scenario.heat.rating_mw), tally.hottest_c, -np.inf)))
    rows = np.empty((0, 6))
    if not skip:
        with suppress(KeyboardInterrupt):  # The finished years are worth more than the trace.
            rows = trace_branch(scenario, year or 0, branch)
    label = scenario.model.network.branches.label[branch]
    return {"trace": trace_table(rows), "trace_branch": label, "trace_year": (year or 0) + 1}
