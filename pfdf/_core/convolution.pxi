# Convolve the terms of each sum on its own lattice (Zhu et al. 2018, section III-B).
#
# A term is a row of probability and a row of incremental frequency. In the Fourier domain a sum is a product of dual
# numbers. The lattice holds the whole range of every term, so nothing wraps round.

cdef enum:
    # The columns of `Pieces.layout`.
    INSIDE, STATES, WIDTH, TABLE_AT, STATE_AT, EDGE_AT, EDGES

cdef double ONE_SIDED = 0.7
cdef double NEGLIGIBLE = 1e-15  # the ends of a table that hold less probability than this are cut off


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
        """The incremental frequency of each state, for any values (Zhu et al. 2018, eq. 14).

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


ctypedef struct Table:
    # Cut k lies at origin + k cell, but within low and high. The cuts from first to last are stored.
    double origin, cell, low, high
    intp at, first, last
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

    cdef readonly Expansion expansion
    cdef Pieces pieces
    cdef const intp[::1] piece_of
    cdef object memory, forward, inverse
    cdef Table* tables
    cdef double[:, ::1] cuts, terms, term_spectra, spectra, sums
    cdef double[::1] values, steps, sizes, lows
    cdef intp[::1] owner
    cdef intp points, longest, waiting, last_owner

    def __init__(self, Expansion expansion, Pieces pieces, piece_of, const intp[::1] sizes, double resolution, plans):
        cdef intp[::1] points = np.empty(expansion.count, np.intp)
        cdef intp output, k, at = 0, states = 1
        cdef Sum* total
        self.expansion, self.pieces, self.piece_of, self.longest = expansion, pieces, piece_of, sizes[sizes.shape[0] - 1]
        self.memory = np.zeros(expansion.count * sizeof(Table) // 8 + 1)
        cdef double[::1] memory = self.memory
        self.tables = <Table*>&memory[0]
        for output in range(expansion.count):
            total = &expansion.sums[output]
            for k in range(sizes.shape[0]):
                points[output] = sizes[k]
                if (sizes[k] - total.terms - 12) * sqrt(total.variance) >= resolution * total.width:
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
        cdef double extent = rest_extent(total), blur = 1 / 12.0, shrink, shift
        cdef intp slot = 0, piece
        table.cell = larger((self.measure(output) + 2 * extent) / (self.points - total.terms - 12), 1e-100)
        while slot < total.terms:
            piece = self.piece_of[self.expansion.kept[output, slot]]
            blur += self.place_term(output, slot, piece, values, owner)
            values += self.pieces.layout[piece, STATES]
            slot += self.pieces.layout[piece, WIDTH]
        shift = self.place_rest(total, table.cell, <intp>ceil(extent / table.cell) + 1, &blur, self.new_term(owner))
        # Splitting mass between points adds variance. What the folded terms could not give up, the axis does.
        shrink = larger(total.variance / (table.cell * table.cell), 1e-9)
        shrink = larger(sqrt(shrink / (shrink + larger(blur, 0))), 1 - 1.5 / self.points)
        table.origin = shrink * (table.low - (shift + 0.5) * table.cell)
        table.cell *= shrink
        table.low -= total.rest_bound
        table.high += total.rest_bound
        return 0

    cdef double place_term(self, intp output, intp slot, intp piece, double* values, intp owner) except -1 nogil:
        """Split each state between its two nearest points, and return the variance that this adds."""
        cdef Table* table = &self.tables[output]
        cdef const double* probability = &self.pieces.probability[self.pieces.layout[piece, STATE_AT]]
        cdef const double* steps = &self.pieces.steps[self.pieces.layout[piece, STATE_AT]]
        cdef double sense = self.pieces.sense(piece, &self.expansion.kept_factors[output, slot, 0])
        cdef double per_cell = 1 / table.cell, low = self.lows[slot], blur = 0, position, part, step
        cdef double* mass
        cdef double* flux
        cdef intp k, point
        if self.leaves_by_modulus(output, piece):
            self.count_modulus_steps(output, slot, piece, values)
            sense, steps = 1, &self.steps[0]
        elif sense == 0:
            self.pieces.count_steps(piece, values, values, &self.steps[0])
            sense, steps = 1, &self.steps[0]
        if self.pieces.layout[piece, INSIDE] == 1:
            table.leak += sense * steps[0]
            return 0
        mass = self.new_term(owner)
        flux = mass + self.points
        for k in range(self.pieces.layout[piece, INSIDE]):
            position = (values[k] - low) * per_cell
            point = <intp>position
            part, step = position - point, sense * steps[k]
            mass[point] += probability[k] * (1 - part)
            mass[point + 1] += probability[k] * part
            flux[point] += step * (1 - part)
            flux[point + 1] += step * part
            blur += probability[k] * part * (1 - part)
        return blur

    cdef inline bint leaves_by_modulus(self, intp output, intp piece) noexcept nogil:
        """Whether a piece has neighbours, in a region where a modulus keeps to one side of its least value."""
        cdef const Sum* total = &self.expansion.sums[output]
        cdef bint split = self.pieces.layout[piece, STATES] > self.pieces.layout[piece, INSIDE]
        return total.folds and split and total.mean + total.tilt * total.across > ONE_SIDED * sqrt(total.variance) * (1 + total.tilt * total.tilt)

    cdef void count_modulus_steps(self, intp output, intp slot, intp piece, const double* values) noexcept nogil:
        """A jump to another region may pass zero, so it is the modulus that says whether it rises."""
        cdef const Sum* total = &self.expansion.sums[output]
        cdef double* sizes = &self.sizes[0]
        cdef double along, across
        cdef intp k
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
