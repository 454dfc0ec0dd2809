"""The inner loop of a cascade simulation: balance each island, solve its DC flow, and heat its lines.

`Stepper.advance` takes every step between two switching events in one call, without the GIL.
"""

from libc.math cimport INFINITY, fabs, fmax, fmin

from pfdf._core.heating cimport Heating

import numpy as np

# Smaller differences of power (MW) are round-off.
cdef double ROUND_OFF = 1e-7


cdef class Topology:
    """The islands of one set of branches, and SuperLU's factors of its susceptance matrix."""

    cdef readonly Py_ssize_t islands
    cdef readonly const Py_ssize_t[::1] island
    cdef const Py_ssize_t[::1] from_at, to_at
    cdef const double[::1] susceptance, shift, lower, upper, pivots
    cdef const int[::1] lower_starts, lower_rows, upper_starts, upper_rows, row_order, column_order

    def __init__(self, island, from_at, to_at, susceptance, shift, factors):
        lower, upper = factors.L, factors.U
        self.island, self.islands = island, island.max() + 1
        self.from_at, self.to_at, self.susceptance, self.shift = from_at, to_at, susceptance, shift
        self.lower, self.lower_starts, self.lower_rows = lower.data, lower.indptr, lower.indices
        self.upper, self.upper_starts, self.upper_rows = upper.data, upper.indptr, upper.indices
        self.pivots = upper.diagonal()
        # SuperLU's own arrays would keep its whole workspace alive.
        self.row_order, self.column_order = factors.perm_r.copy(), factors.perm_c.copy()

    def flows(self, const double[::1] injection):
        """Return the flow at the from end of each branch, for one injection at each bus."""
        if injection.shape[0] != self.island.shape[0]:
            raise ValueError("one injection per bus is needed")
        flows = np.empty(self.from_at.shape[0])
        self.solve(injection, np.empty(injection.shape[0]), flows)
        return flows

    cdef void solve(self, const double[::1] injection, double[::1] work, double[::1] flows) noexcept nogil:
        cdef Py_ssize_t k, entry, buses = self.island.shape[0]
        cdef double value
        for k in range(buses):
            work[self.row_order[k]] = injection[k]
        for k in range(self.from_at.shape[0]):
            if self.shift[k] != 0:
                work[self.row_order[self.from_at[k]]] += self.susceptance[k] * self.shift[k]
                work[self.row_order[self.to_at[k]]] -= self.susceptance[k] * self.shift[k]
        for k in range(buses):
            value = work[k]
            for entry in range(self.lower_starts[k], self.lower_starts[k + 1]):
                work[self.lower_rows[entry]] -= self.lower[entry] * value
            work[k] = value
        for k in range(buses - 1, -1, -1):
            value = work[k] / self.pivots[k]
            for entry in range(self.upper_starts[k], self.upper_starts[k + 1]):
                work[self.upper_rows[entry]] -= self.upper[entry] * value
            work[k] = value
        for k in range(self.from_at.shape[0]):
            value = work[self.column_order[self.from_at[k]]] - work[self.column_order[self.to_at[k]]]
            flows[k] = self.susceptance[k] * (value - self.shift[k])


cdef inline double fraction(double part, double whole) noexcept nogil:
    return 0.0 if part <= 0 or whole <= 0 else 1.0 if part >= whole else part / whole


