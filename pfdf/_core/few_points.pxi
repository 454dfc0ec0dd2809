# A term that fills only a few points, such as a unit that is up or down, is added by direct sums (Zhu et al. 2018,
# eq. 17 and 18). It then costs a few shifted copies of the sum's law, and does not lengthen the transform.

cdef enum:
    FEW_POINTS = 7  # what a term of four states fills

# The ends of a law are cut off where they hold less than this, which leaves four digits at the floor of a curve.
cdef double NEGLIGIBLE = 1e-16


ctypedef struct Tap:
    # A point of a term that is not empty.
    intp at
    double rows[3]


cdef bint has_few_points(const Law* term) noexcept nogil:
    cdef intp filled = 0, k
    for k in range(term.size):
        filled += term.points[k] > 0
        if filled > FEW_POINTS:
            return False
    return True


cdef inline void convolve_points(
    const double* p, const double* f, const Tap* taps, intp count, distinct mass, distinct steps
) noexcept nogil:
    """LANES points of p * p_term (eq. 17), and of f * p_term + p * f_term (eq. 18)."""
    cdef double p_sum[LANES]
    cdef double f_sum[LANES]
    cdef double p_term, f_term
    cdef intp tap, at, k
    for k in range(LANES):
        p_sum[k] = f_sum[k] = 0
    for tap in range(count):
        at, p_term, f_term = taps[tap].at, taps[tap].rows[MASS], taps[tap].rows[STEPS]
        for k in range(LANES):
            p_sum[k] += p[k - at] * p_term
            f_sum[k] = f_sum[k] + f[k - at] * p_term + p[k - at] * f_term
    for k in range(LANES):
        mass[k], steps[k] = p_sum[k], f_sum[k]


cdef inline void convolve_exits(
    const double* p, const double* f, const Tap* taps, intp count, distinct exits
) noexcept nogil:
    cdef double f_sum[LANES]
    cdef double p_term, f_term
    cdef intp tap, at, k
    for k in range(LANES):
        f_sum[k] = 0
    for tap in range(count):
        at, p_term, f_term = taps[tap].at, taps[tap].rows[MASS], taps[tap].rows[EXITS]
        for k in range(LANES):
            f_sum[k] = f_sum[k] + f[k - at] * p_term + p[k - at] * f_term
    for k in range(LANES):
        exits[k] = f_sum[k]


cdef inline bint negligible(const Law* law, intp k) noexcept nogil:
    cdef const double* point = law.points + k
    cdef double exits = point[EXITS * law.stride] if law.rows > 2 else 0
    return point[0] + fabs(point[law.stride]) + fabs(exits) < NEGLIGIBLE


cdef Law trimmed(Law law) noexcept nogil:
    while law.size > 1 and negligible(&law, law.size - 1):
        law.size -= 1
    while law.size > 1 and negligible(&law, 0):
        law.points += 1
        law.first += 1
        law.size -= 1
    return law


cdef Law convolved(Law law, const Law* term, double* points) noexcept nogil:
    """Return the law of a sum with one more term, written at ``points``. Both have LANES spare points at each end."""
    cdef Law total = Law(points, law.stride, law.size + term.size - 1, max(law.rows, term.rows), law.first + term.first)
    cdef Tap taps[FEW_POINTS]
    cdef const double* p
    cdef double* row
    cdef intp count = 0, first = 0, last = 0, start = 0, k, at
    for k in range(term.size):
        if term.points[k] > 0:
            taps[count].at = k
            for at in range(3):
                taps[count].rows[at] = term.points[at * term.stride + k] if at < term.rows else 0
            count += 1
    for at in range(total.rows):
        row = law.points + at * law.stride
        for k in range(LANES):
            row[k - LANES] = row[law.size + k] = 0
    if total.rows > law.rows:
        memset(law.points + EXITS * law.stride, 0, law.size * sizeof(double))
    while start < total.size:
        while last < count and taps[last].at < start + LANES:
            last += 1
        while first < last and taps[first].at <= start - law.size:
            first += 1
        p, row = law.points + start, points + start
        convolve_points(p, p + law.stride, taps + first, last - first, row, row + law.stride)
        if total.rows > 2:
            convolve_exits(p, p + EXITS * law.stride, taps + first, last - first, row + EXITS * law.stride)
        start += LANES
    return trimmed(total)
