"""The first and second derivatives of one output by a study's inputs, balancing included."""

import numpy as np
from scipy import sparse

from pfdf._types import Complexes, Floats, Ints
from pfdf.grid.batch import Flows
from pfdf.grid.circuit import block_positions, sum_by_bus
from pfdf.grid.network import ISOLATED
from pfdf.grid.sensitivities import Sensitivities, branch_terms, injection_gradient
from pfdf.inputs.evaluate import Evaluator
from pfdf.inputs.model import Model


class Derivatives:
    """Differentiates an evaluator's first output at solved states, by the model's features.

    Attributes
    ----------
    injection_map
        What each feature adds to each bus before balancing, in MVA.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        self.model, self._solver = evaluator.model, evaluator.flow
        self._kind, self._at = str(evaluator.outputs.kinds[0]), int(evaluator.outputs.positions[0])
        model, network = self.model, self.model.network
        generation = sum_by_bus(network, model.generation_map)
        self.injection_map = sparse.csc_array(model.injection_map - model.demand_map + generation, dtype=complex)
        self._shares = sum_by_bus(network, model.allocation.generator_shares.T) + model.allocation.load_shares.T

    def gradient(self, signals: Floats, flows: Flows) -> Floats:
        """Return features by states."""
        model = self.model
        regime = model.allocation.regime(model.surplus_mw(signals))
        if self._kind == "df":
            assert model.allocation.hz_per_mw is not None
            return np.outer(model.surplus_map, model.allocation.hz_per_mw[regime])
        prices = self._prices(flows, self._output_terms(flows))
        if self._kind == "pg":
            # The slack unit's schedule is part of its bus's specified injection, and cancels.
            prices[model.network.generator_at[self._at]] -= self._solver.balancing_units(flows)[self._at]
        by_surplus = (self._shares[:, regime] * prices.real).sum(axis=0)
        slopes = (self.injection_map.T @ prices.conj()).real - np.outer(model.surplus_map, by_surplus)
        return slopes + self._schedule_gradient(regime, flows) if self._kind == "pg" else slopes

    def hessian(self, signals: Floats, flows: Flows, features: Ints) -> Floats:
        """Return the second derivatives by some of the features, at one state."""
        if self._kind == "df":
            return np.zeros((len(features),) * 2)
        model, equations = self.model, self._solver.equations
        shares = self._shares[:, model.allocation.regime(model.surplus_mw(signals))]
        linear = Sensitivities(self._solver, flows)
        change = linear.voltage(self.injection_map[:, features].toarray() - shares * model.surplus_map[features])
        own, growth = self._output_terms(flows), linear.term_shares(change)
        # The output, less the prices times the buses' power, is stationary in the voltages: so its curvature along
        # their first-order change is the output's whole curvature.
        terms = model.network.base_mva * equations.terms(flows.voltage, self._solver.admittances(flows.closed))
        lagrangian = own - self._prices(flows, own).conj()[equations.near] * terms
        curvature = (growth.T @ (lagrangian * growth)).real
        if self._kind == "vm":
            curvature += flows.vm[self._at, 0] * np.outer(change[self._at].real, change[self._at].real)
        elif self._kind in ("s", "loading") and (size := own.real.sum()) > 0:
            across = (own[:, 0] @ growth).imag
            curvature += np.outer(across, across) / size
        return curvature

    def _prices(self, flows: Flows, own: Complexes) -> Complexes:
        """Return the output's derivatives by the buses' injections."""
        by_voltage = self._solver.equations.gradient(own)
        if self._kind == "vm":
            by_voltage[1, self._at] = flows.vm[self._at]
        elif self._kind == "va":
            by_voltage[0, self._at] = np.degrees(1.0)
        return injection_gradient(self._solver, flows, by_voltage)

    def _output_terms(self, flows: Flows) -> Complexes:
        """Write a power output as the real part of a sum of terms, one for each entry of ``ybus``."""
        solver, network, equations = self._solver, self.model.network, self._solver.equations
        own = np.zeros((len(equations.near), len(flows.solved)), dtype=complex)
        if self._kind == "pg":
            row = equations.near == network.generator_at[self._at]
            terms = equations.terms(flows.voltage, solver.admittances(flows.closed))
            own[row] = terms[row] * solver.balancing_units(flows)[self._at]
        elif self._kind not in ("vm", "va"):
            terms = branch_terms(solver, flows, np.array([self._at]))[:, 0]
            entries = equations.entries(*(ends[:, self._at] for ends in block_positions(network)))
            np.add.at(own, entries, terms * np.repeat(self._end_weights(terms[::2] + terms[1::2]), 2, axis=0))
        own *= network.base_mva
        return own

    def _end_weights(self, power: Complexes) -> Complexes:
        """Return the factors on a branch's power at its two ends whose sum has the output as its real part."""
        along, from_end = np.exp(-1j * np.angle(power)), np.array([[1.0], [0.0]], dtype=complex)
        if self._kind == "loading":
            heavier = np.arange(2)[:, None] == np.argmax(np.abs(power), axis=0)
            return along * heavier * 100 / self.model.network.branches.rating_mva[self._at]
        return from_end * {"p": 1, "q": -1j, "s": along}[self._kind]

    def _schedule_gradient(self, regime: Ints, flows: Flows) -> Floats:
        model = self.model
        shared = np.outer(model.surplus_map, model.allocation.generator_shares[regime, self._at])
        live = flows.kind[model.network.generator_at[self._at]] != ISOLATED
        return (model.generation_map[[self._at]].toarray().T - shared) * live


def by_signals(model: Model, signals: Floats, by_features: Floats) -> Floats:
    """Turn derivatives by the features into derivatives by the signals, through the products."""
    slopes, (first, second) = by_features[: len(signals)].copy(), model.products.reshape(-1, 2).T
    np.add.at(slopes, first, by_features[len(signals) :] * signals[second])
    np.add.at(slopes, second, by_features[len(signals) :] * signals[first])
    return slopes
