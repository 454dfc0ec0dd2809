"""`reliability`: how likely, how often, how long and by how much load is lost, with the network and the operator."""

import time
from collections.abc import Iterator
from dataclasses import replace
from math import prod
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pfdf._estimate import with_error
from pfdf._parallel import one_blas_thread
from pfdf._progress import progress_bar
from pfdf._random import Seed, root_seed, stream
from pfdf._types import Floats
from pfdf._words import Assumption, counted
from pfdf._workers import Workers
from pfdf.analytic.adequacy import adequacy, margin_mw, period_of, units_in_storms
from pfdf.analytic.states.space import StateSpace
from pfdf.errors import PfdfError
from pfdf.grid.outputs import rated_branches
from pfdf.operation.model import Model
from pfdf.operation.remedy.loads import Shed
from pfdf.operation.store_replay import has_random_inputs, with_stores_in_series
from pfdf.planning.reliability.customers import with_customers, with_faults
from pfdf.planning.reliability.faults import faults_of, without_faults
from pfdf.planning.reliability.figures import CAUSES, Figure, Figures, of_buses
from pfdf.planning.reliability.outcomes import Margin, Solver
from pfdf.planning.reliability.replayed import Replayed
from pfdf.planning.reliability.result import Reliability
from pfdf.planning.reliability.rounds import TARGETS, Known, Rounds, enumerated
from pfdf.processes.inputs import FiniteInput
from pfdf.study.study import Study, model_of

# A study with no more states than this, or with series alone, is solved in every one.
_FEW_STATES = 10_000
# By default a run stops at this many states times buses, within these bounds.
_MOST_VOLTAGES, _MOST_STATES = 60_000_000, (20_000, 1_000_000)
# With stores, the figures without them take this share of the relative error.
_SHARE_WITHOUT_STORES = 0.6
_INSTANT_SWITCHING = Assumption(
    "Open points close at once after a fault, so a load that is back-fed counts as never interrupted. "
    "For a radial grid's SAIFI and SAIDI, give switching_h in [remedy]."
)


