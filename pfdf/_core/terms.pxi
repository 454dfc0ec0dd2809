# What the expansion hands to the convolution, as `pfdf.analytic.expansion.terms.Expansion` describes it.

cdef enum:
    # The rows of `moments`, as in `pfdf.analytic.partition.blocks.Moments`.
    SKEWNESS, KURTOSIS, SQUARE_VARIANCE, LEAST, MOST, REACH, SQUARE_REACH, KEPT, SMOOTHNESS
    CROSSING, CROSSING_MEAN, CROSSING_VARIANCE, JUMP_SQUARE

cdef enum:
    # The columns of a line: three complex numbers.
    OFFSET = 0
    ALONG = 2
    ACROSS = 4
    LINE = 6


ctypedef struct Transform:
    # v = z + square z^2 + cube z^3 from low to high, and straight beyond.
    double square, cube, low, high


cdef inline double transformed(Transform by, double z) noexcept nogil:
    cdef double t = clipped(z, by.low, by.high)
    return t + t * t * (by.square + t * by.cube) + (z - t) * (1 + t * (2 * by.square + 3 * t * by.cube))


cdef inline double modulus_at(const double* line, double v, double noise) noexcept nogil:
    cdef double re = line[OFFSET] + line[ALONG] * v + line[ACROSS] * noise
    cdef double im = line[OFFSET + 1] + line[ALONG + 1] * v + line[ACROSS + 1] * noise
    return sqrt(re * re + im * im)
