# What the expansion and the lumping need to know of a block of an input's states, for each of its columns x.


cdef void describe_states(const double* x, const double* probability, intp count, double* m) noexcept nogil:
    cdef double third = 0, fourth = 0, sixteenth = 0, likeness = 0, power, reach
    cdef bint normal
    cdef intp k
    m[LEAST] = m[MOST] = x[0]
    for k in range(count):
        power = x[k] * x[k] * (x[k] * x[k])
        third, fourth = third + probability[k] * x[k] * x[k] * x[k], fourth + probability[k] * power
        sixteenth += probability[k] * (power * power * (power * power))
        likeness += probability[k] * probability[k]
        m[LEAST], m[MOST] = smaller(m[LEAST], x[k]), larger(m[MOST], x[k])
    m[SKEWNESS], m[KURTOSIS], m[SQUARE_VARIANCE] = third, fourth - 3, larger(fourth - 1 - third * third, 0)
    # The 16th moment sees a rare large value, such as an outage, that the variance hides.
    reach = sqrt(sqrt(sqrt(sqrt(sixteenth))))
    # The series of cumulants is exact for a normal x, so only the curvature of its term counts, and that counts more.
    normal = fabs(third) + fabs(fourth - 3) < 1e-6 and reach * reach > 6
    m[REACH], m[SQUARE_REACH] = 0 if normal else reach, reach * reach * (4 if normal else 1)
    # A law is as smooth as it gets from about twelve equally likely states, and one with two hides next to nothing.
    m[SMOOTHNESS] = 0.003 + 0.15 * smaller(1 / (144 * likeness * likeness), 1)


cdef inline void add_jump(double start, double end, double rate, double* m) noexcept nogil:
    """A jump crosses every level between its two ends."""
    cdef double middle = (start + end) / 2, jump = fabs(start - end)
    m[CROSSING] += rate * jump
    m[CROSSING_MEAN] += rate * jump * middle
    m[CROSSING_VARIANCE] += rate * jump * (middle * middle + jump * jump / 12 - 1)
    m[JUMP_SQUARE] += rate * jump * jump


def describe_blocks(
    const double[:, ::1] x, const double[::1] probability, const intp[::1] starts, const intp[::1] block_of,
    const intp[:, :] pairs, const double[::1] rates,
):
    moments = np.zeros((starts.shape[0] - 1, x.shape[0], JUMP_SQUARE + 1))
    cdef double[:, :, ::1] m = moments
    cdef double[::1] leaving = np.zeros(probability.shape[0]), fastest_exit = np.zeros(m.shape[0])
    cdef intp block, first, column, at
    for column in range(x.shape[0]):
        for block in range(m.shape[0]):
            first = starts[block]
            describe_states(&x[column, first], &probability[first], starts[block + 1] - first, &m[block, column, 0])
        for at in range(rates.shape[0]):
            add_jump(x[column, pairs[0, at]], x[column, pairs[1, at]], rates[at], &m[block_of[pairs[0, at]], column, 0])
    for at in range(rates.shape[0]):
        leaving[pairs[0, at]] += rates[at]
        leaving[pairs[1, at]] += rates[at]
    for at in range(leaving.shape[0]):
        fastest_exit[block_of[at]] = larger(leaving[at] / probability[at], fastest_exit[block_of[at]])
    return moments.swapaxes(1, 2), list(fastest_exit)
