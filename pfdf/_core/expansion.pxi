# Build the sums of many outputs in one region, LANES outputs at a time.


ctypedef struct Lane:
    # What an output needs between its responses and its bend.
    Form form, sideways
    intp a, b  # its nodes, as rows of the responses
    double* slope
    double* curvature
    double* side_slope
    double* side_curvature
    double linear_variance


cdef inline Complex in_lane(const double* real_part) noexcept nogil:
    return number(real_part[0], real_part[LANES])


@cython.final
cdef class Expansion:
    """The sums of some outputs in one region.

    Parameters
    ----------
    response, nodes, z
        From `respond`, with each row's node and value. With first order only, the sums are linear.
    kinds, ends, coefficients, given, bent
        For each output: its kind, its two rows, c and d of both products (for a node, c is its scale), its value
        if it is no product, and whether to bend it.
    pairs
        Rows of (column, i, j), where the column is the sum of columns i and j of one input.
    fold
        A term is folded when its reach is under this many standard deviations of what smooths it.
    probes
        x, then its square term, at some states: 2 by states by columns. `probed` gets the outputs there.
    """

    cdef const double[:, :, :, ::1] response
    cdef const double[:, ::1] z, moments
    cdef const double[:, :, ::1] probes
    cdef const intp[::1] nodes, kinds
    cdef const intp[:, ::1] ends, pairs
    cdef const double[:, ::1] coefficients
    cdef const double[::1] given
    cdef const unsigned char[::1] bent
    cdef double[:, ::1] rows, panels, spare
    cdef double fold
    cdef intp count, size
    cdef object memory
    cdef Sum* sums
    cdef int[:, ::1] kept
    cdef double[:, :, ::1] kept_factors
    cdef readonly double[:, ::1] probed

    def __init__(self, response, nodes, z, kinds, ends, coefficients, given, bent, moments, pairs, fold, probes):
        self.response, self.nodes, self.z = response, nodes, z.view(float).reshape(-1, 2)
        self.kinds, self.ends, self.coefficients = kinds, ends, coefficients.view(float)
        self.given, self.bent = given, bent.view(np.uint8)
        self.moments, self.pairs, self.fold, self.probes = moments, pairs, fold, probes
        self.count, self.size = len(kinds), response.shape[3]
        self.memory = np.zeros(self.count * sizeof(Sum) // 8 + 1)
        cdef double[::1] memory = self.memory
        self.sums = <Sum*>&memory[0]
        room = min(self.size, 192 + np.count_nonzero(moments[FORCED]))
        self.kept, self.kept_factors = np.empty((self.count, room), np.intc), np.empty((self.count, room, 4))
        self.probed = np.empty((self.count, self.probes.shape[1]))

    def expand(self, Jacobian jacobian, Columns columns, double[:, :, ::1] terms=None):
        """Build the sums. ``terms`` gets the slopes and curvatures by which each output rises, if it is given."""
        cdef Lane lanes[LANES]
        cdef intp block, first, k, used
        self.rows, self.spare = aligned_rows(4 * LANES, self.size), aligned_rows(LANES + 2, self.size)
        self.panels = aligned_rows(4, NODE * jacobian.size)
        for k in range(LANES):
            lanes[k].slope, lanes[k].curvature = &self.rows[4 * k, 0], &self.rows[4 * k + 1, 0]
            lanes[k].side_slope, lanes[k].side_curvature = &self.rows[4 * k + 2, 0], &self.rows[4 * k + 3, 0]
        with nogil:
            for block in range((self.count + LANES - 1) // LANES):
                first = LANES * block
                used = min(<intp>LANES, self.count - first)
                for k in range(used):
                    self.open(first + k, &lanes[k])
                    if terms is not None:
                        self.copy_terms(first + k, &lanes[k], terms)
                self.bend_all(first, used, lanes, jacobian, columns)
                for k in range(used):
                    self.probe(first + k, &lanes[k])
                    self.select(first + k, &lanes[k])
        self.response = self.rows = self.spare = self.panels = None

    def summary(self):
        """Return the rough centre and standard deviation of each output."""
        cdef double[:, ::1] out = np.empty((2, self.count))
        cdef intp k
        for k in range(self.count):
            out[0, k], out[1, k] = typical_level(&self.sums[k]), sqrt(self.sums[k].variance)
        return np.asarray(out)

    cdef void copy_terms(self, intp output, const Lane* lane, double[:, :, ::1] terms) noexcept nogil:
        memcpy(&terms[output, 0, 0], lane.slope, self.size * sizeof(double))
        memcpy(&terms[output, 1, 0], lane.curvature, self.size * sizeof(double))

    cdef inline Complex node(self, intp row) noexcept nogil:
        return number(self.z[row, 0], self.z[row, 1])

    cdef void respond(self, Form form, const Lane* lane, double* slope, double* curvature) noexcept nogil:
        cdef const double* a = &self.response[lane.a, 0, 0, 0]
        cdef const double* b = &self.response[lane.b, 0, 0, 0]
        slopes(form, a, b, self.size, slope)
        if curvature != NULL and self.response.shape[1] > 1:
            curvatures(form, a, b, self.size, curvature)
        elif curvature != NULL:
            memset(curvature, 0, self.size * sizeof(double))

    cdef void open(self, intp output, Lane* lane) noexcept nogil:
        """Find an output's form, and its response to each column."""
        cdef Sum* total = &self.sums[output]
        cdef const Complex* c = <const Complex*>&self.coefficients[output, 0]
        cdef const double* variance = &self.moments[VARIANCE, 0]
        cdef intp kind = self.kinds[output], k
        cdef double scale
        lane.a, lane.b = self.ends[output, 0], self.ends[output, 1]
        if kind == SIZE or kind == GREATER_SIZE:
            self.aim(output, lane)
        elif kind == REAL_PART or kind == IMAGINARY_PART:
            total.direction = number(kind == REAL_PART, kind == IMAGINARY_PART)
            lane.form = product_form(self.node(lane.a), self.node(lane.b), c[0], c[1], total.direction)
        else:
            lane.form = node_form(kind, self.node(lane.a), c[0].re, self.given[output])
        self.respond(lane.form, lane, lane.slope, lane.curvature)
        lane.linear_variance = weighted_dot(variance, lane.slope, lane.slope, self.size)
        total.mean = lane.form.value + dot(variance, lane.curvature, self.size)
        if total.folds:
            self.respond(lane.sideways, lane, lane.side_slope, lane.side_curvature)
            total.across = lane.sideways.value + dot(variance, lane.side_curvature, self.size)
            scale = weighted_dot(variance, lane.slope, lane.side_slope, self.size)
            total.tilt = scale / lane.linear_variance if lane.linear_variance > 0 else 0
            scale = weighted_dot(variance, lane.side_slope, lane.side_slope, self.size) - scale * total.tilt
            total.noise = sqrt(larger(scale, 0))
            for k in range(self.size):
                self.spare[0, k] = fabs(lane.side_slope[k] - total.tilt * lane.slope[k])
            total.noise_crossing = dot(&self.moments[CROSSING, 0], &self.spare[0, 0], self.size)

    cdef Heading heading(self, Lane* lane, const Complex* c) noexcept nogil:
        cdef const double* variance = &self.moments[VARIANCE, 0]
        cdef double* re = lane.slope
        cdef double* im = lane.side_slope
        lane.form = product_form(self.node(lane.a), self.node(lane.b), c[0], c[1], number(1, 0))
        lane.sideways = product_form(self.node(lane.a), self.node(lane.b), c[0], c[1], number(0, 1))
        self.respond(lane.form, lane, re, NULL)
        self.respond(lane.sideways, lane, im, NULL)
        return farthest_heading(
            number(lane.form.value, lane.sideways.value),
            weighted_dot(variance, re, re, self.size),
            weighted_dot(variance, re, im, self.size),
            weighted_dot(variance, im, im, self.size),
        )

    cdef void aim(self, intp output, Lane* lane) noexcept nogil:
        """Choose the product, and the direction, along which a modulus is summed."""
        cdef Sum* total = &self.sums[output]
        cdef const Complex* near = <const Complex*>&self.coefficients[output, 0]
        cdef const Complex* far = near + 2
        cdef Heading best = self.heading(lane, near), other
        cdef Complex e
        total.folds, total.two_ended = True, self.kinds[output] == GREATER_SIZE and best.reach > 0
        if total.two_ended:
            lane.a, lane.b = lane.b, lane.a
            other = self.heading(lane, far)
            if other.reach > best.reach:
                best, near, far = other, far, near
            else:
                lane.a, lane.b = lane.b, lane.a
            far_product(self.node(lane.a), near, far, total.far)
        e = total.direction = best.direction
        lane.form = product_form(self.node(lane.a), self.node(lane.b), near[0], near[1], e)
        lane.sideways = product_form(self.node(lane.a), self.node(lane.b), near[0], near[1], number(-e.im, e.re))

    cdef void bend_all(self, intp first, intp used, Lane* lanes, Jacobian jacobian, Columns columns) noexcept nogil:
        """Follow each output's steepest direction to third order, scaled so that the output's slope is 1."""
        cdef double* weights = &self.spare[2, 0]
        cdef double scale[LANES]
        cdef double thirds[LANES]
        cdef intp k, column
        cdef bint any_bent = False
        for k in range(LANES):
            scale[k] = 0
            if k < used and self.bent[first + k] and sqrt(lanes[k].linear_variance) > round_off(&lanes[k].form):
                scale[k], any_bent = 1 / lanes[k].linear_variance, True
        if not any_bent:
            return
        for column in range(columns.count):
            for k in range(LANES):
                weights[LANES * column + k] = scale[k] * self.moments[VARIANCE, column] * lanes[k].slope[column]
        columns.combine(weights, &self.panels[0, 0])
        jacobian.first_order(&self.panels[0, 0])
        jacobian.second_order(&self.panels[0, 0], &self.panels[1, 0])
        self.slope_changes(used, lanes, jacobian, columns, weights, thirds)
        for k in range(used):
            if scale[k] > 0:
                self.bend_one(first + k, &lanes[k], k, thirds[k])
                self.twist_one(&self.sums[first + k], &lanes[k], weights + k)

    cdef void slope_changes(
        self, intp used, const Lane* lanes, Jacobian jacobian, Columns columns, double* changes, double* thirds
    ) noexcept nogil:
        """Find how each column's slope changes along the steepest direction, by two transposed solves.

        Between them lies the third-order term that the nodes' second order brings.
        """
        cdef const double* first = &self.panels[0, 0]
        cdef double* weights = &self.panels[2, 0]
        cdef double* gradient = &self.panels[3, 0]
        cdef double own[4]
        cdef intp k, a, b, part, at
        memset(weights, 0, 2 * self.panels.shape[1] * sizeof(double))
        for k in range(used):
            a, b = NODE * self.nodes[lanes[k].a] + k, NODE * self.nodes[lanes[k].b] + k
            quadratic_gradient(&lanes[k].form, in_lane(first + a), in_lane(first + b), own)
            for part in range(4):
                at = (a if part < 2 else b) + LANES * (part % 2)
                weights[at] += lanes[k].form.gradient[part]
                gradient[at] += own[part]
        jacobian.solve_transposed(weights)
        jacobian.take_product_gradient(weights, first, gradient)
        lane_dots(gradient, &self.panels[1, 0], jacobian.size, thirds)
        jacobian.solve_transposed(gradient)
        jacobian.drop_unknown_parts(gradient)
        columns.project(gradient, changes)

    cdef void twist_one(self, Sum* total, const Lane* lane, const double* changes) noexcept nogil:
        """Measure the change of the slopes that neither the bend nor the terms' own curvature gives."""
        cdef const double* variance = &self.moments[VARIANCE, 0]
        cdef double* step = &self.spare[0, 0]
        cdef double* left = &self.spare[1, 0]
        cdef double along, spread = sqrt(lane.linear_variance)
        cdef double rates[4]
        cdef intp at, i, j
        along = 1 / lane.linear_variance
        for i in range(self.size):
            step[i] = along * variance[i] * lane.slope[i]
            left[i] = changes[LANES * i] - 2 * lane.curvature[i] * step[i]
        for at in range(self.pairs.shape[0]):
            i, j = self.pairs[at, 1], self.pairs[at, 2]
            along = lane.curvature[self.pairs[at, 0]] - lane.curvature[i] - lane.curvature[j]
            left[i] -= along * step[j]
            left[j] -= along * step[i]
        along = weighted_dot(variance, left, lane.slope, self.size) / lane.linear_variance
        for i in range(self.size):
            left[i] -= along * lane.slope[i]
        total.twist = sqrt(weighted_dot(variance, left, left, self.size))
        along = spread * smaller(1, MOST_TWIST / (total.twist + 1e-300))
        total.twist = smaller(total.twist, MOST_TWIST)
        crossing_rates(lane.slope, left, &self.moments[CROSSING, 0], self.size, along, rates)
        if rates[3] > 0:
            total.turns[0] = rates[1] / rates[3] - 1
            total.turns[1] = (rates[2] - rates[0]) / (2 * TAIL_SCORE * spread * rates[3])
            total.turns[2] = (rates[2] + rates[0] - 2 * rates[1]) / (2 * (TAIL_SCORE * spread) ** 2 * rates[3])

    cdef void bend_one(self, intp output, Lane* lane, intp k, double third) noexcept nogil:
        """Fit the curvature between inputs by square * slope_i * slope_j, and take that out of each one's own."""
        cdef Sum* total = &self.sums[output]
        cdef Complex a[2]
        cdef Complex b[2]
        cdef double* step = &self.spare[0, 0]
        cdef double* share = &self.spare[1, 0]
        cdef double own, alone, both, second, spread = sqrt(lane.linear_variance), most = MOST_SQUARE / spread
        cdef intp order, at, i, j
        for order in range(2):
            i, j = NODE * self.nodes[lane.a] + k, NODE * self.nodes[lane.b] + k
            a[order], b[order] = in_lane(&self.panels[order, i]), in_lane(&self.panels[order, j])
        second = second_coefficient(&lane.form, a, b)
        third += cubic_part(&lane.form, self.kinds[output], self.node(lane.a), a[0])
        both = 1 / lane.linear_variance
        for i in range(self.size):
            step[i] = both * self.moments[VARIANCE, i] * lane.slope[i]
            share[i] = lane.slope[i] * lane.slope[i]
        own, alone = weighted_dot(lane.curvature, step, step, self.size), weighted_dot(share, step, step, self.size)
        for at in range(self.pairs.shape[0]):
            i, j = self.pairs[at, 1], self.pairs[at, 2]
            both = step[i] * step[j]
            own += (lane.curvature[self.pairs[at, 0]] - lane.curvature[i] - lane.curvature[j]) * both
            alone += 2 * lane.slope[i] * lane.slope[j] * both
        total.square = clipped((second - own) * (1 - alone) / ((1 - alone) ** 2 + 1e-3), -most, most)
        third -= 2 * total.square * (own - total.square * alone)
        total.cube = clipped(third, -MOST_CUBE / lane.linear_variance, MOST_CUBE / lane.linear_variance)
        total.low, total.high = bend_limit(total, -spread / 4), bend_limit(total, spread / 4)
        total.mean -= total.square * lane.linear_variance
        for i in range(self.size):
            lane.curvature[i] -= total.square * share[i]
        if total.folds:
            total.bow = clipped(second_coefficient(&lane.sideways, a, b) - total.tilt * second, -most, most)

    cdef void probe(self, intp output, const Lane* lane) noexcept nogil:
        cdef const Sum* total = &self.sums[output]
        cdef double linear, z, across
        cdef intp state
        for state in range(self.probes.shape[1]):
            linear = dot(lane.slope, &self.probes[0, state, 0], self.size)
            z = bend(total, linear + dot(lane.curvature, &self.probes[1, state, 0], self.size))
            if total.folds:
                across = dot(lane.side_slope, &self.probes[0, state, 0], self.size)
                across += total.across + total.tilt * (z - linear) + total.bow * (z * z - lane.linear_variance)
                self.probed[output, state] = sqrt(squared_size(total, total.mean + z, across))
            else:
                self.probed[output, state] = total.mean + z

    cdef void select(self, intp output, Lane* lane) noexcept nogil:
        """Keep the terms that are large, by their reach as well as their variance, and fold the others."""
        cdef Sum* total = &self.sums[output]
        cdef double* reach = &self.spare[0, 0]
        cdef double* variance = &self.spare[1, 0]
        cdef double limit, last, extent
        cdef intp k, _
        measure_terms(lane.slope, lane.curvature, &self.moments[0, 0], self.size, reach, variance)
        total.variance = smoothing(reach, variance, &self.moments[SMOOTHNESS, 0], self.size, 1e308)
        limit = larger(self.fold * sqrt(total.variance), round_off(&lane.form))
        for _ in range(5):
            last = limit
            limit = self.fold * sqrt(smoothing(reach, variance, &self.moments[SMOOTHNESS, 0], self.size, last))
            limit = larger(limit, round_off(&lane.form))
            if limit > 0.9 * last:
                break
        while self.kept.shape[1] < self.size and count_over(reach, self.size, limit) > self.kept.shape[1]:
            limit = 1.2 * limit + 1e-300
        for k in range(self.size):
            if reach[k] > limit:
                self.kept[output, total.terms] = <int>k
                self.kept_factors[output, total.terms, 0] = lane.slope[k]
                self.kept_factors[output, total.terms, 1] = lane.curvature[k]
                self.kept_factors[output, total.terms, 2] = lane.side_slope[k]
                self.kept_factors[output, total.terms, 3] = lane.side_curvature[k]
                total.terms += 1
                extent = self.moments[EXTENT, k]
                total.width += extent * (1.6 * fabs(lane.slope[k]) + extent * fabs(lane.curvature[k]))
                total.crossing += fabs(lane.slope[k]) * self.moments[CROSSING, k]
                total.jump += lane.slope[k] * lane.slope[k] * self.moments[JUMP, k]
                lane.slope[k] = lane.curvature[k] = variance[k] = 0
        fold_terms(lane.slope, lane.curvature, variance, &self.moments[0, 0], self.size, total)
