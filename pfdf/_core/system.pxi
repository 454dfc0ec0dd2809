# Taylor series of the solution of z * conj(Y z) = s, for LANES changes of s at a time.
#
# The equations are quadratic in the real and imaginary parts of z, so every order is one more solve with the same
# Jacobian. A panel holds one change of z, or of s, in each lane.

cdef enum:
    FREE = 1  # both parts of s are given
    HELD = 2  # the real part of s, and the modulus of z; any other kind of node has z fixed


cdef inline void take(distinct target, double b0, double b1, double b2, double b3, const double* source) noexcept nogil:
    """target -= block @ source, for a 2 by 2 block and one node of a panel."""
    cdef intp k
    for k in range(LANES):
        target[k] = target[k] - b0 * source[k] - b1 * source[LANES + k]
        target[LANES + k] = target[LANES + k] - b2 * source[k] - b3 * source[LANES + k]


cdef inline void take_block(double* target, const double* block, const double* source) noexcept nogil:
    take(target, block[0], block[1], block[2], block[3], source)


cdef inline void transform(double* node, double b0, double b1, double b2, double b3) noexcept nogil:
    """Multiply one node of a panel by a 2 by 2 block, in place."""
    cdef double re, im
    cdef intp k
    for k in range(LANES):
        re, im = node[k], node[LANES + k]
        node[k], node[LANES + k] = b0 * re + b1 * im, b2 * re + b3 * im


cdef inline void take_transposed(double* target, const double* block, const double* source) noexcept nogil:
    take(target, block[0], block[2], block[1], block[3], source)


cdef inline void add_scaled(distinct target, double re, double im, const double* source) noexcept nogil:
    """target += (re + i im) * source, for real lanes."""
    cdef intp k
    for k in range(LANES):
        target[k] += re * source[k]
        target[LANES + k] += im * source[k]


cdef inline void add_products(
    distinct target, double a, const double* w, const double* x, double b, const double* y, const double* z
) noexcept nogil:
    """target += a w x + b y z, lane by lane."""
    cdef intp k
    for k in range(LANES):
        target[k] += a * w[k] * x[k] + b * y[k] * z[k]


cdef inline void add_projected(distinct target, double re, double im, const double* source) noexcept nogil:
    cdef intp k
    for k in range(LANES):
        target[k] += re * source[k] + im * source[LANES + k]


cdef void lane_dots(const double* x, const double* y, intp nodes, distinct out) noexcept nogil:
    """The dot product of two panels, lane by lane."""
    cdef intp node
    memset(out, 0, LANES * sizeof(double))
    for node in range(nodes):
        add_products(out, 1, x + NODE * node, y + NODE * node, 1, x + NODE * node + LANES, y + NODE * node + LANES)


