"""Results made of normal laws, whose every figure has a closed form, on a small grid with awkward names."""

from dataclasses import replace

import numpy as np
from pypower.api import case9
from scipy.special import ndtr

import pfdf
from pfdf.grid.outputs import network_limits
from pfdf.operation.outputs.registry import UNITS
from pfdf.results.curve import Curve, Cuts

AWKWARD = '<script>alert("Süd")</script> $x_1 北京;=1+1'
CROSSINGS_PER_H = 0.05


def normal_curve(name, mean, std, *, points=801, timed=True, level_error=0.0, simulated=False):
    """A normal law that crosses its mean CROSSINGS_PER_H times an hour, and other levels by Rice's formula."""
    z = np.linspace(-8, 8, points)
    frequency = CROSSINGS_PER_H * np.exp(-(z**2) / 2) if timed else None
    errors = {}
    if simulated:
        errors["probability_error"] = np.sqrt(ndtr(z) * ndtr(-z) / 1e5)
        errors["frequency_error"] = np.sqrt(frequency / 1e5) if timed else None
    return Curve(
        name=name,
        unit=UNITS[name.partition(":")[0]],
        mean=mean,
        std=std,
        floor=0.0 if simulated else 1e-12,
        _cuts=Cuts(mean + std * z, ndtr(z), ndtr(-z), frequency, **errors),
        _level_error=None if simulated or level_error is None else (level_error, level_error),
        _why_timeless="" if timed else "the input wind has no chronology",
    )


def small_network():
    network = pfdf.read_network(case9())
    names = ["", "", "", "", AWKWARD, "", "North", "", ""]
    return replace(network, source="nine.m", buses=replace(network.buses, name=tuple(names)))


def made_result(laws=None, *, curve_options=None, **fields):
    """Limits are 0.9 to 1.1 p.u. and 100%. Bus 5 is 2 sd above its lower one, and branch 3 is 3 sd under its rating."""
    network = fields.pop("network", None) or small_network()
    usual = {f"vm:{number}": (1.0, 0.001 * number) for number in range(1, 10)}
    usual |= {f"loading:{row}": (40.0, 1.0) for row in range(1, 10)}
    laws = usual | ({"vm:5": (0.94, 0.02), "loading:3": (70.0, 10.0)} if laws is None else laws)
    curves = {name: normal_curve(name, *law, **(curve_options or {})) for name, law in laws.items()}
    fields = {"study_name": "nine", "method": "multilinear", "seconds": 0.25, "power_flows": 12} | fields
    return pfdf.Result(network=network, _limits=fields.pop("limits", network_limits(network)), _curves=curves, **fields)
