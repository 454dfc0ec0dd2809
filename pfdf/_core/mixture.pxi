# Mix the regions of each output, and finish its curve.

ctypedef struct Region:
    const Sum* sums
    const Table* tables
    const double* cuts
    double weight


cdef inline double tie(double level) noexcept nogil:
    """The distance within which two levels differ by round-off alone."""
    return 1e-11 * larger(fabs(level), 1)


cdef inline double rounded(double level) noexcept nogil:
    return rint(level * 1e10) / 1e10


@cython.final
cdef class Mixture:
    """The regions of one topology: pairs of a weight and a `Convolution` of the same outputs, likeliest first."""

    cdef object held, memory
    cdef Region* regions
    cdef intp count, outputs, longest

    def __init__(self, regions):
        cdef Convolution one
        cdef intp k
        self.held, self.count = regions, len(regions)
        self.memory = np.zeros(self.count * sizeof(Region) // 8 + 1)
        cdef double[::1] memory = self.memory
        self.regions = <Region*>&memory[0]
        for k in range(self.count):
            self.regions[k].weight, one = regions[k]
            self.regions[k].sums, self.regions[k].tables = one.expansion.sums, one.tables
            self.regions[k].cuts, self.outputs, self.longest = &one.cuts[0, 0], one.expansion.count, one.longest

    def outline(self):
        """Return five rows: each output's rough mean and standard deviation, its least and its greatest level, and
        the likeliest level at which a region holds it still, or NaN."""
        cdef double[:, ::1] out = np.empty((5, self.outputs))
        cdef const Sum* total
        cdef double ends[2]
        cdef double weight, first, second, level, origin
        cdef intp output, k
        with nogil:
            for output in range(self.outputs):
                weight = first = second = 0
                origin = typical_level(&self.regions[0].sums[output])
                out[2, output], out[3, output], out[4, output] = INFINITY, -INFINITY, NAN
                for k in range(self.count - 1, -1, -1):
                    total = &self.regions[k].sums[output]
                    level = typical_level(total) - origin
                    weight += self.regions[k].weight
                    first += self.regions[k].weight * level
                    second += self.regions[k].weight * (level * level + total.variance)
                    level_range(total, &self.regions[k].tables[output], ends)
                    out[2, output], out[3, output] = smaller(out[2, output], ends[0]), larger(out[3, output], ends[1])
                    if ends[1] - ends[0] < tie(ends[1]):
                        out[4, output] = ends[1]
                first /= weight
                out[0, output], out[1, output] = origin + first, sqrt(larger(second / weight - first * first, 0))
        return np.asarray(out)

    def tabulate(self, const double[:, ::1] knots, const double[::1] centres):
        """Return the probability below each level, the entries there, and the weight and two moments about centres."""
        cdef intp size = knots.shape[1], output, k
        cdef double[:, ::1] below = np.empty((self.outputs, size)), entries = np.empty((self.outputs, size))
        cdef double[:, ::1] totals = np.zeros((self.outputs, 5)), mixture = np.empty((4, size))
        cdef double[:, ::1] scratch = np.zeros((4, max(self.longest + 1, size)))
        cdef const Sum* total
        cdef const Table* table
        cdef Deposit to
        with nogil:
            for output in range(self.outputs):
                to.centre, to.knots, to.size, to.totals = centres[output], &knots[output, 0], size, &totals[output, 0]
                to.mixture = <double*>memset(&mixture[0, 0], 0, 4 * size * sizeof(double))
                for k in range(self.count):
                    total, table = &self.regions[k].sums[output], &self.regions[k].tables[output]
                    to.cuts = self.regions[k].cuts + 2 * (table.at + table.first)
                    to.count = table.last - table.first + 1
                    to.weight = self.regions[k].weight
                    to.totals[JUMP_SIZE] += to.weight * total.crossing
                    to.totals[JUMP_SQUARE] += to.weight * total.jump
                    bent_levels(total[0], table[0], to.count, &scratch[0, 0])
                    if total.folds:
                        add_modulus(total, to, &scratch[0, 0], &scratch[1, 0], &scratch[2, 0], &scratch[3, 0])
                    else:
                        add_plain(total, to, &scratch[0, 0], &scratch[1, 0])
                memcpy(&below[output, 0], to.mixture, size * sizeof(double))
                count_entries(to.mixture, to.totals, size, &entries[output, 0])
        return np.asarray(below), np.asarray(entries), np.asarray(totals)[:, :3]


cdef void level_range(const Sum* total, const Table* table, double* ends) noexcept nogil:
    cdef double low = cut_level(total, table, table.first), high = cut_level(total, table, table.last)
    cdef double noise = NOISE_SCORES[10] * total.noise, stretch = 1 + twists(total) * NOISE_SCORES[3] * total.twist
    ends[0], ends[1] = total.mean + stretch * low, total.mean + stretch * high
    if total.folds:
        ends[0] = larger(0, larger(ends[0], -ends[1]))
        ends[1] = larger(
            larger(size_at(total, low, noise), size_at(total, low, -noise)),
            larger(size_at(total, high, noise), size_at(total, high, -noise)),
        )


cdef void count_entries(const double* mixture, const double* totals, intp size, distinct entries) noexcept nogil:
    """Turn crossings into entries, by taking out the jumps over the least value of a modulus."""
    cdef const double* crossings = mixture + CROSSINGS * size
    cdef const double* over = mixture + JUMPS_OVER * size
    cdef const double* noise = mixture + NOISE_CROSSINGS * size
    # Nothing enters the lowest level. What crosses it jumps over, or is left where regions disagree on a step's sign.
    cdef double part = clipped(crossings[0] / (over[0] + 1e-300), 0, 2.5), left = crossings[0] - part * over[0]
    cdef double decay = 0, per_weight = 1 / totals[WEIGHT], along
    cdef intp k
    if over[0] > 0 and left > 0:
        decay = 4 * totals[JUMP_SIZE] ** 2 * per_weight / (totals[JUMP_SQUARE] * left + 1e-60)
    for k in range(size):
        along = crossings[k] - part * over[k] - left * (1 - mixture[k] * per_weight) * thinning(decay * mixture[k])
        along = larger(along, 0)
        # The same transitions move a modulus along its sum and across it.
        entries[k] = sqrt(along * along + noise[k] * noise[k])


def shared_levels(const double[:, ::1] outline, const double[:, ::1] limits, intp size):
    """Return levels that span each output and lie closest together near its mean.

    Among them are its limits, and a level just either side of each end and of its likeliest atom.
    """
    cdef double[:, ::1] knots = np.empty((outline.shape[1], size))
    cdef double centre, scale, low, high, growth, factor, gap
    cdef double* row
    cdef intp output, k
    with nogil:
        for output in range(outline.shape[1]):
            centre, low, high, row = outline[0, output], outline[2, output], outline[3, output], &knots[output, 0]
            scale = 2.5 * outline[1, output]
            if scale <= 1e-7 * (high - low):
                scale = (high - low) / 100 + 1e-200
            growth = asinh((low - centre) / scale)
            growth, factor = exp(growth), exp((asinh((high - centre) / scale) - growth) / (size - 7))
            gap = tie(larger(-low, high))
            row[0] = low - gap
            low, high = smaller(low + gap, high), high - gap
            for k in range(1, size - 5):
                row[k] = larger(smaller(centre + scale * (growth - 1 / growth) / 2, high), low)
                growth *= factor
            row[1], row[size - 6] = low, larger(high, low)
            for k in range(2):
                insert(row, size - 5 + 2 * k, limits[output, k])
                insert(row, size - 4 + 2 * k, outline[4, output] + (2 * k - 1) * gap)
            row[size - 1] = high + 2 * gap
    return np.asarray(knots)


cdef void insert(double* row, intp count, double level) noexcept nogil:
    """Add a level to a rising row of ``count``. One that lies outside the row, or is NaN, repeats the last."""
    if not row[1] < level < row[count - 1]:
        level = row[count - 1]
    while row[count - 1] > level:
        row[count] = row[count - 1]
        count -= 1
    row[count] = level


def finish(double[:, ::1] levels, double[:, ::1] below, double[:, ::1] frequency, const double[:] total,
           double fastest_exit, double floor):
    """Make curves well formed, in place.

    Levels just either side of one value are made equal, so that the probability between them is an atom. No set is
    left more often than its probability times ``fastest_exit``, which cuts off round-off in the frequency.
    """
    cdef intp size = levels.shape[1], output, k
    cdef double gap, low, high, whole, highest, lesser
    cdef bint constant
    with nogil:
        for output in range(levels.shape[0]):
            gap = tie(larger(-levels[output, 0], levels[output, size - 1]))
            low, high = rounded(levels[output, 0] + gap), rounded(levels[output, size - 1] - gap)
            constant = high - low < 100 * gap
            if constant:
                low = high = rounded((low + high) / 2)
            for k in range(1, size - 1):
                if 1.9 * gap < levels[output, k + 1] - levels[output, k] < 2.1 * gap:
                    levels[output, k] = levels[output, k + 1] = rounded(levels[output, k] + gap)
            whole, highest, below[output, 0], below[output, size - 1] = smaller(total[output], 1), 0, 0, total[output]
            for k in range(size):
                levels[output, k] = low = low if k < 2 else clipped(levels[output, k], low, high)
                below[output, k] = highest = smaller(larger(below[output, k], highest), whole)
                lesser = smaller(highest, whole - highest)
                lesser = 0 if lesser < floor or constant else lesser
                frequency[output, k] = smaller(frequency[output, k], fastest_exit * lesser)
            k = size - 1
            while k > 1 and levels[output, k] > high - 6 * gap - 1e-10:
                levels[output, k] = high
                k -= 1
