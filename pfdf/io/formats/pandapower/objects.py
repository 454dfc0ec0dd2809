"""The attributes of pandapower's controllers and characteristics, from the objects or from their JSON."""

from typing import Any

import numpy as np

from pfdf.io.formats.pandapower.tables import unwrapped


def attributes(thing: Any) -> tuple[str, dict[str, Any]]:
    """Return an object's class name and its attributes. From a file they are only data: nothing is built."""
    if not isinstance(thing, dict):
        return type(thing).__name__, dict(getattr(thing, "__dict__", {}))
    state = unwrapped(thing, "a stored object")
    state = state.get("_state", state) if isinstance(state, dict) else {}
    return str(thing.get("_class")), state if isinstance(state, dict) else {}


def plain(value: Any) -> Any:
    """Return a number, a text or a list, whether it was kept as such or as an array or an index."""
    if isinstance(value, dict) and "_object" in value:
        stored = value["_object"]
        value = unwrapped(value, "a stored object") if isinstance(stored, str) and stored[:1] in "[{" else stored
        value = value.get("data") if isinstance(value, dict) else value
    if hasattr(value, "tolist"):
        value = value.tolist()
    return [plain(item) for item in value] if isinstance(value, list | tuple | range) else value


def as_list(value: Any) -> list[Any]:
    value = plain(value)
    return value if isinstance(value, list) else [value]


def characteristic_at(thing: Any, x: float) -> float | None:
    """Evaluate a ``Characteristic`` or a ``SplineCharacteristic``, or return None for anything else."""
    from scipy.interpolate import PchipInterpolator, interp1d

    kind, state = attributes(thing)
    try:
        xs, ys = (np.array(plain(state[key]), dtype=float) for key in ("x_vals", "y_vals"))
        if kind == "Characteristic":
            return float(np.interp(x, xs, ys))
        if kind == "SplineCharacteristic" and state.get("interpolator_kind") == "Pchip":
            return float(PchipInterpolator(xs, ys)(x))
        if kind == "SplineCharacteristic":
            order = dict(state.get("kwargs") or state).get("kind", "quadratic")
            return float(interp1d(xs, ys, kind=order, bounds_error=False, fill_value="extrapolate")(x))
    except (KeyError, TypeError, ValueError, NotImplementedError, OverflowError):
        pass
    return None
