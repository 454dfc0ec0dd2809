"""Time the convolution by direct sums and by FFTW, as its lattices get finer, and on one thread and two.

python benchmarks/convolution_routes.py
"""

import time
from dataclasses import replace

import numpy as np
import studies

import pfdf
from pfdf.analytic.convolution import mixture
from pfdf.analytic.convolution.effort import choose_budget
from pfdf.analytic.convolution.problem import prepare
from pfdf.analytic.convolution.tasks import tabulate
from pfdf.analytic.convolve import convolve
from pfdf.analytic.finite import finite_model
from pfdf.inputs.evaluate import outputs_of


def least_seconds(work, *arguments, clock=time.perf_counter, **options):
    times = []
    for _ in range(3):
        start = clock()
        work(*arguments, **options)
        times.append(clock() - start)
    return min(times)


def routes():
    load = {"buses": "all", "process": {"distribution": "weibull", "shape": 3, "scale": 1}}
    model, chosen = finite_model(pfdf.Study(studies.network("case14"), load=load)._model), mixture.TRANSFORMS_FROM
    outputs = outputs_of(model, ["vm", "p", "q"])
    print("Points to a standard deviation: ms of CPU by direct sums, by FFTW, and as chosen")
    for resolution in (10, 20, 40, 80, 160):
        budget = replace(choose_budget(model, curved=False, effort=1), resolution=resolution)
        problem, times = prepare(model, outputs, budget), []
        for mixture.TRANSFORMS_FROM in (np.inf, 0, chosen):
            times.append(least_seconds(tabulate, problem, np.arange(len(outputs)), clock=time.process_time))
        print(f"{resolution:4}:", *(f"{1000 * one:8.1f}" for one in times))


def threads():
    for case in ("case24_ieee_rts", "case300"):
        model = studies.chains(case, units=False, swing=0.3, wind=0.04)._model
        options = {"curved": True, "effort": 1, "executor": None, "advance": float}
        one, two = (least_seconds(convolve, model, outputs_of(model), threads=count, **options) for count in (1, 2))
        print(f"{case}: {one:.3f} s on one thread, {two:.3f} s on two, a gain of {one / two:.2f}")


if __name__ == "__main__":
    routes()
    threads()
