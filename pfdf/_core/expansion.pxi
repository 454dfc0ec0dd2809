# Outputs as sums of independent terms, from the Taylor series of the AC solution. `taylor_baseline.pyi` states the
# arguments, and tests/numpy_taylor.py is the same in plain NumPy.

from libc.math cimport atan2, cos, sin

# The directions of moduli, and the gains, are chosen for the tail at this many standard deviations, which holds 0.3%.
cdef double TAIL_SCORE = 2.75
# An input that is less smooth than this, such as a unit, crosses the levels between its states whatever its size.
cdef double ROUGH = 0.005

include "lanes.pxi"
include "terms.pxi"
include "panels.pxi"
include "chain_rule.pxi"
include "taylor.pxi"
include "modulus.pxi"
include "joint_curvature.pxi"


@cython.final
cdef class Expander:
    cdef Taylor taylor
    cdef const double[:, :, :, ::1] response
    cdef const double[:, :, ::1] moments
    cdef const double[:, ::1] vm, va
    cdef double[:, ::1] rough, rows
    cdef object nodes
    # The outputs of the call under way.
    cdef const intp[:, ::1] ends, ends_in_response, ends_in_taylor
    cdef const double[:, :, :, ::1] coefficient
    cdef const double[:, :, :, :, ::1] exponent
    cdef const double[::1] linear
    cdef double[:, :, :, ::1] terms
    cdef double[:, :, ::1] transform, gain, lines
    cdef intp moduli

    def __init__(self, Taylor taylor, nodes, *, vm, va, moments, bint curved):
        self.taylor, self.nodes, self.vm, self.va, self.moments = taylor, nodes, vm, va, moments
        self.response, self.rough = taylor.respond(nodes, 1 + curved), 1.0 * (moments[:, SMOOTHNESS] < ROUGH)
        self.rows = aligned_rows(PARTS + 1 + 3 * LANES, taylor.columns)

    def expand(
        self, *, ends, intp moduli, coefficient, exponent, linear, const double[:, :] constant,
        const double[:, :, ::1] direct, bint joint_curvature,
    ):
        cdef intp regions = self.vm.shape[0], outputs = len(ends), size = self.taylor.columns, region, first, used, k
        cdef Formula formulas[LANES]
        cdef double[:, ::1] noise_rate = np.zeros((regions, outputs))
        self.ends, self.moduli, self.linear = ends, moduli, linear
        self.ends_in_response, self.ends_in_taylor = self.nodes.searchsorted(ends), self.taylor.rank[ends]
        self.coefficient, self.exponent = real_pairs(coefficient), real_pairs(exponent)
        terms = np.empty((2 + (moduli > 0), regions, outputs, size))
        lines = np.zeros((regions, outputs, moduli or 1, LINE))
        transform, gain = np.zeros((regions, outputs, 4)), np.zeros((regions, outputs, 3))
        self.terms, self.lines, self.transform, self.gain = terms, lines.reshape(regions, outputs, -1), transform, gain
        with nogil:
            for region in range(regions):
                first = 0
                while first < outputs:
                    used = min(<intp>LANES, outputs - first)
                    for k in range(first, first + used):
                        formulas[k - first] = self.separate(region, k)
                        self.lines[region, k, OFFSET] += constant[region, k]
                        if direct is not None:
                            add_weighted(&self.terms[0, region, k, 0], 1, &direct[region, k, 0], size)
                        if moduli:
                            noise_rate[region, k] = absolute_dot(
                                &self.terms[2, region, k, 0], &self.moments[region, CROSSING, 0], size
                            )
                    if joint_curvature:
                        self.join(region, first, used, formulas)
                    first += used
        self.terms = None
        return terms, transform, gain, lines.view(complex), np.asarray(noise_rate)

    cdef Formula separate(self, intp region, intp output) noexcept nogil:
        """Write an output's term for each column, and its lines. Return the formula of their sum."""
        cdef intp a = self.ends[output, 0], b = self.ends[output, 1], end
        cdef double[3] variables = [
            log(self.vm[region, a] + 1e-150), log(self.vm[region, b] + 1e-150), self.va[region, a] - self.va[region, b]
        ]
        cdef Response response = Response(
            &self.response[region, self.ends_in_response[output, 0], 0, 0],
            &self.response[region, self.ends_in_response[output, 1], 0, 0],
            self.taylor.columns,
            self.response.shape[2] > 2,
        )
        cdef Formula ends[2]
        cdef double* lines = &self.lines[region, output, 0]
        cdef double mean
        for end in range(self.moduli or 1):
            memcpy(ends[end].amplitude, &self.coefficient[output, end, 0, 0], sizeof(ends[end].amplitude))
            memcpy(ends[end].exponent, &self.exponent[output, end, 0, 0, 0], sizeof(ends[end].exponent))
            ends[end].linear = self.linear[output]
            move_to(&ends[end], variables)
        if self.moduli:
            ends[0] = fit_lines(
                ends, self.moduli, response, &self.moments[region, SKEWNESS, 0], &self.rows[0, 0], lines,
                &self.terms[2, region, output, 0],
            )
        mean = compose(ends[0], response, &self.terms[0, region, output, 0], &self.terms[1, region, output, 0])
        if not self.moduli:
            lines[OFFSET], lines[ALONG] = mean + self.linear[output] * variables[2], 1
        return ends[0]

    cdef void join(self, intp region, intp first, intp used, const Formula* formulas) noexcept nogil:
        """Follow some outputs along their steepest directions, to find the curvature between their inputs."""
        cdef intp size = self.taylor.columns, lane, output, end, k
        cdef double* shares = &self.rows[0, 0]
        cdef double* directions = &self.rows[PARTS + 1, 0]
        cdef double* changes = directions + LANES * size
        cdef double* spare = changes + LANES * size
        cdef double spread[LANES]
        cdef double paths[LANES][9]
        cdef double second, third, rotation, per_spread
        cdef double* slope
        cdef double* curvature
        cdef double* direction
        cdef double* line
        cdef Transform by
        for lane in range(used):
            slope = &self.terms[0, region, first + lane, 0]
            spread[lane] = sqrt(dot(slope, slope, size))
            per_spread = inverse(spread[lane])
            for k in range(size):
                directions[lane * size + k] = slope[k] * per_spread
        self.taylor.follow(region, used, directions, &self.ends_in_taylor[first, 0], formulas, spare, paths[0], changes)
        for lane in range(used):
            output, direction = first + lane, directions + lane * size
            slope, curvature = &self.terms[0, region, output, 0], &self.terms[1, region, output, 0]
            for k in range(size):
                shares[k] = direction[k] * direction[k]
            second, third = higher_orders(&formulas[lane], paths[lane])
            by = fit_transform(shares, curvature, size, spread[lane], second, third)
            (<Transform*>&self.transform[region, output, 0])[0] = by
            for end in range(self.moduli or 1):
                line = &self.lines[region, output, LINE * end]
                for k in range(2):
                    line[OFFSET + k] -= line[ALONG + k] * by.square * spread[lane] * spread[lane]
            rotation = fit_rotation(direction, curvature, changes + lane * size, size, spread[lane])
            if not self.moduli:
                self.lines[region, output, ACROSS] = rotation
            fit_gain(
                slope, changes + lane * size, &self.moments[region, CROSSING, 0], size,
                1 - dot(shares, &self.rough[region, 0], size), &self.gain[region, output, 0],
            )
