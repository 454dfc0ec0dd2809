"""Batched FFTW plans and their buffers, lent to one thread at a time."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import pyfftw

LATTICE_SIZES = (192, 320, 512, 1024, 2048, 4096, 8192)

# Points in one batch: enough to outweigh the call, and few enough to stay in the cache.
_BATCH_POINTS = 12_288

_lock = threading.Lock()
_idle: list[Callable[[int], tuple[Any, ...]]] = []


@contextmanager
def borrowed_plans() -> Iterator[Callable[[int], tuple[Any, ...]]]:
    """Lend a function from a lattice size to its plans. They are kept for the next borrower."""
    with _lock:
        plans = _idle.pop() if _idle else cache(_plan)
    try:
        yield plans
    finally:
        with _lock:
            _idle.append(plans)


def _plan(points: int) -> tuple[Any, ...]:
    """Return the forward transform with its input and output, and then the inverse with its own.

    The plans are estimated, not measured, so every run does the same arithmetic.
    """
    rows, half = 2 * max(_BATCH_POINTS // points // 2, 2), points // 2 + 1
    terms, sums = (pyfftw.zeros_aligned((rows, points)) for _ in range(2))
    term_spectra, spectra = (pyfftw.zeros_aligned((rows, half + 3), complex) for _ in range(2))
    flags = ["FFTW_ESTIMATE", "FFTW_DESTROY_INPUT"]
    forward = pyfftw.FFTW(terms, term_spectra[:, :half], flags=flags[:1])
    inverse = pyfftw.FFTW(spectra[:, :half], sums, direction="FFTW_BACKWARD", flags=flags)
    return forward.execute, terms, term_spectra.view(float), inverse.execute, spectra.view(float), sums
