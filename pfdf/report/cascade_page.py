"""The content of the report on a cascade simulation."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pfdf._estimate import figure
from pfdf._words import counted
from pfdf.cascading.causes import Quadrants
from pfdf.cascading.result import CascadeResult
from pfdf.report.cascade_causes import draw_causes
from pfdf.report.cascade_findings import CascadeFindings, costliest
from pfdf.report.grid_map import grid_picture
from pfdf.report.pictures import Picture, picture
from pfdf.report.timeline import Timeline, draw_loss_by_hour, draw_loss_by_load

# How many of each the page shows. More make it longer, and each timeline slower to write.
_STATEMENTS, _BRANCHES, _CASCADES, _TIMELINES = 3, 15, 10, 2

_MODEL = (
    "A DC flow at each hour and each event. A branch trips when its conductor reaches its trip temperature, and load is"
    " shed where an island cannot be balanced (after Sansavini et al. 2014)."
)
_TRUST = [
    "A figure after ± is one standard error over the simulated years: about two runs in three fall within it.",
    "The flow is DC. Voltage collapse, reactive power, stability and relay faults are outside the model.",
    "Trip times rest on the conductor data and the weather. Where the study gives none, defaults stand in.",
]


def cascade_page(result: CascadeResult) -> dict[str, Any]:
    """Return what the template shows."""
    findings = CascadeFindings(result)
    left = len(findings.stressed) - _BRANCHES
    lossy = result.eens_mwh > 0
    return {
        "kind": "Overheating cascades",
        "run": findings.run(),
        "headline": findings.headline(),
        "tiles": [(f"MWh a year {label}", value) for label, value in findings.energy()],
        "statements": findings.statements(_STATEMENTS),
        "warnings": findings.warnings(),
        "branches": findings.branches(_BRANCHES),
        "branches_left": f"{counted(left, 'more branch', 'more branches')} overload less." if left > 0 else "",
        "grid": None if result.cascades.empty else _grid(result),
        "cascades": findings.cascades(_CASCADES),
        "timelines": [_timeline(result, number) for number in costliest(result).cascade.head(_TIMELINES)],
        "losses": [_loss(result, draw) for draw in (draw_loss_by_load, draw_loss_by_hour) if lossy],
        "causes": findings.causes(),
        "causes_picture": None if result.loss_hours.empty else _causes(result),
        "facts": [("Model", _MODEL)],
        "trust": _TRUST,
    }


def _grid(result: CascadeResult) -> Picture:
    network = result.network
    out = result.branches.set_index("branch").unavailability.reindex(network.branches.label, fill_value=0.0)
    return grid_picture(network, np.zeros(len(network.buses)), out.to_numpy(), "Share of the time tripped")


def _timeline(result: CascadeResult, number: int) -> Picture:
    timeline = Timeline(result, number)
    words = f"Cascade {number}: {counted(timeline.row.trips, 'trip')}, {figure(timeline.row.energy_mwh)} MWh lost"
    return picture(timeline.draw, 10.5, timeline.height, words, phone_height=timeline.height)


def _causes(result: CascadeResult) -> Picture:
    quadrants, words = Quadrants.of(result._record, None, None), "Loss against load, and the weather in each quadrant"
    return picture(lambda page: draw_causes(page, result, quadrants), 10.5, 6.4, words, phone_height=16)


def _loss(result: CascadeResult, draw: Callable[[Axes, CascadeResult], None]) -> Picture:
    return picture(lambda page: draw(page.subplots(), result), 4.8, 3.1, "Demand not served", phone_height=2.8)
