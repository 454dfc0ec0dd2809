"""How likely, how often and for how long a power grid's limits are violated.

The names listed here are the whole public interface. Each is imported when it is first used.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

__version__ = "0.3.0"

if not find_spec("pfdf._core.flow_baseline"):
    raise ImportError(
        f"{__path__[0]} is pfdf's source, and its kernels are not compiled for this Python. "
        'Start Python in another folder to use an installed pfdf, or run "python -m pip install -e ." in the clone.'
    )

_HOMES = {
    "PfdfError": "errors",
    "PfdfWarning": "errors",
    "Network": "grid.network",
    "PowerFlow": "grid.flow",
    "power_flow": "grid.flow",
    "Study": "study.study",
    "Curve": "results.curve",
    "Result": "results.result",
    "compare": "results.compare",
    "Comparison": "results.compare",
    "regulation_risk": "results.regulation",
    "ramp_risk": "results.regulation",
    "CascadeResult": "cascading.result",
    "PFDF": "analytic.algebra",
    "Adequacy": "analytic.adequacy",
    "adequacy": "analytic.adequacy",
    "RareEvent": "sampling.rare.event",
    "drivers": "analytic.drivers",
    "solve": "analytic.solve",
    "rare_event": "sampling.rare.event",
    "simulate": "sampling.simulate",
    "events": "planning.events",
    "any_violation": "planning.events",
    "timed_limits": "planning.events",
    "contingencies": "planning.contingencies",
    "hosting_capacity": "planning.hosting",
    "uptake": "planning.uptake",
    "weather_years": "planning.years",
    "snapshot": "planning.snapshot",
    "Snapshot": "planning.snapshot",
    "reliability": "planning.reliability.estimate",
    "Reliability": "planning.reliability.result",
    "compare_options": "planning.options.compare",
    "cascade": "cascading.simulate",
    "read_network": "io.networks",
    "load_study": "io.study_file",
    "save_result": "io.saved",
    "load_result": "io.saved",
    "export_result": "io.export",
    "write_report": "report.page",
    "plot_curve": "report.curves",
    "plot_grid": "report.grid_map",
    "plot_drivers": "report.driver_bars",
    "plot_cascade": "report.timeline",
    "plot_causes": "report.cascade_causes",
    "plot_reliability": "report.reliability_plots",
    "plot_planning": "report.planning_plots",
}

__all__ = sorted(_HOMES)

if TYPE_CHECKING:  # Type checkers and editors see these imports, and no __getattr__ that would hide a misspelt name.
    from pfdf.analytic.adequacy import Adequacy as Adequacy
    from pfdf.analytic.adequacy import adequacy as adequacy
    from pfdf.analytic.algebra import PFDF as PFDF
    from pfdf.analytic.drivers import drivers as drivers
    from pfdf.analytic.solve import solve as solve
    from pfdf.cascading.result import CascadeResult as CascadeResult
    from pfdf.cascading.simulate import cascade as cascade
    from pfdf.errors import PfdfError as PfdfError
    from pfdf.errors import PfdfWarning as PfdfWarning
    from pfdf.grid.flow import PowerFlow as PowerFlow
    from pfdf.grid.flow import power_flow as power_flow
    from pfdf.grid.network import Network as Network
    from pfdf.io.export import export_result as export_result
    from pfdf.io.networks import read_network as read_network
    from pfdf.io.saved import load_result as load_result
    from pfdf.io.saved import save_result as save_result
    from pfdf.io.study_file import load_study as load_study
    from pfdf.planning.contingencies import contingencies as contingencies
    from pfdf.planning.events import any_violation as any_violation
    from pfdf.planning.events import events as events
    from pfdf.planning.events import timed_limits as timed_limits
    from pfdf.planning.hosting import hosting_capacity as hosting_capacity
    from pfdf.planning.options.compare import compare_options as compare_options
    from pfdf.planning.reliability.estimate import reliability as reliability
    from pfdf.planning.reliability.result import Reliability as Reliability
    from pfdf.planning.snapshot import Snapshot as Snapshot
    from pfdf.planning.snapshot import snapshot as snapshot
    from pfdf.planning.uptake import uptake as uptake
    from pfdf.planning.years import weather_years as weather_years
    from pfdf.report.cascade_causes import plot_causes as plot_causes
    from pfdf.report.curves import plot_curve as plot_curve
    from pfdf.report.driver_bars import plot_drivers as plot_drivers
    from pfdf.report.grid_map import plot_grid as plot_grid
    from pfdf.report.page import write_report as write_report
    from pfdf.report.planning_plots import plot_planning as plot_planning
    from pfdf.report.reliability_plots import plot_reliability as plot_reliability
    from pfdf.report.timeline import plot_cascade as plot_cascade
    from pfdf.results.compare import Comparison as Comparison
    from pfdf.results.compare import compare as compare
    from pfdf.results.curve import Curve as Curve
    from pfdf.results.regulation import ramp_risk as ramp_risk
    from pfdf.results.regulation import regulation_risk as regulation_risk
    from pfdf.results.result import Result as Result
    from pfdf.sampling.rare.event import RareEvent as RareEvent
    from pfdf.sampling.rare.event import rare_event as rare_event
    from pfdf.sampling.simulate import simulate as simulate
    from pfdf.study.study import Study as Study
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'pfdf' has no attribute {name!r}")
        value = globals()[name] = getattr(import_module(f"pfdf.{_HOMES[name]}"), name)
        return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
