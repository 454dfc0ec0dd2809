# An output near a design point, fitted to flows as a parabola in a sum of terms. Each flow counts by a normal kernel
# round the tilt's mean.

cdef enum:
    MOST_REGRESSED = 1200  # a regression on more flows would cost time and gain little

# The ridge on features of range 1, in flows that show no change. A larger one is steadier, and fits less.
cdef double RIDGE = 0.05


cdef void add_sums(const double* terms, const intp[:, ::1] rows, distinct sums) noexcept nogil:
    cdef intp one, k
    for one in range(rows.shape[0]):
        for k in range(rows.shape[1]):
            sums[k] += terms[rows[one, k]]


def sums_in(const double[::1] terms, const intp[:, ::1] rows):
    sums = np.zeros(rows.shape[1] + 1)
    cdef double[::1] out = sums
    add_sums(&terms[0], rows, &out[0])
    return sums[:rows.shape[1]]


cdef void weigh_flows(const double* z, double centre, intp count, double bandwidth, double* roots) noexcept nogil:
    """Write the square roots of a normal kernel's weights, which add up to 1."""
    cdef double total = 0, away
    cdef intp k
    for k in range(count):
        away = (z[k] - centre) / bandwidth
        roots[k] = exp(larger(-away * away / 4, -100))
        total += roots[k] * roots[k]
    total = 1 / sqrt(total)
    for k in range(count):
        roots[k] *= total


cdef void least_squares(double[:, ::1] table, double ridge, double[:, ::1] lower, double* slopes) noexcept nogil:
    """Regress the last row of a table on the others, by the Cholesky factor of their products, which is ``lower``."""
    cdef intp count = table.shape[0] - 1, i, j, k
    cdef double rest
    for i in range(count + 1):
        for j in range(min(i + 1, count)):
            rest = dot(&table[i, 0], &table[j, 0], table.shape[1])
            for k in range(j):
                rest -= lower[i, k] * lower[j, k]
            lower[i, j] = sqrt(larger(rest, 0) + ridge) if i == j else rest / lower[j, j]
    for i in range(count - 1, -1, -1):
        rest = lower[count, i]
        for k in range(i + 1, count):
            rest -= lower[k, i] * slopes[k]
        slopes[i] = rest / lower[i, i]


cdef void add_leverages(double[:, ::1] table, const double[:, ::1] lower, distinct leverage) noexcept nogil:
    """Make the features of `least_squares` orthonormal, and add up their squares in each flow."""
    cdef intp size = table.shape[1], i, j, k
    cdef double* row
    cdef double scale
    for i in range(table.shape[0] - 1):
        row, scale = &table[i, 0], 1 / lower[i, i]
        for j in range(i):
            add_weighted(row, -lower[i, j], &table[j, 0], size)
        for k in range(size):
            row[k] *= scale
            leverage[k] += row[k] * row[k]


cdef (double, double) scale_feature(
    const double* table, const intp* states, intp step, intp count, double* feature
) noexcept nogil:
    """Read a table in some flows, scaled to run from -1/2 to 1/2. Return its middle, and one over its range."""
    cdef double low = INFINITY, high = -INFINITY, middle, per_range
    cdef intp k
    for k in range(count):
        feature[k] = table[states[k * step]]
        low, high = smaller(low, feature[k]), larger(high, feature[k])
    middle, per_range = (low + high) / 2, inverse(high - low)
    for k in range(count):
        feature[k] = (feature[k] - middle) * per_range
    return middle, per_range


def refit(
    const intp[::1] starts, const double[::1] inputs, const intp[:, ::1] rows, const double[::1] values, *,
    const double[::1] terms, const intp[::1] chosen, double mean, double spread, double bandwidth,
):
    cdef intp step = values.shape[0] // MOST_REGRESSED + 1, count = (values.shape[0] + step - 1) // step
    cdef intp size = (count + LANES - 1) // LANES * LANES, features = 2 + 3 * chosen.shape[0], one, at, k
    refitted, leverages = np.array(terms), np.zeros(values.shape[0])
    cdef double[:, ::1] table = aligned_rows(features + 1, size), lower = np.empty((features + 1, features))
    cdef double[:, ::1] work = np.zeros((3, max(size, values.shape[0]))), ranges = np.empty((features, 2))
    cdef double[::1] new = refitted, leverage = leverages, slopes = np.empty(features)
    cdef double* sums = &work[0, 0]
    cdef double* roots = &work[1, 0]
    cdef double* weights = &work[2, 0]
    cdef double centre, of_term, of_input
    add_sums(&terms[0], rows, sums)
    for k in range(count):
        table[0, k], table[features, k] = (sums[k * step] - mean) / spread, values[k * step] - sums[k * step]
        table[1, k] = table[0, k] * table[0, k]
    for one in range(chosen.shape[0]):
        at = 2 + 3 * one
        ranges[at, 0], ranges[at, 1] = scale_feature(&terms[0], &rows[chosen[one], 0], step, count, &table[at, 0])
        at += 1
        ranges[at, 0], ranges[at, 1] = scale_feature(&inputs[0], &rows[chosen[one], 0], step, count, &table[at, 0])
        for k in range(count):
            table[at + 1, k] = table[at, k] * table[at, k]
    weigh_flows(&table[0, 0], 0, count, bandwidth, roots)
    for k in range(count):
        weights[k] = roots[k] * roots[k]
    for at in range(features + 1):
        centre = dot(&table[at, 0], weights, size)
        for k in range(count):
            table[at, k] = (table[at, k] - centre) * roots[k]
    least_squares(table, RIDGE / count, lower, &slopes[0])
    add_leverages(table, lower, weights)
    for k in range(count):
        leverage[k * step] = weights[k]
    for one in range(chosen.shape[0]):
        at = 2 + 3 * one
        for k in range(starts[chosen[one]], starts[chosen[one] + 1]):
            of_term = clipped((terms[k] - ranges[at, 0]) * ranges[at, 1], -0.5, 0.5)
            of_input = clipped((inputs[k] - ranges[at + 1, 0]) * ranges[at + 1, 1], -0.5, 0.5)
            of_term = slopes[at] * of_term + of_input * (slopes[at + 1] + slopes[at + 2] * of_input)
            new[k] += of_term / larger(1 + slopes[0] / spread, 0.3)
    return refitted, leverages


def parabola(const double[::1] z, const double[::1] values, double centre, double bandwidth):
    cdef intp count = z.shape[0], k
    cdef double[:, ::1] table = aligned_rows(4, (count + LANES - 1) // LANES * LANES), lower = np.empty((4, 3))
    cdef double slopes[3]
    weigh_flows(&z[0], centre, count, bandwidth, &table[0, 0])
    for k in range(count):
        table[1, k], table[2, k], table[3, k] = table[0, k] * z[k], table[0, k] * z[k] * z[k], table[0, k] * values[k]
    least_squares(table, 1e-9 / count, lower, slopes)
    return slopes[0], slopes[1], slopes[2]
