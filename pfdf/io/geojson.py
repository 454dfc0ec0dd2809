"""Tables as GeoJSON: each row at the bus or along the branch that it is about."""

from typing import Any

import numpy as np
import pandas as pd

from pfdf.errors import PfdfError
from pfdf.grid.coordinates import coordinates_of, look_like_degrees
from pfdf.grid.network import Network
from pfdf.operation.outputs.elements import Branches, Buses, Generators
from pfdf.operation.outputs.registry import KINDS

_TABLES: dict[type, str] = {Buses: "bus", Branches: "branch", Generators: "generator"}


def feature_collection(tables: list[pd.DataFrame], network: Network, notes: list[str]) -> dict[str, Any]:
    """Return a feature for each row. One that is about the whole system has no geometry."""
    points = coordinates_of(network)
    if points is None:
        raise PfdfError(f"{network.source} has no coordinates for most of its buses, and GeoJSON needs them")
    if not look_like_degrees(points):
        notes = [*notes, "The coordinates are the network's own, and not longitude and latitude: set their system."]
    features = [
        {"type": "Feature", "geometry": _geometry(points[_buses_of(row, network)]), "properties": row}
        for table in tables
        for row in table.to_dict("records")
    ]
    return {"type": "FeatureCollection", "notes": notes, "features": features}


def _geometry(points: np.ndarray) -> dict[str, Any] | None:
    if len(points) == 1:
        return {"type": "Point", "coordinates": points[0]}
    return {"type": "LineString", "coordinates": points} if len(points) else None


def _buses_of(row: dict[Any, Any], network: Network) -> list[int]:
    """Return the position of a row's bus, or those of its branch's ends. A contingency is placed at its outage."""
    if "bus" in row or "branch" in row:
        table, label = ("bus", row["bus"]) if "bus" in row else ("branch", row["branch"])
    elif "outage" in row:
        table, _, label = row["outage"].partition(" ")
    else:
        kind, _, label = row.get("output", "").partition(":")
        table = _TABLES.get(type(KINDS[kind].elements), "") if kind in KINDS and label != "system" else ""
    try:
        if table == "branch":
            k = network.branch_position[str(label)]
            return [network.from_at[k], network.to_at[k]]
        if table == "generator":
            return [network.generator_at[network.generator_position[label]]]
        return [network.bus_position[int(label)]] if table == "bus" else []
    except KeyError:
        raise PfdfError(f"{table} {label} of the table is not in {network.source}") from None
