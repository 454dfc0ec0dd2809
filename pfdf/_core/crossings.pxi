# From the law of a region's sum to the probability and frequency of its output at given levels (Zhu et al. 2018,
# eq. 27 and 29). The output is offset + v (1 + across noise), or the greater modulus |offset + along v + across noise|
# of one or two complex lines, where v is the sum after its monotone transform and the noise is a standard normal.

# Gauss-Hermite rules of 1, 3 and 7 points, end to end, and the normal density at the boundary below each point.
cdef double[11] SCORES = [
    0, -1.7320508076, 0, 1.7320508076,
    -3.7504397177, -2.3667594107, -1.1544053947, 0, 1.1544053947, 2.3667594107, 3.7504397177,
]
cdef double[11] WEIGHTS = [
    1, 1 / 6.0, 2 / 3.0, 1 / 6.0,
    0.0005482688559722177, 0.030757123967586496, 0.24012317860501273, 16 / 35.0,
    0.24012317860501273, 0.030757123967586496, 0.0005482688559722177,
]
cdef double[11] BOUNDARIES = [0, 0, 0.2498, 0.2498, 0, 0.0019, 0.0705, 0.3315, 0.3315, 0.0705, 0.0019]


ctypedef struct Table:
    # At each of `size` rising values of v: the probability at or below it, and the running sums of steps and exits.
    # Without a transform the cuts are even, and v lies at cut v * per_cell - first. With one, per_cell is 0.
    double* v
    double* sums
    intp size
    double per_cell, first


cdef inline intp first_node(intp nodes) noexcept nogil:
    return 0 if nodes == 1 else 1 if nodes == 3 else 4


cdef void tabulate(Law law, double cell, double low, double high, Transform by, Table* table) noexcept nogil:
    """Add up a law at the cuts between its points, which are kept within the sum's true range."""
    cdef double mass = 0, steps = 0, exits = 0
    cdef double* v = table.v
    cdef double* sums = table.sums
    cdef int k
    table.size, table.first, table.per_cell = law.size + 1, law.first - 0.5, (by.square == by.cube == 0) / cell
    for k in range(<int>table.size):
        v[k] = transformed(by, clipped((law.first + k - 0.5) * cell, low, high))
    sums[MASS] = sums[STEPS] = sums[EXITS] = 0
    for k in range(<int>law.size):
        mass, steps = mass + law.points[k], steps + law.points[law.stride + k]
        exits += law.points[EXITS * law.stride + k] if law.rows > 2 else 0
        sums[3 * k + 3 + MASS], sums[3 * k + 3 + STEPS], sums[3 * k + 3 + EXITS] = mass, steps, exits


cdef void scale_frequency(Table table, const double* gain, double spread) noexcept nogil:
    """Multiply the crossings by a quadratic in v. What the exits to other regions leave over is not scaled."""
    cdef double left = table.sums[3 * table.size - 3 + STEPS], per_spread = 1 / spread, z
    cdef double* sums
    cdef intp k
    for k in range(table.size):
        z, sums = clipped(table.v[k] * per_spread, -4, 4), table.sums + 3 * k
        sums[STEPS] += larger(gain[0] + z * (gain[1] + z * gain[2]), -0.5) * (sums[STEPS] - left * sums[MASS])


cdef inline void interpolate(
    Table table, const double* at, intp count, intp rows, distinct out, intp stride
) noexcept nogil:
    """Read some rows of a table at values that rise or fall. An atom counts as below its own value."""
    cdef const double* sums
    cdef intp cut = 0, last = table.size - 1, k, row
    cdef double part
    for k in range(count):
        if at[k] < table.v[0]:
            sums, part = table.sums, 0
        elif at[k] >= table.v[last]:
            sums, part = table.sums + 3 * (last - 1), 1
        else:
            if table.per_cell:
                cut = min(<intp>(at[k] * table.per_cell - table.first), last - 1)
            while table.v[cut + 1] <= at[k]:
                cut += 1
            while table.v[cut] > at[k]:
                cut -= 1
            sums, part = table.sums + 3 * cut, (at[k] - table.v[cut]) / (table.v[cut + 1] - table.v[cut])
        for row in range(rows):
            out[row * stride + k] = sums[row] + part * (sums[3 + row] - sums[row])


cdef inline intp levels_under(const double* levels, intp count, double level) noexcept nogil:
    cdef intp low = 0, middle
    while low < count:
        middle = (low + count) // 2
        if levels[middle] < level:
            low = middle + 1
        else:
            count = middle
    return low


cdef void fill_over(Table table, intp last, intp count, intp row, double* out) noexcept nogil:
    """Write the levels that the region lies wholly under. The steps of its exits do not add up to 0."""
    cdef double whole = table.sums[3 * table.size - 3], left = table.sums[3 * table.size - 3 + row]
    cdef intp k
    for k in range(last, count):
        out[k], out[count + k] = whole, left


cdef void read_sum(
    Table table, const double* line, intp nodes, const double* levels, intp count, double* out, double* scratch
) noexcept nogil:
    """Write the probability at or below each level, and after them the frequencies."""
    cdef intp rule = first_node(nodes), node, first, last, size, k
    cdef double offset = line[OFFSET], widest = 1 - line[ACROSS] * SCORES[rule], per_scale
    first = levels_under(levels, count, offset + widest * smaller(table.v[0], 0))
    last = levels_under(levels, count, offset + widest * larger(table.v[table.size - 1], 0))
    size = last - first
    memset(out, 0, 2 * count * sizeof(double))
    for node in range(rule, rule + nodes):
        per_scale = 1 / (1 + line[ACROSS] * SCORES[node])
        for k in range(size):
            scratch[k] = (levels[first + k] - offset) * per_scale
        interpolate(table, scratch, size, 2, scratch + size, size)
        add_weighted(out + first, WEIGHTS[node], scratch + size, size)
        add_weighted(out + count + first, WEIGHTS[node], scratch + 2 * size, size)
    fill_over(table, last, count, STEPS, out)


