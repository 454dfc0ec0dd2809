# Arithmetic on rows of doubles, written so that a C compiler turns it into vector instructions.

cimport cython
from libc.math cimport INFINITY, ceil, copysign, exp, fabs, isfinite, log, sqrt
from libc.string cimport memcpy, memset

import numpy as np

ctypedef Py_ssize_t intp

cdef extern from *:
    # Doubles that no other argument overlaps.
    ctypedef double* distinct "double* __restrict"

cdef enum:
    LANES = 16  # values worked on together; the columns of the inputs are padded to a multiple of it


cdef object aligned_rows(intp rows, intp size, allocate=np.zeros):
    """Return a table whose rows start on cache lines. The size is a multiple of 8."""
    cdef double[::1] memory = allocate(rows * size + 8)
    cdef intp skip = -(<size_t>&memory[0] // 8) % 8
    return np.asarray(memory[skip : skip + rows * size]).reshape(rows, size)


cdef object real_pairs(array):
    """Return complex numbers with a last axis for their real and imaginary parts."""
    return np.ascontiguousarray(array, complex)[..., None].view(float)


cdef inline double larger(double x, double y) noexcept nogil:
    return x if x > y else y


cdef inline double smaller(double x, double y) noexcept nogil:
    return x if x < y else y


cdef inline double clipped(double x, double low, double high) noexcept nogil:
    return smaller(larger(x, low), high)


cdef inline double inverse(double x) noexcept nogil:
    """One over a size, or 0 if it has none."""
    return 1 / x if x > 0 else 0


cdef inline double lane_sum(const double* lanes) noexcept nogil:
    cdef double quarter[4]
    cdef intp k
    for k in range(4):
        quarter[k] = (lanes[k] + lanes[4 + k]) + (lanes[8 + k] + lanes[12 + k])
    return (quarter[0] + quarter[2]) + (quarter[1] + quarter[3])


cdef inline void add_weighted(distinct total, double weight, const double* values, intp size) noexcept nogil:
    cdef intp k
    for k in range(size):
        total[k] += weight * values[k]


cdef inline double total_of(const double* values, intp size) noexcept nogil:
    """The size is a multiple of LANES, here and in the two products."""
    cdef double total[LANES]
    cdef intp block, k
    for k in range(LANES):
        total[k] = 0
    for block in range(size // LANES):
        for k in range(LANES):
            total[k] += values[LANES * block + k]
    return lane_sum(total)


cdef inline double dot(const double* first, const double* second, intp size) noexcept nogil:
    cdef double total[LANES]
    cdef intp block, k
    for k in range(LANES):
        total[k] = 0
    for block in range(size // LANES):
        for k in range(LANES):
            total[k] += first[LANES * block + k] * second[LANES * block + k]
    return lane_sum(total)


cdef inline double absolute_dot(const double* values, const double* weights, intp size) noexcept nogil:
    cdef double total[LANES]
    cdef intp block, k
    for k in range(LANES):
        total[k] = 0
    for block in range(size // LANES):
        for k in range(LANES):
            total[k] += fabs(values[LANES * block + k]) * weights[LANES * block + k]
    return lane_sum(total)
