"""The kernel `pfdf._core.cascade` in plain NumPy, with dense matrices and one island at a time."""

from typing import NamedTuple

import numpy as np
from numpy_merit import ROUND_OFF, share

from pfdf.grid.islands import island_labels
from pfdf.grid.network import REFERENCE


def dc_flows(network, closed, injection):
    """Solve f = b (A theta - shift) and A' f = injection. An island's reference bus, or else its first, is slack."""
    branches, buses = network.branches, np.eye(len(injection))
    incidence, shift = buses[network.from_at] - buses[network.to_at], np.deg2rad(branches.shift_deg)
    b, island = closed * network.base_mva / (branches.x_pu * branches.tap), island_labels(network, closed)
    slacks = [np.argmax((island == k) * (1 + (network.buses.kind == REFERENCE))) for k in np.unique(island)]
    a = np.delete(incidence, slacks, axis=1)
    theta = np.linalg.solve(a.T * b @ a, np.delete(injection, slacks) + a.T @ (b * shift))
    return b * (a @ theta - shift)


def balance_island(load, infeed, schedule, available, least, most, dispatched):
    """Follow the manual's four steps of redispatch.

    Return the units' outputs, the MW shed, the MW curtailed, and whether anything in the island can give power.
    """
    high = most * available
    low = np.minimum(schedule if dispatched else np.where(least < 0, least * available, least), high)
    runs = (low <= 0) | dispatched
    for k in np.argsort(-most, kind="stable"):
        runs[k] |= low[runs].sum() + low[k] <= load + ROUND_OFF
    low, high = low * runs, high * runs
    start, need = np.clip(schedule, low, high), load - infeed
    bound = high if need > start.sum() else low
    output = start + (bound - start) * share(abs(need - start.sum()), abs(bound - start).sum())
    return output, max(need - high.sum(), 0), max(low.sum() - need, 0), high.sum() + infeed > 0


def balance(network, closed, demand, infeed, schedule, available, dispatched=False):
    """Return the units' outputs, the buses' injections, the MW shed, and which buses are live."""
    island, units = island_labels(network, closed), network.generators
    output, injection, shed, live = np.zeros(len(units)), np.zeros(len(island)), 0.0, np.zeros(len(island), bool)
    for at in island == np.unique(island)[:, None]:
        own, load, spare = at[network.generator_at], demand[at].sum(), infeed[at].sum()
        offers = (one[own] for one in (schedule, available, units.pmin_mw, units.pmax_mw))
        output[own], lack, surplus, live[at] = balance_island(load, spare, *offers, dispatched)
        injection[at] = infeed[at] * (1 - share(surplus, spare)) - demand[at] * (1 - share(lack, load))
        shed += lack
    return output, injection + np.bincount(network.generator_at, output, len(island)), shed, live


class Stretch(NamedTuple):
    """A time of constant flows and weather. ``lost`` is the MW that the trips, a shortage and the outages cost."""

    step: int
    time: float
    span: float
    flows: np.ndarray
    start: np.ndarray
    end: np.ndarray
    lost: np.ndarray


def advance(network, topologies, powers, weather, heat, times, time, until, temperature):
    """Return the stretches from a time up to another or to the first trip, and the branch that trips or -1.

    ``topologies`` are the closed branches now, without the trips, and without the outages too. ``powers`` are the
    four arrays of `balance` and ``weather`` the rest of the arguments of ``heat``, each with the steps along its last
    axis. ``heat`` is an equation of `numpy_heating`.
    """
    stretches, closed = [], topologies[0]
    for step in np.flatnonzero((times[1:] > time) & (times[:-1] < until)):
        balanced = [balance(network, one, *(power[:, step] for power in powers)) for one in topologies]
        _, injection, _, live = balanced[0]
        flows = dc_flows(network, closed, injection) * live[network.from_at]
        now, untripped, intact = np.minimum.accumulate([shed for _, _, shed, _ in balanced])
        lost = np.array([now - untripped, intact, untripped - intact])

        begin = max(time, times[step])
        span = min(until, times[step + 1]) - begin
        waits = np.where(closed, heat(temperature, span, flows, *weather[:, step])[1], np.inf)
        span = min(span, waits.min())
        start, temperature = temperature, heat(temperature, span, flows, *weather[:, step])[0]
        stretches.append(Stretch(step, begin, span, flows, start, temperature, lost))
        if waits.min() < np.inf:
            return stretches, waits.argmin()
    return stretches, -1