@cython.final
cdef class Jacobian:
    """The equations at one solution z, factored in 2 by 2 blocks without pivoting.

    Nodes are numbered in the order of elimination, which keeps neighbours close in memory: see `pfdf._core.ordering`.
    """

    cdef const intp[::1] start, diagonal, neighbour, y_start, y_node, kind
    cdef const double[:, ::1] y, z
    cdef double[:, ::1] lu, spare
    cdef intp size
    cdef readonly bint regular

    def __init__(self, pattern, y, kind, z):
        self.start, self.diagonal, self.neighbour = pattern.start, pattern.diagonal, pattern.neighbour
        self.y_start, self.y_node, self.kind = pattern.y_start, pattern.y_node, kind
        self.y, self.z = y.view(float).reshape(-1, 2), z.view(float).reshape(-1, 2)
        self.size = len(z)
        self.lu, self.spare = np.zeros((self.neighbour.shape[0], 4)), aligned_rows(1, NODE)
        cdef intp[::1] slot = np.empty(self.size, dtype=np.intp)
        with nogil:
            self.regular = self.factor(slot)

    cdef bint factor(self, intp[::1] slot) noexcept nogil:
        """Eliminate row by row. The diagonal blocks are stored inverted."""
        cdef intp row, at, other, j
        cdef double l0, l1, l2, l3, determinant
        cdef double* block
        cdef double* pivot
        cdef double* target
        for row in range(self.size):
            for at in range(self.start[row], self.start[row + 1]):
                slot[self.neighbour[at]] = at
            self.fill_row(row, slot)
            for at in range(self.start[row], self.diagonal[row]):
                other = self.neighbour[at]
                block, pivot = &self.lu[at, 0], &self.lu[self.diagonal[other], 0]
                l0, l1 = block[0] * pivot[0] + block[1] * pivot[2], block[0] * pivot[1] + block[1] * pivot[3]
                l2, l3 = block[2] * pivot[0] + block[3] * pivot[2], block[2] * pivot[1] + block[3] * pivot[3]
                block[0], block[1], block[2], block[3] = l0, l1, l2, l3
                for j in range(self.diagonal[other] + 1, self.start[other + 1]):
                    block, target = &self.lu[j, 0], &self.lu[slot[self.neighbour[j]], 0]
                    target[0] -= l0 * block[0] + l1 * block[2]
                    target[1] -= l0 * block[1] + l1 * block[3]
                    target[2] -= l2 * block[0] + l3 * block[2]
                    target[3] -= l2 * block[1] + l3 * block[3]
            pivot = &self.lu[self.diagonal[row], 0]
            determinant = pivot[0] * pivot[3] - pivot[1] * pivot[2]
            if determinant == 0 or not isfinite(determinant):
                return False
            pivot[0], pivot[3] = pivot[3] / determinant, pivot[0] / determinant
            pivot[1], pivot[2] = -pivot[1] / determinant, -pivot[2] / determinant
        return True

    cdef void fill_row(self, intp node, intp[::1] slot) noexcept nogil:
        cdef double zr = self.z[node, 0], zi = self.z[node, 1], flow_re = 0, flow_im = 0, re, im
        cdef intp kind = self.kind[node], at, other
        cdef double* own = &self.lu[slot[node], 0]
        cdef double* block
        if kind != FREE and kind != HELD:
            own[0] = own[3] = 1
            return
        for at in range(self.y_start[node], self.y_start[node + 1]):
            other = self.y_node[at]
            flow_re += self.y[at, 0] * self.z[other, 0] - self.y[at, 1] * self.z[other, 1]
            flow_im += self.y[at, 0] * self.z[other, 1] + self.y[at, 1] * self.z[other, 0]
            re, im = zr * self.y[at, 0] + zi * self.y[at, 1], zi * self.y[at, 0] - zr * self.y[at, 1]
            block = &self.lu[slot[other], 0]
            block[0], block[1] = re, im
            if kind == FREE:
                block[2], block[3] = im, -re
        own[0] += flow_re
        own[1] += flow_im
        if kind == FREE:
            own[2] -= flow_im
            own[3] += flow_re
        else:
            own[2], own[3] = zr, zi

    cdef void solve(self, double* panel) noexcept nogil:
        """Replace right-hand sides by their solutions."""
        cdef const intp* neighbour = &self.neighbour[0]
        cdef const double* lu = &self.lu[0, 0]
        cdef double* node
        cdef intp row, at
        for row in range(self.size):
            node = panel + NODE * row
            for at in range(self.start[row], self.diagonal[row]):
                take_block(node, lu + 4 * at, panel + NODE * neighbour[at])
        for row in range(self.size - 1, -1, -1):
            node = panel + NODE * row
            for at in range(self.diagonal[row] + 1, self.start[row + 1]):
                take_block(node, lu + 4 * at, panel + NODE * neighbour[at])
            at = 4 * self.diagonal[row]
            transform(node, lu[at], lu[at + 1], lu[at + 2], lu[at + 3])

    cdef void solve_transposed(self, double* panel) noexcept nogil:
        """Replace gradients by z with gradients by the right-hand sides."""
        cdef const intp* neighbour = &self.neighbour[0]
        cdef const double* lu = &self.lu[0, 0]
        cdef double* node
        cdef intp row, at
        for row in range(self.size):
            node, at = panel + NODE * row, 4 * self.diagonal[row]
            transform(node, lu[at], lu[at + 2], lu[at + 1], lu[at + 3])
            for at in range(self.diagonal[row] + 1, self.start[row + 1]):
                take_transposed(panel + NODE * neighbour[at], lu + 4 * at, node)
        for row in range(self.size - 1, -1, -1):
            node = panel + NODE * row
            for at in range(self.start[row], self.diagonal[row]):
                take_transposed(panel + NODE * neighbour[at], lu + 4 * at, node)

    cdef void drop_unknown_parts(self, double* panel) noexcept nogil:
        """Zero the parts of s that are not given."""
        cdef intp node
        for node in range(self.size):
            if self.kind[node] == HELD:
                memset(panel + NODE * node + LANES, 0, LANES * sizeof(double))
            elif self.kind[node] != FREE:
                memset(panel + NODE * node, 0, NODE * sizeof(double))

    cdef void first_order(self, double* panel) noexcept nogil:
        """Replace changes of s by the first-order changes of z."""
        self.drop_unknown_parts(panel)
        self.solve(panel)

    cdef void second_order(self, const double* first, double* second) noexcept nogil:
        """Solve for the change that cancels first * conj(Y first), or half of |first|^2 for a held modulus."""
        cdef const double* flow
        cdef const double* re
        cdef double* out
        cdef intp node
        memset(second, 0, NODE * self.size * sizeof(double))
        for node in range(self.size):
            if self.kind[node] == FREE or self.kind[node] == HELD:
                flow, re, out = self.negative_flow(node, first), first + NODE * node, second + NODE * node
                add_products(out, 1, re, flow, 1, re + LANES, flow + LANES)
                if self.kind[node] == FREE:
                    add_products(out + LANES, 1, re + LANES, flow, -1, re, flow + LANES)
                else:
                    add_products(out + LANES, -0.5, re, re, -0.5, re + LANES, re + LANES)
        self.solve(second)

    cdef inline double* negative_flow(self, intp node, const double* panel) noexcept nogil:
        """Return -(Y panel) at one node."""
        cdef double* flow = &self.spare[0, 0]
        cdef intp at
        memset(flow, 0, NODE * sizeof(double))
        for at in range(self.y_start[node], self.y_start[node + 1]):
            take(flow, self.y[at, 0], -self.y[at, 1], self.y[at, 1], self.y[at, 0], panel + NODE * self.y_node[at])
        return flow

    cdef void take_product_gradient(self, const double* weights, const double* first, double* out) noexcept nogil:
        """out -= the gradient, by z, of the weighted products of ``first`` with z and of z with ``first``."""
        cdef const double* flow
        cdef double own[NODE]
        cdef double sent[NODE]
        cdef double free, real, imaginary, held
        cdef intp node, at, k, re, im
        for node in range(self.size):
            if self.kind[node] != FREE and self.kind[node] != HELD:
                continue
            flow = self.negative_flow(node, first)
            re, im, free = NODE * node, NODE * node + LANES, self.kind[node] == FREE
            for k in range(LANES):
                real, imaginary, held = weights[re + k], free * weights[im + k], (1 - free) * weights[im + k]
                own[k] = real * flow[k] - imaginary * flow[LANES + k] - held * first[re + k]
                own[LANES + k] = real * flow[LANES + k] + imaginary * flow[k] - held * first[im + k]
                sent[k] = real * first[re + k] + imaginary * first[im + k]
                sent[LANES + k] = real * first[im + k] - imaginary * first[re + k]
            for k in range(NODE):
                out[re + k] += own[k]
            for at in range(self.y_start[node], self.y_start[node + 1]):
                take(out + NODE * self.y_node[at], self.y[at, 0], self.y[at, 1], -self.y[at, 1], self.y[at, 0], sent)


