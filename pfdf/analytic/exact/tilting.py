"""Components that make a violation common: first by tilting the guess, then by what exact flows have shown."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pfdf._types import Floats, Ints
from pfdf.analytic.exact.additive import MOST_ENTROPY
from pfdf.analytic.exact.guess import Guess
from pfdf.analytic.exact.proposal import MOST_OUT, Cells, Components

_BISECTIONS = 7
# A component takes at most this share of its law from one round's violations, so what they missed can still be drawn.
_MOST_LEARNT = 0.8


@dataclass(frozen=True, eq=False)
class Tilts:
    """Components, each for one output.

    Attributes
    ----------
    heading
        The direction in the output's two channels along which each pushes: components by 2.
    entropy
        Its relative entropy. The guess's probability is at most ``exp(-entropy)`` (Chernoff's bound).
    """

    components: Components
    heading: Floats
    entropy: Floats


def tilt(guess: Guess, cells: Cells, outputs: Ints, heading: Floats, reach: Floats) -> Tilts:
    """Multiply each input's law by ``exp(strength * its term)``, until the mean along the heading is ``reach``.

    The heading of a modulus is then turned to where that mean lies, and the tilt is found again.
    """
    space, turning = guess.space, guess.modulus[outputs]
    channels = np.array([outputs, np.where(turning, len(guess) + outputs, outputs)])
    by_cell = np.array([cells.mean @ guess.background.take(some, axis=1) for some in channels])
    first = slice(0, cells.starts[1])
    basis = cells.mean[first][:, : space.starts[1]] @ guess.basis
    effects = guess.effects.reshape(len(space.outages), basis.shape[1], guess.effects.shape[1])[:, :, channels]
    laws: Floats = np.repeat(cells.probability[:, None], len(outputs), axis=1)
    for _ in range(2 if turning.any() or basis.shape[1] > 1 else 1):
        by_outage = np.einsum("krcj,rj->ckj", effects, (basis.T @ laws[first]).astype(np.float32))
        along = heading.T[:, None].astype(np.float32)
        laws, out, entropy = _tilted(
            cells, space.outages.probability, (along * by_cell).sum(0), (along * by_outage).sum(0), reach
        )
        mean = ((by_cell * laws).sum(axis=1) + (by_outage * out).sum(axis=1)).T
        size = np.hypot(*mean.T)
        turned = turning & (reach > 0) & ((mean * heading).sum(axis=1) > 0)
        heading = np.where(turned[:, None], mean / np.maximum(size, 1e-30)[:, None], heading)
    return Tilts(Components(laws.T.astype(float), out.T.astype(float)), heading, entropy)


def _tilted(cells: Cells, true: Floats, terms: Floats, effects: Floats, reach: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the laws of the cells and of the outages (each by components), and the relative entropy."""
    sizes, prior, true = (
        np.diff(cells.starts),
        cells.probability.astype(np.float32)[:, None],
        true[:, None].astype(np.float32),
    )
    total = sparse.csr_array((np.ones(len(cells), np.float32), np.arange(len(cells)), cells.starts))
    centre = total @ (prior * terms)
    terms = terms - np.repeat(centre, sizes, axis=0)
    spread = np.sqrt((prior * terms**2).sum(axis=0) + (true * effects**2).sum(axis=0)) + 1e-9
    gap, low, high = reach - centre.sum(axis=0), np.full(len(reach), np.log(0.005)), np.full(len(reach), np.log(60.0))
    for step in range(_BISECTIONS + 1):
        middle = (low + high) / 2
        strength = (np.exp(middle) / spread * (gap > 0)).astype(np.float32)
        laws = prior * np.exp(np.clip(strength * terms, -60, 60))
        sums, odds = total @ laws, true / (1 - true) * np.exp(np.clip(strength * effects, -30, 30))
        out = odds / (1 + odds)
        mean = ((total @ (laws * terms)) / sums).sum(axis=0) + (out * effects).sum(axis=0)
        entropy = strength * mean - np.log(sums).sum(axis=0) - np.log((1 + odds) * (1 - true)).sum(axis=0)
        if step < _BISECTIONS:
            enough = (mean >= gap) | (entropy >= MOST_ENTROPY)
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    # Where even the strongest tilt falls short, the guess never violates.
    entropy = np.where(high == np.log(60.0), np.maximum(entropy, MOST_ENTROPY), entropy)
    return laws / np.repeat(sums, sizes, axis=0), np.clip(out, true / 2, MOST_OUT), entropy.astype(float)


def learn(components: Components, cells: Cells, true: Floats, found: Floats, count: Floats) -> Components:
    """Move each component toward the law of the violations that were found: the cross-entropy method.

    ``found`` has a row for each component, with the violations' probability in each range and then with each outage.
    They are worth ``count`` independent states. A law moves only as far as its distance from theirs stands out of
    that noise (James-Stein shrinkage).
    """
    seen, outages, count = (
        found[:, : cells.range_starts[-1]].clip(0),
        found[:, cells.range_starts[-1] :],
        count[:, None],
    )
    totals = np.maximum(np.add.reduceat(seen, cells.range_starts[:-1], axis=1), 1e-300)
    seen /= np.repeat(totals, np.diff(cells.range_starts), axis=1)
    merge = sparse.csr_array((np.ones(len(cells)), cells.range_of, np.arange(len(cells) + 1)))
    held, sizes = np.maximum(components.cells @ merge, 1e-300), np.diff(cells.range_starts)
    distance = count * np.add.reduceat((seen - held) ** 2 / held, cells.range_starts[:-1], axis=1)
    share = np.repeat(_shrunk(distance, 1.5 * (sizes - 1)), sizes, axis=1)
    laws = components.cells * (1 + share * (seen / held - 1))[:, cells.range_of]
    seen, held = (outages / totals[:, :1]).clip(0, 1), components.outages
    share = _shrunk(count * (seen - held) ** 2 / (held * (1 - held)), 2.0)
    return Components(laws, np.clip(held + share * (seen - held), true / 2, MOST_OUT))


def _shrunk(chi_square: Floats, expected: Floats | float) -> Floats:
    return np.clip(1 - expected / np.maximum(chi_square, 1e-9), 0, _MOST_LEARNT) * (chi_square > 0)
