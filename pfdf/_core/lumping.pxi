# An output is a sum of terms, slope x + curvature (x^2 - 1), one for each column x of the inputs. The few large terms
# are kept for the convolution. The many small ones are lumped into one, by their cumulants.

cdef enum:
    # The columns of a summary. No probability over the floor lies beyond LOW and HIGH.
    VARIANCE, SMOOTH_VARIANCE, LOW, HIGH, JUMP_RATE, LUMP_EXTENT, LUMP_CUMULANTS
    LUMP_CROSSINGS = LUMP_CUMULANTS + 3
    SUMMARY = LUMP_CROSSINGS + 3


cdef void measure_terms(
    const double* slope, const double* curvature, const double* m, intp size, distinct reach, distinct variance
) noexcept nogil:
    cdef double a, h, regression
    cdef intp k
    for k in range(size):
        a, h = slope[k], curvature[k]
        regression = a + h * m[SKEWNESS * size + k]
        reach[k] = fabs(a) * m[REACH * size + k] + fabs(h) * m[SQUARE_REACH * size + k] + 1e300 * m[KEPT * size + k]
        variance[k] = regression * regression + h * h * m[SQUARE_VARIANCE * size + k]


cdef double smooth_variance(
    const double* reach, const double* variance, const double* smoothness, intp size, double limit
) noexcept nogil:
    """The variance that hides a small term's shape: all that is lumped, and the smooth share of what is kept."""
    cdef double total[LANES]
    cdef double lumped
    cdef intp block, start, k
    memset(total, 0, sizeof(total))
    for block in range(size // LANES):
        start = LANES * block
        for k in range(LANES):
            lumped = 0.5 + copysign(0.5, limit - reach[start + k])
            total[k] += variance[start + k] * larger(smoothness[start + k], lumped)
    return lane_sum(total)


cdef intp count_over(const double* reach, intp size, double limit) noexcept nogil:
    cdef intp k, count = 0
    for k in range(size):
        count += limit < reach[k] < 1e300
    return count


cdef double lumping_limit(
    const double* reach, const double* variance, const double* m, intp size, double threshold, intp most,
    double* summary,
) noexcept nogil:
    """Lower the limit until the terms under it are small beside the variance that hides them."""
    cdef double limit = INFINITY, last
    cdef intp step
    for step in range(6):
        summary[SMOOTH_VARIANCE] = smooth_variance(
            reach, variance, m + SMOOTHNESS * size, size, limit if step else 1e308
        )
        last, limit = limit, threshold * sqrt(summary[SMOOTH_VARIANCE])
        if step == 0:
            summary[VARIANCE] = summary[SMOOTH_VARIANCE]
        if limit >= 0.9 * last:
            break
    while most < size and count_over(reach, size, limit) > most:
        limit = 1.2 * limit + 1e-100
    return limit


cdef void add_cumulants(
    const double* slope, const double* curvature, const double* reach, double limit, const double* moments, intp size,
    double* summary,
) noexcept nogil:
    """Add up the cumulants of the small terms and the moments of their crossing frequency, and the jumps of all."""
    cdef double sums[9][LANES]
    cdef const double* m
    cdef double a, h, b, lumped, crossing, extent, spread
    cdef intp block, start, k
    memset(sums, 0, sizeof(sums))
    for block in range(size // LANES):
        start = LANES * block
        m = moments + start
        for k in range(LANES):
            a, h, lumped = slope[start + k], curvature[start + k], 0.5 + copysign(0.5, limit - reach[start + k])
            crossing = fabs(a * m[CROSSING * size + k] + 2 * h * m[CROSSING_MEAN * size + k])
            sums[7][k] += crossing
            sums[8][k] += a * a * m[JUMP_SQUARE * size + k]
            a, h, extent = lumped * a, lumped * h, larger(-m[LEAST * size + k], m[MOST * size + k])
            b = a + h * m[SKEWNESS * size + k]
            sums[0][k] += b * b + h * h * m[SQUARE_VARIANCE * size + k]
            sums[1][k] += b * b * (b * m[SKEWNESS * size + k] + 3 * h * m[SQUARE_VARIANCE * size + k])
            sums[2][k] += b * b * b * b * m[KURTOSIS * size + k]
            sums[3][k] += lumped * crossing
            sums[4][k] += fabs(a) * a * m[CROSSING_MEAN * size + k]
            sums[5][k] += fabs(a) * a * a * m[CROSSING_VARIANCE * size + k]
            sums[6][k] += extent * (fabs(a) + fabs(h) * extent)
    for k in range(6):
        summary[LUMP_CUMULANTS + k] = lane_sum(sums[k])
    # Jumps whose sizes are exponential, with the same two moments, come at this rate each way.
    summary[JUMP_RATE] = 2 * lane_sum(sums[7]) * lane_sum(sums[7]) / (lane_sum(sums[8]) + 1e-100)
    # A normal tail falls to 1e-13 at 7.3 standard deviations, and a skewed one later.
    spread = sqrt(summary[LUMP_CUMULANTS])
    extent = 7.3 * spread + 3 * smaller(fabs(summary[LUMP_CUMULANTS + 1]) / (spread * spread + 1e-100), spread / 2)
    summary[HIGH] = summary[LUMP_EXTENT] = smaller(extent, lane_sum(sums[6]))
    summary[LOW] = -summary[HIGH]


cdef void add_range(double a, double h, double least, double most, double* summary) noexcept nogil:
    cdef double vertex = clipped(-a / (2 * h), least, most) if h != 0 else least
    least, most, vertex = least * (a + h * least), most * (a + h * most), vertex * (a + h * vertex)
    summary[LOW] += smaller(smaller(least, most), vertex) - h
    summary[HIGH] += larger(larger(least, most), vertex) - h


def lump(
    const double[:, :, :, ::1] terms, const intp[::1] chosen, const double[:, :, ::1] moments, double threshold,
    intp most,
):
    cdef intp regions = terms.shape[1], outputs = chosen.shape[0], size = terms.shape[3], region, output, k, at = 0
    cdef double[:, :, ::1] summaries = np.empty((regions, outputs, SUMMARY))
    cdef intp[:, ::1] counts = np.zeros((regions, outputs), np.intp)
    cdef int[::1] columns = np.empty(regions * outputs * size, np.intc)
    cdef double[:, ::1] factors = np.empty((regions * outputs * size, 2)), scratch = aligned_rows(2, size)
    cdef double* reach = &scratch[0, 0]
    cdef double* summary
    cdef const double* slope
    cdef const double* curvature
    cdef const double* m
    cdef double limit
    with nogil:
        for region in range(regions):
            for output in range(outputs):
                slope, curvature = &terms[0, region, chosen[output], 0], &terms[1, region, chosen[output], 0]
                m, summary = &moments[region, 0, 0], &summaries[region, output, 0]
                measure_terms(slope, curvature, m, size, reach, &scratch[1, 0])
                limit = lumping_limit(reach, &scratch[1, 0], m, size, threshold, most, summary)
                add_cumulants(slope, curvature, reach, limit, m, size, summary)
                for k in range(size):
                    if reach[k] > limit:
                        columns[at], factors[at, 0], factors[at, 1] = <int>k, slope[k], curvature[k]
                        add_range(slope[k], curvature[k], m[LEAST * size + k], m[MOST * size + k], summary)
                        counts[region, output] += 1
                        at += 1
    return np.asarray(counts), np.array(columns[:at]), np.array(factors[:at]), np.asarray(summaries)


cdef inline intp lump_size(const double* summary, double per_cell) noexcept nogil:
    """The lump's points: its extent, and room for the differences of its density."""
    return 2 * <intp>ceil(summary[LUMP_EXTENT] * per_cell) + 7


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
    cdef intp half = law.size // 2 - 2, k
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
