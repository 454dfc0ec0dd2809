"""Redo Tables 1 to 3 of Zhu et al. 2018: the NSSE of `solve` against exact AC flows, beside the published figures.

    python benchmarks/zhu_tables.py [rts79|ieee300-full] [--method linear|multilinear] [--pairs N]

The paper's check is ten simulated years, which on 300 buses is 15 million flows. This one draws independent states,
and one transition out of each. The states give the probabilities, and the transitions that cross a level give its
frequency, both without bias. "Noise" is the ANSSE that a perfect answer would show, from the check's two halves.

A quiet check of 300 buses takes minutes. --pairs 600000 makes one and keeps it in benchmarks/data for later runs.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pfdf
from pfdf.operation.compiled import CompiledEvaluator
from pfdf.operation.outputs.names import outputs_of
from pfdf.results.compare import LEAST_FREQUENCY, nsse
from pfdf.sampling.states import StateTable

KINDS = {"vm": "Voltage magnitude", "p": "Active flow", "q": "Reactive flow"}
FIGURES = ["Probability", "Frequency", "Duration below", "Duration above"]
LEVELS, CHUNK, PILOT, PAIRS = 100, 500, 5000, 100_000
KEPT = {"ieee300-full": Path(__file__).parent / "data" / "ieee300-full-check.npz"}
# An output that moves by less than this, in p.u. or MW, is held constant and has no curve to compare.
STILL = 1e-5
ANSSE = {
    "rts79": {
        "vm": (0.00142, 0.04082, 0.07394, 0.13855),
        "p": (0.00009, 0.0018, 0.00481, 0.00397),
        "q": (0.00304, 0.03975, 0.12154, 0.15451),
    },
    "ieee300-full": {
        "vm": (0.00647, 0.08882, 0.15027, 0.13822),
        "p": (0.00146, 0.01349, 0.02142, 0.02525),
        "q": (0.01399, 0.09865, 0.17035, 0.16913),
    },
}
TABLE_1 = (
    "vm:3 vm:6 vm:9 vm:12 vm:20 vm:24 p:2-4 p:3-24 p:9-11 p:12-23 p:16-17 p:34 "
    "q:2-6 q:3-24 q:9-12 q:14-16 q:16-19 q:21-22"
)


class Transitions:
    """Draws stationary states, and from each a transition of one input, with the rate per hour that it stands for."""

    def __init__(self, model):
        self.table, self.inputs = StateTable(model), model.inputs
        # An input is chosen by how often it moves and by the root of its spread in MW. Any choice is unbiased.
        odds = np.array([one.flux.sum() * np.sqrt(spread_mw(model, k)) for k, one in enumerate(model.inputs)])
        self.chance = 0.9 * odds / odds.sum() + 0.1 / len(odds)
        rates = {id(one.flux): one for one in model.inputs}
        self.rates = {
            key: np.cumsum(one.flux.toarray(), axis=1) / one.probability[:, None] for key, one in rates.items()
        }

    def draw(self, rng, count):
        before = self.table.quantiles(rng.random((len(self.inputs), count)))
        after, moved, weight = before.copy(), rng.choice(len(self.inputs), count, p=self.chance), np.empty(count)
        for k in np.unique(moved):
            at = np.flatnonzero(moved == k)
            rates = self.rates[id(self.inputs[k].flux)][before[k, at]]
            after[k, at] = (rates < rng.random((len(at), 1)) * rates[:, -1:]).sum(axis=1)
            weight[at] = rates[:, -1] / self.chance[k]
        return self.table.signals(before), self.table.signals(after), weight


def spread_mw(model, k):
    one = model.inputs[k]
    signals = np.repeat(model.mean[:, None], len(one.values), axis=1)
    signals[model.starts[k] : model.starts[k + 1]] = one.values.T
    return np.sqrt(one.probability @ model.surplus_mw(signals) ** 2)


def sampled_curves(model, outputs, pairs, rng):
    """Return the levels, and for each half of the check the probability below each level and its frequency."""
    evaluator, transitions = CompiledEvaluator(model, outputs, tolerance=1e-6), Transitions(model)
    pilot = evaluator.values(transitions.draw(rng, PILOT)[0]).values
    low, width = (
        np.nanmin(pilot, axis=1)[:, None],
        np.nanmax(pilot, axis=1)[:, None] - np.nanmin(pilot, axis=1)[:, None],
    )
    step, first = np.maximum(width, STILL) / LEVELS, (LEVELS + 1) * np.arange(len(outputs))[:, None]
    sums, solved = np.zeros((2, 2, first.size * (LEVELS + 1))), np.zeros(2)
    for chunk in range(2 * (chunks := pairs // CHUNK // 2)):
        *states, weight = transitions.draw(rng, CHUNK)
        before, after = map(evaluator.values, states)
        start, end = (
            first + np.nan_to_num((one.values - low) / step + 0.5).clip(0, LEVELS).astype(int)
            for one in (before, after)
        )
        rate = np.broadcast_to(weight * (before.solved & after.solved) / 2, start.shape).ravel()
        time_at, crossings = sums[chunk % 2]
        time_at += np.bincount(start[:, before.solved].ravel(), minlength=len(time_at))
        crossings += np.bincount(np.minimum(start, end).ravel(), rate, len(crossings))
        crossings -= np.bincount(np.maximum(start, end).ravel(), rate, len(crossings))
        solved[chunk % 2] += before.solved.sum()
    curves = sums.reshape(2, 2, len(outputs), -1).cumsum(axis=3)[..., :LEVELS] / (chunks * CHUNK)
    levels = np.where(width > STILL, low + step * (np.arange(LEVELS) + 0.5), np.nan)
    return levels, curves, solved.sum() / (2 * chunks * CHUNK)


def new_check(study, pairs):
    """Return the curves of the outputs that move, each as rows of probability below, above, and frequency."""
    outputs = outputs_of(study._model, list(KINDS))
    levels, halves, solved = sampled_curves(study._model, outputs, pairs, np.random.default_rng(1))
    moving = np.flatnonzero(~np.isnan(levels[:, 0]))
    halves = np.stack([halves[:, 0], solved - halves[:, 0], halves[:, 1]], axis=2)[:, moving]
    curves = halves.mean(axis=0)
    return {
        "names": np.array(outputs.names)[moving],
        "ends": levels[moving][:, [0, -1]],
        "curves": curves.astype(np.float16),
        "noise": np.array([errors(*pair) for pair in zip(halves[0], curves, strict=True)]),
        "unsolved": 1 - solved,
        "pairs": pairs,
    }


def check_of(study, pairs):
    path = KEPT.get(study.name)
    if path and path.exists() and not pairs:
        return dict(np.load(path))
    check = new_check(study, pairs or PAIRS)
    if path and pairs:
        path.parent.mkdir(exist_ok=True)
        np.savez_compressed(path, **check)
    return check


def errors(ours, check):
    """Return the four NSSE of one output, as `pfdf.compare` defines them."""
    often = check[2] >= LEAST_FREQUENCY

    def figures(below, above, frequency):
        divisor = np.maximum(frequency[often], LEAST_FREQUENCY / 2)
        return below, frequency, below[often] / divisor, above[often] / divisor

    return [nsse(*pair) for pair in zip(figures(*ours), figures(*check), strict=True)]


def curves_of(curve, ends):
    levels = np.linspace(*ends, LEVELS)
    return curve.probability(below=levels), curve.probability(above=levels), curve.frequency(below=levels)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", nargs="?", choices=ANSSE, default="ieee300-full")
    parser.add_argument("--method", default="multilinear")
    parser.add_argument("--pairs", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", pfdf.PfdfWarning)
    study = pfdf.load_study(options.study)
    check, began = check_of(study, options.pairs), time.process_time()
    result = pfdf.solve(study, options.method, outputs=list(KINDS))
    print(
        f"solve took {time.process_time() - began:.1f} s of CPU time. The check has {check['pairs']:,} pairs of flows."
    )
    print(f"Unsolved: {result.unsolved_probability:.2%} by solve, and {check['unsolved']:.2%} in the check.\n")
    rows = zip(check["names"].tolist(), check["ends"], check["curves"].astype(float), strict=True)
    found = [errors(curves_of(result[name], ends), curves) for name, ends, curves in rows]
    found, noise = (pd.DataFrame(one, check["names"], FIGURES) for one in (found, check["noise"]))
    print("| ANSSE | |", " | ".join(FIGURES), "|\n|---|---|" + "--:|" * 4)
    for kind, title in KINDS.items():
        ours, floor = (table[table.index.str.startswith(f"{kind}:")].mean() for table in (found, noise))
        for source, row in {"Paper": ANSSE[options.study][kind], "pfdf": ours, "Noise": floor}.items():
            print(f"| {title * (source == 'Paper')} | {source} |", " | ".join(f"{x:.5f}" for x in row), "|")
    if options.study == "rts79":
        rows = {name: found.loc[result[name].name] for name in TABLE_1.split()}
        print("\nNSSE of the outputs of Table 1:", pd.DataFrame(rows).T.to_string(float_format="%.6f"), sep="\n")
    worst = found.loc[found.max(axis=1).nlargest(5).index]
    print("\nThe worst outputs:", worst.to_string(float_format="%.5f"), sep="\n")


if __name__ == "__main__":
    main()
