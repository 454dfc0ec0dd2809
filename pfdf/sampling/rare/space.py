"""The space of a study's inputs, and the tilted laws on it from which rare events are sampled.

A draw is a state of each finite input, and an independent normal score for each variable of a copula (Huang et al.
2018, eq. 21 and 22). Its *statistics* are the finite inputs' signals, a flag for each *switch*, and the scores. A
switch is a signal whose zero changes the circuit: a branch outage, or a unit's under reactive limits. A *tilt* ``t``
multiplies the law by ``exp(t . statistics)``. That shifts the scores (eq. 23), makes outages more likely, and leaves
the inputs independent.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pfdf._types import Bools, Floats, Ints
from pfdf.inputs.model import CopulaInput, Model, value_at_score
from pfdf.sampling.states import StateTable

# A tilt of this size on a switch's flag makes it certain.
FORCED = 100.0
_SCORES = np.linspace(-8.0, 8.0, 321)


@dataclass(frozen=True, eq=False)
class Draws:
    """States (finite inputs by draws) and independent scores (variables by draws)."""

    states: Ints
    scores: Floats

    def __len__(self) -> int:
        return self.states.shape[1]

    def take(self, which: Ints | Bools) -> "Draws":
        return Draws(self.states[:, which], self.scores[:, which])


class Space:
    """The inputs of a model. The states of all finite inputs are numbered in one run.

    Attributes
    ----------
    switches
        The signal of each switch.
    flags, scores
        Their rows among the statistics. The finite inputs' signals come first.
    first, owner
        The number of each finite input's first state, and the input of each state.
    table
        The statistics that each state gives.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.finite = model, StateTable(model)
        sizes = [len(one.probability) for one in self.finite.inputs]
        self.first, self.owner = np.cumsum([0, *sizes])[:-1], np.repeat(np.arange(len(sizes)), sizes)
        self.probability = np.concatenate([np.empty(0), *(one.probability for one in self.finite.inputs)])
        self._copulas = [
            (start, one) for start, one in zip(model.starts, model.inputs, strict=False) if isinstance(one, CopulaInput)
        ]
        self._variables = np.cumsum([0, *(len(one.marginals) for _, one in self._copulas)])
        self.switches, flags = self._find_switches()
        self.flags = slice(len(self.finite.rows), len(self.finite.rows) + len(self.switches))
        self.scores = slice(self.flags.stop, self.flags.stop + self._variables[-1])
        self.size = self.scores.stop
        signals = _block_diagonal([one.values for one in self.finite.inputs])
        self.table = sparse.csr_array(
            sparse.hstack([signals, flags, sparse.csr_array((len(self.owner), self._variables[-1]))])
        )

    def signals(self, draws: Draws) -> Floats:
        """Return the model's signals."""
        signals = np.empty((len(self.model.mean), len(draws)))
        signals[self.finite.rows] = self.finite.signals(draws.states)
        for (start, one), first in zip(self._copulas, self._variables, strict=False):
            signals[start : start + one.width] = one.signals(one.factor @ draws.scores[first : first + len(one.factor)])
        return signals

    def statistics(self, signals: Floats, scores: Floats) -> Floats:
        """Return statistics by draws."""
        return np.concatenate([signals[self.finite.rows], signals[self.switches] == 0, scores])

    def logits(self, tilts: Floats) -> Floats:
        """Return the logarithms of the states' tilted probabilities, up to a constant for each input and tilt."""
        return np.log(self.probability)[:, None] + self.table @ tilts

    def normalise(self, logits: Floats) -> tuple[Floats, Floats]:
        """Return the states' probabilities, and the logarithm of the constant that each column was divided by."""
        top = np.maximum.reduceat(logits, self.first)
        weights = np.exp(logits - top[self.owner])
        totals = np.add.reduceat(weights, self.first)
        return weights / totals[self.owner], (top + np.log(totals)).sum(axis=0)

    def means(self, tilts: Floats) -> Floats:
        """Return the mean of the statistics under each tilt."""
        means = self.table.T @ self.normalise(self.logits(tilts))[0]
        means[self.scores] = tilts[self.scores]
        return means

    def mean_signals(self, means: Floats) -> Floats:
        """Return the mean of the signals, from that of the statistics."""
        signals = np.empty((len(self.model.mean), means.shape[1]))
        signals[self.finite.rows] = means[: self.flags.start]
        for row, loading, smooth, _ in self._channels:
            signals[row] = np.interp(loading @ means[self.scores], _SCORES, smooth)
        return signals

    def direction(self, slopes: Floats, scores: Floats) -> Floats:
        """Turn slopes by the signals into slopes by the statistics, averaged over a unit normal round the scores."""
        direction = np.zeros((self.size, slopes.shape[1]))
        direction[: self.flags.start] = slopes[self.finite.rows]
        for row, loading, _, rise in self._channels:
            at = np.flatnonzero(loading)
            direction[self.scores.start + at] += np.outer(
                loading[at], slopes[row] * np.interp(loading @ scores, _SCORES, rise)
            )
        return direction

    @cached_property
    def _channels(self) -> list[tuple[int, Floats, Floats, Floats]]:
        """For each signal of a copula: its row, its score's loadings, and its mean and slope by that score's shift."""
        offsets = _SCORES - _SCORES[:, None]
        kernel = np.exp(-(offsets**2) / 2)
        kernel /= kernel.sum(axis=1, keepdims=True)
        channels = []
        for (start, one), first in zip(self._copulas, self._variables, strict=False):
            for row, (variable, curve) in enumerate(one.channels, start):
                values = value_at_score(one.marginals[variable], _SCORES)
                finite = np.isfinite(values)
                values = np.interp(_SCORES, _SCORES[finite], values[finite])
                smooth = kernel @ (values if curve is None else curve(values))
                loading = np.zeros(self._variables[-1])
                loading[first : first + len(one.factor)] = one.factor[variable]
                channels.append((row, loading, smooth, np.gradient(smooth, _SCORES)))
        return channels

    def _find_switches(self) -> tuple[Ints, sparse.csr_array]:
        model = self.model
        wanted = {*model.outage_signals.tolist(), *(model.unit_signals.tolist() if model.reactive_limits else ())}
        rows, switches, flags = iter(self.finite.rows.tolist()), [], []
        for one in self.finite.inputs:
            own, zero = np.array([next(rows) for _ in range(one.width)], dtype=np.intp), one.values == 0
            chosen = np.isin(own, list(wanted)) & zero.any(axis=0) & ~zero.all(axis=0)
            switches += own[chosen].tolist()
            flags.append(1.0 * zero[:, chosen])
        return np.array(switches, dtype=np.intp), _block_diagonal(flags)


