"""Time the sums through FFTW: as the lattices get finer, against direct sums, and on one thread and two.

python benchmarks/convolution_routes.py
"""

import time
from dataclasses import replace

import numpy as np
import studies

import pfdf
from pfdf.analytic.convolution.effort import choose_budget
from pfdf.analytic.convolution.problem import prepare
from pfdf.analytic.convolution.tasks import tabulate
from pfdf.analytic.convolve import convolve
from pfdf.analytic.finite import finite_model
from pfdf.analytic.long_sums import convolved
from pfdf.operation.outputs.names import outputs_of


def least_seconds(work, *arguments, clock=time.perf_counter, **options):
    times = []
    for _ in range(3):
        start = clock()
        work(*arguments, **options)
        times.append(clock() - start)
    return min(times)


def lattices():
    load = {"buses": "all", "process": {"distribution": "weibull", "shape": 3, "scale": 1}}
    model = finite_model(pfdf.Study(studies.network("case14"), load=load)._model)
    outputs = outputs_of(model, ["vm", "p", "q"])
    rows, budget = np.arange(len(outputs)), choose_budget(model, curved=False, effort=1)
    problems = {points: prepare(model, outputs, replace(budget, resolution=points)) for points in (320, 80, 40, 20, 10)}
    finest = tabulate(problems[320], rows)
    in_tail = (finest.below > 1e-5) & (finest.below < 1e-3)
    print("Points to a standard deviation: ms of CPU, and the median error at tails of 1e-5 to 1e-3")
    for points, problem in problems.items():
        seconds = least_seconds(tabulate, problem, rows, clock=time.process_time)
        error = np.median(np.abs(tabulate(problem, rows).below[in_tail] / finest.below[in_tail] - 1))
        print(f"{points:4}: {1000 * seconds:6.1f} {error:7.2%}")


def direct_sums(x, y):
    return np.convolve(x[0], y[0]), np.convolve(x[1], y[0]) + np.convolve(x[0], y[1])


def long_sums():
    for points in (2**13, 2**15, 2**17):
        scores = np.linspace(-12, 12, points)
        law = np.exp(-(scores**2) / 2) * [np.ones(points), -scores] / points
        ours = least_seconds(convolved, law, law, 1e-150, clock=time.process_time)
        ratio = least_seconds(direct_sums, law, law, clock=time.process_time) / ours
        print(f"The algebra adds two laws of {points:,} points in {ours:.3f} s, {ratio:.1f} times as fast as NumPy")


def threads():
    for case in ("case24_ieee_rts", "case300"):
        model = studies.chains(case, units=False, swing=0.3, wind=0.04)._model
        options = {"curved": True, "effort": 1, "executor": None, "advance": float}
        one, two = (least_seconds(convolve, model, outputs_of(model), threads=count, **options) for count in (1, 2))
        print(f"{case}: {one:.3f} s on one thread, {two:.3f} s on two, a gain of {one / two:.2f}")


if __name__ == "__main__":
    lattices()
    long_sums()
    threads()
