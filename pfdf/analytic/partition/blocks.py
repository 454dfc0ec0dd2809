"""A block of one input's states, in coordinates that have mean 0 and variance 1 inside it.

Each coordinate ``x`` is a *column*. An input with one signal has one column, and one with many has a column for each
principal axis of the block. An output takes from each column the term ``slope * x + curvature * (x**2 - 1)``.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.analytic.discrete import transitions
from pfdf.inputs.model import FiniteInput

# An axis whose spread is under this share of the input's own is round-off, and moves nothing.
_FLAT = 1e-7


class Moments(IntEnum):
    """The rows of `Block.moments`, which `pfdf/_core/lumping.pxi` repeats."""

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


def cut_blocks(source: FiniteInput, size_mw: Floats, labels: Ints) -> list[Block]:
    """Return a block for each label of an input's states. ``size_mw`` is the power that a unit of each signal moves."""
    basis, dual = _moving_axes(source, size_mw)
    first, second, flux = transitions(source.flux)
    sizes, place = np.bincount(labels), np.empty(len(labels), dtype=np.intp)
    place[np.argsort(labels, kind="stable")] = np.arange(len(labels)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    along = dual @ (source.values - source.mean).T
    flat, blocks = _FLAT * np.sqrt((along**2 @ source.probability).max()), []
    for label, size in enumerate(sizes):
        members = labels == label
        weight = float(source.probability[members].sum())
        probability = source.probability[members] / weight
        x = along[:, members] - (along[:, members] @ probability)[:, None]
        axes = np.linalg.eigh((x * probability) @ x.T)[1] if len(x) > 1 else np.ones((1, 1))
        scale = np.sqrt((axes.T @ x) ** 2 @ probability)
        standard = axes.T / np.where(scale > flat, scale, np.inf)[:, None]
        inside, leaving = members[first] & members[second], members[first] != members[second]
        own, other = np.where(members[first[leaving]], *[[first[leaving], second[leaving]][::way] for way in (1, -1)])
        exit_rates, switch = flux[leaving] / weight, (size == 1) & (sizes[labels[other]] == 1)
        x, pairs, rates = standard @ x, np.array([place[first[inside]], place[second[inside]]]).T, flux[inside] / weight
        block = Block(
            weight=weight,
            probability=probability,
            centre=probability @ source.values[members],
            basis=basis @ axes,
            scale=scale * (scale > flat),
            dual=standard @ dual,
            x=x,
            transitions=pairs,
            rates=rates,
            exits=np.array([place[own], labels[other], place[other]]).T[~switch],
            exit_rates=exit_rates[~switch],
            switches=dict(zip(labels[other[switch]].tolist(), exit_rates[switch].tolist(), strict=True)),
            moments=_moments(x, probability, pairs, rates, kept=len(x) > 1 or not switch.all()),
        )
        blocks.append(block)
    return blocks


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


def _moments(x: Floats, probability: Floats, pairs: Ints, rates: Floats, *, kept: bool) -> Floats:
    """Describe each column by the rows of `Moments`."""
    square, ends = x * x, x[:, pairs.T]
    third, fourth, sixteenth = np.array([x * square, square * square, (square * square) ** 4]) @ probability
    # The 16th moment sees a rare large value, such as an outage, that the variance hides.
    reach = sixteenth ** (1 / 16)
    # The series of cumulants is exact for a normal x, so only the curvature of its term counts, and that counts more.
    normal = (np.abs(third) + np.abs(fourth - 3) < 1e-6) & (reach**2 > 6)
    # A jump crosses every level between its two ends.
    middle, jump = (ends[:, 0] + ends[:, 1]) / 2, np.abs(ends[:, 0] - ends[:, 1])
    crossings = np.array([jump, jump * middle, jump * (middle**2 + jump**2 / 12 - 1), jump**2]) @ rates
    # A law is as smooth as it gets from about twelve equally likely states, and one with two hides next to nothing.
    smoothness = 0.003 + 0.15 * min(1 / float(12 * probability @ probability), 1.0) ** 2
    shape = [third, fourth - 3, np.maximum(fourth - 1 - third**2, 0), x.min(axis=1), x.max(axis=1)]
    size = [reach * ~normal, reach**2 * (1 + 3 * normal), np.full(len(x), kept), np.full(len(x), smoothness)]
    return np.array([*shape, *size, *crossings])
