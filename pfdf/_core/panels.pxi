# Arithmetic on panels. A panel holds, for each bus, LANES values of P and then of Q, or of theta and then of u.

cdef enum:
    PQ = 1
    PV = 2
    REFERENCE = 3
    BUS = 32  # doubles that a panel holds for one bus


cdef inline void subtract_blocks(
    distinct target, const double* blocks, const intp* column, intp count, const double* panel
) noexcept nogil:
    """target -= the sum of some 2 by 2 blocks, each times the bus of its column. The sum stays in registers."""
    cdef double total[BUS]
    cdef const double* source
    cdef double b0, b1, b2, b3
    cdef intp at, k
    for k in range(LANES):
        total[k], total[LANES + k] = target[k], target[LANES + k]
    for at in range(count):
        b0, b1, b2, b3 = blocks[4 * at], blocks[4 * at + 1], blocks[4 * at + 2], blocks[4 * at + 3]
        source = panel + BUS * column[at]
        for k in range(LANES):
            total[k] = total[k] - b0 * source[k] - b1 * source[LANES + k]
            total[LANES + k] = total[LANES + k] - b2 * source[k] - b3 * source[LANES + k]
    for k in range(LANES):
        target[k], target[LANES + k] = total[k], total[LANES + k]


cdef inline void multiply_block(distinct bus, double b0, double b1, double b2, double b3) noexcept nogil:
    cdef intp k
    for k in range(LANES):
        bus[k], bus[LANES + k] = b0 * bus[k] + b1 * bus[LANES + k], b2 * bus[k] + b3 * bus[LANES + k]


cdef inline void add_power(distinct bus, double p, double q, const double* amounts) noexcept nogil:
    cdef intp k
    for k in range(LANES):
        bus[k] += p * amounts[k]
        bus[LANES + k] += q * amounts[k]


cdef inline void subtract_second(
    distinct bus, double t_re, double t_im, const double* i, const double* j
) noexcept nogil:
    """bus -= T d1^2 / 2, from the first order at buses i and j."""
    cdef double re, im
    cdef intp k
    for k in range(LANES):
        re, im = i[LANES + k] + j[LANES + k], i[k] - j[k]
        re, im = (re * re - im * im) / 2, re * im
        bus[k] = bus[k] - t_re * re + t_im * im
        bus[LANES + k] = bus[LANES + k] - t_re * im - t_im * re


cdef inline void subtract_third(
    distinct bus, double t_re, double t_im, const double* i, const double* j, intp second
) noexcept nogil:
    """bus -= T d1 (d2 + d1^2 / 6). The second order lies ``second`` doubles after the first."""
    cdef double re, im, sum_re, sum_im
    cdef intp k
    for k in range(LANES):
        re, im = i[LANES + k] + j[LANES + k], i[k] - j[k]
        sum_re = i[second + LANES + k] + j[second + LANES + k] + (re * re - im * im) * (1 / 6.0)
        sum_im = i[second + k] - j[second + k] + re * im * (1 / 3.0)
        re, im = re * sum_re - im * sum_im, re * sum_im + im * sum_re
        bus[k] = bus[k] - t_re * re + t_im * im
        bus[LANES + k] = bus[LANES + k] - t_re * im - t_im * re


cdef inline void subtract_transposed(distinct target, const double* block, const double* source) noexcept nogil:
    cdef double b0 = block[0], b1 = block[2], b2 = block[1], b3 = block[3]
    cdef intp k
    for k in range(LANES):
        target[k] = target[k] - b0 * source[k] - b1 * source[LANES + k]
        target[LANES + k] = target[LANES + k] - b2 * source[k] - b3 * source[LANES + k]


cdef inline void add_projection(distinct amounts, double p, double q, const double* bus) noexcept nogil:
    """The transpose of `add_power`."""
    cdef intp k
    for k in range(LANES):
        amounts[k] += p * bus[k] + q * bus[LANES + k]


cdef inline void weigh_first(
    distinct out, double t_re, double t_im, const double* i, const double* j, const double* adjoint
) noexcept nogil:
    """out = conj(adjoint) T d1, imaginary part first."""
    cdef double re, im
    cdef intp k
    for k in range(LANES):
        re, im = i[LANES + k] + j[LANES + k], i[k] - j[k]
        re, im = t_re * re - t_im * im, t_re * im + t_im * re
        out[k], out[LANES + k] = adjoint[k] * im - adjoint[LANES + k] * re, adjoint[k] * re + adjoint[LANES + k] * im


cdef inline void add_to_bus(distinct bus, double by_angle, const double* source) noexcept nogil:
    cdef intp k
    for k in range(LANES):
        bus[k] += by_angle * source[k]
        bus[LANES + k] -= source[LANES + k]


cdef inline void add_gradient(double* a, double* b, const double* gradient) noexcept nogil:
    """Add one lane's gradient by u_a, u_b and theta_a - theta_b to its two buses."""
    a[LANES] += gradient[0]
    b[LANES] += gradient[1]
    a[0] += gradient[2]
    b[0] -= gradient[2]
