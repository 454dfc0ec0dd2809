# The analytic method's kernels, compiled once for each instruction set. They take arrays and know nothing of grids.
# A region's outputs pass through the parts in this order.

cimport cython
from libc.math cimport INFINITY, NAN, asinh, atan2, ceil, copysign, cos, exp, fabs, hypot, isfinite, rint, sin, sqrt
from libc.string cimport memcpy, memset

import numpy as np

ctypedef Py_ssize_t intp

cdef extern from *:
    # Doubles that no other argument overlaps, which lets the compiler use vector instructions.
    ctypedef double* distinct "double* __restrict"

cdef enum:
    LANES = 16  # right-hand sides solved together; columns are padded to a multiple of it
    NODE = 32  # doubles that a panel holds for one node: LANES real parts, then LANES imaginary parts


cdef object aligned_rows(intp rows, intp size):
    """Return zeros whose rows start on cache lines. The size is a multiple of 8."""
    cdef double[::1] memory = np.zeros(rows * size + 8)
    cdef intp skip = -(<size_t>&memory[0] // 8) % 8
    return np.asarray(memory[skip : skip + rows * size]).reshape(rows, size)


cdef inline double larger(double x, double y) noexcept nogil:
    return x if x > y else y


cdef inline double smaller(double x, double y) noexcept nogil:
    return x if x < y else y


cdef inline double clipped(double x, double low, double high) noexcept nogil:
    return smaller(larger(x, low), high)


cdef inline double lane_sum(const double* lanes) noexcept nogil:
    cdef double quarter[4]
    cdef intp k
    for k in range(4):
        quarter[k] = (lanes[k] + lanes[4 + k]) + (lanes[8 + k] + lanes[12 + k])
    return (quarter[0] + quarter[2]) + (quarter[1] + quarter[3])


cdef inline double dot(const double* x, const double* y, intp size) noexcept nogil:
    cdef double total[LANES]
    cdef intp block, k
    memset(total, 0, sizeof(total))
    for block in range(size // LANES):
        for k in range(LANES):
            total[k] += x[LANES * block + k] * y[LANES * block + k]
    return lane_sum(total)


cdef inline double weighted_dot(const double* w, const double* x, const double* y, intp size) noexcept nogil:
    cdef double total[LANES]
    cdef intp block, start, k
    memset(total, 0, sizeof(total))
    for block in range(size // LANES):
        start = LANES * block
        for k in range(LANES):
            total[k] += w[start + k] * x[start + k] * y[start + k]
    return lane_sum(total)


include "system.pxi"
include "forms.pxi"
include "sums.pxi"
include "folding.pxi"
include "expansion.pxi"
include "terms.pxi"
include "convolution.pxi"
include "deposit.pxi"
include "mixture.pxi"
