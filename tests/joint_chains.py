"""Small chains, and the probability and frequency of an event by enumeration of their joint chain."""

from functools import reduce

import numpy as np
from scipy import sparse


def random_rates(rng, states):
    """Return the rates of a chain that is not reversible: a one-way ring, and some more links."""
    rates = rng.random((states, states)) * (rng.random((states, states)) < 0.4)
    rates[np.arange(states), (np.arange(states) + 1) % states] += 0.1 + rng.random(states)
    np.fill_diagonal(rates, 0)
    return rates


def stationary(rates):
    generator = rates - np.diag(rates.sum(axis=1))
    return np.linalg.solve(generator.T + 1, np.ones(len(rates)))


class JointChain:
    """Independent chains as one. ``states[k]`` is the state of chain ``k`` in each joint state."""

    def __init__(self, all_rates):
        all_rates = [np.array(rates, dtype=float) for rates in all_rates]
        self.states = np.indices([len(rates) for rates in all_rates]).reshape(len(all_rates), -1)
        self.probability = reduce(np.kron, map(stationary, all_rates))
        self.rates = reduce(lambda a, b: sparse.kronsum(b, a, format="csr"), map(sparse.csr_array, all_rates))

    def event(self, inside):
        """Return the probability of a set of states, and the entries into it per hour."""
        return self.probability @ inside, (self.probability * ~inside) @ (self.rates @ inside.astype(float))

    def assert_matches(self, pfdf, values):
        levels = values[np.unique(values.round(9), return_index=True)[1]]
        for level in np.concatenate([levels, (levels[1:] + levels[:-1]) / 2, levels[[0, -1]] + [-1, 1]]):
            for side, inside in (("above", values >= level - 1e-9), ("below", values <= level + 1e-9)):
                found = pfdf.probability(**{side: level}), pfdf.frequency(**{side: level})
                assert np.abs(np.subtract(found, self.event(inside))).max() < 1e-10, (side, level)
