# Mix the regions of each output on one set of levels.
#
# A modulus is beyond a level on either side of its least value, so a mixture holds the crossings of both sides.

cdef enum:
    # The rows of an output's mixture.
    BELOW, UPPER_CROSSINGS, LOWER_CROSSINGS

cdef enum:
    # The columns of an output's totals: weighted sums over its regions.
    WEIGHT, FIRST_MOMENT, SECOND_MOMENT, JUMP_SIZE, JUMP_SQUARE

# Gauss-Hermite rules for the noise across a modulus: one point, then three, then seven.
cdef double[11] NOISE_SCORES = [
    0, 0, 1.7320508075688772, -1.7320508075688772,
    0, 1.1544053947399682, -1.1544053947399682, 2.366759410734541, -2.366759410734541,
    3.7504397177257425, -3.7504397177257425,
]
cdef double[11] NOISE_WEIGHTS = [
    1, 2 / 3.0, 1 / 6.0, 1 / 6.0,
    16 / 35.0, 0.24012317860501273, 0.24012317860501273, 0.030757123967586496, 0.030757123967586496,
    0.0005482688559722177, 0.0005482688559722177,
]


cdef inline double cut_level(const Sum* total, const Table* table, intp cut) noexcept nogil:
    return bend(total, clipped(table.origin + <int>cut * table.cell, table.low, table.high))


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


def extents(Convolution region):
    """Return the least and the greatest level of each output of a region, and its lattice's spacing."""
    cdef double[:, ::1] out = np.empty((3, region.expansion.count))
    cdef const Sum* total
    cdef const Table* table
    cdef double low, high, noise
    cdef intp k
    for k in range(region.expansion.count):
        total, table = &region.expansion.sums[k], &region.tables[k]
        low, high = cut_level(total, table, table.first), cut_level(total, table, table.last)
        out[0, k], out[1, k], out[2, k] = total.mean + low, total.mean + high, table.cell
        if total.folds:
            noise = NOISE_SCORES[9] * total.noise
            out[0, k] = larger(0, larger(total.mean + low, -total.mean - high))
            out[1, k] = larger(
                larger(size_at(total, low, noise), size_at(total, low, -noise)),
                larger(size_at(total, high, noise), size_at(total, high, -noise)),
            )
    return np.asarray(out)


def add_region(Convolution region, double weight, const double[:, ::1] knots, const double[::1] centres,
               double[:, :, ::1] mixture, double[:, ::1] totals):
    """Add a region to the mixture of its outputs, and to their totals, whose moments are about ``centres``."""
    cdef double[:, ::1] scratch = np.empty((2, region.longest + 1))
    cdef double* levels = &scratch[0, 0]
    cdef const Sum* total
    cdef const Table* table
    cdef const double* cuts
    cdef intp output, k, count, size = knots.shape[1]
    with nogil:
        for output in range(knots.shape[0]):
            total, table = &region.expansion.sums[output], &region.tables[output]
            cuts, count = &region.cuts[table.at + table.first, 0], table.last - table.first + 1
            bent_levels(total[0], table[0], count, levels)
            totals[output, JUMP_SIZE] += weight * total.crossing
            totals[output, JUMP_SQUARE] += weight * total.jump
            if total.folds:
                add_modulus(total, levels, &scratch[1, 0], cuts, count, weight, &knots[output, 0], size,
                            centres[output], &mixture[output, 0, 0], &totals[output, 0])
                continue
            for k in range(count):
                levels[k] += total.mean
            add_moments(levels, cuts, count, centres[output], weight, &totals[output, 0])
            add_side(levels, cuts, count, 1, weight, &knots[output, 0], size,
                     &mixture[output, BELOW, 0], &mixture[output, UPPER_CROSSINGS, 0])


cdef void bent_levels(Sum total, Table table, intp count, distinct levels) noexcept nogil:
    cdef int k
    for k in range(<int>count):
        levels[k] = cut_level(&total, &table, <int>table.first + k)


cdef void modulus_levels(Sum total, const double* along, intp count, double noise, distinct levels) noexcept nogil:
    cdef intp k
    for k in range(count):
        levels[k] = size_at(&total, along[k], noise)


