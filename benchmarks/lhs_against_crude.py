"""Measure the claim of Xia et al. (2019) that 500 Latin hypercube samples match 20,000 random ones, on ne39.

A hypercube is worth as many crude samples as give an index the same variance. The sampled indices are the paper's
eq. 24 and 25, taken straight from the flows, since `simulate` splits its samples into ten hypercubes to get an error.
"""

import argparse

import numpy as np
import pandas as pd

import pfdf
from pfdf.operation.evaluate import Evaluator
from pfdf.operation.outputs.names import select_outputs
from pfdf.sampling.designs import Sampler
from pfdf.sampling.states import StateTable

SAMPLES, CLAIMED, HYPERCUBES = 500, 20_000, 10
LEAST_OVERLOAD_RISK = 1e-3


def severities(evaluator, signals):
    """Return the terms of every index, by name: one column for each sample."""
    model, outputs, values = evaluator.model, evaluator.outputs, evaluator.values(signals).values
    terms = np.where((outputs.kinds == "vm")[:, None], np.abs(values - 1), np.maximum(values / 100 - 1, 0))
    points = model.operating_points(signals)
    totals = {"mean load": points.demand_mva.real.sum(axis=0), "mean wind": points.injection_mva.real.sum(axis=0)}
    return pd.DataFrame(dict(zip(outputs.names, np.nan_to_num(terms), strict=True)) | totals)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--all", action="store_true", help="print every index")
    options, rng = parser.parse_args(), np.random.default_rng(1)
    model = pfdf.load_study("ne39")._model
    evaluator = Evaluator(model, select_outputs(model.network, ["vm", "loading"]))
    sampler = Sampler(model, StateTable(model))
    designs = {
        "one hypercube": lambda: sampler.latin(SAMPLES, rng),
        "ten hypercubes": lambda: np.hstack([sampler.latin(SAMPLES // HYPERCUBES, rng) for _ in range(HYPERCUBES)]),
    }
    crude = pd.concat([severities(evaluator, sampler.crude(SAMPLES, rng)) for _ in range(options.repeats)])
    table = pd.DataFrame({"index": crude.mean()})
    for name, draw in designs.items():
        estimates = pd.DataFrame([severities(evaluator, draw()).mean() for _ in range(options.repeats)])
        table[name] = crude.var() / estimates.var()
    voltage, overload = table.filter(like="vm:", axis=0), table.filter(like="loading:", axis=0)
    groups = {"voltage risk": voltage, "overload risk": overload[overload["index"] >= LEAST_OVERLOAD_RISK]}
    print(f"Crude samples that {SAMPLES} LHS samples are worth, by {options.repeats} repeats")
    print((table if options.all else table.loc[["mean load", "mean wind", "vm:37"]]).to_string(float_format="%.5g"))
    for name, group in groups.items():
        print(f"\n{name}, {len(group)} indices")
        print(group[list(designs)].agg(["min", "median", "max"]).round(-1).astype(int).to_string())
    indices = pd.concat(groups.values())["one hypercube"]
    print(f"\nthe claim of {CLAIMED:,} holds for {(indices >= CLAIMED).sum()} of {len(indices)} risk indices")


if __name__ == "__main__":
    main()
