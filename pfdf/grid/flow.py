"""The AC power flow of a network as its file describes it."""

import warnings
from dataclasses import dataclass

import numpy as np

from pfdf._types import Bools, Floats
from pfdf._words import listed
from pfdf.errors import PfdfError, PfdfWarning
from pfdf.grid.batch import BatchFlow
from pfdf.grid.circuit import fixed_reactive_mvar, own_operating_point, sum_by_bus
from pfdf.grid.network import ISOLATED, PQ, PV, REFERENCE, Network
from pfdf.grid.points import Flows, OperatingPoints

_MOST_BUSES_NAMED = 10


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class PowerFlow:
    """A solved AC flow. Buses, branches and generators are in the file's order.

    Attributes
    ----------
    vm_pu, va_deg
        The bus voltages. Angles are not wrapped. Both are 0 at a bus that is not `energised`.
    p_from_mw, q_from_mvar, p_to_mw, q_to_mvar
        The power that enters each branch at each end.
    pg_mw, qg_mvar
        The output of each generator.
    load_lost_mw
        The load in islands that have no source.
    """

    vm_pu: Floats
    va_deg: Floats
    energised: Bools
    p_from_mw: Floats
    q_from_mvar: Floats
    p_to_mw: Floats
    q_to_mvar: Floats
    pg_mw: Floats
    qg_mvar: Floats
    load_lost_mw: float

    @property
    def losses_mw(self) -> float:
        """The active power lost in the branches."""
        return float(self.p_from_mw.sum() + self.p_to_mw.sum())

    def __repr__(self) -> str:
        vm = self.vm_pu[self.energised]
        return f"<PowerFlow: {vm.min():.4f} to {vm.max():.4f} p.u., losses {self.losses_mw:.4g} MW>"


def power_flow(network: Network, *, reactive_limits: bool = False, tolerance_pu: float = 1e-10) -> PowerFlow:
    """Solve the AC power flow by Newton's method.

    Parameters
    ----------
    network
        From `read_network`.
    reactive_limits
        Whether a PV bus gives up its voltage when its generators reach a reactive limit. A slack bus never does.
    tolerance_pu
        The largest power mismatch at any bus, on the network's MVA base.

    Raises
    ------
    PfdfError
        If there is no solution.

    Warns
    -----
    PfdfWarning
        If buses are cut off from every source.
    """
    if not isinstance(network, Network):
        raise PfdfError(f"power_flow takes a Network, not {type(network).__name__}; call read_network first")
    if not 0 < tolerance_pu < np.inf:
        raise PfdfError(f"tolerance_pu must be a positive number, not {tolerance_pu!r}")
    network = network._within_reactive_limits() if reactive_limits else network
    point = own_operating_point(network)
    solver = BatchFlow(network, point, reactive_limits=reactive_limits, tolerance=tolerance_pu)
    flows = solver.solve(point)
    kind = flows.kind[:, 0]
    if not flows.solved[0]:
        limited = _some_buses(network, kind != solver.circuit.kind)
        raise PfdfError(f"{network.source} has no AC solution once reactive limits bind at {limited}")
    cut_off = (kind == ISOLATED) & (network.buses.kind != ISOLATED)
    if cut_off.any():
        message = f"no source reaches {_some_buses(network, cut_off)}; {flows.load_lost_mw[0]:g} MW of load is lost"
        warnings.warn(f"{network.source}: {message}", PfdfWarning, stacklevel=2)
    sent, returned = (solver.branch_power(flows, slice(None), to_end=end)[:, 0] for end in (False, True))
    return PowerFlow(
        vm_pu=flows.vm[:, 0],
        va_deg=np.degrees(flows.va[:, 0]),
        energised=kind != ISOLATED,
        p_from_mw=sent.real,
        q_from_mvar=sent.imag,
        p_to_mw=returned.real,
        q_to_mvar=returned.imag,
        pg_mw=solver.generation_mw(point, flows)[:, 0],
        qg_mvar=_reactive_outputs(solver, point, flows),
        load_lost_mw=float(flows.load_lost_mw[0]),
    )


def _reactive_outputs(solver: BatchFlow, point: OperatingPoints, flows: Flows) -> Floats:
    """Share each bus's reactive power so that its units stand at the same point of their ranges, as in MATPOWER."""
    network = solver.network
    units, at, kind = network.generators, network.generator_at, solver.circuit.kind[network.generator_at]
    holding = units.in_service & ((kind == PV) | (kind == REFERENCE))
    total = solver.unscheduled_mva(point, flows)[at, 0].imag
    limits = np.where(holding, [units.qmin_mvar, units.qmax_mvar], 0.0)
    # An infinite limit counts as one that is wide enough for all that the bus could be asked for.
    wide = np.abs(total) + sum_by_bus(network, np.abs(np.where(np.isfinite(limits), limits, 0.0)).sum(axis=0))[at]
    low, high = np.where(np.isfinite(limits), limits, [-wide, wide])
    weight = np.where(sum_by_bus(network, high - low)[at] > 0, high - low, holding)
    share = np.divide(weight, sum_by_bus(network, weight)[at], out=np.zeros(len(at)), where=holding)
    return np.where(kind == PQ, fixed_reactive_mvar(network), low + share * (total - sum_by_bus(network, low)[at]))


def _some_buses(network: Network, chosen: Bools) -> str:
    numbers = network.buses.number[chosen].tolist()
    return f"{'bus' if len(numbers) == 1 else 'buses'} {listed(numbers, _MOST_BUSES_NAMED)}"
