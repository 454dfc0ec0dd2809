"""Count how often the 95% intervals of rare_event cover exact answers.

python benchmarks/rare_coverage.py [--seeds N] [--method METHOD] [PROBLEM ...]

All the problems with 100 seeds take about ten minutes.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np

import pfdf

TARGET = 0.90


def measure(name, problem, seeds, method):
    """Print one problem's row, and return the least share of seeds whose interval held an exact figure."""
    with warnings.catch_warnings(action="ignore", category=pfdf.PfdfWarning):
        runs = [problem.estimate(method=method, rng=seed) for seed in range(seeds)]
    covered = [sum(abs(run.probability - problem.probability) <= 1.96 * run.standard_error for run in runs)]
    if problem.frequency is not None:
        covered.append(sum(abs(run.frequency - problem.frequency) <= 1.96 * run.frequency_error for run in runs))
    ratio = np.mean([run.probability for run in runs]) / problem.probability
    flows = np.median([run.power_flows for run in runs])
    cells = [
        f"`{name}`",
        f"{problem.probability:.1e}",
        f"{ratio:.3f}",
        f"{flows:,.0f}",
        *(f"{n} of {seeds}" for n in covered),
        "",
    ]
    print("|", " | ".join(cells[:6]), "|", flush=True)
    return min(covered) / seeds


def main():
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    from hard_problems import FLAT_PROBLEMS, HARD_PROBLEMS
    from rare_problems import PROBLEMS

    problems = PROBLEMS | HARD_PROBLEMS | FLAT_PROBLEMS
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", default=list(problems), help=", ".join(problems))
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--method", default="adaptive")
    options = parser.parse_args()
    print("| Problem | Probability | Mean / exact | Median flows | Probability covered | Frequency covered |")
    shares = [measure(name, problems[name](), options.seeds, options.method) for name in options.problems]
    print(f"Target, {TARGET:.0%} of {options.seeds} seeds:", "met" if min(shares) >= TARGET else "MISSED")
    return 0 if min(shares) >= TARGET else 1


if __name__ == "__main__":
    sys.exit(main())
