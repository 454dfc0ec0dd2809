# Taylor series of the AC solution, for LANES changes of the injections at a time.
#
# With w = ln V = u + j theta, a bus's power is the sum over its row of Y of T exp(d), where T = V_i conj(Y_ij V_j) at
# the solution and d = dw_i + conj(dw_j). Along a path d = d1 t + d2 t^2 + d3 t^3, the powers of t give
#
#     sum T d1 = dS        sum T d2 = -sum T d1^2 / 2        sum T d3 = -sum T (d1 d2 + d1^3 / 6)
#
# The first is Zhu et al. 2018, eq. 2. All three have the same Jacobian.


@cython.final
cdef class Taylor:
    # The buses are numbered in the order of elimination: see `pfdf._core.ordering`.
    cdef const intp[::1] start, diagonal, neighbour, y_start, y_bus, references, column_bus
    cdef const intp[:, ::1] kind, column_start
    cdef const double[:, :, ::1] terms
    cdef const double[:, ::1] column_power, surplus, scale
    cdef const double[::1] shares
    cdef double[:, :, ::1] lu
    cdef double[:, ::1] panels
    cdef object rank
    cdef intp buses, columns
    cdef readonly bint regular

    def __init__(self, pattern, terms, kind, *, column_start, column_bus, column_power, shares, surplus, scale):
        cdef intp region
        self.start, self.diagonal, self.neighbour = pattern.start, pattern.diagonal, pattern.neighbour
        self.y_start, self.y_bus, self.buses = pattern.y_start, pattern.y_node, len(pattern.order)
        self.terms, self.kind = real_pairs(terms[:, pattern.y_entry]), kind.take(pattern.order, axis=1)
        self.references = pattern.rank[kind[0] == REFERENCE]
        self.rank = np.append(pattern.rank, self.buses + np.arange(len(self.references) + 1))
        self.column_start, self.column_bus = column_start, self.rank[column_bus]
        self.column_power, self.shares = real_pairs(column_power), shares[pattern.order]
        self.surplus, self.scale, self.columns = surplus, scale, scale.shape[1]
        self.lu, self.panels = np.zeros((len(kind), len(self.neighbour), 4)), aligned_rows(5, BUS * len(self.rank))
        cdef intp[::1] slot = np.empty(self.buses, np.intp)
        self.regular = True
        with nogil:
            for region in range(self.kind.shape[0]):
                self.regular &= self.factor(region, &slot[0])

    cdef object respond(self, buses, intp orders):
        """Return the series of some nodes along each column: regions by nodes by orders of theta and u by columns."""
        cdef const intp[::1] rows = self.rank[buses]
        cdef double[:, :, :, ::1] out = np.empty((self.kind.shape[0], rows.shape[0], 2 * orders, self.columns))
        cdef double[:, ::1] amounts = np.zeros((self.columns, LANES))
        cdef intp region, panel, first, k, part
        with nogil:
            for region in range(out.shape[0]):
                for panel in range(self.columns // LANES):
                    first = LANES * panel
                    for k in range(LANES):
                        amounts[first + k, k] = self.scale[region, first + k]
                    self.expand(region, &amounts[0, 0], first, first + LANES, orders)
                    for k in range(rows.shape[0]):
                        for part in range(2 * orders):
                            memcpy(
                                &out[region, k, part, first],
                                &self.panels[part // 2, BUS * rows[k] + LANES * (part % 2)],
                                LANES * sizeof(double),
                            )
        return np.asarray(out)

    cdef void follow(
        self, intp region, intp used, const double* directions, const intp* ends, const Formula* formulas,
        double* amounts, double* paths, double* changes,
    ) noexcept nogil:
        """Move the columns in one direction for each of some outputs. ``amounts`` is work space.

        Write three orders of each output's variables, and how fast its slope by each column changes.
        """
        cdef const double* scale = &self.scale[region, 0]
        cdef intp size = self.columns, column, k
        if used < LANES:
            memset(amounts, 0, size * LANES * sizeof(double))
        for column in range(size):
            for k in range(used):
                amounts[LANES * column + k] = directions[k * size + column] * scale[column]
        self.expand(region, amounts, 0, size, 3)
        memset(&self.panels[3, 0], 0, 2 * self.panels.shape[1] * sizeof(double))
        for k in range(used):
            self.read_lane(BUS * ends[2 * k] + k, BUS * ends[2 * k + 1] + k, differentiate(&formulas[k]), paths + 9 * k)
        self.change_slopes(region, amounts)
        for k in range(used):
            for column in range(size):
                changes[k * size + column] = amounts[LANES * column + k] * scale[column]

    cdef void read_lane(self, intp a, intp b, Derivatives by, double* path) noexcept nogil:
        """Write an output's variables along its path, and put its gradient and that one's change in the last panels."""
        cdef double change[3]
        cdef double* panel
        cdef intp k
        for k in range(3):
            panel = &self.panels[k, 0]
            path[3 * k], path[3 * k + 1], path[3 * k + 2] = panel[a + LANES], panel[b + LANES], panel[a] - panel[b]
        for k in range(3):
            change[k] = by.hessian[k][0] * path[0] + by.hessian[k][1] * path[1] + by.hessian[k][2] * path[2]
        add_gradient(&self.panels[3, a], &self.panels[3, b], by.gradient)
        add_gradient(&self.panels[4, a], &self.panels[4, b], change)

    cdef void change_slopes(self, intp region, double* amounts) noexcept nogil:
        """Write how each output's slope by each column changes along its path, by two adjoint solves."""
        cdef const double* first = &self.panels[0, 0]
        cdef const double* terms = &self.terms[region, 0, 0]
        cdef double* adjoint = &self.panels[3, 0]
        cdef double* change = &self.panels[4, 0]
        cdef double weighed[BUS]
        cdef intp bus, at, other, column, k
        self.solve_transposed(region, adjoint)
        for bus in range(self.buses):
            for at in range(self.y_start[bus], self.y_start[bus + 1]):
                k, other = BUS * bus, BUS * self.y_bus[at]
                weigh_first(weighed, terms[2 * at], terms[2 * at + 1], first + k, first + other, adjoint + k)
                add_to_bus(change + k, 1, weighed)
                add_to_bus(change + other, -1, weighed)
        self.solve_transposed(region, change)
        memset(weighed, 0, sizeof(weighed))
        for bus in range(self.buses):
            if self.shares[bus] != 0:
                add_projection(weighed, -self.shares[bus], 0, change + BUS * bus)
        for column in range(self.columns):
            for k in range(LANES):
                amounts[LANES * column + k] = self.surplus[region, column] * weighed[k]
            for at in range(self.column_start[region, column], self.column_start[region, column + 1]):
                add_projection(
                    amounts + LANES * column, self.column_power[at, 0], self.column_power[at, 1],
                    change + BUS * self.column_bus[at],
                )

    cdef void fill_row(self, intp region, intp bus, const intp* slot) noexcept nogil:
        """Write a bus's row of the Jacobian. A held u is 0, and a reference bus has its slack power for theta."""
        cdef intp kind = self.kind[region, bus], at
        cdef double* own = &self.lu[region, slot[bus], 0]
        cdef double* block
        cdef double re, im, p = 0, q = 0
        if kind > REFERENCE:
            own[0] = own[3] = 1
            return
        for at in range(self.y_start[bus], self.y_start[bus + 1]):
            re, im = self.terms[region, at, 0], self.terms[region, at, 1]
            p, q, block = p + re, q + im, &self.lu[region, slot[self.y_bus[at]], 0]
            if self.kind[region, self.y_bus[at]] < REFERENCE:
                block[0], block[1], block[2], block[3] = im, re, -re * (kind == PQ), im * (kind == PQ)
        own[0], own[1], own[2], own[3] = own[0] - q, own[1] + p, own[2] + p, own[3] + q
        if kind != PQ:
            own[2], own[3] = 0, 1
        if kind == REFERENCE:
            own[0] = -1

    cdef bint factor(self, intp region, intp* slot) noexcept nogil:
        """Eliminate row by row, in 2 by 2 blocks and without pivoting. The diagonal blocks are stored inverted."""
        cdef intp row, at, other, j
        cdef double l0, l1, l2, l3, determinant
        cdef double* lu = &self.lu[region, 0, 0]
        cdef double* block
        cdef double* pivot
        cdef double* target
        for row in range(self.buses):
            for at in range(self.start[row], self.start[row + 1]):
                slot[self.neighbour[at]] = at
            self.fill_row(region, row, slot)
            for at in range(self.start[row], self.diagonal[row]):
                other = self.neighbour[at]
                block, pivot = lu + 4 * at, lu + 4 * self.diagonal[other]
                l0, l1 = block[0] * pivot[0] + block[1] * pivot[2], block[0] * pivot[1] + block[1] * pivot[3]
                l2, l3 = block[2] * pivot[0] + block[3] * pivot[2], block[2] * pivot[1] + block[3] * pivot[3]
                block[0], block[1], block[2], block[3] = l0, l1, l2, l3
                for j in range(self.diagonal[other] + 1, self.start[other + 1]):
                    block, target = lu + 4 * j, lu + 4 * slot[self.neighbour[j]]
                    target[0] -= l0 * block[0] + l1 * block[2]
                    target[1] -= l0 * block[1] + l1 * block[3]
                    target[2] -= l2 * block[0] + l3 * block[2]
                    target[3] -= l2 * block[1] + l3 * block[3]
            pivot = lu + 4 * self.diagonal[row]
            determinant = pivot[0] * pivot[3] - pivot[1] * pivot[2]
            if determinant == 0 or not isfinite(determinant):
                return False
            pivot[0], pivot[3] = pivot[3] / determinant, pivot[0] / determinant
            pivot[1], pivot[2] = -pivot[1] / determinant, -pivot[2] / determinant
        return True

    cdef void expand(self, intp region, const double* amounts, intp first, intp last, intp orders) noexcept nogil:
        """Fill the panels with the series for some amounts (columns by lanes) of the columns from first to last."""
        cdef intp order
        for order in range(orders):
            if order:
                self.cancel(region, order)
            else:
                self.inject(region, amounts, first, last)
            self.solve(region, &self.panels[order, 0])

    cdef void inject(self, intp region, const double* amounts, intp first, intp last) noexcept nogil:
        """Write the right-hand side of the first order: the columns' power, less shares of their surplus (eq. 4, 5)."""
        cdef double* panel = &self.panels[0, 0]
        cdef double surplus[LANES]
        cdef intp column, bus, at, k
        memset(surplus, 0, sizeof(surplus))
        memset(panel, 0, BUS * self.buses * sizeof(double))
        for column in range(first, last):
            for k in range(LANES):
                surplus[k] += self.surplus[region, column] * amounts[LANES * column + k]
            for at in range(self.column_start[region, column], self.column_start[region, column + 1]):
                add_power(
                    panel + BUS * self.column_bus[at], self.column_power[at, 0], self.column_power[at, 1],
                    amounts + LANES * column,
                )
        for bus in range(self.buses):
            if self.shares[bus] != 0:
                add_power(panel + BUS * bus, -self.shares[bus], 0, surplus)

    cdef void cancel(self, intp region, intp order) noexcept nogil:
        """Write the right-hand side of the second order (1) or the third (2)."""
        cdef const double* first = &self.panels[0, 0]
        cdef const double* terms = &self.terms[region, 0, 0]
        cdef double own[BUS]
        cdef double* out = &self.panels[order, 0]
        cdef intp bus, at, k, second = self.panels.shape[1]
        for bus in range(self.buses):
            for k in range(LANES):
                own[k] = own[LANES + k] = 0
            for at in range(self.y_start[bus], self.y_start[bus + 1]):
                if order == 1:
                    subtract_second(
                        own, terms[2 * at], terms[2 * at + 1], first + BUS * bus, first + BUS * self.y_bus[at]
                    )
                else:
                    subtract_third(
                        own, terms[2 * at], terms[2 * at + 1], first + BUS * bus, first + BUS * self.y_bus[at], second
                    )
            for k in range(LANES):
                out[BUS * bus + k], out[BUS * bus + LANES + k] = own[k], own[LANES + k]

    cdef void solve(self, intp region, double* panel) noexcept nogil:
        """Replace changes of power by changes of w, and move each slack power to its place after the buses."""
        cdef const intp* neighbour = &self.neighbour[0]
        cdef const double* lu = &self.lu[region, 0, 0]
        cdef double* bus
        cdef intp row, at, kind
        for row in range(self.buses):
            bus, kind = panel + BUS * row, self.kind[region, row]
            if kind != PQ:
                multiply_block(bus, kind <= REFERENCE, 0, 0, 0)
            at = self.start[row]
            if at < self.diagonal[row]:
                subtract_blocks(bus, lu + 4 * at, neighbour + at, self.diagonal[row] - at, panel)
        for row in range(self.buses - 1, -1, -1):
            bus, at = panel + BUS * row, self.diagonal[row] + 1
            subtract_blocks(bus, lu + 4 * at, neighbour + at, self.start[row + 1] - at, panel)
            at = 4 * self.diagonal[row]
            multiply_block(bus, lu[at], lu[at + 1], lu[at + 2], lu[at + 3])
        for at in range(self.references.shape[0]):
            memcpy(panel + BUS * (self.buses + at), panel + BUS * self.references[at], LANES * sizeof(double))
            memset(panel + BUS * self.references[at], 0, LANES * sizeof(double))

    cdef void solve_transposed(self, intp region, double* panel) noexcept nogil:
        """The transpose of `solve`: replace a gradient by w with the gradient by the buses' power."""
        cdef const intp* neighbour = &self.neighbour[0]
        cdef const double* lu = &self.lu[region, 0, 0]
        cdef double* bus
        cdef intp row, at, kind
        for at in range(self.references.shape[0]):
            memcpy(panel + BUS * self.references[at], panel + BUS * (self.buses + at), LANES * sizeof(double))
        for row in range(self.buses):
            bus, at = panel + BUS * row, 4 * self.diagonal[row]
            multiply_block(bus, lu[at], lu[at + 2], lu[at + 1], lu[at + 3])
            for at in range(self.diagonal[row] + 1, self.start[row + 1]):
                subtract_transposed(panel + BUS * neighbour[at], lu + 4 * at, bus)
        for row in range(self.buses - 1, -1, -1):
            bus, kind = panel + BUS * row, self.kind[region, row]
            for at in range(self.start[row], self.diagonal[row]):
                subtract_transposed(panel + BUS * neighbour[at], lu + 4 * at, bus)
            if kind != PQ:
                multiply_block(bus, kind <= REFERENCE, 0, 0, 0)
