"""Choose the limits that need exact flows, settle them, and join the outcome with what the curves said."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from pfdf._types import Floats
from pfdf._words import counted
from pfdf.analytic.exact.correction import Figure
from pfdf.analytic.exact.flows import Workers
from pfdf.analytic.exact.guess import flows_needed
from pfdf.analytic.exact.settle import Events, Settlement, allowed_error, moduli_first
from pfdf.analytic.exact.space import StateSpace
from pfdf.grid.outputs import Limit, Outputs
from pfdf.inputs.compiled import CompiledEvaluator
from pfdf.results.curve import Curve

# A limit is looked into if its curve has this probability at a share of the way from the mean to the limit. A smooth
# study's convolution is trusted to come close. A sample, or a study whose reactive limits bind, may fall far short.
_LEAST_PROBABILITY, _SHARE_IF_SMOOTH, _SHARE_IF_ROUGH = 1e-9, 0.85, 0.5
# The guess of all limits together may take this much memory. The limits that do not fit are those farthest off.
_GUESS_BYTES = 600_000_000


@dataclass(frozen=True, eq=False)
class LimitFigures:
    """The settled figures by output, the unsolved probability and frequency that the rounds saw, and notes."""

    figures: dict[str, list[Figure]] = field(default_factory=dict)
    unsolved: Floats = field(default_factory=lambda: np.zeros(2))
    notes: tuple[str, ...] = ()


def settle_limits(
    space: StateSpace,
    evaluator: CompiledEvaluator,
    workers: Workers,
    curves: Mapping[str, Curve],
    *,
    convolved: bool,
    smooth: bool,
    effort: float,
    most_flows: int,
) -> LimitFigures:
    """Measure each limit on the evaluator's outputs. ``convolved`` says whether the convolution is in the curves."""
    limits = [limit for limit in space.model.limits if limit.output in curves]
    if limits and flows_needed(space) > most_flows / 4:
        return LimitFigures(notes=(_too_large(flows_needed(space) * 4 / most_flows * effort),))
    said = np.array([_said(curves[limit.output], limit, smooth) for limit in limits]).reshape(-1, 7).T
    total, flipped, nearness, priors, prior_errors = said[0], said[1] > 0, said[2], said[3:5], said[5:]
    if convolved:
        # Against exact flows the convolution is off by about 1% in the middle, 8% at a 0.3% tail, and more beyond.
        share = 0.01 + 0.01 * ndtri(priors[0].clip(1e-300, 0.5)) ** 2
        prior_errors = np.maximum(np.nan_to_num(prior_errors), [share * priors[0], (share + 0.02) * priors[1]])
    doubted = (prior_errors > allowed_error(priors, effort)).any(axis=0) | (priors[0] == 0)
    chosen = np.flatnonzero(doubted & (nearness > _LEAST_PROBABILITY))
    room = _GUESS_BYTES // (8 * (len(space.probability) + 4 * len(space.outages)))
    chosen, crowded_out = np.split(chosen[np.argsort(-nearness[chosen], kind="stable")], [room])
    values, errors, known = priors.copy(), prior_errors.copy(), np.zeros(len(limits), dtype=bool)
    unsolved, notes = np.zeros(2), []
    if len(chosen):
        chosen = np.sort(chosen)
        chosen = chosen[moduli_first([limits[k].output.partition(":")[0] for k in chosen])]
        events = _events(evaluator.outputs, [limits[k] for k in chosen], flipped[chosen], priors[0, chosen])
        settled = Settlement(space, evaluator, workers, events, most_flows).run(effort)
        at, unsolved = chosen[settled.measured], settled.unsolved
        found, found_errors = settled.estimate[:, settled.measured], settled.error[:, settled.measured]
        values[:, at], errors[:, at] = _weighed(priors[:, at], prior_errors[:, at], found, found_errors)
        known[at] = True
        if short := int((~settled.precise).sum()):
            notes.append(
                f"The exact flows ran out before {counted(short, 'limit')} had their full precision. A higher effort buys more."
            )
    # A violation that was never seen could still follow from two outages that do nothing apart.
    unseen = (values[0] == 0) & ~np.isin(np.arange(len(limits)), crowded_out)
    if len(space.outages) or not convolved:
        pair = np.sort(space.outages.probability[space.of_branches])[-2:]
        errors[0, unseen], errors[1, unseen] = pair.prod() * (len(pair) == 2), 0.0
        known |= unseen
    figures = defaultdict(list)
    values[0] = np.where(flipped, total - values[0], values[0]).clip(0, total)
    for k in np.flatnonzero(known):
        (probability, frequency), (error, frequency_error), limit = values[:, k], errors[:, k], limits[k]
        figures[limit.output].append(
            Figure(limit.side, limit.threshold, probability, error, frequency, frequency_error)
        )
    return LimitFigures(dict(figures), unsolved, tuple(notes))


def _said(curve: Curve, limit: Limit, smooth: bool) -> list[float]:
    """Return what a curve says of a limit. Where that is mostly violated, it speaks of the rarer event, keeping it."""
    total, side = float(curve._cuts.below[-1]), limit.side
    flipped = curve.probability(**{side: limit.threshold}) > total / 2
    query = {"below" if (side == "above") == flipped else "above": limit.threshold}
    nearer = curve.mean + (_SHARE_IF_SMOOTH if smooth else _SHARE_IF_ROUGH) * (limit.threshold - curve.mean)
    probability, error = curve.probability(**query), curve.probability_error(**query)
    nearness = max(curve.probability(**dict.fromkeys(query, nearer)), probability)
    if curve._cuts.frequency is None:
        return [total, flipped, nearness, probability, 0.0, error, 0.0]
    return [total, flipped, nearness, probability, curve.frequency(**query), error, curve.frequency_error(**query)]


def _events(outputs: Outputs, limits: list[Limit], flipped: np.ndarray, expected: Floats) -> Events:
    row = {name: k for k, name in enumerate(outputs.names)}
    at = np.array([row[limit.output] for limit in limits])
    return Events(
        outputs=Outputs(tuple(limit.output for limit in limits), outputs.kinds[at], outputs.positions[at]),
        sign=np.where(np.array([limit.side == "above" for limit in limits]) != flipped, 1.0, -1.0),
        threshold=np.array([limit.threshold for limit in limits]),
        expected=expected,
    )


def _weighed(prior: Floats, prior_error: Floats, found: Floats, found_error: Floats) -> tuple[Floats, Floats]:
    """Average two figures by their precision. A prior that is vague, or that the flows contradict, counts for little."""
    variance = np.maximum(prior_error**2, (prior - found) ** 2 - found_error**2)
    useful = (prior > 0) & (prior_error < 0.3 * prior)
    share = np.where(useful, found_error**2 / np.maximum(found_error**2 + variance, 1e-300), 0.0)
    # Flows that found nothing have no error of their own to show, so the curve's figure stands as the doubt.
    return found + share * (prior - found), np.where(found > 0, found_error * np.sqrt(1 - share), prior)


def _too_large(effort: float) -> str:
    return (
        "The study has too many inputs for exact flows to settle its limits at this effort, so the figures are those "
        f"of the curves. An effort of {np.ceil(effort):.0f} would settle them."
    )
