"""Anchors: solved states, each with the output's tangent plane there and the tilt that this plane calls for."""

from dataclasses import dataclass, fields, replace

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.grid.batch import Flows
from pfdf.inputs.linearize import Derivatives, by_signals
from pfdf.sampling.rare.limit_state import LimitState
from pfdf.sampling.rare.space import FORCED, Space

# No tilt goes further from the true law than this many nats, which is a probability of about 1e-15.
_DEEPEST = 32.0
_BISECTIONS = 13
_CELLS_AT_ONCE = 500_000
# Each standard deviation by which a plane falls short of the level counts as this many nats.
_SHORTFALL_NATS = 10.0


@dataclass(frozen=True, eq=False)
class Anchors:
    """The last axis of every array runs over the anchors.

    Attributes
    ----------
    signals, scores, off
        The state, and the switches that are off in it.
    margin, gradient
        How far the output lies past the level (NaN if unsolved), and its slopes by the features.
    spread
        The plane's standard deviation under the true law.
    tilt, means
        The tilt that keeps these switches off and centres the plane on the level, and the statistics' means under it.
    log_mass
        The saddlepoint estimate of the probability that these switches are off and the plane is past the level.
    vm, va, kind, closed
        The solved flow.
    """

    signals: Floats
    scores: Floats
    off: Bools
    margin: Floats
    gradient: Floats
    spread: Floats
    tilt: Floats
    means: Floats
    log_mass: Floats
    vm: Floats
    va: Floats
    kind: Ints
    closed: Bools

    def __len__(self) -> int:
        return len(self.margin)

    def __add__(self, other: "Anchors") -> "Anchors":
        names = [field.name for field in fields(self)]
        return Anchors(*(np.concatenate([getattr(self, name), getattr(other, name)], axis=-1) for name in names))

    @property
    def solved(self) -> Bools:
        return ~np.isnan(self.margin)

    def take(self, which: Ints | Bools | slice) -> "Anchors":
        return Anchors(*(getattr(self, field.name)[..., which] for field in fields(self)))

    def flow(self, k: int) -> Flows:
        """Return one solved anchor's flow."""
        parts = {name: getattr(self, name)[:, [k]] for name in ("vm", "va", "kind", "closed")}
        return Flows(**parts, solved=np.ones(1, dtype=bool), load_lost_mw=np.zeros(1))


