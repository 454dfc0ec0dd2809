"""Measure the three shifts of Huang et al. 2018 against crude sampling, and its linear model against the AC flow.

python benchmarks/rare_shifts.py [--seeds N]

Each cell gives the median flows to +/-10%, pilot included, and the range of the estimates over the default's at
+/-2%. A star marks a cell in which a run ran out of flows. Crude sampling's count is from eq. 18.
"""

import argparse
import warnings

import numpy as np

import pfdf

METHODS = ("newton", "laplace", "mean")
MOST_FLOWS = 20_000
EVENTS = [
    ("rts79", "vm:3", "below", 1.0),
    ("ieee14", "vm:14", "below", 1.02),
    ("ieee14", "vm:14", "below", 1.004),
    ("ieee14", "p:12-13", "above", 13.0),
    ("ieee14", "s:3-4", "above", 120.0),
    ("ieee14", "pg:2", "above", 60.0),
]


def cell(runs, reference):
    ratios = [run.probability / reference for run in runs]
    star = "*" if any(not 0 < 1.96 * run.standard_error <= 0.1 * run.probability for run in runs) else ""
    return f"{np.median([run.power_flows for run in runs]):,.0f}{star} ({min(ratios):.2f} to {max(ratios):.2f})"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    seeds = range(1, parser.parse_args().seeds + 1)
    warnings.simplefilter("ignore", pfdf.PfdfWarning)
    print("| Event | Probability | Crude |", " | ".join(METHODS), "|")
    for name, output, side, level in EVENTS:
        study, query = pfdf.load_study(name), {"output": output, side: level}
        reference = pfdf.rare_event(study, **query, relative_error=0.02, rng=0).probability
        cells = [
            cell(
                [pfdf.rare_event(study, **query, method=method, max_flows=MOST_FLOWS, rng=seed) for seed in seeds],
                reference,
            )
            for method in METHODS
        ]
        crude = float(f"{1.96**2 / (0.1**2 * reference):.2g}")
        print(
            f"| `{name}` {output} {side} {level:g} | {reference:.1e} | {crude:,.0f} |",
            " | ".join(cells),
            "|",
            flush=True,
        )
    study = pfdf.load_study("ieee14")
    exact, linear = (pfdf.rare_event(study, "vm:14", below=1.004, model=one, rng=1) for one in ("ac", "linear"))
    print(f"Of `ieee14` vm:14 below 1.004, the linear model finds {linear.probability / exact.probability:.0%}")


if __name__ == "__main__":
    main()
