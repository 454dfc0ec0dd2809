"""The outages of an N-1 study, and how a replay forces them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pfdf._types import Floats, Ints
from pfdf._words import Assumption, counted, listed
from pfdf.errors import PfdfError, did_you_mean, raise_problems
from pfdf.grid.islands import closed_branches
from pfdf.grid.supply import restorations
from pfdf.operation.model import Model
from pfdf.operation.outputs.names import describe
from pfdf.operation.ratings import EmergencyRating
from pfdf.planning.replay import Excess, Replay, with_inputs
from pfdf.processes.inputs import FiniteInput
from pfdf.processes.tables import Table, quote
from pfdf.study.selection import locate
from pfdf.study.switch_keys import with_couplers, with_open_points

Selection = str | Iterable[str] | None
_WORDS = ("branches", "generators", "groups", "failing")


@dataclass(frozen=True)
class Outage:
    """Branches and units that are out together, by position.

    ``cause`` is the number of the two-state input that takes out just these, if the study has one.
    """

    name: str
    element: str
    branches: tuple[int, ...]
    units: tuple[int, ...]
    cause: int | None = None


def failures(model: Model) -> dict[int, float]:
    """Return the two-state inputs that take something out, each with the probability that it does."""
    switches, found = {*model.outage_signals.tolist(), *model.unit_signals.tolist()}, {}
    for k, one in enumerate(model.inputs):
        two_states = isinstance(one, FiniteInput) and one.cycle_h is None and one.values.shape == (2, 1)
        if isinstance(one, FiniteInput) and two_states and model.starts[k] in switches and (one.values == 0).sum() == 1:
            found[k] = float(one.probability @ (one.values[:, 0] == 0))
    return found


def select_outages(model: Model, wanted: Selection) -> list[Outage]:
    """Pick outages by name or by a word for many. None picks every branch and group, and the units that can fail."""
    branches, units, groups = _known(model)
    failing = [one for one in (*branches.values(), *units.values(), *groups.values()) if one.cause is not None]
    many = dict(zip(_WORDS, (branches.values(), units.values(), groups.values(), failing), strict=True))
    if not isinstance(wanted, Iterable | None):
        raise PfdfError(f'outages must be a list of names such as "branch 7", not {quote(wanted)}')
    names = ["branches", "failing", "groups"] if wanted is None else [wanted] if isinstance(wanted, str) else wanted
    table, chosen = Table("outages", {}, []), list[Outage]()
    for name in map(str, names):
        kind, _, element = name.partition(" ")
        if name in groups or name in many:
            chosen += [groups[name]] if name in groups else many[name]
        elif kind not in ("branch", "generator"):
            forms = f'write "branch 7", "generator 2", a group\'s name, or one of {", ".join(_WORDS)}'
            table.fail(f"{quote(name)} is no outage: {forms}{did_you_mean(name[:60], [*groups, *_WORDS])}")
        elif (k := locate(table, kind, element.strip(), model.network)) is not None:
            if k not in (known := branches if kind == "branch" else units):
                table.fail(f"{name} is out of service already")
            chosen += [known[k]] if k in known else []
    if table.ok and not chosen:
        table.fail("the list picks no outage of this study")
    raise_problems(model.name, table.problems)
    return list(dict.fromkeys(chosen))


def _known(model: Model) -> tuple[dict[int, Outage], dict[int, Outage], dict[str, Outage]]:
    network, causes = model.network, dict[tuple[tuple[int, ...], ...], int]()
    for k in failures(model):
        taken = (
            model.outage_rows[model.outage_signals == model.starts[k]],
            model.unit_rows[model.unit_signals == model.starts[k]],
        )
        causes.setdefault(tuple(tuple(np.unique(rows).tolist()) for rows in taken), k)

    def outage(name: str, element: str, branches: Iterable[int], units: Iterable[int]) -> Outage:
        rows = tuple(map(int, branches)), tuple(map(int, units))
        return Outage(name, element, *rows, causes.pop(rows, None))

    branches = {
        k: outage(f"branch {label}", describe(network, f"p:{label}"), [k], [])
        for k, label in enumerate(network.branches.label)
        if network.branches.in_service[k]
    }
    units = {
        k: outage(f"generator {label}", describe(network, f"pg:{label}"), [], [k])
        for k, label in enumerate(network.generators.label)
        if network.generators.in_service[k]
    }
    groups = {}
    for group in model.groups:
        members = [f"branch {network.branches.label[k]}" for k in group.branches]
        members += [f"generator {network.generators.label[k]}" for k in group.units]
        groups[group.name] = outage(group.name, f"{group.name} ({', '.join(members)})", group.branches, group.units)
    return branches, units, groups


def back_feed_notes(model: Model, cutting_off: list[Outage]) -> list[str]:
    """Say which of the outages that cut off buses could be back-fed, in a study that does not switch."""
    if model.switches:
        return []
    network = with_open_points(Table("", {}, []), with_couplers(model.network))
    closed, names = closed_branches(network), []
    for outage in cutting_off if network._open_points else ():
        sound = ~np.isin(np.arange(len(closed)), outage.branches)
        names += [outage.name] * bool(restorations(network, closed & sound, sound))
    note = (
        f"An open point could back-feed the buses cut off by {counted(len(names), 'outage')} ({listed(names, 3)}). "
        'What that would overload is left out: add [remedy] with the action "switch".'
    )
    return [Assumption(note)] if names else []


@dataclass(frozen=True, eq=False)
class Forced:
    """A replay with one outage forced. ``switches`` are the values of the signals that were added to its model."""

    replay: Replay
    switches: Floats
    zeroed: Ints

    def excess(self, signals: Floats) -> Excess:
        """Solve states of the model as it was before any switch was added."""
        return self.replay.excess(self.signals(signals))

    def signals(self, signals: Floats) -> Floats:
        """Return such states with the outage, as signals of the replay's own model."""
        signals = np.vstack([signals, np.repeat(self.switches[:, None], signals.shape[1], axis=1)])
        signals[self.zeroed] = 0.0
        return signals


