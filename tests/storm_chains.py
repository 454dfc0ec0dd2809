"""Parallel lines whose failure rates follow a series, and their joint chain integrated by matrix exponentials."""

import functools
import itertools

import numpy as np
from remedied import case
from scipy import sparse
from scipy.linalg import expm

import pfdf
from pfdf.processes.inputs import FiniteInput


def parallel_lines(factor, load_mw, *, lines=2, step_h=1.0, mttf_h=2000.0, mttr_h=10.0, rating_mva=70, **keys):
    """Lines side by side feed one load. A weak one that never fails keeps it supplied."""
    branches = [(1, 2, 0.02, rating_mva)] * lines + [(1, 2, 0.1, 1e4)]
    grid = case([0, 1], [(1, 100, 5000, 10)], branches)
    grid["bus"][:, 3], grid["bus"][:, 12] = 0, 0.5
    process = {"mttf_h": mttf_h, "mttr_h": mttr_h, "rate_factor": {"series": factor, "step_h": step_h}}
    usual = {
        "load": {"buses": [2], "process": {"series": load_mw, "step_h": step_h}},
        "branch": {"rows": list(range(1, lines + 1)), "process": process},
    }
    return pfdf.Study(pfdf.read_network(grid), **usual | keys)


def integrated(factor, inside, *, lines=2, step_h=1.0, mttf_h=2000.0, mttr_h=10.0):
    """Return the probability and the entries per hour of a set: ``inside(row, count)`` for so many lines out."""
    out, size = np.arange(lines + 1), lines + 1
    rates, steps = {}, {}
    for value in set(factor):
        rate = np.diag((lines - out[:-1]) * value / mttf_h, 1) + np.diag(out[1:] / mttr_h, -1)
        block = np.block([[rate - np.diag(rate.sum(axis=1)), np.eye(size)], [np.zeros((size, 2 * size))]])
        rates[value], steps[value] = rate, expm(block * step_h)[:size]
    law = np.eye(size)[0]
    for value in itertools.islice(itertools.cycle(factor), len(factor) * int(1 + 50 * mttr_h / len(factor) / step_h)):
        law = law @ steps[value][:, :size]
    hours = entries = 0.0
    for row, value in enumerate(factor):
        now, before = (np.array([inside(at, k) for k in out]) for at in (row, row - 1))
        entries += law @ (now & ~before)
        law, spent = np.split(law @ steps[value], 2)
        hours += spent @ now
        entries += (spent * ~now) @ rates[value] @ now
    return hours / (len(factor) * step_h), entries / (len(factor) * step_h)


def storms(rows, count, strength, seed=0):
    """Return a factor of 1, but for some storms of about six rows."""
    rng, factor = np.random.default_rng(seed), np.ones(rows)
    for start in rng.integers(rows, size=count):
        factor[start : start + rng.integers(3, 10)] = strength * rng.choice([0.3, 1.0, 2.0])
    return factor.tolist()


def with_series(series, laws):
    """Return a series and the outages that follow it as one input, whose last outage changes fastest."""
    size, rows = 2 ** len(laws), len(series.values)
    works = np.array(list(itertools.product((0, 1), repeat=len(laws))))
    rates, steps = np.zeros((rows, size, size)), []
    for k, law in enumerate(laws):
        rate = np.where(works[:, k], law.factor[:, None] / law.mttf_h, 1 / law.mttr_h)
        rates[:, np.arange(size), np.arange(size) ^ (size >> (k + 1))] = rate
    for rate, hours in zip(rates, series.row_hours, strict=True):
        block = np.block([[rate - np.diag(rate.sum(axis=1)), np.eye(size)], [np.zeros((size, 2 * size))]])
        steps.append(expm(block * hours)[:size])
    law = np.linalg.matrix_power(functools.reduce(np.matmul, [step[:, :size] for step in steps]), 1000)[0]
    at_end, spent = np.empty((2, rows, size))
    for row, step in enumerate(steps):
        law, spent[row] = np.split(law @ step, 2)
        at_end[row] = law
    states = np.arange(rows * size)
    flux = sparse.csr_array((at_end.ravel(), (states, np.roll(states, -size))))
    flux += sparse.block_diag(list(spent[:, :, None] * rates), "csr")
    values = np.hstack([np.repeat(series.values, size, axis=0), np.tile(works, (rows, 1))])
    return FiniteInput(series.name, values, spent.ravel() / series.cycle_h, sparse.csr_array(flux / series.cycle_h))
