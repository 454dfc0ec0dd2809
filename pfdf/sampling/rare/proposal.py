"""The law to draw from: a defensive mixture of tilts, fitted to draws that lie in the event."""

from dataclasses import replace

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.sampling.rare.search import Ways
from pfdf.sampling.rare.space import Draws, Space
from pfdf.sampling.rare.tilts import Mixture, Tilts, pooled, tilted, true_law

# The mixture's first shares. The design points give precision if the search is right, and all the others insure
# against its being wrong: the sightings; the pooled outages; the leading tilts at half length; those with one more
# input anywhere in its range, or one more outage; the starts from the widened sample; the true law, which bounds
# every weight; and the collapses.
_DESIGN_POINTS, _SIGHTINGS, _POOLED, _HALFWAY, _WIDENED = 0.6, 0.15, 0.2, 0.08, 0.12
_STARTS, _TRUE_LAW, _COLLAPSES = 0.25, 0.04, 0.04
_VARIED = 6
# This much of the first shares survives any fit, in case the draws that it rests on missed a way to the event.
_KEPT = 0.3
# Tilts that are refitted in one pass, and the effective hits that each needs, lest it be fitted to noise.
_MOST_REFITTED, _FEWEST_HITS = 8, 8
# An input is refitted in this many groups of states: more follow its law better, and need more hits.
_GROUPS = 6
_SHARE_STEPS = 12


class Proposal:
    """A mixture, and the first shares of its tilts. Tilts that a fit has added have a first share of 0."""

    def __init__(self, space: Space, tilts: Tilts, first: Floats, shares: Floats) -> None:
        self._space, self._first = space, first / first.sum()
        self.mixture = Mixture(space, tilts, shares)

    @classmethod
    def of(cls, space: Space, ways: Ways) -> "Proposal":
        """Mix what a search has found."""
        leading = ways.design_points.tilts.take(slice(_VARIED)) + ways.sightings.take(slice(1))
        forced = space.is_off @ (space.is_off.T @ leading.probability(space) > 0.999) > 0
        halfway = tilted(space, np.where(forced, 60.0, 0.0) + leading.log_ratio / 2, leading.shift / 2)
        groups = [
            (ways.design_points.tilts, _DESIGN_POINTS),
            (ways.starts, _STARTS),
            (ways.sightings, _SIGHTINGS),
            (ways.pooled, _POOLED),
            (replace(halfway, log_mass=leading.log_mass), _HALFWAY),
            (_widened(space, leading), 0.6 * _WIDENED),
            (_widened(space, true_law(space)), 0.4 * _WIDENED),
            (true_law(space), _TRUE_LAW),
            (ways.collapses, _COLLAPSES),
        ]
        shares = np.concatenate([share * _by_mass(tilts.log_mass) for tilts, share in groups])
        return cls(space, sum((tilts for tilts, _ in groups[1:]), groups[0][0]), shares, shares)

    def extended(self, tilts: Tilts) -> "Proposal":
        """Add tilts that were learnt from draws."""
        shares = _SIGHTINGS * _by_mass(tilts.log_mass)
        first, now = np.append(self._first, shares), np.append(self.mixture.shares, shares)
        return Proposal(self._space, self.mixture.tilts + tilts, first, now)

    def fitted(self, hits: Draws, weights: Floats, *, refit: bool) -> "Proposal":
        """Give the tilts the shares that would have served these weighted hits with the least variance.

        With ``refit``, first add a cross-entropy fit to the hits of each leading tilt, and one to all. That serves
        where planes describe the event poorly: the highest voltages lie in a dome, and a plane takes in far more.
        """
        space, mixture, first = self._space, self.mixture, self._first
        densities = mixture.densities(hits)
        if refit:
            claims = densities * mixture.shares * (weights / (densities @ mixture.shares))[:, None]
            heaviest = np.argsort(-claims.sum(axis=0), kind="stable")[:_MOST_REFITTED]
            pairs = [(mixture.tilts.take([k]), claims[:, k]) for k in heaviest]
            for start, own in [*pairs, (pooled(space, mixture.tilts, mixture.shares), weights)]:
                if effective_size(own) >= _FEWEST_HITS:
                    tilts = mixture.tilts + _cross_entropy(space, start, hits, own)
                    mixture, first = Mixture(space, tilts, np.append(mixture.shares, 0.05)), np.append(first, 0.0)
            densities = mixture.densities(hits)
        # The hits move the shares only as far as their number justifies.
        kept = _KEPT + (1 - _KEPT) / (1 + effective_size(weights) / _FEWEST_HITS)
        fixed, free = kept * first, mixture.shares
        for _ in range(_SHARE_STEPS):
            free = free * np.sqrt((weights / (densities @ (fixed + (1 - kept) * free)) ** 2) @ densities)
            free /= free.sum()
        used = (first > 0) | (free > 0.01)
        return Proposal(space, mixture.tilts.take(used), first[used], (fixed + (1 - kept) * free)[used])


