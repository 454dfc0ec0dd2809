# The modulus of a complex sum, such as an apparent power, as a function of one real sum and a normal noise.
#
# Far from zero a modulus is a projection. So the real sum is the projection on the direction in which the tail lies
# farthest out, and the rest of the complex number is regressed on it.

cdef enum:
    PARTS = 4  # the real and the imaginary part at each of two ends


ctypedef struct Parts:
    intp count
    double mean[PARTS]
    double covariance[PARTS][PARTS]


cdef Parts measure_parts(
    const Formula* ends, intp count, Response response, const double* skewness, double* rows
) noexcept nogil:
    """Write each part's regression on every column in a row of its own. One more row is work space."""
    cdef Parts parts
    cdef intp size = response.size, part, other, k
    cdef double* curvature = rows + PARTS * size
    cdef double* row
    parts.count = 2 * count
    for part in range(parts.count):
        row = rows + part * size
        parts.mean[part] = compose(turned(ends[part // 2], -1j if part % 2 else 1), response, row, curvature)
        for k in range(size if response.curved else 0):
            row[k] += curvature[k] * skewness[k]
        for other in range(part + 1):
            parts.covariance[part][other] = parts.covariance[other][part] = dot(row, rows + other * size, size)
    return parts


cdef double farthest_tail(const Parts* parts, intp re, double* direction) noexcept nogil:
    """Find the direction in which one end's ellipse of variance lies farthest from zero. Return how far that is."""
    cdef intp im = re + 1
    cdef double xx = parts.covariance[re][re], xy = parts.covariance[re][im], yy = parts.covariance[im][im]
    cdef double angle = atan2(2 * xy, xx - yy) / 2, x = cos(angle), y = sin(angle), pull_x, pull_y, far, reach = 0
    if parts.mean[re] * x + parts.mean[im] * y < 0:
        x, y = -x, -y
    for _ in range(4):
        pull_x, pull_y = xx * x + xy * y, xy * x + yy * y
        far = TAIL_SCORE / sqrt(larger(pull_x * x + pull_y * y, 1e-200))
        pull_x, pull_y = parts.mean[re] + far * pull_x, parts.mean[im] + far * pull_y
        reach = sqrt(pull_x * pull_x + pull_y * pull_y)
        if reach > 0:
            x, y = pull_x / reach, pull_y / reach
    direction[0], direction[1] = x, y
    return reach


cdef double regress(const Parts* parts, const double* weights, double* regression) noexcept nogil:
    """Write the regression of every part on a weighted sum of them. Return that sum's standard deviation."""
    cdef double variance = 0, whole = 0
    cdef intp i, j
    for i in range(parts.count):
        regression[i] = 0
        for j in range(parts.count):
            regression[i] += parts.covariance[i][j] * weights[j]
        variance, whole = variance + regression[i] * weights[i], whole + parts.covariance[i][i]
    # What is left of the variance where the parts cancel is round-off.
    variance = variance if variance > 1e-12 * whole else 0
    for i in range(parts.count):
        regression[i] = regression[i] / variance if variance else 0
    return sqrt(variance)


cdef Formula fit_lines(
    const Formula* ends, intp count, Response response, const double* skewness, double* rows, double* lines,
    double* noise,
) noexcept nogil:
    """Write the line of each end, the heavier first, and the slopes of the noise. Return the projection's formula."""
    cdef Parts parts = measure_parts(ends, count, response, skewness, rows)
    cdef double[PARTS] along = [0, 0, 0, 0], across = [0, 0, 0, 0], with_sum, with_noise
    cdef double reach = farthest_tail(&parts, 0, along), shared, spread
    cdef intp heavier = count > 1 and farthest_tail(&parts, 2, along + 2) > reach * (1 + 1e-9), re = 2 * heavier, part
    cdef double* line
    along[2 - re] = along[3 - re] = 0
    across[re], across[re + 1] = -along[re + 1], along[re]
    if regress(&parts, along, with_sum) == 0:
        memcpy(with_sum, along, sizeof(along))
    shared = with_sum[re] * across[re] + with_sum[re + 1] * across[re + 1]
    across[re], across[re + 1] = across[re] - shared * along[re], across[re + 1] - shared * along[re + 1]
    spread = regress(&parts, across, with_noise)
    for part in range(parts.count):
        line = lines + LINE * (part // 2 != heavier) + part % 2
        line[OFFSET], line[ALONG], line[ACROSS] = parts.mean[part], with_sum[part], with_noise[part] * spread
    memset(noise, 0, response.size * sizeof(double))
    for part in range(re, re + 2 * (spread > 0)):
        add_weighted(noise, across[part] / spread, rows + part * response.size, response.size)
    return turned(ends[heavier], along[re] - 1j * along[re + 1])
