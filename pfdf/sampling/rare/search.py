"""Finds the ways in which an event is reached: its design points, with and without outages."""

from dataclasses import dataclass

import numpy as np

from pfdf._types import Bools
from pfdf.sampling.rare.outages import search_outages
from pfdf.sampling.rare.planes import DesignPoints, Linearizer, Planes
from pfdf.sampling.rare.scans import scan_correlated, scan_inputs, scan_stresses
from pfdf.sampling.rare.space import Space
from pfdf.sampling.rare.tilts import Tilts, pooled, with_outages
from pfdf.sampling.rare.widened import least_covered, widened_planes

# Two tilts are one way to the event if they differ by less than this many nats, both divergences added.
_SAME_WAY = 1.0
# More ways make the weights more even, and every draw dearer. So does a study with many states.
_MOST_WAYS, _MOST_CELLS = 300, 3_000_000
# Starts that are followed with nothing out, and the steps that each may take, at one flow a step.
_STARTS, _STEPS, _STEPS_WITH_OUTAGES = 24, 4, 2
# A way is let go if it holds less than this share of the ways that a flow has confirmed.
_NEGLIGIBLE = 1e-4
# Of a widened sample, one state in so many is followed, unless its outages are under this share of the event.
_STATES_A_START, _WORTH_A_START = 8, 1e-3
# Another sample is drawn, up to this many in all, if the last one raised the confirmed mass by this share.
_WIDENED_SAMPLES, _WORTH_A_SAMPLE = 4, 0.1
# The leading ways whose tilts are worked out again through the true dispatch, at one dispatch for each state.
_SWEPT, _MOST_SWEPT_CELLS = 3, 10_000_000


@dataclass(frozen=True, eq=False)
class Ways:
    """What a search has found.

    Attributes
    ----------
    design_points
        Where tangent planes put the likeliest states of the event, the heaviest first.
    starts
        The tilts of the planes in a widened sample that promised most beyond the other design points. The steps from
        them can go astray, so they are kept as they were.
    sightings
        Laws about states in which a flow found the event, or a rise towards it that no plane foretold.
    pooled
        One law for all the sets of outages found, those that there was no room for included. Empty without any.
    collapses
        The true law, given each of the likeliest sets of outages that have no solution.
    seen
        The states that may teach something about the output.
    """

    design_points: DesignPoints
    starts: Tilts
    sightings: Tilts
    pooled: Tilts
    collapses: Tilts
    seen: Planes


