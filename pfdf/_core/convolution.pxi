# The convolution: the terms of some outputs in every region go in, and their curves come out. It knows nothing of
# grids. `convolution_baseline.pyi` states the arguments, and tests/numpy_convolution.py is the same in plain NumPy.

include "lanes.pxi"
include "terms.pxi"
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
            total[k] += x[at] * (slope[at] + curvature[at] * x[at]) - curvature[at]
    return lane_sum(total)


def values_at(
    const double[:, :, :, ::1] terms, const double[:, :, ::1] transform, complex_lines, const intp[::1] region,
    const double[:, ::1] x,
):
    cdef const double[:, :, :, :, ::1] lines = real_pairs(complex_lines)
    cdef double[:, ::1] out = np.zeros((terms.shape[2], x.shape[0])), noise = np.zeros((terms.shape[2], TILE_STATES))
    cdef const intp[::1] order = np.argsort(region, kind="stable")
    cdef intp first = 0, used, start, size, output, state, own, end, k
    cdef bint modulus = terms.shape[0] > 2
    cdef double v
    with nogil:
        while first < x.shape[0]:
            start, used = 0, min(<intp>TILE_STATES, x.shape[0] - first)
            while start < x.shape[1]:
                size = min(<intp>TILE_COLUMNS, x.shape[1] - start)
                for output in range(out.shape[0]):
                    for k in range(used):
                        state, own = order[first + k], region[order[first + k]]
                        out[output, state] += sum_of_terms(
                            &terms[0, own, output, start], &terms[1, own, output, start], &x[state, start], size
                        )
                        if modulus:
                            noise[output, k] += dot(&terms[2, own, output, start], &x[state, start], size)
                start += size
            for output in range(out.shape[0]):
                for k in range(used):
                    state, own = order[first + k], region[order[first + k]]
                    v = transformed((<const Transform*>&transform[own, output, 0])[0], out[output, state])
                    out[output, state] = 0 if modulus else lines[own, output, 0, 0, 0] + v
                    for end in range(lines.shape[2] * modulus):
                        out[output, state] = larger(
                            out[output, state], modulus_at(&lines[own, output, end, 0, 0], v, noise[output, k])
                        )
                    noise[output, k] = 0
            first += used
    return np.asarray(out)
