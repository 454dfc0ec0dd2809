"""What a solve could not solve or left out, in figures and in words."""

from dataclasses import dataclass, field

import numpy as np

from pfdf.analytic.finite import grouped
from pfdf.analytic.plan import Layer, Plan
from pfdf.analytic.regions import Atlas
from pfdf.analytic.topologies import parents
from pfdf.results.result import LINEAR_CAVEAT

# Above this omitted probability, the note advises a simulation.
_MUCH_OMITTED = 0.01


@dataclass(frozen=True, kw_only=True)
class Account:
    """The fields of a `Result` that are not curves."""

    power_flows: int
    unsolved_probability: float
    unsolved_frequency: float
    load_lost_mw: float
    omitted_probability: float = 0.0
    settings: dict[str, float | int | str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


def account_of(plan: Plan) -> Account:
    atlas, chance = plan.expander.atlas, [plan.outages.chance(layer.topology) for layer in plan.layers]
    omitted = max(round(1 - sum(chance), 14), 0.0)
    split = plan.layers[0].partition
    settings: dict[str, float | int | str] = {"regions": sum(len(layer.centres) for layer in plan.layers)}
    if split:
        settings["split"] = ", ".join(f"{atlas.source(k).name} in {labels.max() + 1}" for k, labels in split.items())
    if len(plan.outages):
        settings["topologies"] = len(plan.layers)
    lost = sum(
        weight * centre.region.weight * centre.load_lost_mw
        for weight, layer in zip(chance, plan.layers, strict=True)
        for centre in layer.centres
        if centre is not None
    )
    return Account(
        power_flows=plan.power_flows,
        unsolved_probability=plan.unsolved,
        unsolved_frequency=_entries_into_unsolved(plan),
        load_lost_mw=float(lost),
        omitted_probability=omitted,
        settings=settings,
        notes=(*_check_notes(plan), *_outage_notes(plan, omitted)),
    )


def _entries_into_unsolved(plan: Plan) -> float:
    if not plan.unsolved:
        return 0.0
    unsolved, total = {layer.topology: layer.unsolved for layer in plan.layers}, 0.0
    for layer in plan.layers:
        switching = sum(
            plan.outages.repair_per_h[outage] * abs(layer.unsolved - unsolved[parent])
            for outage, parent in parents(layer.topology)
        )
        total += plan.outages.chance(layer.topology) * (switching + _entries_within(plan.expander.atlas, layer))
    return float(total)


def _entries_within(atlas: Atlas, layer: Layer) -> float:
    """Return the flux from a topology's solved regions to its unsolved ones."""
    if layer.solved.all() or not layer.solved.any():
        return 0.0
    shape, total = [labels.max() + 1 for labels in layer.partition.values()], 0.0
    for axis, (k, labels) in enumerate(layer.partition.items()):
        blocks = grouped(atlas.source(k), labels)
        if blocks.flux is not None:
            solved, weights = (
                np.moveaxis(part.reshape(shape), axis, 0).reshape(shape[axis], -1)
                for part in (layer.solved, layer.weights)
            )
            total += np.sum(solved * (blocks.flux @ (1.0 * ~solved)) * weights.sum(axis=0))
    return float(total)


def _check_notes(plan: Plan) -> list[str]:
    if not plan.budget.curved:
        return [LINEAR_CAVEAT]
    base = plan.layers[0]
    failed = np.isnan(plan.exact[0]) & base.solved[plan.probes.regions(base.partition)]
    notes = []
    if failed.any():
        notes.append(
            f"{failed.sum()} of {len(failed)} check flows, drawn to favour the tails, have no AC solution though the "
            "mean of their region has one. The curves extrapolate to such states, so the unsolved probability is too "
            "low. Measure it with simulate."
        )
    if plan.expander.atlas.model.reactive_limits:
        notes.append(
            "Each region holds the reactive limits that bind at its mean. Where others bind inside it, the check "
            "flows show the error."
        )
    return notes


def _outage_notes(plan: Plan, omitted: float) -> list[str]:
    if omitted <= plan.budget.omitted:
        return []
    most = max(len(layer.topology) for layer in plan.layers)
    note = f"{len(plan.layers) - 1:,} combinations of up to {most} branch outages were solved, and the others omitted."
    if omitted > _MUCH_OMITTED:
        method = "lhs" if plan.expander.atlas.model.timeless_inputs else "sequential"
        note += f' Many branches are out at once in this study, so use simulate with method "{method}".'
    return [note]
