"""Everything that the blocks of outputs share: the regions, their AC solutions and the check flows."""

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.analytic.effort import Budget
from pfdf.analytic.forms import Forms, output_forms
from pfdf.analytic.indicator import FLATTENING
from pfdf.analytic.linearization import Centre, Expander, Targets, solve_centres
from pfdf.analytic.pieces import pack
from pfdf.analytic.probes import Probes, draw_probes
from pfdf.analytic.regions import Atlas, Partition, Region
from pfdf.analytic.splitting import choose_partitions
from pfdf.analytic.topologies import Outages, Topology, bearing, choose_topologies, find_outages, topology_weights
from pfdf.errors import PfdfError
from pfdf.grid.outputs import Outputs, all_outputs
from pfdf.inputs.evaluate import Evaluator
from pfdf.inputs.model import FiniteInput, Model

# Each topology is checked at this many states, which also show the outputs that it moves.
_OUTAGE_PROBES = 4
_SAMPLED_OUTPUTS = 400
_STATES_IN_OUTAGE = 3000
# The topologies with outages share about this many times the regions of the likeliest one.
_OUTAGE_REGIONS = 5
# On a large grid, an output is bent if a limit is this many standard deviations from its mean, or it has this skew.
_WITHIN_REACH, _VISIBLE_SKEW = 8.0, 0.7
_VALUES_AT_ONCE = 8_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Layer:
    """One topology, cut into regions. A centre is None where the AC equations have no solution."""

    topology: Topology
    partition: Partition
    weights: Floats
    centres: list[Centre | None]

    @cached_property
    def solved(self) -> Bools:
        return np.array([centre is not None for centre in self.centres])

    @cached_property
    def unsolved(self) -> float:
        return float(self.weights[~self.solved].sum())


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """A study, ready to be solved for any block of its outputs.

    Attributes
    ----------
    limits
        The lower and the upper limit of each output, or NaN.
    bent
        The outputs whose curvature between inputs is carried.
    bears
        Which outages bear on which outputs.
    exact
        The outputs by exact AC flows at the probes, with no outage.
    exact_in_outage
        The same at the first few probes, in every topology: outputs by topologies by probes.
    """

    budget: Budget
    expander: Expander
    pieces: tuple[np.ndarray, ...]
    forms: Forms
    limits: Floats
    bent: Bools
    outages: Outages
    layers: list[Layer]
    bears: Bools
    probes: Probes
    exact: np.ndarray
    exact_in_outage: np.ndarray
    power_flows: int

    @cached_property
    def unsolved(self) -> float:
        """The probability of the regions with no AC solution."""
        return sum(self.outages.chance(layer.topology) * layer.unsolved for layer in self.layers)

    @cached_property
    def fastest_exit(self) -> float:
        """A bound on the rate, per hour, of leaving any joint state."""
        rates: dict[int, float] = {}
        inputs = [one for one in self.expander.atlas.model.inputs if isinstance(one, FiniteInput)]
        for one in inputs:
            if one.flux is not None and id(one.flux) not in rates:
                exits = one.flux @ np.ones(len(one.probability))
                rates[id(one.flux)] = float((exits / one.probability).max())
        return sum(rates.get(id(one.flux), 0.0) for one in inputs)

    def weights(self, rows: Ints) -> Floats:
        """Return the probability that some outputs give each topology."""
        topologies, unsolved = [one.topology for one in self.layers], np.array([one.unsolved for one in self.layers])
        return topology_weights(self.outages, topologies, self.bears[:, rows], unsolved)


