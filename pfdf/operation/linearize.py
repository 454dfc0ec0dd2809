"""The first and second derivatives of one output by the buses' injections, and through them by a study's inputs.

An output is a function of its *arguments*: the MW and the Mvar scheduled at each bus after balancing, and one more
that acts on it directly. That is a unit's schedule, the frequency deviation, the load shed or the output curtailed.
The arguments of a state cost no AC flow, whatever the dispatch. Taps and shunts count as fixed where they stand, loads
as constant powers, and a loading is taken against the fixed rating. A kind of output that is not named here, such as
the lost load, counts as flat.
"""

import numpy as np
from scipy import sparse

from pfdf._types import Complexes, Floats, Ints
from pfdf.grid.circuit import block_positions, specified_injection, sum_by_bus
from pfdf.grid.network import ISOLATED
from pfdf.grid.points import Flows
from pfdf.grid.sensitivities import Sensitivities, branch_terms, injection_gradient, set_point_gradient
from pfdf.operation.evaluate import Evaluator
from pfdf.operation.model import Model
from pfdf.operation.outputs.kind import SYSTEM
from pfdf.operation.set_points import SetPoints
from pfdf.operation.switching import Ties

# The outputs that balancing alone decides, and their fields in a `Dispatch`.
_OF_DISPATCH = {"df": "deviation_hz", "shed": "shed_mw", "curtailed": "curtailed_mw"}


