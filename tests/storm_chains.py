"""Parallel lines whose failure rates follow a series, and their joint chain integrated by matrix exponentials."""

import itertools

import numpy as np
from remedied import case
from scipy.linalg import expm

import pfdf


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
