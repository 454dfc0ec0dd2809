"""The note on units that balancing often drives outside Pmin and Pmax."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pfdf._types import Bools, Floats
from pfdf.grid.circuit import sum_by_bus
from pfdf.grid.islands import closed_branches
from pfdf.grid.network import ISOLATED, REFERENCE, Network
from pfdf.operation.model import Model
from pfdf.processes.inputs import FiniteInput, Input

# Enough states to tell a share of the time to a few points, in a few milliseconds.
_STATES = 200
_OFTEN = 0.05
# A unit counts as outside its range once it is past it by this share of its Pmax, since the losses are rough.
_MARGIN = 0.01
_MOST_NAMED = 3


def range_notes(model: Model, judged: Bools) -> list[str]:
    """Say which of the ``judged`` generators are outside their range for at least 5% of the time."""
    units, signals = model.network.generators, sample_signals(model, _STATES)
    output_mw, loss_percent = _outputs_mw(model, signals)
    available = model.unit_available(signals)
    rows = np.flatnonzero(judged & units.in_service & (units.pmax_mw > np.maximum(units.pmin_mw, 0)))
    up = True if available is None else available[rows]
    output, least, most = output_mw[rows], units.pmin_mw[rows, None], units.pmax_mw[rows, None]
    margin = _MARGIN * np.where(np.isfinite(most), most, 0) + 1e-6
    over = (output > np.where(up, most, 0) + margin).mean(axis=1)
    low = (output < np.where(up, least, 0) - margin) & (np.abs(output) > margin)
    if model.merit_order is not None:
        # A slack unit that is not started may still give the losses.
        low &= output < 0
    under, lowest = low.mean(axis=1), output.min(axis=1, where=low, initial=np.inf)
    often = [k for k in np.argsort(-(over + under), kind="stable") if over[k] + under[k] >= _OFTEN]
    if not often:
        return []
    slack = model.network.buses.kind[model.network.generator_at[rows]] == REFERENCE
    cases = [
        f"{units.label[rows[k]]}{' at the slack bus' if slack[k] else ''} for {over[k] + under[k]:.0%} of the time "
        + (f"(up to {output[k].max():.4g} MW, " if over[k] >= under[k] else f"(down to {lowest[k]:.4g} MW, ")
        + (f"Pmax {most[k, 0]:g})" if over[k] >= under[k] else f"Pmin {least[k, 0]:g})")
        for k in often[:_MOST_NAMED]
    ]
    more = f"; and {len(often) - _MOST_NAMED} more" if len(often) > _MOST_NAMED else ""
    return [f"Generators are often outside their range: {'; '.join(cases)}{more}. {_cure(model, loss_percent)}"]


def sample_signals(model: Model, count: int) -> Floats:
    """Return signals by states for a fixed Latin hypercube of the inputs."""
    rng, levels = np.random.default_rng(0), (np.arange(count) + 0.5) / count
    made: dict[object, Floats] = {}
    parts = [np.empty((0, count))]
    for one in model.inputs:
        # Copies of one process share their arrays, and so their quantiles.
        if isinstance(one, FiniteInput):
            key: object = id(one.values), id(one.probability)
        else:
            key = (id(one.marginals[0]), one.channels) if len(one.marginals) == 1 else id(one)
        if key not in made:
            made[key] = _quantiles(one, levels, rng)
        parts.append(made[key][:, rng.permutation(count)])
    return np.concatenate(parts)


def _quantiles(one: Input, levels: Floats, rng: np.random.Generator) -> Floats:
    if isinstance(one, FiniteInput):
        # A random place in each stratum, so that the strata of a series do not fall on one hour of the day.
        places = levels + (rng.random(len(levels)) - 0.5) / len(levels)
        return one.values[np.searchsorted(np.cumsum(one.probability[:-1]), places)].T
    from scipy.special import ndtri

    return one.signals(one.factor @ rng.permuted(np.tile(ndtri(levels), (len(one.marginals), 1)), axis=1))


def _outputs_mw(model: Model, signals: Floats) -> tuple[Floats, float]:
    """Return the units' outputs, with the imbalance and rough losses on the slack unit, and the losses in percent."""
    network, points = model.network, model.operating_points(signals)
    live, output = network.buses.kind != ISOLATED, points.generation_mw
    at_slack = np.flatnonzero(network.generators.in_service & (network.buses.kind[network.generator_at] == REFERENCE))
    if len(set(network.generator_at[at_slack])) != 1:
        # Several slack buses share the imbalance by the network's impedances, so their units are not judged.
        output[at_slack] = np.nan
        return output, 0.0
    net_mw = points.injection_mva.real - points.demand_mva.real + sum_by_bus(network, output)
    net_mw[~live] = 0
    losses = _losses_mw(network, net_mw) + network.buses.gs_mw[live].sum()
    output[at_slack[0]] += losses - net_mw.sum(axis=0)
    return output, 100 * losses.mean() / (np.abs(points.demand_mva.real[live].sum(axis=0)).mean() or np.inf)


def _losses_mw(network: Network, net_mw: Floats) -> Floats:
    """Return the sum of r P² over the intact network's DC flows, which leaves out what reactive power adds."""
    rows = np.flatnonzero(closed_branches(network))
    ends = np.concatenate([network.from_at[rows], network.to_at[rows]])
    entries = np.repeat([1.0, -1.0], len(rows)), (np.tile(np.arange(len(rows)), 2), ends)
    incidence = sparse.csr_array(entries, shape=(len(rows), len(net_mw)))
    r_pu, x_pu = network.branches.r_pu[rows], network.branches.x_pu[rows]
    by_angle = sparse.diags_array(1 / np.maximum(np.hypot(r_pu, x_pu), 1e-6)) @ incidence
    # A weak tie to earth at every bus keeps islands solvable.
    earth = sparse.diags_array(np.where(network.buses.kind == REFERENCE, 1e6, 1e-7))
    flows_mw = by_angle @ splu(sparse.csc_array(incidence.T @ by_angle + earth)).solve(net_mw)
    return r_pu @ flows_mw**2 / network.base_mva


def _cure(model: Model, loss_percent: float) -> str:
    if model.merit_order is None:
        stop = "" if model.regulated or model.allocation.within_limits else ' or "participation" with within_limits'
        return f'In [balance], mode = "merit_order"{stop} respects the ranges.'
    if model.merit_order.loss_share:
        return f"The slack unit takes what loss_percent leaves of the losses, which average about {loss_percent:.2g}%."
    return f"The slack unit takes the losses; loss_percent = {loss_percent:.2g} in [balance] has others cover most."
