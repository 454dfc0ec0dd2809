"""Choose the limits that need exact flows, settle them, and join the outcome with what the curves said."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from pfdf._types import Floats, Ints
from pfdf._words import counted
from pfdf.analytic.budget import FlowBudget
from pfdf.analytic.exact.correction import Figure
from pfdf.analytic.exact.design_point import CONTRADICTED, settle_at_design_points
from pfdf.analytic.exact.flows import Workers
from pfdf.analytic.exact.ledger import ABSOLUTE_ERROR, allowed_share
from pfdf.analytic.exact.measuring import least_work
from pfdf.analytic.exact.settle import Events, Settlement, moduli_first
from pfdf.analytic.exact.space import StateSpace
from pfdf.grid.outputs import Limit, Side
from pfdf.inputs.compiled import CompiledEvaluator
from pfdf.results.curve import Curve

# A limit is looked into if its curve has this probability at a share of the way from the mean to the limit. A smooth
# study's convolution is trusted to come close. A sample, or a study whose reactive limits bind, may fall far short.
_LEAST_PROBABILITY, _SHARE_IF_SMOOTH, _SHARE_IF_ROUGH = 3e-9, 0.9, 0.5
# How many times the probability's relative error a frequency may have. Past so many coordinates, their moves are too
# many to try, and the smaller allowance would take too long.
_ALLOWANCE, _ALLOWANCE_IF_MANY, _MANY_COORDINATES = 2.0, 4.0, 50
# A lattice spreads an atom over about this many standard deviations. A smooth tail changes by less than this share
# over such a step, and what is more counts as error.
_BLUR, _SMOOTH_JUMP = 0.03, 0.15
# The guess of all limits together may take this much memory. The limits that do not fit are those farthest off.
_GUESS_BYTES = 800_000_000


@dataclass(frozen=True, eq=False)
class LimitFigures:
    """The settled figures by output, the unsolved probability and frequency that the rounds saw, and notes."""

    figures: dict[str, list[Figure]] = field(default_factory=dict)
    unsolved: Floats = field(default_factory=lambda: np.zeros(2))
    notes: tuple[str, ...] = ()


@dataclass(eq=False)
class _Row:
    """A limit, by the rarer of its two events: violating it, or keeping it.

    ``figures`` holds that event's probability and frequency, and ``errors`` their standard errors. ``seen`` holds
    both for the design points of a search that did not settle it.
    """

    limit: Limit
    curve: Curve
    side: Side
    nearness: float
    figures: Floats
    errors: Floats
    known: bool = False
    seen: Floats | None = None

    def settle(self, figures: Floats, errors: Floats) -> None:
        """Take some figures. If they fall short of what was seen, they have missed a way to the limit."""
        if self.seen is not None and self.seen[0, 0] - figures[0] > 3 * np.hypot(self.seen[1, 0], errors[0]):
            figures, errors = self.seen[0], np.maximum(self.seen[1], np.abs(self.seen[0] - figures))
        elif self.seen is not None and figures[0] == 0:
            errors = np.maximum(errors, self.seen[1])
        self.figures, self.errors, self.known = figures, errors, True

    def figure(self) -> Figure:
        total, (probability, frequency) = self.curve._cuts.below[-1], self.figures
        probability = min(probability, total) if self.side == self.limit.side else max(total - probability, 0)
        return Figure(self.limit.side, self.limit.threshold, probability, self.errors[0], frequency, self.errors[1])


def settle_limits(
    space: StateSpace,
    evaluator: CompiledEvaluator,
    workers: Workers,
    curves: Mapping[str, Curve],
    budget: FlowBudget,
    *,
    convolved: bool,
    smooth: bool,
) -> LimitFigures:
    """Measure each limit on the evaluator's outputs.

    ``convolved`` says whether the convolution has a part in the curves, and ``smooth`` whether it is all of them.
    """
    limits = [limit for limit in space.model.limits if limit.output in curves]
    if limits and (shortfall := least_work(space) / budget.limits) > 1:
        note = "The study has too many inputs for exact flows to settle its limits, so their figures are the curves'."
        return LimitFigures(
            notes=(f"{note} An effort of {np.ceil(shortfall * max(budget.effort, 0.1)):.0f} settles them.",)
        )
    curves = {name: curves[name] for name in dict.fromkeys(limit.output for limit in limits)}
    rows = [_read(curves[limit.output], limit, convolved, smooth) for limit in limits]
    doubted = [row for row in rows if row.nearness > _LEAST_PROBABILITY and _in_doubt(row, budget.effort)]
    room = _GUESS_BYTES // (8 * (len(space.probability) + 10 * len(space.outages)))
    crowded_out = sorted(doubted, key=lambda row: -row.nearness)[room:]
    doubted = [row for row in doubted if row not in crowded_out] if crowded_out else doubted
    unsolved, short = np.zeros(2), len(crowded_out)
    doubted = [doubted[k] for k in moduli_first([row.limit.output.partition(":")[0] for row in doubted])]
    if doubted and smooth:
        every_input = StateSpace(space.model, 0, outages_apart=False)
        settled = settle_at_design_points(
            every_input, evaluator, workers, _events(evaluator, doubted, _ALLOWANCE), budget
        )
        for k, row in enumerate(doubted):
            if settled.measured[k]:
                row.settle(settled.estimate[:, k], settled.error[:, k])
            else:
                row.seen = np.array([settled.estimate[:, k], settled.error[:, k]])
        doubted, short = [row for row in doubted if not row.known], short + int((~settled.precise).sum())
    if doubted:
        allowance = _ALLOWANCE_IF_MANY if len(space.coordinates) > _MANY_COORDINATES else _ALLOWANCE
        events = _events(evaluator, doubted, allowance)
        settled = Settlement(space, evaluator, workers, events, budget.limits).run(budget.effort)
        for k in np.flatnonzero(settled.measured).tolist():
            parts = zip(doubted[k].figures, doubted[k].errors, settled.estimate[:, k], settled.error[:, k], strict=True)
            figures, errors = np.array([_weighed(*part) for part in parts]).T
            if smooth and doubted[k].figures[0] > CONTRADICTED * (figures[0] + ABSOLUTE_ERROR):
                errors = np.maximum(errors, doubted[k].figures)
            doubted[k].settle(figures, errors)
        unsolved, short = settled.unsolved, short + int((~settled.precise).sum())
    # A violation that was never seen could still follow from two outages that do nothing apart.
    pair = np.sort(space.outages.probability[space.of_branches])[-2:]
    by_output = defaultdict(list)
    for row in rows:
        if row.figures[0] == 0 and not smooth and row not in crowded_out:
            row.errors, row.known = np.array([max(row.known * row.errors[0], pair.prod() * (len(pair) == 2)), 0]), True
        if row.figures[0] > 0 and row.errors[0] < ABSOLUTE_ERROR:
            # Nothing looks for ways to a violation that add less than this.
            row.errors, row.known = np.maximum(row.errors, row.figures * ABSOLUTE_ERROR / row.figures[0]), True
        if row.known:
            by_output[row.limit.output].append(row.figure())
    note = f"The flows ran out before {counted(short, 'limit')} reached the usual precision. A higher effort buys more."
    return LimitFigures(dict(by_output), unsolved, (note,) * (short > 0))


def _read(curve: Curve, limit: Limit, convolved: bool, smooth: bool) -> _Row:
    """Return what a curve says of a limit."""
    side, level = limit.side, limit.threshold
    nearer = curve.mean + (_SHARE_IF_SMOOTH if smooth else _SHARE_IF_ROUGH) * (level - curve.mean)
    if nearer > curve._cuts.levels[-1] if side == "above" else nearer < curve._cuts.levels[0]:
        return _Row(limit, curve, side, 0.0, np.zeros(2), np.zeros(2))
    if (probability := curve.probability(**{side: level})) > curve._cuts.below[-1] / 2:
        side = "below" if side == "above" else "above"
        probability = curve.probability(**{side: level})
    row = _Row(limit, curve, side, max(curve.probability(**{side: nearer}), probability), *np.zeros((2, 2)))
    if probability > 0:
        timed = curve._cuts.frequency is not None
        row.figures[:] = probability, curve.frequency(**{side: level}) if timed else 0
        row.errors[:] = curve.probability_error(**{side: level}), curve.frequency_error(**{side: level}) if timed else 0
        if convolved:
            sides = (curve.probability(**{side: level + way * _BLUR * curve.std}) for way in (-1, 1))
            jump = max(abs(one / probability - 1) for one in sides)
            row.errors = np.fmax(
                row.errors, np.fmax(_convolution_error(probability), jump - _SMOOTH_JUMP) * row.figures
            )
    return row


def _convolution_error(probability: float) -> Floats:
    """Return the usual relative errors of a convolved probability and frequency: 8% and 10% at a 0.3% tail."""
    return 0.01 * ndtri(min(probability, 0.5)) ** 2 + np.array([0.01, 0.03])


def _in_doubt(row: _Row, effort: float) -> bool:
    allowed = allowed_share(row.figures[0], effort) * row.figures * [1, _ALLOWANCE]
    return row.figures[0] < 1e-7 or bool((row.errors > allowed).any())


def _events(evaluator: CompiledEvaluator, rows: list[_Row], allowance: float) -> Events:
    place = {name: k for k, name in enumerate(evaluator.outputs.names)}
    at: Ints = np.array([place[row.limit.output] for row in rows])
    return Events(
        outputs=evaluator.outputs.take(at),
        sign=np.array([1.0 if row.side == "above" else -1.0 for row in rows]),
        threshold=np.array([row.limit.threshold for row in rows]),
        expected=np.array([row.figures[0] for row in rows]),
        frequency_allowance=allowance,
    )


def _weighed(prior: float, prior_error: float, found: float, found_error: float) -> tuple[float, float]:
    """Average two figures by their precision. A prior that is vague, or is contradicted, counts for little."""
    if found <= 0:
        # Flows that found nothing have no error of their own to show, so the curve's figure stands, in full doubt.
        return prior, max(prior, found_error)
    if not 0 < prior_error < 0.3 * prior:
        return found, found_error
    variance = max(prior_error**2, (prior - found) ** 2 - 2 * found_error**2)
    share = found_error**2 / (found_error**2 + variance)
    return found + share * (prior - found), found_error * np.sqrt(1 - share)
