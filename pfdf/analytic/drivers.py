"""Which inputs drive a violation, from exact flows in states that violate."""

from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from pfdf._parallel import one_blas_thread, thread_count
from pfdf._types import Bools, Floats, Ints
from pfdf.analytic.budget import flow_budget
from pfdf.analytic.exact.estimate import Batch
from pfdf.analytic.exact.flows import Workers
from pfdf.analytic.exact.guess import Guess
from pfdf.analytic.exact.moves import Move
from pfdf.analytic.exact.settle import Events, Settlement, moduli_first
from pfdf.analytic.exact.space import States, StateSpace
from pfdf.errors import PfdfError
from pfdf.grid.compiled import CompiledFlow
from pfdf.grid.outputs import LIMIT_TOLERANCE, Limit
from pfdf.inputs.compiled import CompiledEvaluator
from pfdf.inputs.evaluate import outputs_of
from pfdf.inputs.model import Model
from pfdf.inputs.study import Study, model_of
from pfdf.results.curve import one_level

if TYPE_CHECKING:
    import pandas as pd

# The work for one event, in flows, and the share of a solve's budget that many may take. One gets its shares to 0.02.
_WORK, _SHARE_OF_SOLVE = 30_000, 0.15


def drivers(study: Study, output: str, *, above: float | None = None, below: float | None = None) -> "pd.DataFrame":
    """Say which inputs contribute most to the probability and to the frequency of an output passing a level.

    Parameters
    ----------
    study
        From `load_study`, or built in Python.
    output
        One name, such as ``"vm:3"``.
    above, below
        The level. Give one of the two.

    Returns
    -------
    DataFrame
        One row for each input, and for each measured series, largest first. ``probability_share`` is its part in the
        output's mean departure during the violation. For a branch, it is the part of the probability that its outage
        adds. ``frequency_share`` is the part of the entries that are transitions of that input, and is NaN without a
        chronology. Each column sums to 1. The table is empty if no violation is found.

    Examples
    --------
    >>> import pfdf
    >>> table = pfdf.drivers(pfdf.load_study("rts79"), "vm:3", above=1.05)
    >>> round(float(table.probability_share.sum()), 6)
    1.0
    """
    side, level = one_level(above, below)
    if not isinstance(output, str) or ":" not in output:
        raise PfdfError(f'drivers takes one output, such as "vm:3", not {output!r}')
    model = model_of(study, "drivers")
    limit = Limit(outputs_of(model, [output]).names[0], side, level - (1 if side == "above" else -1) * LIMIT_TOLERANCE)
    return drivers_of(model, [limit])[0]


def drivers_of(model: Model, limits: Sequence[Limit]) -> list["pd.DataFrame"]:
    """Return the table of `drivers` for each limit. They share their flows."""
    if not limits:
        return []
    outputs, space = outputs_of(model, [limit.output for limit in limits]), StateSpace(model, 0)
    order = moduli_first([limit.output.partition(":")[0] for limit in limits])
    events = Events(
        outputs=outputs.take(np.array([outputs.names.index(limits[k].output) for k in order])),
        sign=np.array([1.0 if limits[k].side == "above" else -1.0 for k in order]),
        threshold=np.array([limits[k].threshold for k in order]),
        expected=np.zeros(len(limits)),
        frequency_allowance=1.0,
    )
    seen: list[tuple[Batch, Ints, Floats]] = []
    work = min(_WORK * len(limits), _SHARE_OF_SOLVE * flow_budget(model, checked=True, effort=1.0).limits)
    with one_blas_thread():
        evaluator, workers = CompiledEvaluator(model, outputs, tolerance=1e-6), Workers(thread_count(None))
        settlement = Settlement(space, evaluator, workers, events, work, lambda *batch: seen.append(batch))
        settlement.run(effort=2.0)
        shares = [_Shares(settlement.guess.take(np.array([k])), events.sign[k]) for k in range(len(limits))]
        for batch, chosen, weights in seen:
            needed = _need_branches(space, evaluator.flow, events, batch.states, chosen)
            for place in np.unique(batch.violations[1]):
                own = np.flatnonzero(batch.violations[1] == place)
                at, weight = batch.violations[0][own], weights[place] * batch.weight[batch.violations[0][own]]
                moves = [move.take(at) for move in batch.moves]
                shares[chosen[place]].add(batch.states.take(at), weight, needed[at, place], moves, batch.exits[:, own])
    return [shares[k].table() for k in np.argsort(order)]


def _need_branches(space: StateSpace, flow: CompiledFlow, events: Events, states: States, chosen: Ints) -> Bools:
    """Return states by events: whether a branch is out, and the event would not happen with every branch in service."""
    of_branch, needed = space.of_branches[states.outage], np.zeros((len(states), len(chosen)), dtype=bool)
    if len(at := np.unique(states.owner[of_branch])):
        restored = States(states.rows, states.owner[~of_branch], states.outage[~of_branch]).take(at)
        values = (
            CompiledEvaluator(space.model, events.outputs.take(chosen), flow=flow)
            .values(space.signals(restored))
            .values
        )
        needed[at] = events.sign[chosen] * (values.T - events.threshold[chosen]) < 0
    return needed


