"""The laws of a mixture, where outages follow the weather.

A law draws a row, lets the weather of that row take elements out, and then *forces* each out with a chance of its own.
So a drawn storm has as many other outages as a real one, and the weights stay as even as they are without storms.
"""

import numpy as np
from scipy import sparse

from pfdf._types import Floats, Ints
from pfdf.analytic.states.space import States, StateSpace

# A law that forces outages leans toward the weather that causes them. It takes each forced one to have this chance, and
# leans as if at most so many had to come together.
_FORCED, _MOST_TOGETHER = 0.7, 4.0
_ENTRIES_AT_ONCE = 2**22


class StormLaws:
    """``of_state`` and ``probability`` are those of the space's `Cells`.

    Attributes
    ----------
    down
        The cell in which each outage is out. It is in service in the next.
    chance
        Cells of the series by outages: the chance of being out.
    """

    def __init__(self, space: StateSpace, of_state: Ints, probability: Floats) -> None:
        assert space.storms is not None
        self._space, self._states, self._storms = space, space.storms, space.storms.storms
        self.down = of_state[space.storms.down]
        self._mean = probability[self.down]
        rows = np.arange(space.starts[1])
        members = sparse.csr_array((space.probability[rows] / probability[of_state[rows]], (of_state[rows], rows)))
        self.chance = (members @ self._storms.mean)[:, self._storms.law_of]

    def with_chances(self, laws: Floats, chances: Floats) -> Floats:
        """Return laws in which the outages have these chances (laws by outages)."""
        laws = laws.copy()
        laws[:, self.down] = chances
        laws[:, self.down + 1] = 1 - chances
        return laws

    def forcing(self, laws: Floats) -> Floats:
        """Return laws by outages: the chance of forcing each out that gives it, with the weather, that of the law."""
        return _beyond(laws[:, self.down], laws[:, : len(self.chance)] @ self.chance)

    def leaning(self, laws: Floats) -> tuple[Floats, Floats]:
        """Lean laws that were made for independent outages toward the weather that goes with the outages they force.

        A third of each stays as it is. Also return roughly how much likelier the weather makes what each aims at.
        """
        forced, own = _beyond(laws[:, self.down], self._mean), laws[:, : len(self.chance)]
        total = forced.sum(axis=1, keepdims=True)
        exposure = (forced / np.maximum(total, 1e-300)) @ (self.chance / self._mean).T
        together = np.minimum(total / _FORCED, _MOST_TOGETHER)
        leant = [own * np.maximum(exposure, 1e-30) ** (power * together) for power in (0.0, 0.5, 1.0)]
        series = np.mean([one / one.sum(axis=1, keepdims=True) for one in leant], axis=0)
        laws = self.with_chances(laws, forced + (1 - forced) * (series @ self.chance))
        laws[:, : len(self.chance)] = series
        return laws, leant[-1].sum(axis=1)

    def with_weather(self, states: States, rng: np.random.Generator) -> States:
        """Return drawn states with the outages that their weather brings too."""
        rows, storms, count = self._states.split(states)[0], self._storms, states.shape[0]
        parts = np.array_split(rows, count * len(storms) // _ENTRIES_AT_ONCE + 1)
        drawn = [rng.random((len(some), len(storms))) < storms.mean[some][:, storms.law_of] for some in parts]
        state, outage = np.nonzero(np.vstack(drawn))
        brought = States((np.ones(len(state), np.float32), (state, self._states.down[outage])), shape=states.shape)
        return States(states.maximum(brought))

    def log_ratios(self, forced: Floats, states: States) -> np.ndarray:
        """Return states by laws: the part of ``log(q / p)`` that belongs to these outages."""
        (rows, out), storms = self._states.split(states), self._storms
        odds = np.ascontiguousarray((forced / (1 - forced)).T, dtype=np.float32)
        logs = np.zeros((len(rows), len(forced)), np.float32)
        entries = out.tocoo()
        for some in np.array_split(np.arange(entries.nnz), entries.nnz * len(forced) // _ENTRIES_AT_ONCE + 1):
            state, outage = entries.row[some], entries.col[some]
            chance = storms.mean[rows[state], storms.law_of[outage]].astype(np.float32)
            owner = sparse.csr_array((np.ones(len(some), np.float32), (state, some - some[:1])), (len(rows), len(some)))
            logs += owner @ np.log1p(odds[outage] / chance[:, None])
        logs += np.log1p(-forced).sum(axis=1)
        logs += (storms.log_product(rows, out) - storms.log_chance(rows, out))[:, None]
        return logs

    def all_out(self, laws: Floats, sets: Ints) -> Floats:
        """Return laws by sets: the chance of being in all the cells of each set, which belong to outages."""
        outage = np.full(laws.shape[1], -1)
        outage[self.down] = np.arange(len(self.down))
        together = np.empty((len(laws), len(sets)))
        for law, forced, own in zip(laws, self.forcing(laws), together, strict=True):
            chance, product = forced + (1 - forced) * self.chance, np.ones((len(self.chance), len(sets)))
            for cells in sets.T:
                product *= np.where(outage[cells] >= 0, chance[:, outage[cells]], law[cells])
            own[:] = law[: len(self.chance)] @ product
        return together


def _beyond(wanted: Floats, given: Floats) -> Floats:
    return ((wanted - given) / (1 - given)).clip(0, 0.999)
