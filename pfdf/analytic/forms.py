"""A grid's outputs, in the terms of the kernels: functions of the voltages at one bus or two."""

from dataclasses import dataclass

import numpy as np

from pfdf._types import Bools, Complexes, Ints
from pfdf.grid.circuit import branch_admittances
from pfdf.grid.network import Network
from pfdf.grid.outputs import Outputs

# The kinds of `pfdf/_core/forms.pxi`.
MODULUS, ARGUMENT, REAL_PART, IMAGINARY_PART, SIZE, GREATER_SIZE, GIVEN = range(7)
_KINDS = {"vm": MODULUS, "va": ARGUMENT, "p": REAL_PART, "q": IMAGINARY_PART, "s": SIZE, "loading": GREATER_SIZE}


@dataclass(frozen=True, eq=False)
class Forms:
    """For each output: its kind, its two buses, and the coefficients that give it in its own unit.

    ``element`` is its branch, its bus, its generator, or -1 for the system frequency.
    """

    kinds: Ints
    ends: Ints
    coefficients: Complexes
    element: Ints

    def __len__(self) -> int:
        return len(self.kinds)

    @property
    def on_branch(self) -> Bools:
        return (self.kinds > ARGUMENT) & (self.kinds < GIVEN)

    def take(self, rows: Ints) -> "Forms":
        return Forms(self.kinds[rows], self.ends[rows], self.coefficients[rows], self.element[rows])


def output_forms(network: Network, outputs: Outputs) -> Forms:
    """Describe outputs to the kernels."""
    count, at = len(outputs), outputs.positions
    kinds = np.full(count, GIVEN, dtype=np.intp)
    for name, kind in _KINDS.items():
        kinds[outputs.kinds == name] = kind
    forms = Forms(
        kinds, np.zeros((count, 2), np.intp), np.zeros((count, 4), complex), np.where(outputs.kinds == "df", -1, at)
    )
    on_bus, on_branch, on_unit = kinds <= ARGUMENT, forms.on_branch, outputs.kinds == "pg"
    forms.ends[on_bus] = at[on_bus, None]
    forms.ends[on_unit] = network.generator_at[at[on_unit], None]
    forms.ends[on_branch] = np.column_stack([network.from_at, network.to_at])[at[on_branch]]
    forms.coefficients[on_bus, 0] = np.where(kinds[on_bus] == ARGUMENT, np.degrees(1.0), 1.0)
    forms.coefficients[on_branch] = network.base_mva * branch_admittances(network)[[0, 1, 3, 2]].T[at[on_branch]]
    loading = kinds == GREATER_SIZE
    forms.coefficients[loading] *= 100 / network.branches.rating_mva[at[loading], None]
    return forms
