"""A cheap model of how far each state lies past each limit. It only chooses states: exact flows judge them.

The guess adds up effects that exact flows measure one at a time::

    output = centre + sum over coordinates i of T_i(state of i) + sum over outages k of E_k . basis(first coordinate)

The first coordinate is the series, if there is one, so an outage's effect follows the load. A branch's apparent power,
loading or current is the modulus of two such sums, one along P and one along Q, since only those add up.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pfdf._core import sampled_baseline as kernel
from pfdf._core.dispatch import fastest
from pfdf._types import Bools, Floats, Ints
from pfdf.analytic.exact.choices import summed_rows
from pfdf.analytic.exact.flows import Workers, blocks, task_size
from pfdf.analytic.exact.moves import Move
from pfdf.analytic.exact.space import States, StateSpace, intact
from pfdf.grid.outputs import Outputs
from pfdf.inputs.compiled import CompiledEvaluator
from pfdf.inputs.model import FiniteInput

_Channels = Callable[[States], np.ndarray]
MODULI = ("s", "loading", "i")
# A coordinate with one signal is solved at these scores of its law, and interpolated by a cubic through the centre.
_NODE_TAILS = (1e-3, 0.15, 1 - 1e-3)
_FEW_STATES = 6
# An outage's effect is regressed on at most this many functions of the first coordinate, from this many flows each.
_MOST_BASIS, _FLOWS_PER_BASIS = 8, 3
# The doubt of a guess, before `settle` scales it to the errors seen: shares of the background's standard deviation,
# of each outage's effect, and of the geometric mean of the effects of two.
_BACKGROUND_DOUBT, _OUTAGE_DOUBT, _INTERACTION_DOUBT = 0.1, 0.03, 0.3


class Margins(NamedTuple):
    """A guess in many states: states by channels, and then states by outputs."""

    channels: np.ndarray
    margin: np.ndarray
    doubt: np.ndarray
    near: Bools


@dataclass(frozen=True, eq=False, kw_only=True)
class Guess:
    """The tables of the guess, in single precision. Their columns are *channels*: one for each output, and then a
    second for each modulus.

    Attributes
    ----------
    modulus
        Which outputs are moduli. They come first.
    background : (states of all coordinates, channels)
        The first coordinate's rows include the centre.
    basis : (states of the first coordinate, functions)
    effects : (outages times functions, channels)
    size, misfit : (outages, outputs)
        The root mean square of each outage's effect, and of what the basis leaves of it.
    """

    space: StateSpace
    modulus: Bools
    background: np.ndarray
    basis: np.ndarray
    effects: np.ndarray
    size: np.ndarray
    misfit: np.ndarray

    def __len__(self) -> int:
        return len(self.modulus)

    def take(self, outputs: Ints) -> "Guess":
        """Return the guess of some outputs, which must list the moduli first."""
        modulus = self.modulus[outputs]
        channels = np.append(outputs, len(self) + outputs[modulus])
        tables = {name: getattr(self, name).take(channels, axis=1) for name in ("background", "effects")}
        tables |= {name: getattr(self, name).take(outputs, axis=1) for name in ("size", "misfit")}
        return replace(self, modulus=modulus, **tables)

    def channels(self, states: States) -> np.ndarray:
        """Return states by channels."""
        sums = summed_rows(self.background, states.rows)
        fastest(kernel.add_rows)(
            self.effects,
            starts=states.outage_starts,
            first_row=self.basis.shape[1] * states.outage,
            factors=self.basis,
            factor_row=states.rows[:, 0].copy(),
            clear=False,
            sums=sums,
        )
        return sums

    def change(self, states: States, move: Move, state: Ints, channel: Ints) -> np.ndarray:
        """Return what a move adds to some channels of some states. It moves coordinates alone, or outages alone."""
        first = self.basis[states.rows[:, 0]]
        if (move.coordinate < 0).any():
            change = np.zeros(len(state), np.float32)
            starts, outage, factors = (
                np.arange(len(states) + 1),
                move.outage,
                first * move.sign[:, None].astype(np.float32),
            )
        else:
            now, width = states.rows[np.arange(len(states)), move.coordinate], self.background.shape[1]
            change = self.background.take((width * move.row)[state] + channel) - self.background.take(
                (width * now)[state] + channel
            )
            if move.coordinate.any() or self.basis.shape[1] == 1:
                return change
            starts, outage, factors = states.outage_starts, states.outage, self.basis[move.row] - first
        fastest(kernel.add_entries)(
            self.effects,
            starts=starts,
            first_row=self.basis.shape[1] * outage,
            factors=factors,
            state=state,
            column=channel,
            sums=change,
        )
        return change

    def margins(self, states: States, level: Floats, sign: Floats, scale: Floats, reach: float) -> Margins:
        """Guess ``sign * (output - level)``. Its doubt is multiplied by ``scale``, and it is near within ``reach`` doubts."""
        shape = len(states), len(self)
        found = Margins(self.channels(states), *np.empty((2, *shape), np.float32), np.empty(shape, dtype=bool))
        fastest(kernel.near_limits)(
            found.channels,
            summed_rows(self._doubts, states.outage, states.outage_starts),
            level=level.astype(np.float32),
            sign=sign.astype(np.float32),
            least_doubt=self._least_doubt,
            scale=scale.astype(np.float32),
            reach=reach,
            margin=found.margin,
            doubt=found.doubt,
            near=found.near.view(np.uint8),
        )
        return found

    def outputs(self, channels: np.ndarray) -> np.ndarray:
        """Return states by outputs."""
        values, across = channels[:, : len(self)].copy(), channels[:, len(self) :]
        along = values[:, : across.shape[1]]
        along[:] = np.sqrt(along * along + across * across)
        return values

    @cached_property
    def variance(self) -> Floats:
        """The variance that each coordinate gives each output's channels: coordinates by outputs."""
        space = self.space
        entries = (space.probability, np.arange(len(space.probability)), space.starts)
        mean = sparse.csr_array(entries)
        centred = self.background - np.repeat(mean @ self.background, np.diff(space.starts), axis=0).astype(np.float32)
        variance = mean @ (centred * centred)
        variance[:, : self.modulus.sum()] += variance[:, len(self) :]
        return variance[:, : len(self)]

    @cached_property
    def _least_doubt(self) -> np.ndarray:
        spread = np.sqrt(self.variance.sum(axis=0))
        share = _BACKGROUND_DOUBT if len(self.variance) > 1 else 1e-3
        return (share * spread + 1e-7 * np.maximum(np.abs(self.background[0, : len(self)]), 1)).astype(np.float32)

    @cached_property
    def _doubts(self) -> np.ndarray:
        """What each outage adds to the sums of `kernel.near_limits`: the last two give the products of pairs."""
        paired = np.float32(_INTERACTION_DOUBT) * self.size
        return np.hstack([self.misfit + np.float32(_OUTAGE_DOUBT) * self.size, paired, paired**2])


