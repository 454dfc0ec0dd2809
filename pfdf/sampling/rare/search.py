"""Finds the ways in which an event is reached: its design points, with and without outages."""

import numpy as np

from pfdf._types import Bools, Floats
from pfdf.grid.network import PQ
from pfdf.inputs.linearize import by_signals
from pfdf.sampling.rare.design_points import Anchors, Ray, Surveyor

_SEED_DEPTHS = (3.0, 10.0)
_RANDOM_DIRECTIONS = 6
_STEP_SHARES = (1.0, 0.8, 0.8)
# Two tilts are one way to the event if they differ by less than this many nats, both divergences added.
_SAME_WAY = 1.0
_MOST_ANCHORS = 300
_MOST_CELLS = 10_000_000
_MOST_OUTAGES = 5
_OUTAGE_SETS_OF_ONE_SIZE = 1500
# An anchor, or a set of outages, is let go if it can hold no more than this share of the event.
_NEGLIGIBLE = 1e-4


def find_anchors(surveyor: Surveyor, budget: int, rng: np.random.Generator) -> Anchors:
    """Return anchors at the design points, and unsolved ones for the sets of outages that have no solution."""
    space = surveyor.space
    root = surveyor.survey(space.model.mean[:, None], *_untouched(surveyor, 1))
    intact = refine(surveyor, root + _seeds(surveyor, root, rng), _STEP_SHARES)
    if not len(space.switches):
        return leading(intact + root.take(np.array([not len(intact)])), surveyor)
    outages = _outage_sets(surveyor, root, intact, budget)
    room = max(min(_MOST_ANCHORS, budget // 10), 1)
    found = refine(surveyor, distinct(outages.take(outages.solved), room), _STEP_SHARES[:2])
    return leading(intact + found + outages.take(~outages.solved) + root.take(np.array([not len(intact)])), surveyor)


def refine(surveyor: Surveyor, anchors: Anchors, shares: tuple[float, ...]) -> Anchors:
    """Step solved anchors towards their design points (the iteration of Hasofer, Lind, Rackwitz and Fiessler)."""
    anchors = anchors.take(anchors.solved)
    for share in shares:
        anchors = distinct(anchors, len(anchors))
        anchors = anchors.take(anchors.spread <= 0) + surveyor.approach(anchors.take(anchors.spread > 0), share)
    return distinct(anchors, len(anchors))


def distinct(anchors: Anchors, most: int) -> Anchors:
    """Return the heaviest anchors, one for each way to the event."""
    kept: list[int] = []
    for k in np.argsort(-anchors.log_mass, kind="stable"):
        if len(kept) == most:
            break
        apart = ((anchors.tilt[:, kept] - anchors.tilt[:, [k]]) * (anchors.means[:, kept] - anchors.means[:, [k]])).sum(
            axis=0
        )
        if not ((apart < _SAME_WAY) & (anchors.off[:, kept] == anchors.off[:, [k]]).all(axis=0)).any():
            kept.append(k)
    return anchors.take(np.array(kept, dtype=np.intp))


def leading(anchors: Anchors, surveyor: Surveyor) -> Anchors:
    """Keep the solved anchors that matter, the best with no outage among them, and the likeliest unsolved ones."""
    most = int(np.clip(_MOST_CELLS // (len(surveyor.space.owner) + 1), 8, _MOST_ANCHORS))
    solved, unsolved = anchors.take(anchors.solved), anchors.take(~anchors.solved)
    if len(solved):
        wanted = solved.log_mass >= solved.log_mass.max() + np.log(_NEGLIGIBLE)
        best = distinct(solved.take(wanted), most)
        solved = best + distinct(solved.take(solved.off.sum(axis=0) == 0), int(best.off.any(axis=0).all()))
    return solved + distinct(unsolved, most // 3)


def _untouched(surveyor: Surveyor, count: int) -> tuple[Floats, Bools]:
    space = surveyor.space
    return np.zeros((space.size - space.scores.start, count)), np.zeros((len(space.switches), count), dtype=bool)


def _seeds(surveyor: Surveyor, root: Anchors, rng: np.random.Generator) -> Anchors:
    """Survey stressed states: both ways along the output's gradient, the surplus, and some random directions."""
    space, model = surveyor.space, surveyor.space.model
    sizes = np.sqrt(abs(surveyor.derivatives.injection_map).power(2).sum(axis=0))[:, None]
    by_features = np.column_stack([model.surplus_map, sizes * rng.standard_normal((len(sizes), _RANDOM_DIRECTIONS))])
    slopes = by_signals(model, np.repeat(root.signals, by_features.shape[1], axis=1), by_features)
    main = np.column_stack([_main_slopes(surveyor, root), slopes[:, 0]])
    slopes = np.column_stack([main, main, slopes[:, 1:]])
    depths = np.tile(np.repeat([*_SEED_DEPTHS, _SEED_DEPTHS[1]], [2, 2, _RANDOM_DIRECTIONS]), 2)
    scores, off = _untouched(surveyor, len(depths))
    direction = space.direction(np.column_stack([slopes, -slopes]), scores)
    tilts, _ = Ray(space, np.zeros_like(direction), direction).aim(np.full(len(depths), np.inf), depths)
    means = space.means(tilts)
    return surveyor.survey(space.mean_signals(means), means[space.scores], off)


def _main_slopes(surveyor: Surveyor, root: Anchors) -> Floats:
    """Return the output's slopes at the mean. For a voltage that is held there, those once it is let go."""
    evaluator, kind = surveyor.judge.evaluator, root.kind.copy()
    if not (root.solved[0] and evaluator.model.reactive_limits and evaluator.outputs.kinds[0] == "vm"):
        return by_signals(evaluator.model, root.signals, root.gradient)
    kind[evaluator.outputs.positions[0]] = PQ
    return surveyor.held_voltage_slopes(root, kind)


def _outage_sets(surveyor: Surveyor, root: Anchors, intact: Anchors, budget: int) -> Anchors:
    """Survey single outages, and then grow the sets that look most able to cause the event, one outage at a time."""
    space, judge = surveyor.space, surveyor.judge
    count, stop = len(space.switches), judge.spent + budget
    log_odds = np.log(space.means(np.zeros((space.size, 1)))[space.flags, 0])
    chosen = np.argsort(-log_odds, kind="stable")[: max(budget // 3, 1)]
    parents = _with_outages(surveyor, root, np.arange(count)[:, None] == chosen)
    found = parents + _with_outages(surveyor, intact.take(slice(1)), parents.off) if len(intact) else parents
    found = found.take(found.solved | (np.arange(len(found)) < len(parents)))
    start, effects = np.nan_to_num(root.margin[0]), np.full(count, np.nan)
    effects[chosen] = np.where(parents.margin < 0, np.abs(parents.margin - start), np.nan)
    for size in range(2, _MOST_OUTAGES + 1):
        known = np.concatenate([intact.log_mass, found.log_mass[found.solved]])
        floor = np.logaddexp.reduce(known) + np.log(10 * _NEGLIGIBLE)
        most = min(_OUTAGE_SETS_OF_ONE_SIZE, (stop - judge.spent) // (1 if size == _MOST_OUTAGES else 2))
        sets = _children(parents.take(parents.margin < 0), start, effects, log_odds, floor, most)
        if not sets.shape[1]:
            break
        parents = _with_outages(surveyor, root, sets)
        found += parents
    return found


def _with_outages(surveyor: Surveyor, anchor: Anchors, off: Bools) -> Anchors:
    signals, scores = (np.repeat(part, off.shape[1], axis=1) for part in (anchor.signals, anchor.scores))
    return surveyor.survey(signals, scores, off)


def _children(parents: Anchors, start: float, effects: Floats, log_odds: Floats, floor: float, most: int) -> Bools:
    """Return the most promising sets with one more outage than a parent.

    Outages that move the output on their own are the ones likely to move it far together, so a set ranks by its
    probability and by the gap to the level in units of its parts' effects.
    """
    log_probability = log_odds @ parents.off + log_odds[:, None]
    reach = parents.spread + np.abs(parents.margin - start) + effects[:, None]
    promise = log_probability - 4 * np.log1p(-parents.margin / np.maximum(reach, 1e-12))
    switch, parent = np.nonzero(~parents.off & (log_probability > floor) & ~np.isnan(promise))
    order = np.argsort(-promise[switch, parent], kind="stable")[: _MOST_OUTAGES * max(most, 0)]
    sets = parents.off[:, parent[order]]
    sets[switch[order], np.arange(len(order))] = True
    return sets[:, np.sort(np.unique(sets, axis=1, return_index=True)[1])[:most]]
