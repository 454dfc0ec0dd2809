# The convolution: the terms of some outputs in every region go in, and their curves come out. It knows nothing of
# grids. `convolution_baseline.pyi` states the arguments, and tests/numpy_convolution.py is the same in plain NumPy.

include "lanes.pxi"
include "terms.pxi"
include "blocks.pxi"
include "lattice.pxi"
include "lumping.pxi"
include "crossings.pxi"
include "levels.pxi"
include "mixing.pxi"

cdef enum:
    # `values_at` takes so many states and columns at a time, so that they stay in the first cache.
    TILE_STATES = 16
    TILE_COLUMNS = 192


cdef inline double sum_of_terms(
    const double* slope, const double* curvature, const double* x, intp size
) noexcept nogil:
    cdef double total[LANES]
    cdef intp block, at, k
    for k in range(LANES):
        total[k] = 0
    for block in range(size // LANES):
        for k in range(LANES):
            at = LANES * block + k
            total[k] += x[at] * (slope[at] + curvature[at] * x[at])
    return lane_sum(total)


def values_at(
    const double[:, :, :, ::1] terms, const double[:, :, ::1] transform, complex_lines, const intp[::1] region,
    const double[:, ::1] x,
):
    cdef const double[:, :, :, :, ::1] lines = real_pairs(complex_lines)
    cdef double[:, :, ::1] sums = np.zeros((terms.shape[0] - 1, terms.shape[2], x.shape[0]))
    cdef const intp[::1] order = np.argsort(region, kind="stable")
    cdef intp first = 0, used, start, size, output, state, own, end, k
    cdef bint modulus = terms.shape[0] > 2
    cdef const double* slope
    cdef const double* curvature
    cdef double v, value
    with nogil:
        while first < x.shape[0]:
            own, used, start = region[order[first]], 1, 0
            while used < TILE_STATES and first + used < x.shape[0] and region[order[first + used]] == own:
                used += 1
            while start < x.shape[1]:
                size = min(<intp>TILE_COLUMNS, x.shape[1] - start)
                for output in range(sums.shape[1]):
                    slope, curvature = &terms[0, own, output, start], &terms[1, own, output, start]
                    v = total_of(curvature, size)
                    for k in range(first, first + used):
                        sums[0, output, order[k]] += sum_of_terms(slope, curvature, &x[order[k], start], size) - v
                    for k in range(first, first + used * modulus):
                        sums[1, output, order[k]] += dot(&terms[2, own, output, start], &x[order[k], start], size)
                start += size
            first += used
        for output in range(sums.shape[1]):
            for state in range(x.shape[0]):
                own = region[state]
                v = transformed((<const Transform*>&transform[own, output, 0])[0], sums[0, output, state])
                value = 0 if modulus else lines[own, output, 0, 0, 0] + v
                for end in range(lines.shape[2] * modulus):
                    value = larger(value, modulus_at(&lines[own, output, end, 0, 0], v, sums[1, output, state]))
                sums[0, output, state] = value
    return np.asarray(sums[0])
