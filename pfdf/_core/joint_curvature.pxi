# The curvature between an output's inputs, from its series along its steepest direction: the transform, the rotation
# and the gain of `analytic/expansion/terms.py`. `direction` is the slopes over their length, the `spread`.

# Bounds on the transform of a sum whose standard deviation is 1. Past them the series has stopped converging.
cdef double MOST_SQUARE = 0.3, MOST_CUBE = 0.03
# The transform goes on straight from where its slope has fallen to this, or from this many standard deviations.
cdef double LEAST_SLOPE = 0.12, FARTHEST = 6.0
# The greatest rotation, which keeps 1 + rotation * noise positive at the three points where it is read.
cdef double MOST_ROTATION = 0.4


cdef Transform fit_transform(
    const double* shares, distinct curvature, intp size, double spread, double second, double third
) noexcept nogil:
    """Match the second and third order. The square's own part comes out of each curvature, by its share of variance."""
    cdef double own = dot(curvature, shares, size), alone = dot(shares, shares, size), per_spread = inverse(spread)
    # In standard deviations. Where one column makes the whole sum, nothing lies between columns, and the square is 0.
    cdef double square = (second - own) * per_spread * (1 - alone) / ((1 - alone) * (1 - alone) + 1e-3)
    square = clipped(square, -MOST_SQUARE, MOST_SQUARE)
    cdef double cube = (third - 2 * square * own) * per_spread + 2 * square * square * alone
    cube = clipped(cube, -MOST_CUBE, MOST_CUBE)
    add_weighted(curvature, -square * spread, shares, size)
    # One over the nearest z on each side of 0 where the slope has fallen to its least.
    cdef double fall = 1 - LEAST_SLOPE, discriminant = square * square - 3 * fall * cube, low = 0, high = 0
    if discriminant > 0:
        low, high = (-sqrt(discriminant) - square) / fall, (sqrt(discriminant) - square) / fall
    low, high = smaller(low, -1 / FARTHEST), larger(high, 1 / FARTHEST)
    return Transform(square * per_spread, cube * per_spread * per_spread, spread / low, spread / high)


cdef double fit_rotation(
    const double* direction, const double* curvature, distinct change, intp size, double spread
) noexcept nogil:
    """Leave in the change of the slopes what the curvatures and the transform do not give. Return its relative size."""
    cdef double rotation
    cdef intp k
    for k in range(size):
        change[k] -= 2 * curvature[k] * direction[k]
    add_weighted(change, -dot(change, direction, size), direction, size)
    rotation = sqrt(dot(change, change, size)) * inverse(spread)
    for k in range(size if rotation > MOST_ROTATION else 0):
        change[k] *= MOST_ROTATION / rotation
    return smaller(rotation, MOST_ROTATION)


cdef void fit_gain(
    const double* slope, const double* change, const double* crossing, intp size, double share, double* gain
) noexcept nogil:
    """Write a ``share`` of the parabola through the size of the jumps, at the mean and in both tails, less 1."""
    cdef double sums[3][LANES]
    cdef double a, b, w, low, middle, high, fixed = absolute_dot(slope, crossing, size)
    cdef intp block, k
    memset(sums, 0, sizeof(sums))
    for block in range(size // LANES):
        for k in range(LANES):
            a, b, w = slope[LANES * block + k], change[LANES * block + k], crossing[LANES * block + k]
            low, high = a - TAIL_SCORE * b, a + TAIL_SCORE * b
            sums[0][k] += w * sqrt(low * low + 2 * b * b)
            sums[1][k] += w * sqrt(a * a + 2 * b * b)
            sums[2][k] += w * sqrt(high * high + 2 * b * b)
    low, middle, high, share = lane_sum(sums[0]), lane_sum(sums[1]), lane_sum(sums[2]), share * inverse(fixed)
    gain[0], gain[1] = share * (middle - fixed), share * (high - low) / (2 * TAIL_SCORE)
    gain[2] = share * (high + low - 2 * middle) / (2 * TAIL_SCORE * TAIL_SCORE)
