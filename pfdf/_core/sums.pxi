# The laws of many sums of independent terms, through batches of Fourier transforms (Zhu et al. 2018, section III-B).
#
# In the Fourier domain the convolutions of eq. 23 to 25 are one product of dual numbers: (P, F) <- (P p, F p + P f).
# Each row of a batch is transformed alike, so a sum's digits do not depend on the sums that it shares a batch with.

cdef enum:
    # A batch is full at this many sums, or doubles. A larger one leaves the cache, and a smaller one leaves more of
    # the last transforms of each length empty.
    MOST_SUMS = 1024
    BATCH_DOUBLES = 200_000
    SHORTEST = 192  # a shorter transform saves less than one more length costs
    # A sum's ends are looked for if its terms span more than this many points. Below it the search saves nothing.
    LONG_SPAN = 768


ctypedef struct Sum:
    # `terms` starts with the `few` that have few points, and ends with the lump. `joined` is the law of all but those
    # few, and its points hold its spectrum meanwhile. It starts `skipped` points above their least value. Its transform
    # has `length` points, or 0 if there is only the lump.
    Law* terms
    intp count, few, length, skipped
    Law joined


ctypedef struct Slot:
    # A law that waits in some rows of a transform.
    Sum* sum
    intp rows
    bint is_lump


cdef inline intp transform_length(intp size) noexcept nogil:
    """Return the next power of two, or three quarters of it. FFTW is fast at both."""
    cdef intp length = SHORTEST // 3 * 4
    while length < size:
        length *= 2
    return length if 4 * size > 3 * length else length // 4 * 3


cdef double farthest_point(const Law* terms, intp count, bint upward) noexcept nogil:
    """Return how many points from one end of a sum its probability reaches, but for a negligible rest.

    This is Chernoff's bound, P(sum >= t) <= E[z^sum] / z^t, at the best of LANES values of z. Independent terms are
    seldom all far out together, so it is often a small part of their span.
    """
    cdef double z[LANES]
    cdef double generating[LANES]
    cdef double product[LANES]
    cdef double best = INFINITY, mass
    cdef intp term, point, k
    for k in range(LANES):
        z[k] = 1 + (z[k - 1] - 1) / 1.5 if k else 1.5
        product[k] = 1
    for term in range(count):
        for k in range(LANES):
            generating[k] = 0
        for point in range(terms[term].size):
            mass = terms[term].points[terms[term].size - 1 - point if upward else point]
            for k in range(LANES):
                generating[k] = generating[k] * z[k] + mass
        for k in range(LANES):
            product[k] *= generating[k]
    # A product that has overflowed gives no bound.
    for k in range(LANES):
        best = smaller(log(product[k] / NEGLIGIBLE) / log(z[k]), best)
    return best


cdef void choose_transform(Sum* sum) noexcept nogil:
    """Widen a sum's joined law from its lump to all its terms of many points, and find a length that holds it."""
    cdef const Law* terms = sum.terms + sum.few
    cdef Law* joined = &sum.joined
    cdef intp count = sum.count - sum.few, longest = joined.size, top, k
    for k in range(count - 1):
        joined.size += terms[k].size - 1
        joined.first += terms[k].first
        joined.rows = max(joined.rows, terms[k].rows)
        longest = max(longest, terms[k].size)
    if joined.size > LONG_SPAN:
        # What lies beyond these ends wraps round, and is less than the transform's round-off.
        top = <intp>smaller(farthest_point(terms, count, True) + 2, joined.size)
        sum.skipped = joined.size - <intp>smaller(farthest_point(terms, count, False) + 2, joined.size)
        joined.size = top - sum.skipped
        joined.first += sum.skipped
    sum.length = transform_length(max(joined.size, longest))
    joined.stride = sum.length + 2


cdef inline void multiply(distinct total, const double* by, intp size) noexcept nogil:
    """total <- total by, for complex numbers that are stored as pairs."""
    cdef double re, im
    cdef intp k
    for k in range(size):
        re, im = total[2 * k], total[2 * k + 1]
        total[2 * k] = re * by[2 * k] - im * by[2 * k + 1]
        total[2 * k + 1] = im * by[2 * k] + re * by[2 * k + 1]


cdef inline void add_product(distinct total, const double* first, const double* second, intp size) noexcept nogil:
    cdef intp k
    for k in range(size):
        total[2 * k] += first[2 * k] * second[2 * k] - first[2 * k + 1] * second[2 * k + 1]
        total[2 * k + 1] += first[2 * k + 1] * second[2 * k] + first[2 * k] * second[2 * k + 1]


