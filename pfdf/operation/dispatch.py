"""What balancing decides in each state, and the rule that shares an imbalance among units and loads."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pfdf._types import Bools, Floats, Ints

# Stands for an infinite Pmax or Pmin: beyond any grid's load, and small enough to leave sums exact to 1e-9 MW.
UNBOUNDED_MW = 1e6
# Power that is left over below this is round-off.
_ROUND_OFF_MW = 1e-9


@dataclass(frozen=True, eq=False, kw_only=True)
class Dispatch:
    """The outcome of balancing. The last axis of every array runs over the states.

    Attributes
    ----------
    generation_mw
        The schedule of each generator. The slack unit takes on top of it what is left, such as the losses.
    shed_mw, curtailed_mw
        Load that cannot be met, and output that cannot be used.
    deviation_hz
        The steady frequency deviation (Huang et al. 2018, eq. 2).
    load_response_mw
        What the loads add in answer to the frequency, spread by `Allocation.load_pattern`. None if nothing.
    kept
        Three rows: ones, the share of the load that is served, and the share of the infeed that is used. The
        classes of a `MeritOrder` say which row multiplies each bus's demand and injection. None if all are 1.
    """

    generation_mw: Floats
    shed_mw: Floats
    curtailed_mw: Floats
    deviation_hz: Floats
    load_response_mw: Floats | None = None
    kept: Floats | None = None


@dataclass(frozen=True, eq=False)
class Allocation:
    """Who takes up the inputs' surplus over their mean (Huang et al. 2018, eq. 6).

    Regime ``r`` holds while the size of the surplus is at most ``bounds_mw[r]``; the last regime has no bound.
    In it the generators fall, and the loads rise, by their shares of the surplus. The slack takes the rest.
    The figures are those with every unit available.

    Attributes
    ----------
    generator_shares, load_shares
        Regimes by generators, and regimes by buses.
    hz_per_mw
        The frequency deviation per MW of surplus in each regime. None unless the mode is "frequency".
    primary
        The regime of primary control.
    within_limits
        Whether the sharing units stop at Pmin and Pmax.
    """

    bounds_mw: Floats
    generator_shares: Floats
    load_shares: Floats
    hz_per_mw: Floats | None = None
    primary: int = 0
    within_limits: bool = False

    @cached_property
    def sharing(self) -> Ints:
        """The generators that have a share in some regime."""
        return np.flatnonzero(self.generator_shares.any(axis=0))

    @cached_property
    def load_pattern(self) -> Floats:
        """Each bus's part of the loads' response, which is the same in every regime."""
        return self.load_shares.sum(axis=0) / (self.load_shares.sum() or 1)

    def regime(self, surplus_mw: Floats) -> Ints:
        """Return the regime of each state, with every unit available."""
        return np.searchsorted(self.bounds_mw, np.abs(surplus_mw))

    def share(self, schedule_mw: Floats, surplus_mw: Floats, available: Bools | None) -> Dispatch:
        """Take the surplus off a schedule, in place. A unit that is not ``available`` takes no share.

        The shares that are left grow until they add up to 1, and the frequency moves further for want of the lost
        gain. If none is left, the slack takes the surplus.
        """
        zeros, states = np.zeros_like(surplus_mw), np.arange(len(surplus_mw))
        of_loads, gain = self.load_shares.sum(axis=1), np.ones_like(surplus_mw)
        regime, taken_mw = self.regime(surplus_mw), surplus_mw
        if available is not None:
            left = self.generator_shares[:, self.sharing] @ available[self.sharing] + of_loads[:, None]
            left[left == 0] = 1.0
            # Past the dead band, the bound and the frequency both scale with the gain that is left.
            gain = np.where(regime >= self.primary, left[self.primary], 1.0)
            regime = self.regime(surplus_mw / gain)
            taken_mw = surplus_mw / left[regime, states]
        if len(self.sharing):
            by_regime = taken_mw * (regime == np.arange(len(of_loads))[:, None])
            change = self.generator_shares.T @ by_regime
            schedule_mw -= change if available is None else np.multiply(change, available, out=change)
        return Dispatch(
            generation_mw=schedule_mw,
            shed_mw=zeros,
            curtailed_mw=zeros,
            deviation_hz=zeros if self.hz_per_mw is None else surplus_mw * self.hz_per_mw[regime] / gain,
            load_response_mw=taken_mw * of_loads[regime] if of_loads.any() else None,
        )

    def share_within(self, schedule_mw: Floats, surplus_mw: Floats, least_mw: Floats, most_mw: Floats) -> Dispatch:
        """Like `share`, but a unit stops at its limits, which are given for the `sharing` units, and others go on."""
        at, zeros = self.sharing, np.zeros_like(surplus_mw)
        start = np.clip(schedule_mw[at], least_mw, most_mw)
        rise = (schedule_mw[at] - start).sum(axis=0) - surplus_mw
        room = np.where(rise > 0, most_mw - start, start - least_mw)
        schedule_mw[at] = start + np.sign(rise) * _fill(np.abs(rise), self.generator_shares[0, at, None], room)
        return Dispatch(generation_mw=schedule_mw, shed_mw=zeros, curtailed_mw=zeros, deviation_hz=zeros)


def _fill(amount: Floats, weights: Floats, room: Floats) -> Floats:
    """Deal out each state's amount in proportion to the weights, giving no row more than its room (rows by states)."""
    weights = weights * (room > 0)
    total = weights.sum(axis=0)
    given = weights * (amount / np.where(total > 0, total, 1.0))
    np.minimum(given, room, out=given)
    rest = amount - given.sum(axis=0)
    again = np.flatnonzero((rest > _ROUND_OFF_MW) & (total > 0))
    while len(again):
        free = room[:, again] - given[:, again]
        active = weights[:, again] * (free > _ROUND_OFF_MW / len(room))
        total = active.sum(axis=0)
        more = np.minimum(active * (rest[again] / np.where(total > 0, total, 1.0)), free)
        given[:, again] += more
        rest[again] -= more.sum(axis=0)
        again = again[(rest[again] > _ROUND_OFF_MW) & (total > 0)]
    return given