def effective_size(weights: Floats) -> float:
    """Return how many equal weights would give the same precision (Kish)."""
    return float(weights.sum() ** 2 / max(weights @ weights, 1e-300))


def about(space: Space, draws: Draws) -> Tilts:
    """Return a law round each draw, which mostly keeps the inputs that are unusual there and lets the others go."""
    states, logits = draws.states + space.first[:, None], np.zeros((len(space.owner), len(draws)))
    order = np.lexsort((space.probability, space.owner))
    rarity = np.empty(len(order))
    rarity[order] = np.cumsum(space.probability[order]) - space.owner
    unusual = rarity[states] < 0.5 / (len(states) + 5)
    logits[states, np.arange(len(draws))] = unusual * np.log1p(3 / space.probability[states])
    scores = draws.scores[space.shifted_scores]
    return tilted(space, logits, scores * np.maximum(1 - len(scores) / ((scores**2).sum(axis=0) + 1e-9), 0))


def _by_mass(log_mass: Floats) -> Floats:
    """Share by mass, and partly by its square root, in case the masses are misjudged."""
    mass = np.exp(np.maximum(log_mass - log_mass.max(initial=-np.inf), -20))
    return 0.6 * mass / mass.sum() + 0.4 * np.sqrt(mass) / np.sqrt(mass).sum()


def _widened(space: Space, tilts: Tilts) -> Tilts:
    """Let about one more outage happen, or let about one other input take any of its states and widen the scores."""
    switching = (space.by_input(space.is_off.sum(axis=1)) > 0)[space.owner]
    widened: list[Tilts] = []
    for chosen in (~switching, switching)[: 1 + switching.any()]:
        share = chosen[:, None] * 2 / (len(np.unique(space.owner[chosen])) + 3)
        evenly = 1 / (space.sizes[space.owner] * space.probability)[:, None]
        law = tilted(space, np.log((1 - share) * np.exp(tilts.log_ratio) + share * evenly), tilts.shift)
        width = 1.0 if widened else np.sqrt(1 + 4 / np.sqrt(len(space.shifted) + 1))
        widened.append(replace(law, width=np.full(len(tilts), width), log_mass=tilts.log_mass))
    return sum(widened[1:], widened[0])


def _cross_entropy(space: Space, tilt: Tilts, hits: Draws, weights: Floats) -> Tilts:
    """Move one tilt to the law of weighted hits, input by input, as far as the difference stands out from noise."""
    size, weights, probability = effective_size(weights), weights / weights.sum(), tilt.probability(space)[:, 0]
    group, shape = _groups(space, tilt.log_ratio[:, 0], probability), (len(space.first), _GROUPS)
    expected = np.bincount(group, probability, np.prod(shape)).reshape(shape) + 1e-12
    at = group[hits.states + space.first[:, None]]
    seen = np.bincount(at.ravel(), np.tile(weights, len(at)), np.prod(shape)).reshape(shape)
    # The likelihood-ratio statistic of each input, and the shrinkage of James and Stein.
    evidence = 2 * size * (seen * np.log(np.maximum(seen, 1e-12) / expected)).sum(axis=1, keepdims=True)
    trust = np.clip(1 - 2 * (expected > 1e-9).sum(axis=1, keepdims=True) / np.maximum(evidence, 1e-9), 0, 0.95)
    ratio = 1 - trust + trust * seen / expected
    step = hits.scores[space.shifted_scores] @ weights - tilt.shift[:, 0]
    step *= np.maximum(1 - 2 / (size * step**2 + 1e-9), 1 - len(step) / (size * step @ step + 1e-9)).clip(0)
    return tilted(space, tilt.log_ratio + np.log(ratio.ravel()[group])[:, None], tilt.shift + step[:, None])


def _groups(space: Space, log_ratio: Floats, probability: Floats) -> Ints:
    """Deal each input's states into equally likely groups, in the order of the tilt and then of their size."""
    size = np.concatenate([np.empty(0), *(values.sum(axis=1) for _, values in space.tables)])
    order, group = np.lexsort((size, log_ratio.round(6), space.owner)), np.empty(len(size), dtype=np.intp)
    below = np.cumsum(probability[order]) - probability[order] / 2 - space.owner
    group[order] = _GROUPS * space.owner + (_GROUPS * below).astype(np.intp).clip(0, _GROUPS - 1)
    return group
