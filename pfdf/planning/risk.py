"""Each outage's share of the real risk, in which other elements may be out as well.

An outage of probability ``u`` adds ``u (P(violated | out) - P(violated | in))`` to a limit's risk, and its share is
that over ``P(violated)``: the Fussell-Vesely importance. The N-1 replay gives these exactly while nothing else is out.
A sample of states in which something else is out corrects them.
"""

from dataclasses import dataclass

import numpy as np

from pfdf._random import stream
from pfdf._types import Bools, Floats, Ints
from pfdf.planning.conditions import Conditions
from pfdf.planning.outages import failures
from pfdf.planning.replay import Replay
from pfdf.planning.screening import marks

# Each outage is solved again in this many states with others. The error of a share falls with its square root.
_STATES = 384
# Outages that are not listed still add to the whole risk. One larger sample stands for them all.
_UNLISTED_STATES = 20_000


@dataclass(frozen=True, eq=False)
class Contribution:
    """One outage's part in the probability of each row of `Outcome.violated`.

    ``added`` is the risk that it adds, with its standard ``error``. ``whole`` and the mean of ``whole_by_state`` are
    its term in the sum that gives the whole risk.
    """

    added: Floats
    error: Floats
    whole: Floats
    whole_by_state: Floats


class Others:
    """A sample of states in which at least one of the study's failures has happened."""

    def __init__(self, replay: Replay, conditions: Conditions, seed: int) -> None:
        self._replay, self._conditions, self._seed = replay, conditions, seed
        self.probability = failures(replay.model)
        self._causes, self._down = np.array(list(self.probability)), np.array(list(self.probability.values()))
        self._some, self._states, self._out = self._draw(np.ones(len(self._down), bool), _STATES)
        self._violated = self._solve(self._states, self._out)

    def contribution(self, cause: int, listed: Ints, violated: Bools, intact: Bools) -> Contribution:
        """Return a failure's part, given what is violated with it alone, and with nothing out."""
        k, states, some = int(self._causes.searchsorted(cause)), self._states, self._some
        down, drawn = self._down[k], np.flatnonzero(self._out[k])
        out, without = self._out.copy(), self._violated.copy()
        if len(drawn):
            out[k] = False
            without[:, drawn] = self._solve(states[drawn], out[:, drawn])
        out[k] = True
        joint = self._solve(states, out).astype(np.float32) - violated[:, states]
        change = joint - without + intact[:, states]
        shares = self._conditions.shares
        alone = shares(violated) - shares(intact)
        # Where every sampled change is 0, the next might not have been.
        variance = (change.var(axis=1) + (len(self._down) > 1) / len(states)) * some**2 / len(states)
        if self._conditions.seed is not None:
            variance += shares(violated ^ intact) / violated.shape[1]
        # A state with several outages could be drawn for each. The rarest gets most of it (the balance heuristic).
        weight = (1 / down) / ((np.isin(self._causes, listed) / self._down) @ out)
        return Contribution(
            added=down * (alone + some * change.mean(axis=1)),
            error=down * np.sqrt(variance),
            whole=down * (1 - some + some * weight.mean()) * alone,
            whole_by_state=(down * some * weight).astype(np.float32) * joint,
        )

    def unlisted(self, listed: Ints, intact: Bools) -> tuple[Floats, Floats]:
        """Return what the states add in which only failures that are not listed have happened, and its variance."""
        others = ~np.isin(self._causes, listed)
        if not others.any():
            return np.zeros(len(intact)), np.zeros(len(intact))
        some, states, out = self._draw(others, _UNLISTED_STATES)
        change = self._solve(states, out).astype(np.int8) - intact[:, states]
        weight = some * np.prod(1 - self._down[~others])
        return weight * change.mean(axis=1), weight**2 * (change.var(axis=1) + 1 / len(states)) / len(states)

    def _draw(self, free: Bools, count: int) -> tuple[float, Ints, Bools]:
        """Return the chance that some ``free`` failure has happened, and states and failures drawn given that."""
        rng, down = stream(self._seed, count), self._down * free
        ladder = 1 - np.cumprod(1 - down)
        first = ladder.searchsorted((np.arange(count) + rng.random(count)) / count * ladder[-1], "right")
        out = np.array([(rng.random(count) < down[k]) & (k > first) | (k == first) for k in range(len(down))])
        elapsed_h = self._conditions.elapsed_h
        time_h = (rng.permutation(count) + rng.random(count)) / count * elapsed_h[-1]
        return float(ladder[-1]), elapsed_h[1:-1].searchsorted(time_h, "right"), out

    def _solve(self, states: Ints, out: Bools) -> Bools:
        found, switches = [], self._replay.model.starts[self._causes]
        for part in self._replay.parts(np.arange(len(states))):
            signals = self._conditions.signals(states[part])
            signals[switches] *= ~out[:, part]
            found.append(marks(self._replay.excess(signals)))
        return np.hstack(found)
