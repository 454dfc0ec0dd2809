"""Each output as a formula in the voltages of two nodes, from the `Formula` of its kind.

With ``xi = (ln |V_a|, ln |V_b|, angle_a - angle_b)`` for its nodes a and b, an output is built from

    w = sum over two terms of coefficient * exp(exponent . xi)

It is either ``Re w + linear * xi[2] + direct @ features - share * surplus + constant``, or the modulus of ``w``, or the
greater modulus of two such sums, one for each end of a branch.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pfdf._types import Complexes, Floats, Ints
from pfdf.analytic.expansion.centres import Centres
from pfdf.analytic.regulation import Regulated
from pfdf.grid.network import ISOLATED, REFERENCE
from pfdf.grid.outputs import Outputs
from pfdf.operation.model import Model
from pfdf.operation.outputs.kind import Formula
from pfdf.operation.outputs.registry import KINDS

# The exponents of the power at each end of a branch: conj(Y_aa) |V_a|^2 + conj(Y_ab) V_a conj(V_b), and likewise at b.
_POWER = np.array([[[2, 0, 0], [1, 1, 1j]], [[0, 2, 0], [1, 1, -1j]]])
# The same over that end's voltage, whose modulus is the current.
_CURRENT = _POWER - np.array([[[1, 0, 0]], [[0, 1, 0]]])
_MODULI = {"real_power": 0, "apparent": 1, "greater_end": 2}


@dataclass(frozen=True, eq=False, kw_only=True)
class Formulas:
    """The first axis of every array runs over the outputs.

    Attributes
    ----------
    nodes
        a and b, as `Centres` numbers them.
    moduli
        How many moduli the output is the greatest of: 0 for a real output, 1 or 2.
    coefficient, exponent
        Outputs by ends by terms, and the same by the three variables.
    unit
        The size of 1 p.u. in the output's own unit.
    """

    nodes: Ints
    moduli: Ints
    coefficient: Complexes
    exponent: Complexes
    linear: Floats
    direct: sparse.csr_array | None
    share: Floats
    constant: Floats
    unit: Floats

    def __len__(self) -> int:
        return len(self.nodes)

    def take(self, rows: Ints) -> "Formulas":
        direct = None if self.direct is None else self.direct[rows]
        return Formulas(direct=direct, **{name: part[rows] for name, part in vars(self).items() if name != "direct"})


def output_formulas(centres: Centres, outputs: Outputs) -> Formulas:
    """Write down the formula of each output. One that has none is 0 here."""
    model, count = centres.regions.columns.model, len(outputs)
    written = [(rows, formula or Formula("zero")) for rows, formula in _by_kind(model, outputs)]
    forms = np.empty(count, dtype=object)
    for rows, formula in written:
        forms[rows] = formula.form
    network, ends = model.network, centres.flow.circuit.ends.T
    formulas = Formulas(
        nodes=np.full((count, 2), centres.vm.shape[1] - 1),
        moduli=np.zeros(count, dtype=np.intp),
        coefficient=np.zeros((count, 2, 2), dtype=complex),
        exponent=np.zeros((count, 2, 2, 3), dtype=complex),
        direct=_direct_map(centres, outputs, forms),
        **{name: np.zeros(count) for name in ("linear", "share", "constant", "unit")},
    )
    # The power at the to end is taken as it leaves the branch, so that the two ends point the same way.
    admittance = np.conj(centres.flow.circuit.blocks[[0, 1, 3, 2]]).T.reshape(-1, 2, 2) * [[1], [-1]]
    for rows, formula in written:
        at = outputs.positions[rows]
        match formula.form:
            case "magnitude":
                formulas.nodes[rows, 0], formulas.unit[rows] = at, 1
                formulas.coefficient[rows, 0, 0] = formulas.exponent[rows, 0, 0, 0] = 1
            case "angle":
                formulas.nodes[rows, 0] = at
                formulas.linear[rows] = formulas.unit[rows] = np.degrees(1.0)
            case "real_power" | "apparent" | "greater_end":
                moduli = _MODULI[formula.form]
                per_mva = np.asarray(formula.scale) * ([1, 1] if moduli == 2 else [1, 0])
                formulas.nodes[rows], formulas.moduli[rows] = ends[at], moduli
                formulas.exponent[rows] = np.where(np.reshape(formula.in_current, (-1, 1, 1, 1)), _CURRENT, _POWER)
                formulas.coefficient[rows] = network.base_mva * per_mva[..., None] * admittance[at]
                formulas.unit[rows] = network.base_mva * np.abs(per_mva[..., 0])
            case "unit_output":
                _write_units(formulas, centres, rows, at)
            case "frequency":
                assert model.allocation.hz_per_mw is not None
                formulas.share[rows], formulas.unit[rows] = -model.allocation.hz_per_mw[0], 1
            case "zero":
                formulas.unit[rows] = 1
    return formulas


def without_formula(model: Model, outputs: Outputs) -> Ints:
    """Return the rows of the outputs that must be sampled."""
    return np.concatenate([outputs.positions[:0], *(rows for rows, one in _by_kind(model, outputs) if one is None)])


def _by_kind(model: Model, outputs: Outputs) -> Iterator[tuple[Ints, Formula | None]]:
    for name in dict.fromkeys(outputs.kinds.tolist()):
        rows = (outputs.kinds == name).nonzero()[0]
        yield rows, KINDS[name].formula(model, outputs.positions[rows])


def _write_units(formulas: Formulas, centres: Centres, rows: Ints, units: Ints) -> None:
    """A unit gives its schedule less its share of the surplus. The first at a slack bus adds the slack power."""
    model = centres.regions.columns.model
    network, running = model.network, np.flatnonzero(model.network.generators.in_service)
    bus, slack = network.generator_at[units], centres.kind[0] == REFERENCE
    live, first = centres.kind[0, bus] != ISOLATED, running[np.unique(network.generator_at[running], True)[1]]
    balancing = slack[bus] & np.isin(units, first)
    formulas.nodes[rows[balancing], 0] = len(slack) + np.cumsum(slack)[bus[balancing]] - 1
    formulas.linear[rows[balancing]] = formulas.unit[rows] = network.base_mva
    formulas.share[rows] = model.allocation.generator_shares[0, units] * live
    formulas.constant[rows] = model.generation_mw[units] * live


def _direct_map(centres: Centres, outputs: Outputs, forms: np.ndarray) -> sparse.csr_array | None:
    """Return what the features add to the outputs without passing through the grid, if anything."""
    model: Model = centres.regions.columns.model
    shape, rows = (len(outputs), model.generation_map.shape[1]), np.flatnonzero(forms == "unit_output")
    if not (len(rows) or isinstance(model, Regulated)):
        return None
    direct = sparse.csr_array(shape)
    if len(rows):
        units = outputs.positions[rows]
        live = 1.0 * (centres.kind[0, model.network.generator_at[units]] != ISOLATED)
        direct += (
            sparse.csr_array((live, (rows, units)), (len(outputs), len(model.generation_mw))) @ model.generation_map
        )
    if isinstance(model, Regulated):
        deviation = sparse.csr_array((forms == "frequency")[:, None]) @ sparse.csr_array(model.hz_map[None])
        return sparse.csr_array(direct + deviation)
    return direct
