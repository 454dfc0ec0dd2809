"""Measure the tables of a `Guess` by exact flows: each coordinate alone, each outage alone, and the likely pairs."""

from dataclasses import replace

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.analytic.exact.flows import Workers, blocks, task_size
from pfdf.analytic.exact.guess import MODULI, Guess, Pairs
from pfdf.analytic.exact.space import States, StateSpace
from pfdf.grid.outputs import Outputs
from pfdf.inputs.compiled import CompiledEvaluator
from pfdf.inputs.model import FiniteInput

# A coordinate with one signal and more than a few states is solved at these shares of its law, less the one nearest the
# centre, and interpolated. Among many coordinates none bends far, and a parabola saves a third of the flows.
_FEW_STATES, _CUBIC, _PARABOLA, _MANY_COORDINATES = 6, (1e-3, 0.25, 0.75, 1 - 1e-3), (1e-3, 0.5, 1 - 1e-3), 50
# An outage's effect is regressed on at most this many functions of the first coordinate, from this many flows each.
_MOST_BASIS, _FLOWS_PER_BASIS = 8, 3
_COMMON_OUTAGE = 0.01
# The basis does not follow the other coordinates, which are taken to change an effect by this share of it.
_UNFOLLOWED_SHARE = 0.25
# Pairs of outages are solved at so many states, likeliest first, down to this probability, on this share of the flows.
_PAIR_ANCHORS, _LEAST_PAIR, _PAIR_SHARE = 3, 1e-7, 0.1


def least_work(space: StateSpace) -> int:
    """Return the work, in flows, below which a guess is not worth measuring. Each coordinate slows every round too."""
    return len(space.outages) + 8 * (len(space.coordinates) - 1)


