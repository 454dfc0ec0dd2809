"""From anchors to a sampling design: a defensive mixture of tilts, and a guess at each draw's margin."""

from dataclasses import dataclass

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.sampling.rare.design_points import Anchors, Surveyor
from pfdf.sampling.rare.space import FORCED, Draws, Mixture, Space

# The mixture's shares: the anchors' tilts; those tilts at half length; the true law, which bounds every weight; the
# tilts with further outages made likely; and the outages that had no solution at the mean.
_ANCHORS, _HALFWAY, _TRUE_LAW, _MORE_OUTAGES, _UNSOLVED = 0.8, 0.1, 0.04, 0.15, 0.05
_ANCHORS_VARIED = 12
_ANCHORS_CURVED = 16
_FEATURES_CURVED = 256
# A guessed hit is not trusted if its weight is this many times a usual hit's, or the event's probability.
_OVER_USUAL, _OVER_PROBABILITY = 100.0, 300.0
LARGEST_BATCH = 8000
_STATISTICS_A_BATCH = 4_000_000
# How a draw's margin was guessed: by a quadratic, by a plane, or by an anchor with fewer outages.
QUADRATIC, PLANE, OTHER_OUTAGES = range(3)


@dataclass(frozen=True, eq=False)
class Guesses:
    """For each draw: its signals, its likelihood ratio, and the guess at its margin, with its anchor and its sort.

    ``hit`` marks the guessed hits, but not those whose weight shows that they lie far from every anchor.
    """

    signals: Floats
    weight: Floats
    margin: Floats
    anchor: Ints
    sort: Ints
    hit: Bools


class Design:
    """The law to draw from, and the anchors' local models of the output. ``anchors`` come heaviest first.

    ``scale`` is a rough value of the event's probability, or infinity if none is known yet.
    """

    def __init__(self, surveyor: Surveyor, anchors: Anchors, scale: float) -> None:
        self._scale = scale
        self.space, self._anchors = surveyor.space, anchors.take(anchors.solved)
        self.mixture = Mixture(self.space, *_components(self.space, self._anchors, anchors.take(~anchors.solved)))
        self.batch_size = int(np.clip(_STATISTICS_A_BATCH // (self.space.size + 1), 500, LARGEST_BATCH))
        self._centres = self.space.model.features(self._anchors.signals)
        sizes: Floats = abs(surveyor.derivatives.injection_map).sum(axis=0)
        self._curved = np.argsort(-sizes, kind="stable")[: min(_FEATURES_CURVED, np.count_nonzero(sizes))]
        self._hessians = [
            surveyor.judge.sign
            * surveyor.derivatives.hessian(self._anchors.signals[:, [k]], self._anchors.flow(k), self._curved)
            for k in range(min(len(self._anchors), _ANCHORS_CURVED))
        ]

    def guess(self, draws: Draws) -> Guesses:
        """Weigh the draws (Huang et al. 2018, eq. 19), and guess their margins without any flow."""
        space, anchors, signals = self.space, self._anchors, self.space.signals(draws)
        statistics = space.statistics(signals, draws.scores)
        densities = self.mixture.log_densities(statistics)
        top = densities.max(axis=0)
        weight = np.exp(-top) / np.exp(densities - top).sum(axis=0)
        if not len(anchors):
            nowhere = np.full(len(draws), -1)
            return Guesses(
                signals, weight, nowhere.astype(float), nowhere, np.full(len(draws), OTHER_OUTAGES), nowhere > 0
            )
        # A draw goes to the likeliest anchor among those that have the most of its outages.
        outages = anchors.off.sum(axis=0)
        nearest = np.argmax(densities[: len(anchors)] + outages[:, None] * FORCED / 4, axis=0)
        sort = np.where(nearest < len(self._hessians), QUADRATIC, PLANE)
        sort[(anchors.off[:, nearest] != statistics[space.flags]).any(axis=0)] = OTHER_OUTAGES
        margins = self._margins(signals, nearest)
        hit = (margins >= 0) & (weight <= _OVER_PROBABILITY * self._scale)
        if hit.any():
            hit &= weight <= _OVER_USUAL * np.quantile(weight[hit], 0.75)
        return Guesses(signals, weight, margins, nearest, sort, hit)

    def _margins(self, signals: Floats, nearest: Ints) -> Floats:
        steps = self.space.model.features(signals) - self._centres[:, nearest]
        rise, bend = (self._anchors.gradient[:, nearest] * steps).sum(axis=0), np.zeros(len(nearest))
        for k, hessian in enumerate(self._hessians):
            own = steps.compress(nearest == k, axis=1)[self._curved]
            bend[nearest == k] = (own * (hessian @ own)).sum(axis=0) / 2
        # A parabola comes back up far behind its anchor, where the output does not.
        bend = np.minimum(bend, np.abs(rise) / 2 + self._anchors.spread[nearest])
        return self._anchors.margin[nearest] + rise + bend


def _components(space: Space, anchors: Anchors, unsolved: Anchors) -> tuple[Floats, Floats]:
    """Return the mixture's tilts, the solved anchors' first, and their shares."""
    shares, varied = _shares(anchors.log_mass), anchors.tilt[:, :_ANCHORS_VARIED]
    halfway = varied / 2
    halfway[space.flags] = varied[space.flags]
    groups = [
        (anchors.tilt, _ANCHORS * shares),
        (halfway, _HALFWAY * _shares(anchors.log_mass[:_ANCHORS_VARIED])),
        (np.zeros((space.size, 1)), np.array([_TRUE_LAW])),
        (unsolved.tilt, _UNSOLVED * _shares(unsolved.log_mass)),
    ]
    if len(space.switches):
        more = np.column_stack([varied, np.zeros(space.size)])
        usual = space.means(np.zeros((space.size, 1)))[space.flags]
        more[space.flags] += np.log1p(1 / (len(space.switches) * usual))
        groups.append((more, _MORE_OUTAGES * np.append(0.7 * _shares(anchors.log_mass[:_ANCHORS_VARIED]), 0.3)))
    return np.hstack([tilts for tilts, _ in groups]), np.concatenate([shares for _, shares in groups])


def _shares(log_mass: Floats) -> Floats:
    """Share by mass, and partly by its square root, in case the masses are misjudged."""
    mass = np.exp(np.maximum(log_mass - log_mass.max(initial=-np.inf), -20))
    return 0.6 * mass / mass.sum() + 0.4 * np.sqrt(mass) / np.sqrt(mass).sum()
