"""The stores of a study, and the signals that tell the remedy what each can do in a state."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pfdf._types import Bools, Floats, Ints

STORES_INPUT = "the stores"
"""The name of the input, of one state, that holds the signals of their offer."""


class Offer(NamedTuple):
    """What the stores offer the remedy. Power is positive into the grid, and the last axis runs over the states.

    Attributes
    ----------
    least_mw, most_mw
        By store: the range within which it serves.
    return_mw
        By store: the power at which it returns to its rest, as far as the limits allow.
    may_shed, may_curtail
        0 in a state that needs none of that, so that none is done for the sake of a return. Else 1.
    """

    least_mw: Floats
    most_mw: Floats
    return_mw: Floats
    may_shed: Floats
    may_curtail: Floats

    @classmethod
    def to_serve(cls, power_mw: Floats, can_take: Bools, can_give: Bools) -> "Offer":
        """Return the offer of stores that do not return. The marks are stores by states."""
        allowed = np.ones(can_take.shape[1])
        least_mw, most_mw = -power_mw[:, None] * can_take, power_mw[:, None] * can_give
        return cls(least_mw, most_mw, np.zeros(can_take.shape), allowed, allowed)

    def signals(self) -> Floats:
        return np.vstack(self)


@dataclass(frozen=True, eq=False, kw_only=True)
class Stores:
    """Every array has an entry for each store.

    Attributes
    ----------
    bus
        Positions. A bus has one store at most.
    energy_mwh, rest_mwh
        What it can give when it is full, and at its rest.
    efficiency
        Of the round trip. The loss is taken on charging.
    price
        For each MWh that it gives. NaN if it is kept for load that would be shed.
    first_signal
        Where the model's signals of the `Offer` begin. They come right after those of the series, and are at rest
        unless a replay sets them.
    replayed
        Whether the series holds those signals, row by row.
    """

    bus: Ints
    power_mw: Floats
    energy_mwh: Floats
    rest_mwh: Floats
    efficiency: Floats
    price: Floats
    first_signal: int = 0
    replayed: bool = False

    def __len__(self) -> int:
        return len(self.bus)

    @property
    def signals(self) -> slice:
        return slice(self.first_signal, self.first_signal + 3 * len(self) + 2)

    @property
    def at_rest(self) -> Offer:
        """The offer in one state in which every store is at its rest."""
        return Offer.to_serve(self.power_mw, (self.rest_mwh < self.energy_mwh)[:, None], (self.rest_mwh > 0)[:, None])

    @property
    def cycle_h(self) -> float:
        """The longest time that a store takes to empty and to fill again, at its full power."""
        return float(np.max(self.energy_mwh / self.power_mw * (1 + 1 / self.efficiency)))

    def offer(self, signals: Floats) -> Offer:
        """Read the offer from a model's signals."""
        own = signals[self.signals]
        least_mw, most_mw, return_mw = np.split(own[:-2], 3)
        return Offer(least_mw, most_mw, return_mw, own[-2], own[-1])
