"""What a method and an effort mean for a study of a given size."""

from dataclasses import dataclass

import numpy as np

from pfdf.inputs.model import Model

MOST_EFFORT = 1000


@dataclass(frozen=True, kw_only=True)
class Budget:
    """The limits on a solve's work.

    Attributes
    ----------
    curved
        Whether the expansions go beyond first order.
    regions, error
        The most regions, and the mean error, in standard deviations, at which splitting stops sooner.
    joint_states
        A study with no more states than this is solved exactly in each.
    topologies, omitted, outage_effect
        The most topologies, the probability that may be left out, and the least change of a tail that counts.
    fold, resolution
        A term is folded below this reach, and a lattice has this many points, for each standard deviation.
    levels
        The number of levels in each curve.
    probes
        The number of check flows.
    bend_all
        False on a grid so large that only the outputs that can reach a limit, or are visibly curved, are bent.
    """

    effort: float
    curved: bool
    regions: int
    error: float
    joint_states: int
    topologies: int
    omitted: float
    outage_effect: float
    fold: float
    resolution: float
    levels: int
    probes: int
    bend_all: bool


def choose_budget(model: Model, *, curved: bool, effort: float) -> Budget:
    """Scale the work so that the default takes about a second on hundreds of buses, and stays usable on thousands."""
    buses, large = len(model.network.buses), len(model.network.buses) > 3000
    joint = any(one.width > 1 for one in model.inputs)
    regions = (4 if large else np.clip(2400 / buses, 8, 48)) * (2 if joint and buses > 40 else 1)
    singles = min(len(np.unique(model.outage_signals)), 400_000 // buses)
    finer = float(np.clip(effort, 0.5, 30)) ** 0.35
    return Budget(
        effort=effort,
        curved=curved,
        regions=max(int(regions * effort), 1) if curved else 1,
        error=0.002 / effort,
        joint_states=int(min(effort * min(100_000 / buses, 2000), 2e6 / buses)) if curved else 0,
        topologies=1 + int(max(effort, 1) * singles + effort * 8000 / buses),
        omitted=1e-6 / effort,
        outage_effect=3e-4 / effort,
        fold=0.6 / finer,
        resolution=10 * finer,
        levels=192 if large else int(288 * max(finer, 1)),
        probes=(64 if large else 128 if buses > 200 else 768) if curved else 0,
        bend_all=not large or effort >= 2,
    )