@cython.final
cdef class Columns:
    """The changes of s that the inputs make: a sparse matrix by columns, plus ``outer(shared, totals)``."""

    cdef const intp[::1] start, node
    cdef const double[:, ::1] value, shared
    cdef const double[::1] totals
    cdef readonly intp count, padded

    def __init__(self, start, node, value, shared, totals):
        self.start, self.node, self.totals = start, node, totals
        self.value, self.shared = value.view(float).reshape(-1, 2), shared.view(float).reshape(-1, 2)
        self.count = len(totals)
        self.padded = max(1, (self.count + LANES - 1) // LANES) * LANES

    cdef void select(self, intp first, double* panel) noexcept nogil:
        """Put columns from ``first`` into the lanes of a panel."""
        cdef double totals[LANES]
        cdef intp k, at, lanes = min(<intp>LANES, self.count - first)
        for k in range(LANES):
            totals[k] = self.totals[first + k] if k < lanes else 0
        self.spread(totals, panel)
        for k in range(lanes):
            for at in range(self.start[first + k], self.start[first + k + 1]):
                panel[NODE * self.node[at] + k] += self.value[at, 0]
                panel[NODE * self.node[at] + LANES + k] += self.value[at, 1]

    cdef void combine(self, const double* weights, double* panel) noexcept nogil:
        """Put a weighted sum of the columns into each lane. ``weights`` is columns by lanes."""
        cdef double totals[LANES]
        cdef intp column, k, at
        memset(totals, 0, sizeof(totals))
        for column in range(self.count):
            for k in range(LANES):
                totals[k] += self.totals[column] * weights[LANES * column + k]
        self.spread(totals, panel)
        for column in range(self.count):
            for at in range(self.start[column], self.start[column + 1]):
                add_scaled(panel + NODE * self.node[at], self.value[at, 0], self.value[at, 1], weights + LANES * column)

    cdef void project(self, const double* panel, distinct weights) noexcept nogil:
        """The transpose of `combine`."""
        cdef double shared[LANES]
        cdef intp column, node, k, at
        memset(shared, 0, sizeof(shared))
        for node in range(self.shared.shape[0]):
            if self.shared[node, 0] != 0 or self.shared[node, 1] != 0:
                add_projected(shared, self.shared[node, 0], self.shared[node, 1], panel + NODE * node)
        for column in range(self.count):
            for k in range(LANES):
                weights[LANES * column + k] = self.totals[column] * shared[k]
            for at in range(self.start[column], self.start[column + 1]):
                node = self.node[at]
                add_projected(weights + LANES * column, self.value[at, 0], self.value[at, 1], panel + NODE * node)

    cdef void spread(self, const double* totals, double* panel) noexcept nogil:
        cdef intp node
        memset(panel, 0, NODE * self.shared.shape[0] * sizeof(double))
        for node in range(self.shared.shape[0]):
            if self.shared[node, 0] != 0 or self.shared[node, 1] != 0:
                add_scaled(panel + NODE * node, self.shared[node, 0], self.shared[node, 1], totals)


def respond(Jacobian jacobian, Columns columns, const intp[::1] nodes, double[:, :, :, ::1] out):
    """Write the response of some nodes to each column: nodes by order (1 or 2) by real and imaginary by columns."""
    cdef double[:, ::1] panels = aligned_rows(2, NODE * jacobian.size)
    cdef intp panel, first, k, order, part
    with nogil:
        for panel in range(columns.padded // LANES):
            first = LANES * panel
            columns.select(first, &panels[0, 0])
            jacobian.first_order(&panels[0, 0])
            if out.shape[1] > 1:
                jacobian.second_order(&panels[0, 0], &panels[1, 0])
            for k in range(nodes.shape[0]):
                for order in range(out.shape[1]):
                    for part in range(2):
                        memcpy(
                            &out[k, order, part, first],
                            &panels[order, NODE * nodes[k] + LANES * part],
                            LANES * sizeof(double),
                        )