cdef (double, double) modulus_range(const double* line, double least, double most, double score) noexcept nogil:
    """Return bounds on a line's modulus, while v is in a range and the noise within a score."""
    cdef double noise = score * sqrt(line[ACROSS] * line[ACROSS] + line[ACROSS + 1] * line[ACROSS + 1])
    cdef double nearest = -(line[OFFSET] * line[ALONG] + line[OFFSET + 1] * line[ALONG + 1])
    nearest = clipped(nearest / (line[ALONG] * line[ALONG] + line[ALONG + 1] * line[ALONG + 1] + 1e-100), least, most)
    return modulus_at(line, nearest, 0) - noise, larger(modulus_at(line, least, 0), modulus_at(line, most, 0)) + noise


cdef void narrow_to_circle(
    const double* line, double noise, const double* levels, intp count, distinct low, distinct high
) noexcept nogil:
    """Narrow intervals of v to where a line lies within a circle about zero, whose radius is each level."""
    cdef double re = line[OFFSET] + line[ACROSS] * noise, im = line[OFFSET + 1] + line[ACROSS + 1] * noise
    cdef double along = line[ALONG] if fabs(line[ALONG]) + fabs(line[ALONG + 1]) > 1e-6 else 1e-6
    cdef double per_norm = 1 / (along * along + line[ALONG + 1] * line[ALONG + 1]), half
    cdef double nearest = -(re * along + im * line[ALONG + 1]) * per_norm, miss = (im * along - re * line[ALONG + 1])
    cdef intp k
    miss *= miss * per_norm
    for k in range(count):
        half = sqrt(larger(levels[k] * fabs(levels[k]) - miss, 0) * per_norm)
        high[k] = smaller(high[k], nearest + half)
        low[k] = smaller(larger(low[k], nearest - half), high[k])


cdef void add_interval(
    const double* low, const double* high, intp count, double jump_rate, double weight, double noise_rate,
    distinct below, distinct entries, distinct exits, distinct noise_entries, distinct before,
) noexcept nogil:
    """Count the entries into an interval of v, from a table's rows at its two ends.

    A jump over the whole interval crosses both ends and enters nothing. Such jumps thin out as the interval takes in
    probability, at first at the rate that leaves every jump from inside it an exit.
    """
    cdef double inside, at_low, at_high, both, x
    cdef intp k
    for k in range(count):
        inside, at_low, at_high = high[k] - low[k], low[STEPS * count + k], high[STEPS * count + k]
        both, x = larger(smaller(at_low, at_high), 1e-100), jump_rate * inside
        below[k] += weight * inside
        entries[k] += weight * (at_low + at_high - 2 * both * both * both / (both * both + x * (both + x / 2)))
        exits[k] += weight * (high[EXITS * count + k] - low[EXITS * count + k])
        noise_entries[k] += noise_rate * fabs(inside - before[k])
        before[k] = inside


cdef inline bint lies_under(const double* values, intp count, double least) noexcept nogil:
    cdef intp reaching = 0, k
    for k in range(count):
        reaching += values[k] >= least
    return reaching == 0


cdef void read_modulus(
    Table table, const double* lines, intp ends, intp nodes, double noise_rate, double jump_rate, const double* levels,
    intp count, double* out, double* scratch,
) noexcept nogil:
    """The same as `read_sum`, for a modulus. ``scratch`` has room for 11 rows of levels."""
    cdef intp rule = first_node(nodes), node, end, first, last, size, k
    cdef double least = table.v[0], most = table.v[table.size - 1], noise = SCORES[rule], highest = 0, nearest
    cdef double* sums = scratch + 8 * count
    for k in range(4 * ends):
        highest = larger(
            highest, modulus_at(lines + LINE * (k // 4), most if k & 1 else least, noise if k & 2 else -noise)
        )
    nearest = modulus_range(lines, least, most, -noise)[0]
    first, last = levels_under(levels, count, nearest), levels_under(levels, count, highest)
    size = max(last - first, 0)
    memset(out, 0, 2 * count * sizeof(double))
    memset(sums, 0, 3 * size * sizeof(double))
    for node in range(rule, rule + nodes):
        for k in range(size):
            scratch[k], scratch[size + k] = -INFINITY, INFINITY
        for end in range(ends):
            narrow_to_circle(lines + LINE * end, SCORES[node], levels + first, size, scratch, scratch + size)
        for end in range(2):
            if lies_under(scratch + end * size, size, least):
                memset(scratch + (2 + 3 * end) * size, 0, 3 * size * sizeof(double))
            else:
                interpolate(table, scratch + end * size, size, 3, scratch + (2 + 3 * end) * size, size)
        add_interval(
            scratch + 2 * size, scratch + 5 * size, size, jump_rate, WEIGHTS[node], noise_rate * BOUNDARIES[node],
            out + first, sums, out + count + first, sums + size, sums + 2 * size,
        )
    for k in range(size):
        # The same transitions move a modulus along its line and across it.
        out[count + first + k] += sqrt(sums[k] * sums[k] + sums[size + k] * sums[size + k])
    fill_over(table, last, count, EXITS, out)
