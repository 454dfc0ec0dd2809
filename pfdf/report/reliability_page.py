"""What the report shows of the indices of reliability."""

from dataclasses import replace
from typing import Any

from pfdf.planning.reliability.result import Reliability
from pfdf.report import reliability_findings as findings
from pfdf.report.findings import TextTable
from pfdf.report.grid_map import lost_energy_picture
from pfdf.report.pictures import picture
from pfdf.report.reliability_plots import plot_reliability

_OPEN_ROWS, _FOLDED_ROWS = 10, 500
_TILES = ("LOLE", "EENS", "LOLF", "Cost")
_TILES_OF_FEEDERS = ("SAIFI", "SAIDI", "CAIDI", "EENS")


def reliability_page(found: Reliability) -> dict[str, Any]:
    """Return what the template shows."""
    buses, trust = found.buses, ["Every state was solved, so the figures have no sampling error."]
    if found.seed is not None:
        trust = [
            "The shortage of generation is exact, and what the network adds to it is sampled. A figure after ± is one "
            "standard error. A rare cause of loss that no sampled state showed is not in it."
        ]
    if found.flow == "ac":
        trust.append("An exact AC flow confirms each remedy. It is the cheapest nearby: a distant one may be cheaper.")
    trust.append("The operator acts at once, in each state by itself: there are no ramps, start-up times or cascades.")
    alt = "Lost energy by cause and by bus, and the worth of one more MVA by branch"
    if len(found.faults):
        trust[-1] = "After a fault a load is supplied whole or not at all, and it counts as one interruption."
        alt = "Lost energy by cause, and the hours without supply by bus and by fault"
    tiles = _TILES_OF_FEEDERS if len(found.faults) else _TILES
    return {
        "kind": "Reliability",
        "run": "R" + findings.run_of(found)[1:],
        "headline": findings.headline(found),
        "tiles": [(words, value) for name, value, words in found._indices() if name in tiles],
        "indices": findings.indices_table(found),
        "causes": findings.causes_table(found),
        "buses": _folded(findings.buses_table(found)),
        "faults": _folded(findings.faults_table(found)),
        "branches": _folded(findings.branches_table(found)),
        "bars": picture(lambda page: plot_reliability(found, figure=page), 10.5, 3.2, alt, phone_height=7.5),
        "grid": lost_energy_picture(found._network, buses.bus.to_numpy(), buses.eens_mwh.to_numpy()),
        "warnings": list(found._warnings),
        "facts": [("Period", f"Every figure but SAIFI and SAIDI is for {found.period_h:,.7g} hours.")],
        "trust": trust,
    }


def _folded(table: TextTable) -> list[TextTable]:
    return [replace(table, rows=rows) for rows in (table.rows[:_OPEN_ROWS], table.rows[_OPEN_ROWS:][:_FOLDED_ROWS])]
