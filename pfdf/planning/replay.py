"""Exact AC flows, read as how far each limit is passed."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from pfdf._types import Bools, Floats, Ints
from pfdf.grid.outputs import Limit
from pfdf.operation.compiled import CompiledEvaluator
from pfdf.operation.model import Model
from pfdf.operation.outputs.names import describe, outputs_of
from pfdf.operation.outputs.registry import KINDS, UNITS
from pfdf.processes.inputs import Input

UNSOLVED = "unsolved"
"""Stands in the tables where a limit's output would, for the states that have no AC solution."""

NO_LIMITS = "The study has no voltage band, rating or other limit. [[limit]] sets one."

# States are solved some at a time: enough to hide Python's share of the work, and few enough to stay in the cache.
_VALUES_AT_ONCE, _STATES_AT_ONCE = 2**19, (128, 4096)


@dataclass(frozen=True, eq=False)
class Excess:
    """How far each limit is passed in each state, in its output's unit: positive in a violation, NaN if unsolved."""

    values: Floats
    solved: Bools
    load_lost_mw: Floats
    hunted: Bools

    @property
    def violated(self) -> Bools:
        """Limits by states, with one more row for the states that are not solved."""
        return np.vstack([self.values > 0, ~self.solved])


class Replay:
    """Solves states of a model for some of its limits. It may be shared by threads, and pickles.

    ``like`` is a replay of the same network, whose flow is then used again.
    """

    evaluator: CompiledEvaluator
    signs: Floats
    thresholds: Floats
    _rows: Ints

    def __init__(self, model: Model, limits: Sequence[Limit] | None = None, like: "Replay | None" = None) -> None:
        self.model, self.limits = model, tuple(model.limits if limits is None else limits)
        if like is not None and like.limits == self.limits:
            outputs = like.evaluator.outputs
            self._rows = like._rows
            self.signs = like.signs
            self.thresholds = like.thresholds
        else:
            names = [limit.output for limit in self.limits]
            outputs = outputs_of(model, set(names) or ["vm"])
            place = {name: k for k, name in enumerate(outputs.names)}
            self._rows = np.array([place[name] for name in names], dtype=np.intp)
            self.signs = np.array([1.0 if limit.side == "above" else -1.0 for limit in self.limits])
            self.thresholds = np.array([limit.threshold for limit in self.limits])
        self.evaluator = CompiledEvaluator(model, outputs, flow=like.evaluator.flow if like else None)
        self.kinds, self.positions = outputs.kinds[self._rows], outputs.positions[self._rows]
        widest = max(len(self.limits), len(outputs), model.starts[-1])
        self.size = int(np.clip(_VALUES_AT_ONCE // widest, *_STATES_AT_ONCE))

    @property
    def is_power(self) -> Bools:
        """Which limits are on a power."""
        return np.isin(self.kinds, [name for name, kind in KINDS.items() if kind.is_power])

    def excess(self, signals: Floats) -> Excess:
        """Solve one AC flow for each column of signals."""
        found = self.evaluator.values(signals)
        values = found.values[self._rows]
        values -= self.thresholds[:, None]
        values *= self.signs[:, None]
        return Excess(values, found.solved, found.load_lost_mw, found.hunted)

    def value(self, limits: Ints, excess: Floats) -> Floats:
        """Turn an excess of each of these limits back into its output's value."""
        return self.thresholds[limits] + self.signs[limits] * excess

    def parts(self, states: Ints) -> Iterator[Ints]:
        """Cut a list of states into those to solve at once."""
        return (states[start : start + self.size] for start in range(0, len(states), self.size))

    def redispatched(self, model: Model) -> "Replay":
        """Return the replay of a model that differs only in how it is balanced. This is quicker than a new one."""
        other = copy.copy(self)
        other.model, other.evaluator = model, CompiledEvaluator(model, self.evaluator.outputs, flow=self.evaluator.flow)
        return other

    def described(self, limits: Ints) -> pd.DataFrame:
        """Return the columns that name some limits. The number after the last limit stands for `UNSOLVED`."""
        distinct, place = np.unique(limits, return_inverse=True)
        rows = [self._words(k) for k in distinct]
        columns = {"output": str, "element": str, "side": str, "limit": float, "unit": str}
        return pd.DataFrame(rows, columns=list(columns)).astype(columns).iloc[place].reset_index(drop=True)

    def _words(self, k: int) -> tuple[str, str, str, float, str]:
        if not 0 <= k < len(self.limits):
            return (UNSOLVED, "no AC solution", "", np.nan, "") if k >= 0 else ("", "", "", np.nan, "")
        limit = self.limits[k]
        return limit.output, describe(self.model.network, limit.output), limit.side, limit.level, UNITS[self.kinds[k]]


def with_inputs(model: Model, inputs: Sequence[Input]) -> Model:
    """Return a model with more inputs, whose signals come last and move nothing yet."""
    signals, added = model.starts[-1], sum(one.width for one in inputs)

    def widened(matrix: sparse.csr_array) -> sparse.csr_array:
        columns = matrix.indices + added * (matrix.indices >= signals)
        return sparse.csr_array((matrix.data, columns, matrix.indptr), (matrix.shape[0], matrix.shape[1] + added))

    return replace(
        model,
        inputs=(*model.inputs, *inputs),
        demand_map=widened(model.demand_map),
        injection_map=widened(model.injection_map),
        generation_map=widened(model.generation_map),
        capacity_map=widened(model.capacity_map),
    )
