"""Count how often the 95% intervals of rare_event cover exact answers.

python benchmarks/rare_coverage.py [--seeds N] [--method METHOD] [PROBLEM ...]
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np

import pfdf

TARGET = 0.90


def measure(name, problem, seeds, method):
    """Print one problem's line, and return the share of seeds whose interval held the probability."""
    with warnings.catch_warnings(action="ignore", category=pfdf.PfdfWarning):
        runs = [problem.estimate(method=method, rng=seed) for seed in range(seeds)]
    covered = sum(abs(run.probability - problem.probability) <= 1.96 * run.standard_error for run in runs)
    timed = "-"
    if problem.frequency is not None:
        timed = sum(abs(run.frequency - problem.frequency) <= 1.96 * run.frequency_error for run in runs)
    ratio = np.mean([run.probability for run in runs]) / problem.probability
    flows = np.median([run.power_flows for run in runs])
    print(f"{name:10}{problem.probability:10.2e}{ratio:14.3f}{flows:14.0f}{covered:10}{timed:>10}", flush=True)
    return covered / seeds


def main():
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    from rare_problems import PROBLEMS

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS), help=", ".join(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--method", default="adaptive")
    options = parser.parse_args()
    print(f"{'problem':10}{'exact':>10}{'mean / exact':>14}{'median flows':>14}{'P covered':>10}{'F covered':>10}")
    shares = [measure(name, PROBLEMS[name](), options.seeds, options.method) for name in options.problems]
    print(f"Target, {TARGET:.0%} of {options.seeds} seeds:", "met" if min(shares) >= TARGET else "MISSED")
    return 0 if min(shares) >= TARGET else 1


if __name__ == "__main__":
    sys.exit(main())
