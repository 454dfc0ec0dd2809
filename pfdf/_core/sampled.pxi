# The loops of sampling that are slow in NumPy. `sampled_baseline.pyi` states their arguments.

from libc.math cimport fabs, isnan

import numpy as np

ctypedef Py_ssize_t intp

cdef extern from *:
    # Floats that no other argument overlaps, which lets the compiler use vector instructions.
    ctypedef float* distinct "float* __restrict"

cdef enum:
    # What a cell holds, as in `pfdf.analytic.states.tally`.
    MASS, MASS_SQUARES, STEP, STEP_SQUARES, LEAST, GREATEST

cdef enum:
    SPLITTERS = 6
    BLOCK = 128  # columns of a table that are added together, so that its rows stay in the cache


def accumulate(const double[::1] weights, const intp[::1] starts, double[::1] cumulative, double[::1] totals):
    """Turn each group's weights into its cumulative distribution."""
    cdef intp group, k
    cdef double total, scale
    with nogil:
        for group in range(totals.shape[0]):
            total = 0
            for k in range(starts[group], starts[group + 1]):
                total += weights[k]
                cumulative[k] = total
            totals[group] = total
            scale = total if total > 0 else 1
            for k in range(starts[group], starts[group + 1]):
                cumulative[k] /= scale


cdef inline intp inverse(const double* cumulative, intp first, intp count, double uniform) noexcept nogil:
    """Invert a cumulative distribution, by a bisection without branches."""
    cdef intp half
    while count > 1:
        half = count // 2
        first += half * (cumulative[first + half - 1] <= uniform)
        count -= half
    return first


def choose(
    const double[::1] cumulative, const intp[::1] starts, const intp[::1] group, const double[::1] uniform,
    intp[::1] chosen,
):
    cdef intp k, first
    with nogil:
        for k in range(chosen.shape[0]):
            first = starts[group[k]]
            chosen[k] = inverse(&cumulative[0], first, starts[group[k] + 1] - first, uniform[k])


def draw(
    const double[:, ::1] cumulative, const intp[::1] starts, const unsigned char[::1] usual, const intp[::1] laws,
    const double[:, ::1] uniform,
):
    """Draw a cell of every coordinate in each state, and list those that are not usual."""
    sizes, cells = np.empty(uniform.shape[0], np.intp), np.empty(uniform.shape[0] * uniform.shape[1] + 1, np.intp)
    cdef intp[::1] size = sizes, listed = cells
    cdef intp state, k, cell, before, at = 0
    cdef const double* law
    with nogil:
        for state in range(uniform.shape[0]):
            law = &cumulative[laws[state], 0]
            before = at
            for k in range(uniform.shape[1]):
                cell = inverse(law, starts[k], starts[k + 1] - starts[k], uniform[state, k])
                listed[at] = cell
                at += not usual[cell]
            size[state] = at - before
    return sizes, cells[:at].copy()


cdef void add_one(distinct total, const float* a, intp size) noexcept nogil:
    cdef intp k
    for k in range(size):
        total[k] += a[k]


cdef void add_four(
    distinct total, const float* a, const float* b, const float* c, const float* d, intp size
) noexcept nogil:
    cdef intp k
    for k in range(size):
        total[k] += (a[k] + b[k]) + (c[k] + d[k])


def add_rows(const float[:, ::1] table, const intp[::1] starts, const intp[::1] rows, float[:, ::1] sums):
    """Add some rows of a table to each sum, a block of columns at a time."""
    cdef intp block, first, size, state, at
    with nogil:
        for block in range((table.shape[1] + BLOCK - 1) // BLOCK):
            first = BLOCK * block
            size = min(<intp>BLOCK, table.shape[1] - first)
            for state in range(sums.shape[0]):
                at = starts[state]
                while at + 4 <= starts[state + 1]:
                    add_four(
                        &sums[state, first], &table[rows[at], first], &table[rows[at + 1], first],
                        &table[rows[at + 2], first], &table[rows[at + 3], first], size,
                    )
                    at += 4
                while at < starts[state + 1]:
                    add_one(&sums[state, first], &table[rows[at], first], size)
                    at += 1


cdef void find_cells(
    const double* values, intp count, double centre, double scale, const double* splitters, double half, int* cell
) noexcept nogil:
    """Number the cells in the order of the values: evenly in z / (1 + |z|), and one more past each splitter."""
    cdef double own[SPLITTERS]
    cdef double y, place
    cdef intp state, k
    for k in range(SPLITTERS):
        own[k] = splitters[k]
    for state in range(count):
        y = centre if isnan(values[state]) else values[state]
        place = half + (half - 0.5) * (y - centre) / (scale + fabs(y - centre))
        place += (1.0 if y > own[0] else 0.0) + (1.0 if y > own[1] else 0.0) + (1.0 if y > own[2] else 0.0)
        place += (1.0 if y > own[3] else 0.0) + (1.0 if y > own[4] else 0.0) + (1.0 if y > own[5] else 0.0)
        cell[state] = <int>place


def tally(
    const double[:, ::1] values, *, const intp[::1] solved, const double[::1] weight, const intp[:, ::1] edges,
    const double[::1] flux, bint random, const double[::1] centre, const double[::1] scale,
    const double[:, ::1] splitters, double[:, :, ::1] cells, double[:, ::1] moments,
):
    """Add weighted states, and the transitions between them, to the cells of each output."""
    cdef int[::1] cell = np.empty(values.shape[1] + 1, np.intc)
    cdef double half = (cells.shape[1] - SPLITTERS) / 2.0, y, w, first, second, noisy = random
    cdef const double* row
    cdef double* one
    cdef double* other
    cdef intp output, at, state
    cdef int a, b
    with nogil:
        for output in range(values.shape[0] if values.shape[1] else 0):
            row, first, second = &values[output, 0], 0, 0
            find_cells(row, values.shape[1], centre[output], scale[output], &splitters[output, 0], half, &cell[0])
            for at in range(solved.shape[0]):
                state = solved[at]
                y, w, one = row[state], weight[state], &cells[output, cell[state], 0]
                one[MASS] += w
                one[MASS_SQUARES] += noisy * w * w
                one[LEAST] = y if y < one[LEAST] else one[LEAST]
                one[GREATEST] = y if y > one[GREATEST] else one[GREATEST]
                first += w * (y - centre[output])
                second += w * (y - centre[output]) * (y - centre[output])
            moments[output, 0] += first
            moments[output, 1] += second
            for at in range(flux.shape[0]):
                a, b, w = cell[edges[0, at]], cell[edges[1, at]], flux[at]
                one, other = &cells[output, min(a, b), 0], &cells[output, max(a, b), 0]
                w *= a != b
                one[STEP] += w
                other[STEP] -= w
                one[STEP_SQUARES] += noisy * w * w
                other[STEP_SQUARES] -= noisy * w * w
