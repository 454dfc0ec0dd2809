"""Changes of the inputs' law, and the exponential tilt that brings a plane to its level."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pfdf._types import Bools, Floats
from pfdf.sampling.rare.columns import Columns
from pfdf.sampling.rare.space import Draws, Space

# A state whose probability is multiplied by the exponential of this is never drawn.
_NEVER = -60.0
# No tilt goes further from its start than this many nats, which is a probability of about 1e-15.
DEEPEST = 32.0
# The tilt's length is sought between these logarithms, in units of one over the gap, to within 2%.
_SHORTEST, _LONGEST, _BISECTIONS = -3.0, 6.5, 9
# Each standard deviation by which a plane falls short of the level counts as this many nats.
_SHORTFALL_NATS = 10.0


@dataclass(frozen=True, eq=False)
class Tilts(Columns):
    """Laws under which the inputs stay independent.

    Attributes
    ----------
    log_ratio
        For each state, the logarithm of its probability over the true one.
    shift, width
        The mean of each shifted variable's independent score, and the standard deviation of all those scores.
    log_mass
        An estimate of the true probability of the part of the event that the law aims at, as a logarithm.
    """

    log_ratio: Floats
    shift: Floats
    width: Floats
    log_mass: Floats

    def probability(self, space: Space) -> Floats:
        """Return the states' probabilities."""
        return space.probability[:, None] * np.exp(self.log_ratio)

    def mean_signals(self, space: Space) -> Floats:
        """Return the means of the signals."""
        return space.mean_signals(self.probability(space), self.shift)

    def distances(self, space: Space) -> Floats:
        """Return for each pair of laws the sum of their two Kullback-Leibler divergences, in nats."""
        inner = self.probability(space).T @ self.log_ratio + self.shift.T @ self.shift
        return np.diag(inner)[:, None] + np.diag(inner) - inner - inner.T


def tilted(space: Space, logits: Floats, shift: Floats | None = None) -> Tilts:
    """Return the laws that weight the states by ``exp(logits)``. Their mass is ``exp(-divergence)`` from the truth."""
    count = logits.shape[1]
    shift = np.zeros((len(space.shifted), count)) if shift is None else shift
    logits = logits - np.maximum.reduceat(logits, space.first)[space.owner]
    weights = space.probability[:, None] * np.exp(logits)
    totals = space.by_input(weights)
    logits -= np.log(totals)[space.owner]
    divergence = (space.by_input(weights * logits) / totals).sum(axis=0) + (shift**2).sum(axis=0) / 2
    return Tilts(np.maximum(logits, _NEVER), shift, np.ones(count), -divergence)


def true_law(space: Space, count: int = 1) -> Tilts:
    """Return copies of the true law."""
    return tilted(space, np.zeros((len(space.owner), count)))


def with_outages(space: Space, off: Bools) -> Tilts:
    """Return the true law, given that some switches are off (switches by laws)."""
    return tilted(space, -_NEVER * (space.is_off @ (1.0 * off)))


def pooled(space: Space, tilts: Tilts, shares: Floats) -> Tilts:
    """Return the one law under which each input has the law that it has in a mixture of tilts.

    It covers the combinations that the tilts leave out, such as any four of twenty outages.
    """
    shares = shares[:, None] / shares.sum()
    return tilted(space, np.log(np.exp(tilts.log_ratio) @ shares), tilts.shift @ shares)


