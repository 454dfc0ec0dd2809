"""Batches of FFTW's transforms, and the law of one sum through them (Zhu et al. 2018, section III-B).

The convolution's kernel fills the same batches with the terms of many sums, in sums.pxi.
"""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from pfdf._types import Complexes, Floats

# The points in all rows of a batch. They outweigh the call, which needs Python's lock, and stay in the second cache.
_BATCH_POINTS = 16_384
_MOST_ROWS_OF_A_LAW = 3


class Plan(NamedTuple):
    """Transforms of every row of ``laws`` into ``spectra``, and back. Each may overwrite its input.

    ``inverse`` does not divide by the length.
    """

    laws: Floats
    spectra: Complexes
    forward: Callable[[], None]
    inverse: Callable[[], None]


_planning = threading.Lock()
# The plans that no thread is using, by their length. Making one takes as long as thousands of transforms.
_idle: dict[int, list[Plan]] = defaultdict(list)


@contextmanager
def borrowed_plan(length: int) -> Iterator[Plan]:
    """Lend one thread the plan for a length. Its number of rows depends on the length alone, and so do its digits."""
    with _planning:
        plan = _idle[length].pop() if _idle[length] else _new_plan(length)
    yield plan
    _idle[length].append(plan)


def convolve_by_transforms(terms: list[Floats]) -> Floats:
    """Return the law of a sum. A law has a row of probability, and a row of incremental frequency.

    In the Fourier domain the convolutions of eq. 23 to 25 are products of dual numbers: (P, F) <- (P p, F p + P f).
    """
    size = sum(term.shape[1] - 1 for term in terms) + 1
    length = 1 << (size - 1).bit_length()
    if size <= 0.75 * length:
        length = 3 * length // 4
    total = np.zeros((2, length // 2 + 1), complex)
    total[0] = 1
    with borrowed_plan(length) as plan:
        at_once = len(plan.laws) // 2
        for first in range(0, len(terms), at_once):
            some = terms[first : first + at_once]
            plan.laws.fill(0)
            for k, term in enumerate(some):
                plan.laws[2 * k : 2 * k + 2, : term.shape[1]] = term
            plan.forward()
            for k in range(len(some)):
                moved = total[0] * plan.spectra[2 * k + 1]
                total *= plan.spectra[2 * k]
                total[1] += moved
        plan.spectra[:2] = total
        plan.inverse()
        return plan.laws[:2, :size] / length


def _new_plan(length: int) -> Plan:
    """Plan a batch. The caller holds ``_planning``.

    FFTW would take a plan from any wisdom that the user's program has gathered, and that changes the last digits. So
    the wisdom is set aside while the plans are estimated.
    """
    import pyfftw

    rows = max(_BATCH_POINTS // length, _MOST_ROWS_OF_A_LAW)
    laws = pyfftw.zeros_aligned((rows, length))
    spectra = pyfftw.zeros_aligned((rows, length // 2 + 1), complex)
    flags = ["FFTW_ESTIMATE", "FFTW_DESTROY_INPUT"]
    wisdom = pyfftw.export_wisdom()
    pyfftw.forget_wisdom()
    try:
        forward = pyfftw.FFTW(laws, spectra, flags=flags)
        inverse = pyfftw.FFTW(spectra, laws, direction="FFTW_BACKWARD", flags=flags)
    finally:
        pyfftw.forget_wisdom()
        pyfftw.import_wisdom(wisdom)
    return Plan(laws, spectra, forward.execute, inverse.execute)
