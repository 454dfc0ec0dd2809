# A sum with one term for each coordinate of a study: its exponential tilt, draws from that, and its law under it.
# `tilted_baseline.pyi` states the arguments, and tests/numpy_tilted.py is the same in plain NumPy.

include "lanes.pxi"
include "lattice.pxi"
include "regression.pxi"

cdef enum:
    # The points of the lattice in a standard deviation of the tilted sum, and the most in all. More cost time.
    RESOLUTION = 16
    MOST_POINTS = 3000
    MOST_KEPT = 24
    FEW_STATES = 7  # an input of so few states smooths nothing

# A term is lumped if it reaches less than this many standard deviations, or if more than MOST_KEPT reach as far.
cdef double LUMPED_REACH = 0.45
# A state that is less likely than this under the tilt takes no room on the lattice.
cdef double UNSEEN = 1e-10


cdef void weigh(
    const double* probability, const double* deficit, double strength, intp size, distinct law
) noexcept nogil:
    """law = probability exp(strength deficit), for deficit <= 0. A series, squared ten times, runs in vector lanes."""
    cdef double t
    cdef intp k
    for k in range(size):
        t = larger(strength * deficit[k], -300) / 1024
        t = 1 + t * (1 + t * (1 / 2. + t * (1 / 6. + t * (1 / 24. + t * (1 / 120. + t * (1 / 720.))))))
        t = t * t * (t * t)
        t = t * t * (t * t)
        t = t * t * (t * t)
        t = t * t * (t * t)
        law[k] = probability[k] * (t * t * (t * t))


def tilt(
    const intp[::1] starts, const double[::1] probability, const double[::1] terms, double level, double strength,
    double most_entropy,
):
    cdef intp size = terms.shape[0], count = starts.shape[0] - 1, one, k, left
    by_state, by_coordinate = np.empty((2, size)), np.empty((4, count))
    cdef double[:, ::1] states = by_state, coordinates = by_coordinate
    cdef double* law = &states[0, 0]
    cdef double* deficit = &states[1, 0]
    cdef double* means = &coordinates[0, 0]
    cdef double* variances = &coordinates[1, 0]
    cdef double* greatest = &coordinates[2, 0]
    cdef double* per_total = &coordinates[3, 0]
    cdef double top = 0, low = 0, high = INFINITY, total, first, second, mean, variance, entropy, spread, step
    for one in range(count):
        first = terms[starts[one]]
        for k in range(starts[one], starts[one + 1]):
            first = larger(first, terms[k])
        for k in range(starts[one], starts[one + 1]):
            deficit[k] = terms[k] - first
        greatest[one], top = first, top + first
    for left in range(30, -1, -1):
        weigh(&probability[0], deficit, strength, size, law)
        mean, variance, entropy = 0, 1e-24, 0
        for one in range(count):
            total, first, second = 1e-300, 0, 0
            for k in range(starts[one], starts[one + 1]):
                total, first = total + law[k], first + law[k] * deficit[k]
                second += law[k] * deficit[k] * deficit[k]
            per_total[one], means[one] = 1 / total, first / total
            variances[one] = larger(second / total - means[one] * means[one], 0)
            mean, variance, entropy = mean + means[one], variance + variances[one], entropy - log(total)
        entropy, spread = entropy + strength * mean, sqrt(variance)
        # Newton's step to the level, or that to the most entropy if it is shorter, within a bracket.
        step = sqrt(larger(strength * strength + 2 * (most_entropy - entropy) / variance, 0)) - strength
        step = smaller((level - top - mean) / variance, step)
        if fabs(step) * spread < 0.1 or (step < 0 and strength == 0) or variance < 1e-20 or not left:
            break
        low, high = strength if step > 0 else low, high if step > 0 else strength
        strength = smaller(strength + step, 3 * strength + 3 / spread)
        strength = strength if low < strength < high else (low + high) / 2
    for one in range(count):
        means[one] += greatest[one]
        for k in range(starts[one], starts[one + 1]):
            law[k] *= per_total[one]
    rarity = entropy + strength * (level - top - mean) if level <= top else INFINITY
    return strength, entropy, rarity, top + mean, spread, by_state[0], by_coordinate[0], by_coordinate[1]


def draw(const intp[::1] starts, const double[::1] law, const double[:, ::1] uniform):
    rows = np.empty((uniform.shape[0], uniform.shape[1]), np.intp)
    cdef intp[:, ::1] chosen = rows
    cdef intp count = uniform.shape[1], one, state, other, k
    cdef double total, reached, place
    for one in range(uniform.shape[0] if count else 0):
        state, total = starts[one], 0
        for k in range(starts[one], starts[one + 1]):
            total += law[k]
        reached, total = law[state], total / count
        for k in range(count):
            # A uniform number's whole part shuffles (Fisher and Yates), and the rest is the place in the stratum.
            place = uniform[one, k] * (k + 1)
            other = min(<intp>place, k)
            while reached <= (k + place - other) * total and state + 1 < starts[one + 1]:
                state += 1
                reached += law[state]
            chosen[one, k] = chosen[one, other]
            chosen[one, other] = state
    return rows


ctypedef struct Term:
    # Its states under the tilt, as offsets from its mean: their range, how far they reach, and the likeliest.
    double low, high, reach, likeliest


