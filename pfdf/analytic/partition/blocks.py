"""A block of one input's states, in coordinates that have mean 0 and variance 1 inside it.

Each coordinate ``x`` is a *column*. An input with one signal has one column, and one with many has a column for each
principal axis of the block. An output takes from each column the term ``slope * x + curvature * (x**2 - 1)``.
"""

from enum import IntEnum
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pfdf._core import convolution_baseline as kernel
from pfdf._core.dispatch import fastest
from pfdf._types import Floats, Ints
from pfdf.analytic.discrete import transitions
from pfdf.analytic.finite import end_to_end
from pfdf.processes.inputs import FiniteInput

# An axis whose spread is under these shares of the input's own, or of its mean, is round-off, and moves nothing.
_FLAT, _ROUND_OFF = 1e-7, 1e-14


class Moments(IntEnum):
    """The rows of `Block.moments`, which `pfdf/_core/terms.pxi` repeats."""

    SKEWNESS = 0
    KURTOSIS = 1  # the fourth cumulant
    SQUARE_VARIANCE = 2  # of the part of x**2 that is uncorrelated with x
    LEAST = 3
    MOST = 4
    REACH = 5  # how large x is, for the choice of the terms to lump
    SQUARE_REACH = 6
    KEPT = 7  # 1 for a column that is never lumped
    SMOOTHNESS = 8  # the share of the variance that is smooth enough to hide a smaller term's shape
    CROSSING = 9  # the integral of the crossing frequency over x
    CROSSING_MEAN = 10  # the same, times x
    CROSSING_VARIANCE = 11  # the same, times x**2 - 1
    JUMP_SQUARE = 12  # the rate of jumps times their square


class Block(NamedTuple):
    """Some states of one input.

    Attributes
    ----------
    weight, probability, centre
        The block's probability, that of each state within it, and the mean of each signal.
    basis, scale, dual
        The signals are ``centre + basis @ (scale * x)``, and ``x`` is ``dual @ (signals - centre)``.
    x
        Columns by states.
    transitions, rates
        Each pair of states with flux between them, and half its flux both ways over the block's probability.
    exits, exit_rates
        The same for the transitions to other blocks, as rows of the state, the other block and the state in that.
    switches
        If the block is one state, the rate to each other block that is one state. Those are not among the exits.
    fastest_exit
        The greatest rate of the transitions from one state.
    """

    weight: float
    probability: Floats
    centre: Floats
    basis: Floats
    scale: Floats
    dual: Floats
    x: Floats
    transitions: Ints
    rates: Floats
    exits: Ints
    exit_rates: Floats
    switches: dict[int, float]
    moments: Floats
    fastest_exit: float


