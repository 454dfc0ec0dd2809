"""Controls that move without steps to hold another bus or a flow: generators, shunts, taps and phase shifters.

Each has a *setting* ``x``, and an *output* ``w`` that is limited, and shared with the other controls of the same bus.
For a generator they are its own bus's voltage and its reactive power. For a shunt or a tap, both are its distance
from the saved setting. After each flow, the linear model::

    d(controlled voltages) = S dx        dw = A dx

gives the settings that would meet every target within the limits. ``S`` and ``A`` start as the base case's
sensitivities. A secant update then fits them to each state, so the iteration needs nothing of a flow but its answer.
A phase shifter's flow, over the admittance of its branch, is an angle, and stands in for the voltage of a bus.
"""

from collections.abc import Sequence
from copy import copy
from typing import Any, Self

import numpy as np
from scipy import sparse

from pfdf._types import Bools, Complexes, Floats, Ints
from pfdf.grid.circuit import Circuit, block_positions, branch_admittances, reactive_ranges_mvar
from pfdf.grid.controls.devices import Device, Devices, steps_of
from pfdf.grid.controls.interface import Flow, Move, Solved
from pfdf.grid.equipment import Changer, RemoteControl
from pfdf.grid.network import PQ, PV, Network
from pfdf.grid.newton import Equations, States, unknowns
from pfdf.grid.plants import SET_POINTS_PU, Plants
from pfdf.grid.points import Flows

# The controls have settled once they would move no voltage by this many times the flow's tolerance. Any closer, and
# they would chase the flow's own error.
_SETTLED = 10
# No step is meant to move a voltage further. A longer one saves flows on a far target, and risks a flow that fails.
_LONGEST_STEP_PU = 0.05
# A generator that is to stand at a limit gets a set point this far beyond its voltage, so that the flow's own rule
# puts it exactly there. It should exceed the linear model's error, and a large one strains the flow.
_PAST_THE_LIMIT_PU = 0.01
# Passes over the linear model to find which controls are at their limits. What is left waits for the next flow.
_MOST_PASSES = 16
# Sensitivities under this are taken as this, to keep the model regular.
_NEGLIGIBLE = 1e-9


class Continuous(Devices):
    """The devices, with the generators last. They move together."""

    _shared: "Sensitivity"

    def __init__(self, network: Network, circuit: Circuit, devices: Sequence[Device]) -> None:
        super().__init__(network, circuit, devices)
        units = self.is_unit
        own, held = self.own_bus[units], self.held_bus[units]
        chained = np.isin(own, held) & (own != held)
        shared = np.isin(self.held_bus[~units & ~self.holds_flow], [own, held])
        if units.any() and not (chained.any() or shared.any()):
            shares = np.array([one.share for one in devices if isinstance(one, RemoteControl)])
            self.plants = Plants.of(own, held, self.band[0, units], np.maximum(shares, _NEGLIGIBLE))
            others = [one for one in devices if not isinstance(one, RemoteControl)]
            self.beside_plants = Continuous(network, circuit, others) if others else None

    def on(self, flow: Flow) -> Self:
        other = copy(self)
        other._shared = Sensitivity(self, flow.equations, flow.base)
        other.beside_plants = self.beside_plants and self.beside_plants.on(flow)
        return other

    def check(self, solved: Solved, settings: Floats) -> Move:
        flow, shared = solved.flow, self._shared
        tolerance = _SETTLED * float(flow.equations.tolerance.min())
        if not solved.memory:
            solved.memory["models"] = _Models(shared, self.saved, solved.block_size, tolerance)
            solved.memory["able"] = self.able(flow, solved.flows)
        models, able = solved.memory["models"], solved.memory["able"][:, solved.places]
        models.forget(solved.places[solved.disturbed])
        seen = (self.seen(flow, solved.flows) * shared.weight[:, None])[shared.first]
        now, reach = self._outputs(solved, settings)
        wanted, remaining, stranded = models.step(solved.places, now, seen, solved.flows.vm, reach, able)
        pending = remaining.max(axis=0) * (remaining > tolerance).any(axis=0)
        return Move(np.where(able & (pending > 0), wanted, settings), stranded | (remaining > tolerance), pending)

    def found(self, flows: Flows, settings: Floats) -> Floats:
        """A generator at a reactive limit has a set point beyond its voltage."""
        return np.where(self.is_unit[:, None], flows.vm[self.own_bus], settings)

    def _outputs(self, solved: Solved, settings: Floats) -> tuple[Floats, Floats]:
        """Return the settings, but Mvar for the generators, and their two bounds."""
        flow, units, buses = solved.flow, self.is_unit, self._shared.unit_buses
        now, reach = settings.copy(), np.empty((2, *settings.shape))
        reach[:, ~units], reach[:, units] = self._shared.span[..., None], [[[-np.inf]], [[np.inf]]]
        if units.any():
            now[units] = flow.unscheduled_mva(solved.points, solved.flows, buses).imag
        if units.any() and flow.reactive_limits:
            reach[:, units] = reactive_ranges_mvar(flow.network, solved.points)[:, buses]
        return now, reach


