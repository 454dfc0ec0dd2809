# From the response of two buses to that of an output between them (Zhu et al. 2018, eq. 3, and one order more).

# A derivative under this share of an output's gradient is round-off. It is made 0, so that it steers nothing.
cdef double ROUND_OFF = 1e-11


ctypedef struct Derivatives:
    # Of an output, by u_a, u_b and theta_a - theta_b.
    double gradient[3]
    double hessian[3][3]
    double least


cdef Derivatives differentiate(
    const double* amplitude, const double* exponent, intp count, double linear
) noexcept nogil:
    cdef Derivatives by
    cdef const double* n
    cdef double re, im
    cdef intp term, i, j
    memset(&by, 0, sizeof(by))
    by.gradient[2] = linear
    for term in range(count):
        n = exponent + 6 * term
        for i in range(3):
            re = amplitude[2 * term] * n[2 * i] - amplitude[2 * term + 1] * n[2 * i + 1]
            im = amplitude[2 * term] * n[2 * i + 1] + amplitude[2 * term + 1] * n[2 * i]
            by.gradient[i] += re
            by.least += ROUND_OFF * (fabs(re) + fabs(im))
            for j in range(3):
                by.hessian[i][j] += re * n[2 * j] - im * n[2 * j + 1]
    return by


cdef void slopes(Derivatives by, const double* a, const double* b, intp size, distinct out) noexcept nogil:
    cdef double slope
    cdef intp k
    for k in range(size):
        slope = by.gradient[0] * a[size + k] + by.gradient[1] * b[size + k] + by.gradient[2] * (a[k] - b[k])
        out[k] = slope if fabs(slope) > by.least else 0


cdef void curvatures(Derivatives by, const double* a, const double* b, intp size, distinct out) noexcept nogil:
    cdef double u, v, angle, curvature
    cdef intp k
    for k in range(size):
        u, v, angle = a[size + k], b[size + k], a[k] - b[k]
        curvature = by.gradient[0] * a[3 * size + k] + by.gradient[1] * b[3 * size + k]
        curvature += by.gradient[2] * (a[2 * size + k] - b[2 * size + k])
        curvature += u * (by.hessian[0][0] / 2 * u + by.hessian[0][1] * v + by.hessian[0][2] * angle)
        curvature += v * (by.hessian[1][1] / 2 * v + by.hessian[1][2] * angle) + by.hessian[2][2] / 2 * angle * angle
        out[k] = curvature if fabs(curvature) > by.least else 0


def compose(
    const double[:, :, :, ::1] response, const intp[:, ::1] ends, amplitude, exponent, const double[::1] linear
):
    cdef const double[:, :, :, ::1] amplitudes = real_pairs(amplitude), exponents = real_pairs(exponent)
    cdef intp size = response.shape[3], region, output
    cdef double[:, :, :, ::1] out = np.empty((2, response.shape[0], ends.shape[0], size))
    cdef const double* a
    cdef const double* b
    cdef Derivatives by
    with nogil:
        for region in range(response.shape[0]):
            for output in range(ends.shape[0]):
                by = differentiate(
                    &amplitudes[region, output, 0, 0], &exponents[output, 0, 0, 0], exponents.shape[1], linear[output]
                )
                a, b = &response[region, ends[output, 0], 0, 0], &response[region, ends[output, 1], 0, 0]
                slopes(by, a, b, size, &out[0, region, output, 0])
                if response.shape[2] > 2:
                    curvatures(by, a, b, size, &out[1, region, output, 0])
                else:
                    memset(&out[1, region, output, 0], 0, size * sizeof(double))
    return np.asarray(out)