cdef class Dispatcher:
    """Balances each island. The arrays of `load` are buses by steps and units by steps.

    ``order`` lists the units in the order in which they are kept running when their minima exceed the load.
    With ``dispatched`` the schedule already suits the islands, so no unit goes below it, and a surplus is curtailed.
    """

    cdef const Py_ssize_t[::1] unit_at, order
    cdef const double[::1] least, most
    cdef bint dispatched
    cdef const double[:, ::1] demand, infeed, schedule, available
    cdef double[::1] low, high, need, spare, room, gap, up, down, running, raised, lowered, curtailed, cut
    cdef readonly double[::1] output, injection

    def __init__(self, unit_at, order, least, most, Py_ssize_t buses, bint dispatched):
        self.unit_at, self.order, self.least, self.most = unit_at, order, least, most
        self.dispatched = dispatched
        self.low, self.high, self.output = np.zeros((3, len(unit_at)))
        self.need, self.spare, self.room, self.gap, self.up, self.down, self.running = np.zeros((7, buses))
        self.raised, self.lowered, self.curtailed, self.cut = np.zeros((4, buses))
        self.injection = np.zeros(buses)

    def load(self, demand, infeed, schedule, available):
        """Take a block of steps: the sheddable load, the curtailable infeed, and each unit's schedule and share."""
        self.demand, self.infeed, self.schedule, self.available = demand, infeed, schedule, available

    cpdef double shed(self, Topology topology, Py_ssize_t step):
        """Balance one step, set `output` and `injection`, and return the load shed."""
        return self.balance(topology, step)

    cdef double balance(self, Topology topology, Py_ssize_t step) noexcept nogil:
        cdef Py_ssize_t k, at
        cdef double shed = 0
        for at in range(topology.islands):
            self.need[at] = self.spare[at] = self.up[at] = self.down[at] = self.running[at] = 0
        for k in range(self.injection.shape[0]):
            self.need[topology.island[k]] += self.demand[k, step]
            self.spare[topology.island[k]] += self.infeed[k, step]
        self.commit(topology, step)
        for at in range(topology.islands):
            self.raised[at] = fraction(self.gap[at], self.up[at])
            self.cut[at] = fraction(self.gap[at] - self.up[at], self.need[at])
            self.lowered[at] = fraction(-self.gap[at], self.down[at])
            self.curtailed[at] = fraction(-self.gap[at] - self.down[at], self.spare[at])
            if self.gap[at] - self.up[at] > ROUND_OFF:
                shed += self.gap[at] - self.up[at]
        for k in range(self.injection.shape[0]):
            at = topology.island[k]
            self.injection[k] = self.infeed[k, step] * (1 - self.curtailed[at])
            self.injection[k] -= self.demand[k, step] * (1 - self.cut[at])
        for k in range(self.unit_at.shape[0]):
            at = topology.island[self.unit_at[k]]
            self.output[k] += (self.high[k] - self.output[k]) * self.raised[at]
            self.output[k] -= (self.output[k] - self.low[k]) * self.lowered[at]
            self.injection[self.unit_at[k]] += self.output[k]
        return shed

    cdef void commit(self, Topology topology, Py_ssize_t step) noexcept nogil:
        """Choose the units that run, hold them within their limits, and find each island's gap and reserves."""
        cdef Py_ssize_t k, rank, at
        for at in range(topology.islands):
            self.room[at] = self.need[at]
            self.gap[at] = self.need[at] - self.spare[at]
        for k in range(self.unit_at.shape[0]):
            self.high[k] = self.most[k] * self.available[k, step]
            if self.dispatched:
                self.low[k] = fmin(self.schedule[k, step], self.high[k])
            elif self.least[k] < 0:
                self.low[k] = self.least[k] * self.available[k, step]
            else:
                self.low[k] = self.least[k] if self.least[k] < self.high[k] else self.high[k]
            if self.low[k] < 0:
                self.room[topology.island[self.unit_at[k]]] -= self.low[k]
        for rank in range(self.order.shape[0]):
            k = self.order[rank]
            at = topology.island[self.unit_at[k]]
            if self.low[k] > self.room[at] + ROUND_OFF and not self.dispatched:
                self.low[k] = self.high[k] = 0
            elif self.low[k] > 0:
                self.room[at] -= self.low[k]
            self.output[k] = min(max(self.schedule[k, step], self.low[k]), self.high[k])
            self.gap[at] -= self.output[k]
            self.up[at] += self.high[k] - self.output[k]
            self.down[at] += self.output[k] - self.low[k]
            self.running[at] += self.high[k]


