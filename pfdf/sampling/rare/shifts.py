"""Importance sampling by one shift of the normal scores, as in Huang et al. 2018, section IV-C."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import ndtr, ndtri, softmax

from pfdf._types import Floats
from pfdf.sampling.rare.arrivals import Arrivals
from pfdf.sampling.rare.limit_state import LimitState
from pfdf.sampling.rare.space import Draws, Space
from pfdf.sampling.rare.sums import ENTRIES, EVENT, UNSOLVED, Sums

# A larger pilot, and a larger elite in it, give a steadier shift for more flows.
_PILOT_DRAWS, _PILOT_DRAWS_A_SCORE = 500, 20
_ELITE_SHARE = 0.1
# The precision is looked at after each batch, and believed after this many hits.
_DRAWS_A_BATCH, _FEWEST_HITS = 250, 50
_NEWTON_STEPS = 30


def log_likelihood_ratio(scores: Floats, shift: Floats) -> Floats:
    """Return the logarithm of the true density over the shifted one (eq. 23)."""
    return shift @ shift / 2 - shift @ scores


def conditional_mean_shift(scores: Floats, log_weights: Floats, margins: Floats) -> Floats:
    """Return the mean of the scores given the event (eq. 29)."""
    hit = margins >= 0
    return scores[:, hit] @ softmax(log_weights[hit])


def newton_shift(scores: Floats, log_weights: Floats, margins: Floats) -> Floats:
    """Return the shift that minimises the estimator's second moment (eq. 27), by Newton's method on its logarithm."""
    shift, hits, log_weights = (
        conditional_mean_shift(scores, log_weights, margins),
        scores[:, margins >= 0],
        log_weights[margins >= 0],
    )
    for _ in range(_NEWTON_STEPS):
        shares = softmax(log_weights - shift @ hits)
        mean = hits @ shares
        centred = hits - mean[:, None]
        step = np.linalg.solve(np.eye(len(shift)) + (centred * shares) @ centred.T, mean - shift)
        shift = shift + step / max(1.0, float(np.linalg.norm(step)))
    return shift


def laplace_shift(scores: Floats, log_weights: Floats, margins: Floats) -> Floats:
    """Return the event's likeliest point, which is Laplace's estimate of eq. 27, for a plane fitted to the pilot."""
    solved = ~np.isnan(margins)
    fit = np.linalg.lstsq(np.vstack([np.ones(len(margins)), scores]).T[solved], margins[solved])[0]
    return fit[1:] * max(-fit[0], 0.0) / max(fit[1:] @ fit[1:], 1e-300)


Rule = Callable[[Floats, Floats, Floats], Floats]
RULES: dict[str, Rule] = {"newton": newton_shift, "laplace": laplace_shift, "mean": conditional_mean_shift}


def shifted(
    rule: Rule, space: Space, limit_state: LimitState, half_width: float, budget: int, rng: np.random.Generator
) -> Iterator[Sums]:
    """Yield the estimate of eq. 25 after each batch, until it is precise enough or the budget is spent."""
    shift, sums = _pilot(rule, space, limit_state, budget // 2, rng), Sums()
    arrivals = None if space.model.timeless_inputs else Arrivals(space)
    while (sums.half_width() > half_width or sums.hits < _FEWEST_HITS) and budget - limit_state.spent > 1:
        count = min(max(_DRAWS_A_BATCH, sums.draws // 10), (budget - limit_state.spent) // 2)
        scores, draws = _draw(space, shift, count, rng)
        margins, terms = limit_state.margins(space.signals(draws)), np.zeros((3, count))
        hit = margins >= 0
        terms[EVENT], terms[UNSOLVED] = hit, np.isnan(margins)
        if arrivals is not None:
            before, rate = arrivals.draw(draws.take(hit), rng)
            terms[ENTRIES, hit] = rate * ~(limit_state.margins(space.signals(before)) >= 0)
        terms *= np.exp(_log_weights(space, scores, shift))
        sums += Sums.of(terms, int(hit.sum()))
        yield sums


def _draw(space: Space, shift: Floats, count: int, rng: np.random.Generator) -> tuple[Floats, Draws]:
    """Draw shifted scores. The first of them pick the finite inputs' states, by their quantiles (eq. 21)."""
    scores, inputs = shift[:, None] + rng.standard_normal((len(shift), count)), len(space.finite.inputs)
    return scores, Draws(space.finite.quantiles(ndtr(scores[:inputs])), scores[inputs:])


def _log_weights(space: Space, scores: Floats, shift: Floats) -> Floats:
    """Return eq. 23, averaged for each finite input over the scores that pick the same state.

    That is the state's true probability over its shifted one, which varies far less than the score's own ratio.
    """
    inputs = len(space.finite.inputs)
    total = log_likelihood_ratio(scores[inputs:], shift[inputs:])
    for k, (one, (order, rungs)) in enumerate(zip(space.finite.inputs, space.finite.ladders, strict=True)):
        shifted_probability = np.diff(ndtr(ndtri(rungs.clip(0, 1)) - shift[k]), prepend=0.0, append=1.0)
        rank = rungs.searchsorted(ndtr(scores[k]), side="right")
        total += np.log(one.probability[order[rank]] / np.maximum(shifted_probability[rank], 1e-300))
    return total


def _pilot(rule: Rule, space: Space, limit_state: LimitState, budget: int, rng: np.random.Generator) -> Floats:
    """Reach the event in levels, each the top tenth of the last sample, and apply the rule to the final sample."""
    shift = np.zeros(len(space.finite.inputs) + space.variables)
    count = min(max(_PILOT_DRAWS, _PILOT_DRAWS_A_SCORE * len(shift)), budget // 4)
    while limit_state.spent + count <= budget:
        scores, draws = _draw(space, shift, count, rng)
        margins, log_weights = limit_state.margins(space.signals(draws)), log_likelihood_ratio(scores, shift)
        if np.isnan(margins).all():
            break
        level = np.nanquantile(margins, 1 - _ELITE_SHARE, method="lower")
        if level >= 0:
            return rule(scores, log_weights, margins)
        higher = margins[margins > level]
        shift = conditional_mean_shift(scores, log_weights, margins - min(higher.min() if len(higher) else level, 0))
    return shift