cdef void add_modulus(
    const Sum* total, const double* along, double* levels, const double* cuts, intp count, double weight,
    const double* knots, intp size, double centre, double* mixture, double* totals,
) noexcept nogil:
    cdef double spread = sqrt(total.variance), share
    cdef double effect = total.noise * (total.noise + fabs(total.across) + 3 * fabs(total.tilt) * spread)
    cdef intp first = 4, points = 7, point, least, k
    effect /= spread * larger(fabs(total.mean) - 3 * spread, total.noise) + 1e-300
    if effect < 0.3:
        first, points = (0, 1) if effect < 0.02 else (1, 3)
    for point in range(first, first + points):
        share = weight * NOISE_WEIGHTS[point]
        modulus_levels(total[0], along, count, NOISE_SCORES[point] * total.noise, levels)
        add_moments(levels, cuts, count, centre, share, totals)
        least = 0
        for k in range(count):
            if levels[k] < levels[least]:
                least = k
        for k in range(least + 1, count):
            levels[k] = larger(levels[k], levels[k - 1])
        for k in range(least - 1, -1, -1):
            levels[k] = larger(levels[k], levels[k + 1])
        add_side(levels + least, cuts + 2 * least, count - least, 1, share, knots, size,
                 mixture + BELOW * size, mixture + UPPER_CROSSINGS * size)
        if least > 0:
            add_side(levels + least, cuts + 2 * least, least + 1, -1, share, knots, size,
                     mixture + BELOW * size, mixture + LOWER_CROSSINGS * size)


def close_mixture(double[:, :, ::1] mixture, const double[:, ::1] totals):
    """Turn the crossings of both sides into entries, in the row of upper crossings.

    A jump from one side of a modulus to the other crosses both and enters nothing. Such jumps thin out as the gap
    widens, at a rate that follows from the mean size of a jump.
    """
    cdef intp output, k, size = mixture.shape[2]
    cdef double* below
    cdef double* upper
    cdef double* lower
    cdef double weight, through, decay, left
    with nogil:
        for output in range(mixture.shape[0]):
            below, upper = &mixture[output, BELOW, 0], &mixture[output, UPPER_CROSSINGS, 0]
            lower, weight = &mixture[output, LOWER_CROSSINGS, 0], totals[output, WEIGHT]
            if weight <= 0:
                continue
            through = (upper[0] + lower[0]) / 2
            if lower[0] > 0 and through > 0:
                decay = 2 * totals[output, JUMP_SIZE] ** 2 / (totals[output, JUMP_SQUARE] * weight * through + 1e-300)
            for k in range(size if lower[0] != 0 else 0):
                left = smaller(upper[k], lower[k])
                upper[k] += lower[k]
                if left > 0 and through > 0:
                    upper[k] -= 2 * smaller(left, through * exp(-decay * below[k]))
            # Regions that disagree on the sign of a step leave a balance, which belongs to neither tail.
            left = upper[0]
            for k in range(size):
                upper[k] = larger(upper[k] - left * (1 - below[k] / weight), 0)


def spaced_knots(const double[::1] low, const double[::1] high, const double[::1] centre, const double[::1] scale,
                 intp size):
    """Return levels from low to high, close together within ``scale`` of the centre, and doubled at each end."""
    cdef double[:, ::1] knots = np.empty((low.shape[0], size))
    cdef double start, end, growth, factor, gap
    cdef intp output, k
    with nogil:
        for output in range(low.shape[0]):
            start = asinh((low[output] - centre[output]) / scale[output])
            end = asinh((high[output] - centre[output]) / scale[output])
            growth, factor = exp(start), exp((end - start) / (size - 3))
            gap = 1e-11 * larger(1, larger(fabs(low[output]), fabs(high[output])))
            for k in range(1, size - 1):
                knots[output, k] = clipped(
                    centre[output] + scale[output] * (growth - 1 / growth) / 2,
                    smaller(low[output] + gap, high[output] - gap), high[output] - gap,
                )
                growth *= factor
            knots[output, 0], knots[output, size - 1] = smaller(low[output], knots[output, 1]) - gap, high[output] + gap
    return np.asarray(knots)
