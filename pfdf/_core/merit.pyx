"""The merit order of one state after another: start units, load them at equal incremental cost, shed or curtail."""

import numpy as np

# Smaller differences of power (MW) are round-off.
cdef double ROUND_OFF = 1e-7

# States are copied this many at a time into rows of their own, so that each one's units lie side by side.
cdef enum:
    TILE = 16


cdef inline double least(double a, double b) noexcept nogil:
    return a if a < b else b


cdef inline double most(double a, double b) noexcept nogil:
    return a if a > b else b


cdef inline double part(double amount, double whole) noexcept nogil:
    """Return an amount as a share of a whole: at most 1, and 0 of nothing."""
    return least(amount, whole) / whole if whole > 0 else 0.0


cdef class Dispatcher:
    """The arrays of a `MeritOrder`, and the work space of one thread.

    A state's row holds the dispatched units in their order, then the scheduled ones, and then the fixed ones.
    """

    cdef const Py_ssize_t[::1] rows, smallest_first
    cdef const double[::1] pmin
    cdef const unsigned char[::1] always
    cdef const double[:, ::1] supply
    cdef Py_ssize_t units, scheduled
    cdef double loss_share
    cdef Py_ssize_t[::1] running
    cdef unsigned char[::1] started
    cdef double[::1] capacity
    cdef double[:, ::1] tile

    def __init__(self, rows, scheduled, pmin_mw, always, supply_mw, loss_share):
        self.rows, self.units, self.scheduled = rows, len(pmin_mw), scheduled
        self.pmin, self.always, self.supply, self.loss_share = pmin_mw, always.view(np.uint8), supply_mw, loss_share
        self.smallest_first = np.argsort(pmin_mw, kind="stable")
        self.running, self.started = np.empty(self.units, np.intp), np.empty(self.units, np.uint8)
        self.capacity, self.tile = np.empty(self.units), np.empty((TILE, len(rows) + 1))

    def dispatch(self, double[:, ::1] power, const double[:, ::1] drawn, double[:, ::1] outcome):
        """Turn capacities (generators by states) into outputs, in place.

        ``drawn`` has three rows: what is taken whatever happens, by loads, and by infeed (so negative).
        ``outcome`` gets four: the MW shed and curtailed, and the shares of the load and of the infeed that are kept.
        """
        cdef Py_ssize_t first = 0, count, k, s
        with nogil:
            while first < power.shape[1]:
                count = min(<Py_ssize_t>TILE, power.shape[1] - first)
                for k in range(self.rows.shape[0]):
                    for s in range(count):
                        self.tile[s, k] = power[self.rows[k], first + s]
                for s in range(count):
                    self.balance(&self.tile[s, 0], drawn, outcome, first + s)
                for k in range(self.units + self.scheduled):
                    for s in range(count):
                        power[self.rows[k], first + s] = self.tile[s, k]
                first += count

    cdef void balance(
        self, double* mw, const double[:, ::1] drawn, double[:, ::1] outcome, Py_ssize_t s
    ) noexcept nogil:
        cdef Py_ssize_t k
        cdef double load = most(drawn[1, s], 0), infeed = most(-drawn[2, s], 0), given = 0, lack, cut
        cdef double need = drawn[0, s] + drawn[1, s] + drawn[2, s] + self.loss_share * load
        for k in range(self.units, self.rows.shape[0]):
            need -= mw[k]
        for k in range(self.units, self.units + self.scheduled):
            infeed += most(mw[k], 0)
        lack = need - self.load(mw, self.start(mw, need), need)
        outcome[0, s] = lack / (1 + self.loss_share) if lack > ROUND_OFF else 0.0
        outcome[1, s] = -lack if lack < -ROUND_OFF else 0.0
        cut = part(outcome[1, s], infeed)
        outcome[2, s], outcome[3, s] = 1 - part(outcome[0, s], load), 1 - cut
        if cut > 0:
            for k in range(self.units, self.units + self.scheduled):
                mw[k] -= cut * most(mw[k], 0)
        if outcome[1, s] > infeed:
            # With all infeed curtailed, the running units go below their minimum outputs.
            for k in range(self.units):
                given += most(mw[k], 0)
            cut = part(outcome[1, s] - infeed, given)
            for k in range(self.units):
                mw[k] -= cut * most(mw[k], 0)

    cdef Py_ssize_t start(self, double* mw, double need) noexcept nogil:
        """List in `running` the units that run, with their `capacity`, and return their number. Zero ``mw``."""
        cdef Py_ssize_t j, k, count = 0
        cdef double room = need + ROUND_OFF, lack = need - ROUND_OFF, lowest
        for k in range(self.units):
            self.started[k] = self.always[k] and mw[k] > 0
            if self.started[k]:
                lowest = least(self.pmin[k], mw[k])
                room, lack = room - lowest, lack - most(lowest, 0)
        for k in range(self.units):
            if lack <= 0:
                break
            lowest = least(self.pmin[k], mw[k])
            if self.started[k]:
                lack -= mw[k] - most(lowest, 0)
            elif mw[k] > 0 and lowest <= room:
                self.started[k], room, lack = True, room - lowest, lack - mw[k]
        # Rather than shed load, start those passed over after all.
        for j in range(self.units):
            if lack <= 0:
                break
            k = self.smallest_first[j]
            if mw[k] > 0 and not self.started[k]:
                self.started[k], lack = True, lack - mw[k]
        for k in range(self.units):
            self.running[count], self.capacity[count] = k, mw[k]
            count, mw[k] = count + self.started[k], 0.0
        return count

    cdef double load(self, double* mw, Py_ssize_t count, double need) noexcept nogil:
        """Bisect for the step of incremental cost that meets the need, and share that step. Return the output."""
        cdef Py_ssize_t j, k, middle, low = 0, high = self.supply.shape[0] - 1
        cdef double total, width, taken, more
        while high - low > 1:
            middle, total = (low + high) // 2, 0
            for j in range(count):
                total += least(self.supply[middle, self.running[j]], self.capacity[j])
            if total <= need:
                low = middle
            else:
                high = middle
        total = 0
        for j in range(count):
            k = self.running[j]
            mw[k] = least(self.supply[low, k], self.capacity[j])
            self.capacity[j] = least(self.supply[high, k], self.capacity[j])
            total += mw[k]
        # Each round meets the need, or else fills a derated unit and leaves the rest to the others.
        for _ in range(count):
            width = 0
            for j in range(count):
                k = self.running[j]
                width += (self.supply[high, k] - self.supply[low, k]) * (mw[k] < self.capacity[j])
            if width == 0 or need - total < 0.01 * ROUND_OFF:
                break
            taken = (need - total) / width
            for j in range(count):
                k = self.running[j]
                more = least(mw[k] + taken * (self.supply[high, k] - self.supply[low, k]), self.capacity[j])
                total, mw[k] = total + (more - mw[k]), more
        return total
