"""Which limits are violated together, and at what times: what the report needs to group a table's rows."""

from collections.abc import Sequence

import numpy as np

from pfdf._random import stream
from pfdf._types import Bools, Floats, Ints
from pfdf._workers import Workers
from pfdf.grid.outputs import Limit
from pfdf.operation.model import Model
from pfdf.planning.conditions import history, random_inputs, samples
from pfdf.planning.outages import failures
from pfdf.planning.replay import Replay

# The states that are solved: about this many flows times buses, within a range. More see rarer violations.
_BUS_FLOWS, _STATES = 1_500_000, (1_000, 36_000)
# A limit follows another if that explains this share of its violations, beyond what chance would.
_EXPLAINED = 0.7
# Fewer violated states than this say nothing.
LEAST_SEEN = 4
# A limit that is violated this much of the time coincides with too much, so only its own kind may follow it.
_COMMON = 0.25
ALWAYS = 0.999


class Occurrences:
    """Some limits' violations in a sample of the study's states, as they come or with one failure forced."""

    def __init__(self, model: Model, limits: Sequence[Limit]) -> None:
        self._replay, self._found = Replay(model, limits), dict[int | None, Bools]()
        self.failures = {model.inputs[k].name: k for k in failures(model)}
        count = int(np.clip(_BUS_FLOWS / len(model.network.buses), *_STATES))
        if random_inputs(model):
            self._conditions = samples(model, min(count, 8_000), 0)
            self._states = np.arange(min(count, len(self._conditions)))
        else:
            self._conditions = history(model, None, 0)
            self._states = np.sort(stream(0).permutation(len(self._conditions))[:count])

    def violated(self, failure: int | None) -> Bools:
        """Return limits by states."""
        if failure not in self._found:
            parts = list(self._replay.parts(self._states))
            self._found[failure] = np.hstack(list(Workers().map(self._solve, failure, parts)))
        return self._found[failure]

    def _solve(self, failure: int | None, states: Ints) -> Bools:
        signals = self._conditions.signals(states)
        signals[self._replay.model.starts[[] if failure is None else [failure]]] = 0.0
        return self._replay.excess(signals).values > 0

    def rows(self, limit: int, failure: int | None) -> Ints:
        """Return the rows of the series in which a limit was violated."""
        return self._conditions.row[self._states[self.violated(failure)[limit]]]

    def followers(self, limit: int, probability: Floats, failure: int | None, share: float) -> Bools:
        """Return the limits that are mostly violated while this one is.

        ``probability`` is that of every limit, and ``share`` the part of this one's that the failure causes.
        """
        own, replay = probability[limit], self._replay
        alike = (replay.kinds == replay.kinds[limit]) & (replay.signs == replay.signs[limit])
        if own > ALWAYS:
            return alike & (probability > ALWAYS)
        violated = self.violated(failure)
        together = np.count_nonzero(violated[:, violated[limit]], axis=1)
        if failure is None:
            covered = together / np.count_nonzero(violated, axis=1).clip(1)
        else:
            covered = share * own * together / max(together[limit], 1) / probability
        return (alike | (own < _COMMON)) & (together >= LEAST_SEEN) & (covered - own >= _EXPLAINED * (1 - own))

    def direction(self, name: str, limit: int, failure: int | None) -> str:
        """Return "high" or "low", as the series or scalar input of this name stands in a violation, or else nothing."""
        model, states = self._replay.model, self._states[self.violated(failure)[limit]]
        signals = {one.name: model.starts[k] for k, one in enumerate(model.inputs) if one.width == 1}
        if model.series is not None:
            signals |= dict(zip(model.series.signal_names[::-1], model.series_signals[::-1], strict=False))
        if name not in signals or len(states) < 2 * LEAST_SEEN:
            return ""
        mean = self._conditions.signals(states[:: len(states) // 500 + 1])[signals[name]].mean()
        return "high" if mean > model.mean[signals[name]] else "low"