class Sensitivity:
    """What all states share: the controls, grouped by what they hold, and the first linear model.

    Attributes
    ----------
    is_unit, unit_buses
        Which are generators, and where those stand.
    group, first, members, band_pu
        Each control's group; one control of each group; a matrix of groups by controls; and the groups' bands.
    weight
        What turns a phase shifter's flow into an angle. It is 1 for the others.
    scale
        The output for one Mvar or one tap position. It is chosen so that outputs are voltages, in p.u.
    share
        The outputs of one bus's controls move in this proportion, until they reach their limits.
    span
        The lowest and highest setting of each shunt and tap, as two rows.
    model
        ``S`` above ``A``.
    """

    def __init__(self, controls: Devices, equations: Equations, base: States) -> None:
        self.is_unit, self.unit_buses = controls.is_unit, controls.own_bus[controls.is_unit]
        each, shifters = np.arange(len(controls)), controls.holds_flow
        held = np.where(shifters, len(base.vm) + each, controls.held_bus)
        _, self.first, self.group = np.unique(held, return_index=True, return_inverse=True)
        # Sparse, so that one control's infinite limit stays out of the sums of the other buses.
        self.members: Any = sparse.csr_array((np.ones(len(each)), (self.group, each)))
        self.weight = np.ones(len(each))
        self.weight[shifters] = 1 / np.abs(branch_admittances(controls.network)[1, controls.branch[shifters]])
        low, high = controls.band * self.weight
        self.band_pu = np.array([[low[at].max(), high[at].min()] for at in self.members.toarray() > 0]).T[..., None]
        self.band_pu[1] = self.band_pu.max(axis=0)
        spans = [steps_of(one)[[0, -1]] for one in controls.devices if not isinstance(one, RemoteControl)]
        self.span = np.array(spans).reshape(-1, 2).T
        voltages, mvar = self._response(controls, equations, base)
        outputs = np.vstack([np.eye(len(each))[~self.is_unit], mvar])
        size = np.where(self.is_unit, 1 / outputs[each, each], voltages[self.group, each])
        self.scale = (controls.direction * np.maximum(np.abs(size), _NEGLIGIBLE))[:, None]
        self.model = np.vstack([voltages, outputs * self.scale]) / np.where(self.is_unit, 1.0, self.scale.T)
        weight = [
            *np.ptp(self.span, axis=0),
            *(one.share for one in controls.devices if isinstance(one, RemoteControl)),
        ]
        self.share = np.maximum(weight, _NEGLIGIBLE)[:, None] * np.abs(self.scale)

    def _response(self, controls: Devices, equations: Equations, base: States) -> tuple[Floats, Floats]:
        """Return the change in what each group holds, and in the generators' Mvar, for a unit of each setting."""
        kind, units, buses = base.kind.copy(), self.unit_buses, controls.held_bus[~controls.holds_flow]
        kind[buses] = np.where(kind[buses] == PV, PQ, kind[buses])
        kind[units] = PV
        free, terms = unknowns(kind), equations.terms(base.voltage, base.admittance)
        added = np.zeros((len(kind), len(controls)), dtype=complex)
        for k in np.flatnonzero(~self.is_unit):
            added[:, k] = _injection(controls, int(k), base)
        right = np.empty((equations.size, len(controls)))
        right[equations.slots] = np.array([added.real, added.imag]) * free
        right[equations.slots[1, units], self.is_unit] = 1 / base.vm[units, 0]
        factors = equations.factor(equations.jacobian(terms, free, base.load_slope))
        d_angle, d_log_vm = factors.solve(right)[equations.slots]
        change = d_log_vm + 1j * d_angle
        by_entry = sparse.csr_array((terms[:, 0], (equations.near, equations.far)))[units]
        power = equations.power(terms)[units] * change[units] + by_entry @ change.conj() - added[units]
        seen = (d_log_vm * base.vm)[controls.held_bus]
        for k in np.flatnonzero(controls.holds_flow):
            seen[k] = _flow_change(controls, int(k), base, change)
            seen[k, k] -= added[controls.held_bus[k], k].real
        return (seen * self.weight[:, None])[self.first], power.imag * controls.network.base_mva


