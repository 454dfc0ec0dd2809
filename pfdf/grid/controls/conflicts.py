"""Controls that hold one bus together: those that give way, those that contradict each other, and those that share."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pfdf.grid.circuit import Circuit
from pfdf.grid.controls.devices import band_of, name_of
from pfdf.grid.equipment import RemoteControl, SwitchedShunt, TapChanger
from pfdf.grid.network import PV, REFERENCE, Network

# Two set points this close are the same: files round them to four or five decimals.
_SAME_VOLTAGE_PU = 1e-4


def giving_way(
    network: Network, circuit: Circuit, shunts: Sequence[SwitchedShunt], remote: Sequence[RemoteControl]
) -> list[SwitchedShunt]:
    """Return the shunts whose band excludes the voltage at which a generator holds their bus."""
    held = {bus: circuit.vm[bus] for bus in _local_units(network, circuit, remote)}
    held |= {one.controlled_bus: one.vm_pu for one in remote}
    return [
        shunt for shunt in shunts if shunt.controlled_bus in held and not _admits(shunt, held[shunt.controlled_bus])
    ]


def contradictions(
    network: Network, circuit: Circuit, others: Sequence[TapChanger | SwitchedShunt], remote: Sequence[RemoteControl]
) -> list[str]:
    """Find the buses where no voltage satisfies every control, the bus's own generators included."""
    demands, problems = defaultdict(list), _divided_plants(network, remote)
    devices: list[TapChanger | SwitchedShunt | RemoteControl] = [*others, *remote]
    for one in devices:
        demands[one.controlled_bus].append((*band_of(network, one), name_of(network, one)))
    for bus, unit in _local_units(network, circuit, remote).items():
        if bus in demands:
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


def one_for_each_bus(network: Network, circuit: Circuit, remote: Sequence[RemoteControl]) -> list[RemoteControl]:
    """Keep one remote control for each generator bus. A controlled bus's own units join them, with the mean share."""
    at = network.generator_at
    kept = {at[one.generator]: one for one in remote if circuit.kind[one.controlled_bus] != REFERENCE}
    for bus, unit in _local_units(network, circuit, remote).items():
        if others := [one for one in kept.values() if one.controlled_bus == bus]:
            kept[bus] = replace(others[0], generator=unit, share=float(np.mean([one.share for one in others])))
    return list(kept.values())


def _admits(shunt: SwitchedShunt, vm_pu: float) -> bool:
    return shunt.vmin_pu - _SAME_VOLTAGE_PU <= vm_pu <= shunt.vmax_pu + _SAME_VOLTAGE_PU


def _divided_plants(network: Network, remote: Sequence[RemoteControl]) -> list[str]:
    """Find the units of one bus that are told to hold different buses."""
    first, problems = dict[int, RemoteControl](), []
    labels, numbers = network.generators.label, network.buses.number
    for one in remote:
        other = first.setdefault(network.generator_at[one.generator], one)
        if other.controlled_bus != one.controlled_bus:
            problems.append(
                f"generators {labels[other.generator]} and {labels[one.generator]} stand at one bus, but one controls "
                f"bus {numbers[other.controlled_bus]} and the other bus {numbers[one.controlled_bus]}"
            )
    return problems


def _local_units(network: Network, circuit: Circuit, remote: Sequence[RemoteControl]) -> dict[int, int]:
    """Map each bus that holds its own voltage to the unit that does so."""
    at = network.generator_at
    elsewhere = np.isin(at, [at[one.generator] for one in remote])
    holding = network.generators.in_service & np.isin(circuit.kind[at], [PV, REFERENCE]) & ~elsewhere
    return {int(at[unit]): int(unit) for unit in np.flatnonzero(holding)}
