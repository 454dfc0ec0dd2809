"""Linear forms in the signals of the inputs. A *tap* is the handle by which an element reads one."""

from typing import NamedTuple

import numpy as np

from pfdf._types import Floats

Form = list[tuple[int, float]]
ONE = -1
"""The tap, and the signal, whose value is always 1."""


class Course(NamedTuple):
    """A quantity that is ``size`` times a tap."""

    size: float
    tap: int


def value_of(form: Form, signals: Floats) -> Floats:
    """Return a linear form's value in each column of signals."""
    total = np.zeros(signals.shape[1])
    for signal, weight in form:
        total += weight if signal == ONE else weight * signals[signal]
    return total
