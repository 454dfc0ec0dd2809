# Convolve the terms of each sum on its own lattice (Zhu et al. 2018, section III-B).
#
# A term is a row of probability and a row of incremental frequency. In the Fourier domain a sum is a product of dual
# numbers. The lattice holds the whole range of every term, so nothing wraps round.

cdef double ONE_SIDED = 1.2  # a modulus this many standard deviations from its least keeps to one side of it
cdef double NEGLIGIBLE = 1e-15  # the ends of a table that hold less probability than this are cut off


ctypedef struct Table:
    # Cut k lies at origin + k cell, but within low and high. The cuts from first to last are stored.
    double origin, cell, low, high
    intp at, first, last
    double blur  # the variance, in cells, that the lattice adds
    double leak  # the incremental frequency of the terms that have one state


cdef inline void dual_product(distinct p, distinct f, const double* q, const double* g, intp count) noexcept nogil:
    """(p, f) <- (p q, f q + p g), for complex rows."""
    cdef double pr, pi, fr, fi, qr, qi
    cdef intp k
    for k in range(count):
        pr, pi, fr, fi, qr, qi = p[2 * k], p[2 * k + 1], f[2 * k], f[2 * k + 1], q[2 * k], q[2 * k + 1]
        p[2 * k], p[2 * k + 1] = pr * qr - pi * qi, pr * qi + pi * qr
        f[2 * k] = fr * qr - fi * qi + pr * g[2 * k] - pi * g[2 * k + 1]
        f[2 * k + 1] = fr * qi + fi * qr + pr * g[2 * k + 1] + pi * g[2 * k]


cdef void count_turns(Sum total, Table table, intp points, double* cuts) noexcept nogil:
    """Add the crossings that the turning of the sum's direction makes. Those between regions stay as they are."""
    cdef double z, balance = cuts[2 * points + 1], farthest = 4 * sqrt(total.variance)
    cdef int k
    for k in range(<int>points if total.twist > 0 else 0):
        z = clipped(table.origin + k * table.cell, -farthest, farthest)
        z = larger(total.turns[0] + z * (total.turns[1] + z * total.turns[2]), -0.5)
        cuts[2 * k + 1] += z * (cuts[2 * k + 1] - balance * cuts[2 * k])


