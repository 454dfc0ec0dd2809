# The law of a term on a lattice: its probability, and its incremental frequency (Zhu et al. 2018, eq. 14).

cdef enum:
    # The rows of a law. STEPS is the incremental frequency. EXITS is the same for the transitions to other regions,
    # where those are counted apart.
    MASS, STEPS, EXITS


ctypedef struct Law:
    # Row k starts at points + k * stride. Point 0 lies `first` cells from zero.
    double* points
    intp stride, size, rows
    double first


cdef inline Law spanning(double low, double high, double anchor, intp rows) noexcept nogil:
    """Return a law, as yet without its points, that spans a range in cells. One of them lies on the ``anchor``."""
    cdef double first = anchor - ceil(anchor - low)
    cdef intp size = <intp>(high - first + 1e-9) + 2
    return Law(NULL, size, size, rows, first)


cdef void count_steps(
    const int* pairs, const double* rates, intp count, const double* values, double* steps
) noexcept nogil:
    """Add each state's incremental frequency (eq. 14), from some pairs of states and half their flux both ways."""
    cdef double step
    cdef intp at
    for at in range(count):
        step = copysign(rates[at], values[pairs[2 * at + 1]] - values[pairs[2 * at]])
        steps[pairs[2 * at]] += step
        steps[pairs[2 * at + 1]] -= step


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