def _flow_change(controls: Devices, k: int, base: States, change: Complexes) -> Floats:
    """Return how the flow that a phase shifter holds answers each column of ``d ln|V| + j d angle``."""
    branch, voltage = controls.branch[k], base.voltage[:, 0]
    near, far = (ends[:, branch] for ends in block_positions(controls.network))
    terms = voltage[near] * np.conj(branch_admittances(controls.network)[:, branch] * voltage[far])
    return ((terms * (near == controls.held_bus[k])) @ (change[near] + change[far].conj())).real


def _injection(controls: Devices, row: int, base: States) -> Complexes:
    """Return the power that one position of a tap, or one Mvar of a shunt, adds at fixed voltages, in p.u."""
    network, voltage, power = controls.network, base.voltage[:, 0], np.zeros(len(base.vm), dtype=complex)
    if isinstance(tap := controls.devices[row], Changer):
        near, far = (ends[:, tap.branch] for ends in block_positions(network))
        around = np.clip(tap.saved + np.ptp(tap.positions) * np.array([-0.01, 0.01]), *tap.positions[[0, -1]])
        slope = np.diff(tap.admittance_change(around))[:, 0] / max(np.ptp(around), 1e-12)
        np.subtract.at(power, near, voltage[near] * np.conj(slope * voltage[far]))
    else:
        bus = controls.own_bus[row]
        power[bus] = 1j * abs(voltage[bus]) ** 2 / network.base_mva
    return power


