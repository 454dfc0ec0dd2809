# Put states into the lanes: their injections, outages, islands and starting voltages.

cdef enum:
    # What an island may hold.
    SOURCE = 1  # an available unit that can give active power
    ORPHAN = 2  # a reference bus with no unit in service
    OWN_REFERENCE = 4  # a reference bus that has one


@cython.final
cdef class Lanes:
    """The working memory of one thread."""

    cdef Grid grid
    cdef States states
    cdef Curves curves
    cdef Plants plants
    cdef Ladders ladders
    cdef list memory
    cdef intp state[LANES]
    cdef bint solved[LANES]
    cdef Bus* bus
    cdef BusSettings* settings
    cdef Complex* voltage
    cdef Complex* y
    cdef double* closed  # branches by lanes: 1 or 0
    cdef double* features  # features by lanes
    cdef unsigned char* unit_out  # units by lanes
    cdef void* factors
    cdef bint factored
    cdef double negative_pivots[PAIR]  # now and at the start, in the precision of the factors
    cdef void* steps
    cdef intp* slot
    cdef intp* root  # for finding islands: a bus nearer to the one that names the island
    cdef intp* slack  # and three entries for each island: see `split`
    cdef intp* changed  # the entries of y that differ from the grid's in some lane
    cdef intp changes
    cdef Draw* draw  # NULL if no power depends on the voltage
    cdef intp* piece  # curves by lanes
    cdef Group* groups
    cdef Climb* climbs
    cdef intp* ladder_of  # each branch's ladder, or -1
    cdef intp rounds[LANES]  # how often the ladders have moved
    cdef bint shunts_turn[LANES]
    cdef double last_step[LANES]  # the most that it changed an angle or the logarithm of a magnitude

    def __init__(self, Grid grid, States states, Curves curves, Plants plants, Ladders ladders):
        cdef intp size = grid.size, entries = grid.y.shape[0], at
        self.grid, self.states, self.memory = grid, states, []
        self.bus = <Bus*>self.allocate(size * sizeof(Bus))
        self.settings = <BusSettings*>self.allocate(size * sizeof(BusSettings))
        self.voltage = <Complex*>self.allocate(size * sizeof(Complex))
        self.y = <Complex*>self.allocate(entries * sizeof(Complex))
        self.closed = <double*>self.allocate(grid.branch_ends.shape[0] * LANES * sizeof(double))
        self.features = <double*>self.allocate(states.features.shape[0] * LANES * sizeof(double))
        self.unit_out = <unsigned char*>self.allocate(grid.unit_powered.shape[0] * LANES)
        self.factors = self.allocate(grid.lu_column.shape[0] * BLOCK * sizeof(double))
        self.steps = self.allocate(size * PAIR * sizeof(double))
        self.slot = <intp*>self.allocate(5 * size * sizeof(intp))
        self.root, self.slack = self.slot + size, self.slot + 2 * size
        at = LANES * (4 * states.branches.shape[0] + states.added_entries.shape[0])
        self.changed = <intp*>self.allocate(at * sizeof(intp))
        for at in range(entries):
            self.restore_entry(at)
        for at in range(grid.branch_ends.shape[0]):
            fill(self.closed + LANES * at, 1)
        memset(self.unit_out, 0, grid.unit_powered.shape[0] * LANES)
        self.curves, self.plants, self.ladders = curves, plants, ladders
        if grid.zip_shares.shape[0] or grid.shunt_buses.shape[0] or curves.count:
            self.draw = <Draw*>self.allocate(size * sizeof(Draw))
        self.piece = <intp*>self.allocate(curves.count * LANES * sizeof(intp))
        self.groups = <Group*>self.allocate(plants.count * sizeof(Group))
        self.climbs = <Climb*>self.allocate(ladders.count * sizeof(Climb))
        self.ladder_of = <intp*>self.allocate(grid.branch_ends.shape[0] * sizeof(intp))
        for at in range(grid.branch_ends.shape[0]):
            self.ladder_of[at] = -1
        for at in range(ladders.count):
            if ladders.branch[at] >= 0:
                self.ladder_of[ladders.branch[at]] = at

    cdef void* allocate(self, size_t size) except NULL:
        """Return memory that starts on a cache line."""
        cdef unsigned char[::1] memory = np.empty(size + 128, np.uint8)
        self.memory.append(memory)
        return &memory[-<size_t>&memory[0] % 64]

    cdef inline void restore_entry(self, intp at) noexcept nogil:
        fill(self.y[at].re, self.grid.y[at, 0])
        fill(self.y[at].im, self.grid.y[at, 1])

    cdef inline void add_admittance(self, intp at, intp k, double re, double im) noexcept nogil:
        self.y[at].re[k] += re
        self.y[at].im[k] += im
        self.changed[self.changes] = at
        self.changes += 1

    cdef inline void inject(self, intp i, intp k, intp reactive, double a, double b, double c) noexcept nogil:
        """Add a + b V + c V^2 to a bus's P or Q in one lane."""
        if reactive:
            self.bus[i].q_given[k] += a + b + c
        else:
            self.bus[i].p_given[k] += a + b + c
        self.draw[i].current[reactive][k] -= b
        self.draw[i].impedance[reactive][k] -= c

    cdef void load(self, bint unlimited) noexcept nogil:
        """Load the states named in ``state``. With no start of their own they take the base case, limited or not."""
        cdef bint cut[LANES]
        cdef intp at, k
        self.schedule()
        self.start_buses(unlimited)
        if self.states.start.shape[1]:
            self.take_starts()
        self.fail_units()
        for k in range(LANES):
            cut[k] = self.grid.stand_ins
        restore_ladders(self)
        self.open_branches(cut)
        for k in range(LANES):
            for at in range(self.states.set_buses.shape[0]):
                self.set_voltage(self.states.set_buses[at], k, self.states.set_points[at, self.state[k]])
            if cut[k]:
                self.split(k)
            start_plants(self, k, cut[k])
            start_ladders(self, k, cut[k])
        start_curves(self)

    cdef void schedule(self) noexcept nogil:
        """Map the features to each bus's supply and load. The map has four rows for a bus: P and Q of each."""
        cdef double total[4][LANES]
        cdef const double* feature
        cdef double size
        cdef intp i, part, at, k
        for at in range(self.states.features.shape[0]):
            feature = &self.states.features[at, 0]
            for k in range(LANES):
                self.features[LANES * at + k] = feature[self.state[k]]
        for i in range(self.grid.size):
            for part in range(4):
                fill(total[part], 0)
                for at in range(self.states.map_start[4 * i + part], self.states.map_start[4 * i + part + 1]):
                    size, feature = self.states.map_value[at], self.features + LANES * self.states.map_column[at]
                    for k in range(LANES):
                        total[part][k] += size * feature[k]
            store(&self.settings[i].p_load[0], &total[2][0], 1)
            store(&self.settings[i].q_load[0], &total[3][0], 1)
            for k in range(LANES):
                self.bus[i].p_given[k], self.bus[i].q_given[k] = total[0][k] - total[2][k], total[1][k] - total[3][k]
        if self.draw:
            self.share_loads()

    cdef void share_loads(self) noexcept nogil:
        """Find the parts of each load that are of constant current and of constant impedance."""
        cdef const double* share
        cdef const double* load
        cdef intp i, part, k
        memset(self.draw, 0, self.grid.size * sizeof(Draw))
        for i in range(self.grid.zip_shares.shape[0]):
            for part in range(2):
                share = &self.grid.zip_shares[i, 2 * part]
                load = &self.settings[i].q_load[0] if part else &self.settings[i].p_load[0]
                for k in range(LANES):
                    self.draw[i].current[part][k] = share[0] * load[k]
                    self.draw[i].impedance[part][k] = share[1] * load[k]

    cdef void start_buses(self, bint unlimited) noexcept nogil:
        cdef Bus* bus
        cdef BusSettings* settings
        cdef double vm, low, high
        cdef int kind, side
        cdef intp at, i, unit, k
        for i in range(self.grid.size):
            bus, settings, kind = &self.bus[i], &self.settings[i], <int>self.grid.kind[i]
            vm, side = self.grid.start[unlimited, i, 0], <int>self.grid.start[unlimited, i, 2]
            low = high = 0
            if kind == PV:
                for unit in range(self.grid.unit_start[i], self.grid.unit_start[i + 1]):
                    low, high = low + self.grid.unit_q_range[unit, 0], high + self.grid.unit_q_range[unit, 1]
                fill(settings.q_min, low)
                fill(settings.q_max, high)
                fill(settings.set_point, self.grid.set_point[i])
            fill(bus.vm, vm)
            fill(bus.va, self.grid.start[unlimited, i, 1])
            fill(self.voltage[i].re, vm * self.grid.start_phasor[unlimited, i, 0])
            fill(self.voltage[i].im, vm * self.grid.start_phasor[unlimited, i, 1])
            fill(bus.angle_free, kind == PQ or kind == PV)
            fill(bus.magnitude_free, kind == PQ or side != 0)
            fill(bus.q_limit, high if side > 0 else low if side < 0 else 0)
            for k in range(LANES):
                settings.kind[k], settings.side[k] = kind, side
        for at in range(self.grid.shunt_buses.shape[0]):
            i = self.grid.shunt_buses[at]
            settings = &self.settings[i]
            if self.grid.kind[i] == PQ:
                fill(settings.q_min, 0)
                fill(settings.q_max, 0)
                fill(settings.set_point, self.grid.set_point[i])
            for k in range(LANES):
                settings.side[k] = 0
                put_on_side(self, i, k, <int>self.grid.start[unlimited, i, 2])

    cdef void take_starts(self) noexcept nogil:
        """Give each lane the voltages and the sides that its state is to start from."""
        cdef double vm, va
        cdef int side
        cdef intp at, i, k
        for i in range(self.grid.size):
            for k in range(LANES if self.grid.kind[i] != ISOLATED else 0):
                vm, va = self.states.start[0, i, self.state[k]], self.states.start[1, i, self.state[k]]
                self.bus[i].vm[k], self.bus[i].va[k] = vm, va
                self.voltage[i].re[k], self.voltage[i].im[k] = vm * cos(va), vm * sin(va)
        for at in range(self.grid.switching_buses.shape[0]):
            i = self.grid.switching_buses[at]
            for k in range(LANES):
                side = <int>self.states.start[2, i, self.state[k]]
                if not isfinite(self.settings[i].q_max[k] if side > 0 else self.settings[i].q_min[k]):
                    side = 0
                put_on_side(self, i, k, side)

    cdef void fail_units(self) noexcept nogil:
        """A failed unit takes its reactive range with it. A bus that has none left gives up its voltage."""
        cdef intp at, unit, i, k
        cdef BusSettings* settings
        for at in range(self.states.units.shape[0]):
            memset(self.unit_out + LANES * self.states.units[at], 0, LANES)
        for at in range(self.states.units.shape[0]):
            i = self.states.unit_buses[at]
            settings = &self.settings[i]
            for k in range(LANES):
                if not self.states.unit_out[at, self.state[k]]:
                    continue
                self.unit_out[LANES * self.states.units[at] + k] = True
                if self.grid.reactive_limits and self.grid.kind[i] == PV:
                    settings.q_min[k] = settings.q_max[k] = 0
                    for unit in range(self.grid.unit_start[i], self.grid.unit_start[i + 1]):
                        if not self.unit_out[LANES * unit + k]:
                            settings.q_min[k] += self.grid.unit_q_range[unit, 0]
                            settings.q_max[k] += self.grid.unit_q_range[unit, 1]
                    put_on_side(self, i, k, settings.side[k] or settings.q_max[k] <= settings.q_min[k])

    cdef void open_branches(self, bint* cut) noexcept nogil:
        """Take each failed branch's four admittances out of its lane, and add those that the caller gives."""
        cdef const unsigned char* out
        cdef const double* y
        cdef intp at, branch, j, k
        for at in range(self.changes):
            self.restore_entry(self.changed[at])
        self.changes = 0
        for at in range(self.states.branches.shape[0]):
            fill(self.closed + LANES * self.states.branches[at], 1)
        for at in range(self.states.branches.shape[0]):
            branch, out = self.states.branches[at], &self.states.branch_out[at, 0]
            for k in range(LANES):
                if out[self.state[k]] and self.closed[LANES * branch + k]:
                    self.closed[LANES * branch + k], cut[k], y = 0, True, &self.grid.branch_y[branch, 0]
                    for j in range(4):
                        self.add_admittance(self.grid.branch_entries[branch, j], k, -y[2 * j], -y[2 * j + 1])
        for at in range(self.states.added_entries.shape[0]):
            for k in range(LANES):
                y = &self.states.added_y[at, self.state[k], 0]
                self.add_admittance(self.states.added_entries[at], k, y[0], y[1])

    cdef inline void set_voltage(self, intp i, intp k, double set_point) noexcept nogil:
        """Change a bus's set point. With NaN, its units hold no voltage and give no reactive power."""
        cdef BusSettings* settings = &self.settings[i]
        if not isnan(set_point):
            settings.set_point[k] = set_point
            if settings.kind[k] == PV or settings.kind[k] == REFERENCE:
                put_on_side(self, i, k, settings.side[k])
        elif settings.kind[k] == PV:
            settings.q_min[k] = settings.q_max[k] = 0
            put_on_side(self, i, k, settings.side[k] or 1)

    cdef inline void move(self, intp i, intp k, double vm, double turn) noexcept nogil:
        """Give a bus in one lane a new magnitude, and add to its angle."""
        cdef double scale = vm / self.bus[i].vm[k], re = self.voltage[i].re[k], im = self.voltage[i].im[k]
        if turn != 0:
            re, im = re * cos(turn) - im * sin(turn), re * sin(turn) + im * cos(turn)
        self.voltage[i].re[k], self.voltage[i].im[k], self.bus[i].vm[k] = scale * re, scale * im, vm
        self.bus[i].va[k] += turn

    cdef inline intp island(self, intp i) noexcept nogil:
        while self.root[i] != i:
            self.root[i] = self.root[self.root[i]]
            i = self.root[i]
        return i

    cdef intp join_islands(self, intp k) noexcept nogil:
        """Join the ends of each closed branch, and return the number of islands."""
        cdef intp i, branch, first, second, count = self.grid.size
        for i in range(self.grid.size):
            self.root[i] = i
        for branch in range(self.grid.branch_ends.shape[0]):
            if self.closed[LANES * branch + k] and self.grid.branch_entries[branch, 0] >= 0:
                first = self.island(self.grid.branch_ends[branch, 0])
                second = self.island(self.grid.branch_ends[branch, 1])
                self.root[min(first, second)] = max(first, second)
                count -= first != second
        return count

    cdef void split(self, intp k) noexcept nogil:
        """Give each island of one lane a slack, or de-energise it, by the rules of `pfdf.grid.islands.bus_kinds`."""
        if self.join_islands(k) == 1:
            return
        cdef intp size = self.grid.size, i, island, unit, slack
        # For each island: its best bus by rank, its best heir of a reference that has no unit, and what it holds.
        cdef intp* best = self.slack
        cdef intp* heir = self.slack + size
        cdef intp* holds = self.slack + 2 * size
        cdef double* turn = <double*>self.steps
        for i in range(size):
            best[i], heir[i], holds[i] = i, i, 0
        for i in range(size):
            self.root[i] = island = self.island(i)
            best[island] = i if self.grid.slack_rank[i] > self.grid.slack_rank[best[island]] else best[island]
            heir[island] = i if self.grid.slack_heir[i] > self.grid.slack_heir[heir[island]] else heir[island]
            holds[island] |= ORPHAN * self.grid.orphaned[i] + OWN_REFERENCE * (not isfinite(self.grid.slack_rank[i]))
            for unit in range(self.grid.unit_start[i], self.grid.unit_start[i + 1]):
                if self.grid.unit_powered[unit] and not self.unit_out[LANES * unit + k]:
                    holds[island] |= SOURCE
        for island in range(size):
            if self.root[island] == island:
                slack = heir[island] if (holds[island] & (ORPHAN | OWN_REFERENCE)) == ORPHAN else best[island]
                best[island] = slack if holds[island] and self.grid.slack_rank[slack] >= 0 else -1
                turn[island] = self.grid.slack_angle[slack] - self.bus[slack].va[k]
        for i in range(size):
            if self.settings[i].kind[k] != ISOLATED:
                self.enter_island(i, k, best[self.root[i]], turn[self.root[i]])

    cdef inline void enter_island(self, intp i, intp k, intp slack, double turn) noexcept nogil:
        cdef Bus* bus = &self.bus[i]
        if slack < 0:
            self.settings[i].kind[k] = ISOLATED
            self.voltage[i].re[k] = self.voltage[i].im[k] = bus.vm[k] = bus.va[k] = 0
        elif i == slack and self.settings[i].kind[k] == PV:
            put_on_side(self, i, k, 0)
            self.settings[i].kind[k] = REFERENCE
            self.move(i, k, self.settings[i].set_point[k], turn)
        else:
            if i != slack and self.settings[i].kind[k] == REFERENCE and isfinite(self.grid.slack_rank[i]):
                self.settings[i].kind[k], bus.angle_free[k] = PV, 1
            if turn != 0:
                self.move(i, k, bus.vm[k], turn)
            return
        bus.angle_free[k] = bus.magnitude_free[k] = self.settings[i].side[k] = 0
