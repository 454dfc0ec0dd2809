# Each output of a region as a sum of independent terms, and a monotone bend of that sum.
#
#     output = mean + bend(sum of slope x + curvature (x^2 - variance))
#
# The few large terms are kept for the convolution. The others are folded into one, by their cumulants.

cdef enum:
    # The rows of `moments`, which has a column for each x. Write q for x^2 - variance.
    VARIANCE = 0
    FORCED = 1  # huge for a column that must be kept
    THIRD = 2
    FOURTH = 3  # the cumulant
    SQUARE_VARIANCE = 4  # the mean of q^2
    MIXED_THIRD = 5  # of x q^2
    SQUARE_THIRD = 6  # of q^3
    REACH = 7  # the 16th root of the 16th moment, which sees rare large values
    SQUARE_REACH = 8
    EXTENT = 9
    SMOOTHNESS = 10  # the share of the variance that is smooth enough to hide a smaller term's shape
    JUMP = 11  # the rate of jumps times their square
    CROSSING = 12  # four rows: the series of the crossing frequency's transform over the characteristic function

cdef double LEAST_SLOPE = 0.12  # the bend goes on straight where its slope has fallen to this
cdef double MOST_SQUARE = 0.3, MOST_CUBE = 0.03, MOST_TWIST = 0.4  # for a sum of standard deviation 1
cdef double NOISE = 1e-13  # a spread below this share of the output's gradient is round-off


ctypedef struct Sum:
    double mean, variance
    double width  # about the range of the terms
    double square, cube, low, high  # the bend is z + square z^2 + cube z^3 from low to high, and straight beyond
    # Other inputs turn the sum's direction: z is multiplied by 1 + twist * a standard normal, and the crossings by
    # 1 + turns[0] + turns[1] z + turns[2] z^2.
    double twist
    double turns[3]
    intp terms
    # The folded terms: cumulants, a hard bound, and the series of their crossing frequency.
    double rest[3]
    double rest_bound
    double rest_crossing[4]
    double crossing, jump  # the rate of jumps times their size, and times its square, over all terms
    # For a modulus, the part across the sum's direction is across + tilt z + bow (z^2 - variance) + noise.
    bint folds, two_ended
    double across, tilt, bow, noise, noise_crossing
    Complex direction
    Complex far[4]


cdef inline double round_off(const Form* form) noexcept nogil:
    return NOISE * (fabs(form.gradient[0]) + fabs(form.gradient[1]))


cdef inline double bend(const Sum* total, double z) noexcept nogil:
    cdef double t = clipped(z, total.low, total.high)
    return t + t * t * (total.square + t * total.cube) + (z - t) * (1 + t * (2 * total.square + 3 * t * total.cube))


cdef double bend_limit(const Sum* total, double step) noexcept nogil:
    cdef double z = 0
    cdef intp _
    for _ in range(24):
        if 1 + (z + step) * (2 * total.square + 3 * (z + step) * total.cube) < LEAST_SLOPE:
            break
        z += step
    return z


cdef inline double squared_size(const Sum* total, double along, double across) noexcept nogil:
    cdef Complex s = times(total.direction, number(along, across))
    cdef double near = along * along + across * across
    cdef Complex far = plus(plus(total.far[0], times(total.far[1], s)), times_conjugate(total.far[2], s))
    far = number(far.re + near * total.far[3].re, far.im + near * total.far[3].im)
    # Losses do not outgrow the product itself, but their formula would, far beyond any solution.
    return clipped(far.re * far.re + far.im * far.im, near, 4 * (near + total.far[0].re ** 2 + total.far[0].im ** 2))


cdef inline double typical_level(const Sum* total) noexcept nogil:
    return sqrt(squared_size(total, total.mean, total.across)) if total.folds else total.mean


cdef inline double across_at(const Sum* total, double z) noexcept nogil:
    return total.across + total.tilt * z + total.bow * (smaller(z * z, 25 * total.variance) - total.variance)
