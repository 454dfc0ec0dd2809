"""The tables that set tap changers, switched shunts and remote control in a study."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from pfdf.grid.circuit import COUPLER_REACTANCE_PU
from pfdf.grid.equipment import RemoteControl, SwitchedShunt, TapChanger
from pfdf.grid.network import PV, Network
from pfdf.processes.tables import Table
from pfdf.study.selection import first_mention, label, locate, select

_COMMON_KEYS = ("controlled_bus", "vm_pu", "vmin_pu", "vmax_pu", "continuous", "enabled")
_RANGE_KEYS = ("ratio_min", "ratio_max", "positions")
# A target becomes a band that is this many steps wide. At 1 or less, one step could jump over it.
_BAND_STEPS = 1.2


def read_taps(tables: list[Table], network: Network, from_file: bool) -> tuple[TapChanger, ...]:
    taps = {tap.branch: replace(tap, enabled=tap.enabled and from_file) for tap in network._tap_changers}
    in_file, seen = np.isin(np.arange(len(network.branches)), list(taps)), dict[int, str]()
    for table in tables:
        table.allow(["branches", *_RANGE_KEYS, *_COMMON_KEYS])
        rows = select(table, "branches", "branch", network, {"all": in_file})
        if not rows and table.ok:
            table.fail(f"{network.source} has no tap changer; name the branches, and give {', '.join(_RANGE_KEYS)}")
        for row in rows:
            name = f"branch {label(network, 'branch', row)}"
            if not first_mention(table, seen, row, name):
                continue
            if any(key in table for key in _RANGE_KEYS):
                tap = _new_tap(table, network, row)
            elif (tap := taps.get(row)) is None:
                table.fail(f"{name} has no tap changer in {network.source}; give {', '.join(_RANGE_KEYS)}")
            if tap is not None and table.ok:
                taps[row] = _set_tap(table, network, tap, name)
    return tuple(taps.values())


def _new_tap(table: Table, network: Network, row: int) -> TapChanger | None:
    """Make a tap changer of the branch's ratio, at its from end. Its positions are ratios."""
    low, high = table.number("ratio_min", least=0.5, most=2), table.number("ratio_max", least=0.5, most=2)
    count = table.count("positions", 2 if table.flag("continuous") else None, least=2, most=1000)
    branches, saved = network.branches, float(network.branches.tap[row])
    if table.ok and not (low <= saved <= high and low < high):
        table.fail(f"ratio_min to ratio_max must include {saved:g}, the ratio of branch {branches.label[row]}")
    if not table.ok:
        return None
    ratios = np.linspace(low, high, count)
    ratios = np.union1d(ratios[np.abs(ratios - saved) > 1e-6], [saved])
    impedance = complex(branches.r_pu[row], branches.x_pu[row]) or 1j * COUPLER_REACTANCE_PU
    to_earth = complex(branches.g_pu[row], branches.b_pu[row]) / 2
    start = ratios * np.exp(1j * np.radians(branches.shift_deg[row]))
    return TapChanger(
        branch=row,
        enabled=True,
        at_from_end=True,
        controlled_bus=int(network.to_at[row]),
        vmin_pu=np.nan,
        vmax_pu=np.nan,
        discrete=True,
        positions=ratios,
        saved=saved,
        direction=-1,
        step_pu=(high - low) / (count - 1) / saved,
        models=np.array(np.broadcast_arrays(start, 1.0, impedance, to_earth, to_earth)),
    )


def _set_tap(table: Table, network: Network, tap: TapChanger, name: str) -> TapChanger:
    keys = _common_keys(table, network, tap, name)
    if keys["discrete"] and "vm_pu" in table:
        half = _BAND_STEPS * tap.step_pu / 2 * keys["vmin_pu"]
        keys["vmin_pu"], keys["vmax_pu"] = keys["vmin_pu"] - half, keys["vmax_pu"] + half
    if keys["controlled_bus"] != tap.controlled_bus:
        before, after = _sides(network, tap.branch, [tap.controlled_bus, keys["controlled_bus"]])
        if not after:
            table.fail(f"controlled_bus is as near to one end of {name} as to the other, so no direction raises it")
        keys["direction"] = tap.direction * (-1 if before * after < 0 else 1)
    return replace(tap, tolerance=0.0, **keys)


def _sides(network: Network, row: int, buses: list[int]) -> list[int]:
    """Return 1 for a bus that is fewer branches away from a branch's to end than from its from end, or -1, or 0."""
    closed, size = network.branches.in_service, len(network.buses)
    ends = np.array([network.from_at[closed], network.to_at[closed]], dtype=np.int32)
    links = sparse.csr_array((np.ones(ends.shape[1]), ends), shape=(size, size))
    hops = shortest_path(links, directed=False, unweighted=True, indices=[network.from_at[row], network.to_at[row]])
    return [int(start > end) - int(start < end) for start, end in hops[:, buses].T]