class _Shares:
    """Sums over the violations of one event. The guess of its output says what each input contributes.

    The first coordinate is split into its signals, by regression, so that each series of a spreadsheet has a share.
    """

    def __init__(self, guess: Guess, sign: float) -> None:
        self._guess, self._sign, space = guess, sign, guess.space
        first, table = space.coordinates[0], guess.background.astype(float)
        means = sparse.csr_array((space.probability, np.arange(len(table)), space.starts)) @ table
        self._terms = table - np.repeat(means, np.diff(space.starts), axis=0)
        self._signals = first.values - first.mean
        weighted = self._signals.T * first.probability
        self._slopes = np.linalg.pinv(weighted @ self._signals, 1e-10) @ (weighted @ self._terms[: space.starts[1]])
        self._effects = guess.effects.reshape(len(space.outages), guess.basis.shape[1], table.shape[1])
        self._names = [
            *(first.signal_names or [first.name] * first.width),
            *(one.name for one in space.coordinates[1:]),
            *space.outages.names,
        ]
        self._departure, self._added, self._exits = np.zeros((3, len(self._names)))
        self._probability = 0.0

    def add(self, states: States, weight: Floats, needed: Bools, moves: list[Move], exits: Floats) -> None:
        """Count violating states. ``needed`` marks those that need a branch out, and ``exits`` is moves by states."""
        guess, space, width = self._guess, self._guess.space, len(self._slopes)
        outages, channels = width + len(space.coordinates) - 1, guess.channels(states).astype(float)
        size = np.linalg.norm(channels, axis=1, keepdims=True)
        heading = self._sign * (channels / np.maximum(size, 1e-300) if guess.modulus[0] else np.ones_like(size))
        basis, owner = guess.basis[states.rows[:, 0]], states.owner
        effect = np.einsum("er,erc,ec->e", basis[owner], self._effects[states.outage], heading[owner])
        # A violation that would not be there with every branch in service goes to the branches that push toward it.
        push = (effect.clip(0) + 1e-12) * space.of_branches[states.outage]
        pushes = np.bincount(owner, push, len(states))
        added = (weight * needed / np.maximum(pushes, 1e-300))[owner] * push
        self._added[outages:] += np.bincount(states.outage, added, len(space.outages))
        self._probability += weight.sum()
        rest, slopes = weight * ~needed, heading @ self._slopes.T
        usual = np.einsum("krc,rc->k", self._effects, basis.T @ (rest[:, None] * heading)) * space.outages.probability
        self._departure += np.concatenate([
            rest @ (slopes * self._signals[states.rows[:, 0]]),
            np.einsum("sic,sc->i", self._terms[states.rows[:, 1:]], rest[:, None] * heading),
            (np.bincount(states.outage, rest[owner] * effect, len(usual)) - usual) * ~space.of_branches,
        ])  # fmt: skip
        for move, rate in zip(moves, exits * weight, strict=True):
            if (move.coordinate == 0).all():
                falls = (slopes * (self._signals[states.rows[:, 0]] - self._signals[move.row])).clip(0) + 1e-300
                self._exits[:width] += rate @ (falls / falls.sum(axis=1, keepdims=True))
            else:
                moved = np.where(move.coordinate < 0, outages + move.outage, width + move.coordinate - 1)
                self._exits += np.bincount(moved, rate, len(self._names))

    def table(self) -> "pd.DataFrame":
        import pandas as pd

        departure, whole = self._departure, self._departure.sum()
        probability = self._added + (self._probability - self._added.sum()) * departure / (
            whole if whole > 0 else np.inf
        )
        shares: dict[str, Floats] = defaultdict(lambda: np.zeros(2))
        for name, *share in zip(self._names, probability, self._exits, strict=True):
            shares[name] += share
        values = np.array(list(shares.values())).reshape(-1, 2).clip([-np.inf, 0])
        values /= np.where(values.sum(axis=0) > 0, values.sum(axis=0), 1.0)
        table = pd.DataFrame(
            {"input": list(shares), "probability_share": values[:, 0], "frequency_share": values[:, 1]}
        )
        # What is left of an input that does not move the output is the tolerance of the flows.
        table = table[(np.abs(values) > 1e-4).any(axis=1)]
        table.iloc[:, 1:] /= table.iloc[:, 1:].sum().replace(0, 1)
        if self._guess.space.model.why_timeless:
            table["frequency_share"] = np.nan
        return table.sort_values("probability_share", ascending=False, kind="stable", ignore_index=True)
