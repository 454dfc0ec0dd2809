"""A block of one input's states, in coordinates that have mean 0 and variance 1 inside it.

Each coordinate ``x`` is a *column*. An input with one signal has one column, and one with many has a column for each
principal axis of the block. An output takes from each column the term ``slope * x + curvature * (x**2 - 1)``.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.analytic.discrete import transitions
from pfdf.analytic.finite import end_to_end
from pfdf.inputs.model import FiniteInput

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


@dataclass(frozen=True, eq=False, kw_only=True)
class Block:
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


def cut_blocks(source: FiniteInput, size_mw: Floats, labels: Ints, flat: float = _FLAT) -> list[Block]:
    """Return a block for each label of an input's states. ``size_mw`` is the power that a unit of each signal moves."""
    (basis, dual), sizes = _moving_axes(source, size_mw), np.bincount(labels)
    # From here on the states, and the transitions, are listed block by block.
    order, starts = np.argsort(labels, kind="stable"), np.append(0, sizes.cumsum())
    label, rank, weights = labels[order], np.argsort(order), np.bincount(labels, source.probability)
    probability, place = source.probability[order] / weights[label], np.arange(len(order)) - starts[label]
    centres = np.add.reduceat(probability[:, None] * source.values[order], starts[:-1])
    x, axes = dual @ (source.values[order] - centres[label]).T, np.ones((len(sizes), 1, 1))
    states = list(map(slice, starts.tolist(), starts[1:].tolist()))
    if len(x) > 1:
        axes = np.linalg.eigh([(x[:, own] * probability[own]) @ x[:, own].T for own in states])[1]
        x = np.hstack([turn.T @ x[:, own] for turn, own in zip(axes, states, strict=True)])
    scale = np.sqrt(np.add.reduceat(x * x * probability, starts[:-1], axis=1))
    least = flat * np.sqrt(((dual @ (source.values - source.mean).T) ** 2 @ source.probability).max())
    scale *= scale > least + _ROUND_OFF * np.abs(dual @ centres.T)
    per_scale = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
    x *= per_scale[:, label]

    first, second, flux = transitions(source.flux)
    leaving = labels[first] != labels[second]
    pairs = rank[np.array([np.append(first, second[leaving]), np.append(second, first[leaving])])]
    (own, other), rates = label[pairs], np.append(flux, flux[leaving]) / weights[label[pairs[0]]]
    # 0 for a transition within a block, 1 for an exit, and 2 for a switch.
    kind = (own != other) * (1 + (sizes[own] + sizes[other] == 2))
    order = np.argsort(3 * own + kind, kind="stable")
    bounds = np.searchsorted((3 * own + kind)[order], np.arange(3 * len(sizes) + 1))
    pairs, other, rates, inside = pairs[:, order], other[order], rates[order], kind[order] == 0
    moments = _moments(x, probability, starts, pairs[:, inside], rates[inside])
    moments[:, Moments.KEPT] = (len(x) > 1) | (bounds[2::3] > bounds[1::3])[:, None]
    ends, parts = np.column_stack([place[pairs[0]], other, place[pairs[1]]]), list(map(slice, bounds, bounds[1:]))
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
        )
        for k, (within, exits, switches) in enumerate(zip(parts[::3], parts[1::3], parts[2::3], strict=True))
    ]


def whole_blocks(sources: list[FiniteInput]) -> list[Block]:
    """Return the block of all states for each of some inputs with one signal, in little more time than one takes."""
    if not sources:
        return []
    labels = np.repeat(np.arange(len(sources)), [len(one.probability) for one in sources])
    return cut_blocks(end_to_end(sources), np.ones(1), labels, flat=0.0)


def _moving_axes(source: FiniteInput, size_mw: Floats) -> tuple[Floats, Floats]:
    """Return a basis of the ways in which an input moves power, and its dual."""
    moving = np.eye(source.width)[:, size_mw > 0]
    if moving.shape[1] == 1:
        return moving, moving.T
    # In single precision the sizes, and so the axes, do not follow the round-off in the grid's figures.
    size = size_mw[size_mw > 0].astype(np.float32).astype(float)
    scaled = (source.values - source.mean) @ moving * size
    spread, axes = np.linalg.eigh(scaled.T @ scaled)
    axes = axes[:, min(np.searchsorted(spread, 1e-12 * spread[-1], "right"), len(spread) - 1) :]
    return moving / size @ axes, (moving * size @ axes).T


def _moments(x: Floats, probability: Floats, starts: Ints, pairs: Ints, rates: Floats) -> Floats:
    """Describe each block's columns by the rows of `Moments`, but for KEPT: blocks by rows by columns."""
    square, ends, first = x * x, x[:, pairs], starts[:-1]
    powers = np.array([x * square, square * square, ((square * square) ** 2) ** 2, 0 * x + probability])
    third, fourth, sixteenth, likeness = np.add.reduceat(powers * probability, first, axis=2)
    # The 16th moment sees a rare large value, such as an outage, that the variance hides.
    reach = sixteenth ** (1 / 16)
    # The series of cumulants is exact for a normal x, so only the curvature of its term counts, and that counts more.
    normal = (np.abs(third) + np.abs(fourth - 3) < 1e-6) & (reach**2 > 6)
    # A jump crosses every level between its two ends.
    middle, jump = (ends[:, 0] + ends[:, 1]) / 2, np.abs(ends[:, 0] - ends[:, 1])
    terms = np.array([jump, jump * middle, jump * (middle**2 + jump**2 / 12 - 1), jump**2]) * rates
    block = np.searchsorted(starts, pairs[0], "right") - 1
    crossings = [[np.bincount(block, column, len(first)) for column in row] for row in terms]
    # A law is as smooth as it gets from about twelve equally likely states, and one with two hides next to nothing.
    smoothness = 0.003 + 0.15 * np.minimum(1 / (12 * likeness), 1.0) ** 2
    extremes = [extreme.reduceat(x, first, axis=1) for extreme in (np.minimum, np.maximum)]
    shape = [third, fourth - 3, np.maximum(fourth - 1 - third**2, 0), *extremes]
    size = [reach * ~normal, reach**2 * (1 + 3 * normal), 0 * reach, smoothness]
    return np.array([*shape, *size, *crossings]).transpose(2, 0, 1)
