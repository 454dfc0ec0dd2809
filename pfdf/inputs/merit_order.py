"""Dispatch by cost: a priority list starts the units, and those that run share the load at equal incremental cost.

The system is taken as one bus, and each state by itself: there are no ramps, start-up costs or network constraints.
"""

from dataclasses import dataclass

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.inputs.dispatch import ROUND_OFF_MW, Dispatch, fill

UNTOUCHED, LOAD, INFEED = 0, 1, 2
"""The classes of a bus's demand or injection: the rows of `Dispatch.kept`."""

# States are dispatched in blocks of about this many unit outputs, so that the working arrays stay in the cache.
_BLOCK_OUTPUTS = 60_000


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
        """Turn each generator's capacity, in place, into its output. ``drawn_mw`` is what each class takes."""
        load_mw, offered = np.maximum(drawn_mw[LOAD], 0), np.maximum(capacity_mw[self.scheduled], 0)
        infeed_mw = np.maximum(-drawn_mw[INFEED], 0) + offered.sum(axis=0)
        need_mw = drawn_mw.sum(axis=0) + self.loss_share * load_mw
        need_mw -= capacity_mw[self.scheduled].sum(axis=0) + capacity_mw[self.fixed].sum(axis=0)
        short_mw, size = need_mw.copy(), max(_BLOCK_OUTPUTS // max(len(self.units), 1), 256)
        for first in range(0, len(need_mw) if len(self.units) else 0, size):
            block = slice(first, first + size)
            capacity = np.maximum(capacity_mw[self.units, block], 0)
            capacity *= self._running(capacity, need_mw[block])
            capacity_mw[self.units, block] = output = self._loaded(capacity, need_mw[block])
            short_mw[block] -= output.sum(axis=0)
        short_mw[np.abs(short_mw) < 100 * ROUND_OFF_MW] = 0.0
        shed_mw, excess_mw = np.maximum(short_mw, 0) / (1 + self.loss_share), np.maximum(-short_mw, 0)
        kept = None
        if short_mw.any():
            kept = 1 - np.array([0 * shed_mw, _part(shed_mw, load_mw), _part(excess_mw, infeed_mw)])
            capacity_mw[self.scheduled] -= offered * (1 - kept[INFEED])
            self._go_below_minimum(capacity_mw, excess_mw - infeed_mw)
        hz = np.zeros_like(need_mw)
        return Dispatch(generation_mw=capacity_mw, shed_mw=shed_mw, curtailed_mw=excess_mw, deviation_hz=hz, kept=kept)

    def _running(self, capacity_mw: Floats, need_mw: Floats) -> Bools:
        """Start units in order until they can meet the need, passing over those whose Pmin no longer fits in it."""
        least = np.minimum(self.pmin_mw[:, None], capacity_mw)
        always = self.must_run | (self.pmin_mw <= 0)
        running = np.repeat(always[:, None], len(need_mw), axis=1)
        room = need_mw - (least[always] * (capacity_mw[always] > 0)).sum(axis=0) + ROUND_OFF_MW
        short = need_mw - np.maximum(least[always], 0).sum(axis=0) - ROUND_OFF_MW
        for k in range(len(running)):
            if always[k]:
                short -= capacity_mw[k] - np.maximum(least[k], 0)
                continue
            if short.max() <= 0:
                return running
            running[k] = starts = (short > 0) & (least[k] <= room)
            short -= capacity_mw[k] * starts
            room -= least[k] * starts
        # Rather than shed load, start those passed over after all, the smallest Pmin first.
        at = np.flatnonzero(short > 0)
        for k in np.argsort(self.pmin_mw, kind="stable"):
            if not len(at):
                break
            short[at] -= capacity_mw[k, at] * ~running[k, at]
            running[k, at] = True
            at = at[short[at] > 0]
        return running

    def _loaded(self, capacity_mw: Floats, need_mw: Floats) -> Floats:
        """Bisect for the step of incremental cost in which the running units meet the need, and share it."""
        supply, last = self.supply_mw, self.supply_mw.shape[1] - 1
        absorbing = np.flatnonzero(self.pmin_mw < 0)

        def within_capacity(output: Floats) -> Floats:
            np.minimum(output, capacity_mw, out=output)
            output[absorbing] *= capacity_mw[absorbing] > 0
            return output

        step = np.zeros(len(need_mw), dtype=np.intp)
        for bit in reversed(range((last - 1).bit_length())):
            trial = np.minimum(step + (1 << bit), last - 1)
            step = np.where(within_capacity(supply.take(trial, axis=1)).sum(axis=0) <= need_mw, trial, step)
        widths = np.diff(supply, axis=1).take(step, axis=1)
        low, high = within_capacity(supply.take(step, axis=1)), within_capacity(supply.take(step + 1, axis=1))
        high -= low
        low += fill(np.maximum(need_mw - low.sum(axis=0), 0), widths, high)
        return low

    def _go_below_minimum(self, generation_mw: Floats, excess_mw: Floats) -> None:
        """Take off the running units, in proportion, an excess that is left with all infeed curtailed."""
        at = np.ix_(self.units, np.flatnonzero(excess_mw > 0))
        output = np.maximum(generation_mw[at], 0)
        generation_mw[at] -= output * _part(excess_mw[excess_mw > 0], output.sum(axis=0))


def _part(amount: Floats, whole: Floats) -> Floats:
    """Return an amount as a share of a whole: at most 1, and 0 of nothing."""
    return np.minimum(amount, whole) / np.where(whole > 0, whole, 1.0)
