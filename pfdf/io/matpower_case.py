"""Write a network as a MATPOWER case of version 2."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from pfdf._files import FilePath
from pfdf._types import Floats
from pfdf.grid.circuit import COUPLER_REACTANCE_PU
from pfdf.grid.network import Network

_BUS = "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin"
_GEN = "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin"
_BRANCH = "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax"
# Version 2 has these further columns for each generator: its capability curve, ramp rates and participation.
_UNUSED_GEN_COLUMNS = 11


def case_text(network: Network, path: FilePath, comments: Iterable[str] = ()) -> str:
    """Return the file of a network that has constant loads and no controls. Its function is named after ``path``."""
    buses, units, branches = network.buses, network.generators, network.branches
    offset = max(1 - int(buses.number.min()), 0)
    if offset:
        comments = [*comments, f"Bus numbers are {offset} higher than in the study, since MATPOWER has no bus 0."]
    coupler = (branches.r_pu == 0) & (branches.x_pu == 0)
    plain = (branches.tap == 1) & (branches.shift_deg == 0)
    bus = [
        *(buses.number + offset, buses.kind, buses.pd_mw, buses.qd_mvar),
        *(buses.gs_mw + _branch_conductance_mw(network), buses.bs_mvar),
        *(1, buses.vm_pu, buses.va_deg, _finite(buses.base_kv), 1, _finite(buses.vmax_pu), _finite(buses.vmin_pu)),
    ]
    gen = [
        *(units.bus + offset, units.pg_mw, units.qg_mvar, units.qmax_mvar, units.qmin_mvar, units.vg_pu),
        *(network.base_mva, units.in_service, units.pmax_mw, units.pmin_mw, *[0] * _UNUSED_GEN_COLUMNS),
    ]
    branch = [
        *(branches.from_bus + offset, branches.to_bus + offset),
        *(branches.r_pu, np.where(coupler, COUPLER_REACTANCE_PU, branches.x_pu), branches.b_pu),
        *(_finite(branches.rating_mva), 0, 0, np.where(plain, 0, branches.tap), branches.shift_deg),
        *(branches.in_service, -360, 360),
    ]
    name = re.sub(r"^(?![A-Za-z])", "case_", re.sub(r"\W", "_", Path(path).stem, flags=re.ASCII))
    lines = [f"function mpc = {name}", *(f"% {_one_line(text)}" for text in comments), ""]
    lines += ["mpc.version = '2';", f"mpc.baseMVA = {network.base_mva:.15g};", ""]
    lines += _table("bus", _BUS, bus, buses.name)
    lines += _table("gen", _GEN, gen, _own_labels(units.label))
    lines += _table("branch", _BRANCH, branch, _own_labels(branches.label))
    return "\n".join(lines)


def _branch_conductance_mw(network: Network) -> Floats:
    """MATPOWER's branches have no shunt conductance, so that of each end goes to its bus."""
    branches, size = network.branches, len(network.buses)
    half = network.base_mva * branches.g_pu / 2 * branches.in_service
    at_from = np.bincount(network.from_at, half / branches.tap**2, size)
    return np.asarray(at_from + np.bincount(network.to_at, half, size), dtype=float)


def _table(name: str, header: str, columns: list, remarks: Sequence[str]) -> list[str]:
    rows = np.column_stack(np.broadcast_arrays(*columns)).astype(float) + 0.0
    lines = ["%\t" + header.replace(" ", "\t"), f"mpc.{name} = ["]
    for row, remark in zip(rows.tolist(), remarks, strict=True):
        cells = "\t".join(f"{value:.15g}" for value in row).replace("inf", "Inf").replace("nan", "NaN")
        lines.append(f"\t{cells};" + (f"\t% {_one_line(remark)}" if remark else ""))
    return [*lines, "];", ""]


def _own_labels(labels: Sequence[str]) -> list[str]:
    """Return the labels that are not just their row's number."""
    return ["" if label == str(row) else label for row, label in enumerate(labels, 1)]


def _finite(values: Floats) -> Floats:
    """MATPOWER writes 0 for a limit or a base that is not given."""
    return np.where(np.isfinite(values), values, 0.0)


def _one_line(text: str) -> str:
    return " ".join(text.split())
