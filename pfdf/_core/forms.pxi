# An output as a function of one or two nodes, and its Taylor series.
#
# A product is z_a * conj(c z_a + d z_b), for nodes a and b. Every output has two, the second with a and b swapped.

cdef enum:
    MODULUS = 0  # of z_a
    ARGUMENT = 1  # of z_a, as a change from its given value
    REAL_PART = 2  # of the first product
    IMAGINARY_PART = 3
    SIZE = 4  # the modulus of the first product
    GREATER_SIZE = 5  # the greater modulus of the two
    GIVEN = 6  # the real part of a row of responses that the caller wrote


ctypedef struct Complex:
    double re
    double im


cdef inline Complex number(double re, double im) noexcept nogil:
    cdef Complex z
    z.re, z.im = re, im
    return z


cdef inline Complex times(Complex x, Complex y) noexcept nogil:
    return number(x.re * y.re - x.im * y.im, x.re * y.im + x.im * y.re)


cdef inline Complex times_conjugate(Complex x, Complex y) noexcept nogil:
    return number(x.re * y.re + x.im * y.im, x.im * y.re - x.re * y.im)


cdef inline Complex over(Complex x, Complex y) noexcept nogil:
    cdef double norm = y.re * y.re + y.im * y.im
    return times_conjugate(x, number(y.re / norm, y.im / norm))


cdef inline Complex plus(Complex x, Complex y) noexcept nogil:
    return number(x.re + y.re, x.im + y.im)


ctypedef struct Form:
    # value + gradient . (change of a, change of b) + the quadratic terms below.
    double value
    double gradient[4]
    double re_re, im_im, re_im  # of the change of a with itself
    double dot, cross  # the real and imaginary part of (change of a) * conj(change of b)


cdef Form product_form(Complex a, Complex b, Complex c, Complex d, Complex direction) noexcept nogil:
    """The component of a product along a direction in the complex plane."""
    cdef Form form
    cdef Complex ab = times_conjugate(a, b)
    c, d = times(direction, c), times(direction, d)
    form.value = c.re * (a.re * a.re + a.im * a.im) + d.re * ab.re + d.im * ab.im
    form.gradient[0] = 2 * c.re * a.re + d.re * b.re - d.im * b.im
    form.gradient[1] = 2 * c.re * a.im + d.re * b.im + d.im * b.re
    form.gradient[2] = d.re * a.re + d.im * a.im
    form.gradient[3] = d.re * a.im - d.im * a.re
    form.re_re, form.im_im, form.re_im, form.dot, form.cross = c.re, c.re, 0, d.re, d.im
    return form


cdef Form node_form(intp kind, Complex a, double scale, double given) noexcept nogil:
    cdef Form form
    cdef double size = hypot(a.re, a.im)
    cdef Complex inverse, square
    memset(&form, 0, sizeof(form))
    form.value = given
    if kind == GIVEN:
        form.gradient[0] = 1
    elif size > 0 and kind == MODULUS:
        form.gradient[0], form.gradient[1] = scale * a.re / size, scale * a.im / size
        scale /= 2 * size * size * size
        form.re_re, form.im_im, form.re_im = scale * a.im * a.im, scale * a.re * a.re, -2 * scale * a.re * a.im
    elif size > 0:
        inverse = over(number(1, 0), a)
        square = times(inverse, inverse)
        form.gradient[0], form.gradient[1] = scale * inverse.im, scale * inverse.re
        form.re_re, form.im_im, form.re_im = -scale * square.im / 2, scale * square.im / 2, -scale * square.re
    return form


cdef inline double linear_part(const Form* form, Complex a, Complex b) noexcept nogil:
    return form.gradient[0] * a.re + form.gradient[1] * a.im + form.gradient[2] * b.re + form.gradient[3] * b.im


cdef inline double quadratic_part(const Form* form, Complex a, Complex b) noexcept nogil:
    return (
        a.re * (form.re_re * a.re + form.re_im * a.im + form.dot * b.re - form.cross * b.im)
        + a.im * (form.im_im * a.im + form.dot * b.im + form.cross * b.re)
    )