class Ray:
    """The exponential tilts of a ``start`` law along a plane, one ray in each column.

    ``terms`` is what each state adds to the plane, and ``direction`` its slopes by the shifted scores. A tilt of length
    ``t`` multiplies the law by ``exp(t * plane)``, so that all draws with one value of the plane have one weight.

    Attributes
    ----------
    mean, spread
        The plane's mean and standard deviation under the start law.
    """

    def __init__(self, space: Space, start: Tilts, terms: Floats, direction: Floats) -> None:
        self._space, self._start, self._direction = space, start, direction
        self._weights = start.probability(space)
        means = space.by_input(self._weights * terms)
        self._terms = terms - means[space.owner]
        self._variances, self._normal_variance = space.by_input(self._weights * self._terms**2), (direction**2).sum(0)
        self.mean = means.sum(axis=0) + (direction * start.shift).sum(axis=0)
        self.spread = np.sqrt(self._variances.sum(axis=0) + self._normal_variance)

    def aim(self, gap: Floats, depth: Floats | None = None) -> Tilts:
        """Return the shortest tilts that raise the plane's mean by ``gap``, or those that go ``depth`` nats.

        No input's term counts for more than it needs to close the gap alone. Without that cap, a heavy tail would put
        the whole tilt on its very last state.
        """
        space, moves = self._space, (gap > 0) & (self.spread > 1e-12)
        others = np.sqrt(np.maximum(self.spread**2 - self._variances, (0.3 * self.spread) ** 2))
        terms = np.minimum(self._terms, (np.maximum(gap, 0) + others)[space.owner])
        top = np.maximum.reduceat(terms, space.first)
        terms -= top[space.owner]
        target = (gap if depth is None else np.inf) - top.sum(axis=0)
        unit = moves / np.maximum(np.maximum(gap, self.spread), 1e-12)
        low, high = np.full(len(gap), _SHORTEST), np.full(len(gap), _LONGEST)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            mean, nats = self._moments(terms, np.exp(middle) * unit)
            short = (mean < target) & (nats < (DEEPEST if depth is None else depth))
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        length = np.exp(high) * unit
        tilts = tilted(space, self._start.log_ratio + length * terms, self._start.shift + length * self._direction)
        if depth is None:
            mean, nats = self._moments(terms, length)
            shortfall = np.minimum(np.maximum(target - mean, 0) / np.maximum(self.spread, 1e-12), 1e3)
            # Chernoff's bound, with the factor by which it overstates a normal tail.
            tilts.log_mass[:] -= np.log1p(np.sqrt(4 * np.pi * np.maximum(nats, 0))) + _SHORTFALL_NATS * shortfall
        return tilts

    def _moments(self, terms: Floats, length: Floats) -> tuple[Floats, Floats]:
        """Return the mean of the terms and the shift under a tilt, and its divergence from the start in nats."""
        weights = np.exp(length * terms)
        weights *= self._weights
        totals = self._space.by_input(weights)
        mean = (self._space.by_input(np.multiply(weights, terms, out=weights)) / totals).sum(axis=0)
        rise = length * self._normal_variance
        return mean + rise, length * (mean + rise / 2) - np.log(totals).sum(axis=0)


class Mixture:
    """A law that picks one of several tilts with given shares."""

    def __init__(self, space: Space, tilts: Tilts, shares: Floats) -> None:
        self.space, self.tilts, self.shares = space, tilts, shares / shares.sum()
        self._ladders = np.cumsum(tilts.probability(space), axis=0).T.copy()
        # Most inputs are in their likeliest state, so only the departures from it are added up for each draw.
        self._usual = np.lexsort((-space.probability, space.owner))[space.first]
        self._departures = tilts.log_ratio - tilts.log_ratio[self._usual[space.owner]]
        normal = len(tilts.shift) * np.log(tilts.width) + (tilts.shift**2).sum(axis=0) / (2 * tilts.width**2)
        self._offsets = tilts.log_ratio[self._usual].sum(axis=0) - normal

    def draw(self, count: int, rng: np.random.Generator) -> Draws:
        """Draw independently."""
        space, inputs, counts = self.space, len(self.space.first), rng.multinomial(count, self.shares)
        rungs = np.split(rng.random((inputs, count)) + np.arange(inputs)[:, None], np.cumsum(counts)[:-1], axis=1)
        states = np.hstack([ladder.searchsorted(own) for ladder, own in zip(self._ladders, rungs, strict=True)])
        states = np.clip(states - space.first[:, None], 0, space.sizes[:, None] - 1)
        noise = np.repeat(self.tilts.width, counts) * rng.standard_normal((len(space.shifted), count))
        return space.draws(states, np.repeat(self.tilts.shift, counts, axis=1) + noise, rng)

    def densities(self, draws: Draws) -> Floats:
        """Return each tilt's density over the true one: draws by tilts."""
        space, precision = self.space, self.tilts.width**-2.0
        states, scores = draws.states.T + space.first, draws.scores[space.shifted_scores].T
        departs = states != self._usual
        starts = np.append(0, np.cumsum(departs.sum(axis=1)))
        picks = sparse.csr_array((np.ones(starts[-1]), states[departs], starts), shape=(len(draws), len(space.owner)))
        logs = picks @ self._departures + self._offsets
        if space.shifted:
            logs += scores @ (self.tilts.shift * precision) + np.outer((scores**2).sum(axis=1), (1 - precision) / 2)
        return np.exp(logs.clip(-200, 200, out=logs), out=logs)

    def weights(self, draws: Draws) -> Floats:
        """Return the likelihood ratios: the true density over the mixture's (Huang et al. 2018, eq. 19)."""
        return 1 / (self.densities(draws) @ self.shares)