@cython.final
cdef class Convolution:
    """The tables of an `Expansion`: probability and crossing frequency at each cut, before the bend.

    ``piece_of`` gives each column's piece. A lattice has at least ``resolution`` points to a standard deviation, if
    one of ``sizes`` allows that. ``plans(size)`` returns batched transforms: see `pfdf._core.plans`.
    """

    cdef Expansion expansion
    cdef Pieces pieces
    cdef const intp[::1] piece_of
    cdef object memory, forward, inverse
    cdef Table* tables
    cdef double[:, ::1] cuts, terms, term_spectra, spectra, sums
    cdef double[::1] values, steps, sizes, lows
    cdef intp[::1] owner
    cdef Few few
    cdef intp points, longest, waiting, last_owner

    def __init__(self, Expansion expansion, Pieces pieces, piece_of, const intp[::1] sizes, double resolution, plans):
        cdef intp[::1] points = np.empty(expansion.count, np.intp)
        cdef intp output, k, at = 0, states = 1
        cdef Sum* total
        cdef double wanted
        self.few.count, self.few.probability[0] = 1, 1
        self.expansion, self.pieces, self.piece_of = expansion, pieces, piece_of
        self.longest = sizes[sizes.shape[0] - 1]
        self.memory = np.zeros(expansion.count * sizeof(Table) // 8 + 1)
        cdef double[::1] memory = self.memory
        self.tables = <Table*>&memory[0]
        for output in range(expansion.count):
            total = &expansion.sums[output]
            # With next to nothing folded, the atoms of the kept terms show, and need a finer lattice.
            wanted = resolution * total.width * (2.5 if total.rest[0] < 1e-4 * total.variance else 1)
            for k in range(sizes.shape[0]):
                points[output] = sizes[k]
                if (sizes[k] - total.terms - 12) * sqrt(total.variance) >= wanted:
                    if sizes[k] > 2 * total.terms + 12:
                        break
            self.tables[output].at = at
            at += points[output] + 1
        for k in range(self.piece_of.shape[0]):
            states += pieces.layout[self.piece_of[k], STATES] // pieces.layout[self.piece_of[k], WIDTH] + 1
        self.cuts, self.lows = np.empty((at, 2)), np.empty(expansion.size)
        self.values, self.steps, self.sizes = np.empty((3, states))
        for k in range(sizes.shape[0]):
            outputs = np.flatnonzero(np.equal(points, sizes[k]))
            if len(outputs):
                self.convolve_all(outputs, sizes[k], plans(sizes[k]))
        self.values = self.steps = self.sizes = expansion.kept = expansion.kept_factors = None

    cdef void convolve_all(self, const intp[::1] outputs, intp points, plans) except *:
        cdef intp batch, first, used, k, room
        self.forward, self.terms, self.term_spectra, self.inverse, self.spectra, self.sums = plans
        self.points, self.owner = points, np.empty(self.terms.shape[0] // 2, np.intp)
        room = self.spectra.shape[0] // 2
        with nogil:
            for batch in range((outputs.shape[0] + room - 1) // room):
                first = batch * room
                used = min(room, outputs.shape[0] - first)
                self.waiting, self.last_owner = 0, -1
                for k in range(used):
                    self.place(outputs[first + k], k)
                self.multiply()
                memset(&self.spectra[0, 0] + 2 * used * self.spectra.shape[1], 0,
                       2 * (room - used) * self.spectra.shape[1] * sizeof(double))
                with gil:
                    self.inverse()
                for k in range(used):
                    self.cumulate(outputs[first + k], k)

    cdef double* new_term(self, intp owner) except NULL nogil:
        """Return two empty rows for a term of the sum at ``owner``."""
        if self.waiting == self.owner.shape[0]:
            self.multiply()
        self.owner[self.waiting] = owner
        self.waiting += 1
        return <double*>memset(&self.terms[2 * self.waiting - 2, 0], 0, 2 * self.points * sizeof(double))

    cdef int multiply(self) except -1 nogil:
        """Transform the waiting terms, and multiply each into its sum."""
        cdef intp k, width = self.spectra.shape[1]
        cdef double* product
        cdef const double* term
        with gil:
            self.forward()
        for k in range(self.waiting):
            product, term = &self.spectra[2 * self.owner[k], 0], &self.term_spectra[2 * k, 0]
            if self.owner[k] != self.last_owner:
                memcpy(product, term, 2 * width * sizeof(double))
            else:
                dual_product(product, product + width, term, term + width, width // 2)
            self.last_owner = self.owner[k]
        self.waiting = 0
        return 0

    cdef double measure(self, intp output) noexcept nogil:
        """Evaluate the kept terms, and return the range of their sum."""
        cdef Table* table = &self.tables[output]
        cdef double* values = &self.values[0]
        cdef double low, high
        cdef intp slot = 0, piece, k
        while slot < self.expansion.sums[output].terms:
            piece = self.piece_of[self.expansion.kept[output, slot]]
            self.pieces.evaluate(piece, &self.expansion.kept_factors[output, slot, 0], values)
            low = high = values[0]
            for k in range(self.pieces.layout[piece, INSIDE]):
                low, high = smaller(low, values[k]), larger(high, values[k])
            self.lows[slot] = low
            table.low += low
            table.high += high
            values += self.pieces.layout[piece, STATES]
            slot += self.pieces.layout[piece, WIDTH]
        return table.high - table.low

    cdef int place(self, intp output, intp owner) except -1 nogil:
        """Put every term of a sum on its lattice, each from its own least value."""
        cdef Sum* total = &self.expansion.sums[output]
        cdef Table* table = &self.tables[output]
        cdef double* values = &self.values[0]
        cdef double extent = rest_extent(total), shrink, shift
        cdef intp slot = 0, piece, half
        table.cell = larger((self.measure(output) + 2 * extent) / (self.points - total.terms - 12), 1e-100)
        table.blur = 1 / 12.0
        while slot < total.terms:
            piece = self.piece_of[self.expansion.kept[output, slot]]
            self.place_term(output, slot, piece, values, owner)
            values += self.pieces.layout[piece, STATES]
            slot += self.pieces.layout[piece, WIDTH]
        self.place_few(table, owner)
        half = <intp>ceil(extent / table.cell) + 1
        shift = self.place_rest(total, table.cell, half, &table.blur, self.new_term(owner))
        # Splitting mass between points adds variance. What the folded terms could not give up, the axis does.
        shrink = larger(total.variance / (table.cell * table.cell), 1e-9)
        shrink = larger(sqrt(shrink / (shrink + larger(table.blur, 0))), 1 - 1.5 / self.points)
        table.origin = shrink * (table.low - (shift + 0.5) * table.cell)
        table.cell *= shrink
        table.low -= total.rest_bound
        table.high += total.rest_bound
        return 0

    cdef int place_term(self, intp output, intp slot, intp piece, const double* values, intp owner) except -1 nogil:
        """Put a term on the lattice. Terms with few states are first added up state by state, to share a row."""
        cdef Table* table = &self.tables[output]
        cdef Term term
        term.count, term.values, term.low = self.pieces.layout[piece, INSIDE], values, self.lows[slot]
        term.probability = &self.pieces.probability[self.pieces.layout[piece, STATE_AT]]
        term.sense, term.steps = 1, &self.steps[0]
        if self.expansion.sums[output].folds and self.pieces.layout[piece, STATES] > term.count:
            self.count_modulus_steps(output, slot, piece, values)
        elif self.pieces.sense(piece, &self.expansion.kept_factors[output, slot, 0]) == 0:
            self.pieces.count_steps(piece, values, values, &self.steps[0])
        else:
            term.sense = self.pieces.sense(piece, &self.expansion.kept_factors[output, slot, 0])
            term.steps = &self.pieces.steps[self.pieces.layout[piece, STATE_AT]]
        if term.count > FEW_STATES:
            table.blur += scatter(term, 1 / table.cell, self.new_term(owner), self.points)
            return 0
        if self.few.count * term.count > SHARED_STATES:
            self.place_few(table, owner)
        join(&self.few, term)
        return 0

    cdef int place_few(self, Table* table, intp owner) except -1 nogil:
        cdef Term term
        term.count, term.low, term.sense = self.few.count, 0, 1
        term.values, term.probability, term.steps = self.few.values, self.few.probability, self.few.steps
        if term.count > 1:
            table.blur += scatter(term, 1 / table.cell, self.new_term(owner), self.points)
        else:
            table.leak += term.steps[0]
        self.few.count, self.few.values[0], self.few.probability[0], self.few.steps[0] = 1, 0, 1, 0
        return 0

    cdef void count_modulus_steps(self, intp output, intp slot, intp piece, const double* values) noexcept nogil:
        """A jump to another region may pass zero, so it is the modulus that says whether it rises.

        A region that lies on both sides of the least modulus counts crossings instead, and the mixture corrects them.
        """
        cdef const Sum* total = &self.expansion.sums[output]
        cdef double* sizes = &self.sizes[0]
        cdef double along, across, spread = sqrt(total.variance)
        cdef intp k
        if total.mean + total.tilt * total.across <= ONE_SIDED * spread * (1 + total.tilt * total.tilt):
            self.pieces.count_steps(piece, values, values, &self.steps[0])
            return
        self.pieces.evaluate(piece, &self.expansion.kept_factors[output, slot, 2], sizes)
        for k in range(self.pieces.layout[piece, STATES]):
            along, across = total.mean + values[k], total.across + sizes[k]
            sizes[k] = along * along + across * across
        self.pieces.count_steps(piece, values, sizes, &self.steps[0])

    cdef double place_rest(self, const Sum* total, double cell, intp half, double* blur, double* mass) noexcept nogil:
        """Put the folded terms on the lattice, less as much of the blur as they can. Return their mean point."""
        cdef double variance = total.rest[0] / (cell * cell), wanted = larger(variance - blur[0], 0)
        cdef double series[4]
        cdef double mean = 0, square = 0, scale = 1
        cdef intp k
        for k in range(4):
            scale /= cell
            series[k] = total.rest_crossing[k] * scale if total.rest[0] > 0 else 0
        scale = 1 / cell
        rest_density(
            wanted, total.rest[1] * scale * scale * scale, total.rest[2] * scale * scale * scale * scale, half, mass + 3
        )
        rest_steps(series, mass, 2 * half + 7, wanted > 2, mass + self.points)
        for k in range(-half, half + 1):
            mean += k * mass[3 + half + k]
            square += k * k * mass[3 + half + k]
        blur[0] += square - mean * mean - variance
        return 3 + half + mean

    cdef void cumulate(self, intp output, intp owner) noexcept nogil:
        cdef Table* table = &self.tables[output]
        cdef const double* mass = &self.sums[2 * owner, 0]
        cdef const double* flux = &self.sums[2 * owner + 1, 0]
        cdef double* cuts = &self.cuts[table.at, 0]
        cdef double below = 0, crossing = 0, highest = 0, scale = 1.0 / self.points
        cdef intp k
        cuts[0] = cuts[1] = 0
        for k in range(self.points):
            below += scale * mass[k]
            crossing += scale * flux[k]
            highest = larger(highest, below)
            cuts[2 * k + 2], cuts[2 * k + 3] = highest, crossing + table.leak * below
        count_turns(self.expansion.sums[output], table[0], self.points, cuts)
        table.first, table.last = 0, self.points
        while table.first < table.last - 1 and cuts[2 * table.first + 2] < NEGLIGIBLE:
            table.first += 1
        while table.last > table.first + 1 and cuts[2 * table.last - 2] > highest - 4 * NEGLIGIBLE:
            table.last -= 1
