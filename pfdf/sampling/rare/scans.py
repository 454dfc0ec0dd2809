"""Looks for an event without following gradients: along each input's whole range, and along stresses of them all."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri

from pfdf._types import Floats, Ints
from pfdf.operation.linearize import through_products
from pfdf.sampling.rare.columns import Columns
from pfdf.sampling.rare.planes import DesignPoints, Linearizer, Planes
from pfdf.sampling.rare.space import Space
from pfdf.sampling.rare.tilts import Ray, tilted, true_law

# Every stress is tried at these distances, in standard deviations of a normal law. A random one gets every third.
_DISTANCES = np.arange(1.5, 8.0)
_RANDOM_STRESSES = 4
# Under a stress, no single input counts for more than this many standard deviations of the whole.
_CAP_STD = 8.0
# The normal scores at which one input is tried, if flows allow or if its two ends show something that the plane at the
# mean does not. More of them find narrower ways to the event.
_ENDS, _LADDER = np.array([-4.5, 4.5]), np.array([-6.5, -5.5, -4.5, -3.5, -2.5, -1.5, 1.5, 2.5, 3.5, 4.5, 5.5, 6.5])
_FLOWS_FOR_LADDERS, _MOST_AXES = 120, 150
# A plane has missed something if it is wrong by this share of its distance from the level, or of its spread.
_SURPRISE = 0.1
# Correlated variables are tried on a plane, at no flow, at these scores, with this many draws of the others.
_FINE_LADDER, _OTHERS, _MOST_CORRELATED = np.arange(1.0, 7.1, 0.25), 16, 200
# A way through one correlated variable is kept if it is within this many nats of the likeliest.
_WORTH_NATS = 9.0


def scan_stresses(linearizer: Linearizer, root: Planes, rng: np.random.Generator) -> DesignPoints:
    """Stress all inputs together, each way along several directions, until the event or a collapse is reached.

    The directions are the output's own slopes, the active and the reactive power, and some random ones.
    """
    space, slopes = linearizer.space, _stresses(linearizer, root, rng)
    slopes = np.column_stack([slopes, -slopes])
    start, found = true_law(space, slopes.shape[1]), []
    terms, direction = space.terms(slopes), space.by_shift(slopes, start.shift)[1]
    going = space.spread(slopes) > 0
    random = np.tile(np.arange(slopes.shape[1] // 2)[::-1] < _RANDOM_STRESSES, 2)
    before = np.zeros(len(going))
    for step, distance in enumerate(_DISTANCES):
        at = np.flatnonzero(going & (~random | (step % 3 == 2)))
        ray = Ray(space, start.take(at), terms[:, at], direction[:, at])
        tilts = ray.aim(_CAP_STD * ray.spread, np.full(len(at), distance**2 / 2))
        found.append(DesignPoints(linearizer.at(tilts.mean_signals(space), tilts.shift), tilts))
        # Bounded inputs stop at their ends.
        going[at], before[at] = (found[-1].planes.margin < 0) & (tilts.log_mass < before[at] - 0.1), tilts.log_mass
    points = sum(found[1:], found[0])
    return points.take(points.planes.solved)


def _stresses(linearizer: Linearizer, root: Planes, rng: np.random.Generator) -> Floats:
    model = linearizer.space.model
    net, units = (
        model.injection_map - model.demand_map,
        model.capacity_map if model.merit_order else model.generation_map,
    )
    sizes = np.sqrt(abs(net).power(2).sum(axis=0) + units.power(2).sum(axis=0))
    random = sizes[:, None] * rng.standard_normal((len(sizes), _RANDOM_STRESSES))
    by_features = np.column_stack([net.sum(axis=0).real + units.sum(axis=0), net.sum(axis=0).imag, random])
    slopes = through_products(model, np.repeat(root.signals, by_features.shape[1], axis=1), by_features)
    slopes[model.outage_signals] = 0.0
    return np.column_stack([linearizer.released_slopes(root), slopes]) if root.solved[0] else slopes


@dataclass(frozen=True, eq=False)
class _Axis:
    """One way to move a single input: through its states in the order of one signal, or along a variable's score."""

    input: int
    signal: int
    is_shifted: bool

    def scores(self, space: Space) -> Floats:
        """Return the normal score of each of a tabulated input's states, by the rank of the signal's value."""
        rows, values = space.tables[self.input]
        _, rank = np.unique(values[:, rows.searchsorted(self.signal)], return_inverse=True)
        mass = np.bincount(rank, space.probability[space.owner == self.input])
        below, above = np.cumsum(mass) - mass / 2, np.cumsum(mass[::-1])[::-1] - mass / 2
        return np.copysign(ndtri(np.minimum(below, above)), below - above)[rank]

    def walk(self, space: Space, targets: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the distinct scores nearest to the targets, and the signals and shifts there."""
        if self.is_shifted:
            shift = space.loading[[self.input]].toarray().T * targets
            signals = np.repeat(space.model.mean[:, None], len(targets), axis=1)
            moved = space.loading @ shift
            for k in np.flatnonzero(moved.any(axis=1)):
                signals[space.shifted[k].rows] = space.shifted[k].transform.at(moved[k])
            return targets, signals, shift
        (rows, values), scores = space.tables[self.input], self.scores(space)
        states = np.unique(np.abs(scores[:, None] - targets).argmin(axis=0))
        signals = np.repeat(space.model.mean[:, None], len(states), axis=1)
        signals[rows] = values[states].T
        return scores[states], signals, np.zeros((len(space.shifted), len(states)))


@dataclass(frozen=True, eq=False)
class _Steps(Columns):
    """Solved states, each at some score along some axis."""

    axis: Ints
    score: Floats
    signals: Floats
    shift: Floats
    margin: Floats


def scan_inputs(linearizer: Linearizer, root: Planes, budget: int) -> DesignPoints:
    """Move one input at a time over its range, and return the states of which the plane at the mean knows nothing.

    Each comes with a law that holds its input near that state, and tilts all inputs on to the level.
    """
    space, axes = linearizer.space, _axes(linearizer, root)[: min(_MOST_AXES, budget // 4)]
    if len(axes) * len(_LADDER) > min(_FLOWS_FOR_LADDERS, budget):
        ends = _walk(linearizer, axes, _ENDS)
        surprise = np.nan_to_num(np.abs(_surprise(root, ends)), nan=np.inf)
        wanted = dict.fromkeys(ends.axis[np.argsort(-surprise, kind="stable")][: np.count_nonzero(surprise > 1)])
        axes = [axes[k] for k in wanted][: budget // (2 * len(_LADDER))]
    steps = _walk(linearizer, axes, _LADDER)
    steps = steps.take(_surprise(root, steps) > 1)
    # On each side of an input, the likeliest state in the event is kept, and the likeliest short of it.
    steps = steps.take(np.argsort(np.abs(steps.score), kind="stable"))
    steps = steps.take(np.unique([steps.axis, steps.score > 0, steps.margin >= 0], axis=1, return_index=True)[1])
    logits = np.zeros((len(space.owner), len(steps)))
    for column, (k, score) in enumerate(zip(steps.axis, steps.score, strict=True)):
        if not axes[k].is_shifted:
            logits[space.owner == axes[k].input, column] = score * axes[k].scores(space)
    planes = linearizer.at(steps.signals, steps.shift)
    return linearizer.aimed(planes.take(planes.solved), tilted(space, logits, steps.shift).take(planes.solved))


def _axes(linearizer: Linearizer, root: Planes) -> list[_Axis]:
    """List the axes, those that can move the most power first. Outages have a search of their own."""
    space, model = linearizer.space, linearizer.space.model
    axes = [_Axis(k, row, False) for k, (rows, _) in enumerate(space.tables) for row in rows.tolist()]
    axes += [_Axis(k, int(one.rows[0]), True) for k, one in enumerate(space.shifted) if len(one.rows)]
    maps = (model.injection_map, model.demand_map, model.generation_map, model.capacity_map)
    sizes = np.asarray(sum(abs(one).sum(axis=0) for one in maps))[:, None]
    reach = np.abs(through_products(model, root.signals, sizes)[:, 0]) * space.signal_std
    wanted = space.signal_std > 0
    wanted[space.switches] &= np.isnan(space.two_values[0, space.switches])
    return sorted((axis for axis in axes if wanted[axis.signal]), key=lambda axis: -reach[axis.signal])


def _walk(linearizer: Linearizer, axes: list[_Axis], targets: Floats) -> _Steps:
    """Solve each axis at the targets."""
    space = linearizer.space
    walks = [axis.walk(space, targets) for axis in axes]
    none = np.empty(0), np.empty((len(space.model.mean), 0)), np.empty((len(space.shifted), 0))
    scores, signals, shift = (np.concatenate(parts, axis=-1) for parts in zip(none, *walks, strict=True))
    axis = np.repeat(np.arange(len(axes)), [len(one[0]) for one in walks])
    return _Steps(axis, scores, signals, shift, linearizer.limit_state.margins(signals))


def _surprise(root: Planes, steps: _Steps) -> Floats:
    """Return how far the margins lie above the plane at the mean, in units of what counts as a surprise."""
    expected = np.nan_to_num(root.margin) + root.slopes[:, 0] @ (steps.signals - root.signals)
    scale = max(abs(np.nan_to_num(root.margin[0])), root.spread[0], 1e-9)
    return (np.minimum(steps.margin, scale) - np.minimum(expected, scale)) / (_SURPRISE * scale)


def scan_correlated(linearizer: Linearizer, plane: Planes, rng: np.random.Generator) -> DesignPoints:
    """Find on one plane the likeliest way to the level through each tail of each correlated, non-normal variable.

    One shift of the scores covers one such way, so each gets a law of its own.
    """
    space, slopes = linearizer.space, plane.slopes[:, 0]
    curved = [k for k, one in enumerate(space.shifted) if not one.transform.is_linear and slopes[one.rows].any()]
    reach = [np.abs(slopes * space.signal_std)[space.shifted[k].rows].sum() for k in curved]
    chosen = np.array(curved, dtype=np.intp)[np.argsort(np.negative(reach), kind="stable")[:_MOST_CORRELATED]]
    loadings, targets = space.loading[chosen].toarray().T, np.array([-_FINE_LADDER, _FINE_LADDER])
    others = space.loading @ rng.standard_normal((len(space.shifted), _OTHERS if len(chosen) else 0))
    margins = np.zeros((len(chosen), *targets.shape, others.shape[1]))
    for one, correlation, own in zip(space.shifted, space.loading @ loadings, others, strict=True):
        # Given its score, a chosen variable draws each other one along by their correlation.
        scores = own + correlation[:, None, None, None] * (targets[..., None] - others[chosen, None, None])
        margins += np.tensordot(slopes[one.rows], one.transform.at(scores), 1)
    if not len(chosen):
        return DesignPoints(plane, true_law(space)).take(slice(0))
    rest = Ray(space, true_law(space), space.terms(plane.slopes), np.zeros_like(plane.shift))
    mean = plane.margin[0] - slopes @ plane.signals[:, 0] + rest.mean[0] + margins.mean(axis=-1)
    log_mass = log_ndtr(mean / np.sqrt(margins.var(axis=-1) + rest.spread[0] ** 2 + 1e-18)) - targets**2 / 2
    variable, side = np.nonzero(log_mass.max(axis=-1) > log_mass.max() - _WORTH_NATS)
    shift = loadings[:, variable] * targets[side, log_mass.argmax(axis=-1)[variable, side]]
    start = tilted(space, np.zeros((len(space.owner), len(side))), shift)
    planes = linearizer.at(start.mean_signals(space), shift)
    return linearizer.aimed(planes.take(planes.solved), start.take(planes.solved))
