# From the response of two buses to that of an output between them (Zhu et al. 2018, eq. 3, and two orders more).
#
# An output's variables are u_a, u_b and theta_a - theta_b. For a change of those, it is
#
#     Re sum over two terms of amplitude exp(exponent . change) + linear change[2]

# A derivative under this share of an output's gradient is round-off. It is made 0, so that it steers nothing.
cdef double ROUND_OFF = 1e-11


ctypedef struct Formula:
    double complex amplitude[2]
    double complex exponent[2][3]
    double linear


ctypedef struct Derivatives:
    # Of an output, by its variables.
    double gradient[3]
    double hessian[3][3]
    double least


ctypedef struct Response:
    # Of the buses a and b: rows of `size` columns, for theta and u, and again for their second order if `curved`.
    const double* a
    const double* b
    intp size
    bint curved


cdef inline double complex power_of(const Formula* output, intp term, const double* change) noexcept nogil:
    return (
        output.exponent[term][0] * change[0] + output.exponent[term][1] * change[1]
        + output.exponent[term][2] * change[2]
    )


cdef void move_to(Formula* output, const double* variables) noexcept nogil:
    """Turn the coefficients of a formula into its amplitudes at some values of the variables."""
    cdef double complex power
    cdef intp term
    for term in range(2):
        power = power_of(output, term, variables)
        output.amplitude[term] = output.amplitude[term] * exp(power.real)
        if power.imag != 0:
            output.amplitude[term] = output.amplitude[term] * (cos(power.imag) + 1j * sin(power.imag))


cdef inline Formula turned(Formula output, double complex factor) noexcept nogil:
    output.amplitude[0], output.amplitude[1] = factor * output.amplitude[0], factor * output.amplitude[1]
    return output


cdef Derivatives differentiate(const Formula* output) noexcept nogil:
    cdef Derivatives by
    cdef double complex first
    cdef intp term, i, j
    memset(&by, 0, sizeof(by))
    by.gradient[2] = output.linear
    for term in range(2):
        for i in range(3):
            first = output.amplitude[term] * output.exponent[term][i]
            by.gradient[i] += first.real
            by.least += ROUND_OFF * (fabs(first.real) + fabs(first.imag))
            for j in range(3):
                by.hessian[i][j] += (first * output.exponent[term][j]).real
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


cdef double compose(Formula output, Response response, double* slope, double* curvature) noexcept nogil:
    """Write an output's slope and curvature by each column. Return the mean of its exponentials."""
    cdef Derivatives by = differentiate(&output)
    cdef double value = output.amplitude[0].real + output.amplitude[1].real
    slopes(by, response.a, response.b, response.size, slope)
    if not response.curved:
        memset(curvature, 0, response.size * sizeof(double))
        return value
    curvatures(by, response.a, response.b, response.size, curvature)
    return value + total_of(curvature, response.size)


cdef (double, double) higher_orders(const Formula* output, const double* path) noexcept nogil:
    """Return an output's second and third order along a path, which has three orders of its variables."""
    cdef double second = output.linear * path[5], third = output.linear * path[8]
    cdef double complex d1, d2, d3
    cdef intp term
    for term in range(2):
        d1, d2, d3 = power_of(output, term, path), power_of(output, term, path + 3), power_of(output, term, path + 6)
        second += (output.amplitude[term] * (d2 + d1 * d1 * 0.5)).real
        third += (output.amplitude[term] * (d3 + d1 * (d2 + d1 * d1 * (1 / 6.0)))).real
    return second, third
