"""A cheap model of how far each state lies past each limit. It only chooses states: exact flows judge them.

The guess adds up effects that exact flows measure one at a time::

    output = centre + sum over coordinates i of T_i(state of i) + sum over outages k of E_k . basis(first coordinate)

The first coordinate is the series, if there is one, so an outage's effect follows the load. A branch's apparent power,
loading or current is the modulus of two such sums, one along P and one along Q, since only those add up. The
likeliest pairs of outages add what they do together beyond what they do apart.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pfdf._core import sampled_baseline as kernel
from pfdf._core.dispatch import fastest
from pfdf._types import Bools, Floats, Ints
from pfdf.analytic.exact.choices import summed_rows
from pfdf.analytic.exact.moves import Move
from pfdf.analytic.exact.space import States, StateSpace

MODULI = ("s", "loading", "i")
# The doubt of a guess, before `settle` scales it to the errors seen: shares of the background's standard deviation,
# of each outage's effect, and of the geometric mean of the effects of two.
_BACKGROUND_DOUBT, _OUTAGE_DOUBT, _INTERACTION_DOUBT = 0.1, 0.03, 0.3


class Pairs(NamedTuple):
    """Pairs of outages: ``first * outages + second``, rising; what each adds to the channels; and the doubt of that."""

    keys: Ints
    effect: np.ndarray
    doubt: np.ndarray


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
    pairs: Pairs

    def __len__(self) -> int:
        return len(self.modulus)

    def take(self, outputs: Ints) -> "Guess":
        """Return the guess of some outputs, which must list the moduli first."""
        if np.array_equal(outputs, np.arange(len(self))):
            return self
        modulus = self.modulus[outputs]
        channels = np.append(outputs, len(self) + outputs[modulus])
        tables = {name: getattr(self, name).take(channels, axis=1) for name in ("background", "effects")}
        tables |= {name: getattr(self, name).take(outputs, axis=1) for name in ("size", "misfit")}
        pairs = Pairs(self.pairs.keys, self.pairs.effect.take(channels, axis=1), self.pairs.doubt.take(outputs, axis=1))
        taken = replace(self, modulus=modulus, pairs=pairs, **tables)
        vars(taken)["variance"] = self.variance.take(outputs, axis=1)
        return taken

    def channels(self, states: States) -> np.ndarray:
        """Return states by channels, without the effects of pairs."""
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
        """Guess ``sign * (output - level)``. Its doubt is times ``scale``, and ``reach`` doubts are near."""
        shape = len(states), len(self)
        margin, doubt = np.empty((2, *shape), np.float32)
        found = Margins(self.channels(states), margin, doubt, np.empty(shape, dtype=bool))
        doubts = summed_rows(self._doubts, states.outage, states.outage_starts)
        if len(self.pairs.keys):
            pairs = self._pairs_in(states)
            summed_rows(self.pairs.effect, *pairs, found.channels)
            summed_rows(self.pairs.doubt, *pairs, doubts)
        fastest(kernel.near_limits)(
            found.channels,
            doubts,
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

    def _pairs_in(self, states: States) -> tuple[Ints, Ints]:
        """Return the measured pairs that are out, state by state, and where those of each state start."""
        later = states.outage_starts[states.owner + 1] - np.arange(len(states.owner)) - 1
        first = np.repeat(np.arange(len(later)), later)
        second = first + 1 + np.arange(len(first)) - (np.cumsum(later) - later)[first]
        keys = len(self.size) * states.outage[first] + states.outage[second]
        at = np.searchsorted(self.pairs.keys, keys).clip(0, len(self.pairs.keys) - 1)
        measured = self.pairs.keys[at] == keys
        return at[measured], np.searchsorted(states.owner[first[measured]], np.arange(len(states) + 1))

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
