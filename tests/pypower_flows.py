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
    """Switch one bus at a time, to a reactive limit or back to its set point, until all obey the rule."""
    case = deepcopy(case)
    side = dict.fromkeys(np.flatnonzero(case["bus"][:, 1] == 2), 0)
    for _ in range(300):
        answer, faults = solved(case), []
        for row, at_limit in side.items():
            units = np.flatnonzero((case["gen"][:, 0] == case["bus"][row, 0]) & (case["gen"][:, 7] > 0))
            given, (most, least) = answer["gen"][units, 2].sum(), case["gen"][units, 3:5].sum(axis=0)
            if at_limit and most > least:
                faults.append((1e3 * at_limit * (answer["bus"][row, 7] - case["gen"][units[-1], 5]), row, 0, units))
            elif not at_limit and len(units):
                faults += [(given - most, row, 1, units), (least - given, row, -1, units)]
        size, row, wanted, units = max(faults, key=lambda fault: fault[0])
        if size < 1e-6:
            return answer
        side[row], case["bus"][row, 1] = wanted, 1 if wanted else 2
        case["gen"][units, 2] = case["gen"][units, 3 if wanted > 0 else 4]
    raise AssertionError("the buses cycle")


def assert_same_voltages(vm_pu, va_deg, answer, tolerance=1e-8):
    own, theirs = (
        vm_pu * np.exp(1j * np.radians(va_deg)),
        answer["bus"][:, 7] * np.exp(1j * np.radians(answer["bus"][:, 8])),
    )
    assert np.abs(own - theirs)[answer["bus"][:, 1] != 4].max() < tolerance