class Meter:
    """Measures the guess of an evaluator's outputs, which must list the moduli first."""

    def __init__(self, space: StateSpace, evaluator: CompiledEvaluator, workers: Workers) -> None:
        self._space, self._workers, outputs = space, workers, evaluator.outputs
        self._modulus = np.isin(outputs.kinds, MODULI)
        kinds = np.concatenate([outputs.kinds, np.repeat(["p", "q"], self._modulus.sum())])
        positions = np.concatenate([outputs.positions, *[outputs.positions[self._modulus]] * 2])
        self._evaluator = evaluator.of(Outputs(("",) * len(kinds), kinds, positions))

    def guess(self, flows: int, centre: States | None = None) -> Guess:
        """Measure round a centre, by default the typical state with nothing out. The outages may take ``flows``."""
        space, none = self._space, np.empty(0, dtype=np.intp)
        rows, out = (space.typical, none) if centre is None else (centre.rows[0], centre.outage)
        background = self.background(rows, out)
        # An outage that is there in many states gets more flows than a rare one.
        common = space.outages.probability > _COMMON_OUTAGE
        each = np.maximum(flows // max(len(common), 1), common * (flows // (4 * max(common.sum(), 1))))
        basis, anchors = np.ones((space.starts[1], 1), np.float32), rows[:1]
        if space.has_rows or space.coordinates[0].cycle_h is not None:
            basis, anchors = _basis(space.coordinates[0], int(each.max(initial=1)))
        places = np.tile(rows, (len(anchors), 1))
        places[:, 0] = anchors
        effects, sizes, singles = self._outages(places, out, background[anchors], basis[anchors], each)
        pairs = self._pairs(places[: singles.shape[1]], background[anchors], singles, flows * (centre is None))
        if not space.has_rows:
            sizes[1] += np.float32(_UNFOLLOWED_SHARE) * sizes[0]
        background[: space.starts[1]] -= basis @ effects[out].sum(axis=0)
        return Guess(
            space=space,
            modulus=self._modulus,
            background=background,
            basis=basis,
            effects=effects.reshape(-1, background.shape[1]),
            size=sizes[0],
            misfit=sizes[1],
            pairs=pairs,
        )

    def _channels(self, rows: Ints, out: Ints, changed: Ints | None = None) -> np.ndarray:
        """Solve states with the outages ``out``, and then those ``changed`` (states by some) switched."""
        count, size = len(self._modulus), len(self._space.outages)
        outages = np.hstack(
            [np.tile(out, (len(rows), 1)), np.empty((len(rows), 0), np.intp) if changed is None else changed]
        )
        keys, times = np.unique(size * np.arange(len(rows))[:, None] + outages, return_counts=True)
        states, moduli = States(rows, *np.divmod(keys[times == 1], max(size, 1))), int(self._modulus.sum())
        found, runs = np.empty((len(rows), count + moduli), np.float32), list(blocks(len(rows), task_size(self._space)))
        for some, exact in zip(
            runs,
            self._workers.solve(self._space, self._evaluator, map(states.take, runs), nearby=not self._space.has_rows),
            strict=True,
        ):
            # The channels of a modulus point the way of the power at the from end.
            values, p, q = np.split(exact.values, [count, count + moduli])
            scale = values[:moduli] / np.maximum(np.sqrt(p * p + q * q), 1e-12)
            found[some] = np.vstack([scale * p, values[moduli:], scale * q]).T
        return found

    def background(self, centre: Ints, out: Ints) -> np.ndarray:
        """Move each coordinate alone. Copies of a chain that stand at the same state share their interpolation."""
        space, known = self._space, dict[tuple[int, int], _Nodes]()
        shares, nodes = _CUBIC if len(space.coordinates) < _MANY_COORDINATES else _PARABOLA, []
        for one, at in zip(space.coordinates, (centre - space.starts[:-1]).tolist(), strict=True):
            key = id(one.values), at
            nodes.append(known[key] if key in known else known.setdefault(key, _Nodes(one, at, shares)))
        moved = np.repeat(np.arange(len(nodes)), [len(some.states) for some in nodes])
        rows = np.tile(centre, (len(moved) + 1, 1))
        rows[np.arange(len(moved)), moved] = space.starts[moved] + np.concatenate([some.states for some in nodes])
        found = self._channels(rows, out)
        middle = found[-1].copy() if np.isfinite(found[-1, 0]) else np.nan_to_num(np.fmax.reduce(found))
        found -= middle
        changes = np.split(found, np.cumsum([len(some.states) for some in nodes]))
        tables = [some.table(change) for some, change in zip(nodes, changes, strict=False)]
        tables[0] += middle
        return tables[0] if len(tables) == 1 else np.vstack(tables)

    def _outages(
        self, places: Ints, out: Ints, plain: np.ndarray, basis: np.ndarray, each: Ints
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Switch each outage alone at some places, where the channels are ``plain`` without that, and regress.

        ``each`` holds the most places for each outage. Return the effects (outages by functions by channels), their
        size and misfit, and their values at the first places.
        """
        each, count = each.clip(1, len(places)), len(self._space.outages)
        effects = np.zeros((count, basis.shape[1], plain.shape[1]), np.float32)
        singles = np.empty((count, each.min(initial=min(len(places), _PAIR_ANCHORS)), plain.shape[1]), np.float32)
        sizes = np.empty((2, count, len(self._modulus)), np.float32)
        for used in np.unique(each).tolist():
            group, functions = (
                np.flatnonzero(each == used),
                basis[:used, : None if used == len(places) else _width(used)],
            )
            fit = np.linalg.pinv(functions, rcond=1e-3)
            for at in blocks(len(group), max(16 * task_size(self._space) // used, 1)):
                some = group[at]
                found = self._channels(np.tile(places[:used], (len(some), 1)), out, np.repeat(some, used)[:, None])
                change = _filled(found.reshape(len(some), used, -1) - plain[:used])
                change[np.isin(some, out)] *= -1
                effects[some, : len(fit)], singles[some] = (fitted := fit @ change), change[:, : singles.shape[1]]
                sizes[:, some] = self._size(change), self._size(change - functions @ fitted)
        return effects, sizes, singles

    def _pairs(self, places: Ints, plain: np.ndarray, singles: np.ndarray, flows: int) -> Pairs:
        """Measure what the likeliest pairs of outages do together beyond what they do apart."""
        probability, most = self._space.outages.probability, int(_PAIR_SHARE * flows) // len(places)
        # The likeliest pairs lie under a hyperbola in the ranks of their two outages.
        order = np.argsort(-probability, kind="stable")
        partners = (
            np.minimum(4 * most // np.arange(1, len(order) + 1), len(order)) - np.arange(1, len(order) + 1)
        ).clip(0)
        first = np.repeat(np.arange(len(order)), partners)
        pairs = np.sort(
            order[np.column_stack([first, first + 1 + np.arange(len(first)) - (np.cumsum(partners) - partners)[first]])]
        )
        chance = probability[pairs].prod(axis=1)
        pairs = pairs[np.argsort(-chance, kind="stable")[: min(most, np.count_nonzero(chance > _LEAST_PAIR))]]
        pairs = pairs[np.lexsort(pairs.T[::-1])]
        found = self._channels(np.tile(places, (len(pairs), 1)), order[:0], np.repeat(pairs, len(places), axis=0))
        together = _filled(found.reshape(len(pairs), len(places), plain.shape[1]) - plain[: len(places)])
        extra = together - singles[pairs].sum(axis=1)
        effect = extra.mean(axis=1)
        doubt = self._size(extra - effect[:, None]) + np.float32(0.2) * self._size(effect[:, None])
        return Pairs(len(order) * pairs[:, 0] + pairs[:, 1], effect, doubt)

    def _size(self, change: np.ndarray) -> np.ndarray:
        """Return the root mean square, over the middle axis, of the change of each output's channels."""
        square, count = (change * change).mean(axis=1), len(self._modulus)
        square[:, : square.shape[1] - count] += square[:, count:]
        return np.sqrt(square[:, :count])


def remeasured(guess: Guess, output: int, own: Guess) -> Guess:
    """Return a guess in which one output has the tables of ``own``, and no effects of pairs."""
    channels = [output, len(guess) + output][: own.background.shape[1]]
    guess.background[:, channels], guess.effects[:, channels] = own.background, own.effects
    guess.size[:, output], guess.misfit[:, output] = own.size[:, 0], own.misfit[:, 0]
    guess.pairs.effect[:, channels] = 0
    return replace(guess)


def _filled(change: np.ndarray) -> np.ndarray:
    """Fill in the places with no solution. Close to collapse an effect grows fast, so twice the largest stands in."""
    for k in np.flatnonzero(np.isnan(change[..., 0]).any(axis=1)):
        largest = np.nan_to_num(change[k, np.nan_to_num(np.abs(change[k]).sum(axis=1)).argmax()])
        change[k, np.isnan(change[k, :, 0])] = 2 * largest
    return change


class _Nodes:
    """The states at which a coordinate is solved, and the way from those to all its states."""

    def __init__(self, one: FiniteInput, centre: int, shares: tuple[float, ...]) -> None:
        self._one, self.states, self._powers = one, np.arange(len(one.probability)), np.empty((0, 0))
        if one.width == 1 and one.cycle_h is None and len(one.probability) > _FEW_STATES:
            x, order = one.values[:, 0] - one.values[centre, 0], np.argsort(one.values[:, 0], kind="stable")
            nodes = order[np.searchsorted(np.cumsum(one.probability[order]), shares).clip(0, len(order) - 1)]
            nodes = np.delete(nodes, np.abs(x[nodes]).argmin())
            nodes = nodes[np.unique(x[nodes], return_index=True)[1]]
            self.states = nodes[x[nodes] != 0]
            x /= np.abs(x[self.states]).max(initial=1e-300)
            # Beyond its nodes a polynomial soon goes astray, so only its linear term goes on.
            within = x.clip(x[self.states].min(initial=0), x[self.states].max(initial=0))
            self._powers = np.column_stack([x, within**2, within**3])
            self._weights = self._interpolation(self.states)

    def table(self, change: np.ndarray) -> np.ndarray:
        """Return the change in every state. Where there is no solution, the states that have one stand in."""
        solved, values = np.isfinite(change[:, 0]), self._one.values
        if self._powers.size:
            return (self._weights if solved.all() else self._interpolation(self.states[solved])) @ change[solved]
        for state in np.flatnonzero(~solved):
            distance = np.where(solved, ((values - values[state]) ** 2).sum(axis=1), np.inf)
            change[state] = change[distance.argmin()] if solved.any() else 0.0
        return change

    def _interpolation(self, nodes: Ints) -> np.ndarray:
        powers = self._powers[:, : len(nodes)]
        return (powers @ np.linalg.pinv(powers[nodes])).astype(np.float32)


def _width(flows: int) -> int:
    """Return the functions that so many flows can fit."""
    return int(np.clip(max(min(flows - 1, 2), flows // _FLOWS_PER_BASIS), 1, _MOST_BASIS))


def _basis(first: FiniteInput, flows: int) -> tuple[np.ndarray, Ints]:
    """Return functions of the first coordinate's states, and the states at which each outage is solved.

    The functions are a constant, the principal components and the square of the first. The first states lie high, low
    and in the middle of that component, and each of the others is the farthest from all before it.
    """
    x = (first.values - first.mean) / (np.abs(first.values).max(axis=0, initial=0) + 1e-300)
    spread, axes = np.linalg.eigh((x.T * first.probability) @ x)
    kept = np.flatnonzero(spread > 1e-6 * spread.max(initial=0))[::-1]
    if not len(kept):
        return np.ones((len(x), 1), np.float32), np.zeros(1, dtype=np.intp)
    scores = x @ axes[:, kept] / np.sqrt(spread[kept])
    width = _width(flows)
    functions = np.column_stack([np.ones(len(x)), scores[:, :3], scores[:, :1] ** 2, scores[:, 3:_MOST_BASIS]])[
        :, :width
    ]
    count, order = (
        int(np.clip(flows, 1, _FLOWS_PER_BASIS * functions.shape[1])),
        np.argsort(scores[:, 0], kind="stable"),
    )
    shares: Floats = np.array([0.5, 0.97, 0.03, 0.85, 0.15, 0.7, 0.3])[: min(count, max(count // 3, 3))]
    anchors = list(dict.fromkeys(order[np.searchsorted(np.cumsum(first.probability[order]), shares)].tolist()))
    weighed = (scores * spread[kept] ** 0.25)[:, : max(width - 2, 1)]
    distance = np.min([((weighed - weighed[at]) ** 2).sum(axis=1) for at in anchors], axis=0)
    while len(anchors) < count and distance.max() > 0:
        anchors.append(int(distance.argmax()))
        distance = np.minimum(distance, ((weighed - weighed[anchors[-1]]) ** 2).sum(axis=1))
    return functions.astype(np.float32), np.array(anchors)