def cut_blocks(source: FiniteInput, size_mw: Floats, labels: Ints, flat: float = _FLAT) -> list[Block]:
    """Return a block for each label of an input's states. ``size_mw`` is the power that a unit of each signal moves."""
    (basis, dual), sizes = _moving_axes(source, size_mw), np.bincount(labels)
    # From here on the states, and the transitions, are listed block by block.
    order, starts = labels.argsort(kind="stable"), np.concatenate([[0], sizes.cumsum()])
    label, rank, weights = labels[order], order.argsort(), np.bincount(labels, source.probability).astype(float)
    probability, values = source.probability[order] / weights[label], source.values[order]
    centres = np.add.reduceat(probability[:, None] * values, starts[:-1])
    x, axes = dual @ (values - centres[label]).T, np.ones((len(sizes), 1, 1))
    states = [slice(*ends) for ends in pairwise(starts.tolist())]
    if len(x) > 1:
        axes = np.linalg.eigh([(x[:, own] * probability[own]) @ x[:, own].T for own in states])[1]
        x = np.hstack([turn.T @ x[:, own] for turn, own in zip(axes, states, strict=True)])
    scale = np.sqrt(np.add.reduceat(x * x * probability, starts[:-1], axis=1))
    least = flat and flat * np.sqrt(((dual @ (source.values - source.mean).T) ** 2 @ source.probability).max())
    scale *= scale > least + _ROUND_OFF * np.abs(dual @ centres.T)
    per_scale = 1 / np.where(scale > 0, scale, np.inf)
    x *= per_scale[:, label]

    pairs, rates, kind = _sorted_transitions(source, labels, sizes, weights)
    bounds, pairs, inside = kind.searchsorted(np.arange(3 * len(sizes) + 1)), rank[pairs], kind % 3 == 0
    moments, fastest_exits = fastest(kernel.describe_blocks)(
        np.ascontiguousarray(x), probability, starts, label, pairs[:, inside], rates[inside]
    )
    moments[:, Moments.KEPT.value] = (len(x) > 1) | (bounds[2::3] > bounds[1::3])[:, None]
    other, place = label[pairs[1]], pairs - starts[label[pairs]]
    ends, parts = np.array([place[0], other, place[1]]).T, [slice(*ends) for ends in pairwise(bounds.tolist())]
    bases, duals = basis @ axes, per_scale.T[..., None] * (axes.mT @ dual)
    return [
        Block(
            weight=weights.item(k),
            probability=probability[states[k]],
            centre=centres[k],
            basis=bases[k],
            scale=scale[:, k],
            dual=duals[k],
            x=x[:, states[k]],
            transitions=ends[within, ::2],
            rates=rates[within],
            exits=ends[exits],
            exit_rates=rates[exits],
            switches=dict(zip(other[switches].tolist(), rates[switches].tolist(), strict=True)),
            moments=moments[k],
            fastest_exit=fastest_exits[k],
        )
        for k, (within, exits, switches) in enumerate(zip(parts[::3], parts[1::3], parts[2::3], strict=True))
    ]


def _sorted_transitions(source: FiniteInput, labels: Ints, sizes: Ints, weights: Floats) -> tuple[Ints, Floats, Ints]:
    """Return pairs of states (2 by pairs), their rates in the first one's block, and their rising kinds.

    A kind is three times the block, plus 1 for an exit or 2 for a switch. Those are listed from both their ends.
    """
    first, second, flux = transitions(source.flux)
    pairs = np.array([first, second])
    if (leaving := labels[first] != labels[second]).any():
        pairs, flux = np.hstack([pairs, pairs[::-1, leaving]]), np.append(flux, flux[leaving])
    own, other = labels[pairs]
    kind = 3 * own + (own != other) * (1 + (sizes[own] + sizes[other] == 2))
    order = kind.argsort(kind="stable")
    return pairs.take(order, axis=1), (flux / weights[own])[order], kind[order]


def whole_blocks(sources: list[FiniteInput]) -> list[Block]:
    """Return the block of all states for each of some inputs with one signal, in little more time than one takes."""
    if not sources:
        return []
    labels = np.arange(len(sources)).repeat([len(one.probability) for one in sources])
    return cut_blocks(end_to_end(sources), np.ones(1), labels, flat=0.0)


def _moving_axes(source: FiniteInput, size_mw: Floats) -> tuple[Floats, Floats]:
    """Return a basis of the ways in which an input moves power, and its dual."""
    moving = 1.0 * (np.arange(source.width)[:, None] == (size_mw > 0).nonzero()[0])
    if moving.shape[1] == 1:
        return moving, moving.T
    # In single precision the sizes, and so the axes, do not follow the round-off in the grid's figures.
    size = size_mw[size_mw > 0].astype(np.float32).astype(float)
    scaled = (source.values - source.mean) @ moving * size
    spread, axes = np.linalg.eigh(scaled.T @ scaled)
    axes = axes[:, min(np.searchsorted(spread, 1e-12 * spread[-1], "right"), len(spread) - 1) :]
    return moving / size @ axes, (moving * size @ axes).T
