"""States of the inputs at which the expansions are checked against exact AC flows."""

from dataclasses import dataclass

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.analytic.regions import Atlas, Partition


@dataclass(frozen=True, eq=False)
class Probes:
    """The state of each of the model's inputs (inputs by probes), and the signals there (signals by probes)."""

    states: Ints
    signals: Floats

    def __len__(self) -> int:
        return self.states.shape[1]

    def regions(self, partition: Partition) -> Ints:
        """Return the region of each probe, in the order of `Atlas.regions`."""
        region = np.zeros(len(self), dtype=np.intp)
        for k, labels in partition.items():
            region = region * (labels.max() + 1) + labels[self.states[k]]
        return region


def draw_probes(atlas: Atlas, flattening: Floats, seed: int) -> Probes:
    """Draw one probe for each entry of ``flattening``: 0 follows the inputs' own laws, and more favours their tails.

    The seed is fixed by the caller, so a solve always gives the same answer.
    """
    model, rng = atlas.model, np.random.default_rng(seed)
    states = np.zeros((len(model.inputs), len(flattening)), dtype=np.intp)
    signals = np.repeat(atlas.in_service[:, None], len(flattening), axis=1)
    copies: dict[int, list[int]] = {}
    for k in atlas.sources if len(flattening) else ():
        copies.setdefault(id(atlas.piece(k)), []).append(k)
    for members in copies.values():
        source, piece = atlas.source(members[0]), atlas.piece(members[0])
        variance = piece.moments[0]
        distance = np.minimum(piece.table[:, 0].T ** 2 @ (variance > 0) / (variance.sum() or 1.0), 9.0)
        shares = rng.random((len(members), len(flattening)))
        for strength in np.unique(flattening):
            weights = np.cumsum(source.probability * (1 + strength * distance))
            at = flattening == strength
            states[np.ix_(members, at)] = np.searchsorted(weights, shares[:, at] * weights[-1])
        rows = model.starts[members, None] + np.arange(source.width)
        signals[rows] = source.values[states[members]].transpose(0, 2, 1)
    return Probes(states, signals)
