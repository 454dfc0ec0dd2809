"""The law of a sum of long, dense terms, through FFTW (Zhu et al. 2018, section III-B)."""

import threading
from collections import defaultdict
from typing import Any

from pfdf._types import Floats

_ROWS = 3
_planning = threading.Lock()
# The plans that no thread is using, by their points. Making one takes as long as hundreds of transforms.
_idle: dict[int, list[tuple[Any, Any]]] = defaultdict(list)


def convolve_by_transforms(terms: list[Floats]) -> Floats:
    """Return the law of a sum. A law has a row of probability, and one or two rows of incremental frequency.

    In the Fourier domain the convolutions of eq. 23 to 25 are products of dual numbers: (P, F) <- (P p, F p + P f).
    """
    size = sum(term.shape[1] - 1 for term in terms) + 1
    points = 1 << (size - 1).bit_length()
    points = points if size > 0.75 * points else 3 * points // 4
    with _planning:
        forward, inverse = _idle[points].pop() if _idle[points] else _plans(points)
    total = inverse.input_array
    total[0], total[1:] = 1, 0
    law, p, f = forward.input_array, forward.output_array[0], forward.output_array[1:]
    for term in terms:
        law.fill(0)
        law[: len(term), : term.shape[1]] = term
        forward.execute()
        f *= total[0]
        total *= p
        total[1:] += f
    inverse.execute()
    result = inverse.output_array[:, :size] / points
    _idle[points].append((forward, inverse))
    return result


def _plans(points: int) -> tuple[Any, Any]:
    """Return a forward and an inverse transform, each with its own buffers. The caller holds ``_planning``.

    FFTW would take a plan from any wisdom that the user's program has gathered, and that changes the last digits. So
    the wisdom is set aside while the plans are estimated.
    """
    import pyfftw

    laws = [pyfftw.empty_aligned((_ROWS, points)) for _ in range(2)]
    spectra = [pyfftw.empty_aligned((_ROWS, points // 2 + 1), complex) for _ in range(2)]
    wisdom = pyfftw.export_wisdom()
    pyfftw.forget_wisdom()
    try:
        forward = pyfftw.FFTW(laws[0], spectra[0], flags=["FFTW_ESTIMATE"])
        return forward, pyfftw.FFTW(spectra[1], laws[1], direction="FFTW_BACKWARD", flags=["FFTW_ESTIMATE"])
    finally:
        pyfftw.forget_wisdom()
        pyfftw.import_wisdom(wisdom)
