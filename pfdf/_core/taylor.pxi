# Taylor series of the AC solution, for LANES changes of the injections at a time. `taylor_baseline.pyi` states the
# arguments, and tests/numpy_taylor.py is the same in plain NumPy.
#
# With w = ln V = u + j theta, a bus's power is the sum over its row of Y of T exp(d), where T = V_i conj(Y_ij V_j) at
# the solution and d = dw_i + conj(dw_j). Along a path d = d1 t + d2 t^2 + d3 t^3, the powers of t give
#
#     sum T d1 = dS        sum T d2 = -sum T d1^2 / 2        sum T d3 = -sum T (d1 d2 + d1^3 / 6)
#
# The first is Zhu et al. 2018, eq. 2 and 3. All three have the same Jacobian.
# A panel holds, for each bus, LANES values of P and then of Q, or of theta and then of u.

include "lanes.pxi"

cdef enum:
    PQ = 1
    PV = 2
    REFERENCE = 3
    BUS = 32  # doubles that a panel holds for one bus


cdef inline void subtract_block(distinct target, const double* block, const double* source) noexcept nogil:
    """target -= block @ source, for a 2 by 2 block and one bus of a panel."""
    cdef double b0 = block[0], b1 = block[1], b2 = block[2], b3 = block[3]
    cdef intp k
    for k in range(LANES):
        target[k] = target[k] - b0 * source[k] - b1 * source[LANES + k]
        target[LANES + k] = target[LANES + k] - b2 * source[k] - b3 * source[LANES + k]


cdef inline void multiply_block(distinct bus, double b0, double b1, double b2, double b3) noexcept nogil:
    cdef intp k
    for k in range(LANES):
        bus[k], bus[LANES + k] = b0 * bus[k] + b1 * bus[LANES + k], b2 * bus[k] + b3 * bus[LANES + k]


cdef inline void add_power(distinct bus, double p, double q, const double* amounts) noexcept nogil:
    cdef intp k
    for k in range(LANES):
        bus[k] += p * amounts[k]
        bus[LANES + k] += q * amounts[k]


cdef inline void subtract_second(distinct bus, double t_re, double t_im, const double* i, const double* j) noexcept nogil:
    """bus -= T d1^2 / 2, from the first order at buses i and j."""
    cdef double re, im
    cdef intp k
    for k in range(LANES):
        re, im = i[LANES + k] + j[LANES + k], i[k] - j[k]
        re, im = (re * re - im * im) / 2, re * im
        bus[k] = bus[k] - t_re * re + t_im * im
        bus[LANES + k] = bus[LANES + k] - t_re * im - t_im * re


cdef inline void subtract_third(
    distinct bus, double t_re, double t_im, const double* i, const double* j, intp second
) noexcept nogil:
    """bus -= T d1 (d2 + d1^2 / 6). The second order lies ``second`` doubles after the first."""
    cdef double re, im, sum_re, sum_im
    cdef intp k
    for k in range(LANES):
        re, im = i[LANES + k] + j[LANES + k], i[k] - j[k]
        sum_re = i[second + LANES + k] + j[second + LANES + k] + (re * re - im * im) * (1 / 6.0)
        sum_im = i[second + k] - j[second + k] + re * im * (1 / 3.0)
        re, im = re * sum_re - im * sum_im, re * sum_im + im * sum_re
        bus[k] = bus[k] - t_re * re + t_im * im
        bus[LANES + k] = bus[LANES + k] - t_re * im - t_im * re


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
        self.lu, self.panels = np.zeros((len(kind), len(self.neighbour), 4)), aligned_rows(3, BUS * len(self.rank))
        cdef intp[::1] slot = np.empty(self.buses, np.intp)
        self.regular = True
        with nogil:
            for region in range(self.kind.shape[0]):
                self.regular &= self.factor(region, &slot[0])

    def respond(self, buses, intp orders):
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

    def follow(self, const double[:, :, ::1] directions, ends):
        cdef const intp[:, ::1] rows = self.rank[ends]
        cdef double[:, :, :, ::1] out = np.empty((directions.shape[0], directions.shape[1], 3, 3))
        cdef double[:, ::1] amounts = np.zeros((self.columns, LANES))
        cdef const double* a
        cdef const double* b
        cdef intp region, panel, first, used, column, k, order
        with nogil:
            for region in range(out.shape[0]):
                for panel in range((out.shape[1] + LANES - 1) // LANES):
                    first = LANES * panel
                    used = min(<intp>LANES, out.shape[1] - first)
                    for k in range(used):
                        for column in range(self.columns):
                            amounts[column, k] = directions[region, first + k, column] * self.scale[region, column]
                    self.expand(region, &amounts[0, 0], 0, self.columns, 3)
                    for k in range(used):
                        for order in range(3):
                            a = &self.panels[order, BUS * rows[first + k, 0] + k]
                            b = &self.panels[order, BUS * rows[first + k, 1] + k]
                            out[region, first + k, order, 0], out[region, first + k, order, 1] = a[LANES], b[LANES]
                            out[region, first + k, order, 2] = a[0] - b[0]
        return np.asarray(out)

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
        """Write the right-hand side of the first order: the columns' own power, less the shares of their surplus."""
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
        cdef double* own
        cdef intp bus, at, k, second = self.panels.shape[1]
        for bus in range(self.buses):
            own = &self.panels[order, BUS * bus]
            for k in range(BUS):
                own[k] = 0
            for at in range(self.y_start[bus], self.y_start[bus + 1]):
                if order == 1:
                    subtract_second(own, terms[2 * at], terms[2 * at + 1], first + BUS * bus, first + BUS * self.y_bus[at])
                else:
                    subtract_third(
                        own, terms[2 * at], terms[2 * at + 1], first + BUS * bus, first + BUS * self.y_bus[at], second
                    )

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
            for at in range(self.start[row], self.diagonal[row]):
                subtract_block(bus, lu + 4 * at, panel + BUS * neighbour[at])
        for row in range(self.buses - 1, -1, -1):
            bus = panel + BUS * row
            for at in range(self.diagonal[row] + 1, self.start[row + 1]):
                subtract_block(bus, lu + 4 * at, panel + BUS * neighbour[at])
            at = 4 * self.diagonal[row]
            multiply_block(bus, lu[at], lu[at + 1], lu[at + 2], lu[at + 3])
        for at in range(self.references.shape[0]):
            memcpy(panel + BUS * (self.buses + at), panel + BUS * self.references[at], LANES * sizeof(double))
            memset(panel + BUS * self.references[at], 0, LANES * sizeof(double))


include "chain_rule.pxi"
