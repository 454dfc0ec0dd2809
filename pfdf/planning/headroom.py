"""How far each limit is from its level, in a form that a new injection changes almost linearly."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.grid.network import PV
from pfdf.grid.outputs import Limit, Outputs
from pfdf.operation.model import Model
from pfdf.operation.outputs.names import outputs_of

_MODULI, _SIGNED = ("loading", "s", "i"), ("vm", "va", "p", "q", "lost")


@dataclass(frozen=True, eq=False)
class Headroom:
    """Rows that are negative where a limit is violated, each in its output's unit.

    A limit on a branch's loading has two rows, of which at most one is negative: how much more may flow forward, and
    how much more backward, at the power factor of ``direction``. Any other limit has one row.

    Attributes
    ----------
    limit
        The number of each row's limit.
    sign
        1 for an upper limit or the forward flow, and -1 for a lower limit or the backward flow.
    reads
        The places among the ``outputs`` of each row's value, and of its branch's P and Q, or else the value again.
    """

    outputs: Outputs
    limit: Ints
    sign: Floats
    threshold: Floats
    is_flow: Bools
    reads: Ints
    direction: complex

    def __len__(self) -> int:
        return len(self.limit)

    def of(self, values: Floats) -> Floats:
        """Turn the values of the ``outputs`` into rows by states."""
        rooms = np.empty((len(self), values.shape[1]))
        plain, flows, first, branch = self._places
        rooms[plain] = self.sign[plain, None] * (self.threshold[plain, None] - values[self.reads[0, plain]])
        size, p, q = values[self.reads[:, first]]
        along = size * (p * self.direction.real + q * self.direction.imag) / np.sqrt(p * p + q * q + 1e-300)
        across_squared = size * size - along * along
        most = np.sqrt(np.maximum(self.threshold[first, None] ** 2 - across_squared, 0))
        rooms[flows] = most[branch] - self.sign[flows, None] * along[branch]
        return rooms

    @cached_property
    def _places(self) -> tuple[Ints, Ints, Ints, Ints]:
        """The plain rows, those of flows, the first row of each limit on a flow, and the number of that for each."""
        flows = np.flatnonzero(self.is_flow)
        _, first, branch = np.unique(self.limit[flows], return_index=True, return_inverse=True)
        return np.flatnonzero(~self.is_flow), flows, flows[first], branch

    def take(self, rows: Ints) -> "Headroom":
        """Return some of the rows, with only the outputs that they read."""
        used, reads = np.unique(self.reads[:, rows], return_inverse=True)
        return replace(
            self,
            outputs=self.outputs.take(used),
            limit=self.limit[rows],
            sign=self.sign[rows],
            threshold=self.threshold[rows],
            is_flow=self.is_flow[rows],
            reads=reads.reshape(3, -1),
        )


def headroom(model: Model, limits: Sequence[Limit], mva_per_mw: complex) -> Headroom:
    """Return the rows of some limits, for an injection of this power factor."""
    rows: list[tuple[int, float, bool]] = []
    reads: list[tuple[str, str, str]] = []
    for k, limit in enumerate(limits):
        if _bounds_a_flow(limit):
            branch = limit.output.partition(":")[2]
            rows += [(k, 1.0, True), (k, -1.0, True)]
            reads += [(limit.output, f"p:{branch}", f"q:{branch}")] * 2
        else:
            rows.append((k, 1.0 if limit.side == "above" else -1.0, False))
            reads.append((limit.output,) * 3)
    outputs = outputs_of(model, {name for names in reads for name in names})
    place = {name: k for k, name in enumerate(outputs.names)}
    numbers, sign, is_flow = map(np.array, zip(*rows, strict=True))
    return Headroom(
        outputs=outputs,
        limit=numbers,
        sign=sign,
        threshold=np.array([limit.threshold for limit in limits])[numbers],
        is_flow=is_flow,
        reads=np.array([[place[name] for name in names] for names in reads]).T,
        direction=mva_per_mw / abs(mva_per_mw),
    )


def responds_smoothly(model: Model) -> bool:
    """Tell whether an injection moves every limit in much the same way in all states.

    It does not where something switches: a branch, a tap, a unit's reactive limit, the marginal unit or a rating.
    """
    holds_voltage = (model.network.buses.kind == PV).any()
    return (
        model.balance_mode == "slack"
        and model.remedy is None
        and not len(model.outage_rows)
        and not model.ratings.rules
        and not (holds_voltage and (model.reactive_limits or len(model.unit_rows)))
        and all(part.in_flow and part.shunt_ranges is None for part, _ in model.controls or ())
        and all(_bounds_a_flow(limit) or limit.output.partition(":")[0] in _SIGNED for limit in model.limits)
    )


def _bounds_a_flow(limit: Limit) -> bool:
    return limit.output.partition(":")[0] in _MODULI and limit.side == "above" and limit.level > 0
