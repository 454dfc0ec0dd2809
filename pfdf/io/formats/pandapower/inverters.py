"""The reactive models of pandapower's ``DERController``, as the curves of an `Inverter`."""

from typing import Any

import numpy as np

from pfdf.io.formats.pandapower.objects import as_list, attributes

# A straight Q(P) ends at this multiple of the rating.
_FAR_PU = 1000.0


def curves_of(state: dict[str, Any]) -> dict[str, Any] | None:
    """Return a controller's curves. None if it has a model, an operating area or a saturation that pfdf lacks."""
    try:
        limits = np.array(as_list(state.get("saturate_sn_mva")), dtype=float)
        if state.get("pqv_area") is not None or np.isfinite(limits).any():
            return None
        points = {} if state.get("q_model") is None else _points(*attributes(state["q_model"]))
        curves = {key: tuple(map(float, as_list(values))) for key, values in (points or {}).items()}
    except (KeyError, TypeError, ValueError):
        return None
    sound = all(values and np.isfinite(values).all() for values in curves.values())
    return curves if points is not None and sound else None


def _points(kind: str, model: dict[str, Any]) -> dict[str, Any] | None:
    if kind == "QModelQVCurve":
        curve = attributes(model["qv_curve"])[1]
        return {"vm_pu": curve["vm_points_pu"], "q_pu": curve["q_points_pu"]}
    if kind == "QModelCosphiPCurve":
        curve = attributes(model["cosphi_p_curve"])[1]
        return {"p_pu": curve["p_points_pu"], "power_factor": curve["cosphi_points"]}
    if kind in ("QModelConstQ", "QModelCosphiSn"):
        (level,) = set(as_list(model["q_pu" if kind == "QModelConstQ" else "cosphi"]))
        return {"p_pu": [0.0], "q_pu": [level]}
    if kind in ("QModelCosphiP", "QModelCosphiPQ"):
        # The first takes Q as P sin φ, and the second as P tan φ.
        (cosine,), (sine,) = as_list(model["cosphi"]), as_list(model["q_setpoint_pu"])
        slope = sine if kind == "QModelCosphiP" else sine / abs(cosine or np.nan)
        return {"p_pu": [0.0, _FAR_PU], "q_pu": [0.0, slope * _FAR_PU]}
    return None
