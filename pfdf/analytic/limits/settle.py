"""Measure every limit, and the states with no AC solution, or bound them by exact flows."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from pfdf._types import Floats
from pfdf._words import counted
from pfdf.analytic.budget import FlowBudget
from pfdf.analytic.limits.correction import Figure
from pfdf.analytic.limits.design_point import settle_at_design_points
from pfdf.analytic.limits.events import EXCESS, FIGURES, FREQUENCY, PROBABILITY, RATED_EXCESS, Events
from pfdf.analytic.limits.precision import TRUSTED_ERROR
from pfdf.analytic.limits.reach import WidenedSample
from pfdf.analytic.limits.rounds import Rounds
from pfdf.analytic.states.cells import Cells
from pfdf.analytic.states.flows import FlowWorkers, blocks, task_size
from pfdf.analytic.states.space import StateSpace
from pfdf.operation.compiled import CompiledEvaluator


@dataclass(frozen=True, eq=False, kw_only=True)
class Settled:
    """What exact flows have shown.

    Attributes
    ----------
    figures
        By output, those of its limits that were found to be violated.
    bound
        The probability that a limit with no figure can still have.
    unsolved
        The probability of having no AC solution and the entries into that per hour, and under them their errors.
    rating_in_force
        As in `Result`.
    """

    figures: dict[str, list[Figure]]
    bound: float
    unsolved: Floats
    rating_in_force: dict[str, float]
    notes: tuple[str, ...]


def settle_limits(
    space: StateSpace,
    evaluator: CompiledEvaluator,
    workers: FlowWorkers,
    budget: FlowBudget,
    *,
    smooth: bool,
    rows: StateSpace | None,
) -> Settled:
    """Measure each limit on the evaluator's outputs.

    In a ``smooth`` study the design points are tried first. Given a space that has ``rows``, those are all solved with
    nothing out, and only the other states are sampled.
    """
    names = set(evaluator.outputs.names)
    limits = [limit for limit in space.model.limits if limit.output in names]
    last_flow = workers.flows + budget.limits
    sample = WidenedSample(Cells(space), Events.of_limits(evaluator, limits), workers, budget.widened)
    smooth_ones = np.flatnonzero(sample.within_reach[:-1] & smooth)
    figures, errors, settled = settle_at_design_points(sample, smooth_ones, workers, budget.limits / 2, budget.effort)
    known = None if rows is None else _with_nothing_out(rows, sample.events, workers)
    rounds = Rounds(
        sample, workers, known=known, settled=settled, flows=last_flow - workers.flows, effort=budget.effort
    )
    rounds.run()
    figures[:, ~settled], errors[:, ~settled] = (part[:, ~settled] for part in rounds.outcome())
    bound = sample.bound(rounds.widened_counts)
    errors[PROBABILITY] = np.maximum(errors[PROBABILITY], bound)

    by_output, rating_in_force = defaultdict(list), {}
    found = (figures[PROBABILITY] > 0) | (errors[PROBABILITY] > bound) | sample.opposite
    figures[PROBABILITY] = np.where(sample.opposite, 1 - figures[PROBABILITY], figures[PROBABILITY]).clip(0, 1)
    figures[EXCESS, sample.opposite] = np.nan
    for k in np.flatnonzero(found[:-1]).tolist():
        limit, (probability, frequency, excess, rated) = limits[k], figures[:, k].tolist()
        by_output[limit.output].append(
            Figure(
                limit.side,
                limit.threshold,
                probability,
                errors[PROBABILITY, k],
                frequency,
                errors[FREQUENCY, k],
                excess,
            )
        )
        if excess > 0 and space.model.ratings.rules and limit.side == "above":
            rating_in_force[limit.output] = rated / excess
    rough = np.count_nonzero(rounds.unsettled & (errors[PROBABILITY] > TRUSTED_ERROR * figures[PROBABILITY]))
    note = f"The flows ran out before {counted(rough, 'limit')} reached the usual precision. A higher effort buys more."
    return Settled(
        figures=dict(by_output),
        bound=bound,
        unsolved=np.array([figures[: FREQUENCY + 1, -1], errors[: FREQUENCY + 1, -1]]),
        rating_in_force=rating_in_force,
        notes=(note,) if rough else (),
    )


def _with_nothing_out(space: StateSpace, events: Events, workers: FlowWorkers) -> Floats:
    """Return what the rows of the background, with nothing out, add to each event's figures."""
    count, (probability, flux) = space.starts[1], space.rows_with_nothing_out(exits=True)
    states = space.states_of(np.arange(count)[:, None])
    figures, inside = np.zeros((FIGURES, len(events))), np.empty((len(events), count), dtype=bool)
    for rows, found in zip(
        blocks(count, task_size(space)), workers.solve(space, events.evaluator, states), strict=True
    ):
        margins = events.margins(found)
        inside[:, rows] = margins >= 0
        event, state = np.nonzero(margins >= 0)
        weight = probability[rows[state]]
        excess = weight * margins[event, state]
        rated = excess * events.rating_factors(space.signals(states[rows]), event, state)
        for figure, terms in ((PROBABILITY, weight), (EXCESS, excess), (RATED_EXCESS, rated)):
            figures[figure] += np.bincount(event, terms, len(events))
    for k in np.flatnonzero(figures[PROBABILITY]):
        figures[FREQUENCY, k] = inside[k] @ (flux @ (1.0 * ~inside[k]))
    return figures
