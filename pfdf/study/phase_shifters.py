"""The table ``[[phase_shifter]]``."""

from dataclasses import replace

import numpy as np

from pfdf.grid.equipment import PhaseShifter
from pfdf.grid.network import Network
from pfdf.processes.tables import Table
from pfdf.study.selection import first_mention, label, select

_RANGE_KEYS = ("angle_min_deg", "angle_max_deg", "positions")


def read_phase_shifters(tables: list[Table], network: Network, from_file: bool) -> tuple[PhaseShifter, ...]:
    """What a table leaves out stays as the file has it."""
    shifters = {one.branch: replace(one, enabled=one.enabled and from_file) for one in network._phase_shifters}
    in_file, seen = np.isin(np.arange(len(network.branches)), list(shifters)), dict[int, str]()
    for table in tables:
        table.allow(["branches", *_RANGE_KEYS, "p_mw", "pmin_mw", "pmax_mw", "continuous", "enabled"])
        rows = select(table, "branches", "branch", network, {"all": in_file})
        if not rows and table.ok:
            table.fail(f"{network.source} has no phase shifter; name the branches, and give {', '.join(_RANGE_KEYS)}")
        for row in rows:
            name = f"branch {label(network, 'branch', row)}"
            if not first_mention(table, seen, row, name):
                continue
            if any(key in table for key in _RANGE_KEYS):
                shifter = _new_shifter(table, network, row, name)
            elif (shifter := shifters.get(row)) is None:
                table.fail(f"{name} has no phase shifter in {network.source}; give {', '.join(_RANGE_KEYS)}")
            if shifter is not None and table.ok:
                shifters[row] = _with_band(table, shifter, name)
    return tuple(shifters.values())


def _new_shifter(table: Table, network: Network, row: int, name: str) -> PhaseShifter | None:
    """Make a phase shifter of the branch's shift. Its positions are angles in degrees."""
    low, high = (table.number(key, least=-360, most=360) for key in _RANGE_KEYS[:2])
    count = table.count("positions", 5 if table.flag("continuous") else None, least=2, most=1000)
    branches, saved = network.branches, float(network.branches.shift_deg[row])
    if table.ok and not (low <= saved <= high and low < high):
        table.fail(f"angle_min_deg to angle_max_deg must include {saved:g}, the shift of {name}")
    elif table.ok and high - low > 180:
        table.fail("angle_min_deg and angle_max_deg can be at most 180 apart")
    elif table.ok and not branches.x_pu[row]:
        table.fail(f"{name} has no reactance, which a phase shifter needs")
    if not table.ok:
        return None
    angles = np.linspace(low, high, count)
    angles = np.union1d(angles[np.abs(angles - saved) > 1e-6], [saved])
    impedance = complex(branches.r_pu[row], branches.x_pu[row])
    to_earth = complex(branches.g_pu[row], branches.b_pu[row]) / 2
    ratios = branches.tap[row] * np.exp(1j * np.radians(angles))
    return PhaseShifter(
        branch=row,
        enabled=True,
        discrete=True,
        positions=angles,
        saved=saved,
        direction=-1,
        models=np.array(np.broadcast_arrays(ratios, 1.0, impedance, to_earth, to_earth)),
        pmin_mw=np.nan,
        pmax_mw=np.nan,
    )


def _with_band(table: Table, before: PhaseShifter, name: str) -> PhaseShifter:
    enabled, discrete = table.flag("enabled", True), not table.flag("continuous", not before.discrete)
    low, high = table.number("pmin_mw", before.pmin_mw), table.number("pmax_mw", before.pmax_mw)
    banded = "pmin_mw" in table or "pmax_mw" in table
    if "p_mw" in table:
        low = high = table.number("p_mw")
        if banded:
            table.fail("give either p_mw, or pmin_mw and pmax_mw")
    if table.ok and enabled and np.isnan(low + high):
        table.fail(f"{name} has no flow to hold; give pmin_mw and pmax_mw, or p_mw")
    elif table.ok and low > high:
        table.fail(f"pmin_mw is above pmax_mw for {name}")
    at_to_end = before.at_to_end and not (banded or "p_mw" in table)
    if before.at_to_end and banded and not ("pmin_mw" in table and "pmax_mw" in table):
        table.fail(f"the file measures the flow of {name} at its to end, so give both pmin_mw and pmax_mw")
    direction = before.direction * (1 if at_to_end == before.at_to_end else -1)
    return replace(
        before, enabled=enabled, discrete=discrete, pmin_mw=low, pmax_mw=high, at_to_end=at_to_end, direction=direction
    )
