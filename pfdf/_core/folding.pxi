# Measure the terms of a sum, and fold the small ones into one. Each term is slope x + curvature (x^2 - variance).


cdef void measure_terms(
    const double* slope, const double* curvature, const double* moments, intp size, distinct reach, distinct variance
) noexcept nogil:
    cdef double a, h
    cdef intp k
    for k in range(size):
        a, h = slope[k], curvature[k]
        reach[k] = fabs(a) * moments[REACH * size + k] + fabs(h) * moments[SQUARE_REACH * size + k]
        reach[k] += moments[FORCED * size + k]
        variance[k] = (
            a * (a * moments[VARIANCE * size + k] + 2 * h * moments[THIRD * size + k])
            + h * h * moments[SQUARE_VARIANCE * size + k]
        )


cdef double smoothing(
    const double* reach, const double* variance, const double* smoothness, intp size, double limit
) noexcept nogil:
    """The variance that blurs a small term: all that is folded, and the smooth share of what is kept."""
    cdef double total[LANES]
    cdef double folded
    cdef intp block, start, k
    memset(total, 0, sizeof(total))
    for block in range(size // LANES):
        start = LANES * block
        for k in range(LANES):
            folded = 0.5 + copysign(0.5, limit - reach[start + k])
            total[k] += variance[start + k] * larger(smoothness[start + k], folded)
    return larger(lane_sum(total), 0)


cdef intp count_over(const double* reach, intp size, double limit) noexcept nogil:
    cdef intp k, count = 0
    for k in range(size):
        count += reach[k] > limit
    return count


cdef void fold_terms(
    const double* slope, const double* curvature, const double* variance, const double* moments, intp size, Sum* total
) noexcept nogil:
    """Add up the cumulants of the terms, and the matching series of their crossing frequency."""
    cdef double sums[9][LANES]
    cdef const double* m
    cdef double a, h, aa, size_of_a
    cdef intp block, start, k
    memset(sums, 0, sizeof(sums))
    for block in range(size // LANES):
        start = LANES * block
        m = moments + start
        for k in range(LANES):
            a, h = slope[start + k], curvature[start + k]
            aa, size_of_a = a * a, fabs(a)
            sums[0][k] += variance[start + k]
            sums[1][k] += aa * (a * m[THIRD * size + k] + 3 * h * m[SQUARE_VARIANCE * size + k]) + h * h * (
                3 * a * m[MIXED_THIRD * size + k] + h * m[SQUARE_THIRD * size + k]
            )
            sums[2][k] += aa * (
                aa * m[FOURTH * size + k] + 24 * h * h * m[VARIANCE * size + k] * m[SQUARE_VARIANCE * size + k]
            )
            sums[3][k] += m[EXTENT * size + k] * (size_of_a + fabs(h) * m[EXTENT * size + k])
            sums[4][k] += size_of_a * m[CROSSING * size + k] + 2 * h * copysign(1, a) * m[(CROSSING + 1) * size + k]
            sums[5][k] += size_of_a * a * m[(CROSSING + 1) * size + k]
            sums[6][k] += size_of_a * aa * m[(CROSSING + 2) * size + k]
            sums[7][k] += size_of_a * aa * a * m[(CROSSING + 3) * size + k]
            sums[8][k] += aa * m[JUMP * size + k]
    for k in range(3):
        total.rest[k] = lane_sum(sums[k])
    for k in range(4):
        total.rest_crossing[k] = lane_sum(sums[4 + k])
    total.rest[0] = larger(total.rest[0], 0)
    total.rest_bound = lane_sum(sums[3])
    total.crossing += total.rest_crossing[0]
    total.jump += lane_sum(sums[8])
    total.width += 2 * rest_extent(total)


cdef inline double rest_extent(const Sum* total) noexcept nogil:
    """How far the folded terms reach with a probability over the floor."""
    cdef double spread = sqrt(total.rest[0])
    if spread == 0:
        return 0
    return smaller(total.rest_bound, spread * (7.3 + 3 * smaller(fabs(total.rest[1] / total.rest[0]) / spread, 0.5)))


cdef void rest_density(double variance, double third, double fourth, intp half, double* density) noexcept nogil:
    """Tabulate a law of mean 0, given by its cumulants, at the whole numbers from -half to half (Edgeworth)."""
    cdef double spread = sqrt(variance), skew, excess, ratio, step, z, zz, series, total = 0
    cdef intp k
    memset(density, 0, (2 * half + 1) * sizeof(double))
    if variance < 0.6:
        density[half - 1], density[half], density[half + 1] = variance / 2, 1 - variance, variance / 2
        return
    skew, excess = clipped(third / variance / spread, -1, 1), clipped(fourth / variance / variance, -1, 2)
    ratio, step, density[half] = exp(-0.5 / variance), exp(-1 / variance), 1
    for k in range(1, half + 1):
        density[half - k] = density[half + k] = density[half + k - 1] * ratio
        ratio *= step
    for k in range(2 * half + 1):
        z = <int>(k - half) / spread
        zz = z * z
        series = skew / 6 * z * (zz - 3) + excess / 24 * (zz * (zz - 6) + 3)
        series += skew * skew / 72 * (zz * (zz * (zz - 15) + 45) - 15)
        # Where the series would turn negative, it goes on as a positive tail with the same slope.
        step = larger(-0.5 - series, 0)
        density[k] *= larger(1 + series, 0.5) / (1 + step * (2 + step * (2 + step * (4 / 3.0 + step))))
    for k in range(2 * half + 1):
        total += density[k]
    for k in range(2 * half + 1):
        density[k] /= total


cdef void rest_steps(const double* series, const double* density, intp size, bint smooth, double* steps) noexcept nogil:
    """The incremental frequency of the folded terms: differences of their density, which has 3 zeros at each end.

    A central difference adds a quarter of a cell's square to the variance, which a ``smooth`` density can give back.
    """
    cdef double c0 = series[0] / 2, c1 = series[1], c2 = (series[2] - smooth * series[0] / 4) / 4, c3 = series[3] / 6
    cdef const double* g
    cdef intp k
    for k in range(size - 2):
        g = density + k
        steps[k + 1] = c0 * (g[2] - g[0]) - c1 * (g[2] - 2 * g[1] + g[0])
    for k in range(size - 4):
        g = density + k
        steps[k + 2] += c2 * (g[4] - 2 * g[3] + 2 * g[1] - g[0]) - c3 * (g[4] - 4 * g[3] + 6 * g[2] - 4 * g[1] + g[0])


cdef void crossing_rates(
    const double* slope, const double* change, const double* crossing, intp size, double spread, double* rates
) noexcept nogil:
    """The rate of jumps times their size: in the low tail, the middle and the high tail, then with fixed slopes."""
    cdef double sums[4][LANES]
    cdef double a, r, blur, weight, tail = TAIL_SCORE
    cdef intp block, k
    memset(sums, 0, sizeof(sums))
    for block in range(size // LANES):
        for k in range(LANES):
            a, r, weight = slope[LANES * block + k], spread * change[LANES * block + k], crossing[LANES * block + k]
            blur = 2 * r * r  # curvature across the steepest direction moves the slopes in every state
            sums[0][k] += weight * sqrt((a - tail * r) * (a - tail * r) + blur)
            sums[1][k] += weight * sqrt(a * a + blur)
            sums[2][k] += weight * sqrt((a + tail * r) * (a + tail * r) + blur)
            sums[3][k] += weight * fabs(a)
    for k in range(4):
        rates[k] = lane_sum(sums[k])