class _Models:
    """The continuous controls of some states, each state with its own linear model. Arrays are controls by states."""

    def __init__(self, shared: Sensitivity, saved: Floats, count: int, tolerance_pu: float) -> None:
        self._shared, self._tolerance = shared, tolerance_pu
        self._origin = np.where(shared.is_unit, 0.0, saved)[:, None]
        self._models = np.repeat(shared.model[None], count, axis=0)
        self._last_setting = np.full((len(saved), count), np.nan)
        self._last_seen = np.zeros((len(shared.model), count))

    def step(
        self, states: Ints, now: Floats, seen: Floats, vm: Floats, reach: Floats, able: Bools
    ) -> tuple[Floats, Floats, Bools]:
        """Return the next settings of some states, how far each has yet to move a voltage, and which are stranded.

        ``now`` holds the settings, but Mvar for the generators, and ``reach`` its two bounds. ``seen`` is by
        group, and ``vm`` by bus. A generator is stranded at the end of `SET_POINTS_PU`.
        """
        shared, units = self._shared, self._shared.is_unit
        output = (now - self._origin) * shared.scale
        setting = np.vstack([output[~units], vm[shared.unit_buses]])
        models = self._learn(states, setting, np.vstack([seen, output]))
        error = np.clip(seen, *shared.band_pu) - seen
        end = np.where(error[shared.group] > 0, setting - SET_POINTS_PU[1], SET_POINTS_PU[0] - setting)
        stranded = able & units[:, None] & (np.abs(end) < self._tolerance)
        able = able & ~stranded
        low, high = np.where(able, np.sort((reach - self._origin) * shared.scale, axis=0), 0.0)
        slopes, inverse = self._by_outputs(models, able, high > low, np.abs(error))
        wanted = self._meet_targets(slopes, seen, output * able, low, high)
        move = _times(inverse, (wanted - output) * able)
        remaining = np.abs(move) * able
        setting += move * _LONGEST_STEP_PU / np.maximum(remaining.max(axis=0), _LONGEST_STEP_PU)
        side = (wanted >= high) * 1.0 - (wanted <= low)
        set_points = np.clip(setting + _PAST_THE_LIMIT_PU * side * able, *SET_POINTS_PU)
        others = np.clip(self._origin + setting / shared.scale, *reach)
        return np.where(units[:, None], set_points, others), remaining, stranded

    def forget(self, states: Ints) -> None:
        """Learn nothing from the last flow of these states, in which other controls have moved too."""
        self._last_setting[:, states] = np.nan

    def _learn(self, states: Ints, setting: Floats, seen: Floats) -> Floats:
        """Change each model so that it explains the last step, by Broyden's update with a weight on each entry.

        An entry changes in proportion to its size, so a surprise at a bus is put down to the controls near it.
        """
        step, rise = setting - self._last_setting[:, states], seen - self._last_seen[:, states]
        self._last_setting[:, states], self._last_seen[:, states] = setting, seen
        models, step, weights = self._models[states], np.nan_to_num(step), np.abs(self._shared.model)
        # The tolerance keeps a row from learning the flow's own error.
        surprise = (rise - _times(models, step)) / (weights @ step**2 + self._tolerance**2)
        models += surprise.T[:, :, None] * step.T[:, None, :] * weights
        # An output rises with its own setting. A model that has unlearnt that, from a unit at its limit, starts again.
        own = np.diagonal(models[:, -len(setting) :], axis1=1, axis2=2)
        models[(own <= 0).any(axis=1)] = self._shared.model
        self._models[states] = models
        return models

    def _by_outputs(self, models: Floats, able: Bools, movable: Bools, error: Floats) -> tuple[Floats, Floats]:
        """Return ``S A^-1`` and ``A^-1``. A control that is not able keeps its setting, whatever its output.

        Each bus's ``S`` is raised in proportion to its error (Levenberg's damping). A control with next to no effect
        then moves the way that its error asks, and by no more than the longest step.
        """
        members, groups = self._shared.members.toarray(), len(error)
        inverse = np.linalg.inv(np.where(able.T[..., None], models[:, groups:], np.eye(len(able))))
        damping = (error / _LONGEST_STEP_PU + _NEGLIGIBLE) / np.maximum(members @ movable, 1)
        return (models[:, :groups] + damping.T[..., None] * members * movable.T[:, None]) @ inverse, inverse

    def _meet_targets(self, slopes: Floats, vm: Floats, output: Floats, low: Floats, high: Floats) -> Floats:
        """Return the outputs at which, in the linear model, each bus is in its band or its controls are spent.

        The unknowns are the total outputs of the buses' controls, found by Newton's method within their bounds.
        """
        shared, (vmin, vmax) = self._shared, self._shared.band_pu
        least, most, banded = shared.members @ low, shared.members @ high, vmax > vmin
        total = np.clip(shared.members @ output, least, most)
        total[banded & (np.abs(total) < self._tolerance)] = 0.0
        bounded = np.zeros(total.shape, dtype=bool)
        for _ in range(_MOST_PASSES):
            wanted = self._share_out(total, low, high)
            expected = vm + _times(slopes, wanted - output)
            # A control with a band moves no further from its saved setting than it must.
            error = np.where(total > 0, vmin, np.where(total < 0, vmax, np.clip(expected, vmin, vmax))) - expected
            spent = (total >= most) & (error >= 0) | (total <= least) & (error <= 0)
            active = ~(spent | bounded | banded & (total == 0) & (error == 0))
            if not bounded.any() and np.abs(error * active).max() < self._tolerance / 100:
                return wanted
            moved = total + self._newton_step(slopes, error, active, (wanted > low) & (wanted < high), high > low)
            side = np.where(total == 0, error, total)
            total = np.clip(np.where(banded & (moved * side < 0), 0.0, moved), least, most)
            # After a step that met a bound the errors mislead, so nothing leaves its bound until a step meets none.
            bounded = ((total != moved) | ~active) & (total != moved).any(axis=0)
        return self._share_out(total, low, high)

    def _newton_step(self, slopes: Floats, error: Floats, active: Bools, inside: Bools, movable: Bools) -> Floats:
        """Return the changes of the active buses' totals that remove their errors."""
        members, group = self._shared.members, self._shared.group
        weight = self._shared.share * np.where((members @ inside)[group] > 0, inside, movable)
        weight /= np.maximum(members @ weight, 1e-300)[group]
        count, groups, size = slopes.shape
        matrix = ((slopes * weight.T[:, None]).reshape(-1, size) @ members.T).reshape(count, groups, groups)
        matrix *= active.T[:, :, None] & active.T[:, None]
        matrix[:, np.arange(groups), np.arange(groups)] += np.where(active.T, 1e-9, 1.0)
        return np.linalg.solve(matrix, (error * active).T[..., None])[..., 0].T

    def _share_out(self, total: Floats, low: Floats, high: Floats) -> Floats:
        """Divide each bus's total by the shares. What one control cannot give falls to the others."""
        members, group, share = self._shared.members, self._shared.group, self._shared.share
        free, output = high > low, low
        for _ in range(np.bincount(group).max()):
            level = (total - members @ np.where(free, 0.0, output)) / np.maximum(members @ (share * free), 1e-300)
            asked = np.where(free, share * level[group], output)
            output = np.clip(asked, low, high)
            free &= (asked - output) * (members @ (asked - output))[group] <= 0
        return np.where((total >= members @ high)[group], high, np.where((total <= members @ low)[group], low, output))


def _times(matrices: Floats, columns: Floats) -> Floats:
    """Multiply each state's matrix by its column."""
    return (matrices @ columns.T[..., None])[..., 0].T