cdef Term describe(const double* law, const double* offsets, intp count, double spread) noexcept nogil:
    cdef Term term = Term(0, 0, 0, 0)
    cdef double most = 0, power
    cdef intp k
    for k in range(count):
        term.low, term.high = smaller(term.low, offsets[k]), larger(term.high, offsets[k])
        term.likeliest, most = offsets[k] if law[k] > most else term.likeliest, larger(most, law[k])
        # The 16th moment sees a rare large value, such as an outage, that the variance hides.
        power = offsets[k] * offsets[k] * (1 / (spread * spread))
        power = power * power * (power * power)
        term.reach += law[k] * power * power
    term.reach = sqrt(sqrt(sqrt(sqrt(term.reach))))
    return term


cdef double lumping_limit(const Term* terms, intp count, double limit) noexcept nogil:
    cdef intp kept, k
    while True:
        kept = 0
        for k in range(count):
            kept += terms[k].reach > limit
        if kept <= MOST_KEPT:
            return limit
        limit = 1.05 * limit + 1e-3


cdef void add_moments(
    const double* law, const double* steps, const double* offsets, intp count, double per_cell, double* moments
) noexcept nogil:
    """Add a term's second to fourth cumulants, in cells, and then its steps times 1, x and x^2 less its mean."""
    cdef double second = 0, third = 0, fourth = 0, total = 0, by_x = 0, by_square = 0, x, square
    cdef intp k
    for k in range(count):
        x = offsets[k] * per_cell
        square = x * x
        second, third, fourth = second + law[k] * square, third + law[k] * square * x, fourth + law[k] * square * square
        total, by_x, by_square = total + steps[k], by_x + steps[k] * x, by_square + steps[k] * square
    fourth -= 3 * second * second
    moments[0], moments[1], moments[2] = moments[0] + second, moments[1] + third, moments[2] + fourth
    moments[3], moments[4], moments[5] = moments[3] + total, moments[4] + by_x, moments[5] + by_square - total * second


cdef object give_points(Law* law):
    """Return an array of zeros, which holds the law's points from now on."""
    points = np.zeros((law.rows, law.size))
    cdef double[:, ::1] view = points
    law.points = &view[0, 0]
    return points


cdef void place_lump(const double* moments, Law* law) noexcept nogil:
    """Write the small terms as an Edgeworth series. Its steps are the density times their regression on the sum."""
    cdef double variance = larger(moments[0], 0.4), x
    cdef intp half = law.size // 2, k
    edgeworth(variance, moments[1], moments[2], half, law.points)
    for k in range(law.size):
        x = k - half
        law.points[law.stride + k] = law.points[k] * (
            moments[3] + (moments[4] * x + moments[5] / 2 * (x * x / variance - 1)) / variance
        )


def law_of_sum(
    const intp[::1] starts, const double[::1] probability, const int[:, ::1] pairs, const double[::1] flux, *,
    const double[::1] terms, const double[::1] law, const double[::1] means, const double[::1] variances,
    by_transforms,
):
    cdef intp count = means.shape[0], one, first, size, half, k
    cdef double[:, ::1] by_state = np.zeros((2, law.shape[0])), memory = np.empty((count, sizeof(Term) // 8))
    cdef double* offsets = &by_state[0, 0]
    cdef double* steps = &by_state[1, 0]
    cdef Term* own = <Term*>&memory[0, 0]
    cdef double[6] moments = [0, 0, 0, 0, 0, 0]
    cdef double variance = 0, smooth = 0, span = 0, lowest = 0, spread, smoothing, limit, per_cell
    cdef Term term
    cdef Law placed
    if flux.shape[0]:
        count_steps(&pairs[0, 0], &flux[0], flux.shape[0], &terms[0], steps)
    for one in range(count):
        variance += variances[one]
        smooth += variances[one] * (starts[one + 1] - starts[one] > FEW_STATES)
    # Equal units make a comb, whose teeth have the width of the other terms alone.
    spread, smoothing = sqrt(variance), 2 * sqrt(smooth / variance)
    for one in range(count):
        first, size = starts[one], starts[one + 1] - starts[one]
        for k in range(first, first + size):
            offsets[k], steps[k] = (terms[k] - means[one]) * (law[k] > UNSEEN), steps[k] * law[k] / probability[k]
        own[one] = describe(&law[first], offsets + first, size, spread)
    limit = lumping_limit(own, count, LUMPED_REACH * smaller(smoothing, 1))
    for one in range(count):
        span += (own[one].high - own[one].low) * (own[one].reach > limit)
    per_cell = 1 / larger(spread * clipped(smoothing, 0.2, 1) / RESOLUTION, span / MOST_POINTS)
    laws = []
    for one in range(count):
        first, size = starts[one], starts[one + 1] - starts[one]
        if own[one].reach > limit:
            term = own[one]
            placed = spanning(term.low * per_cell, term.high * per_cell, term.likeliest * per_cell, 2)
            laws.append(give_points(&placed))
            scatter(offsets + first, &law[first], steps + first, 1, size, per_cell, &placed)
            lowest += placed.first
        else:
            add_moments(&law[first], steps + first, offsets + first, size, per_cell, moments)
    half = <intp>(7 * sqrt(larger(moments[0], 0.4))) + 1
    placed = Law(NULL, 2 * half + 1, 2 * half + 1, 2, -half)
    laws.append(give_points(&placed))
    place_lump(moments, &placed)
    return (lowest - half) / per_cell, 1 / per_cell, by_transforms(laws)
