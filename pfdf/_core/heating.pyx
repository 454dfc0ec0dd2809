"""The temperatures of the branches under constant flows and weather. Times are in hours, and flows in MW.

Every array has one entry per branch. ``critical`` is the trip temperature, infinite for a branch that never trips.
"""

from libc.math cimport INFINITY, copysign, exp, expm1, fabs, floor, fmax, fmin, log, log1p, pow, sqrt

import numpy as np

# A line whose equilibrium is closer than this to its trip temperature (K) is at its rating, within round-off.
cdef double ROUND_OFF = 1e-7
cdef double MOST_REYNOLDS = 50_000, RADIATION = 17.814007

# Node j lies NODE_K j² above the maximum temperature, or below it for j < 0. A smaller NODE_K costs a logarithm for
# each further node passed. With 1/8, steady temperatures missed by up to 0.8 K where the kind of convection changes.
cdef double NODE_K = 1 / 32.0
# The nodes reach 2,048 K each way. No conductor is left by then, and the temperature stops rising.
cdef enum:
    LAST_NODE = 256


cdef class Heating:
    """What a cascade asks of a heat equation."""

    cdef void set_weather(self, double ambient, double wind, double irradiance) noexcept nogil:
        self.ambient, self.wind, self.irradiance = ambient, wind, irradiance

    cdef double time_to_trip(self, Py_ssize_t k, double flow, double span) noexcept nogil:
        """Return when branch k would trip. Any time from ``span`` on means that it does not within the span."""
        return INFINITY

    cdef void heat(self, const double[::1] flows, double span) noexcept nogil:
        """Move every temperature on by the span."""


cdef class LinearHeating(Heating):
    """dT/dt = heating * flow**2 - cooling * sqrt(wind) * (T - ambient): Sansavini et al. 2014, eq. 2.4."""

    cdef const double[::1] heating, cooling
    cdef double root_wind

    def __init__(self, *, critical, heating, cooling):
        self.critical, self.heating, self.cooling = critical, heating, cooling
        self.temperature = np.zeros(len(critical))

    cdef void set_weather(self, double ambient, double wind, double irradiance) noexcept nogil:
        self.ambient, self.root_wind = ambient, sqrt(wind)

    cdef inline double equilibrium(self, Py_ssize_t k, double flow) noexcept nogil:
        """Eq. 2.6, with the square of the current."""
        return self.ambient + self.heating[k] * flow * flow / (self.cooling[k] * self.root_wind)

    cdef double time_to_trip(self, Py_ssize_t k, double flow, double span) noexcept nogil:
        """Eq. 2.7, with its ratio the right way up."""
        cdef double start = self.temperature[k], final = self.equilibrium(k, flow), critical = self.critical[k]
        if final <= critical + ROUND_OFF:
            return INFINITY
        if start >= critical:
            return 0
        return log((final - start) / (final - critical)) / (self.cooling[k] * self.root_wind)

    cdef void heat(self, const double[::1] flows, double span) noexcept nogil:
        """Eq. 2.5."""
        cdef Py_ssize_t k
        cdef double final, decay = 1, cooling = 0
        for k in range(flows.shape[0]):
            if self.cooling[k] != cooling:
                cooling = self.cooling[k]
                decay = exp(-cooling * self.root_wind * span)
            final = self.equilibrium(k, flows[k])
            self.temperature[k] = final + decay * (self.temperature[k] - final)


