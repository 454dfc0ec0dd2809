# The loops of sampling that are slow in NumPy. `sampled_baseline.pyi` states their arguments.

from libc.math cimport fabs, isnan, sqrtf
from libc.string cimport memset

import numpy as np

ctypedef Py_ssize_t intp

cdef extern from *:
    # Floats that no other argument overlaps, which lets the compiler use vector instructions.
    ctypedef float* distinct "float* __restrict"

cdef enum:
    # What a cell holds, as in `pfdf.analytic.exact.tally`.
    MASS, MASS_SQUARES, STEP, STEP_SQUARES, LEAST, GREATEST

cdef enum:
    SPLITTERS = 6


def choose(
    const double[::1] cumulative, const intp[::1] starts, const intp[::1] group, const double[::1] uniform,
    intp[::1] chosen,
):
    """Invert the cumulative distribution of each draw's group, by a bisection without branches."""
    cdef intp draw, first, count, half
    with nogil:
        for draw in range(chosen.shape[0]):
            first = starts[group[draw]]
            count = starts[group[draw] + 1] - first
            while count > 1:
                half = count // 2
                first += half * (cumulative[first + half - 1] <= uniform[draw])
                count -= half
            chosen[draw] = first


cdef void add_four(distinct total, const float** rows, const float* factors, intp size) noexcept nogil:
    cdef const float* a = rows[0]
    cdef const float* b = rows[1]
    cdef const float* c = rows[2]
    cdef const float* d = rows[3]
    cdef float fa = factors[0], fb = factors[1], fc = factors[2], fd = factors[3]
    cdef intp k
    for k in range(size):
        total[k] += (fa * a[k] + fb * b[k]) + (fc * c[k] + fd * d[k])


def add_rows(
    const float[:, ::1] table, *, const intp[::1] starts, const intp[::1] first_row, const float[:, ::1] factors,
    const intp[::1] factor_row, bint clear, float[:, ::1] sums,
):
    """Add runs of a table's rows, times their factors, to each sum: four rows in each pass."""
    cdef const float* rows[4]
    cdef float scales[4]
    cdef intp size = table.shape[1], state, at, j, waiting
    with nogil:
        for state in range(sums.shape[0] if size else 0):
            if clear:
                memset(&sums[state, 0], 0, size * sizeof(float))
            waiting = 0
            for at in range(starts[state], starts[state + 1]):
                for j in range(factors.shape[1]):
                    rows[waiting] = &table[first_row[at] + j, 0]
                    scales[waiting] = factors[factor_row[state], j]
                    waiting += 1
                    if waiting == 4:
                        add_four(&sums[state, 0], rows, scales, size)
                        waiting = 0
            if waiting:
                for j in range(waiting, 4):
                    rows[j], scales[j] = rows[0], 0
                add_four(&sums[state, 0], rows, scales, size)


def add_entries(
    const float[:, ::1] table, *, const intp[::1] starts, const intp[::1] first_row, const float[:, ::1] factors,
    const intp[::1] state, const intp[::1] column, float[::1] sums,
):
    """Add to each sum what `add_rows` would add to one column of one state."""
    cdef intp entry, at, j
    cdef float total
    with nogil:
        for entry in range(sums.shape[0]):
            total = 0
            for at in range(starts[state[entry]], starts[state[entry] + 1]):
                for j in range(factors.shape[1]):
                    total += factors[state[entry], j] * table[first_row[at] + j, column[entry]]
            sums[entry] += total


cdef void find_margins(
    const float* channels, intp count, intp moduli, const float* level, const float* sign, distinct margin
) noexcept nogil:
    cdef intp k
    for k in range(moduli):
        margin[k] = sign[k] * (sqrtf(channels[k] * channels[k] + channels[count + k] * channels[count + k]) - level[k])
    for k in range(moduli, count):
        margin[k] = sign[k] * (channels[k] - level[k])


cdef void find_doubts(
    const float* sums, intp count, const float* least, const float* scale, distinct doubt
) noexcept nogil:
    cdef float pairs
    cdef intp k
    for k in range(count):
        pairs = sums[count + k] * sums[count + k] - sums[2 * count + k]
        doubt[k] = scale[k] * (least[k] + sums[k] + sqrtf(pairs if pairs > 0 else 0))


def near_limits(
    const float[:, ::1] channels, const float[:, ::1] doubt_sums, *, const float[::1] level, const float[::1] sign,
    const float[::1] least_doubt, const float[::1] scale, float reach, float[:, ::1] margin, float[:, ::1] doubt,
    unsigned char[:, ::1] near,
):
    """Turn sums into margins and doubts, and mark the margins that come within ``reach`` doubts of zero."""
    cdef intp count = level.shape[0], state, k
    cdef float* m
    cdef float* d
    cdef unsigned char* mark
    with nogil:
        for state in range(channels.shape[0] if count else 0):
            m, d, mark = &margin[state, 0], &doubt[state, 0], &near[state, 0]
            find_margins(&channels[state, 0], count, channels.shape[1] - count, &level[0], &sign[0], m)
            find_doubts(&doubt_sums[state, 0], count, &least_doubt[0], &scale[0], d)
            for k in range(count):
                mark[k] = m[k] + reach * d[k] > 0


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