def reliability(
    study: Study,
    *,
    relative_error: float = 0.01,
    max_states: int | None = None,
    rng: Seed = 0,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Reliability:
    """Return the probability, energy, frequency and duration of lost load, for the system and for each bus.

    The operator applies the study's remedy in every state. The shortage with no network comes exactly from `adequacy`,
    and what the network adds to it is sampled. With ``switching_h``, each fault on a feeder is followed by itself,
    from the trip through the switching to the repair. Ctrl-C returns the figures so far.

    Parameters
    ----------
    study
        From `load_study`, or built in Python. One with no ``remedy`` gets the default one.
    relative_error
        The standard error of the energy at which to stop, as a share of it. The probability may have 1.5 times that,
        the cost twice, and the frequency three times.
    max_states
        The run stops at about this many states, and a note then says so. By default a million on a small grid, and
        30,000 on 2,000 buses.
    rng
        A seed. With the same one, the figures do not depend on the threads.
    threads, executor, progress
        As in `simulate`.

    Returns
    -------
    Reliability
        The indices for one pass of the load's series, or for a year.

    Examples
    --------
    >>> import pfdf
    >>> found = pfdf.reliability(pfdf.load_study("rts79-composite"), relative_error=0.03)
    >>> round(found.eens_mwh, -2)
    1300.0
    """
    started = time.perf_counter()
    _check(model_of(study, "reliability"), relative_error, max_states)
    study, notes = with_shedding(study)
    faults, seed = faults_of(study._model), root_seed(rng)
    model = without_faults(study._model, faults)
    # Stores are replayed through series alone. Beside random inputs they are left out at first, and then replayed.
    stored = model if model.stores and has_random_inputs(model) else None
    model = replace(model, stores=None) if stored else with_stores_in_series(model, "reliability")
    count = prod(len(one.probability) if isinstance(one, FiniteInput) else 10**9 for one in model.inputs)
    exact = count <= max(_FEW_STATES, len(model.series.probability) if model.series else 0)
    most = max_states or int(np.clip(_MOST_VOLTAGES // len(model.network.buses), *_MOST_STATES))
    partial, warnings = False, list[str]()
    with one_blas_thread(), progress_bar(count if exact else most, "state", progress) as advance:
        known = _known(study, notes, exact=exact)
        space = StateSpace(model, count, outages_apart=False) if exact else StateSpace(model)
        solver = Solver(space, known.margin, Workers(threads, executor), advance)
        if exact:
            figures = enumerated(space, solver, known)
        else:
            rounds = Rounds(space, solver, known, stream(seed))
            try:
                rounds.run(relative_error * (_SHARE_WITHOUT_STORES if stored else 1), most)
            except KeyboardInterrupt:
                if rounds.figures is None:
                    raise
                partial = True
            assert rounds.figures is not None
            figures = rounds.figures
            warnings += _on_precision(rounds, relative_error, solver.states, partial=partial)
            notes += _on_sample(figures, solver.states)
        if stored and partial:
            raise KeyboardInterrupt
        if stored:
            replayed = Replayed(stored, figures, known, seed, most)
            figures, partial = replayed.run(relative_error, Workers(threads, executor), advance)
            known, exact = known._replace(parts=dict.fromkeys(TARGETS, 0.0)), False
            solver.states += replayed.states
            warnings = [*_on_precision(replayed, relative_error, solver.states, partial=partial), *replayed.warnings()]
            notes.append(replayed.note())
    assert model.remedy is not None
    period_h = period_of(model)
    warnings += _on_states(figures, solver, period_h)
    if model.switches and len(model.outage_rows) and not study._model.protection:
        notes.append(_INSTANT_SWITCHING)
    if model.why_timeless:
        notes.append(f"There is no frequency or duration, because {model.why_timeless}.")
    found = Reliability(
        study_name=study.name,
        **_of_system(figures, known, period_h),
        period_h=period_h,
        causes=_causes(figures, known, period_h),
        buses=_buses(model, figures, known, period_h),
        branches=_branches(model, figures, period_h),
        flow="dc" if model.remedy.dc else "ac",
        states=solver.states,
        programs=solver.programs,
        seed=None if exact else seed,
        seconds=time.perf_counter() - started,
        partial=partial,
        notes=tuple(dict.fromkeys([*model.notes, *notes, *warnings])),
        _network=model.network,
        _warnings=tuple(warnings),
    )
    found = with_customers(found, model)
    if faults:
        workers = Workers(threads, executor, progress)
        found = with_faults(found, study._model, faults, (relative_error, most), seed, workers)
    return replace(found, seconds=time.perf_counter() - started)


def with_shedding(study: Study) -> tuple[Study, list[str]]:
    """Return the study with a remedy that can shed load, if it has none, and a note on that."""
    if study._model.remedy:
        return study, []
    if "remedy" not in study._keys:
        return study.replace(remedy={}), ["The study has no [remedy], so the operator takes the default one."]
    remedy = {**study._keys["remedy"], "actions": ["switch", "shed"]}
    return study.replace(remedy=remedy), ["Where switching does not keep the limits, load is left out."]


def check_precision(relative_error: object, max_states: object) -> None:
    """Refuse arguments that cannot say when a run is to stop."""
    if isinstance(relative_error, bool) or not (isinstance(relative_error, Real) and 0 < float(relative_error) < 1):
        raise PfdfError(f"relative_error must lie between 0 and 1, not {relative_error!r}")
    if max_states is not None and not (isinstance(max_states, int | np.integer) and max_states >= 100):
        raise PfdfError(f"max_states must be a whole number of at least 100, not {max_states!r}")


def _check(model: Model, relative_error: object, max_states: object) -> None:
    check_precision(relative_error, max_states)
    if model.remedy and "shed" not in model.remedy.actions:
        raise PfdfError(f'{model.name}: reliability counts the load that is shed, so the actions must include "shed"')


def _known(study: Study, notes: list[str], *, exact: bool) -> Known:
    """Return the control variate. A grid that hangs on a source of no stated capacity has none."""
    model = study._model
    assert model.remedy is not None
    price = float(model.remedy.lost_load_price.min())
    try:
        fixed, weights, _ = margin_mw(model)
    except PfdfError:
        return Known(None, dict.fromkeys(TARGETS, 0.0), price)
    if units_in_storms(model):
        return Known(Margin(fixed, weights), dict.fromkeys(TARGETS, 0.0), None)
    alone = adequacy(study)
    notes += [note for note in alone.notes if "rounded" in note and not exact]
    short_mw = alone.eens_mwh / alone.period_h
    parts = {"added_mw": short_mw, "added_lolp": alone.lolp, "added_cost": price * short_mw}
    return Known(Margin(fixed, weights), parts | {"added_lolf": (alone.lolf or 0.0) / alone.period_h}, price)


def _of_system(figures: Figures, known: Known, period_h: float) -> dict[str, Any]:
    lolp = known.total(figures, "added_lolp")
    found: dict[str, Any] = _indices(lolp, known.total(figures, "added_mw"), period_h)
    found |= _named("cost", "", known.total(figures, "added_cost"), period_h)
    found |= _named("redispatch", "_mwh", figures["redispatch_mw"], period_h)
    found |= _named("curtailed", "_mwh", figures["curtailed_mw"], period_h)
    found |= _named("unremedied", "_h", figures["unremedied"], period_h)
    if "added_lolf" in figures:
        found |= _in_time(lolp, known.total(figures, "added_lolf"), period_h)
    timeless = dict.fromkeys(("lolf", "lolf_error", "duration_h", "duration_error_h"))
    return timeless | {name: float(value) for name, value in found.items()}


def _named(name: str, unit: str, figure: Figure, factor: float) -> dict[str, Floats]:
    return {f"{name}{unit}": factor * figure.mean, f"{name}_error{unit}": factor * figure.error}


def _indices(lolp: Figure, lost_mw: Figure, period_h: float) -> dict[str, Floats]:
    lolp = Figure(np.minimum(lolp.mean, 1.0), lolp.variance)
    return (
        _named("eens", "_mwh", lost_mw, period_h) | _named("lole", "_h", lolp, period_h) | _named("lolp", "", lolp, 1)
    )


def _in_time(lolp: Figure, per_h: Figure, period_h: float) -> dict[str, Floats]:
    """The duration's error takes the two figures as independent. They rise together, so it errs on the high side."""
    with np.errstate(divide="ignore", invalid="ignore"):
        hours = np.where(lolp.mean > 0, lolp.mean / per_h.mean, 0.0)
        variance = np.where(per_h.mean > 0, (lolp.variance + hours**2 * per_h.variance) / per_h.mean**2, 0.0)
    return _named("lolf", "", per_h, period_h) | _named("duration", "_h", Figure(hours, variance), 1)


def _causes(figures: Figures, known: Known, period_h: float) -> pd.DataFrame:
    added = figures["added_mw_by_cause"]
    mw = Figure(
        np.maximum(added.mean + known.parts["added_mw"] * (np.array(CAUSES) == "generation"), 0), added.variance
    )
    return pd.DataFrame(
        {"cause": CAUSES, **_named("eens", "_mwh", mw, period_h), "share": mw.mean / (mw.mean.sum() or 1)}
    )


def _buses(model: Model, figures: Figures, known: Known, period_h: float) -> pd.DataFrame:
    lolp = of_buses(figures, "bus_lolp", known.total(figures, "added_lolp"))
    columns = _indices(lolp, of_buses(figures, "bus_mw", known.total(figures, "added_mw")), period_h)
    if "bus_lolf" in figures:
        columns |= _in_time(lolp, of_buses(figures, "bus_lolf", known.total(figures, "added_lolf")), period_h)
    mean = model.features(model.mean)
    load_mw = (model.demand_mva + model.demand_map @ mean).real.clip(0)
    load_mw -= (model.injection_mva + model.injection_map @ mean).real.clip(max=0)
    buses = model.network.buses
    table = pd.DataFrame({"bus": buses.number, "name": buses.name, "load_mw": load_mw, **columns})
    return table.iloc[Shed(model).bus].sort_values("eens_mwh", ascending=False, kind="stable", ignore_index=True)


def _branches(model: Model, figures: Figures, period_h: float) -> pd.DataFrame:
    branches = model.network.branches
    columns = _named("binding", "_h", figures["binds"], period_h) | _named(
        "worth", "_per_mva", figures["worth"], period_h
    )
    ends = {"from_bus": branches.from_bus, "to_bus": branches.to_bus, "rating_mva": branches.rating_mva}
    table = pd.DataFrame({"branch": branches.label, **ends, **columns}).iloc[rated_branches(model.network)]
    return table.sort_values("worth_per_mva", ascending=False, kind="stable", ignore_index=True)


def _on_precision(rounds: Rounds | Replayed, relative_error: float, states: int, *, partial: bool) -> Iterator[str]:
    if partial:
        yield f"The run was stopped after {counted(states, 'state')}."
    elif max(rounds.errors().values()) > relative_error:
        yield f"The run ended at {counted(states, 'state')}, short of its relative_error. Raise max_states to go on."


def _on_sample(figures: Figures, states: int) -> Iterator[str]:
    if not figures["added_mw"].variance:
        yield (
            f"In {counted(states, 'state')}, drawn toward outages and high load, the network added no loss. "
            "One that is rarer than those would not show in the errors."
        )


def _on_states(figures: Figures, solver: Solver, period_h: float) -> Iterator[str]:
    def hours(name: str) -> str:
        return with_error(float(period_h * figures[name].mean), float(period_h * figures[name].error))

    if figures["unremedied"].mean > 0:
        yield f"For {hours('unremedied')} h the remedy leaves a violation or an imbalance. That is not lost load."
    if figures["unsolved"].mean > 0:
        yield f"For {hours('unsolved')} h the grid has no solution however much is shed, and all load counts as lost."
    if solver.failed:
        yield f"A linear program failed in {counted(solver.failed, 'state')}. Each keeps the best remedy found before."