def force(intact: Replay, outage: Outage | None) -> Forced:
    """Take an outage's elements out in every state, as if they had failed: the balancing makes up for a unit."""
    model = intact.model
    if outage is None or outage.cause is not None:
        causes = np.array([] if outage is None else [outage.cause], dtype=np.intp)
        return Forced(intact, np.empty(0), model.starts[causes])
    return Forced(Replay(_switched(model, outage), intact.limits, intact), np.zeros(1), np.empty(0, dtype=np.intp))


def _switched(model: Model, outage: Outage) -> Model:
    """Add a signal that is 1 on average, and takes the outage's elements out at 0, where it must stay."""
    switch = model.starts[-1]
    model = with_inputs(model, [FiniteInput(outage.name, np.array([[0.0], [1.0]]), np.array([0.0, 1.0]), None)])
    branches, units = np.array(outage.branches, dtype=np.intp), np.array(outage.units, dtype=np.intp)
    rules = [
        replace(rule, signals=np.append(rule.signals, switch))
        if isinstance(rule, EmergencyRating) and (rule.for_units or len(branches))
        else rule
        for rule in (*model.ratings.rules, *model.ratings.idle_rules)
    ]
    model = replace(
        model,
        outage_rows=np.append(model.outage_rows, branches),
        outage_signals=np.append(model.outage_signals, np.full_like(branches, switch)),
        unit_rows=np.append(model.unit_rows, units),
        unit_signals=np.append(model.unit_signals, np.full_like(units, switch)),
        ratings=replace(model.ratings, rules=tuple(rules)),
    )
    if not len(units):
        return model
    kept, features = ~np.isin(np.arange(len(model.generation_mw)), units), model.features(model.mean)

    def on_switch(constant: Floats, matrix: sparse.csr_array) -> tuple[Floats, sparse.csr_array]:
        mean = sparse.csr_array(
            ((constant + matrix @ features)[units], (units, np.full_like(units, switch))), matrix.shape
        )
        return constant * kept, sparse.csr_array(sparse.diags_array(1.0 * kept) @ matrix + mean)

    generation_mw, generation_map = on_switch(model.generation_mw, model.generation_map)
    capacity_mw, capacity_map = on_switch(model.capacity_mw, model.capacity_map)
    return replace(
        model,
        generation_mw=generation_mw,
        generation_map=generation_map,
        capacity_mw=capacity_mw,
        capacity_map=capacity_map,
    )
