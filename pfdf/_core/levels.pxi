# The lattice of each sum, the levels at which an output's curve is tabulated, and the last touches to that table.

from libc.math cimport asinh, isnan, rint

cdef enum:
    FIXED = 8  # the levels that are not spaced by rule: two limits, and three atoms that are each listed twice
    # The most points of a lattice. A sum with a rare term hundreds of times its spread gets wider cells instead.
    MOST_POINTS = 8192

# A sum whose atoms show, since little smooths them, gets cells up to this many times finer.
cdef double FINER_FOR_ATOMS = 3
# Values closer than this, in p.u. or as a share of their size, differ by the tolerance of the AC flow alone.
cdef double TIE = 2e-8
# The levels are evenly spaced within about this many standard deviations of the mean, and ever wider beyond.
cdef double EVEN_WITHIN = 2.5
# A modulus is read at 1 or 3 points of its noise if that moves its tail by up to so many standard deviations, or else
# at 7. A real output is read at 3 points, not 1, if its rotation is over the least. Each point costs a reading.
cdef double EFFECT_FOR_ONE = 0.02, EFFECT_FOR_THREE = 0.3, LEAST_ROTATION = 0.025


ctypedef struct Extent:
    # Of an output in one region. `curving` says how far it is from its plain sum, whose mean is `typical`.
    double typical, variance, low, high, curving, cell
    intp nodes


ctypedef struct Outline:
    # Of an output: its range, its likeliest atom, and its mean and standard deviation, roughly unless it `has_moments`.
    double centre, spread, low, high, atom, tie
    bint has_moments


cdef intp noise_nodes(const double* line, double spread) noexcept nogil:
    """Choose a modulus's rule by how far the noise moves it, three standard deviations on the side nearer zero."""
    cdef double noise = sqrt(line[ACROSS] * line[ACROSS] + line[ACROSS + 1] * line[ACROSS + 1])
    cdef double with_noise = (line[OFFSET] * line[ACROSS] + line[OFFSET + 1] * line[ACROSS + 1]) / (noise + 1e-100)
    cdef double with_sum = (line[OFFSET + 1] * line[ACROSS] - line[OFFSET] * line[ACROSS + 1]) / (noise + 1e-100)
    cdef double tilt = sqrt(larger(line[ALONG] * line[ALONG] + line[ALONG + 1] * line[ALONG + 1] - 1, 0))
    cdef double effect = noise * (noise + fabs(with_noise) + 3 * tilt * spread)
    effect /= spread * larger(fabs(with_sum) - 3 * spread, noise) + 1e-100
    return 1 if effect <= EFFECT_FOR_ONE else 3 if effect <= EFFECT_FOR_THREE else 7


cdef Extent extent_of(
    const double* summary, Transform by, const double* lines, intp moduli, double resolution
) noexcept nogil:
    cdef double variance = summary[VARIANCE], spread = sqrt(variance)
    cdef double smooth = summary[SMOOTH_VARIANCE] if summary[LUMP_CUMULANTS] > 1e-4 * variance else 0
    cdef double cell = clipped(2.8 * sqrt(smooth), spread / FINER_FOR_ATOMS, spread) / resolution
    cdef double least = transformed(by, summary[LOW]), most = transformed(by, summary[HIGH])
    cdef intp nodes = noise_nodes(lines, spread) if moduli else 3 if lines[ACROSS] > LEAST_ROTATION else 1, end
    cdef double score = -1.00002 * SCORES[first_node(nodes)], widest = 1 + score * lines[ACROSS]
    cell = larger(cell, (summary[HIGH] - summary[LOW]) / MOST_POINTS + 1e-50)
    cdef Extent extent = Extent(0, variance, 0, 0, 1, cell, nodes)
    cdef double low, high
    if not moduli:
        extent.low, extent.high = lines[OFFSET] + widest * least, lines[OFFSET] + widest * most
        extent.typical = lines[OFFSET]
        extent.curving = fabs(by.square) * spread + fabs(by.cube) * variance + nodes - 1
    for end in range(moduli):
        low, high = modulus_range(lines + LINE * end, least, most, score)
        extent.low, extent.high = larger(extent.low, low), larger(extent.high, high)
        extent.typical = larger(extent.typical, modulus_at(lines + LINE * end, 0, 0))
    return extent