cdef class Stepper:
    """The flows and temperatures of the branches, carried through time. ``rating`` is in MW, by branch."""

    cdef Dispatcher dispatcher
    cdef Heating heating
    cdef const double[::1] rating, times, ambient, wind, irradiance
    cdef double[::1] work, loading
    cdef double[:, ::1] lost, trace
    cdef Py_ssize_t step, traced
    cdef readonly double[::1] flows, hottest, overloaded
    cdef readonly double time, first_shed, peak_shed, cascade_energy
    cdef readonly Py_ssize_t solved

    def __init__(self, Dispatcher dispatcher not None, Heating heating not None, rating, Py_ssize_t traced):
        self.dispatcher, self.heating, self.rating, self.traced = dispatcher, heating, rating, traced
        self.flows, self.overloaded = np.zeros((2, len(rating)))
        self.hottest = np.full(len(rating), -np.inf)
        self.work = np.zeros(dispatcher.injection.shape[0])

    def load(self, times, ambient, wind, irradiance, *, lost, loading, trace):
        """Take a block of steps; ``times`` has one more entry, its end. At time 0 the lines are as warm as the air.

        The energy lost in each step is added to ``lost`` (steps by cascade, shortage and outage). ``loading`` rises
        to each step's highest flow over rating, among the branches that can trip and while none has. Each call of
        `advance` writes ``solved`` rows of ``trace``: time, flow, temperature, ambient and wind.
        """
        self.times, self.ambient, self.wind, self.irradiance = times, ambient, wind, irradiance
        self.lost, self.loading, self.trace = lost, loading, trace
        self.step, self.time = 0, self.times[0]
        if self.time == 0:
            self.heating.temperature[:] = self.ambient[0]

    def advance(self, Topology now, Topology untripped, Topology intact, double until):
        """Run up to a time within the block, or to the first trip. Return the branch that trips, or -1.

        ``untripped`` is the topology with the random outages alone, and ``intact`` the one with neither.
        """
        cdef Py_ssize_t branch = -1
        cdef double shed, span, end
        self.peak_shed = self.cascade_energy = 0
        self.solved = 0
        with nogil:
            while True:
                shed = self.flow(now)
                if self.solved == 0:
                    self.first_shed = shed
                self.record()
                end = fmin(until, self.times[self.step + 1])
                span = end - self.time
                if now is untripped:
                    self.record_loading()
                self.heating.set_weather(self.ambient[self.step], self.wind[self.step], self.irradiance[self.step])
                branch = self.first_trip(now, &span)
                self.heat(span)
                if shed > 0 and span > 0:
                    self.count_loss(shed, span, now, untripped, intact)
                self.time = end if branch < 0 else fmin(self.time + span, end)
                if self.time >= self.times[self.step + 1] and self.step + 2 < self.times.shape[0]:
                    self.step += 1
                if branch >= 0 or self.time >= until:
                    break
        return branch

    cdef double flow(self, Topology now) noexcept nogil:
        cdef Py_ssize_t k, at
        cdef double shed = self.dispatcher.balance(now, self.step)
        now.solve(self.dispatcher.injection, self.work, self.flows)
        if now.islands > 1 or shed > 0:
            for k in range(self.flows.shape[0]):
                at = now.island[now.from_at[k]]
                if self.dispatcher.running[at] + self.dispatcher.spare[at] == 0:
                    self.flows[k] = 0  # A phase shifter drives no current round a dead island.
        return shed

    cdef void record(self) noexcept nogil:
        if self.traced >= 0:
            self.trace[self.solved, 0] = self.time
            self.trace[self.solved, 1] = self.flows[self.traced]
            self.trace[self.solved, 2] = self.heating.temperature[self.traced]
            self.trace[self.solved, 3] = self.ambient[self.step]
            self.trace[self.solved, 4] = self.wind[self.step]
        self.solved += 1

    cdef void record_loading(self) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.flows.shape[0]):
            if fabs(self.flows[k]) > self.loading[self.step] * self.rating[k] and self.heating.critical[k] < INFINITY:
                self.loading[self.step] = fabs(self.flows[k]) / self.rating[k]

    cdef Py_ssize_t first_trip(self, Topology now, double *span) noexcept nogil:
        """Cut the span short at the first trip within it, and return that branch or -1."""
        cdef Py_ssize_t k, first = -1
        cdef double wait
        for k in range(self.flows.shape[0]):
            wait = self.heating.time_to_trip(k, self.flows[k], span[0])
            if wait < span[0] and now.susceptance[k] != 0:
                first, span[0] = k, wait
        return first

    cdef void heat(self, double span) noexcept nogil:
        cdef Py_ssize_t k
        self.heating.heat(self.flows, span)
        for k in range(self.flows.shape[0]):
            if self.heating.temperature[k] > self.hottest[k]:
                self.hottest[k] = self.heating.temperature[k]
            if fabs(self.flows[k]) > self.rating[k] + ROUND_OFF:
                self.overloaded[k] += span

    cdef void count_loss(
        self, double shed, double span, Topology now, Topology untripped, Topology intact
    ) noexcept nogil:
        """Blame on the trips only what would have been served without them, and likewise on the outages."""
        cdef double without_trips = shed, shortage, tripped
        if untripped is not now:
            without_trips = fmin(shed, self.dispatcher.balance(untripped, self.step))
        shortage = without_trips
        if intact is not untripped:
            shortage = fmin(shortage, self.dispatcher.balance(intact, self.step))
        tripped = shed - without_trips if shed - without_trips > ROUND_OFF else 0
        self.lost[self.step, 0] += tripped * span
        self.lost[self.step, 1] += shortage * span
        if without_trips - shortage > ROUND_OFF:
            self.lost[self.step, 2] += (without_trips - shortage) * span
        self.cascade_energy += tripped * span
        self.peak_shed = fmax(self.peak_shed, tripped)
