"""The study's merit order, applied to each island by itself."""

from dataclasses import replace

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.operation.merit_order import INFEED, LOAD, MeritOrder


class IslandDispatch:
    """Dispatches the units of a `MeritOrder` without losses, as a DC flow has none.

    The units that follow a schedule of their own must be part of the infeed.
    """

    def __init__(self, merit_order: MeritOrder, generator_at: Ints) -> None:
        none = np.empty(0, dtype=np.intp)
        self._rule, self._at = replace(merit_order, scheduled=none, fixed=none, loss_share=0.0), generator_at
        self._dispatched = np.isin(np.arange(len(generator_at)), merit_order.units)

    def schedule_mw(self, island: Ints, demand_mw: Floats, infeed_mw: Floats, capacity_mw: Floats) -> Floats:
        """Return each unit's output in each step. The islands are stacked as further states of one call."""
        homes, steps = np.unique(island[self._at[self._dispatched]]), demand_mw.shape[1]
        inside = island == homes[:, None]
        drawn_mw = np.zeros((3, len(homes) * steps))
        drawn_mw[LOAD], drawn_mw[INFEED] = (inside @ demand_mw).ravel(), -(inside @ infeed_mw).ravel()
        offered_mw = capacity_mw[:, None] * (inside[:, self._at] & self._dispatched).T[:, :, None]
        output_mw = self._rule.dispatch(offered_mw.reshape(len(self._at), drawn_mw.shape[1]), drawn_mw).generation_mw
        return output_mw.reshape(offered_mw.shape).sum(axis=1)
