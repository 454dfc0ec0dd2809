# Add one output's table in one region to its mixture, which is tabulated at levels that all regions share.
#
# A modulus is beyond a level on either side of its least value. A jump from one side to the other crosses the level
# twice and enters nothing, so a mixture counts such jumps too.

cdef enum:
    # The rows of an output's mixture.
    BELOW, CROSSINGS, JUMPS_OVER, NOISE_CROSSINGS

cdef enum:
    # The columns of an output's totals: weighted sums over its regions.
    WEIGHT, FIRST_MOMENT, SECOND_MOMENT, JUMP_SIZE, JUMP_SQUARE

cdef double ROOT_TWO_PI = 2.5066282746310002
cdef double LEAST_TWIST = 0.025  # a smaller one is not worth three passes
# Gauss-Hermite rules of one point, three and seven, and the normal density at the boundary below each point.
cdef double[11] NOISE_SCORES = [
    0, -1.7320508076, 0, 1.7320508076,
    -3.7504397177, -2.3667594107, -1.1544053947, 0, 1.1544053947, 2.3667594107, 3.7504397177,
]
cdef double[11] NOISE_WEIGHTS = [
    1, 1 / 6.0, 2 / 3.0, 1 / 6.0,
    0.0005482688559722177, 0.030757123967586496, 0.24012317860501273, 16 / 35.0,
    0.24012317860501273, 0.030757123967586496, 0.0005482688559722177,
]
cdef double[11] NOISE_BOUNDARIES = [0, 0, 0.2498, 0.2498, 0, 0.0019, 0.0705, 0.3315, 0.3315, 0.0705, 0.0019]


cdef inline double cut_level(const Sum* total, const Table* table, intp cut) noexcept nogil:
    return bend(total, clipped(table.origin + <int>cut * table.cell, table.low, table.high))


cdef inline bint twists(const Sum* total) noexcept nogil:
    return total.twist > LEAST_TWIST and not total.folds


cdef inline double size_at(const Sum* total, double z, double noise) noexcept nogil:
    return sqrt(squared_size(total, total.mean + z, across_at(total, z) + noise))


cdef void add_side(
    const double* levels, const double* cuts, intp count, intp stride, double weight,
    const double* knots, intp size, distinct below, distinct crossings,
) noexcept nogil:
    """Add the cuts from one point outwards, whose levels rise, to a mixture. ``stride`` is 1 or -1."""
    cdef intp k = 0, cut = 0, last = stride * (count - 1)
    cdef double part, mass = stride * weight, start = cuts[0], end = cuts[2 * last + 1]
    cdef const double* here
    while k < size and knots[k] < levels[0]:
        crossings[k] += weight * (cuts[1] - end)
        k += 1
    while k < size and knots[k] < levels[last]:
        while levels[cut + stride] <= knots[k]:
            cut += stride
        here = cuts + 2 * cut
        part = (knots[k] - levels[cut]) / (levels[cut + stride] - levels[cut])
        below[k] += mass * (here[0] + part * (here[2 * stride] - here[0]) - start)
        crossings[k] += weight * (here[1] + part * (here[2 * stride + 1] - here[1]) - end)
        k += 1
    mass *= cuts[2 * last] - start
    for k in range(k, size):
        below[k] += mass


cdef void add_moments(const double* levels, const double* cuts, intp count, double centre, double weight,
                      double* totals) noexcept nogil:
    cdef double first = 0, second = 0, level, mass
    cdef intp k
    for k in range(count - 1):
        level, mass = (levels[k] + levels[k + 1]) / 2 - centre, cuts[2 * k + 2] - cuts[2 * k]
        first += mass * level
        second += mass * level * level
    totals[WEIGHT] += weight
    totals[FIRST_MOMENT] += weight * first
    totals[SECOND_MOMENT] += weight * second


ctypedef struct Deposit:
    # One output's cuts in a region, and the mixture that they are added to.
    const double* cuts
    intp count, size
    double weight, centre
    const double* knots
    double* mixture
    double* totals


