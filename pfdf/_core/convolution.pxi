# The convolution: the terms of some outputs in every region go in, and their curves come out. It knows nothing of
# grids. `convolution_baseline.pyi` states the arguments, and tests/numpy_convolution.py is the same in plain NumPy.

include "lanes.pxi"
include "terms.pxi"
include "blocks.pxi"
include "lattice.pxi"
include "few_points.pxi"
include "sums.pxi"
include "lumping.pxi"
include "crossings.pxi"
include "levels.pxi"
include "mixing.pxi"

cdef enum:
    PANEL_COLUMNS = 192  # `values_at` takes this many columns at a time, so that its states stay in the first cache


cdef void add_terms(
    const double* slope, const double* curvature, const double* x, intp size, distinct sums
) noexcept nogil:
    """Add an output's terms in LANES states. ``x`` is columns by lanes."""
    cdef double total[LANES]
    cdef double mean = total_of(curvature, size)
    cdef intp column, k
    for k in range(LANES):
        total[k] = sums[k] - mean
    for column in range(size):
        for k in range(LANES):
            total[k] += x[LANES * column + k] * (slope[column] + curvature[column] * x[LANES * column + k])
    for k in range(LANES):
        sums[k] = total[k]


def values_at(
    const double[:, :, :, ::1] terms, const double[:, :, ::1] transform, complex_lines, const intp[::1] region,
    const double[:, ::1] x,
):
    cdef const double[:, :, :, :, ::1] lines = real_pairs(complex_lines)
    cdef double[:, ::1] out = np.empty((terms.shape[2], x.shape[0])), sums = np.empty((terms.shape[2], 2 * LANES))
    cdef double[:, ::1] panel = aligned_rows(PANEL_COLUMNS, LANES), zeros = np.zeros((1, PANEL_COLUMNS))
    cdef const intp[::1] order = np.argsort(region, kind="stable")
    cdef intp first = 0, used, start, size, output, own, column, end, k
    cdef bint modulus = terms.shape[0] > 2
    cdef double v, value
    with nogil:
        while first < x.shape[0]:
            own, used, start = region[order[first]], 1, 0
            while used < LANES and first + used < x.shape[0] and region[order[first + used]] == own:
                used += 1
            memset(&sums[0, 0], 0, sums.shape[0] * 2 * LANES * sizeof(double))
            while start < x.shape[1]:
                size = min(<intp>PANEL_COLUMNS, x.shape[1] - start)
                for k in range(used):
                    for column in range(size):
                        panel[column, k] = x[order[first + k], start + column]
                for output in range(out.shape[0]):
                    add_terms(
                        &terms[0, own, output, start], &terms[1, own, output, start], &panel[0, 0], size,
                        &sums[output, 0],
                    )
                    if modulus:
                        add_terms(&terms[2, own, output, start], &zeros[0, 0], &panel[0, 0], size, &sums[output, LANES])
                start += size
            for output in range(out.shape[0]):
                for k in range(used):
                    v = transformed((<const Transform*>&transform[own, output, 0])[0], sums[output, k])
                    value = 0 if modulus else lines[own, output, 0, 0, 0] + v
                    for end in range(lines.shape[2] * modulus):
                        value = larger(value, modulus_at(&lines[own, output, end, 0, 0], v, sums[output, LANES + k]))
                    out[output, order[first + k]] = value
            first += used
    return np.asarray(out)
