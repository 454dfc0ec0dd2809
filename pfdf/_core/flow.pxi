# The AC power flow of many states of one grid, with one state in each vector lane. `flow_baseline.pyi` states the
# arguments, and `pfdf.grid.batch` is the same flow in NumPy.
#
# All states share one sparse pattern. What differs by lane is numbers alone: injections, admittances, and masks that
# say which angles and magnitudes are unknown. Every loop over `k` runs over the lanes, and compiles to vector code.

cimport cython
from libc.math cimport NAN, cos, fabs, isfinite, isnan, sin, sqrt
from libc.stdlib cimport abs
from libc.string cimport memset

import numpy as np

ctypedef Py_ssize_t intp

ctypedef fused real:
    float
    double

cdef enum:
    LANES = 8  # one AVX2 register of single precision; more lanes wait longer for the slowest state

cdef enum:
    PQ = 1
    PV = 2
    REFERENCE = 3
    ISOLATED = 4
    REMOTE = 5  # a PV bus that holds another


ctypedef struct Complex:
    double re[LANES]
    double im[LANES]


ctypedef struct Bus:
    # In p.u. and radians.
    double vm[LANES]
    double va[LANES]
    double p[LANES]  # what the bus injects at the present voltages
    double q[LANES]
    double p_given[LANES]  # what it is scheduled to inject at 1 p.u., without the Q of units that hold a voltage
    double q_given[LANES]
    double angle_free[LANES]  # 1 where the angle is unknown, and 0 where it is held
    double magnitude_free[LANES]
    double p_units[LANES]  # what its units give beyond that: the P of a slack, and the Q that holds a voltage
    double q_units[LANES]
    double q_limit[LANES]  # the reactive limit that they stand at, or 0


ctypedef struct BusSettings:
    # What Newton's iteration reads at a few buses only.
    double p_load[LANES]
    double q_load[LANES]
    double set_point[LANES]
    double q_min[LANES]
    double q_max[LANES]
    int kind[LANES]  # a PV bus stays PV at a limit
    int side[LANES]  # 1 at Qmax, -1 at Qmin, and beyond for shunts: see `flow_limits.pxi`


ctypedef struct Draw:
    # What a bus draws beyond its power at 1 p.u. is current (V - 1) + impedance (V^2 - 1), of P and then of Q.
    double current[2][LANES]
    double impedance[2][LANES]


cdef inline double larger(double x, double y) noexcept nogil:
    return x if x > y else y


cdef inline double smaller(double x, double y) noexcept nogil:
    return x if x < y else y


cdef inline void fill(double* lanes, double value) noexcept nogil:
    cdef intp k
    for k in range(LANES):
        lanes[k] = value


cdef inline void clear(real* target, intp runs) noexcept nogil:
    cdef intp k
    for k in range(LANES * runs):
        target[k] = 0


cdef inline void store(real* target, const real* source, intp runs) noexcept nogil:
    """Copy some runs of lanes. Results are built in local arrays and then stored, so that no loop can overlap itself.

    memcpy would move them in halves of a register, which stalls the next load.
    """
    cdef intp k
    for k in range(LANES * runs):
        target[k] = source[k]


include "flow_grid.pxi"
include "flow_lu.pxi"
include "flow_states.pxi"
include "flow_limits.pxi"
include "flow_curves.pxi"
include "flow_plants.pxi"
include "flow_ladders.pxi"
include "flow_newton.pxi"
include "flow_outputs.pxi"


def solve(
    Grid grid, States states, Curves curves, Plants plants, Ladders ladders, Readout readout, double[:, ::1] values,
    solved,
):
    """Solve each state, and write its outputs. Those of a state with no solution are NaN."""
    if values.shape[0] != readout.kind.shape[0] or not values.shape[1] == solved.shape[0] == states.count:
        raise ValueError("values must be outputs by states, and solved must have an entry for each state")
    if not curves.vm.shape[2] == ladders.first_rung.shape[1] == states.count:
        raise ValueError("the curves and the first rungs must have a column for each state")
    cdef unsigned char[::1] done = solved.view(np.uint8)
    cdef Lanes lanes = Lanes(grid, states, curves, plants, ladders)
    cdef intp[::1] waiting = np.arange(states.count, dtype=np.intp)
    cdef intp left = states.count, failed, batch, used, k
    cdef int route
    # A lane can go on from its last solution only if nothing but the injections has changed.
    cdef bint alike = not (grid.switching_buses.shape[0] or grid.stand_ins), warm = False
    alike &= not (curves.count or plants.count or ladders.count)
    alike &= not (states.branches.shape[0] or states.added_entries.shape[0] or states.set_buses.shape[0])
    with nogil:
        for route in range(ROUTES):
            failed = 0
            for batch in range((left + LANES - 1) // LANES):
                used = min(<intp>LANES, left - LANES * batch)
                for k in range(LANES):
                    lanes.state[k] = waiting[LANES * batch + min(k, used - 1)]
                if warm:
                    lanes.schedule()
                else:
                    lanes.load(route != FAST)
                if route == FAST:
                    newton(lanes, <float*>lanes.factors, route, warm)
                else:
                    newton(lanes, <double*>lanes.factors, route, False)
                read_outputs(lanes, readout, used, values)
                for k in range(used):
                    done[lanes.state[k]] = lanes.solved[k]
                    if not lanes.solved[k]:
                        waiting[failed] = lanes.state[k]
                        failed += 1
                warm = states.nearby and alike and route == FAST and not failed
            left, warm = failed, False