cdef inline double rounded(double x) noexcept nogil:
    return rint(1e9 * x) / 1e9


cdef Outline outline_of(const Extent* extents, const double* weights, intp count, double unit) noexcept nogil:
    cdef double total = 0, centre = 0, variance = 0, low = INFINITY, high = -INFINITY, curving = 0, likeliest = 0
    cdef double atom = INFINITY, tie, away
    cdef intp k
    for k in range(count):
        total, centre = total + weights[k], centre + weights[k] * extents[k].typical
        low, high = smaller(low, extents[k].low), larger(high, extents[k].high)
        curving = larger(curving, extents[k].curving)
    centre, tie = centre / total, TIE * (unit + larger(-low, high)) + 1e-9
    for k in range(count):
        away = extents[k].typical - centre
        variance += weights[k] / total * (away * away + extents[k].variance)
        if extents[k].high - extents[k].low < tie and weights[k] > likeliest * (1 + 1e-9):
            atom, likeliest = extents[k].typical, weights[k]
    low, high, atom = rounded(low), rounded(high), rounded(atom)
    if high - low < tie:
        centre = rounded(centre)
        return Outline(centre, 0, centre, centre, centre, tie, True)
    return Outline(centre, sqrt(variance), low, high, clipped(atom, low, high), tie, curving < 1e-4)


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


cdef void place_levels(
    Outline outline, const double* limits, intp count, double* spaced, double* levels, double* read_at
) noexcept nogil:
    """Write rising levels, with the limits among them. The atom and both ends come twice, read a tie to each side."""
    cdef double scale = larger(EVEN_WITHIN * outline.spread, 1e-7 * (outline.high - outline.low) + 1e-200)
    cdef double first = asinh((outline.low - outline.centre) / scale), up = exp(first), down = 1 / up
    cdef double ratio = exp((asinh((outline.high - outline.centre) / scale) - first) / (count - FIXED + 1))
    cdef double[3] atoms = [outline.low, outline.high, outline.atom]
    cdef double fixed[FIXED]
    cdef double per_ratio = 1 / ratio
    cdef intp shifted, k
    for k in range(count - FIXED):
        up, down = up * ratio, down * per_ratio
        spaced[k] = clipped(outline.centre + scale / 2 * (up - down), outline.low, outline.high)
    for shifted in range(2):
        for k in range(2):
            insert(fixed, k, outline.high if isnan(limits[k]) else clipped(limits[k], outline.low, outline.high))
        for k in range(6):
            insert(fixed, 2 + k, atoms[k // 2] + shifted * (2 * (k % 2) - 1) * outline.tie)
        merge(spaced, count - FIXED, fixed, read_at if shifted else levels)


cdef void tidy(
    const double* levels, intp count, double floor, double exit_rate, distinct below, distinct frequency
) noexcept nogil:
    """Cut off the round-off. No set is left more often than its probability times the rate, nor one under the floor."""
    cdef double total = 0, rate = exit_rate if levels[0] < levels[count - 1] else 0, lesser
    cdef intp k
    for k in range(count):
        below[k] = total = larger(total, smaller(below[k], 1))
    for k in range(count):
        lesser = smaller(below[k], total - below[k])
        frequency[k] = larger(smaller(frequency[k], rate * lesser if lesser >= floor else 0), 0)


cdef (double, double) moments_of(const double* levels, const double* below, intp count) noexcept nogil:
    """Return the mean and the standard deviation of a curve."""
    cdef double centre = levels[count // 2], total = below[count - 1], first = 0, second = 0, mass, middle
    cdef intp k
    for k in range(1, count):
        mass, middle = below[k] - below[k - 1], (levels[k - 1] + levels[k]) / 2 - centre
        first, second = first + mass * middle, second + mass * middle * middle
    return centre + first / total, sqrt(larger(second / total - first * first / (total * total), 0))
