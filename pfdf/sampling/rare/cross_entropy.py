"""Fits the anchors' tilts to the guessed event itself, where their tangent planes describe it poorly.

The highest voltages are an example: they lie inside a dome, and any plane that touches it takes in far too much.
This is the cross-entropy method, run on guesses, so that only each moved anchor costs a flow.
"""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from pfdf._types import Floats
from pfdf.sampling.rare.design_points import Anchors, Surveyor
from pfdf.sampling.rare.proposal import Design
from pfdf.sampling.rare.search import leading
from pfdf.sampling.rare.space import Space

_PASSES = 3
_BATCHES_A_PASS = 3
# A design needs no fitting if this share of its draws is effective.
_GOOD_EFFICIENCY = 1 / 25
_MOST_FITTED = 12
_FEWEST_EFFECTIVE_HITS = 8
# An anchor keeps up to this share of the event on its plane's word alone.
_SHARE_ON_TRUST = 0.02


def fitted_design(
    surveyor: Surveyor, anchors: Anchors, scale: float, rng: np.random.Generator
) -> tuple[Anchors, Design]:
    """Return the anchors and their design, fitted if it needs it."""
    design = Design(surveyor, anchors, scale)
    for _ in range(_PASSES):
        statistics, weight = _guessed_hits(design, rng)
        if not len(weight) or _effective(weight) >= _GOOD_EFFICIENCY * _BATCHES_A_PASS * design.batch_size:
            break
        solved = anchors.take(anchors.solved)
        claims = softmax(design.mixture.log_densities(statistics)[: len(solved)], axis=0) * weight
        anchors = leading(_refit(surveyor, solved, statistics, claims) + anchors.take(~anchors.solved), surveyor)
        design = Design(surveyor, anchors, scale)
    return anchors, design


def _guessed_hits(design: Design, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return the statistics of the draws that are guessed to be hits, and what each adds to the probability."""
    statistics, weights = [], []
    for _ in range(_BATCHES_A_PASS):
        draws = design.mixture.draw(design.batch_size, rng)
        guesses = design.guess(draws)
        hits = guesses.hit
        statistics.append(design.space.statistics(guesses.signals[:, hits], draws.scores[:, hits]))
        weights.append(guesses.weight[hits] / (_BATCHES_A_PASS * len(draws)))
    return np.hstack(statistics), np.concatenate(weights)


def _refit(surveyor: Surveyor, anchors: Anchors, statistics: Floats, claims: Floats) -> Anchors:
    """Weigh each anchor by the hits that it claims, and move the heaviest ones to their hits' mean."""
    space, mass = surveyor.space, claims.sum(axis=1)
    on_trust = np.minimum(anchors.log_mass, np.log(min(_SHARE_ON_TRUST, 2 / len(anchors)) * mass.sum()))
    anchors = replace(anchors, log_mass=np.logaddexp(np.log(mass + 1e-300), on_trust))
    heaviest = np.argsort(-mass, kind="stable")[:_MOST_FITTED]
    chosen = np.array([k for k in heaviest if _effective(claims[k]) >= _FEWEST_EFFECTIVE_HITS], dtype=np.intp)
    if not len(chosen):
        return anchors
    tilts = np.column_stack([_matching_tilt(space, anchors.tilt[:, k], statistics, claims[k]) for k in chosen])
    means = space.means(tilts)
    moved = surveyor.survey(space.mean_signals(means), means[space.scores], anchors.off[:, chosen])
    moved = replace(moved, tilt=tilts, means=means, log_mass=anchors.log_mass[chosen])
    # The old anchors stay on as light ones, in case their hits were of two kinds and the mean fell between.
    left = np.isin(np.arange(len(anchors)), chosen[moved.solved])
    return moved.take(moved.solved) + replace(anchors, log_mass=np.where(left, on_trust, anchors.log_mass))


def _matching_tilt(space: Space, start: Floats, statistics: Floats, weight: Floats) -> Floats:
    """Return the tilt whose means are the weighted draws', drawn a little towards ``start`` and with its switches."""
    from scipy.optimize import minimize

    usual = space.means(np.zeros((space.size, 1)))[:, 0]
    spread = np.sqrt(np.maximum(space.table.power(2).T @ space.probability - usual**2, 0.0))
    spread[space.scores], spread[space.flags] = 1.0, 0.0
    unit = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 1e-9 * np.abs(usual))
    trust = 1 / (1 + _FEWEST_EFFECTIVE_HITS / _effective(weight))
    target = trust * statistics @ weight / weight.sum() + (1 - trust) * space.means(start[:, None])[:, 0]

    def cross_entropy(steps: Floats) -> tuple[float, Floats]:
        tilt = (start + unit * steps)[:, None]
        constant = space.normalise(space.logits(tilt))[1][0] + (tilt[space.scores] ** 2).sum() / 2
        return constant - tilt[:, 0] @ target, unit * (space.means(tilt)[:, 0] - target)

    return (
        start
        + unit * minimize(cross_entropy, np.zeros(space.size), jac=True, method="L-BFGS-B", options={"maxiter": 30}).x
    )


def _effective(weight: Floats) -> float:
    return float(weight.sum() ** 2 / max(weight @ weight, 1e-300))