class Surveyor:
    """Makes anchors, at one AC flow each."""

    def __init__(self, space: Space, judge: LimitState) -> None:
        self.space, self.judge, self.derivatives = space, judge, Derivatives(judge.evaluator)

    def survey(self, signals: Floats, scores: Floats, off: Bools) -> Anchors:
        """Solve states with exactly these switches off."""
        space = self.space
        signals, usual = signals.copy(), space.model.mean[space.switches, None]
        signals[space.switches] = np.where(
            off, 0.0, np.where(signals[space.switches] == 0, usual, signals[space.switches])
        )
        size = min(self.judge.at_once, max(_CELLS_AT_ONCE // (len(space.owner) + space.size + 1), 1))
        blocks = [slice(k, k + size) for k in range(0, signals.shape[1], size)]
        parts = [self._survey(signals[:, block], scores[:, block], off[:, block]) for block in blocks]
        return sum(parts[1:], parts[0])

    def _survey(self, signals: Floats, scores: Floats, off: Bools) -> Anchors:
        space, model = self.space, self.space.model
        margin, flows = self.judge.solve(signals)
        gradient, solved = np.zeros((len(model.surplus_map), len(margin))), np.flatnonzero(flows.solved)
        if len(solved):
            slopes = self.derivatives.gradient(signals[:, solved], flows.take(solved))
            gradient[:, solved] = self.judge.sign * np.nan_to_num(slopes)
        slopes, here = by_signals(model, signals, gradient), space.statistics(signals, scores)
        direction = space.direction(slopes, scores)
        # The plane is to be right on average round the scores, where a signal may be curved in its score.
        offset = np.nan_to_num(margin) + (slopes * (space.mean_signals(here) - signals)).sum(axis=0)
        base = np.zeros_like(direction)
        base[space.flags] = FORCED * off
        ray = Ray(space, base, direction)
        tilt, log_mass = ray.aim((direction * here).sum(axis=0) - offset)
        flow = flows.vm, flows.va, flows.kind, flows.closed
        return Anchors(signals, scores, off, margin, gradient, ray.spread, tilt, space.means(tilt), log_mass, *flow)

    def approach(self, anchors: Anchors, share: float) -> Anchors:
        """Move solved anchors a share of the way to the means of their tilts, or less where there is no solution."""
        space, moved, targets = self.space, anchors.take(slice(0)), self.space.mean_signals(anchors.means)
        for step in (share, share / 2, share / 4):
            if not len(anchors):
                break
            scores = anchors.scores + step * (anchors.means[space.scores] - anchors.scores)
            trial = self.survey(anchors.signals + step * (targets - anchors.signals), scores, anchors.off)
            moved, anchors, targets = (
                moved + trial.take(trial.solved),
                anchors.take(~trial.solved),
                targets[:, ~trial.solved],
            )
        return moved + anchors

    def held_voltage_slopes(self, anchor: Anchors, kind: Ints) -> Floats:
        """Return the output's slopes by the signals at one anchor, as they would be with other bus kinds."""
        gradient = self.derivatives.gradient(anchor.signals, replace(anchor.flow(0), kind=kind))
        return by_signals(self.space.model, anchor.signals, np.nan_to_num(gradient))


class Ray:
    """The tilts ``base + length * direction``, one ray in each column."""

    def __init__(self, space: Space, base: Floats, direction: Floats) -> None:
        self._space, self._base, self._direction = space, base, direction
        self._logits, self._values = space.logits(base), space.table @ direction
        self._normal_variance = (direction[space.scores] ** 2).sum(axis=0)
        self.spread = self._spread(np.zeros(direction.shape[1]))
        self._unit = np.divide(1, self.spread, out=np.zeros_like(self.spread), where=self.spread > 1e-12)

    def aim(self, target: Floats, deepest: Floats | float = _DEEPEST) -> tuple[Floats, Floats]:
        """Return the shortest tilts that bring ``direction . statistics`` to a mean of ``target``, within ``deepest``
        nats, and the logarithm of the probability of reaching the target under the true law."""
        start, low, high = self._moments(0 * self._unit)[0], np.full(len(target), -9.0), np.full(len(target), 5.0)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            mean, depth = self._moments(np.exp(middle) * self._unit)
            short = (mean < target) & (depth < deepest)
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        length = np.exp(high) * self._unit * (start < target)
        mean, depth = self._moments(length)
        shortfall = np.minimum(np.maximum(target - mean, 0) / np.maximum(self.spread, 1e-12), 1e3)
        log_mass = -depth - np.log1p(length * self._spread(length) * np.sqrt(2 * np.pi)) - _SHORTFALL_NATS * shortfall
        return self._base + length * self._direction, log_mass

    def _moments(self, length: Floats) -> tuple[Floats, Floats]:
        """Return the mean along the direction, and the tilted law's divergence from the true one in nats."""
        logits = self._logits + length * self._values
        probability, constant = self._space.normalise(logits)
        depth = (probability * (logits - np.log(self._space.probability)[:, None])).sum(axis=0) - constant
        shift = length * self._normal_variance
        return (probability * self._values).sum(axis=0) + shift, depth + length * shift / 2

    def _spread(self, length: Floats) -> Floats:
        space = self._space
        probability, _ = space.normalise(self._logits + length * self._values)
        centred = self._values - np.add.reduceat(probability * self._values, space.first)[space.owner]
        return np.sqrt((probability * centred**2).sum(axis=0) + self._normal_variance)
