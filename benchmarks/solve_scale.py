"""Time and memory of `solve` from 24 to 9,241 buses, beside lightsim2grid, and a check of the largest by simulation.

Every load is uncertain and every output is solved. Each solve runs in a process of its own, for its peak memory.
"""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import studies

import pfdf

GRIDS = ["case24_ieee_rts", "case118", "case300", "case1354pegase", "case2869pegase", "case9241pegase"]
TARGET_FLOWS = {"linear": 5_000, "multilinear": 4_000}
TARGET_GB = 2


def study_of(case):
    return studies.chains(case, wind=0.02, swing=0.3)


def measure(case, method):
    """Return the seconds from a loaded study to its table of violations, the peak memory, and the outputs."""
    study = study_of(case)
    start = time.perf_counter()
    result = pfdf.solve(study, method)
    result.violations()
    return time.perf_counter() - start, studies.peak_memory_gb(), len(result)


def check_by_simulation(case, samples):
    study = study_of(case)
    result = pfdf.solve(study)
    rng, near = np.random.default_rng(0), result.violations().query("1e-3 < probability < 0.999").output
    names = {*rng.choice([name for name in result if not name.startswith("va")], 200), *near[:100]}
    check = pfdf.simulate(study, "lhs", samples=samples, rng=1, outputs=names)
    print(f"\n{case}: errors of 3% tails against {samples:,} samples; {check.unsolved_probability:g} are unsolved")
    print(studies.summary(studies.tail_errors(result, check, 0.03)))


def plot(rows, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    for axes, column, label in zip(figure.subplots(1, 2), (2, 3), ("Seconds", "Peak memory, GB"), strict=True):
        for method in TARGET_FLOWS:
            points = [(row[0], row[column]) for row in rows if row[1] == method]
            axes.loglog(*zip(*points, strict=True), "o-", label=method)
        axes.set(xlabel="Buses", ylabel=label)
        axes.grid(alpha=0.3, which="both")
    axes.legend()
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("grids", nargs="*", default=GRIDS)
    parser.add_argument("--plot", help="a PNG file for time and memory")
    parser.add_argument("--samples", type=int, default=10_000, help="for the check of the last grid; 0 for none")
    arguments, rows = parser.parse_args(), []
    for case in arguments.grids:
        flow = studies.lightsim2grid_seconds(study_of(case), 100)
        for method, target in TARGET_FLOWS.items():
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                seconds, memory, outputs = pool.submit(measure, case, method).result()
            rows.append((len(studies.network(case).buses), method, seconds, memory))
            line = f"{case} {method}: {outputs:,} outputs, {seconds:.2f} s, {memory:.2f} GB"
            line += f", as long as {seconds / flow:,.0f} lightsim2grid flows of {flow * 1e3:.3g} ms"
            holds = seconds / flow < target and memory < TARGET_GB
            print(line + (f" (target {target:,}: {'holds' if holds else 'MISSED'})" if case == GRIDS[-1] else ""))
    if arguments.plot:
        plot(rows, arguments.plot)
    if arguments.samples:
        check_by_simulation(arguments.grids[-1], arguments.samples)


if __name__ == "__main__":
    main()