cdef class Ieee738Heating(Heating):
    """C dT/dt = I² R(T) + sun - convection - radiation, with the terms of `processes/heat_balance.py`.

    The right side is taken as linear between nodes of temperature, so each piece has a closed form like eq. 2.5
    and 2.7. Node 0 is ``maximum``, so whether a line trips at all is decided exactly.

    The Joule heat in W/m is flow**2 * (``joule`` + ``joule_slope`` * T), and ``warming`` is 1 / C in K/h per W/m.
    Branches of one ``kind`` cool alike. ``density`` is that of the air at 0 °C, and ``direction`` is K_angle.
    """

    cdef const double[::1] maximum, joule, joule_slope, warming, diameter, emissivity, absorptivity
    cdef const Py_ssize_t[::1] kind
    cdef double density, direction
    # The net cooling at each node, with the kind and the number of the weather for which it was found.
    cdef double cooling[2 * LAST_NODE + 1]
    cdef Py_ssize_t cooled_kind[2 * LAST_NODE + 1]
    cdef Py_ssize_t cooled_in[2 * LAST_NODE + 1]
    cdef Py_ssize_t weathers

    def __init__(
        self, *, critical, maximum, joule, joule_slope, warming, diameter, emissivity, absorptivity, kind,
        double density, double direction,
    ):
        self.critical, self.maximum, self.kind = critical, maximum, kind
        self.joule, self.joule_slope, self.warming = joule, joule_slope, warming
        self.diameter, self.emissivity, self.absorptivity = diameter, emissivity, absorptivity
        self.density, self.direction = density, direction
        self.temperature = np.zeros(len(critical))

    cdef void set_weather(self, double ambient, double wind, double irradiance) noexcept nogil:
        Heating.set_weather(self, ambient, wind, irradiance)
        self.weathers += 1

    cdef double net_cooling(self, Py_ssize_t k, double surface) noexcept nogil:
        cdef double film = (surface + self.ambient) / 2, rise = surface - self.ambient, diameter = self.diameter[k]
        cdef double density = self.density / (1 + 0.00367 * film)
        cdef double viscosity = 1.458e-6 * (film + 273) * sqrt(film + 273) / (film + 383.4)
        cdef double conductivity = 2.424e-2 + 7.477e-5 * film - 4.407e-9 * film * film
        cdef double reynolds = fmin(diameter * density * self.wind / viscosity, MOST_REYNOLDS)
        cdef double nusselt = fmax(1.01 + 1.35 * pow(reynolds, 0.52), 0.754 * pow(reynolds, 0.6))
        cdef double natural = 3.645 * sqrt(density * diameter * sqrt(diameter * fabs(rise)))
        cdef double radiation = RADIATION * diameter * self.emissivity[k] * (fourth(surface) - fourth(self.ambient))
        cdef double sun = self.absorptivity[k] * self.irradiance * diameter
        return fmax(self.direction * nusselt * conductivity, natural) * rise + radiation - sun

    cdef inline double node(self, Py_ssize_t k, Py_ssize_t j) noexcept nogil:
        return self.maximum[k] + NODE_K * j * fabs(<double>j)

    cdef inline double rate(self, Py_ssize_t k, Py_ssize_t j, double flow) noexcept nogil:
        """Return dT/dt at node j."""
        cdef Py_ssize_t at = j + LAST_NODE
        cdef double surface = self.node(k, j)
        if self.cooled_in[at] != self.weathers or self.cooled_kind[at] != self.kind[k]:
            self.cooling[at] = self.net_cooling(k, surface)
            self.cooled_in[at], self.cooled_kind[at] = self.weathers, self.kind[k]
        return self.warming[k] * (flow * flow * (self.joule[k] + self.joule_slope[k] * surface) - self.cooling[at])

    cdef double follow(self, Py_ssize_t k, double flow, double span, Py_ssize_t last, double *now) noexcept nogil:
        """Move the temperature ``now`` from node to node, for the span or up to node ``last``. Return the time."""
        cdef double above = now[0] - self.maximum[k], elapsed = 0, wait
        cdef Py_ssize_t j = <Py_ssize_t>floor(copysign(sqrt(fabs(above) / NODE_K), above))
        j = max(-LAST_NODE, min(j, LAST_NODE - 1))
        cdef double behind = self.rate(k, j, flow), ahead = self.rate(k, j + 1, flow)
        cdef double slope = (ahead - behind) / (self.node(k, j + 1) - self.node(k, j))
        cdef double rate = behind + slope * (now[0] - self.node(k, j))
        cdef Py_ssize_t way = 1 if rate > 0 else -1
        if way > 0:
            j += 1
        else:
            ahead = behind
        while ahead * rate > 0:
            wait = (self.node(k, j) - now[0]) / rate * log_over((ahead - rate) / rate)
            if elapsed + wait >= span:
                break
            elapsed, now[0], rate = elapsed + wait, self.node(k, j), ahead
            if j == last or j == -LAST_NODE:
                return elapsed
            j += way
            ahead = self.rate(k, j, flow)
            slope = (ahead - rate) / (self.node(k, j) - now[0])
        now[0] += rate * (span - elapsed) * exp_over(slope * (span - elapsed))
        return span

    cdef double time_to_trip(self, Py_ssize_t k, double flow, double span) noexcept nogil:
        cdef double now = self.temperature[k]
        if self.critical[k] == INFINITY or self.rate(k, 0, flow) <= ROUND_OFF * self.warming[k]:
            return INFINITY
        return 0 if now >= self.critical[k] else self.follow(k, flow, span, 0, &now)

    cdef void heat(self, const double[::1] flows, double span) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(flows.shape[0]):
            self.follow(k, flows[k], span, LAST_NODE, &self.temperature[k])


cdef inline double fourth(double celsius) noexcept nogil:
    cdef double hundreds = (celsius + 273.15) / 100
    return hundreds * hundreds * hundreds * hundreds


cdef inline double log_over(double x) noexcept nogil:
    return log1p(x) / x if x != 0 else 1


cdef inline double exp_over(double x) noexcept nogil:
    return expm1(x) / x if x != 0 else 1
