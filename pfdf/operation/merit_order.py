"""Dispatch by cost: a priority list starts the units, and those that run share the load at equal incremental cost.

The system is taken as one bus, and each state by itself: there are no ramps, start-up costs or network constraints.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pfdf._core.merit import Dispatcher
from pfdf._types import Bools, Floats, Ints
from pfdf.operation.dispatch import Dispatch

UNTOUCHED, LOAD, INFEED = 0, 1, 2
"""The classes of a bus's demand or injection: the rows of `Dispatch.kept`."""


@dataclass(frozen=True, eq=False, kw_only=True)
class MeritOrder:
    """The units in their order, and what they give at each price.

    Attributes
    ----------
    units
        The generators that are dispatched, by rising average cost at full output.
    pmin_mw, must_run
        For each of them.
    supply_mw
        Units by steps of a rising incremental cost: the output of each if it runs, from Pmin in the first column to
        Pmax in the last. It is linear from one column to the next.
    scheduled
        The generators that follow a schedule of their own, unless they are curtailed.
    fixed
        Those that keep their schedule whatever happens.
    demand_class, injection_class
        For each bus, `LOAD` if that power is shed in a shortage, `INFEED` if it is curtailed in a surplus.
    loss_share
        The losses that the dispatch covers, as a share of the load served.
    """

    units: Ints
    pmin_mw: Floats
    must_run: Bools
    supply_mw: Floats
    scheduled: Ints
    fixed: Ints
    demand_class: Ints
    injection_class: Ints
    loss_share: float

    def dispatch(self, capacity_mw: Floats, drawn_mw: Floats) -> Dispatch:
        """Return the outputs, given each generator's capacity, which is overwritten, and what each class draws."""
        rows, always = np.concatenate([self.units, self.scheduled, self.fixed]), self.must_run | (self.pmin_mw <= 0)
        kernel = Dispatcher(rows, len(self.scheduled), self.pmin_mw, always, self._by_step, self.loss_share)
        generation_mw, outcome = np.ascontiguousarray(capacity_mw, dtype=float), np.empty((4, capacity_mw.shape[1]))
        kernel.dispatch(generation_mw, np.ascontiguousarray(drawn_mw, dtype=float), outcome)
        shed_mw, curtailed_mw, served, used = outcome
        return Dispatch(
            generation_mw=generation_mw,
            shed_mw=shed_mw,
            curtailed_mw=curtailed_mw,
            deviation_hz=np.zeros_like(shed_mw),
            kept=np.array([np.ones_like(used), served, used]) if outcome[:2].any() else None,
        )

    @cached_property
    def _by_step(self) -> Floats:
        return np.ascontiguousarray(self.supply_mw.T)
