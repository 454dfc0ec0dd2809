"""What common states buy in `compare_options`, on RTS-79: `python benchmarks/options.py [errors] [time] [coverage]`."""

import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import pfdf

STUDY = pfdf.load_study("rts79-composite").replace(limit={"branches": "all", "rating_scale": 0.8})
FAILS = {"failures_per_year": 0.38, "mttr_h": 11}
OPTIONS = {
    "second 14-16": {"new_branch": {"parallel_to": "14-16", "process": FAILS}},
    "second 7-8": {"new_branch": {"parallel_to": "7-8", "process": FAILS}},
    "uprated 14-16": {"change_branch": {"rows": "14-16", "rating_mva": 650}},
    "unit at 6": {"new_generator": {"bus": 6, "pmax_mw": 100, "cost_per_mwh": 90}},
}
FIXED_SIZE = {"relative_error": 1e-6, "max_states": 20_000}


def alone(study, **keys):
    """Return a study's own lost energy and cost in a year, and their errors, from `reliability`."""
    found = pfdf.reliability(study, **keys)
    figures = [[found.eens_mwh, found.cost], [found.eens_error_mwh, found.cost_error]]
    return 8760 / found.period_h * np.array(figures)


def saved(name, **keys):
    row = pfdf.compare_options(STUDY, {name: OPTIONS[name]}, **keys).iloc[0]
    return np.array([[row[f"saved_{key}_per_year{end}"] for key in ("mwh", "cost")] for end in ("", "_error")])


def errors():
    """A new line's savings from common states, and from two runs of `reliability` of the same size."""
    before = alone(STUDY, rng=1, **FIXED_SIZE)
    for name in ("second 14-16", "second 7-8"):
        after, common = alone(STUDY.replace(**OPTIONS[name]), rng=2, **FIXED_SIZE), saved(name, **FIXED_SIZE)
        apart = np.hypot(before[1], after[1])
        for k, unit in enumerate(("MWh", "cost")):
            print(
                f"{name}, {unit}: common {common[0, k]:,.2f} ± {common[1, k]:,.2f},",
                f"apart {before[0, k] - after[0, k]:,.2f} ± {apart[k]:,.2f}, ratio {common[1, k] / apart[k]:.3f}",
            )


def timing():
    """Four options against one study by `reliability`, in as many states, and on two processes."""

    def seconds(run, *arguments, **keys):
        started = time.perf_counter()
        run(STUDY, *arguments, **keys, **FIXED_SIZE)
        return time.perf_counter() - started

    pfdf.reliability(STUDY, max_states=100)
    options = {name: STUDY.replace(**keys) for name, keys in OPTIONS.items()}
    one, four = seconds(pfdf.reliability, threads=1), seconds(pfdf.compare_options, options, threads=1)
    with ProcessPoolExecutor(2) as pool:
        spread = seconds(pfdf.compare_options, options, executor=pool)
    print(f"one study {one:.1f} s; four options {four:.1f} s, or {four / one:.2f} times; on 2 processes {spread:.1f} s")


def coverage(seeds=20):
    """How often short runs lie within two of their errors of a long one."""
    for name in ("second 14-16", "second 7-8"):
        truth = saved(name, rng=seeds, relative_error=1e-6, max_states=150_000)
        runs = np.array([saved(name, rng=seed, max_states=8000) for seed in range(seeds)])
        scores = (runs[:, 0] - truth[0]) / np.hypot(runs[:, 1], truth[1])
        print(f"{name}: MWh and cost {truth[0].round(2)}, covered {(np.abs(scores) < 2).sum(axis=0)} of {seeds}")


if __name__ == "__main__":
    parts = {"errors": errors, "time": timing, "coverage": coverage}
    for word in sys.argv[1:] or ["errors", "time"]:
        parts[word]()