cdef inline void quadratic_gradient(const Form* form, Complex a, Complex b, double* out) noexcept nogil:
    out[0] = 2 * form.re_re * a.re + form.re_im * a.im + form.dot * b.re - form.cross * b.im
    out[1] = 2 * form.im_im * a.im + form.re_im * a.re + form.dot * b.im + form.cross * b.re
    out[2] = form.dot * a.re + form.cross * a.im
    out[3] = form.dot * a.im - form.cross * a.re


cdef void slopes(Form form, const double* a, const double* b, intp size, distinct out) noexcept nogil:
    """An output's first-order response to each column, from those of its nodes."""
    cdef intp k
    for k in range(size):
        out[k] = linear_part(&form, number(a[k], a[size + k]), number(b[k], b[size + k]))


cdef void curvatures(Form form, const double* a, const double* b, intp size, distinct out) noexcept nogil:
    """An output's second-order response to each column."""
    cdef intp k
    slopes(form, a + 2 * size, b + 2 * size, size, out)
    for k in range(size):
        out[k] += quadratic_part(&form, number(a[k], a[size + k]), number(b[k], b[size + k]))


cdef inline double second_coefficient(const Form* form, const Complex* a, const Complex* b) noexcept nogil:
    """Along a path whose nodes have the series a[0] t + a[1] t^2, and likewise b."""
    return linear_part(form, a[1], b[1]) + quadratic_part(form, a[0], b[0])


cdef double cubic_part(const Form* form, intp kind, Complex z, Complex change) noexcept nogil:
    """The output's own third-order term. A product has none."""
    cdef Complex step = over(change, z) if kind == MODULUS or kind == ARGUMENT else number(0, 0)
    if kind == MODULUS:
        return -quadratic_part(form, change, change) * step.re
    return linear_part(form, times(times(step, step), change), step) / 3


ctypedef struct Heading:
    Complex direction  # a unit vector
    double reach  # how far from zero the product lies, at TAIL_SCORE


cdef double TAIL_SCORE = 2.75


cdef Heading farthest_heading(Complex mean, double re_re, double re_im, double im_im) noexcept nogil:
    """Find where a product's ellipse of variance lies farthest from zero: there its modulus is a projection."""
    cdef Heading heading
    cdef double angle = atan2(2 * re_im, re_re - im_im) / 2, spread
    cdef Complex e, pull
    cdef intp _
    e = number(cos(angle), sin(angle))
    if times_conjugate(mean, e).re < 0:
        e = number(-e.re, -e.im)
    for _ in range(4):
        pull = number(re_re * e.re + re_im * e.im, re_im * e.re + im_im * e.im)
        spread = sqrt(larger(times_conjugate(pull, e).re, 1e-300))
        pull = number(mean.re + TAIL_SCORE * pull.re / spread, mean.im + TAIL_SCORE * pull.im / spread)
        heading.reach = sqrt(pull.re * pull.re + pull.im * pull.im)
        if heading.reach > 0:
            e = number(pull.re / heading.reach, pull.im / heading.reach)
    heading.direction = e
    return heading


cdef void far_product(Complex a, const Complex* near, const Complex* far, Complex* terms) noexcept nogil:
    """Express the far product by the near one, s, at a fixed modulus of z_a.

    It is terms[0] + terms[1] s + terms[2] conj(s) + terms[3] |s|^2.
    """
    cdef double norm = a.re * a.re + a.im * a.im
    # With z_a real, z_b = (b0 norm + b1 conj(s)) / z_a, and the far product's second factor likewise has i0 and i1.
    cdef Complex b1 = over(number(1, 0), near[1])
    cdef Complex b0 = times(number(-near[0].re, -near[0].im), b1)
    cdef Complex i0 = plus(times(far[0], b0), far[1]), i1 = times(far[0], b1)
    terms[0] = times(times_conjugate(b0, i0), number(norm, 0))
    terms[1], terms[2] = times_conjugate(b0, i1), times_conjugate(b1, i0)
    terms[3] = times(times_conjugate(b1, i1), number(1 / norm, 0))