class Derivatives:
    """Differentiates an evaluator's first output at solved states."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.model, self._solver, self._evaluator = evaluator.model, evaluator.flow, evaluator
        self._of_switched: dict[Ties, Derivatives] = {}
        self._kind, self._at = str(evaluator.outputs.kinds[0]), int(evaluator.outputs.positions[0])
        model, network = self.model, self.model.network
        self.set_points = [part for part, _ in model.controls or () if isinstance(part, SetPoints)]
        self._set_buses = np.array([bus for part in self.set_points for bus in part.held_bus], dtype=np.intp)
        self.argument_count = 2 * len(network.buses) + len(self._set_buses) + 1
        generation = sum_by_bus(network, model.generation_map)
        self._injection_map = sparse.csc_array(model.injection_map - model.demand_map + generation, dtype=complex)
        self._shares = sum_by_bus(network, model.allocation.generator_shares.T) + model.allocation.load_shares.T

    def arguments(self, signals: Floats) -> Floats:
        """Return every bus's MW, every bus's Mvar, the set points that move, and the direct argument, by states."""
        model, dispatch = self.model, self.model.dispatch(signals)
        injection = specified_injection(model.network, model.operating_points(signals, dispatch))
        injection *= model.network.base_mva
        direct = getattr(dispatch, _OF_DISPATCH[self._kind]) if self._kind in _OF_DISPATCH else 0 * dispatch.shed_mw
        direct = dispatch.generation_mw[self._at] if self._kind == "pg" else direct
        return np.vstack([injection.real, injection.imag, *(part.values(signals) for part in self.set_points), direct])

    def gradient(self, flows: Flows) -> Floats:
        """Return the derivatives by the `arguments`: arguments by states."""
        if self._kind in _OF_DISPATCH:
            return np.vstack([np.zeros((self.argument_count - 1, len(flows.solved))), np.ones(len(flows.solved))])
        if not self.model.switches:
            return self._gradient(flows)
        gradient = np.empty((self.argument_count, len(flows.solved)))
        for grid, states in self._by_grid(flows).items():
            gradient[:, states] = grid._gradient(flows.take(np.array(states)))
        return gradient

    def _by_grid(self, flows: Flows) -> dict["Derivatives", list[int]]:
        """Group states by the open points that are closed in them. Each such grid has derivatives of its own."""
        groups: dict[Derivatives, list[int]] = {}
        for state, closed in enumerate(flows.closed.T):
            ties = tuple(np.flatnonzero(closed & ~self._solver.circuit.closed).tolist())
            if ties and ties not in self._of_switched:
                self._of_switched[ties] = Derivatives(self._evaluator.switched(ties))
            groups.setdefault(self._of_switched[ties] if ties else self, []).append(state)
        return groups

    def _gradient(self, flows: Flows) -> Floats:
        by_voltage, direct = self._by_voltage(flows, self._output_terms(flows)), np.zeros(len(flows.solved))
        adjoints = injection_gradient(self._solver, flows, by_voltage)
        if self._kind == "pg":
            # The slack unit gives its schedule, and what its bus injects beyond the schedule of the whole bus.
            bus = self.model.network.generator_at[self._at]
            adjoints[bus] -= self._solver.balancing_units(flows)[self._at]
            direct += flows.kind[bus] != ISOLATED
        by_set_points = (
            [set_point_gradient(self._solver, flows, by_voltage, self._set_buses)] if self.set_points else []
        )
        return np.vstack([adjoints.real, adjoints.imag, *by_set_points, direct])

    def by_signals(self, signals: Floats, gradient: Floats) -> Floats:
        """Carry a `gradient` through a `linear_dispatch` to the signals. No set point may move."""
        model, allocation = self.model, self.model.allocation
        regime, (by_mw, by_mvar) = allocation.regime(model.surplus_mw(signals)), np.split(gradient[:-1], 2)
        by_features = (self._injection_map.T @ (by_mw - 1j * by_mvar)).real
        by_surplus = -(self._shares[:, regime] * by_mw).sum(axis=0)
        if self._kind == "pg":
            by_features += model.generation_map[[self._at]].toarray().T * gradient[-1]
            by_surplus -= allocation.generator_shares[regime, self._at] * gradient[-1]
        elif self._kind == "df" and allocation.hz_per_mw is not None:
            by_surplus += allocation.hz_per_mw[regime] * gradient[-1]
        return through_products(model, signals, by_features + np.outer(model.surplus_map, by_surplus))

    def hessian(self, flows: Flows, directions: Floats) -> Floats:
        """Return the second derivatives at one state, along directions in the arguments (arguments by directions)."""
        if self._kind in _OF_DISPATCH:
            return np.zeros((directions.shape[1],) * 2)
        if self.model.switches and self not in (grids := self._by_grid(flows)):
            return next(iter(grids)).hessian(flows, directions)
        equations, linear = self._solver.equations, Sensitivities(self._solver, flows)
        mw, mvar = np.split(directions[: 2 * len(flows.vm)], 2)
        change = linear.voltage(mw + 1j * mvar)
        own, growth = self._output_terms(flows), linear.term_shares(change)
        # The output, less the adjoints times the buses' power, is stationary in the voltages: so its curvature along
        # their first-order change is the output's whole curvature.
        adjoints = injection_gradient(self._solver, flows, self._by_voltage(flows, own))
        lagrangian = own - adjoints.conj()[equations.near] * self._terms_mva(flows)
        curvature = (growth.T @ (lagrangian * growth)).real
        if self._kind == "vm":
            curvature += flows.vm[self._at, 0] * np.outer(change[self._at].real, change[self._at].real)
        elif self._kind in ("s", "loading", "i") and (size := own.real.sum()) > 0:
            slope = own[:, 0] @ growth
            curvature += np.outer(slope.imag, slope.imag) / size
            if self._is_current:
                rise = change[self._heavier_end(flows)[1][0]].real
                curvature += size * np.outer(rise, rise) - np.outer(slope.real, rise) - np.outer(rise, slope.real)
        return curvature

    @property
    def _is_current(self) -> bool:
        return self._kind == "i" or (self._kind == "loading" and bool(self.model.ratings.in_current[self._at]))

    def _terms_mva(self, flows: Flows) -> Complexes:
        admittances = self._solver.admittances(flows.closed, flows.overrides)
        return self.model.network.base_mva * self._solver.equations.terms(flows.voltage, admittances)

    def _by_voltage(self, flows: Flows, own: Complexes) -> Floats:
        """Return the output's derivatives by the buses' angles and relative magnitudes."""
        by_voltage = self._solver.equations.gradient(own)
        if self._kind == "vm":
            by_voltage[1, self._at] = flows.vm[self._at]
        elif self._kind == "va":
            by_voltage[0, self._at] = np.degrees(1.0)
        elif self._is_current:
            by_voltage[1, self._heavier_end(flows)[1], np.arange(own.shape[1])] -= own.real.sum(axis=0)
        return by_voltage

    def _output_terms(self, flows: Flows) -> Complexes:
        """Write a power output as the real part of a sum of terms, one for each entry of ``ybus``."""
        solver, network, equations = self._solver, self.model.network, self._solver.equations
        own = np.zeros((len(equations.near), len(flows.solved)), dtype=complex)
        if self._kind == "pg":
            row = equations.near == network.generator_at[self._at]
            own[row] = self._terms_mva(flows)[row] * solver.balancing_units(flows)[self._at]
        elif self._kind == "losses":
            rows = np.arange(len(network.branches)) if self._at == SYSTEM else np.array([self._at])
            entries = equations.entries(*(ends[:, rows] for ends in block_positions(network)))
            np.add.at(own, entries, network.base_mva * branch_terms(solver, flows, rows))
        elif self._kind in ("p", "q", "s", "loading", "i"):
            terms = network.base_mva * branch_terms(solver, flows, np.array([self._at]))[:, 0]
            along, from_end = np.exp(-1j * np.angle(terms[::2] + terms[1::2])), np.array([[1.0], [0.0]])
            if self._kind in ("loading", "i"):
                weights = along * self._heavier_end(flows)[0]
            else:
                weights = from_end * {"p": 1, "q": -1j, "s": along}[self._kind]
            entries = equations.entries(*(ends[:, self._at] for ends in block_positions(network)))
            np.add.at(own, entries, terms * np.repeat(weights, 2, axis=0))
        return own

    def _heavier_end(self, flows: Flows) -> tuple[Floats, Ints]:
        """Return the output per MVA at the end that decides it and 0 at the other (2 by states), and that end's bus."""
        network, ratings, at = self.model.network, self.model.ratings, np.array([self._at])
        buses = np.concatenate([network.from_at[at], network.to_at[at]])
        scale = ratings.ka_per_mva[:, at] if self._kind == "i" else 100 / ratings.ends_mva[:, at]
        if self._is_current:
            scale = scale / np.where(flows.vm[buses] > 0, flows.vm[buses], np.inf)
        mva = np.abs(np.vstack([self._solver.branch_power(flows, at, to_end=end) for end in (False, True)]))
        end = np.argmax(mva * scale, axis=0)
        return scale * (np.arange(2)[:, None] == end), buses[end]


def through_products(model: Model, signals: Floats, by_features: Floats) -> Floats:
    """Turn derivatives by the features into derivatives by the signals."""
    slopes, (first, second) = by_features[: len(signals)].copy(), model.products.reshape(-1, 2).T
    np.add.at(slopes, first, by_features[len(signals) :] * signals[second])
    np.add.at(slopes, second, by_features[len(signals) :] * signals[first])
    return slopes
