# The convolution: the terms of some outputs in every region go in, and their curves come out. It knows nothing of
# grids. `convolution_baseline.pyi` states the arguments, and tests/numpy_convolution.py is the same in plain NumPy.

include "lanes.pxi"
include "lumping.pxi"
include "lattice.pxi"
include "crossings.pxi"
include "levels.pxi"

cdef enum:
    # The columns of `layout`: where each block's parts start. The next row says where they end.
    STATES, X, TRANSITIONS, LEAVING

# A modulus surely rises or falls with a jump whose middle lies this many standard deviations from its least value.
cdef double ONE_SIDED = 1.25


@cython.final
cdef class Mixture:
    # The inputs, cut into blocks, and the regions.
    cdef const intp[:, ::1] layout, block_of, switches
    cdef const int[:, ::1] transitions, exits
    cdef const intp[:, :, ::1] neighbours
    cdef const intp[::1] split_of, likeliest
    cdef const double[::1] x, probability, rates, exit_rates, weights, switch_rates
    cdef double[::1] rising_steps
    cdef double[:, ::1] x_range
    cdef double transforms_from
    cdef object by_transforms
    # The outputs of the call under way.
    cdef const intp[:, ::1] starts, counts
    cdef const int[::1] columns
    cdef const double[:, ::1] factors, cells
    cdef const double[:, :, ::1] summaries, transforms, gains, lines
    cdef bint modulus
    cdef double tie
    # Work space.
    cdef double[:, :, :, ::1] positions
    cdef double[:, ::1] states, term_points, sum_points, term_laws, taps, table

    def __init__(
        self, *, layout, x, probability, likeliest, transitions, rates, exits, exit_rates, weights, block_of, split_of,
        neighbours, switches, switch_rates, intp points, transforms_from, by_transforms,
    ):
        cdef intp block, first, longest = np.diff(layout[:, STATES]).max(initial=1), room
        self.layout, self.x, self.probability, self.likeliest = layout, x, probability, likeliest
        self.transitions, self.exits = np.ascontiguousarray(transitions, np.intc), np.ascontiguousarray(exits, np.intc)
        self.rates, self.exit_rates = rates, exit_rates
        self.weights, self.block_of, self.split_of, self.neighbours = weights, block_of, split_of, neighbours
        self.switches, self.switch_rates = switches, switch_rates
        self.transforms_from, self.by_transforms = transforms_from, by_transforms
        self.rising_steps, self.states = np.empty(len(probability)), np.empty((3, longest))
        starts = layout[:len(likeliest), X]
        self.x_range = np.array([np.minimum.reduceat(x, starts), np.maximum.reduceat(x, starts)])
        for block in range(self.likeliest.shape[0]):
            first = self.layout[block, STATES]
            self.count_steps(block, &self.x[self.layout[block, X]], &self.rising_steps[first])
        split = np.diff(layout[:, STATES])[np.diff(layout[:, LEAVING]) > 0].max(initial=1)
        self.positions = np.empty((len(weights), neighbours.shape[1], split, 2))
        # Each term may take three points more than its range, and each cut at a law's low end moves it along.
        room = (points + 4 * len(split_of) + 8 * LANES) // 8 * 8
        self.term_points, self.sum_points, self.table = np.empty((3, room)), aligned_rows(6, room), np.empty((4, room))
        self.term_laws, self.taps = np.empty((len(split_of), sizeof(Law) // 8)), np.empty((room, sizeof(Tap) // 8))

    def curves(
        self, *, counts, columns, factors, summaries, cells, transforms, gains, lines, bint modulus,
        const intp[:, ::1] noise_nodes, const double[:, ::1] noise_rates, const double[:, ::1] levels,
        const double[::1] ties,
    ):
        cdef intp size = levels.shape[1], regions = self.weights.shape[0], output, region
        cdef double[:, :, ::1] out = np.zeros((2, levels.shape[0], size))
        cdef double[:, ::1] scratch = np.empty((11, size))
        cdef double[:, ::1] own = np.empty((regions if self.switches.shape[0] else 1, 2 * size))
        cdef double* curve
        cdef Table table = Table(&self.table[0, 0], &self.table[1, 0], 0)
        self.counts, self.starts = counts, np.cumsum(counts).reshape(counts.shape) - counts
        self.columns, self.factors, self.summaries, self.cells = columns, factors, summaries, cells
        self.transforms, self.gains, self.modulus = transforms, gains, modulus
        self.lines = real_pairs(lines).reshape(*counts.shape, -1)
        with nogil:
            for output in range(levels.shape[0]):
                self.tie = ties[output]
                for region in range(regions if self.neighbours.shape[1] else 0):
                    self.locate_states(region, output)
                for region in range(regions):
                    self.convolve(region, output, &table)
                    curve = &own[region if self.switches.shape[0] else 0, 0]
                    if modulus:
                        read_modulus(
                            table, &self.lines[region, output, 0], self.lines.shape[2] // LINE,
                            noise_nodes[region, output], noise_rates[region, output],
                            self.summaries[region, output, JUMP_RATE], &levels[output, 0], size, curve, &scratch[0, 0],
                        )
                    else:
                        read_sum(
                            table, &self.lines[region, output, 0], noise_nodes[region, output], &levels[output, 0],
                            size, curve, &scratch[0, 0],
                        )
                    add_weighted(&out[0, output, 0], self.weights[region], curve, size)
                    add_weighted(&out[1, output, 0], self.weights[region], curve + size, size)
                self.add_switches(own, &out[1, output, 0], size)
        return np.asarray(out)

    cdef inline intp size_of(self, intp block) noexcept nogil:
        return self.layout[block + 1, STATES] - self.layout[block, STATES]

    cdef inline Transform transform(self, intp region, intp output) noexcept nogil:
        return (<const Transform*>&self.transforms[region, output, 0])[0]

    cdef intp evaluate(self, intp block, intp term, distinct values) noexcept nogil:
        """Write a term's value in each state of its block. Return how many columns the block has."""
        cdef intp count = self.size_of(block), column = 0, k
        cdef const double* x = &self.x[self.layout[block, X]]
        cdef double slope, curvature
        while self.layout[block, X] + column * count < self.layout[block + 1, X]:
            slope, curvature = self.factors[term + column, 0], self.factors[term + column, 1]
            for k in range(count):
                values[k] = (values[k] if column else 0) + x[k] * (slope + curvature * x[k]) - curvature
            x, column = x + count, column + 1
        return column

    cdef void count_steps(self, intp block, const double* values, double* steps) noexcept nogil:
        """Write each state's incremental frequency, for the transitions within a block (Zhu et al. 2018, eq. 14)."""
        cdef intp at, s, t
        cdef double step
        memset(steps, 0, self.size_of(block) * sizeof(double))
        for at in range(self.layout[block, TRANSITIONS], self.layout[block + 1, TRANSITIONS]):
            s, t = self.transitions[at, 0], self.transitions[at, 1]
            step = copysign(self.rates[at], values[t] - values[s])
            steps[s] += step
            steps[t] -= step

    cdef void locate_states(self, intp region, intp output) noexcept nogil:
        """Find the output, as a point of the complex plane, in each state of each split input's block."""
        cdef const double* line = &self.lines[region, output, 0]
        cdef double* values = &self.states[0, 0]
        cdef double* position
        cdef Transform by = self.transform(region, output)
        cdef intp first = self.starts[region, output], term, block, k
        cdef double v
        for term in range(first, first + self.counts[region, output]):
            block = self.block_of[region, self.columns[term]]
            if self.split_of[self.columns[term]] >= 0 and self.layout[block + 1, LEAVING] > self.layout[block, LEAVING]:
                self.evaluate(block, term, values)
                position = &self.positions[region, self.split_of[self.columns[term]], 0, 0]
                for k in range(self.size_of(block)):
                    v = transformed(by, values[k])
                    position[2 * k] = line[OFFSET] + line[ALONG] * v
                    position[2 * k + 1] = line[OFFSET + 1] + line[ALONG + 1] * v

    cdef double count_exits(self, intp region, intp output, intp block, intp split, double* steps) noexcept nogil:
        """Write the steps of the transitions to other regions. Both regions take their sign from the same two points.

        A modulus may rise or fall, as the other terms have it. That share of a jump is returned instead, as its rate
        times its size.
        """
        cdef double spread = sqrt(self.summaries[region, output, VARIANCE]), unsure = 0, re, im, size, sense, blur
        cdef const double* here
        cdef const double* there
        cdef intp at, other
        memset(steps, 0, self.size_of(block) * sizeof(double))
        for at in range(self.layout[block, LEAVING], self.layout[block + 1, LEAVING]):
            other = self.neighbours[region, split, self.exits[at, 1]]
            if other < 0:
                continue
            here = &self.positions[region, split, self.exits[at, 0], 0]
            there = &self.positions[other, split, self.exits[at, 2], 0]
            re, im = there[0] - here[0], there[1] - here[1]
            if self.modulus:
                size = sqrt(re * re + im * im)
                blur = ONE_SIDED * (spread + sqrt(self.summaries[other, output, VARIANCE])) + self.tie
                sense = clipped(
                    (re * (there[0] + here[0]) + im * (there[1] + here[1])) / (blur * (size + self.tie)), -1, 1
                )
                unsure += self.exit_rates[at] * (1 - fabs(sense)) * smaller(size, 2.5 * spread) / 2
            else:
                sense = clipped(re / self.tie, -1, 1)
            steps[self.exits[at, 0]] += sense * self.exit_rates[at]
        return unsure

    cdef intp place_term(self, intp region, intp output, intp term, Law* law, double* totals) noexcept nogil:
        """Put a term on the lattice, with its likeliest state on a point. Return how many columns it has.

        ``totals`` gathers the terms' least values, their greatest, their blur, and what `count_exits` returns.
        """
        cdef intp block = self.block_of[region, self.columns[term]], first = self.layout[block, STATES], k
        cdef double* values = &self.states[0, 0]
        cdef const double* steps = &self.rising_steps[first]
        cdef intp count = self.size_of(block), width = self.evaluate(block, term, values)
        cdef bint leaves = self.layout[block + 1, LEAVING] > self.layout[block, LEAVING]
        cdef double per_cell = 1 / self.cells[region, output], low = values[0], high = values[0], anchor
        cdef double sense = self.factors[term, 0] + 2 * self.factors[term, 1] * self.x_range[0, block]
        if width > 1 or sense * (self.factors[term, 0] + 2 * self.factors[term, 1] * self.x_range[1, block]) < 0:
            self.count_steps(block, values, &self.states[1, 0])
            sense, steps = 1, &self.states[1, 0]
        for k in range(count):
            low, high = smaller(low, values[k]), larger(high, values[k])
        anchor = values[self.likeliest[block]] * per_cell
        law.first = anchor - ceil(anchor - low * per_cell)
        law.size, law.rows = <intp>(high * per_cell - law.first + 1e-9) + 2, 2 + (leaves and self.modulus)
        for k in range(law.rows):
            memset(law.points + k * law.stride, 0, law.size * sizeof(double))
        totals[0], totals[1] = totals[0] + low, totals[1] + high
        totals[2] += scatter(values, &self.probability[first], steps, copysign(1, sense), count, per_cell, law)
        if leaves:
            totals[3] += self.count_exits(region, output, block, self.split_of[self.columns[term]], &self.states[2, 0])
            scatter_exits(values, &self.states[2, 0], count, per_cell, law)
        return width

    cdef int convolve(self, intp region, intp output, Table* table) except -1 nogil:
        """Add the kept terms to the lumped one, narrowest first so that the law stays short for longest."""
        cdef const double* summary = &self.summaries[region, output, 0]
        cdef Law* terms = <Law*>&self.term_laws[0, 0]
        cdef Law law = Law(&self.term_points[0, 0], self.term_points.shape[1], 0, 2, 0)
        cdef intp term = self.starts[region, output], last = term + self.counts[region, output], count = 0, k
        cdef double cell = self.cells[region, output], blur, variance = summary[VARIANCE] / (cell * cell) + 1e-9
        # Reading a table between its cuts adds a twelfth of a cell's square to the variance.
        cdef double[4] totals = [-summary[LUMP_EXTENT], summary[LUMP_EXTENT], 1 / 12.0, 0]
        while term < last:
            term += self.place_term(region, output, term, &law, totals)
            k, count = count, count + 1
            while k > 0 and terms[k - 1].rows * terms[k - 1].size > law.rows * law.size:
                terms[k], k = terms[k - 1], k - 1
            terms[k] = law
            law.points += law.size
        law.points, law.stride = &self.sum_points[0, LANES], self.sum_points.shape[1]
        blur = place_lump(summary, totals[3], 1 / cell, totals[2], &law)
        if density(law, terms, count) > self.transforms_from:
            with gil:
                law = self.transformed_sum(law, terms, count)
        else:
            for k in range(count):
                law = convolved(law, &terms[k], <Tap*>&self.taps[0, 0], &self.sum_points[0 if k % 2 else 3, LANES])
        # The blur that is left is taken back by shrinking the axis, which may move its ends by two cells at most.
        cell *= larger(sqrt(variance / (variance + larger(blur, 0))), 1 - 4.0 / (law.size + 4))
        tabulate(law, cell, totals[0], totals[1], self.transform(region, output), table)
        if self.gains[region, output, 0] != 0:
            scale_frequency(table[0], &self.gains[region, output, 0], sqrt(summary[VARIANCE]))
        return 0

    cdef Law transformed_sum(self, Law law, const Law* terms, intp count) except *:
        """Hand the lump and the terms of one sum to `by_transforms`, and put its answer in the lump's place."""
        cdef intp start, k
        sum_points, term_points = np.asarray(self.sum_points), np.asarray(self.term_points)
        laws = [sum_points[: law.rows, LANES : LANES + law.size]]
        for k in range(count):
            start = terms[k].points - &self.term_points[0, 0]
            laws.append(term_points[: terms[k].rows, start : start + terms[k].size])
            law.size, law.rows, law.first = law.size + terms[k].size - 1, 3, law.first + terms[k].first
        sum_points[:3, LANES : LANES + law.size] = self.by_transforms(laws)
        return law

    cdef void add_switches(self, const double[:, ::1] own, distinct frequency, intp size) noexcept nogil:
        """Add the moves between blocks of one state, which cross a level by as much as they move its probability."""
        cdef const double* before
        cdef const double* after
        cdef double rate
        cdef intp at, k
        for at in range(self.switches.shape[0]):
            before, after, rate = &own[self.switches[at, 0], 0], &own[self.switches[at, 1], 0], self.switch_rates[at]
            for k in range(size):
                frequency[k] += rate * fabs(after[k] - before[k])
