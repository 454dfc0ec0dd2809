"""How likely, how often and for how long a power grid's limits are violated.

The names listed here are the whole public interface. Each is imported when it is first used.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

__version__ = "0.1.0"

if not find_spec("pfdf._core.baseline"):
    raise ImportError(
        f"{__path__[0]} is pfdf's source, and its kernels are not compiled for this Python. "
        'Start Python in another folder to use an installed pfdf, or run "python -m pip install -e ." in the clone.'
    )

_HOMES = {
    "PfdfError": "errors",
    "PfdfWarning": "errors",
    "Network": "grid.network",
    "power_flow": "grid.flow",
    "Study": "inputs.study",
    "Curve": "results.curve",
    "Result": "results.result",
    "compare": "results.compare",
    "Comparison": "results.compare",
    "regulation_risk": "results.risk",
    "ramp_risk": "results.risk",
    "CascadeResult": "cascading.result",
    "PFDF": "analytic.algebra",
    "Adequacy": "analytic.adequacy",
    "adequacy": "analytic.adequacy",
    "RareEvent": "sampling.rare_event",
    "drivers": "analytic.drivers",
    "solve": "analytic.solve",
    "rare_event": "sampling.rare_event",
    "simulate": "sampling.simulate",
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
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pfdf' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"pfdf.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
