# The levels at which an output's curve is tabulated, and the last touches to that table.

from libc.math cimport asinh, isnan

cdef enum:
    # The columns of an outline, as in `pfdf.analytic.convolution.mixture.Outline`, and then the two limits.
    CENTRE, SPREAD, BOTTOM, TOP, ATOM, TIE, LIMITS

cdef enum:
    FIXED = 8  # the levels that are not spaced by rule: two limits, and three atoms that are each listed twice


cdef inline void insert(double* rising, intp count, double value) noexcept nogil:
    while count > 0 and rising[count - 1] > value:
        rising[count] = rising[count - 1]
        count -= 1
    rising[count] = value


cdef void merge(const double* spaced, intp count, const double* fixed, double* out) noexcept nogil:
    cdef intp k, first = 0, last
    for k in range(FIXED + 1):
        last = levels_under(spaced, count, fixed[k]) if k < FIXED else count
        memcpy(out + first + k, spaced + first, (last - first) * sizeof(double))
        if k < FIXED:
            out[last + k] = fixed[k]
        first = last


def place_levels(const double[:, ::1] outline, double even_within, intp count):
    cdef double[:, :, ::1] out = np.empty((2, outline.shape[0], count))
    cdef double[::1] spaced = np.empty(count)
    cdef double fixed[FIXED]
    cdef const double* one
    cdef double scale, first, ratio, per_ratio, up, down, limit
    cdef intp output, shifted, k
    with nogil:
        for output in range(outline.shape[0]):
            one = &outline[output, 0]
            scale = larger(even_within * one[SPREAD], 1e-7 * (one[TOP] - one[BOTTOM]) + 1e-200)
            first = asinh((one[BOTTOM] - one[CENTRE]) / scale)
            ratio = exp((asinh((one[TOP] - one[CENTRE]) / scale) - first) / (count - FIXED + 1))
            up, down, per_ratio = exp(first), exp(-first), 1 / ratio
            for k in range(count - FIXED):
                up, down = up * ratio, down * per_ratio
                spaced[k] = clipped(one[CENTRE] + scale / 2 * (up - down), one[BOTTOM], one[TOP])
            for shifted in range(2):
                for k in range(2):
                    limit = one[LIMITS + k]
                    insert(fixed, k, one[TOP] if isnan(limit) else clipped(limit, one[BOTTOM], one[TOP]))
                for k in range(6):
                    insert(fixed, 2 + k, one[BOTTOM + k // 2] + shifted * (2 * (k % 2) - 1) * one[TIE])
                merge(&spaced[0], count - FIXED, fixed, &out[shifted, output, 0])
    return np.asarray(out)


def tidy(const double[:, ::1] levels, double[:, ::1] below, double[:, ::1] frequency, double floor, double exit_rate):
    cdef double[:, ::1] moments = np.empty((2, levels.shape[0]))
    cdef intp size = levels.shape[1], output, k
    cdef const double* y
    cdef double* p
    cdef double* f
    cdef double total, lesser, rate, centre, mass, middle, first, second
    with nogil:
        for output in range(levels.shape[0]):
            y, p, f = &levels[output, 0], &below[output, 0], &frequency[output, 0]
            centre, first, second = y[size // 2], 0, 0
            p[0] = total = smaller(p[0], 1)
            for k in range(1, size):
                mass = clipped(p[k], total, 1) - total
                p[k] = total = clipped(p[k], total, 1)
                middle = (y[k - 1] + y[k]) / 2 - centre
                first, second = first + mass * middle, second + mass * middle * middle
            moments[0, output] = centre + first / total
            moments[1, output] = sqrt(larger(second / total - first * first / (total * total), 0))
            rate = exit_rate if y[0] < y[size - 1] else 0
            for k in range(size):
                lesser = smaller(p[k], total - p[k])
                f[k] = larger(smaller(f[k], rate * lesser if lesser >= floor else 0), 0)
    return np.asarray(moments)