cdef void add_plain(const Sum* total, Deposit to, const double* along, distinct levels) noexcept nogil:
    cdef intp first = twists(total), point, k
    cdef double scale, share, mean = total.mean
    for point in range(first, 1 + 3 * first):
        scale, share = 1 + NOISE_SCORES[point] * total.twist, to.weight * NOISE_WEIGHTS[point]
        for k in range(to.count):
            levels[k] = mean + scale * along[k]
        if total.square == 0 and total.cube == 0 and not first:
            to.totals[WEIGHT] += share
            to.totals[FIRST_MOMENT] += share * (mean - to.centre)
            to.totals[SECOND_MOMENT] += share * ((mean - to.centre) * (mean - to.centre) + total.variance)
        else:
            add_moments(levels, to.cuts, to.count, to.centre, share, to.totals)
        add_side(levels, to.cuts, to.count, 1, share, to.knots, to.size, to.mixture, to.mixture + CROSSINGS * to.size)


cdef void bent_levels(Sum total, Table table, intp count, distinct levels) noexcept nogil:
    cdef int k
    for k in range(<int>count):
        levels[k] = cut_level(&total, &table, <int>table.first + k)


cdef void modulus_levels(Sum total, const double* along, intp count, double noise, distinct levels) noexcept nogil:
    cdef intp k
    for k in range(count):
        levels[k] = size_at(&total, along[k], noise)


cdef inline double thinning(double x) noexcept nogil:
    """The share of jumps that clear a gap, at x mean jumps: exp(-x), with the heavier tail of a mixture of sizes."""
    return 1 / (1 + x * (1 + x / 2))


cdef void add_modulus(
    const Sum* total, Deposit to, const double* along, double* levels, distinct below, distinct before
) noexcept nogil:
    cdef double spread = sqrt(total.variance), share, over, decay, rate, scale
    cdef double effect = total.noise * (total.noise + fabs(total.across) + 3 * fabs(total.tilt) * spread)
    cdef double* crossings = to.mixture + CROSSINGS * to.size
    cdef intp first = 4, points = 7, point, least, k
    effect /= spread * larger(fabs(total.mean) - 3 * spread, total.noise) + 1e-300
    if effect < 0.3:
        first, points = (0, 1) if effect < 0.02 else (1, 3)
    for point in range(first, first + points):
        share = to.weight * NOISE_WEIGHTS[point]
        modulus_levels(total[0], along, to.count, NOISE_SCORES[point] * total.noise, levels)
        add_moments(levels, to.cuts, to.count, to.centre, share, to.totals)
        least = 0
        for k in range(to.count):
            if levels[k] < levels[least]:
                least = k
        for k in range(least + 1, to.count):
            levels[k] = larger(levels[k], levels[k - 1])
        for k in range(least - 1, -1, -1):
            levels[k] = larger(levels[k], levels[k + 1])
        memset(below, 0, to.size * sizeof(double))
        add_side(levels + least, to.cuts + 2 * least, to.count - least, 1, share, to.knots, to.size, below, crossings)
        add_side(levels + least, to.cuts + 2 * least, least + 1, -1, share, to.knots, to.size, below, crossings)
        rate, scale = to.weight * NOISE_BOUNDARIES[point] * total.noise_crossing / (total.noise + 1e-60), 1 / share
        for k in range(to.size):
            to.mixture[k] += below[k]
            to.mixture[NOISE_CROSSINGS * to.size + k] += rate * fabs(scale * below[k] - before[k])
            before[k] = scale * below[k]
        if 0 < least < to.count - 1 and spread > 0:
            # The jumps over a point are their rate times their size, times the density there: a smooth one.
            over = total.crossing * exp(-along[least] * along[least] / (2 * total.variance)) / (ROOT_TWO_PI * spread)
            decay = 2 * total.crossing * total.crossing / (total.jump * over * share + 1e-60)
            for k in range(to.size):
                to.mixture[JUMPS_OVER * to.size + k] += over * (share - below[k]) * thinning(decay * below[k])
