"""What a study takes for granted, in words."""

from collections.abc import Mapping, Sequence
from pathlib import PureWindowsPath

import numpy as np

from pfdf._estimate import figure
from pfdf._types import Bools
from pfdf._words import counted, listed
from pfdf.grid.network import Network
from pfdf.grid.outputs import Limit
from pfdf.operation.model import Model
from pfdf.operation.remedy.settings import Remedy
from pfdf.operation.stores import STORES_INPUT, Stores
from pfdf.processes.inputs import CopulaInput, Input
from pfdf.report.findings import TextTable
from pfdf.report.names import input_words
from pfdf.report.wording import span

_MOST_INPUT_ROWS = 30
_NAMES_PER_ROW = 3

Fact = tuple[str, str]


def network_fact(network: Network) -> Fact:
    """Say which grid was used, without its folder: the report is handed on. Either slash may part folders."""
    sizes = [
        counted(len(network.buses), "bus", "buses"),
        counted(len(network.branches), "branch", "branches"),
        counted(len(network.generators), "generator"),
    ]
    return "Network", f"{PureWindowsPath(network.source).name}: {', '.join(sizes)}."


def limits_fact(limits: Sequence[Limit]) -> Fact:
    """Say which limits were set."""
    parts = []
    for side, word in (("below", "lower"), ("above", "upper")):
        levels = [limit.level for limit in limits if limit.output.startswith("vm:") and limit.side == side]
        if levels:
            band = " to ".join(dict.fromkeys(f"{level:g}" for level in (min(levels), max(levels))))
            parts.append(f"{counted(len(levels), f'{word} voltage limit')} of {band} p.u.")
    if ratings := sum(limit.output.startswith("loading:") for limit in limits):
        parts.append(f"{counted(ratings, 'branch rating')}, judged at the end that carries more")
    if others := sum(not limit.output.startswith(("vm:", "loading:")) for limit in limits):
        parts.append(counted(others, "other limit"))
    return "Limits", f"{'; '.join(parts).rstrip('.') or 'None'}."


def settings_fact(settings: Mapping[str, float | int | str]) -> list[Fact]:
    """List the method's own figures."""
    parts = [
        f"{name} = {value:g}" if isinstance(value, float) else f"{name} = {value}" for name, value in settings.items()
    ]
    return [("Settings", "; ".join(parts))] if parts else []


def model_facts(model: Model) -> list[Fact]:
    """Say how the study's grid is balanced and what can fail."""
    varying = f"{len(set(model.unit_rows)):,} of {counted(len(model.network.generators), 'generator')}"
    failing = f"{len(set(model.outage_rows)):,} of {counted(len(model.network.branches), 'branch', 'branches')}"
    reactive = "Generators hold their voltage set-points, with no limit on reactive power."
    return [
        ("Balancing", _balancing(model)),
        *([("Remedy", _remedy(model.remedy))] if model.remedy else []),
        *([("Storage", _storage(model.stores, model))] if model.stores else []),
        ("Reactive limits", "Enforced." if model.reactive_limits else reactive),
        ("Outages", f"{varying} can be out or vary, and {failing} can be out."),
        (
            "Controls",
            "Taps and shunts stay as saved."
            if model.controls is None
            else f"These act: {listed(model.controls.names, 3)}.",
        ),
        (
            "Ratings",
            _basis(model.ratings.in_current) + " Some vary." * bool(model.ratings.rules),
        ),
    ]


def _remedy(remedy: Remedy) -> str:
    flow = "DC" if remedy.dc else "AC"
    return f"The operator takes the cheapest of these actions, on the {flow} flow: {', '.join(remedy.actions)}."


def _storage(stores: Stores, model: Model) -> str:
    sizes = zip(stores.power_mw, stores.energy_mwh, model.network.buses.number[stores.bus], strict=True)
    return listed([f"{mw:g} MW and {mwh:g} MWh at bus {bus}" for mw, mwh, bus in sizes], 5, "; ") + "."


def _balancing(model: Model) -> str:
    sharing = counted(int(np.any(model.allocation.generator_shares, axis=0).sum()), "generator")
    if model.merit_order is not None:
        units = counted(len(model.merit_order.units), "unit")
        return f"A merit order of {units}, by cost, within Pmin and Pmax and without regard to the grid's limits."
    if model.regulated:
        return f"Frequency regulation, by the loads' response and {sharing}."
    if model.allocation.generator_shares.any():
        within = ", within their ranges" * model.allocation.within_limits
        return f"Changes in load and generation are shared among {sharing}{within}. The slack bus takes the losses."
    return "The slack bus takes every change in load and generation."


def inputs_table(model: Model) -> TextTable:
    """Tabulate the inputs, with one row for those of one kind."""
    names_by_kind: dict[str, list[str]] = {}
    for one in model.inputs:
        if model.stores and one.name == STORES_INPUT:
            continue
        names_by_kind.setdefault(_kind(one), []).append(_name(model, one))
    rows = [[listed(names, _NAMES_PER_ROW, "; "), kind, f"{len(names):,}"] for kind, names in names_by_kind.items()]
    if len(rows) > _MOST_INPUT_ROWS:
        others = sum(len(names) for names in list(names_by_kind.values())[_MOST_INPUT_ROWS:])
        rows[_MOST_INPUT_ROWS:] = [["others", "", f"{others:,}"]]
    return TextTable(["Input", "Model", "Independent inputs"], rows, 2)


def _name(model: Model, one: Input) -> str:
    if one is not model.series or not (names := list(dict.fromkeys(getattr(one, "signal_names", ())))):
        return input_words(model, one.name)
    shown = [input_words(model, name) for name in names[:_NAMES_PER_ROW]]
    return listed([*shown, *names[_NAMES_PER_ROW:]], _NAMES_PER_ROW, "; ")


def _kind(one: Input) -> str:
    if isinstance(one, CopulaInput):
        variables = len(one.marginals)
        return "a distribution" if variables == 1 else f"{variables:,} correlated distributions"
    states = len(one.probability)
    if one.cycle_h is not None:
        return f"measured series, {counted(states, 'step')} over {span(one.cycle_h, 4)}"
    if one.flux is None:
        return f"{counted(states, 'state')}, with no chronology"
    changes = one.flux.sum()
    if states == 2 and one.width == 1 and one.values.min() == 0 and changes > 0:
        down = one.probability[one.values.argmin()]
        weather = ", at a rate that follows a series" * bool(one.storm)
        return f"out {figure(100 * down, 2)}% of the time, for {span(2 * down / changes)} at a time{weather}"
    return f"Markov chain, {counted(states, 'state')}" + (f", changing every {span(1 / changes)}" if changes else "")


def _basis(in_current: Bools) -> str:
    if not in_current.any():
        return "In MVA."
    return "In current." if in_current.all() else "In current or in MVA, by branch."
