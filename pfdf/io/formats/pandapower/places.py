"""Where a pandapower network's buses and switches are."""

import json
from collections import Counter
from typing import Any

import numpy as np

from pfdf.grid.network import BREAKER, SWITCH
from pfdf.io.formats.builder import Builder
from pfdf.io.formats.pandapower.tables import Tables
from pfdf.io.formats.records import Record

_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}


def add_coordinates(tables: Tables, grid: Builder) -> None:
    """Read each bus's point: GeoJSON in the column ``geo`` or, before pandapower 3, a row of ``bus_geodata``."""
    for record in [*tables.records("bus_geodata"), *tables.records("bus")]:
        given = record.cells.get("geo") if record.has("geo") else None
        if (given is None and not record.has("x")) or not isinstance(index := record.cells["index"], int):
            continue
        try:
            point: Any = json.loads(given) if isinstance(given, str) else given
            x, y = map(float, (record.cells["x"], record.cells["y"]) if given is None else point["coordinates"][:2])
        except (ValueError, TypeError, LookupError, OverflowError, RecursionError):
            x = y = np.nan
        if index in grid.buses and np.isfinite([x, y]).all():
            grid.buses[index].coordinates = x, y
        elif given not in ("null", ""):
            grid.remark("Buses whose coordinates are no point, and are left out", index, str)


def add_switchgear(switches: list[Record], grid: Builder) -> None:
    """Mark the branch ends that have a switch or a breaker, and keep the open switches between buses.

    A switch between buses belongs to a branch's end if that branch is all that one of its buses has. Call this before
    the buses are fused.
    """
    ends = {
        (".".join(branch.label.split(".")[:2]), bus): (branch, end)
        for branch in grid.branches
        for end, bus in enumerate((branch.from_bus, branch.to_bus))
    }
    couplers = [switch for switch in switches if switch.text("et") == "b"]
    links = Counter([*(bus for _, bus in ends), *(one.whole(key) for one in couplers for key in ("bus", "element"))])
    end_at = {bus: end for (_, bus), end in ends.items()}
    for switch in switches:
        bus, element = switch.whole("bus"), switch.whole("element")
        if switch.text("et") != "b":
            found = [ends.get((f"{_SWITCHED[switch.text('et')]}.{element}", bus))]
        elif (switch.label, bus) in ends:
            found = [ends[switch.label, bus], ends[switch.label, element]]
        else:
            found = [end_at.get(side) for side in (bus, element) if links[side] == 2]
            if not switch.flag("closed", True):
                grid.open_couplers.append((switch.label, switch.name, bus, element))
        kind = BREAKER if switch.text("type").strip().lower() in ("cb", "fuse") else SWITCH
        for branch, end in filter(None, found):
            branch.switchgear[end] = max(branch.switchgear[end], kind)
