"""Count how often the simulators' 95% intervals cover exact answers, over 100 seeds.

Every input sits at the far end of one lossless line, so the line's flow is their sum, whose law is known exactly.
"""

import argparse
import itertools
from functools import reduce

import numpy as np
from scipy import stats

import pfdf

TARGET = 0.90
LOAD = {"values": [0.5, 1.0, 1.6], "rates_per_h": [[0, 0.03, 0.002], [0.02, 0, 0.01], [0.01, 0.06, 0]]}
UNITS_MW, MTTF_H, MTTR_H = (30.0, 17.0), 450.0, 50.0
HOURS = np.arange(1460)
SERIES_MW = 20 * np.sin(2 * np.pi * HOURS / len(HOURS)) + 10 * np.sin(2 * np.pi * (HOURS + 0.3) / 24)


def line():
    bus = [[k, kind, pd, 0, 0, 0, 1, 1, 0, 138, 1, 1.1, 0.9] for k, kind, pd in ((1, 3, 0), (2, 1, 100))]
    gen, branch = [[1, 0, 0, 999, -999, 1, 100, 1, 999, 0]], [[1, 2, 0, 0.02, 0, 0, 0, 0, 0, 0, 1, -360, 360]]
    return pfdf.read_network({"baseMVA": 100.0, "bus": np.array(bus), "gen": np.array(gen), "branch": np.array(branch)})


def enumerate_chains():
    """Return the flow, the probability and the generator matrix of every joint state."""
    rates = [np.array(LOAD["rates_per_h"]), *[np.array([[0, 1 / MTTR_H], [1 / MTTF_H, 0]])] * len(UNITS_MW)]
    generators = [one - np.diag(one.sum(axis=1)) for one in rates]
    joint = reduce(lambda a, b: np.kron(a, np.eye(len(b))) + np.kron(np.eye(len(a)), b), generators)
    system = np.vstack([joint.T, np.ones(len(joint))])
    probability = np.linalg.lstsq(system, np.eye(len(system))[-1])[0]
    terms = [100 * np.array(LOAD["values"]), *([0, -mw] for mw in UNITS_MW)]
    return np.array([sum(state) for state in itertools.product(*terms)]), probability, joint


def chains(series_mw):
    flow, probability, joint = enumerate_chains()
    injections = [{"bus": 2, "p_mw": mw, "process": {"mttf_h": MTTF_H, "mttr_h": MTTR_H}} for mw in UNITS_MW]
    if len(series_mw) > 1:
        injections.append({"bus": 2, "p_mw": -1.0, "process": {"series": series_mw, "step_h": 1.0}})
    truths = {}
    for level in (60.5, 105.5, 135.5):
        inside = flow + series_mw[:, None] >= level
        by_chains = np.einsum("ts,s,su,tu->", ~inside, probability, joint, inside) / len(series_mw)
        by_series = np.mean((inside & ~np.roll(inside, 1, axis=0)) @ probability)
        truths[level] = {"probability": np.mean(inside @ probability), "frequency": by_chains + by_series}
    limits = [{"output": "p:1", "above": 135.5}]
    return pfdf.Study(line(), load={"buses": [2], "process": LOAD}, injection=injections, limit=limits), truths


def normals(count=8, correlation=0.5):
    law = {"distribution": "normal", "mean": 0.0, "std": 1.0}
    study = pfdf.Study(
        line(),
        process=dict.fromkeys((f"x{k}" for k in range(count)), law),
        injection=[{"bus": 2, "p_mw": 4.0, "process": f"x{k}"} for k in range(count)],
        correlation={"processes": [f"x{k}" for k in range(count)], "coefficient": correlation},
    )
    total = stats.norm(100, 4 * np.sqrt(count + count * (count - 1) * correlation))
    return study, {
        round(total.isf(tail), 1): {"probability": total.sf(round(total.isf(tail), 1))} for tail in (0.3, 0.05, 0.01)
    }


def coverage(study, truths, seeds, **options):
    """Yield each figure's name, truth, share of seeds covered, and mean standard error over the true scatter."""
    curves = [pfdf.simulate(study, rng=seed, outputs=["p:1"], threads=1, **options)["p:1"] for seed in range(seeds)]
    for level, figures in truths.items():
        for figure, truth in figures.items():
            if figure == "probability" or options["method"] == "sequential":
                miss = np.array([getattr(curve, figure)(above=level) for curve in curves]) - truth
                error = np.array([getattr(curve, f"{figure}_error")(above=level) for curve in curves])
                yield figure, truth, np.mean(np.abs(miss) <= 1.96 * error), error.mean() / np.sqrt(np.mean(miss**2))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    seeds = parser.parse_args().seeds
    problems = {"chains": chains(np.zeros(1)), "chains and series": chains(SERIES_MW), "correlated normals": normals()}
    runs = [
        ("chains", {"method": "sequential", "years": 3}),
        ("chains and series", {"method": "sequential", "years": 1}),
        *((name, {"method": method, "samples": 2000}) for name in problems for method in ("mc", "lhs")),
        ("correlated normals", {"method": "lhs", "samples": 500}),
    ]
    least = 1.0
    print(f"{'problem':20}{'method':18}{'figure':13}{'exact':>9}{'covered':>9}{'error / scatter':>17}")
    for name, options in runs:
        for figure, truth, covered, ratio in coverage(*problems[name], seeds, **options):
            print(
                f"{name:20}{' '.join(map(str, options.values())):18}{figure:13}{truth:9.2g}{covered:9.0%}{ratio:17.2f}"
            )
            least = min(least, covered)
    print(f"least coverage {least:.0%}, target {TARGET:.0%}: {'holds' if least >= TARGET else 'MISSED'}")
    return int(least < TARGET)


if __name__ == "__main__":
    raise SystemExit(main())