def make_plan(model: Model, outputs: Outputs, budget: Budget) -> Plan:
    """Choose the regions and the topologies of a finite model, and solve their centres."""
    atlas, evaluator = Atlas(model), Evaluator(model, outputs)
    expander = Expander(atlas, evaluator.flow.circuit.ybus, curved=budget.curved, fold=budget.fold)
    (whole,) = atlas.regions({})
    base = base_centre(model, evaluator, whole)
    partitions, flows = _partitions(expander, evaluator, base, budget)
    outages = find_outages(model)
    topologies = choose_topologies(
        outages, _effects(model, outages, evaluator, base), most=budget.topologies, tolerance=budget.omitted
    )
    if len(partitions) == len(topologies) == 1:
        layers = [Layer(topology=(), partition={}, weights=np.ones(1), centres=[base])]
    else:
        layers = _layers(atlas, evaluator, outages, topologies, partitions, budget.effort)
    if not layers[0].solved.any():
        raise PfdfError(f"{model.name}: the mean state has an AC solution, but no region of states around it has one")
    count = budget.probes or (32 if len(outages) else 0)
    probes = draw_probes(atlas, np.repeat(FLATTENING, count // 4), 2)
    exact = exact_values(evaluator, probes.signals)
    in_outage = _in_outages(evaluator, outages, topologies, probes, exact)
    flows += sum(len(layer.centres) for layer in layers) + len(probes) + _OUTAGE_PROBES * (len(topologies) - 1)
    limits = _limit_levels(model, outputs)
    return Plan(
        budget=budget,
        expander=expander,
        pieces=pack(atlas.pieces),
        forms=output_forms(model.network, outputs),
        limits=limits,
        bent=np.ones(len(outputs), dtype=bool) if budget.bend_all else _worth_bending(exact, limits),
        outages=outages,
        layers=layers,
        bears=_bearing(outages, layers, exact, in_outage, budget),
        probes=probes,
        exact=exact,
        exact_in_outage=in_outage,
        power_flows=flows,
    )


def base_centre(model: Model, evaluator: Evaluator, whole: Region) -> Centre:
    """Solve the AC equations with every input at its mean."""
    (base,) = solve_centres(model, evaluator.flow, [(whole, np.empty(0, dtype=np.intp))])
    if base is None:
        raise PfdfError(f"{model.name}: the base case, with every input at its mean, has no solution within its limits")
    return base


def exact_values(evaluator: Evaluator, signals: Floats) -> np.ndarray:
    """Return the outputs by exact AC flows, in single precision: outputs by states."""
    values = np.empty((len(evaluator.outputs), signals.shape[1]), dtype=np.float32)
    step = max(_VALUES_AT_ONCE // (20 * len(evaluator.model.network.buses)), 8)
    for first in range(0, signals.shape[1], step):
        values[:, first : first + step] = evaluator.values(signals[:, first : first + step]).values
    return values


def _partitions(expander: Expander, evaluator: Evaluator, base: Centre, budget: Budget) -> tuple[list[Partition], int]:
    """Choose regions by a sample of all outputs, so that they do not depend on which were asked for."""
    if budget.regions < 2:
        return [{}], 0
    model = evaluator.model
    every = all_outputs(model.network, regulation=model.regulated)
    judged = np.flatnonzero(np.isin(every.kinds, ["vm", "p", "q", "pg"]))
    at = judged[np.unique(np.linspace(0, len(judged) - 1, _SAMPLED_OUTPUTS).astype(int))]
    sample = Outputs(tuple(every.names[k] for k in at), every.kinds[at], every.positions[at])
    targets = Targets(expander, output_forms(model.network, sample), np.ones(len(sample), dtype=bool))
    return choose_partitions(
        expander.atlas,
        Evaluator(model, sample, flow=evaluator.flow),
        targets,
        base,
        regions=budget.regions,
        tolerance=budget.error,
    )


def _effects(model: Model, outages: Outages, evaluator: Evaluator, base: Centre) -> Floats:
    """Rate each outage, from 0.2 to 1, by the current in its branches."""
    if not len(outages):
        return np.empty(0)
    current = np.abs(np.asarray(evaluator.flow.circuit.yf @ base.voltage))[model.outage_rows]
    size = np.bincount(model.outage_signals, current)[outages.signals]
    return 0.2 + 0.8 * size / (size.max() or 1.0)


def _layers(
    atlas: Atlas,
    evaluator: Evaluator,
    outages: Outages,
    topologies: list[Topology],
    partitions: list[Partition],
    effort: float,
) -> list[Layer]:
    """Give the likeliest topology the finest partition, and the others fewer regions and states as they get rarer."""
    sizes = np.array([prod(labels.max() + 1 for labels in partition.values()) for partition in partitions])
    odds = np.array([outages.odds(topology) for topology in topologies])
    rarity = odds / odds.max()
    shares = rarity**0.3
    shares[rarity < 1] *= min(1.0, _OUTAGE_REGIONS / shares[sizes[-1] * shares > 1.5].sum(initial=1e-9))
    finest = (np.searchsorted(sizes, sizes[-1] * shares, "right") - 1).clip(0)
    states = 4 ** np.ceil(np.log(np.maximum(effort * _STATES_IN_OUTAGE * rarity**0.3, 64)) / np.log(4)) * (rarity < 0.2)
    chosen = list(zip(finest.tolist(), states.astype(int).tolist(), strict=True))
    regions = {k: atlas.regions(partitions[k[0]], k[1]) for k in dict.fromkeys(chosen)}
    cases = [
        (region, outages.signals[list(topology)])
        for topology, k in zip(topologies, chosen, strict=True)
        for region in regions[k]
    ]
    centres = iter(solve_centres(atlas.model, evaluator.flow, cases))
    return [
        Layer(
            topology=topology,
            partition=partitions[k[0]],
            weights=np.array([region.weight for region in regions[k]]),
            centres=[next(centres) for _ in regions[k]],
        )
        for topology, k in zip(topologies, chosen, strict=True)
    ]


def _in_outages(
    evaluator: Evaluator, outages: Outages, topologies: list[Topology], probes: Probes, exact: np.ndarray
) -> np.ndarray:
    if len(topologies) == 1:
        return exact[:, None, :_OUTAGE_PROBES]
    signals = np.repeat(probes.signals[:, None, :_OUTAGE_PROBES], len(topologies), axis=1)
    for at, topology in enumerate(topologies):
        signals[outages.signals[list(topology)], at] = 0.0
    return exact_values(evaluator, signals.reshape(len(signals), -1)).reshape(len(exact), len(topologies), -1)


def _bearing(outages: Outages, layers: list[Layer], exact: np.ndarray, in_outage: np.ndarray, budget: Budget) -> Bools:
    if not len(outages):
        return np.zeros((0, len(exact)), dtype=bool)
    plain = exact[:, np.isfinite(exact[0])]
    spread = plain.std(axis=1) if plain.size else np.zeros(len(exact))
    topologies = [layer.topology for layer in layers]
    bears = bearing(outages, topologies, in_outage, spread, budget.outage_effect)
    # Nothing is known of an outage that was not solved, or whose check flows all failed.
    checked = [
        layer.topology[0]
        for at, layer in enumerate(layers)
        if len(layer.topology) == 1 and (np.isfinite(in_outage[0, at]).any() or not layer.solved.any())
    ]
    bears[np.setdiff1d(np.arange(len(outages)), checked)] = True
    return bears


def _worth_bending(exact: np.ndarray, limits: Floats) -> Bools:
    """Pick the outputs that can reach a limit, or whose check flows are visibly skewed."""
    solved = exact[:, np.isfinite(exact[0])]
    if not solved.size:
        return np.ones(len(exact), dtype=bool)
    mean, spread = solved.mean(axis=1, keepdims=True), solved.std(axis=1, keepdims=True)
    near = (np.abs(limits - mean) < _WITHIN_REACH * spread).any(axis=1)
    return near | (np.abs(((solved - mean) ** 3).mean(axis=1)) > _VISIBLE_SKEW * spread[:, 0] ** 3)


def _limit_levels(model: Model, outputs: Outputs) -> Floats:
    levels, row = np.full((len(outputs), 2), np.nan), {name: k for k, name in enumerate(outputs.names)}
    for limit in model.limits:
        if limit.output in row:
            levels[row[limit.output], int(limit.side == "above")] = limit.threshold
    return levels
