"""Which inputs drive a violation."""

from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import log_ndtr, ndtri

from pfdf._types import Floats
from pfdf.analytic.blocks import Part, solve_block
from pfdf.analytic.curves import FLOOR
from pfdf.analytic.effort import choose_budget
from pfdf.analytic.finite import finite_model
from pfdf.analytic.linearization import Centre, Targets
from pfdf.analytic.pieces import Piece
from pfdf.analytic.plan import Plan, make_plan
from pfdf.analytic.regulation import with_surplus_input
from pfdf.errors import PfdfError
from pfdf.grid.outputs import select_outputs
from pfdf.inputs.study import Study, model_of
from pfdf.results.curve import one_level

if TYPE_CHECKING:
    import pandas as pd

# Topologies with less than this share of the violation are not looked into.
_NEGLIGIBLE = 1e-3


def drivers(study: Study, output: str, *, above: float | None = None, below: float | None = None) -> "pd.DataFrame":
    """Say which inputs contribute most to the probability and to the frequency of an output passing a level.

    Returns
    -------
    DataFrame
        One row for each input, largest first. ``probability_share`` is its part in the output's mean departure
        during the violation. For a branch, it is the part of the probability that its outage adds.
        ``frequency_share`` is the part of the entries that are transitions of that input, and is NaN without a
        chronology. Each column sums to 1. The table is empty if the violation is under the floor.
    """
    import pandas as pd

    side, level = one_level(above, below)
    if not isinstance(output, str) or ":" not in output:
        raise PfdfError(f'drivers takes one output, such as "vm:3", not {output!r}')
    original = model_of(study, "drivers")
    model = with_surplus_input(finite_model(original))[1] if original.regulated else finite_model(original)
    chosen = select_outputs(model.network, [output], regulation=model.regulated)
    plan, parts = make_plan(model, chosen, choose_budget(model, curved=True, effort=1.0)), list[Part]()
    levels = solve_block(plan, np.zeros(1, dtype=np.intp), parts).levels[0]
    shares = _shares(plan, parts, levels, level, 1 if side == "above" else -1)
    table = pd.DataFrame(
        [(name, *share) for name, share in shares.items()], columns=["input", "probability_share", "frequency_share"]
    ).astype({"probability_share": float, "frequency_share": float})
    table.iloc[:, 1:] /= table.iloc[:, 1:].sum()
    if original.why_timeless:
        table["frequency_share"] = np.nan
    table = table[(table.iloc[:, 1:].abs() > 1e-9).any(axis=1)]
    return table.sort_values("probability_share", ascending=False, kind="stable", ignore_index=True)


def _shares(plan: Plan, parts: list[Part], levels: Floats, level: float, sign: int) -> dict[str, Floats]:
    """Share out the probability and the frequency of each topology."""
    atlas = plan.expander.atlas
    inputs = np.searchsorted(atlas.model.starts, plan.outages.signals, "right") - 1
    tails = [np.interp(level, levels, one.below[0, -1] - one.below[0] if sign > 0 else one.below[0]) for one in parts]
    total = sum(part.weight.item() * tail for part, tail in zip(parts, tails, strict=True))
    layers = {layer.topology: layer for layer in plan.layers}
    shares: dict[str, Floats] = defaultdict(lambda: np.zeros(2))
    for part, tail in zip(parts, tails, strict=True):
        weight = part.weight.item()
        if total < FLOOR or weight * tail < _NEGLIGIBLE * total / len(parts):
            continue
        added = max(tail - tails[0], 0.0)
        for outage in part.topology:
            switching = np.interp(level, levels, part.switching[outage][0]) if outage in part.switching else 0.0
            shares[atlas.model.inputs[inputs[outage]].name] += weight * np.array(
                [added / len(part.topology), switching]
            )
        amounts = weight * np.array([tail - added, np.interp(level, levels, part.frequency[0])])
        centres = [centre for centre in layers[part.topology].centres if centre is not None]
        for k, share in zip(atlas.sources, _tilted_shares(plan, centres, tail, sign), strict=True):
            shares[atlas.source(k).name] += amounts * share
    return shares


def _tilted_shares(plan: Plan, centres: list[Centre], tail: float, sign: int) -> Floats:
    """Share a tail among the inputs (inputs by 2), by tilting their laws exponentially until it is typical."""
    atlas = plan.expander.atlas
    centre = max(centres, key=lambda one: one.region.weight)
    factors = np.empty((1, 2, atlas.padded))
    Targets(plan.expander, plan.forms, np.zeros(1, dtype=bool)).expand(centre, terms=factors)
    pieces, terms = [atlas.piece(k) for k in atlas.sources], []
    for k, whole in zip(atlas.sources, pieces, strict=True):
        local, first = atlas.piece(k, centre.region), atlas.first_column[k]
        table = whole.table if local is whole else local.locate(atlas.source(k).values.T)
        values = sign * np.einsum("oc,cos->s", factors[0, :, first : first + local.width], table)
        terms.append(values - whole.probability @ values)
    if not any(np.ptp(values) for values in terms):
        return np.zeros((len(terms), 2))
    tilt = _tilt(pieces, terms, max(-ndtri(min(max(tail, FLOOR), 0.5)), 0.01))
    moments = []
    for piece, values in zip(pieces, terms, strict=True):
        weights = piece.probability * np.exp(tilt * (values - values.max()))
        mean = weights @ values / weights.sum()
        moments.append((mean, weights @ (values - mean) ** 2 / weights.sum()))
    means, variances = np.array(moments).T
    others = np.sqrt(variances.sum() * (1 + 1e-4) - variances + 1e-200)
    scores = [(values - mean) / rest - tilt * rest for values, mean, rest in zip(terms, means, others, strict=True)]
    shares = np.array([_term_share(*term) for term in zip(pieces, terms, scores, strict=True)])
    return shares / np.maximum(shares.sum(axis=0), 1e-300)


def _tilt(pieces: list[Piece], terms: list[Floats], score: float) -> float:
    """Return the tilt whose relative entropy is that of a normal law moved by ``score`` standard deviations."""
    sizes = [len(values) for values in terms]
    starts, owner = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)
    probability, values = np.concatenate([piece.probability for piece in pieces]), np.concatenate(terms)
    spread = float(np.sqrt(probability @ values**2))
    values = values - np.maximum.reduceat(values, starts)[owner]
    low, high = 0.0, 30 / spread
    for _ in range(20):
        tilt = (low + high) / 2
        weights = probability * np.exp(tilt * values)
        totals = np.add.reduceat(weights, starts)
        entropy = tilt * (weights / totals[owner]) @ values - np.log(totals).sum()
        low, high = (tilt, high) if entropy < score**2 / 2 else (low, tilt)
    return high


def _term_share(piece: Piece, values: Floats, scores: Floats) -> tuple[float, float]:
    """Return a term's mean in the tail, and its rate of carrying the sum into it.

    In each state, the others complete the tail with the normal probability of its score.
    """
    chance = np.exp((logs := log_ndtr(scores)) - logs.max())
    chance /= piece.probability @ chance
    return (piece.probability * chance) @ values, piece.rate @ np.abs(chance[piece.edges[1]] - chance[piece.edges[0]])
