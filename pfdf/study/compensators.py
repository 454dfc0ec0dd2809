"""The table ``[[compensator]]``."""

from dataclasses import replace

import numpy as np

from pfdf.grid.equipment import Compensator
from pfdf.grid.network import PV, Network
from pfdf.processes.tables import Table
from pfdf.study.selection import first_mention, label, select


def read_compensators(tables: list[Table], network: Network, from_file: bool) -> tuple[Compensator, ...]:
    """What a table leaves out stays as the file has it. Any other unit takes its reactive limits as its range."""
    in_file, seen = {one.generator: one for one in network._compensators}, dict[int, str]()
    compensators, units = dict(in_file) if from_file else {}, network.generators
    for table in tables:
        table.allow(["generators", "slope_pu_per_mvar", "standby_pu", "enabled"])
        words = {"all": np.isin(np.arange(len(units)), list(in_file))}
        rows = select(table, "generators", "generator", network, words)
        if not rows and table.ok:
            table.fail(f"{network.source} has no compensator with a slope or on standby; name the generators")
        for k in rows:
            name = f"generator {label(network, 'generator', k)}"
            if first_mention(table, seen, k, name):
                compensators.pop(k, None)
            if not table.flag("enabled", True):
                continue
            plain = Compensator(generator=k, bmin_mvar=float(units.qmin_mvar[k]), bmax_mvar=float(units.qmax_mvar[k]))
            compensators[k] = _changed(table, in_file.get(k, plain))
            if table.ok and network.buses.kind[network.generator_at[k]] != PV:
                table.fail(f"{name} is not at a PV bus, so it has no set point for a compensator")
            elif table.ok and compensators[k] == plain:
                table.fail(f"give {name} a slope_pu_per_mvar or standby_pu")
    return tuple(compensators.values())


def _changed(table: Table, before: Compensator) -> Compensator:
    slope, standby = table.number("slope_pu_per_mvar", before.slope_pu_per_mvar, least=0), before.standby_pu
    if "standby_pu" in table:
        standby = tuple(table.array("standby_pu").tolist())
        in_order = len(standby) == 4 and 0.5 <= standby[0] < standby[3] <= 2
        if table.ok and not (in_order and all(standby[0] <= one <= standby[3] for one in standby)):
            table.fail("standby_pu must be a low threshold, two set points and a high threshold, in order and in p.u.")
    return replace(before, slope_pu_per_mvar=slope, standby_pu=standby)