cdef void multiply_duals(Law total, const double* term, intp stride, intp rows, intp size) noexcept nogil:
    """Take one more term into the spectrum of a sum. Rows that the term lacks are 0."""
    cdef intp row
    for row in range(1, total.rows):
        multiply(total.points + row * total.stride, term, size)
        if row < rows:
            add_product(total.points + row * total.stride, total.points, term + row * stride, size)
    multiply(total.points, term, size)


cdef inline void copy_scaled(distinct out, double factor, const double* values, intp size) noexcept nogil:
    cdef intp k
    for k in range(size):
        out[k] = factor * values[k]


cdef inline void clear_rows(double[:, ::1] table, intp first) noexcept nogil:
    """What is left in rows that are not in use would grow with each transform, until it overflows."""
    if first < table.shape[0]:
        memset(&table[first, 0], 0, (table.shape[0] - first) * table.shape[1] * sizeof(double))


@cython.final
cdef class Batch:
    """Adds up many sums together.

    For each sum call `new_term` for its terms, `new_lump` and `close_sum`. Then `transform` them all, and ask for
    the `law_of` each.
    """

    cdef double[:, ::1] memory, term_memory, work
    cdef Sum sums[MOST_SUMS]
    cdef Law* terms
    cdef intp count, room, points_used, terms_used, first_term
    cdef object plans
    # The transforms under way.
    cdef double[:, ::1] laws, spectra, slot_memory
    cdef Slot* slots
    cdef intp length, slots_used, rows_used
    cdef object forward, inverse

    def __init__(self, intp points, intp terms, plans):
        """No sum may span more than so many ``points``, or have more ``terms``."""
        # Each term may take three points more than its range, and each cut at a law's low end moves it along.
        self.room = (points + 4 * terms + 8 * LANES) // 8 * 8
        # The sum that fills a batch has up to three rows of terms, and three of spectrum that are half as long again.
        self.memory = aligned_rows(1, BATCH_DOUBLES + 8 * self.room, np.empty)
        self.term_memory = np.empty((8 * MOST_SUMS + terms + 1, sizeof(Law) // 8))
        self.terms = <Law*>&self.term_memory[0, 0]
        self.work = aligned_rows(6, self.room, np.empty)
        self.plans = plans

    cdef inline void clear(self) noexcept nogil:
        self.count = self.points_used = self.terms_used = self.first_term = 0

    cdef inline bint is_full(self) noexcept nogil:
        return self.count == MOST_SUMS or self.points_used > BATCH_DOUBLES or self.terms_used > 8 * MOST_SUMS

    cdef inline double* take(self, intp count) noexcept nogil:
        self.points_used += count
        return &self.memory[0, self.points_used - count]

    cdef Law* new_term(self, Law law) noexcept nogil:
        """Give a law empty points, and add it to the sum under way."""
        law.points = self.take(law.rows * law.stride)
        memset(law.points, 0, law.rows * law.stride * sizeof(double))
        self.terms[self.terms_used] = law
        self.terms_used += 1
        return &self.terms[self.terms_used - 1]

    cdef Law* new_lump(self, intp size) noexcept nogil:
        """The same for the lump, whose differences read two points beyond each end."""
        memset(self.take(2), 0, 2 * sizeof(double))
        return self.new_term(Law(NULL, size + 2, size, 2, 0))

    cdef intp close_sum(self) noexcept nogil:
        """Put the terms of few points first, and choose the transform for the others. Return the sum's points."""
        cdef Sum* sum = &self.sums[self.count]
        cdef Law* terms = self.terms + self.first_term
        cdef intp count = self.terms_used - self.first_term, few = 0, span_of_few = 0, k
        for k in range(count - 1):
            if has_few_points(&terms[k]):
                span_of_few += terms[k].size - 1
                terms[few], terms[k] = terms[k], terms[few]
                few += 1
        sum[0] = Sum(terms, count, few, 0, 0, terms[count - 1])
        if few < count - 1:
            choose_transform(sum)
            sum.joined.points = self.take(sum.joined.rows * sum.joined.stride)
        self.count += 1
        self.first_term = self.terms_used
        return sum.joined.size + span_of_few

    cdef int transform(self) except -1 nogil:
        """Join the terms of every sum, for one length of transform after another."""
        cdef intp done = 0, length, k
        while True:
            length = 0
            for k in range(self.count):
                if self.sums[k].length > done and (length == 0 or self.sums[k].length < length):
                    length = self.sums[k].length
            if length == 0:
                return 0
            with gil:
                self.transform_at(length)
            done = length

    cdef transform_at(self, intp length):
        with self.plans(length) as plan:
            self.laws, self.spectra = plan.laws, plan.spectra.view(float)
            self.forward, self.inverse = plan.forward, plan.inverse
            self.slot_memory = np.empty((self.laws.shape[0], sizeof(Slot) // 8 + 1))
            self.slots = <Slot*>&self.slot_memory[0, 0]
            self.length = length
            self.slots_used = self.rows_used = 0
            with nogil:
                self.to_spectra()
                self.to_laws()

    cdef inline intp next_rows(self, Sum* sum, intp rows, bint is_lump) noexcept nogil:
        self.slots[self.slots_used] = Slot(sum, rows, is_lump)
        self.slots_used += 1
        self.rows_used += rows
        return self.rows_used - rows

    cdef int to_spectra(self) except -1 nogil:
        """Multiply the spectra of each sum's terms, from the lump backward."""
        cdef Sum* sum
        cdef Law term
        cdef intp at, k, first, row
        for at in range(self.count):
            sum = &self.sums[at]
            if sum.length != self.length:
                continue
            for k in range(sum.count - 1, sum.few - 1, -1):
                term = sum.terms[k]
                if self.rows_used + term.rows > self.laws.shape[0]:
                    self.run_forward()
                first = self.next_rows(sum, term.rows, k == sum.count - 1)
                for row in range(term.rows):
                    memcpy(&self.laws[first + row, 0], term.points + row * term.stride, term.size * sizeof(double))
                    memset(&self.laws[first + row, 0] + term.size, 0, (self.length - term.size) * sizeof(double))
        return self.run_forward()

    cdef int run_forward(self) except -1 nogil:
        cdef intp first = 0, stride = self.spectra.shape[1], at
        cdef Slot slot
        cdef Law total
        clear_rows(self.laws, self.rows_used)
        with gil:
            self.forward()
        for at in range(self.slots_used):
            slot = self.slots[at]
            total = slot.sum.joined
            if slot.is_lump:
                # Its rows follow each other at the same stride here and there.
                memcpy(total.points, &self.spectra[first, 0], slot.rows * stride * sizeof(double))
                memset(total.points + slot.rows * stride, 0, (total.rows - slot.rows) * stride * sizeof(double))
            else:
                multiply_duals(total, &self.spectra[first, 0], stride, slot.rows, self.length // 2 + 1)
            first += slot.rows
        self.slots_used = self.rows_used = 0
        return 0

    cdef int to_laws(self) except -1 nogil:
        """Turn each sum's spectrum into its law."""
        cdef Law total
        cdef intp at, first
        for at in range(self.count):
            if self.sums[at].length != self.length:
                continue
            total = self.sums[at].joined
            if self.rows_used + total.rows > self.laws.shape[0]:
                self.run_inverse()
            first = self.next_rows(&self.sums[at], total.rows, False)
            memcpy(&self.spectra[first, 0], total.points, total.rows * total.stride * sizeof(double))
        return self.run_inverse()

    cdef int run_inverse(self) except -1 nogil:
        cdef intp first = 0, start, before_end, at, row
        cdef double* points
        cdef Law total
        clear_rows(self.spectra, self.rows_used)
        with gil:
            self.inverse()
        for at in range(self.slots_used):
            total = self.slots[at].sum.joined
            start = self.slots[at].sum.skipped % self.length
            before_end = min(total.size, self.length - start)
            for row in range(total.rows):
                points = total.points + row * total.stride
                copy_scaled(points, 1.0 / self.length, &self.laws[first + row, start], before_end)
                copy_scaled(points + before_end, 1.0 / self.length, &self.laws[first + row, 0], total.size - before_end)
            first += total.rows
        self.slots_used = self.rows_used = 0
        return 0

    cdef Law law_of(self, intp at) noexcept nogil:
        """Return a sum's law, with its terms of few points. It holds until the next call."""
        cdef Sum* sum = &self.sums[at]
        cdef Law joined = trimmed(sum.joined)
        cdef Law law = Law(&self.work[0, LANES], self.room, joined.size, joined.rows, joined.first)
        cdef intp k
        if sum.few == 0:
            return joined
        for k in range(law.rows):
            memcpy(law.points + k * law.stride, joined.points + k * joined.stride, law.size * sizeof(double))
        for k in range(sum.few):
            law = convolved(law, &sum.terms[k], &self.work[0 if k % 2 else 3, LANES])
        return law