class Mixture:
    """A law that picks one of several tilts (columns) with given shares."""

    def __init__(self, space: Space, tilts: Floats, shares: Floats) -> None:
        self._space, self._tilts, self._shares = space, tilts, shares / shares.sum()
        probability, constants = space.normalise(space.logits(tilts))
        self._offsets = np.log(self._shares) - constants - (tilts[space.scores] ** 2).sum(axis=0) / 2
        self._ladders = np.cumsum(probability, axis=0).T.copy()

    def draw(self, count: int, rng: np.random.Generator) -> Draws:
        """Draw independently."""
        space, inputs = self._space, len(self._space.first)
        counts, last = rng.multinomial(count, self._shares), np.append(space.first, len(space.owner))[1:, None] - 1
        shares = np.split(rng.random((inputs, count)) + np.arange(inputs)[:, None], np.cumsum(counts)[:-1], axis=1)
        states = np.hstack([ladder.searchsorted(own) for ladder, own in zip(self._ladders, shares, strict=True)])
        shifts = np.repeat(self._tilts[space.scores], counts, axis=1)
        states = np.clip(states, space.first[:, None], last) - space.first[:, None]
        return Draws(states, shifts + rng.standard_normal(shifts.shape))

    def log_densities(self, statistics: Floats) -> Floats:
        """Return the logarithm of each tilt's share times its density over the true one: tilts by draws."""
        return self._tilts.T @ statistics + self._offsets[:, None]


class Arrivals:
    """Draws the state from which the inputs came to a given one, for the frequency of entries into an event."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._flux = sparse.csr_array(_block_diagonal([one.flux for one in space.finite.inputs]).T)
        self._flux.eliminate_zeros()
        self._rates = self._flux.sum(axis=1) / space.probability
        # Each row's shares run from its own number to the next, so one search serves all rows.
        row = np.repeat(np.arange(len(space.owner)), np.diff(self._flux.indptr))
        self._ladder = np.cumsum(self._flux.data / self._flux.sum(axis=1)[row])
        self._rank = np.cumsum(self._rates > 0) - 1
        likeliest = np.maximum.reduceat(space.probability, space.first)[space.owner]
        self._rarity = np.sqrt(likeliest / space.probability - 0.99) * (self._rates > 0)

    def draw(self, draws: Draws, rng: np.random.Generator) -> tuple[Draws, Floats]:
        """Return one earlier state for each draw, and a weight per hour.

        The mean of the weight times any function of the earlier state is the sum, over all earlier states, of their
        rate of arrival times that function. An input in a rare state is picked more often than its rate alone would
        have it, since a slow outage may well be how the event began.
        """
        space, columns = self._space, np.arange(len(draws))
        if not len(self._ladder):
            return draws, np.zeros(len(draws))
        now = draws.states + space.first[:, None]
        odds = sum(part[now] / np.maximum(part[now].sum(axis=0), 1e-300) for part in (self._rates, self._rarity))
        ladder = np.cumsum(odds, axis=0)
        mover = np.minimum((ladder <= ladder[-1] * rng.random(len(draws))).sum(axis=0), len(now) - 1)
        state, moving = now[mover, columns], ladder[-1] > 0
        entry = self._ladder.searchsorted(self._rank[state] + rng.random(len(draws)))
        entry = np.clip(entry, self._flux.indptr[state], self._flux.indptr[state + 1] - 1)
        before, weight = draws.states.copy(), np.zeros(len(draws))
        before[mover[moving], columns[moving]] = (self._flux.indices[entry] - space.first[mover])[moving]
        np.divide(self._rates[state] * ladder[-1], np.asarray(odds)[mover, columns], out=weight, where=moving)
        return Draws(before, draws.scores), weight


def _block_diagonal(blocks: list) -> sparse.csr_array:
    return sparse.csr_array(sparse.block_diag([sparse.coo_array((0, 0)), *map(sparse.coo_array, blocks)]))