def read_shunts(tables: list[Table], network: Network, from_file: bool) -> tuple[SwitchedShunt, ...]:
    shunts = [shunt if from_file else replace(shunt, enabled=False) for shunt in network._switched_shunts]
    own, seen = [shunt.bus for shunt in shunts], dict[int, str]()
    for table in tables:
        table.allow(["buses", "steps_mvar", *_COMMON_KEYS])
        buses = select(table, "buses", "bus", network, {"all": np.isin(np.arange(len(network.buses)), own)})
        if not buses and table.ok:
            table.fail(f"{network.source} has no switched shunt; name the buses, and give steps_mvar")
        for bus in buses:
            name = f"the shunt at bus {label(network, 'bus', bus)}"
            if "steps_mvar" in table:
                shunt = _new_shunt(table, network, bus)
                shunts.append(replace(shunt, **_common_keys(table, network, shunt, name)))
            elif bus not in own:
                table.fail(
                    f"bus {label(network, 'bus', bus)} has no switched shunt in {network.source}; give steps_mvar"
                )
            elif first_mention(table, seen, bus, name):
                for k in np.flatnonzero(np.equal(own, bus)):
                    shunts[k] = replace(shunts[k], **_common_keys(table, network, shunts[k], name))
    return tuple(shunts)


def _new_shunt(table: Table, network: Network, bus: int) -> SwitchedShunt:
    """Make a shunt that is added to the bus's own, and starts switched out."""
    steps = np.union1d(table.array("steps_mvar"), [0.0])
    if table.ok and len(steps) < 2:
        table.fail("steps_mvar needs a step other than 0")
    return SwitchedShunt(
        label=f"at bus {label(network, 'bus', bus)} ({table.place})",
        enabled=True,
        bus=bus,
        controlled_bus=bus,
        vmin_pu=np.nan,
        vmax_pu=np.nan,
        discrete=True,
        steps_mva=np.asarray(1j * steps, dtype=complex),
        saved_mva=0j,
    )


def _common_keys(table: Table, network: Network, before: TapChanger | SwitchedShunt, name: str) -> dict[str, Any]:
    """Return the fields that tap changers and shunts share. What the table leaves out stays as it was."""
    enabled, discrete = table.flag("enabled", True), not table.flag("continuous", not before.discrete)
    low, high = (table.number(key, getattr(before, key), least=0.5, most=2) for key in ("vmin_pu", "vmax_pu"))
    if "vm_pu" in table:
        low = high = table.number("vm_pu", least=0.5, most=2)
        if "vmin_pu" in table or "vmax_pu" in table:
            table.fail("give either vm_pu, or vmin_pu and vmax_pu")
    if table.ok and enabled and np.isnan(low + high):
        table.fail(f"{name} has no voltage to hold; give vmin_pu and vmax_pu, or vm_pu")
    elif table.ok and low > high:
        table.fail(f"vmin_pu is above vmax_pu for {name}")
    elif (
        table.ok and enabled and discrete and low == high and not ("vm_pu" in table and isinstance(before, TapChanger))
    ):
        table.fail(f"{name} moves in steps, so it needs a band; give vmin_pu and vmax_pu, or continuous = true")
    bus = locate(table, "bus", table.get("controlled_bus"), network) if "controlled_bus" in table else None
    controlled = before.controlled_bus if bus is None else bus
    return {"enabled": enabled, "discrete": discrete, "vmin_pu": low, "vmax_pu": high, "controlled_bus": controlled}


def read_remote(tables: list[Table], network: Network, from_file: bool) -> tuple[RemoteControl, ...]:
    """A table replaces what the file says of every unit at the same bus, since the bus is controlled as a whole."""
    at, seen = network.generator_at, dict[int, str]()
    in_file, added = list(network._remote_controls) if from_file else [], []
    for table in tables:
        table.allow(["generators", "controlled_bus", "vm_pu", "share", "enabled"])
        units = select(table, "generators", "generator", network, {})
        units = [k for k in units if first_mention(table, seen, k, f"generator {label(network, 'generator', k)}")]
        in_file = [one for one in in_file if at[one.generator] not in at[units]]
        if not table.flag("enabled", True):
            continue
        vm_pu, share = table.number("vm_pu", least=0.5, most=2), table.number("share", 1.0, above=0)
        item = table.get("controlled_bus")
        bus = None if item is None else locate(table, "bus", item, network)
        for k in units:
            if network.buses.kind[at[k]] != PV:
                table.fail(f"generator {label(network, 'generator', k)} is not at a PV bus, so it cannot hold another")
            elif bus is not None:
                added.append(RemoteControl(generator=k, controlled_bus=bus, vm_pu=vm_pu, share=share))
    return (*in_file, *added)
