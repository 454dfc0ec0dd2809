"""Faults on branches: which buses each interrupts, and what stays cut out until its repair."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pfdf._types import Bools, Ints
from pfdf.errors import PfdfError
from pfdf.grid.islands import closed_branches
from pfdf.grid.network import BREAKER, SWITCH, Network
from pfdf.grid.supply import components, unsupplied_parts
from pfdf.operation.model import Model
from pfdf.operation.store_replay import has_random_inputs
from pfdf.planning.outages import Outage, failures, select_outages
from pfdf.processes.inputs import FiniteInput
from pfdf.processes.storms import StormLaw


@dataclass(frozen=True, eq=False)
class Fault:
    """One cause of outages that trips a breaker or a fuse with some bus behind it.

    Attributes
    ----------
    cause
        The number of its input.
    storm
        Its law, if its rate follows the series. ``per_h`` is then the mean.
    interrupted
        The buses that lose their supply when it trips.
    isolated_buses, isolated_branches
        What lies between the switches that are then opened round it.
    cuts_off
        Whether that leaves a bus without supply. If not, the repair is an outage of a meshed grid like any other.
    """

    outage: Outage
    cause: int
    per_h: float
    repair_h: float
    switching_h: float
    storm: StormLaw | None
    interrupted: Ints
    isolated_buses: Ints
    isolated_branches: Ints
    cuts_off: bool


class Zones:
    """The parts into which the devices of at least one rank, `SWITCH` or `BREAKER`, cut a grid."""

    def __init__(self, network: Network, switchgear: Ints, rank: int) -> None:
        self._network, self._closed = network, closed_branches(network)
        self._supplied = unsupplied_parts(network, self._closed) < 0
        buses, ends = len(network.buses), np.array([network.from_at, network.to_at])
        end, branch = np.nonzero((switchgear < rank) & self._closed)
        zone = components(buses + len(self._closed), ends[end, branch], buses + branch)
        self.of_bus, self.of_branch = zone[:buses], zone[buses:]

    def around(self, branches: Iterable[int]) -> tuple[Bools, Bools, Bools]:
        """Mark the buses and the branches in these branches' zones, and the buses that lose their supply with them."""
        zones = self.of_branch[list(branches)]
        inside = np.isin(self.of_branch, zones)
        cut_off = self._supplied & (unsupplied_parts(self._network, self._closed & ~inside) >= 0)
        return np.isin(self.of_bus, zones), inside, cut_off


def faults_of(model: Model) -> list[Fault]:
    """List the faults that interrupt a bus. Without ``switching_h`` there are none."""
    if model.protection is None or not (causes := _failing_branches(model)):
        return []
    tripped, isolated = (Zones(model.network, model.protection.switchgear, rank) for rank in (BREAKER, SWITCH))
    named = {outage.branches: outage for outage in select_outages(model, ["groups", "branches"])}
    faults = []
    for cause, branches in causes.items():
        interrupted = tripped.around(branches)[2]
        if not interrupted.any():
            continue
        chain, outage = model.inputs[cause], named[branches]
        assert isinstance(chain, FiniteInput)
        if chain.flux is None:
            raise PfdfError(f"{model.name}: switching_h needs mttf_h and mttr_h, but {outage.name} has no such rates")
        per_h = float(chain.flux.sum()) / 2
        repair_h = float(chain.probability @ (chain.values[:, 0] == 0)) / per_h
        buses, inside, cut_off = isolated.around(branches)
        fault = Fault(
            outage=outage,
            cause=cause,
            per_h=per_h,
            repair_h=repair_h,
            switching_h=min(float(model.protection.switching_h[list(branches)].max()), repair_h),
            storm=chain.storm,
            interrupted=np.flatnonzero(interrupted),
            isolated_buses=np.flatnonzero(buses),
            isolated_branches=np.flatnonzero(inside),
            cuts_off=bool(cut_off.any()),
        )
        faults.append(fault)
    return faults


def _failing_branches(model: Model) -> dict[int, tuple[int, ...]]:
    """Return the branches of each two-state input that takes out branches alone."""
    closed = closed_branches(model.network)
    rows = {k: model.outage_rows[model.outage_signals == model.starts[k]] for k in failures(model)}
    alone = [k for k in rows if closed[rows[k]].any() and model.starts[k] not in model.unit_signals]
    return {k: tuple(np.unique(rows[k]).tolist()) for k in alone}


def without_faults(model: Model, faults: list[Fault]) -> Model:
    """Return the model in which the faults that cut off buses never happen."""
    inputs, causes = list(model.inputs), [fault.cause for fault in faults if fault.cuts_off]
    if not causes:
        return model
    for k in causes:
        inputs[k] = FiniteInput(inputs[k].name, np.ones((1, 1)), np.ones(1), sparse.csr_array((1, 1)))
    kept = ~np.isin(model.outage_signals, model.starts[causes])
    rows, signals = model.outage_rows[kept], model.outage_signals[kept]
    model = replace(model, inputs=tuple(inputs), outage_rows=rows, outage_signals=signals)
    # Where nothing else varies, a store has no course.
    return model if model.series or has_random_inputs(model) else replace(model, stores=None)
