# The terms that are kept: their states, values and incremental frequency.

cdef enum:
    # The columns of `Pieces.layout`.
    INSIDE, STATES, WIDTH, TABLE_AT, STATE_AT, EDGE_AT, EDGES


@cython.final
cdef class Pieces:
    """Blocks of the states of inputs, as `pfdf.analytic.pieces.pack` lays them out."""

    cdef const intp[:, ::1] layout
    cdef const double[:, ::1] bounds
    cdef const double[::1] table, probability, steps, rate
    cdef const int[:, ::1] edges

    def __init__(self, layout, bounds, table, probability, steps, edges, rate):
        self.layout, self.bounds, self.table = layout, bounds, table
        self.probability, self.steps, self.edges, self.rate = probability, steps, edges, rate

    cdef void evaluate(self, intp piece, const double* factors, distinct values) noexcept nogil:
        """A term's value in each state of a piece, and in the neighbouring states outside it."""
        cdef intp states = self.layout[piece, STATES], column, k
        cdef const double* x = &self.table[self.layout[piece, TABLE_AT]]
        cdef double slope, curvature
        memset(values, 0, states * sizeof(double))
        for column in range(self.layout[piece, WIDTH]):
            slope, curvature = factors[4 * column], factors[4 * column + 1]
            for k in range(states):
                values[k] += slope * x[k] + curvature * x[states + k]
            x += 2 * states

    cdef double sense(self, intp piece, const double* factors) noexcept nogil:
        """1 or -1 for a term that only rises or only falls with one x, and otherwise 0."""
        cdef double low = factors[0] + 2 * factors[1] * self.bounds[piece, 0]
        cdef double high = factors[0] + 2 * factors[1] * self.bounds[piece, 1]
        return copysign(1, low) if self.layout[piece, WIDTH] == 1 and low * high > 0 else 0

    cdef void count_steps(self, intp piece, const double* values, const double* leaving, double* steps) noexcept nogil:
        """Find the incremental frequency of each state, for any values (Zhu et al. 2018, eq. 14).

        A transition out of the piece goes up or down as ``leaving`` does.
        """
        cdef intp first = self.layout[piece, EDGE_AT], inside = self.layout[piece, INSIDE], at, s, t
        cdef double rise, step
        memset(steps, 0, self.layout[piece, STATES] * sizeof(double))
        for at in range(first, first + self.layout[piece, EDGES]):
            s, t = self.edges[at, 0], self.edges[at, 1]
            rise = values[t] - values[s] if t < inside else leaving[t] - leaving[s]
            step = self.rate[at] * ((rise > 0) - (rise < 0))
            steps[s] += step
            steps[t] -= step


ctypedef struct Term:
    # The states of a term. Its incremental frequency is sense * steps.
    intp count
    const double* values
    const double* probability
    const double* steps
    double low, sense


cdef enum:
    FEW_STATES = 12
    SHARED_STATES = 128


ctypedef struct Few:
    # The joint states of some terms, from 0.
    intp count
    double values[SHARED_STATES]
    double probability[SHARED_STATES]
    double steps[SHARED_STATES]


cdef void join(Few* few, Term term) noexcept nogil:
    """Add a term by enumeration (Zhu et al. 2018, eq. 22 to 25)."""
    cdef intp state, k, to
    cdef double value, probability, step
    for state in range(term.count - 1, -1, -1):
        value, probability = term.values[state] - term.low, term.probability[state]
        step, to = term.sense * term.steps[state], state * few.count
        for k in range(few.count):
            few.values[to + k] = few.values[k] + value
            few.steps[to + k] = few.steps[k] * probability + few.probability[k] * step
            few.probability[to + k] = few.probability[k] * probability
    few.count *= term.count


cdef double scatter(Term term, double per_cell, double* mass, intp points) noexcept nogil:
    """Split each state between its two nearest points, and return the variance that this adds."""
    cdef double blur = 0, position, part, upper, step
    cdef double* flux = mass + points
    cdef intp k, point
    for k in range(term.count):
        position = (term.values[k] - term.low) * per_cell
        point = <intp>position
        part, step = position - point, term.sense * term.steps[k]
        upper = term.probability[k] * part
        mass[point] += term.probability[k] - upper
        mass[point + 1] += upper
        flux[point] += step - step * part
        flux[point + 1] += step * part
        blur += upper - upper * part
    return blur


def describe_columns(
    const double[:, ::1] x, const double[::1] probability, const intp[:, ::1] edges, const double[::1] rate,
    double[:, ::1] moments,
):
    """Write the `moments` of the columns of a piece. Its own states come first in ``x``, and have the probability."""
    cdef intp column
    with nogil:
        for column in range(x.shape[0]):
            describe_states(x[column], probability, moments[:, column])
            describe_jumps(x[column], probability.shape[0], edges, rate, moments[:, column])


cdef void describe_states(const double[::1] x, const double[::1] probability, double[:] out) noexcept nogil:
    cdef double m[7]
    cdef double extent = 0, high = 0, collision = 0, power, v
    cdef intp k, order
    memset(m, 0, sizeof(m))
    for k in range(probability.shape[0]):
        extent, collision, power = larger(extent, fabs(x[k])), collision + probability[k] ** 2, probability[k]
        for order in range(7):
            m[order] += power
            power *= x[k]
    for k in range(probability.shape[0] if extent > 0 else 0):
        power = (x[k] / extent) * (x[k] / extent)
        power *= power
        power *= power
        high += probability[k] * power * power
    out[VARIANCE] = v = m[2]
    out[THIRD], out[FOURTH], out[SQUARE_VARIANCE] = m[3], m[4] - 3 * v * v, larger(m[4] - v * v, 0)
    out[MIXED_THIRD], out[SQUARE_THIRD] = m[5] - 2 * v * m[3], m[6] - 3 * v * m[4] + 2 * v * v * v
    out[EXTENT], out[REACH] = extent, extent * sqrt(sqrt(sqrt(sqrt(high))))
    out[SQUARE_REACH] = out[REACH] * out[REACH]
    out[SMOOTHNESS] = 0.003 + 0.15 * smaller(1 / (12 * collision), 1) ** 2
    if fabs(m[3]) <= 1e-6 * v * sqrt(v) and fabs(out[FOURTH]) <= 1e-6 * v * v and out[SQUARE_REACH] > 6 * v:
        # The series is exact for a normal x, so only the curvature of its term counts, and that counts more.
        out[REACH], out[SQUARE_REACH] = 0, 4 * out[SQUARE_REACH]


cdef void describe_jumps(
    const double[::1] x, intp inside, const intp[:, ::1] edges, const double[::1] rate, double[:] out
) noexcept nogil:
    cdef double m[5]
    cdef double low, high, size
    cdef intp at
    memset(m, 0, sizeof(m))
    for at in range(rate.shape[0]):
        low, high = smaller(x[edges[0, at]], x[edges[1, at]]), larger(x[edges[0, at]], x[edges[1, at]])
        # The region at the other end counts the other half of a jump out of this one.
        size = rate[at] * (high - low) * (1 if edges[1, at] < inside else 0.5)
        m[0] += size
        m[1] += size * (high + low) / 2
        m[2] += size * (high * high + high * low + low * low) / 3
        m[3] += size * (high + low) * (high * high + low * low) / 4
        m[4] += size * (high - low)
    out[CROSSING], out[CROSSING + 1], out[CROSSING + 2], out[JUMP] = m[0], m[1], m[2] - out[VARIANCE] * m[0], m[4]
    out[CROSSING + 3] = m[3] - 3 * out[VARIANCE] * m[1] - out[THIRD] * m[0]
