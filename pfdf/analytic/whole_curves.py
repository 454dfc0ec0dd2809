"""The first step of `solve`: every output's curve at every level, by the route that suits the study.

| The study | Its curves |
|---|---|
| Few states, or series alone | An exact flow in every state |
| Series, or few states, and outages | The same with nothing out, and a sample of the states with outages |
| Many inputs that add up | The convolution with every branch in service, and a sample of the states with one out |
| Many inputs under a merit order, controls or moving ratings | A sample |
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import chain
from math import prod

import numpy as np

from pfdf._parallel import one_blas_thread
from pfdf._types import Ints
from pfdf._words import counted, listed
from pfdf.analytic.budget import FlowBudget
from pfdf.analytic.convolve import Convolved, convolve
from pfdf.analytic.exact.correction import checked, mixed, scaled
from pfdf.analytic.exact.design_point import BUSES_FOR_THREADS
from pfdf.analytic.exact.enumeration import Enumeration
from pfdf.analytic.exact.flows import Workers
from pfdf.analytic.exact.space import StateSpace, without_outages
from pfdf.analytic.exact.survey import row_parts, sampled_parts, survey
from pfdf.analytic.exact.tally import Tally
from pfdf.analytic.expansion.formulas import without_formula
from pfdf.errors import PfdfError
from pfdf.grid.compiled import CompiledFlow
from pfdf.grid.outputs import Outputs
from pfdf.inputs.compiled import CompiledEvaluator
from pfdf.inputs.model import FiniteInput, Model
from pfdf.results.curve import Curve

# An enumeration keeps every value up to this many, in 800 MB. Beyond, it keeps cells, which are exact at the limits.
_MOST_KEPT_VALUES = 100_000_000
# A convolved curve is tested against a sample if its expansions err by this many standard deviations. A lower bound
# mends more tails, and makes more studies pay for the sample.
_POOR_FIT = 0.2


@dataclass(frozen=True, kw_only=True)
class WholeCurves:
    """``curve`` makes an output's curve from its row and its name. The other fields are those of a `Result`.

    Attributes
    ----------
    exact, convolved, smooth
        Whether every state was solved; whether the convolution has a part in the curves; and whether it is all of them.
    unsolved_floor
        The least unsolved probability that the flows so far could measure.
    finish
        Until this has returned, only the outputs that have a limit are sure to have their curves.
    """

    curve: Callable[[int, str], Curve]
    unsolved_probability: float
    unsolved_frequency: float
    load_lost_mw: float
    exact: bool = False
    convolved: bool = False
    smooth: bool = False
    unsolved_floor: float = 0.0
    settings: dict[str, float | int | str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    finish: Callable[[], object] = float


def state_space(model: Model, budget: FlowBudget) -> StateSpace:
    """Return the space of a model. If all its states can be solved, its outages are among the rows."""
    states = prod(len(one.probability) if isinstance(one, FiniteInput) else 10**9 for one in model.inputs)
    return StateSpace(model, budget.joint_states, outages_apart=states > budget.joint_states)


def can_convolve(model: Model) -> bool:
    """Say whether the inputs add up, with every branch in service. A sharing unit that fails is only checked."""
    rows, signals = model.unit_rows[:0], model.unit_signals[:0]
    return model.is_linear or replace(model, unit_rows=rows, unit_signals=signals).is_linear


def by_exact_flows(
    space: StateSpace, evaluator: CompiledEvaluator, workers: Workers, budget: FlowBudget
) -> WholeCurves:
    """Solve every row with nothing out, if the space has rows, and sample the other states."""
    outages, rows = len(space.outages), len(space.probability)
    if space.has_rows and not outages and rows * len(evaluator.outputs) <= _MOST_KEPT_VALUES:
        found: Enumeration | Tally = Enumeration(space, evaluator, workers)
    elif space.has_rows:
        sample = sampled_parts(space, np.ones(outages, dtype=bool), budget.survey) if outages else ()
        found = survey(space, evaluator, workers, chain(row_parts(space), sample))
    else:
        found = survey(space, evaluator, workers, sampled_parts(space, None, 2 * budget.survey))
    if found.unsolved > 1 - 1e-9:
        raise PfdfError(f"{space.model.name}: the mean state has an AC solution, but no state of the inputs has one")
    exact = space.has_rows and not outages
    settings: dict[str, float | int | str] = {"curves": "exact" if exact else "sampled"}
    return WholeCurves(
        curve=found.curve,
        unsolved_probability=found.unsolved,
        unsolved_frequency=found.unsolved_frequency,
        load_lost_mw=found.load_lost_mw,
        exact=exact,
        unsolved_floor=0.0 if exact else 10 / budget.survey,
        settings=settings | ({"regions": rows, "split": "every state"} if exact else {}),
        notes=_unsolved_rows(space, found.unsolved_rows),
    )


def by_convolution_alone(
    model: Model,
    outputs: Outputs,
    workers: Workers,
    budget: FlowBudget,
    advance: Callable[[float], object],
    flow: CompiledFlow | None = None,
) -> WholeCurves:
    """Convolve a model in which no branch fails, and sample nothing."""
    found = convolve(
        model,
        outputs,
        curved=budget.checked,
        effort=budget.effort,
        threads=workers.threads,
        executor=workers.executor,
        advance=advance,
        flow=flow,
        limits_first=budget.checked and len(model.network.buses) < BUSES_FOR_THREADS,
    )
    workers.flows += found.power_flows
    return WholeCurves(
        curve=_sampled_where_unfit(found, model, outputs, workers, budget),
        unsolved_probability=found.unsolved_probability,
        unsolved_frequency=found.unsolved_frequency,
        load_lost_mw=found.load_lost_mw,
        convolved=True,
        smooth=not found.collapses,
        unsolved_floor=np.inf,
        settings={"curves": "convolved", **found.settings},
        notes=found.notes,
        finish=found.finish,
    )


def _sampled_where_unfit(
    found: Convolved, model: Model, outputs: Outputs, workers: Workers, budget: FlowBudget
) -> Callable[[int, str], Curve]:
    """Take the curves that have no formula from exact flows, and test by those the curves of a poor fit.

    The flows are solved when such a curve is first asked for.
    """
    no_formula = np.isin(np.arange(len(outputs)), without_formula(model, outputs))
    # `by_convolution` tests every curve of these studies.
    tested = found.collapses or model.reactive_limits or model.sharers_fail
    most_error = np.inf if tested else _POOR_FIT

    @cache
    def sampled() -> tuple[Ints, WholeCurves]:
        found.finish()
        rows = np.flatnonzero(no_formula | (found.tables.body_error > most_error))
        evaluator = CompiledEvaluator(model, outputs.take(rows))
        with one_blas_thread():
            return rows, by_exact_flows(state_space(model, budget), evaluator, Workers(workers.threads), budget)

    def curve(row: int, name: str) -> Curve:
        convolved = found.tables.curve(model.why_timeless, row, name)
        if not (no_formula[row] or found.tables.body_error[row] > most_error):
            return convolved
        rows, whole = sampled()
        sample = whole.curve(int(rows.searchsorted(row)), name)
        return sample if no_formula[row] else checked(convolved, sample)

    return curve


def by_convolution(
    space: StateSpace,
    evaluator: CompiledEvaluator,
    workers: Workers,
    budget: FlowBudget,
    advance: Callable[[float], object],
    flow: CompiledFlow,
) -> WholeCurves:
    """Convolve the grid with every branch in service, and sample the states with a branch out.

    Where the convolution may be rough, it is tested against a sample too, and an output that fails takes the sample's.
    """
    model, intact = space.model, without_outages(space.model)
    found = by_convolution_alone(intact, evaluator.outputs, workers, budget, advance, flow)
    unsolved = np.array([found.unsolved_probability, found.unsolved_frequency, found.load_lost_mw])
    check = outages = None
    if not found.smooth or model.reactive_limits or model.sharers_fail or len(model.outage_rows):
        found.finish()  # the samples need every thread
    if budget.checked:
        plain = StateSpace(intact, 0) if len(model.outage_rows) else space
        collapses = not found.smooth
        if collapses or model.reactive_limits or model.sharers_fail:
            # Near collapse the sample alone gives the unsolved probability and the low tails, so it is larger.
            own = CompiledEvaluator(intact, evaluator.outputs, flow=evaluator.flow)
            check = survey(plain, own, workers, sampled_parts(plain, None, budget.survey * (3 if collapses else 1)))
            unsolved = np.array([check.unsolved, check.unsolved_frequency, check.load_lost_mw])
    share = float(np.prod(1 - space.outages.probability[space.of_branches]))
    factor, unsolved = (1 - unsolved[0]) / (1 - found.unsolved_probability), share * unsolved
    if share < 1:
        outages = survey(space, evaluator, workers, sampled_parts(space, space.of_branches, budget.survey))
        unsolved += [outages.unsolved, outages.unsolved_frequency, outages.load_lost_mw]

    def curve(row: int, name: str) -> Curve:
        whole = found.curve(row, name)
        if check is not None:
            whole = checked(scaled(whole, factor), check.curve(row, name))
        return whole if outages is None else mixed(scaled(whole, share), outages.curve(row, name))

    return replace(
        found,
        curve=curve,
        unsolved_probability=float(unsolved[0]),
        unsolved_frequency=float(unsolved[1]),
        load_lost_mw=float(unsolved[2]),
        smooth=check is None and outages is None,
        unsolved_floor=np.inf if check is None and outages is None else 10 / budget.survey,
    )


def _unsolved_rows(space: StateSpace, rows: Ints) -> tuple[str, ...]:
    """Name the rows of a series that have no solution, by their times if they have any."""
    series = space.model.series
    if series is None or not len(rows):
        return ()
    if space.coordinates[0] is not series:
        # The series is joined with other inputs, and its rows change the most slowly.
        rows = np.unique(rows * len(series.probability) // len(space.probability))
    if series.times is None:
        named = [f"row {row + 1}" for row in rows]
    else:
        named = [
            str(time).replace("T", " ") + " UTC" * series.utc for time in series.times[rows].astype("datetime64[m]")
        ]
    when = ", in some states of the other inputs" * (space.coordinates[0] is not series)
    when += ", with nothing out" * (len(space.outages) > 0)
    return (f"There is no AC solution in {counted(len(rows), 'row')} of the series{when}: {listed(named, 12)}.",)
