# The regions of a study, mixed into the curve of each output.

cdef enum:
    # The columns of `layout`: where each block's parts start. The next row says where they end.
    STATES, X, TRANSITIONS, LEAVING

# A modulus surely rises or falls with a jump whose middle lies this many standard deviations from its least value.
cdef double ONE_SIDED = 1.25


ctypedef struct Axis:
    # How to read a sum's law: the size of a cell, the sum's true range, and the points at which its noise is read.
    double cell, low, high
    intp nodes


cdef void scatter_exits(
    const double* values, const double* exits, intp count, double per_cell, Law* law
) noexcept nogil:
    """Add the steps of the transitions to other regions to the last row."""
    cdef double* flux = law.points + (law.rows - 1) * law.stride
    cdef double position
    cdef intp k, point
    for k in range(count):
        position = values[k] * per_cell - law.first
        point = <intp>position
        flux[point] += exits[k] * (1 - (position - point))
        flux[point + 1] += exits[k] * (position - point)


@cython.final
cdef class Mixture:
    # The inputs, cut into blocks, and the regions.
    cdef const intp[:, ::1] layout, block_of, switches
    cdef const int[:, ::1] transitions, exits
    cdef const intp[:, :, ::1] neighbours
    cdef const intp[::1] split_of
    cdef intp[::1] likeliest
    cdef const double[::1] x, probability, rates, exit_rates, weights, switch_rates
    cdef double[::1] rising_steps
    cdef double[:, ::1] x_range
    cdef double exit_rate
    # The outputs of the call under way.
    cdef const intp[:, ::1] starts, counts
    cdef const int[::1] columns
    cdef const double[:, ::1] factors, noise_rates
    cdef const double[:, :, ::1] summaries, transforms, gains, lines
    cdef bint modulus
    cdef double tie
    # Work space.
    cdef Batch batch
    cdef Axis axes[MOST_SUMS]
    cdef Extent* extents
    cdef double[:, :, :, ::1] positions
    cdef double[:, ::1] states, table, extent_memory

    def __init__(
        self, *, layout, x, probability, transitions, rates, exits, exit_rates, weights, block_of, split_of,
        neighbours, switches, switch_rates, fastest_exit, plans,
    ):
        cdef intp block, states, longest = 1, longest_split = 1
        self.layout, self.x, self.probability = layout, x, probability
        self.transitions, self.exits = np.ascontiguousarray(transitions, np.intc), np.ascontiguousarray(exits, np.intc)
        self.rates, self.exit_rates, self.exit_rate = rates, exit_rates, fastest_exit
        self.weights, self.block_of, self.split_of, self.neighbours = weights, block_of, split_of, neighbours
        self.switches, self.switch_rates, self.rising_steps = switches, switch_rates, np.empty(len(probability))
        self.likeliest, self.x_range = np.zeros(len(layout) - 1, np.intp), np.zeros((2, len(layout) - 1))
        for block in range(self.likeliest.shape[0]):
            self.survey(block)
            states = self.size_of(block)
            longest, longest_split = max(longest, states), max(longest_split, states * self.is_left(block))
        self.batch = Batch(MOST_POINTS, len(split_of), plans)
        self.states, self.table = np.empty((3, longest)), np.empty((4, self.batch.room))
        self.positions = np.empty((len(weights), neighbours.shape[1], longest_split, 2))
        self.extent_memory = np.empty((len(weights), sizeof(Extent) // 8))
        self.extents = <Extent*>&self.extent_memory[0, 0]

    def tabulate(
        self, *, counts, columns, factors, summaries, transforms, gains, lines, noise_rates, bint modulus,
        const double[:, ::1] limits, const double[::1] unit, double resolution, double floor, const intp[::1] rows,
        double[:, ::1] levels, double[:, ::1] below, double[:, ::1] frequency, double[::1] mean, double[::1] std,
    ):
        cdef intp size = levels.shape[1], regions = self.weights.shape[0], first = 0, output, region, row, k
        cdef double[:, ::1] scratch = np.empty((12, size))
        cdef double[:, ::1] own = np.empty((self.weights.shape[0] if self.switches.shape[0] else 1, 2 * size))
        cdef double[:, ::1] outline_memory = np.empty((rows.shape[0], sizeof(Outline) // 8))
        cdef Outline* outlines = <Outline*>&outline_memory[0, 0]
        cdef double* read_at = &scratch[0, 0]
        cdef double* spare = &scratch[1, 0]
        cdef double* curve
        self.counts, self.starts = counts, counts.cumsum().reshape(counts.shape) - counts
        self.columns, self.factors, self.summaries, self.noise_rates = columns, factors, summaries, noise_rates
        self.transforms, self.gains, self.modulus = transforms, gains, modulus
        self.lines = real_pairs(lines).reshape(*counts.shape, -1)
        with nogil:
            # The sums go output by output, and within each region by region. A batch may end anywhere.
            while first < rows.shape[0] * regions:
                self.fill_batch(first, rows.shape[0] * regions, resolution, &unit[0], outlines)
                self.batch.transform()
                for k in range(self.batch.count):
                    output, region = (first + k) // regions, (first + k) % regions
                    row = rows[output]
                    if region == 0:
                        place_levels(outlines[output], &limits[output, 0], size, spare, &levels[row, 0], read_at)
                        memset(&below[row, 0], 0, size * sizeof(double))
                        memset(&frequency[row, 0], 0, size * sizeof(double))
                    curve = &own[region if self.switches.shape[0] else 0, 0]
                    self.read_curve(k, region, output, read_at, size, curve, spare)
                    add_weighted(&below[row, 0], self.weights[region], curve, size)
                    add_weighted(&frequency[row, 0], self.weights[region], curve + size, size)
                    if region == regions - 1:
                        self.add_switches(own, &frequency[row, 0], size)
                        tidy(&levels[row, 0], size, floor, self.exit_rate, &below[row, 0], &frequency[row, 0])
                        mean[row], std[row] = outlines[output].centre, outlines[output].spread
                        if not outlines[output].has_moments:
                            mean[row], std[row] = moments_of(&levels[row, 0], &below[row, 0], size)
                first += self.batch.count

    cdef void fill_batch(
        self, intp first, intp last, double resolution, const double* unit, Outline* outlines
    ) noexcept nogil:
        """Put the terms of some sums on their lattices, until the batch is full. Outline each output as it starts."""
        cdef intp regions = self.weights.shape[0], output, region, at
        self.batch.clear()
        for at in range(first, last):
            output = at // regions
            if at % regions == 0:
                outlines[output] = self.outline(output, resolution, unit[output])
                self.tie = outlines[output].tie
                for region in range(regions if self.neighbours.shape[1] else 0):
                    self.locate_states(region, output)
            self.axes[at - first] = self.place_sum(at % regions, output)
            if self.batch.is_full():
                break

    cdef Outline outline(self, intp output, double resolution, double unit) noexcept nogil:
        cdef intp region
        for region in range(self.weights.shape[0]):
            self.extents[region] = extent_of(
                &self.summaries[region, output, 0], self.transform(region, output), &self.lines[region, output, 0],
                self.modulus * self.lines.shape[2] // LINE, resolution,
            )
        return outline_of(self.extents, &self.weights[0], self.weights.shape[0], unit)

    cdef void read_curve(
        self, intp at, intp region, intp output, const double* levels, intp size, double* curve, double* scratch
    ) noexcept nogil:
        """Write the probability at or below each level, and after them the frequencies, from one sum of the batch."""
        cdef Table table = Table(&self.table[0, 0], &self.table[1, 0], 0, 0, 0)
        cdef const double* summary = &self.summaries[region, output, 0]
        cdef const double* lines = &self.lines[region, output, 0]
        cdef Axis axis = self.axes[at]
        tabulate(self.batch.law_of(at), axis.cell, axis.low, axis.high, self.transform(region, output), &table)
        if self.gains[region, output, 0] != 0:
            scale_frequency(table, &self.gains[region, output, 0], sqrt(summary[VARIANCE]))
        if self.modulus:
            read_modulus(
                table, lines, self.lines.shape[2] // LINE, axis.nodes, self.noise_rates[region, output],
                summary[JUMP_RATE], levels, size, curve, scratch,
            )
        else:
            read_sum(table, lines, axis.nodes, levels, size, curve, scratch)

    cdef void survey(self, intp block) noexcept nogil:
        """Find a block's likeliest state, and the range and the steps of its first column."""
        cdef const double* x = &self.x[self.layout[block, X]]
        cdef const double* probability = &self.probability[self.layout[block, STATES]]
        cdef intp k
        self.steps_within(block, x, &self.rising_steps[self.layout[block, STATES]])
        for k in range(self.size_of(block)):
            self.x_range[0, block] = smaller(self.x_range[0, block], x[k])
            self.x_range[1, block] = larger(self.x_range[1, block], x[k])
            # In single precision, so that round-off breaks no tie.
            if <float>probability[k] > <float>probability[self.likeliest[block]]:
                self.likeliest[block] = k

    cdef inline bint is_left(self, intp block) noexcept nogil:
        return self.layout[block + 1, LEAVING] > self.layout[block, LEAVING]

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

    cdef void steps_within(self, intp block, const double* values, double* steps) noexcept nogil:
        cdef intp first = self.layout[block, TRANSITIONS], count = self.layout[block + 1, TRANSITIONS] - first
        memset(steps, 0, self.size_of(block) * sizeof(double))
        if count:
            count_steps(&self.transitions[first, 0], &self.rates[first], count, values, steps)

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
            if self.split_of[self.columns[term]] >= 0 and self.is_left(block):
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

    cdef intp place_term(self, intp region, intp output, intp term, double* totals) noexcept nogil:
        """Put a term on the lattice, with its likeliest state on a point. Return how many columns it has.

        ``totals`` gathers the terms' least values, their greatest, their blur, and what `count_exits` returns.
        """
        cdef intp block = self.block_of[region, self.columns[term]], first = self.layout[block, STATES], k
        cdef double* values = &self.states[0, 0]
        cdef const double* steps = &self.rising_steps[first]
        cdef intp count = self.size_of(block), width = self.evaluate(block, term, values)
        cdef bint leaves = self.is_left(block)
        cdef double per_cell = 1 / self.extents[region].cell, low = values[0], high = values[0]
        cdef double sense = self.factors[term, 0] + 2 * self.factors[term, 1] * self.x_range[0, block]
        if width > 1 or sense * (self.factors[term, 0] + 2 * self.factors[term, 1] * self.x_range[1, block]) < 0:
            self.steps_within(block, values, &self.states[1, 0])
            sense, steps = 1, &self.states[1, 0]
        for k in range(count):
            low, high = smaller(low, values[k]), larger(high, values[k])
        cdef double anchor = values[self.likeliest[block]] * per_cell
        cdef Law* law = self.batch.new_term(
            spanning(low * per_cell, high * per_cell, anchor, 2 + (leaves and self.modulus))
        )
        totals[0], totals[1] = totals[0] + low, totals[1] + high
        totals[2] += scatter(values, &self.probability[first], steps, copysign(1, sense), count, per_cell, law)
        if leaves:
            totals[3] += self.count_exits(region, output, block, self.split_of[self.columns[term]], &self.states[2, 0])
            scatter_exits(values, &self.states[2, 0], count, per_cell, law)
        return width

    cdef Axis place_sum(self, intp region, intp output) noexcept nogil:
        """Add a sum to the batch: its kept terms, and then its lump."""
        cdef const double* summary = &self.summaries[region, output, 0]
        cdef intp term = self.starts[region, output], last = term + self.counts[region, output]
        cdef double cell = self.extents[region].cell, blur, variance = summary[VARIANCE] / (cell * cell) + 1e-9
        # Reading a table between its cuts adds a twelfth of a cell's square to the variance.
        cdef double[4] totals = [-summary[LUMP_EXTENT], summary[LUMP_EXTENT], 1 / 12.0, 0]
        while term < last:
            term += self.place_term(region, output, term, totals)
        blur = place_lump(summary, totals[3], 1 / cell, totals[2], self.batch.new_lump(lump_size(summary, 1 / cell)))
        cdef intp points = self.batch.close_sum()
        # The blur that is left is taken back by shrinking the axis, which may move its ends by two cells at most.
        cell *= larger(sqrt(variance / (variance + larger(blur, 0))), 1 - 4.0 / (points + 4))
        return Axis(cell, totals[0], totals[1], self.extents[region].nodes)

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
