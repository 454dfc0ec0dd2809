"""Which of a network's controls act, and by which rule each moves."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from pfdf._words import Assumption, counted, listed
from pfdf.errors import PfdfError, did_you_mean
from pfdf.grid.circuit import Circuit
from pfdf.grid.controls.compensators import Compensators
from pfdf.grid.controls.conflicts import contradictions, giving_way, one_for_each_bus
from pfdf.grid.controls.continuous import Continuous
from pfdf.grid.controls.devices import Device
from pfdf.grid.controls.interface import Controls
from pfdf.grid.controls.inverters import Inverters, curve_fault
from pfdf.grid.controls.local_shunts import LocalShunts, local_shunts
from pfdf.grid.controls.released import holds_voltage, why_bound
from pfdf.grid.controls.stepping import Stepping, moves_in_steps
from pfdf.grid.equipment import PhaseShifter, SwitchedShunt, TapChanger
from pfdf.grid.network import ISOLATED, PQ, PV, Network

# The words that ``controls`` takes, and what one of each kind is called.
NOUNS = {
    "taps": "tap changer",
    "shunts": "switched shunt",
    "remote": "remote voltage control",
    "phase_shifters": "phase shifter",
    "inverters": "inverter",
    "compensators": "compensator",
}
KINDS = tuple(NOUNS)


@dataclass(eq=False)
class Choice:
    """The controls that can act, how many there are of each kind, their contradictions, and notes.

    Attributes
    ----------
    set_by
        The generator buses whose set point a control moves or sets aside, and that control in words.
    """

    controls: Controls = field(default_factory=Controls)
    set_by: dict[int, str] = field(default_factory=dict)
    counts: dict[str, int] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def in_words(counts: Mapping[str, int]) -> str:
    """Return numbers by kind like "2 tap changers, 1 inverter". Empty if all are 0."""
    return ", ".join(counted(count, NOUNS[kind]) for kind, count in counts.items() if count)


def enabled_controls(network: Network) -> dict[str, set[int | str]]:
    """Return, by kind, the branches, shunts and generators in service that the network has regulate."""
    closed, running = network.branches.in_service, network.generators.in_service
    return {
        "taps": {tap.branch for tap in network._tap_changers if tap.enabled and closed[tap.branch]},
        "shunts": {shunt.label for shunt in network._switched_shunts if shunt.enabled},
        "remote": {one.generator for one in network._remote_controls if running[one.generator]},
        "phase_shifters": {one.branch for one in network._phase_shifters if one.enabled and closed[one.branch]},
        "inverters": {one.generator for one in network._inverters if running[one.generator]},
        "compensators": {one.generator for one in network._compensators if running[one.generator]},
    }


def chosen_kinds(choice: object) -> tuple[str, ...]:
    """Return the kinds of control that the value of ``controls`` asks for."""
    if isinstance(choice, bool | np.bool_):
        return KINDS if choice else ()
    words = [choice] if isinstance(choice, str) else choice
    expected = "controls must be true, false, or a list out of " + ", ".join(f'"{kind}"' for kind in KINDS)
    if not isinstance(words, list | tuple | set | frozenset):
        raise PfdfError(f"{expected}, not {choice!r:.60}")
    for word in words:
        if not isinstance(word, str) or word not in KINDS:
            raise PfdfError(f"{expected}, not {word!r:.60}{did_you_mean(str(word)[:60].lower(), KINDS)}")
    return tuple(kind for kind in KINDS if kind in words)


def active_controls(
    network: Network, circuit: Circuit, kinds: Collection[str], insisted: Collection[SwitchedShunt] = ()
) -> Choice:
    """Return the network's controls of some kinds that can act.

    Planners' files often have a shunt whose band excludes the voltage at which a generator holds the same bus. It
    gives way, unless it is among those ``insisted`` on.
    """
    live, at, choice = circuit.kind != ISOLATED, network.generator_at, Choice()
    running = network.generators.in_service & live[at]
    inverters = _inverters(network, circuit, choice) if "inverters" in kinds else None
    compensators = _compensators(network, circuit, choice) if "compensators" in kinds else None
    released = list(choice.set_by)
    circuit = replace(circuit, kind=np.where(np.isin(np.arange(len(live)), released), PQ, circuit.kind))
    taps = [tap for tap in network._tap_changers if "taps" in kinds and tap.enabled and circuit.closed[tap.branch]]
    shunts = [shunt for shunt in network._switched_shunts if "shunts" in kinds and shunt.enabled and live[shunt.bus]]
    remote = [one for one in network._remote_controls if "remote" in kinds and running[one.generator]]
    taps = [tap for tap in taps if live[tap.controlled_bus]]
    shunts = [shunt for shunt in shunts if live[shunt.controlled_bus]]
    if replaced := [network.generators.label[one.generator] for one in remote if at[one.generator] in choice.set_by]:
        why = "since an inverter's curve sets their reactive power"
        choice.notes.append(Assumption(f"Generators that give up their remote control, {why}: {listed(replaced, 5)}."))
    remote = [one for one in remote if live[one.controlled_bus] and circuit.kind[at[one.generator]] == PV]
    if idle := [shunt for shunt in giving_way(network, circuit, shunts, remote) if shunt not in insisted]:
        named = listed([f"{shunt.label} (bus {network.buses.number[shunt.controlled_bus]})" for shunt in idle], 5)
        choice.notes.append(
            f"Switched shunts that stay as saved, since a generator holds their bus outside their band: {named}."
        )
        shunts = [shunt for shunt in shunts if shunt not in idle]
    choice.problems += contradictions(network, circuit, [*taps, *shunts], remote)
    remote = one_for_each_bus(network, circuit, remote)
    choice.set_by |= {int(at[one.generator]): "a remote control" for one in remote}
    shifters = _shifters(network, circuit, taps, choice) if "phase_shifters" in kinds else []
    found = taps, shunts, remote, shifters, inverters or (), compensators or ()
    choice.counts = dict(zip(KINDS, map(len, found), strict=True))
    devices: list[Device] = [*taps, *shunts, *shifters, *remote]
    controls = Controls().plus(compensators, len(devices) + np.arange(len(compensators or ())))
    choice.controls = _by_rule(controls, network, circuit, devices, released).plus(inverters)
    return choice


def _inverters(network: Network, circuit: Circuit, choice: Choice) -> Inverters | None:
    at, holding = network.generator_at, holds_voltage(network, circuit)
    running = network.generators.in_service & (circuit.kind[at] != ISOLATED)
    inverters = [one for one in network._inverters if running[one.generator]]
    reactive = {one.generator for one in inverters if one.sets_q}
    for one in inverters:
        name, unit = f"the inverter of generator {network.generators.label[one.generator]}", one.generator
        if fault := curve_fault(one):
            choice.problems.append(f"{name}: {fault}")
        elif one.sets_q and holding[unit] and (why := why_bound(network, circuit, unit, reactive)):
            choice.problems.append(f"{name} cannot follow a curve of reactive power, since {why}")
        elif one.sets_q and holding[unit]:
            choice.set_by[int(at[unit])] = name
    return Inverters(network, circuit, inverters) if inverters else None


def _compensators(network: Network, circuit: Circuit, choice: Choice) -> Compensators | None:
    at, holding, acting = network.generator_at, holds_voltage(network, circuit), []
    remote = {at[one.generator] for one in network._remote_controls}
    for one in (one for one in network._compensators if holding[one.generator]):
        name, bus = f"compensator {network.generators.label[one.generator]}", int(at[one.generator])
        why = "it holds another bus" if bus in remote else why_bound(network, circuit, one.generator, [one.generator])
        if bus in choice.set_by:
            choice.problems.append(f"{name} contradicts {choice.set_by[bus]}")
        elif why:
            choice.notes.append(Assumption(f"The slope and the standby of {name} are left out, since {why}."))
        else:
            acting.append(one)
            choice.set_by[bus] = name
    return Compensators(network, circuit, acting) if acting else None


def _shifters(network: Network, circuit: Circuit, taps: list[TapChanger], choice: Choice) -> list[PhaseShifter]:
    shifters = [one for one in network._phase_shifters if one.enabled and circuit.closed[one.branch]]
    tapped = {tap.branch for tap in taps}
    if both := [network.branches.label[one.branch] for one in shifters if one.branch in tapped]:
        why = "since a tap changer acts on the same branch"
        choice.notes.append(Assumption(f"Phase shifters that stay as saved, {why}: {listed(both, 5)}."))
    return [one for one in shifters if one.branch not in tapped]


def _by_rule(
    controls: Controls, network: Network, circuit: Circuit, devices: list[Device], shunned: Collection[int]
) -> Controls:
    """Add the devices, grouped by how they move. Those that step come last, since they wait for the others."""
    number = {one: k for k, one in enumerate(devices)}
    smooth = [one for one in devices if not moves_in_steps(one)]
    local = local_shunts(network, smooth, shunned)
    for rule, members in (
        (LocalShunts, local),
        (Continuous, [one for one in smooth if one not in local]),
        (Stepping, [one for one in devices if moves_in_steps(one)]),
    ):
        if members:
            controls = controls.plus(rule(network, circuit, members), [number[one] for one in members])
    return controls
