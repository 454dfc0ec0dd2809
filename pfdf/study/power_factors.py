"""Let the reactive power of a unit that keeps a power factor follow its active power."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pfdf._words import Assumption, listed
from pfdf.operation.model import Model
from pfdf.study.profiles import Profiles
from pfdf.study.reactive import without_fixed_q


def with_power_factors(model: Model, profiles: Profiles, notes: list[str]) -> Model:
    """Give each such unit whose schedule moves an injection in place of its fixed Q, unless Q has a profile."""
    network, order = model.network, model.merit_order
    units = network.generators
    given = {network._elements.generator[column.element] for column in profiles.columns if column.reactive}
    rows = [k for k in network._mvar_per_mw if units.in_service[k] and k not in given]
    if order is None:
        constant_mw, moving, balancing = model.generation_mw, model.generation_map, model.allocation.sharing
    else:
        constant_mw, moving, balancing = model.capacity_mw, model.capacity_map, np.append(order.units, order.scheduled)
    if names := [units.label[k] for k in rows if k in balancing]:
        notes.append(Assumption(f"The Q of generator {listed(names)} does not follow what balancing does to its P."))
    moves = (np.diff(moving.indptr) > 0) | (constant_mw != units.pg_mw)
    rows = [k for k in rows if moves[k] and (order is None or k not in order.units)]
    if not rows:
        return model
    ratios = np.array([network._mvar_per_mw[k] for k in rows])
    to_bus = sparse.csr_array((1j * ratios, (network.generator_at[rows], rows)), (len(network.buses), len(units)))
    return replace(
        model,
        network=without_fixed_q(network, rows),
        injection_mva=model.injection_mva + to_bus @ constant_mw,
        injection_map=sparse.csr_array(model.injection_map + to_bus @ moving),
    )
