# An output is a sum of terms, slope x + curvature (x^2 - 1), one for each column x of the inputs. The few large terms
# are kept for the convolution. The many small ones are lumped into one, by their cumulants.

cdef enum:
    # The rows of `moments`, as in `pfdf.analytic.partition.blocks.Moments`.
    SKEWNESS, KURTOSIS, SQUARE_VARIANCE, LEAST, MOST, REACH, SQUARE_REACH, KEPT, SMOOTHNESS
    CROSSING, CROSSING_MEAN, CROSSING_VARIANCE, JUMP_SQUARE

cdef enum:
    # The columns of a summary, as in `pfdf.analytic.convolution.lumping.Summary`.
    VARIANCE, SMOOTH_VARIANCE, LOW, HIGH, JUMP_RATE, LUMP_EXTENT, LUMP_CUMULANTS
    LUMP_CROSSINGS = LUMP_CUMULANTS + 3
    SUMMARY = LUMP_CROSSINGS + 3

cdef enum:
    PANEL_COLUMNS = 192  # `products` takes this many columns at a time, so that its states stay in the first cache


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


def lump(const double[:, :, :, ::1] terms, const double[:, :, ::1] moments, double threshold, intp most):
    cdef intp regions = terms.shape[1], outputs = terms.shape[2], size = terms.shape[3], region, output, k, at = 0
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
                slope, curvature, m = &terms[0, region, output, 0], &terms[1, region, output, 0], &moments[region, 0, 0]
                summary = &summaries[region, output, 0]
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


cdef inline void add_products(const double* row, const double* x, intp size, distinct total) noexcept nogil:
    """Add the products of a row with LANES states. ``x`` is columns by lanes."""
    cdef double even[LANES]
    cdef double odd[LANES]
    cdef intp pair, k
    for k in range(LANES):
        even[k] = odd[k] = 0
    for pair in range(size // 2):
        for k in range(LANES):
            even[k] += row[2 * pair] * x[2 * LANES * pair + k]
            odd[k] += row[2 * pair + 1] * x[2 * LANES * pair + LANES + k]
    for k in range(LANES):
        total[k] += even[k] + odd[k]


def products(const double[:, :, ::1] rows, const intp[::1] region, const double[:, ::1] x):
    cdef double[:, ::1] out = np.empty((rows.shape[1], x.shape[0])), totals = np.empty((rows.shape[1], LANES))
    cdef double[:, ::1] panel = aligned_rows(PANEL_COLUMNS, LANES)
    cdef const intp[::1] order = np.argsort(region, kind="stable")
    cdef intp first = 0, used, own, part, start, size, output, column, k
    with nogil:
        while first < x.shape[0]:
            own, used = region[order[first]], 1
            while used < LANES and first + used < x.shape[0] and region[order[first + used]] == own:
                used += 1
            totals[:, :] = 0
            for part in range((x.shape[1] + PANEL_COLUMNS - 1) // PANEL_COLUMNS):
                start = PANEL_COLUMNS * part
                size = min(<intp>PANEL_COLUMNS, x.shape[1] - start)
                for k in range(used):
                    for column in range(size):
                        panel[column, k] = x[order[first + k], start + column]
                for output in range(rows.shape[1]):
                    add_products(&rows[own, output, start], &panel[0, 0], size, &totals[output, 0])
            for output in range(rows.shape[1]):
                for k in range(used):
                    out[output, order[first + k]] = totals[output, k]
            first += used
    return np.asarray(out)


def crossing_rates(
    const double[:, :, ::1] slope, const double[:, :, ::1] change, const double[:, ::1] weight, double step
):
    cdef double[:, :, ::1] out = np.empty((4, slope.shape[0], slope.shape[1]))
    cdef double rates[4]
    cdef intp region, output, k
    with nogil:
        for region in range(slope.shape[0]):
            for output in range(slope.shape[1]):
                add_rates(
                    &slope[region, output, 0], &change[region, output, 0], &weight[region, 0], slope.shape[2], step,
                    rates,
                )
                for k in range(4):
                    out[k, region, output] = rates[k]
    return np.asarray(out)


cdef void add_rates(
    const double* slope, const double* change, const double* weight, intp size, double step, double* rates
) noexcept nogil:
    cdef double sums[4][LANES]
    cdef double a, b, w
    cdef intp block, k
    memset(sums, 0, sizeof(sums))
    for block in range(size // LANES):
        for k in range(LANES):
            a, b, w = slope[LANES * block + k], change[LANES * block + k], weight[LANES * block + k]
            sums[0][k] += w * sqrt((a - step * b) * (a - step * b) + 2 * b * b)
            sums[1][k] += w * sqrt(a * a + 2 * b * b)
            sums[2][k] += w * sqrt((a + step * b) * (a + step * b) + 2 * b * b)
            sums[3][k] += w * fabs(a)
    for k in range(4):
        rates[k] = lane_sum(sums[k])
