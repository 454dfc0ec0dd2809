"""The AC power flow of a network as its file describes it."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pfdf._types import Bools, Floats
from pfdf._words import assumptions_among, listed
from pfdf.errors import PfdfError, PfdfWarning, raise_problems
from pfdf.grid.batch import BatchFlow
from pfdf.grid.circuit import build_circuit, fixed_q_note, fixed_reactive_mvar, own_operating_point, sum_by_bus
from pfdf.grid.controls import HUNTING_CURE, Controls
from pfdf.grid.controls.choice import active_controls, chosen_kinds
from pfdf.grid.network import ISOLATED, PQ, PV, REFERENCE, Network
from pfdf.grid.points import Flows, OperatingPoints

if TYPE_CHECKING:
    import pandas as pd

_MOST_BUSES_NAMED = 10
# A unit is past a reactive limit if it is further than the flow's error could put it.
_PAST_A_LIMIT_MVAR = 1e-3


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
    notes
        Units that pass their reactive limits, controls that hunt, and buses that are cut off.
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
    notes: tuple[str, ...] = ()
    _controls: tuple[tuple[object, ...], ...] = ()

    @property
    def controls(self) -> "pd.DataFrame":
        """A row for each control that acted.

        The columns are ``control``, ``controlled_bus``, that bus's ``vm_pu``, the band ``vmin_pu`` to ``vmax_pu``,
        the ``saved`` and the final ``setting``, and ``hunting``. A setting is the position of a tap or a phase shifter,
        a shunt's Mvar at 1 p.u., the voltage of a generator's own bus, an inverter's Mvar, or a compensator's set
        point, which is 0 on standby. A control that holds no band of voltage has NaN there.
        """
        import pandas as pd

        columns = ["control", "controlled_bus", "vm_pu", "vmin_pu", "vmax_pu", "saved", "setting", "hunting"]
        return pd.DataFrame(list(self._controls), columns=columns)

    @property
    def losses_mw(self) -> float:
        """The active power lost in the branches."""
        return float(self.p_from_mw.sum() + self.p_to_mw.sum())

    def __repr__(self) -> str:
        vm = self.vm_pu[self.energised]
        return f"<PowerFlow: {vm.min():.4f} to {vm.max():.4f} p.u., losses {self.losses_mw:.4g} MW>"


def power_flow(
    network: Network,
    *,
    reactive_limits: bool = False,
    controls: bool | Sequence[str] = False,
    tolerance_pu: float = 1e-10,
) -> PowerFlow:
    """Solve the AC power flow by Newton's method.

    Parameters
    ----------
    network
        From `read_network`.
    reactive_limits
        Whether a PV bus gives up its voltage while its generators are at a reactive limit. A slack bus never does.
    controls
        Whether the network's controls act, starting from their saved settings: True for all of them, or a
        list out of ``"taps"``, ``"shunts"``, ``"remote"``, ``"phase_shifters"``, ``"inverters"`` and
        ``"compensators"``.
    tolerance_pu
        The largest power mismatch at any bus, on the network's MVA base.

    Returns
    -------
    PowerFlow
        The voltages, the branch flows, the generators' outputs, and where the controls came to rest.

    Raises
    ------
    PfdfError
        If there is no solution, or if two controls contradict each other.

    Warns
    -----
    PfdfWarning
        If buses are cut off from every source, if a control hunts or gives way to a generator, or if a unit whose
        Qmin equals its Qmax holds a voltage because reactive limits are off.

    Examples
    --------
    >>> import pfdf
    >>> flow = pfdf.power_flow(pfdf.load_study("ieee14").network, reactive_limits=True)
    >>> round(flow.losses_mw, 1)
    13.4
    """
    if not isinstance(network, Network):
        raise PfdfError(f"power_flow takes a Network, not {type(network).__name__}; call read_network first")
    if not 0 < tolerance_pu < np.inf:
        raise PfdfError(f"tolerance_pu must be a positive number, not {tolerance_pu!r}")
    network = network._within_reactive_limits() if reactive_limits else network
    point, (acting, doubts) = own_operating_point(network), _acting(network, controls)
    solver = BatchFlow(network, point, reactive_limits=reactive_limits, controls=acting, tolerance=tolerance_pu)
    flows = solver.solve(point)
    if not flows.solved[0]:
        raise PfdfError(f"{network.source} has no AC solution once {_why_unsolved(solver, flows)}")
    doubts += _doubts(solver, flows)
    for doubt in doubts:
        warnings.warn(f"{network.source}: {doubt}", PfdfWarning, stacklevel=2)
    return _result(solver, point, flows, [*assumptions_among(network.notes), *doubts])


def described(solver: BatchFlow, point: OperatingPoints, flows: Flows) -> PowerFlow:
    """Return one solved state of a study, with its doubts as notes."""
    return _result(solver, point, flows, _doubts(solver, flows))


def running_units(solver: BatchFlow, point: OperatingPoints) -> Bools:
    """Mark the units that give Mvar in one state. A failed one does at a slack bus, or with reactive limits off."""
    network = solver.network
    if point.unit_available is None or not solver.reactive_limits:
        return network.generators.in_service
    at_slack = solver.circuit.kind[network.generator_at] == REFERENCE
    return np.logical_or(point.unit_available[:, 0], network.generators.in_service & at_slack)


def _acting(network: Network, choice: object) -> tuple[Controls | None, list[str]]:
    if not (kinds := chosen_kinds(choice)):
        return None, []
    found = active_controls(network, build_circuit(network), kinds)
    raise_problems(network.source, found.problems)
    return found.controls or None, found.notes


def _why_unsolved(solver: BatchFlow, flows: Flows) -> str:
    limited, causes = (flows.kind[:, 0] != solver.circuit.kind) & ~_released(flows), []
    if solver.controls and flows.settings is not None:
        moved = np.flatnonzero(flows.settings[:, 0] != solver.controls.saved)
        names = [solver.controls.names[k] for k in moved]
        causes += [f"its controls move ({listed(names, 5)})"] if names else []
    if limited.any() or not causes:
        causes.append("reactive limits bind" + (f" at {_some_buses(solver.network, limited)}" if limited.any() else ""))
    return " and ".join(causes)


def _doubts(solver: BatchFlow, flows: Flows) -> list[str]:
    network, doubts = solver.network, []
    cut_off = (flows.kind[:, 0] == ISOLATED) & (network.buses.kind != ISOLATED)
    if cut_off.any():
        doubts.append(
            f"no source reaches {_some_buses(network, cut_off)}; {flows.load_lost_mw[0]:g} MW of load is lost"
        )
    if solver.controls and flows.hunting is not None and flows.hunted[0]:
        names = [solver.controls.names[k] for k in np.flatnonzero(flows.hunting)]
        doubts.append(f"Controls that hunt were stopped outside their bands: {listed(names, 5)}. {HUNTING_CURE}")
    if not solver.reactive_limits and (note := fixed_q_note(network, np.flatnonzero(_released(flows)).tolist())):
        doubts.append(note)
    return doubts


def _result(solver: BatchFlow, point: OperatingPoints, flows: Flows, notes: list[str]) -> PowerFlow:
    units, qg_mvar = solver.network.generators, _reactive_outputs(solver, point, flows)
    holding = running_units(solver, point) & np.isin(flows.kind[solver.network.generator_at, 0], [PV, REFERENCE])
    past = holding & (np.abs(qg_mvar - qg_mvar.clip(units.qmin_mvar, units.qmax_mvar)) > _PAST_A_LIMIT_MVAR)
    if past.any():
        named = listed([f"{units.label[k]} ({qg_mvar[k]:.4g} Mvar)" for k in np.flatnonzero(past)])
        why = "a slack bus is never limited" if solver.reactive_limits else "reactive_limits is off"
        notes = [*notes, f"Generator {named} is past a reactive limit: {why}."]
    sent, returned = (solver.branch_power(flows, slice(None), to_end=end)[:, 0] for end in (False, True))
    return PowerFlow(
        vm_pu=flows.vm[:, 0],
        va_deg=np.degrees(flows.va[:, 0]),
        energised=flows.kind[:, 0] != ISOLATED,
        p_from_mw=sent.real,
        q_from_mvar=sent.imag,
        p_to_mw=returned.real,
        q_to_mvar=returned.imag,
        pg_mw=solver.generation_mw(point, flows)[:, 0],
        qg_mvar=qg_mvar,
        load_lost_mw=float(flows.load_lost_mw[0]),
        notes=tuple(notes),
        _controls=_control_rows(solver, flows),
    )


def _control_rows(solver: BatchFlow, flows: Flows) -> tuple[tuple[object, ...], ...]:
    if solver.controls is None or flows.settings is None or flows.hunting is None:
        return ()
    controls = solver.controls
    held = controls.listed([part.held_bus for part in controls.parts])
    bands = controls.listed([part.band_pu.T for part in controls.parts]).T
    columns = solver.network.buses.number[held], flows.vm[held, 0], *bands, controls.saved, flows.settings[:, 0]
    return tuple(zip(controls.names, *columns, flows.hunting[:, 0], strict=True))


def _reactive_outputs(solver: BatchFlow, point: OperatingPoints, flows: Flows) -> Floats:
    """Share each bus's reactive power so that its units stand at the same point of their ranges, as in MATPOWER."""
    network = solver.network
    units, at, kind = network.generators, network.generator_at, solver.circuit.kind[network.generator_at]
    holding = running_units(solver, point) & ((kind == PV) | (kind == REFERENCE))
    total = solver.unscheduled_mva(point, flows)[at, 0].imag
    limits = np.where(holding, [units.qmin_mvar, units.qmax_mvar], 0.0)
    # An infinite limit counts as one that is wide enough for all that the bus could be asked for.
    wide = np.abs(total) + sum_by_bus(network, np.abs(np.where(np.isfinite(limits), limits, 0.0)).sum(axis=0))[at]
    low, high = np.where(np.isfinite(limits), limits, [-wide, wide])
    weight = np.where(sum_by_bus(network, high - low)[at] > 0, high - low, holding)
    share = np.divide(weight, sum_by_bus(network, weight)[at], out=np.zeros(len(at)), where=holding)
    own = np.where(kind == PQ, fixed_reactive_mvar(network), low + share * (total - sum_by_bus(network, low)[at]))
    return np.where(_released(flows)[at], 0.0, own) + solver.controlled_mva(flows)[:, 0].imag


def _released(flows: Flows) -> Bools:
    """Mark the buses whose units a control keeps from holding a voltage."""
    released = np.zeros(len(flows.vm), dtype=bool)
    if flows.overrides is not None:
        released[flows.overrides.set_point_buses] = np.isnan(flows.overrides.set_point_pu[:, 0])
    return released


def _some_buses(network: Network, chosen: Bools) -> str:
    numbers = network.buses.number[chosen].tolist()
    return f"{'bus' if len(numbers) == 1 else 'buses'} {listed(numbers, _MOST_BUSES_NAMED)}"
