"""How outages that follow the weather change the weights and the rates of a space's states.

The coordinates take each such outage as independent, with its mean probability. A state's true probability is that
product times a *ratio*, and the true rate of a move is the coordinate's times a *factor*.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pfdf._types import Floats, Ints
from pfdf.analytic.finite import joint
from pfdf.processes.inputs import FiniteInput
from pfdf.processes.storms import Storms


class StormStates:
    """The storms in a list of coordinates, of which the series is the first. States are as in `StateSpace`.

    Attributes
    ----------
    down
        The number of the state in which each outage is out. It is in service in the next.
    """

    def __init__(self, storms: Storms, coordinates: list[FiniteInput]) -> None:
        own = [k for k, one in enumerate(coordinates) if one.storm is not None]
        self.storms = storms
        starts = np.cumsum([0, *(len(one.probability) for one in coordinates)])
        self.down = starts[own]
        self._outage_of = np.full(starts[-1], -1)
        self._outage_of[self.down] = self._outage_of[self.down + 1] = np.arange(len(own))
        self._rows = len(storms.hours)

    def split(self, states: sparse.csr_array) -> tuple[Ints, sparse.csr_array]:
        """Return the rows and the outages of some states, as `Storms` takes them."""
        return states.indices[states.indptr[:-1]].astype(np.intp), states[:, self.down]

    def ratios(self, states: sparse.csr_array) -> Floats:
        """Return each state's true probability over the product of its coordinates'."""
        return self.storms.ratios(*self.split(states))

    def rate_factors(self, states: sparse.csr_array, origin: Ints, target: Ints, *, exits: bool = False) -> Floats:
        """Return the factor on the rate of one move from each state.

        Like `StateSpace.flux`, it averages the two ways. Where only the ``exits`` from a set are counted, it keeps the
        way forward in time. A storm is entered fast from states that are rare, so that scatters much less.
        """
        (rows, out), factors = self.split(states), np.ones((2, len(origin)))
        if len(at := np.flatnonzero(origin < self._rows)):
            factors[:, at] = self._of_steps(rows[at], out[at], target[at])
        if len(at := np.flatnonzero(self._outage_of[origin] >= 0)):
            factors[:, at] = self._of_outages(rows[at], out[at], origin[at])
        return factors[0] if exits else factors.mean(axis=0)

    def _of_steps(self, rows: Ints, out: sparse.csr_array, target: Ints) -> Floats:
        """Return the factors forward and backward in time. The series steps with the outages as they are then."""
        storms = self.storms
        now = storms.log_chance(rows, out)
        ways = np.array([(rows + 1) % self._rows == target, (target + 1) % self._rows == rows])
        then = np.array([storms.log_chance_at_start(begun, out) for begun in (target, rows)])
        return 2 * np.exp(np.where(ways, then - now, -np.inf)) / ways.sum(axis=0)

    def _of_outages(self, rows: Ints, out: sparse.csr_array, origin: Ints) -> Floats:
        """Return the same for a failure or a repair. Backward, it is the opposite move from the other state."""
        storms, outage = self.storms, self._outage_of[origin]
        repaired = origin == self.down[outage]
        change = sparse.csr_array((1.0 - 2 * repaired, (np.arange(len(rows)), outage)), shape=out.shape)
        odds = np.exp(storms.log_chance(rows, out + change) - storms.log_chance(rows, out))
        failing, repairing = storms.failures_per_h(rows, outage), storms.repairs_per_h(outage)
        true = np.where(repaired, [repairing, failing * odds], [failing, repairing * odds])
        chance = storms.overall[outage]
        return true / (repairing * np.where(repaired, 1.0, chance / (1 - chance)))


def joint_in_storms(storms: Storms, inputs: list[FiniteInput], name: str) -> FiniteInput:
    """Return inputs as one, like `joint`, with the true probabilities and flux."""
    whole, weather = joint(inputs, name), StormStates(storms, inputs)
    sizes = [len(one.probability) for one in inputs]
    listed = np.array(np.unravel_index(np.arange(np.prod(sizes)), sizes)).T + np.cumsum([0, *sizes[:-1]])
    listed = listed[np.concatenate([one.probability for one in inputs])[listed].prod(axis=1) > 0]
    entries = (np.ones(listed.size), listed.ravel(), len(sizes) * np.arange(len(listed) + 1))
    states = sparse.csr_array(entries, shape=(len(listed), sum(sizes)))
    ratios, flux = weather.ratios(states), whole.flux
    if flux is not None:
        moves = flux.tocoo()
        moved = (listed[moves.row] != listed[moves.col]).argmax(axis=1)
        factors = weather.rate_factors(states[moves.row], listed[moves.row, moved], listed[moves.col, moved])
        flux = sparse.csr_array((moves.data * ratios[moves.row] * factors, (moves.row, moves.col)), shape=flux.shape)
    return replace(whole, probability=np.maximum(whole.probability * ratios, 1e-300), flux=flux)
