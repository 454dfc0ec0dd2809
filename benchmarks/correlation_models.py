"""The error of modelling correlated series as orthogonal chains, or as separate chains.

    python benchmarks/correlation_models.py [YEARS]

The study is rts79-measured without its failures, so that an AC flow of every hour gives the exact answer for the
series. Each model is simulated on the AC flow too, so its error is the model's and not a linearization's.
"""

import sys
import tomllib

import numpy as np
import pandas as pd

import pfdf
from pfdf.io.builtin import builtin_files
from pfdf.operation.evaluate import Evaluator
from pfdf.operation.outputs.names import select_outputs

STATES = 20
TAIL = 0.01
KINDS = ["vm", "p"]


def build(model: str) -> pfdf.Study:
    """Return the study with its series as they are ("joint"), as "orthogonal" chains or as "separate" ones."""
    study_file, network_file, series_file = builtin_files("rts79-measured")
    keys, data = tomllib.loads(study_file.read_text(encoding="utf-8")), pd.read_csv(series_file)
    fit = {"step_h": 1, "states": STATES if model == "separate" else None}
    loads = [{**load, "process": load["process"]["column"], "shared": True} for load in keys["load"]]
    processes = {load["process"]: {"series": data[load["process"]], "divide_by": "peak", **fit} for load in loads}
    processes["wind"] = {"series": data["wind_m_s"], **fit}
    return pfdf.Study(
        pfdf.read_network(network_file),
        balance=keys["balance"],
        load=loads,
        generator=[entry for entry in keys["generator"] if "in_service" in entry],
        farm=[{**farm, "shared": True} for farm in keys["farm"]],
        turbine={name: {**turbine, "process": None} for name, turbine in keys["turbine"].items()},
        process=processes,
        orthogonal={"processes": list(processes), "states": STATES} if model == "orthogonal" else None,
    )


def replay(study: pfdf.Study) -> dict[str, np.ndarray]:
    """Return every output that varies, hour by hour."""
    outputs = select_outputs(study.network, KINDS)
    values = Evaluator(study._model, outputs).values(study._model.inputs[0].values.T).values
    return {name: hours for name, hours in zip(outputs.names, values, strict=True) if hours.std() > 1e-6}


def errors(curve: pfdf.Curve, hours: np.ndarray) -> list[tuple[float, float, float]]:
    """Return the relative errors of the spread, and of the probability and frequency of each tail."""
    rows = []
    for side, sign in (("below", -1), ("above", 1)):
        level = np.quantile(hours, TAIL if side == "below" else 1 - TAIL)
        inside = sign * hours >= sign * level
        exact = (hours.std(), inside.mean(), np.mean(inside & ~np.roll(inside, 1)))
        found = (curve.std, curve.probability(**{side: level}), curve.frequency(**{side: level}))
        rows.append(tuple(abs(ours / true - 1) for ours, true in zip(found, exact, strict=True)))
    return rows


def main(years: int) -> None:
    exact = replay(build("joint"))
    print(f"Median (and 90th percentile) of the relative error; {TAIL:.0%} tails, {years} simulated years, seed 1")
    print(f"{'model':12}{'outputs':9}{'spread':>14}{'probability':>14}{'frequency':>14}")
    for model in ("orthogonal", "separate"):
        result = pfdf.simulate(build(model), method="sequential", years=years, rng=1, outputs=KINDS, progress=False)
        for kind in KINDS:
            names = [name for name in exact if name.startswith(f"{kind}:")]
            table = np.array([row for name in names for row in errors(result[name], exact[name])])
            cells = [f"{median:.0%} ({high:.0%})" for median, high in np.quantile(table, [0.5, 0.9], axis=0).T]
            print(f"{model:12}{kind:9}" + "".join(f"{cell:>14}" for cell in cells))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 10)
