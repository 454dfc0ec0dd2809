"""Time `solve` beside the textbook convolution in NumPy, and beside ten simulated years on lightsim2grid.

The ten years are not run: a slice of the simulation is timed, and scaled by the study's rate of transitions. The
slice leaves out sampling and counting, which favours the peer. Give study files or built-in names to time others.
"""

import argparse
import os
import statistics
import time
from unittest import mock

import numpy as np
import scipy.fft
import studies

import pfdf

POINTS = 1024
TEN_YEARS_H = 87_600
TARGET_300_BUSES = 3_000


def textbook(study, outputs):
    """Convolve every input into every output on one common lattice. The sensitivities are made up, and not timed."""
    rows = POINTS * np.arange(outputs)[:, None]
    probability, frequency = 1.0, 0.0
    for k, one in enumerate(study._model.inputs):
        values, flux = one.values[:, 0], one.flux.toarray()
        steps = ((flux + flux.T) / 2 * np.sign(values - values[:, None])).sum(axis=1)
        place = np.outer(np.abs(np.cos(k + rows[:, 0])), values / values.max() * (POINTS - 2))
        low, spectra = np.floor(place).astype(int), []
        for weights in (one.probability, steps):
            lattice = np.bincount((rows + low).ravel(), (weights * (low + 1 - place)).ravel(), outputs * POINTS)
            lattice += np.bincount((rows + low + 1).ravel(), (weights * (place - low)).ravel(), outputs * POINTS)
            spectra.append(scipy.fft.rfft(lattice.reshape(outputs, POINTS)))
        probability, frequency = probability * spectra[0], frequency * spectra[0] + probability * spectra[1]
    return [np.cumsum(scipy.fft.irfft(spectrum), axis=1) for spectrum in (probability, frequency)]


def timed(work, *arguments, repeats=1, **options):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work(*arguments, **options)
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def report(study):
    result, buses = pfdf.solve(study), len(study.network.buses)
    times = {method: timed(pfdf.solve, study, method, repeats=5) for method in ("linear", "multilinear")}
    one, alone = timed(pfdf.solve, study, outputs=[next(iter(result))]), timed(pfdf.solve, study, threads=1, repeats=5)
    with mock.patch.dict(os.environ, PFDF_INSTRUCTIONS="baseline"):
        baseline = {method: timed(pfdf.solve, study, method, repeats=5) / seconds for method, seconds in times.items()}
    memory = studies.peak_memory_gb()
    plain = timed(textbook, study, len(result))
    flow, flows = studies.lightsim2grid_seconds(study, 3000), studies.transitions_per_h(study) * TEN_YEARS_H
    print(f"{study.name}: {len(result):,} outputs; NumPy {plain:.2f} s; one output alone {one:.3f} s; {memory:.2f} GB")
    print(f"  ten years on lightsim2grid: {flows:.3g} flows of {flow * 1e6:.0f} us, or {flows * flow:,.0f} s")
    print(f"  the default on one thread: {alone:.2f} s, {alone / times['multilinear']:.2f} times as long as on all")
    for method, seconds in times.items():
        ratio = flows * flow / seconds
        verdict = f" (target {TARGET_300_BUSES:,}: {'holds' if ratio >= TARGET_300_BUSES else 'MISSED'})"
        line = f"  {method}: {seconds:.3f} s, {plain / seconds:.1f} times NumPy, {ratio:,.0f} times lightsim2grid"
        line += verdict * (buses == 300 and method == "multilinear")
        print(f"{line}; the baseline kernels take {baseline[method]:.2f} times as long")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*")
    names = parser.parse_args().studies
    cases = [("case24_ieee_rts", True), ("case118", True), ("case300", False)]
    made = (studies.chains(case, wind=0.06, swing=0.5, units=units) for case, units in cases)
    for study in map(pfdf.load_study, names) if names else made:
        report(study)


if __name__ == "__main__":
    main()
