# The law of a sum of independent terms, on a lattice (Zhu et al. 2018, eq. 17, 18 and 22 to 25).
#
# These are the direct sums, which are fastest for terms with few points. Dense ones go to `pfdf._core.fourier`.

cdef enum:
    # The rows of a law. STEPS is the incremental frequency. EXITS is the same for the transitions to other regions,
    # where those are counted apart.
    MASS, STEPS, EXITS

# The ends of a law are cut off where they hold less than this, which leaves four digits at the floor of a curve.
cdef double NEGLIGIBLE = 1e-16


ctypedef struct Law:
    # Row k starts at points + k * stride. Point 0 lies `first` cells from zero.
    double* points
    intp stride, size, rows
    double first


ctypedef struct Tap:
    # A point of a term that is not empty.
    intp at
    double rows[3]


cdef double scatter(
    const double* values, const double* probability, const double* steps, double sense, intp count, double per_cell,
    Law* law,
) noexcept nogil:
    """Split each state between its two nearest points, and return the variance that this adds, in cells."""
    cdef double* mass = law.points
    cdef double* flux = law.points + law.stride
    cdef double blur = 0, position, part, upper, first = law.first
    cdef intp k, point
    for k in range(count):
        position = values[k] * per_cell - first
        point = <intp>position
        part = position - point
        upper = probability[k] * part
        mass[point] += probability[k] - upper
        mass[point + 1] += upper
        flux[point] += sense * steps[k] * (1 - part)
        flux[point + 1] += sense * steps[k] * part
        blur += upper - upper * part
    return blur


cdef void scatter_exits(
    const double* values, const double* exits, intp count, double per_cell, Law* law
) noexcept nogil:
    """Add the steps of the transitions to other regions to the last row."""
    cdef double* flux = law.points + (law.rows - 1) * law.stride
    cdef double position
    cdef intp k, point
    for k in range(count):
        position = values[k] * per_cell - law.first
        point = <intp>position
        flux[point] += exits[k] * (1 - (position - point))
        flux[point + 1] += exits[k] * (position - point)


cdef void edgeworth(double variance, double third, double fourth, intp half, double* density) noexcept nogil:
    """Tabulate a law of mean 0, given by its cumulants, at the whole numbers from -half to half."""
    cdef double per_spread, skew, excess, ratio, step, z, zz, series, total = 0
    cdef int k
    if variance < 0.6:
        density[half - 1], density[half], density[half + 1] = variance / 2, 1 - variance, variance / 2
        return
    per_spread = 1 / sqrt(variance)
    skew, excess = clipped(third / variance * per_spread, -1, 1), clipped(fourth / variance / variance, -1, 2)
    ratio, density[half] = exp(-0.5 / variance), 1
    step = ratio * ratio
    for k in range(1, <int>half + 1):
        density[half - k] = density[half + k] = density[half + k - 1] * ratio
        ratio *= step
    for k in range(2 * <int>half + 1):
        z = (k - <int>half) * per_spread
        zz = z * z
        series = skew / 6 * z * (zz - 3) + excess / 24 * (zz * (zz - 6) + 3)
        series += skew * skew / 72 * (zz * (zz * (zz - 15) + 45) - 15)
        # Where the series would turn negative, it goes on as a positive tail with the same slope.
        step = larger(-0.5 - series, 0)
        density[k] *= larger(1 + series, 0.5) / (1 + step * (2 + step * (2 + step * (4 / 3.0 + step))))
    for k in range(2 * <int>half + 1):
        total += density[k]
    total = 1 / total
    for k in range(2 * <int>half + 1):
        density[k] *= total


cdef double place_lump(const double* summary, double crossing, double per_cell, double blur, Law* law) noexcept nogil:
    """Write the lumped terms, narrowed by as much of the lattice's blur as they can take. Return the blur left.

    Their crossing frequency is c0 g - c1 g' + c2 g'' / 2, for the density g and the moments c of the summary.
    """
    cdef const double* cumulants = summary + LUMP_CUMULANTS
    cdef const double* moments = summary + LUMP_CROSSINGS
    cdef double area = per_cell * per_cell, variance = cumulants[0] * area, narrowed = larger(variance - blur, 0)
    cdef double c0 = (moments[0] + crossing) * per_cell, c1 = moments[1] * area, c2 = moments[2] * area * per_cell
    cdef double mean = 0, square = 0
    cdef double* g = law.points
    cdef intp half = <intp>ceil(summary[LUMP_EXTENT] * per_cell) + 1, k
    law.size, law.rows = 2 * half + 5, 2
    memset(g - LANES, 0, (law.size + 2 * LANES) * sizeof(double))
    edgeworth(narrowed, cumulants[1] * area * per_cell, cumulants[2] * area * area, half, g + 2)
    # A central difference adds a third of a cell's square to the variance, which a smooth density can give back.
    c2 = c2 - c0 / 3 if narrowed > 2 else 0
    for k in range(law.size):
        g[law.stride + k] = c0 / 2 * (g[k + 1] - g[k - 1]) - c1 * (g[k + 1] - 2 * g[k] + g[k - 1]) + c2 / 4 * (
            g[k + 2] - 2 * g[k + 1] + 2 * g[k - 1] - g[k - 2]
        )
    for k in range(-half, half + 1):
        mean += k * g[2 + half + k]
        square += k * k * g[2 + half + k]
    law.first = -(2 + half + mean)
    return blur + square - mean * mean - variance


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
    return point[0] + fabs(point[law.stride]) + (fabs(point[2 * law.stride]) if law.rows > 2 else 0) < NEGLIGIBLE


cdef Law convolved(Law law, const Law* term, Tap* taps, double* points) noexcept nogil:
    """Return the law of a sum with one more term, written at ``points``. Both have LANES spare points at each end."""
    cdef Law total = Law(points, law.stride, law.size + term.size - 1, max(law.rows, term.rows), law.first + term.first)
    cdef const double* p
    cdef double* row
    cdef intp count = 0, first = 0, last = 0, start = 0, k, at
    for k in range(term.size):
        taps[count].at, taps[count].rows[EXITS] = k, term.points[EXITS * term.stride + k] if term.rows > 2 else 0
        taps[count].rows[MASS], taps[count].rows[STEPS] = term.points[k], term.points[term.stride + k]
        count += term.points[k] > 0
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
    while total.size > 1 and negligible(&total, total.size - 1):
        total.size -= 1
    while total.size > 1 and negligible(&total, 0):
        total.points, total.first, total.size = total.points + 1, total.first + 1, total.size - 1
    return total


cdef double density(Law law, const Law* terms, intp count) noexcept nogil:
    """Return the work of the direct sums over that of the transforms, but for a constant factor.

    The first is the terms' filled points times the sum's length. A transform costs as much to call as 1,000 points.
    """
    cdef intp filled = 0, size = law.size, term, k
    for term in range(count):
        size += terms[term].size
        for k in range(terms[term].size):
            filled += terms[term].points[k] > 0
    return <double>filled * size / ((count + 2) * (size + 1000))
