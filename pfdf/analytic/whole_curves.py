"""The first step of `solve`: every output's curve at every level, by the route that suits the study.

| The study | Its curves |
|---|---|
| Few states, or series alone | An exact flow in every state |
| Series, or few states, and outages | The same with nothing out, and a sample of the states with outages |
| Many inputs that add up | The convolution with every branch in service, and a sample of the states with one out |
| Many inputs under a merit order, controls or moving ratings | A sample |
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import chain
from math import prod

import numpy as np

from pfdf._parallel import one_blas_thread
from pfdf._types import Floats, Ints
from pfdf._words import counted, listed
from pfdf.analytic.budget import FlowBudget
from pfdf.analytic.convolve import convolve
from pfdf.analytic.expansion.formulas import without_formula
from pfdf.analytic.finite import finite_model
from pfdf.analytic.limits.correction import checked, mixed, scaled, through_limits
from pfdf.analytic.limits.precision import is_precise
from pfdf.analytic.limits.settle import Settled
from pfdf.analytic.states.enumeration import Enumeration
from pfdf.analytic.states.flows import FlowWorkers
from pfdf.analytic.states.parts import row_parts, sampled_parts
from pfdf.analytic.states.space import StateSpace, without_outages
from pfdf.analytic.states.survey import survey
from pfdf.analytic.states.tally import Tally
from pfdf.errors import PfdfError
from pfdf.grid.compiled import CompiledFlow
from pfdf.grid.outputs import LIMIT_TOLERANCE, LOST, Limit, Outputs
from pfdf.operation.compiled import CompiledEvaluator
from pfdf.operation.lost_load import Islands
from pfdf.operation.model import Model
from pfdf.processes.inputs import FiniteInput
from pfdf.results.curve import Curve

# An enumeration keeps every value up to this many, in 800 MB. Beyond, it keeps cells, which are exact at the limits.
_MOST_KEPT_VALUES = 100_000_000
# Every row is solved with nothing out if that is the case this often. On a large grid some unit is always out.
_WORTH_SOLVING = 0.1
# A convolved curve is tested against a sample if its expansions err by this many standard deviations. An output with a
# summit among the usual states has about twice that. A lower bound mends more tails, and makes more studies pay for it.
_POOR_FIT = 0.3
# The mismatch that a sampled state may keep, in p.u. It moves a voltage by about 1e-7, and saves a step in six.
SAMPLED_TOLERANCE = 1e-6


@dataclass(frozen=True, kw_only=True)
class WholeCurves:
    """``curve`` makes an output's curve from its row and its name. The other fields are those of a `Result`.

    Attributes
    ----------
    unsolved
        The probability of having no AC solution and the entries into that per hour, and under them their errors.
    """

    curve: Callable[[int, str], Curve]
    unsolved: Floats
    load_lost_mw: float
    settings: dict[str, float | int | str]
    rating_in_force: dict[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


def state_space(model: Model, budget: FlowBudget) -> StateSpace:
    """Return the space of a model. If all its states can be solved, its outages are among the rows."""
    states = prod(len(one.probability) if isinstance(one, FiniteInput) else 10**9 for one in model.inputs)
    return StateSpace(model, budget.joint_states, outages_apart=states > budget.joint_states)


def can_convolve(model: Model) -> bool:
    """Say whether the inputs add up, with every branch in service. A sharing unit that fails is only checked."""
    rows, signals = model.unit_rows[:0], model.unit_signals[:0]
    return model.is_linear or replace(model, unit_rows=rows, unit_signals=signals).is_linear


def is_smooth(space: StateSpace) -> bool:
    """Say whether a study that can be convolved has no kinks or jumps, and one signal for each input."""
    return not (_has_kinks(space.model) or space.branch_out.any() or space.wide)


def by_rows(space: StateSpace) -> bool:
    """Say whether to solve every row of the background with nothing out."""
    return space.has_rows and space.nothing_out >= _WORTH_SOLVING


def by_exact_flows(
    space: StateSpace, evaluator: CompiledEvaluator, workers: FlowWorkers, budget: FlowBudget
) -> WholeCurves:
    """Solve every row with nothing out, if the space has rows, and sample the other states."""
    exact, rows = space.has_rows and not space.has_outages, int(space.starts[1])
    if exact and rows * len(evaluator.outputs) <= _MOST_KEPT_VALUES:
        found: Enumeration | Tally = Enumeration(space, evaluator, workers)
    elif by_rows(space):
        sample = sampled_parts(space, space.rare, budget.survey) if space.has_outages else ()
        found = survey(space, evaluator, workers, chain(row_parts(space), sample))
    else:
        count = budget.survey if space.has_rows else 2 * budget.survey
        found = survey(space, evaluator, workers, sampled_parts(space, None, count))
    if found.unsolved > 1 - 1e-9:
        raise PfdfError(f"{space.model.name}: the mean state has an AC solution, but no state of the inputs has one")
    return WholeCurves(
        curve=found.curve,
        unsolved=_unsolved(found),
        load_lost_mw=found.load_lost_mw,
        settings={"curves": "exact", "regions": rows, "split": "every state"} if exact else {"curves": "sampled"},
        rating_in_force=found.rating_in_force,
        notes=_unsolved_rows(space, found.unsolved_rows),
    )


def by_convolution_alone(
    model: Model,
    outputs: Outputs,
    workers: FlowWorkers,
    budget: FlowBudget,
    advance: Callable[[float], object],
    flow: CompiledFlow | None = None,
) -> WholeCurves:
    """Convolve a model in which no branch fails.

    Where that may be rough, it is tested against a sample, and an output that fails takes the sample's curve.
    """
    found = convolve(
        model,
        outputs,
        curved=budget.checked,
        effort=budget.effort,
        threads=workers.threads,
        executor=workers.executor,
        advance=advance,
        flow=flow,
    )
    workers.flows += found.power_flows
    whole = WholeCurves(
        curve=partial(found.tables.curve, model.why_timeless),
        unsolved=np.array([[found.unsolved_probability, found.unsolved_frequency], [np.nan, np.nan]]),
        load_lost_mw=found.load_lost_mw,
        settings={"curves": "convolved", **found.settings},
        notes=found.notes,
    )
    no_formula = np.isin(np.arange(len(outputs)), without_formula(model, outputs))
    if budget.checked and (found.collapses or _has_kinks(model) or len(finite_model(model).products)):
        # Near collapse the sample alone gives the low tails, so it is larger.
        space, count = StateSpace(model), budget.survey * (3 if found.collapses else 1)
        evaluator = CompiledEvaluator(model, outputs, flow=flow and flow.loosened(SAMPLED_TOLERANCE))
        sample = survey(space, evaluator, workers, sampled_parts(space, None, count))
        solved = (1 - sample.unsolved) / (1 - found.unsolved_probability)

        def tested(row: int, name: str) -> Curve:
            own = sample.curve(row, name)
            return own if no_formula[row] else checked(scaled(whole.curve(row, name), solved), own)

        return replace(whole, curve=tested, unsolved=_unsolved(sample), load_lost_mw=sample.load_lost_mw)
    unfit = no_formula | (found.tables.body_error > _POOR_FIT)

    @cache
    def sampled() -> WholeCurves:
        evaluator = CompiledEvaluator(model, outputs.take(np.flatnonzero(unfit)), tolerance=SAMPLED_TOLERANCE)
        with one_blas_thread():
            return by_exact_flows(state_space(model, budget), evaluator, FlowWorkers(workers.threads), budget)

    def curve(row: int, name: str) -> Curve:
        """The few outputs that need a sample have it solved when one of them is first asked for."""
        if not unfit[row]:
            return whole.curve(row, name)
        own = sampled().curve(int(unfit[:row].sum()), name)
        return own if no_formula[row] else checked(whole.curve(row, name), own)

    return replace(whole, curve=curve)


def by_convolution(
    space: StateSpace,
    evaluator: CompiledEvaluator,
    workers: FlowWorkers,
    budget: FlowBudget,
    advance: Callable[[float], object],
    flow: CompiledFlow,
) -> WholeCurves:
    """Convolve the grid with every branch in service, and sample the states with a branch out."""
    intact = by_convolution_alone(without_outages(space.model), evaluator.outputs, workers, budget, advance, flow)
    if not space.branch_out.any():
        return intact
    share = float(np.prod(1 - space.sums(space.probability * space.branch_out)))
    outages = survey(space, evaluator, workers, sampled_parts(space, space.branch_out, budget.survey))
    (own, own_errors), (figures, errors) = share * np.nan_to_num(intact.unsolved), _unsolved(outages)
    return replace(
        intact,
        curve=lambda row, name: mixed(scaled(intact.curve(row, name), share), outages.curve(row, name)),
        unsolved=np.array([own + figures, np.hypot(own_errors, errors)]),
        load_lost_mw=share * intact.load_lost_mw + outages.load_lost_mw,
    )


def with_limits_settled(whole: WholeCurves, settled: Settled, limits: Iterable[Limit]) -> WholeCurves:
    """Fit each curve to what exact flows have shown of its limits, and of the states with no solution."""
    unsolved = np.where(is_precise(*whole.unsolved), whole.unsolved, settled.unsolved)
    solved = (1 - unsolved[0, 0]) / (1 - whole.unsolved[0, 0])
    of_output = defaultdict(list)
    for limit in limits:
        of_output[limit.output].append(limit)

    def curve(row: int, name: str) -> Curve:
        plain = whole.curve(row, name) if solved == 1 else scaled(whole.curve(row, name), solved)
        if name not in of_output:
            return plain
        return through_limits(plain, of_output[name], settled.figures.get(name, []), settled.bound)

    return replace(
        whole,
        curve=curve,
        unsolved=unsolved,
        load_lost_mw=_load_lost_mw(whole, settled),
        rating_in_force=whole.rating_in_force | settled.rating_in_force,
        notes=(*whole.notes, *settled.notes),
    )


def _load_lost_mw(whole: WholeCurves, settled: Settled) -> float:
    """Take the mean from the limit on lost load if that was measured, since a plain sample sees little of it."""
    for figure in settled.figures.get(LOST, []):
        if 0 < figure.threshold <= LIMIT_TOLERANCE and figure.excess > 0:
            return figure.excess
    return whole.load_lost_mw


def _has_kinks(model: Model) -> bool:
    return model.reactive_limits or model.sharers_fail or Islands(model).split_at_base


def _unsolved(found: Enumeration | Tally) -> Floats:
    return np.array([[found.unsolved, found.unsolved_frequency], found.unsolved_errors])


def _unsolved_rows(space: StateSpace, rows: Ints) -> tuple[str, ...]:
    """Name the rows of a series that have no solution, by their times if they have any."""
    series = space.model.series
    if series is None or not len(rows):
        return ()
    if space.coordinates[0] is not series:
        # The series is joined with other inputs, and its rows change the most slowly.
        rows = np.unique(rows * len(series.probability) // space.starts[1])
    if series.times is None:
        named = [f"row {row + 1}" for row in rows]
    else:
        named = [
            str(time).replace("T", " ") + " UTC" * series.utc for time in series.times[rows].astype("datetime64[m]")
        ]
    when = ", in some states of the other inputs" * (space.coordinates[0] is not series)
    when += ", with nothing out" * space.has_outages
    return (f"There is no AC solution in {counted(len(rows), 'row')} of the series{when}: {listed(named, 12)}.",)