def search(linearizer: Linearizer, root: Planes, budget: int, rng: np.random.Generator) -> Ways:
    """Search from the plane at the mean. Scans, outages and widened samples may each take about ``budget`` flows."""
    space = linearizer.space
    stressed, moved = scan_stresses(linearizer, root, rng), scan_inputs(linearizer, root, budget // 2)
    seen = root.take(root.solved) + stressed.planes + moved.planes
    points = refine(linearizer, distinct(space, linearizer.aimed(seen), min(_STARTS, budget // 20)), _STEPS)
    sightings = stressed.take(stressed.planes.margin >= 0) + moved
    for k in range(min(len(points), 2)):
        sightings += scan_correlated(linearizer, points.planes.take([k]), rng)
    unsolved, all_sets = root.take(slice(0)), points.tilts.take(slice(0))
    effective = unsolved.off
    if len(space.switches):
        bases = root + points.planes.take(slice(1))
        found, unsolved = search_outages(linearizer, bases, _log_confirmed(points), budget)
        seen += found.planes
        effective = np.unique(found.planes.off, axis=1)
        if len(found):
            all_sets = pooled(space, found.tilts, np.exp(found.tilts.log_mass - found.tilts.log_mass.max()))
        found = leading(space, found, budget // 10, np.logaddexp(_log_confirmed(points), _log_confirmed(found)))
        points += refine(linearizer, found, _STEPS_WITH_OUTAGES)
    points, starts = _search_widened(linearizer, points, effective, budget, rng)
    seen += sightings.planes + points.planes + starts.planes
    points = leading(space, points)
    cells = len(space.owner) * max(len(root.arguments), len(root.signals))
    if not space.model.is_linear and 0 < cells <= _MOST_SWEPT_CELLS:
        for k in range(min(len(points), _SWEPT)):
            points += linearizer.swept(points.planes.take([k]))
    likeliest = np.argsort(-np.log(space.probability @ space.is_off) @ unsolved.off, kind="stable")
    unsolved = unsolved.take(likeliest[: _room(space) // 6])
    return Ways(
        design_points=points,
        starts=starts.tilts,
        sightings=leading(space, sightings).tilts,
        pooled=all_sets,
        collapses=with_outages(space, unsolved.off),
        seen=seen + unsolved,
    )


def _search_widened(
    linearizer: Linearizer, points: DesignPoints, effective: Bools, budget: int, rng: np.random.Generator
) -> tuple[DesignPoints, DesignPoints]:
    """Follow states of widened samples until one adds little. Return all design points, and the states followed."""
    space, stop = linearizer.space, linearizer.limit_state.spent + budget
    log_odds = np.log(space.probability @ space.is_off)
    known, followed = leading(space, points), points.take(slice(0))
    flat = False
    for _ in range(_WIDENED_SAMPLES):
        planes = widened_planes(linearizer, effective, budget // 2, rng, wider=flat)
        # A plane far from the level can understate its mass by many orders, so only its outages rule a state out.
        likely = log_odds @ planes.off >= _log_confirmed(known) + np.log(_WORTH_A_START)
        telling = (planes.spread > 0) | (planes.margin >= 0)
        found = linearizer.aimed(planes.take(telling & likely))
        starts = least_covered(space, found, known + followed, len(planes) // _STATES_A_START)
        points += refine(linearizer, starts, _STEPS)
        followed += starts
        before, known = _log_total(known), leading(space, points)
        # Where the output is flat, as lost load is, only a hit shows a mode. That takes more states, and wider ones.
        flat = telling.sum() <= planes.solved.sum() / 2
        if linearizer.limit_state.spent + len(planes) > stop:
            break
        if not flat and _log_total(known) <= before + _WORTH_A_SAMPLE:
            break
        effective = starts.planes.off[:, :0] if flat else starts.planes.off
    return points, followed


def refine(linearizer: Linearizer, points: DesignPoints, steps: int) -> DesignPoints:
    """Step states to the means of their tilts (the iteration of Hasofer, Lind, Rackwitz and Fiessler).

    A step that finds no solution is halved. A state that lies at the level, or has a flat plane, is left there.
    """
    space, done, share = linearizer.space, points.take(slice(0)), 1.0
    for step in range(steps):
        arrived = points.planes.at_event & (points.planes.margin < 0.1 * points.planes.spread) & (step > 0)
        resting = arrived | (points.planes.spread <= 0)
        done, points = done + points.take(resting), points.take(~resting)
        moved = points.planes.take(slice(0))
        for length in (share, share / 2, share / 4):
            here, tilts = points.planes, points.tilts
            signals = here.signals + length * (tilts.mean_signals(space) - here.signals)
            trial = linearizer.at(signals, here.shift + length * (tilts.shift - here.shift), here.off)
            moved, points = moved + trial.take(trial.solved), points.take(~trial.solved)
            if not len(points):
                break
        done, points, share = done + points, distinct(space, linearizer.aimed(moved), len(moved)), 0.8
        if not len(points):
            break
    return distinct(space, done + points, len(done) + len(points))


def distinct(space: Space, points: DesignPoints, most: int) -> DesignPoints:
    """Return the heaviest design points, one for each way to the event."""
    points = points.take(np.argsort(-points.tilts.log_mass, kind="stable")[: 4 * most])
    same = points.tilts.distances(space) < _SAME_WAY
    kept: list[int] = []
    for k in range(len(points)):
        if not any(same[k, other] for other in kept):
            kept.append(k)
    return points.take(kept[:most])


def leading(space: Space, points: DesignPoints, most: int = _MOST_WAYS, log_known: float = -np.inf) -> DesignPoints:
    """Return the distinct design points that are not negligible, the heaviest first."""
    least = max(_log_confirmed(points), log_known) + np.log(_NEGLIGIBLE)
    return distinct(space, points.take(points.tilts.log_mass >= least), max(min(most, _room(space)), 1))


def _log_confirmed(points: DesignPoints) -> float:
    """Return the largest mass of a design point that lies in the event or at its edge. A plane alone may be far off."""
    return float(points.tilts.log_mass.max(where=points.planes.at_event, initial=-np.inf))


def _log_total(points: DesignPoints) -> float:
    return float(np.logaddexp.reduce(points.tilts.log_mass[points.planes.at_event], initial=-np.inf))


def _room(space: Space) -> int:
    return int(np.clip(_MOST_CELLS // (len(space.owner) + 1), 16, _MOST_WAYS))
