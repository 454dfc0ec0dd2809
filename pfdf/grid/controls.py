"""The voltage controls that act in a flow: choosing them, naming them, and finding those that contradict each other."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pfdf._types import Floats, Ints
from pfdf._words import listed
from pfdf.errors import PfdfError, did_you_mean
from pfdf.grid.circuit import Circuit
from pfdf.grid.equipment import RemoteControl, SwitchedShunt, TapChanger
from pfdf.grid.network import ISOLATED, PV, REFERENCE, Network

KINDS: tuple[str, ...] = ("taps", "shunts", "remote")
# Two set points this close are the same: files round them to four or five decimals.
_SAME_VOLTAGE_PU = 1e-4


@dataclass(frozen=True, eq=False, kw_only=True)
class VoltageControls:
    """Controls of one network. They are numbered in this order: taps, shunts, and remote controls.

    Attributes
    ----------
    remote
        One for each generator bus.
    """

    network: Network
    taps: tuple[TapChanger, ...] = ()
    shunts: tuple[SwitchedShunt, ...] = ()
    remote: tuple[RemoteControl, ...] = ()

    def __len__(self) -> int:
        return len(self.taps) + len(self.shunts) + len(self.remote)

    @cached_property
    def names(self) -> list[str]:
        """Each control in words."""
        branches, units = self.network.branches, self.network.generators
        return [
            *(f"the tap changer of branch {branches.label[tap.branch]}" for tap in self.taps),
            *(f"switched shunt {shunt.label}" for shunt in self.shunts),
            *(f"generator {units.label[one.generator]}" for one in self.remote),
        ]

    @cached_property
    def own_bus(self) -> Ints:
        """Where each control stands."""
        taps = [self.network.from_at[tap.branch] for tap in self.taps]
        units = [self.network.generator_at[one.generator] for one in self.remote]
        return np.array([*taps, *(shunt.bus for shunt in self.shunts), *units], dtype=np.intp)

    @cached_property
    def controlled_bus(self) -> Ints:
        """The bus whose voltage each control holds."""
        return np.array([one.controlled_bus for one in self.taps + self.shunts + self.remote], dtype=np.intp)

    @cached_property
    def band_pu(self) -> Floats:
        """The lowest and the highest voltage that each control accepts, as two rows."""
        bands = [(one.vmin_pu, one.vmax_pu) for one in self.taps + self.shunts]
        return np.array([*bands, *((one.vm_pu, one.vm_pu) for one in self.remote)]).reshape(-1, 2).T

    @cached_property
    def direction(self) -> Ints:
        """1 where a higher setting raises the controlled voltage, and -1 where it lowers it."""
        return np.array([*(tap.direction for tap in self.taps), *[1] * (len(self) - len(self.taps))])

    @cached_property
    def ladders(self) -> list[Floats]:
        """The settings that each tap and each shunt can have, rising: positions, and Mvar at 1 p.u."""
        return [*(tap.positions for tap in self.taps), *(shunt.steps_mva.imag for shunt in self.shunts)]

    def hunting_note(self, probability: Floats) -> str:
        """Say which controls hunt, from the probability that each does. Empty if none does."""
        order = np.argsort(-probability, kind="stable")[: np.count_nonzero(probability)]
        if not len(order):
            return ""
        shares = [f"{self.names[k]} ({100 * probability[k]:.2g}% of the time)" for k in order]
        return f"Controls that did not settle were stopped outside their bands: {listed(shares, 5)}. {HUNTING_CURE}"


HUNTING_CURE = "A band that is narrower than the effect of one step is the usual cause."


def chosen_kinds(choice: object) -> tuple[str, ...]:
    """Return the kinds of control that the value of ``controls`` asks for."""
    if isinstance(choice, bool | np.bool_):
        return KINDS if choice else ()
    words = [choice] if isinstance(choice, str) else choice
    expected = 'controls must be true, false, or a list out of "taps", "shunts" and "remote"'
    if not isinstance(words, list | tuple | set | frozenset):
        raise PfdfError(f"{expected}, not {choice!r:.60}")
    for word in words:
        if not isinstance(word, str) or word not in KINDS:
            raise PfdfError(f"{expected}, not {word!r:.60}{did_you_mean(str(word)[:60].lower(), KINDS)}")
    return tuple(kind for kind in KINDS if kind in words)


def active_controls(
    network: Network, circuit: Circuit, kinds: Collection[str], insisted: Collection[SwitchedShunt] = ()
) -> tuple[VoltageControls | None, list[str], list[str]]:
    """Return the network's controls of some kinds that can act (or None), their contradictions, and notes.

    Planners' files often have a shunt whose band excludes the voltage at which a generator holds the same bus. It
    gives way, unless it is among those ``insisted`` on.
    """
    live, at = circuit.kind != ISOLATED, network.generator_at
    taps = [tap for tap in network._tap_changers if tap.enabled and circuit.closed[tap.branch]]
    shunts = [shunt for shunt in network._switched_shunts if shunt.enabled and live[shunt.bus]]
    remote = [
        one
        for one in network._remote_controls
        if network.generators.in_service[one.generator] and circuit.kind[at[one.generator]] == PV
    ]
    controls = VoltageControls(
        network=network,
        taps=tuple(tap for tap in taps if "taps" in kinds and live[tap.controlled_bus]),
        shunts=tuple(shunt for shunt in shunts if "shunts" in kinds and live[shunt.controlled_bus]),
        remote=tuple(one for one in remote if "remote" in kinds and live[one.controlled_bus]),
    )
    held = {bus: circuit.vm[bus] for bus in _local_units(controls, circuit)}
    held |= {one.controlled_bus: one.vm_pu for one in controls.remote}
    idle = [
        shunt
        for shunt in controls.shunts
        if shunt.controlled_bus in held and shunt not in insisted and not _admits(shunt, held[shunt.controlled_bus])
    ]
    named = listed([f"{shunt.label} (bus {network.buses.number[shunt.controlled_bus]})" for shunt in idle], 5)
    notes = [f"Switched shunts that stay as saved, since a generator holds their bus outside their band: {named}."]
    controls = replace(controls, shunts=tuple(shunt for shunt in controls.shunts if shunt not in idle))
    problems = [*_divided_plants(controls), *_disjoint_bands(controls, circuit)]
    controls = replace(controls, remote=_by_bus(controls, circuit))
    return controls if len(controls) else None, problems, notes if idle else []


def _admits(shunt: SwitchedShunt, vm_pu: float) -> bool:
    return shunt.vmin_pu - _SAME_VOLTAGE_PU <= vm_pu <= shunt.vmax_pu + _SAME_VOLTAGE_PU


def _divided_plants(controls: VoltageControls) -> list[str]:
    """Find the units of one bus that are told to hold different buses."""
    network, first, problems = controls.network, dict[int, RemoteControl](), []
    labels, numbers = network.generators.label, network.buses.number
    for one in controls.remote:
        other = first.setdefault(network.generator_at[one.generator], one)
        if other.controlled_bus != one.controlled_bus:
            problems.append(
                f"generators {labels[other.generator]} and {labels[one.generator]} stand at one bus, but one controls "
                f"bus {numbers[other.controlled_bus]} and the other bus {numbers[one.controlled_bus]}"
            )
    return problems


def _disjoint_bands(controls: VoltageControls, circuit: Circuit) -> list[str]:
    """Find the buses where no voltage satisfies every control, the bus's own generators included."""
    network, demands, problems = controls.network, defaultdict(list), []
    for name, bus, (low, high) in zip(controls.names, controls.controlled_bus, controls.band_pu.T, strict=True):
        demands[bus].append((low, high, name))
    for bus, unit in _local_units(controls, circuit).items():
        demands[bus].append((circuit.vm[bus], circuit.vm[bus], f"generator {network.generators.label[unit]}"))
    for bus, bands in demands.items():
        upper, lower = max(bands, key=lambda band: band[0]), min(bands, key=lambda band: band[1])
        if upper[0] > lower[1] + _SAME_VOLTAGE_PU:
            wishes = [
                f"{name} holds it {f'at {low:g}' if low == high else f'between {low:g} and {high:g}'} p.u."
                for low, high, name in (lower, upper)
            ]
            problems.append(
                f"two controls contradict each other at bus {network.buses.number[bus]}: " + ", and ".join(wishes)
            )
    return problems


def _local_units(controls: VoltageControls, circuit: Circuit) -> dict[int, int]:
    """Map each controlled bus that also holds its own voltage to the unit that does so."""
    network, units = controls.network, controls.network.generators
    at, elsewhere = network.generator_at, [network.generator_at[one.generator] for one in controls.remote]
    holding = units.in_service & np.isin(circuit.kind[at], [PV, REFERENCE]) & ~np.isin(at, elsewhere)
    return {int(at[unit]): int(unit) for unit in np.flatnonzero(holding & np.isin(at, controls.controlled_bus))}


def _by_bus(controls: VoltageControls, circuit: Circuit) -> tuple[RemoteControl, ...]:
    """Keep one remote control for each generator bus. A controlled bus's own units join them, with the mean share."""
    at = controls.network.generator_at
    kept = {at[one.generator]: one for one in controls.remote if circuit.kind[one.controlled_bus] != REFERENCE}
    for bus, unit in _local_units(controls, circuit).items():
        if others := [one for one in kept.values() if one.controlled_bus == bus]:
            kept[bus] = replace(others[0], generator=unit, share=float(np.mean([one.share for one in others])))
    return tuple(kept.values())
