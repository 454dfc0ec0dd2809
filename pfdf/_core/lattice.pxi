# The law of a sum of independent terms, on a lattice (Zhu et al. 2018, eq. 14, 17, 18 and 23 to 25).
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


@cython.final
cdef class Lattice:
    """Adds up one sum at a time: `clear`, `new_term` for each term, and `add_up` from the `lump`."""

    cdef double[:, ::1] term_points, sum_points, laws, taps
    cdef Law* terms
    cdef Law lump
    cdef intp count, used
    cdef double transforms_from
    cdef object by_transforms

    def __init__(self, intp points, intp terms, transforms_from, by_transforms):
        # Each term may take three points more than its range, and each cut at a law's low end moves it along.
        cdef intp room = (points + 4 * terms + 8 * LANES) // 8 * 8
        self.term_points, self.sum_points = np.empty((3, room)), aligned_rows(6, room, np.empty)
        self.laws, self.taps = np.empty((terms + 1, sizeof(Law) // 8)), np.empty((room, sizeof(Tap) // 8))
        self.terms, self.lump = <Law*>&self.laws[0, 0], Law(&self.sum_points[0, LANES], room, 0, 2, 0)
        self.transforms_from, self.by_transforms = transforms_from, by_transforms

    cdef inline void clear(self) noexcept nogil:
        self.count = self.used = 0

    cdef Law new_term(self, double low, double high, double anchor, intp rows) noexcept nogil:
        """Return empty points that span a range, in cells. One of them lies on the ``anchor``."""
        cdef double first = anchor - ceil(anchor - low)
        cdef intp size = <intp>(high - first + 1e-9) + 2, k
        cdef Law law = Law(&self.term_points[0, self.used], self.lump.stride, size, rows, first)
        for k in range(rows):
            memset(law.points + k * law.stride, 0, law.size * sizeof(double))
        # The narrowest terms come first, so that the sum's law stays short for longest.
        k, self.count, self.used = self.count, self.count + 1, self.used + law.size
        while k > 0 and self.terms[k - 1].rows * self.terms[k - 1].size > rows * law.size:
            self.terms[k], k = self.terms[k - 1], k - 1
        self.terms[k] = law
        return law

    cdef int add_up(self, Law* law) except -1 nogil:
        cdef Tap* taps = <Tap*>&self.taps[0, 0]
        cdef intp k
        law[0] = self.lump
        if density(self.lump, self.terms, self.count) > self.transforms_from:
            with gil:
                law[0] = self.transformed_sum(self.lump)
            return 0
        for k in range(self.count):
            law[0] = convolved(law[0], &self.terms[k], taps, &self.sum_points[0 if k % 2 else 3, LANES])
        return 0

    cdef Law transformed_sum(self, Law law) except *:
        """Hand the lump and the terms to `by_transforms`, and put its answer in the lump's place."""
        cdef Law term
        cdef intp start, k
        sum_points, term_points = np.asarray(self.sum_points), np.asarray(self.term_points)
        laws = [sum_points[: law.rows, LANES : LANES + law.size]]
        for k in range(self.count):
            term, start = self.terms[k], self.terms[k].points - &self.term_points[0, 0]
            laws.append(term_points[: term.rows, start : start + term.size])
            law.size, law.rows, law.first = law.size + term.size - 1, 3, law.first + term.first
        sum_points[:3, LANES : LANES + law.size] = self.by_transforms(laws)
        return law