def flows_needed(space: StateSpace) -> int:
    """Return the flows that a guess takes at the least, beyond those of the first coordinate."""
    return len(space.outages) + sum(len(_nodes(one, 0)) for one in space.coordinates[1:])


def measure(space: StateSpace, evaluator: CompiledEvaluator, workers: Workers, outage_flows: int) -> Guess:
    """Measure the guess of an evaluator's outputs, which must list the moduli first.

    ``outage_flows`` may be spent on the outages together.
    """
    modulus, outputs = np.isin(evaluator.outputs.kinds, MODULI), evaluator.outputs
    count = int(modulus.sum())
    kinds = np.concatenate([outputs.kinds, ["p"] * count, ["q"] * count])
    positions = np.concatenate([outputs.positions, *[outputs.positions[modulus]] * 2])
    with_angles = CompiledEvaluator(space.model, Outputs(("",) * len(kinds), kinds, positions), flow=evaluator.flow)

    def channels(states: States) -> np.ndarray:
        parts = (states.take(some) for some in blocks(len(states), task_size(space)))
        found = np.empty((len(states), len(outputs) + count), np.float32)
        for some, exact in zip(
            blocks(len(states), task_size(space)), workers.solve(space, with_angles, parts), strict=True
        ):
            size, p, q = (
                exact.values[:count],
                exact.values[len(outputs) :][:count],
                exact.values[len(outputs) + count :],
            )
            scale = size / np.maximum(np.sqrt(p * p + q * q), 1e-12)
            found[some] = np.vstack([scale * p, exact.values[count : len(outputs)], scale * q]).T
        return found

    background = _background(space, channels)
    basis, anchors = _basis(space.coordinates[0], outage_flows // max(len(space.outages), 1))
    effects, size, misfit = _outage_effects(space, channels, background[anchors], basis, anchors, len(outputs))
    return Guess(
        space=space, modulus=modulus, background=background, basis=basis, effects=effects, size=size, misfit=misfit
    )


def _background(space: StateSpace, channels: _Channels) -> np.ndarray:
    """Move each coordinate alone. Where that has no solution, the nearest state that has one stands in."""
    typical = space.typical - space.starts[:-1]
    nodes = [_nodes(one, at) for one, at in zip(space.coordinates, typical, strict=True)]
    moved = np.repeat(np.arange(len(nodes)), [len(some) for some in nodes])
    rows = np.tile(space.typical, (len(moved) + 1, 1))
    rows[np.arange(len(moved)), moved] = space.starts[moved] + np.concatenate(nodes)
    found = channels(intact(rows))
    centre = found[-1].copy() if np.isfinite(found[-1, 0]) else np.nan_to_num(np.fmax.reduce(found))
    tables, first = [], 0
    for one, some, at in zip(space.coordinates, nodes, typical, strict=True):
        change = found[first : first + len(some)]
        change -= centre
        tables.append(_interpolated(one, some, at, change))
        first += len(some)
    tables[0] += centre
    return tables[0] if len(tables) == 1 else np.vstack(tables)


def _nodes(one: FiniteInput, typical: int) -> Ints:
    """Return the states of a coordinate to solve."""
    if one.width != 1 or one.cycle_h is not None or len(one.probability) <= _FEW_STATES:
        return np.arange(len(one.probability))
    order = np.argsort(one.values[:, 0], kind="stable")
    nodes = order[np.searchsorted(np.cumsum(one.probability[order]), _NODE_TAILS).clip(0, len(order) - 1)]
    nodes = nodes[np.unique(one.values[nodes, 0], return_index=True)[1]]
    return nodes[one.values[nodes, 0] != one.values[typical, 0]]


def _interpolated(one: FiniteInput, nodes: Ints, typical: int, change: np.ndarray) -> np.ndarray:
    solved = np.isfinite(change[:, 0])
    if len(nodes) == len(one.probability):
        for state in np.flatnonzero(~solved):
            distance = np.where(solved, ((one.values - one.values[state]) ** 2).sum(axis=1), np.inf)
            change[state] = change[distance.argmin()] if solved.any() else 0.0
        return change
    x = one.values[:, 0] - one.values[typical, 0]
    x /= np.abs(x[nodes]).max(initial=1e-300)
    # Beyond its nodes a polynomial soon goes astray, so only its linear term goes on.
    powers = np.column_stack([x, x.clip(-1, 1) ** 2, x.clip(-1, 1) ** 3])[:, : solved.sum()]
    return (powers @ np.linalg.pinv(powers[nodes[solved]])).astype(np.float32) @ change[solved]


def _basis(first: FiniteInput, flows: int) -> tuple[np.ndarray, Ints]:
    """Return functions of the first coordinate's states, and the states at which each outage is solved.

    The functions are a constant, the principal components and the square of the first. Half of the states are spread
    by probability along that first component, and the others are those farthest from all chosen so far.
    """
    x = (one := first.values - first.mean) / (np.abs(first.values).max(axis=0, initial=0) + 1e-300)
    spread, axes = np.linalg.eigh((x.T * first.probability) @ x)
    kept = np.flatnonzero(spread > 1e-6 * spread.max(initial=0))[::-1]
    scores = x @ axes[:, kept] / np.sqrt(spread[kept]) if len(kept) else 0 * one[:, :0]
    functions = np.column_stack([np.ones(len(x)), scores[:, :1], scores[:, 1:3], scores[:, :1] ** 2, scores[:, 3:]])
    width = int(np.clip(min(flows - 1, max(flows // _FLOWS_PER_BASIS, 2)), 1, min(_MOST_BASIS, len(x))))
    functions = functions[:, :width]
    count = max(min(flows, _FLOWS_PER_BASIS * functions.shape[1]), 1)
    if count >= len(x) or not len(kept):
        return functions.astype(np.float32), np.arange(min(count, len(x)))
    order = np.argsort(scores[:, 0], kind="stable")
    shares = (np.arange(half := (count + 1) // 2) + 0.5) / half
    anchors = list(dict.fromkeys(order[np.searchsorted(np.cumsum(first.probability[order]), shares)].tolist()))
    weighed = (scores * spread[kept] ** 0.25)[:, : max(width - 2, 1)]
    distance = np.min([((weighed - weighed[at]) ** 2).sum(axis=1) for at in anchors], axis=0)
    while len(anchors) < count and distance.max() > 0:
        anchors.append(int(distance.argmax()))
        distance = np.minimum(distance, ((weighed - weighed[anchors[-1]]) ** 2).sum(axis=1))
    return functions.astype(np.float32), np.array(anchors)


def _outage_effects(
    space: StateSpace, channels: _Channels, plain: np.ndarray, basis: np.ndarray, anchors: Ints, outputs: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Solve each outage alone at the anchors, where the channels with nothing out are ``plain``, and regress."""
    count, fit = len(space.outages), np.linalg.pinv(basis[anchors], rcond=1e-3)
    effects = np.empty((count, basis.shape[1], plain.shape[1]), np.float32)
    size, misfit = np.empty((2, count, outputs), np.float32)
    for some in blocks(count, max(16 * task_size(space) // len(anchors), 1)):
        rows = np.tile(space.typical, (len(some) * len(anchors), 1))
        rows[:, 0] = np.tile(anchors, len(some))
        states = States(rows, np.arange(len(rows)), np.repeat(some, len(anchors)))
        change = channels(states).reshape(len(some), len(anchors), -1) - plain
        for k in np.flatnonzero(np.isnan(change[..., 0]).any(axis=1)):
            # Close to collapse the effect grows fast, so twice the largest one that was solved stands in.
            largest = np.nan_to_num(change[k, np.nan_to_num(np.abs(change[k]).sum(axis=1)).argmax()])
            change[k, np.isnan(change[k, :, 0])] = 2 * largest
        effects[some] = fit @ change
        for table, part in ((size, change), (misfit, change - basis[anchors] @ effects[some])):
            square = (part * part).mean(axis=1)
            square[:, : square.shape[1] - outputs] += square[:, outputs:]
            table[some] = np.sqrt(square[:, :outputs])
    return effects.reshape(-1, plain.shape[1]), size, misfit
