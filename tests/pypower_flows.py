"""PYPOWER's answers, for the tests of the AC flow."""

from copy import deepcopy

import numpy as np
from pypower.api import ppoption, runpf


def solved(case):
    """Return the case with PYPOWER's solution in its tables."""
    with np.errstate(all="ignore"):
        answer, success = runpf(deepcopy(case), ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10, PF_MAX_IT=20))
    assert success
    return answer


def solved_within_limits(case):
    """Solve, fix the PV buses that are past their units' reactive limits, and repeat, as MATPOWER does."""
    case = deepcopy(case)
    while True:
        answer, settled = solved(case), True
        for row in np.flatnonzero(case["bus"][:, 1] == 2):
            units = (case["gen"][:, 0] == case["bus"][row, 0]) & (case["gen"][:, 7] > 0)
            given, (most, least) = answer["gen"][units, 2].sum(), case["gen"][units, 3:5].sum(axis=0)
            if not least - 1e-6 <= given <= most + 1e-6:
                case["bus"][row, 1], settled = 1, False
                case["gen"][units, 2] = case["gen"][units, 3 if given > most else 4]
        if settled:
            return answer


def assert_same_voltages(vm_pu, va_deg, answer, tolerance=1e-8):
    own, theirs = (
        vm_pu * np.exp(1j * np.radians(va_deg)),
        answer["bus"][:, 7] * np.exp(1j * np.radians(answer["bus"][:, 8])),
    )
    assert np.abs(own - theirs)[answer["bus"][:, 1] != 4].max() < tolerance
