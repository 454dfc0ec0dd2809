"""The homes of an uptake study: what each may install, and the grid with some of them equipped."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pfdf._random import stream
from pfdf._types import HOURS_PER_YEAR, Floats, Ints
from pfdf._words import Assumption, listed
from pfdf.errors import PfdfError, raise_problems
from pfdf.grid.network import ISOLATED
from pfdf.operation.model import Model
from pfdf.planning import conditions as states
from pfdf.planning.newcomer import aligned, as_input, read_law, rescale_shares, without_curtailment
from pfdf.planning.replay import with_inputs
from pfdf.processes.inputs import FiniteInput, Input
from pfdf.processes.records import Record
from pfdf.processes.tables import Table, is_number
from pfdf.study.selection import locate, select
from pfdf.study.study import Study, plain_copy

_KEYS = ("buses", "p_mw", "q_mvar", "process", "share")
# A random process is drawn once, for this many passes of the series. Each home then starts at a point of its own.
_PASSES = 64


class _Technology(NamedTuple):
    at: list[int]
    mva: complex
    share: float
    laws: list[Any]


class Placement(NamedTuple):
    """The homes that are equipped, and where the profile of each starts in `Homes.record`, with its mean."""

    homes: Ints
    starts: Ints
    means: Floats


@dataclass(frozen=True, eq=False)
class Homes:
    """A home is one technology at one bus. The model has a last signal for each, which is its profile or 0.

    Attributes
    ----------
    share
        Each home's own chance of being equipped, or NaN if that is the share which the study varies.
    record
        All profiles, one after another, with a value for each row of the series.
    choices
        For each technology, its homes, and the starts and means of the profiles that they draw from.
    """

    model: Model
    bus: Ints
    mva: np.ndarray
    share: Floats
    record: Floats
    choices: tuple[tuple[slice, Ints, Floats], ...]
    rescale: Floats
    notes: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.bus)

    def placement(self, share: float, seed: int, number: int) -> Placement:
        """Draw one placement. That of the same number at a greater share keeps all its homes."""
        rng = stream(seed, 1, number)
        equipped = rng.random(len(self)) < np.where(np.isnan(self.share), share, self.share)
        starts, means = np.empty(len(self), np.intp), np.empty(len(self))
        for homes, own_starts, own_means in self.choices:
            drawn = rng.integers(len(own_starts), size=homes.stop - homes.start)
            starts[homes] = own_starts[drawn]
            means[homes] = own_means[drawn]
        return Placement(np.flatnonzero(equipped), starts[equipped], means[equipped])

    def is_certain(self, share: float) -> bool:
        """Tell whether all placements at this share are the same."""
        chance = np.where(np.isnan(self.share), share, self.share)
        one_profile = all(len(starts) == 1 or not chance[homes].any() for homes, starts, _ in self.choices)
        return one_profile and bool(np.isin(chance, (0, 1)).all())

    def signals(self, placement: Placement, rows: Ints) -> Floats:
        """Return the homes' signals in some rows of the series."""
        signals = np.zeros((len(self), len(rows)))
        starts, own = np.unique(placement.starts, return_inverse=True)
        signals[placement.homes] = self.record[starts[:, None] + rows][own]
        return signals


def read_homes(study: Study, one: Mapping[str, Any], several: Any, seed: int) -> Homes:
    """Read the technology that the arguments give, and those of ``technologies``."""
    problems: list[str] = []
    notes: list[str] = []
    tables = Table("", plain_copy({"technologies": several}), problems).named("technologies")
    if "p_mw" in (keys := plain_copy(one)) or not tables:
        tables = {"": Table("", keys, problems), **tables}
    elif unused := sorted(keys.keys() - {"buses"}):
        problems.append(f"{unused[0]} needs p_mw beside it; in technologies, each table has its own")
    technologies = [_read_technology(study, table, keys["buses"], notes) for table in tables.values()]
    raise_problems(study._model.name, problems)
    if not any(np.isnan(one.share) for one in technologies):
        raise PfdfError(f"{study._model.name}: every technology has a share of its own, so none follows shares")
    model = _with_rows(study._model, [law for one in technologies for law in one.laws])
    record, choices = _profiles(model, technologies, seed)
    counts = [len(one.at) for one in technologies]
    bus = np.concatenate([one.at for one in technologies])
    mva = np.repeat([one.mva for one in technologies], counts)
    if (mva.real > 0).any():
        model = without_curtailment(model)
    first = int(model.starts[-1])
    model = with_inputs(model, [FiniteInput("the homes", np.zeros((1, len(bus))), np.ones(1), None)])
    added = sparse.csr_array((mva, (bus, first + np.arange(len(bus)))), model.injection_map.shape)
    return Homes(
        model=replace(model, injection_map=sparse.csr_array(model.injection_map + added)),
        bus=bus,
        mva=mva,
        share=np.repeat([one.share for one in technologies], counts),
        record=record,
        choices=choices,
        rescale=rescale_shares(study),
        notes=tuple(notes),
    )


def _read_technology(study: Study, table: Table, default_buses: Any, notes: list[str]) -> _Technology:
    table.allow(_KEYS)
    table.content = {"buses": default_buses, **table.content}
    mva = complex(table.number("p_mw"), table.number("q_mvar", 0.0))
    if mva == 0:
        table.fail("p_mw is 0, so no placement changes anything")
    share = table.number("share", least=0, most=1) if "share" in table else np.nan
    laws = []
    with table.catching():
        for process in _members(table.content.get("process")):
            law, more = (None, ()) if process is None else read_law(study, process)
            laws.append(law)
            notes += more
    if any(law is not None and not isinstance(law, Record) for law in laws):
        notes.append(Assumption("A home's random process keeps its value through each row of the series."))
    return _Technology(_read_buses(study._model, table, notes), mva, share, laws)


def _read_buses(model: Model, table: Table, notes: list[str]) -> list[int]:
    """Return the bus of each home. A bus that is listed twice has two."""
    network, given = model.network, table.content["buses"]
    live = network.buses.kind != ISOLATED
    loaded = live & ((model.demand_mva.real > 0) | (np.diff(model.demand_map.indptr) > 0))
    items = np.asarray(given).tolist() if hasattr(given, "__array__") else given
    if not isinstance(items, list) or not items:
        at = select(table, "buses", "bus", network, {"loads": loaded, "all": live})
        if table.ok and not at:
            table.fail(f"no bus of {network.source} has a load, so name the homes with buses")
    else:
        at = [k for item in items if (k := locate(table, "bus", item, network)) is not None]
    if unloaded := sorted({int(network.buses.number[k]) for k in at if not loaded[k]}):
        notes.append(f"Bus {listed(unloaded)} has no load today, and counts as a home all the same.")
    return at


def _members(process: Any) -> list[Any]:
    """Return the processes of a set: the columns of a table, or the items of a list that are not numbers."""
    if isinstance(process, Mapping) and isinstance(process.get("series"), pd.DataFrame):
        return [{**process, "series": column} for column in _members(process["series"])]
    if isinstance(process, pd.DataFrame):
        members = [column for _, column in process.items()]
    elif isinstance(process, list) and not any(map(is_number, process)):
        members = process
    else:
        members = [process]
    if not members:
        raise PfdfError("the set of profiles is empty")
    return members


def _with_rows(model: Model, laws: list[Any]) -> Model:
    """Give a study without series the rows of the first profile or, if one is random, the hours of a year."""
    if model.series or all(law is None for law in laws):
        return model
    hours = int(HOURS_PER_YEAR)
    year = Record(values=np.zeros(hours), step_h=1.0, follows=np.ones(hours, bool))
    return with_inputs(model, [as_input(next((law for law in laws if isinstance(law, Record)), year))])


def _profiles(
    model: Model, technologies: list[_Technology], seed: int
) -> tuple[Floats, tuple[tuple[slice, Ints, Floats], ...]]:
    series = model.series
    rows = len(series.values) if series else 1
    pieces: list[Floats] = []
    choices, first_home = [], 0
    for one in technologies:
        starts, means = [], []
        for law in one.laws:
            first = sum(map(len, pieces))
            if law is None or series is None:
                pieces.append(np.ones(rows))
            elif isinstance(law, Record):
                pieces.append(aligned(law, series, model.name))
            else:
                pieces.append(_drawn(model, as_input(law), series, int(stream(seed, 2, first).integers(2**32))))
            starts.append(first + np.arange(len(pieces[-1]) - rows + 1))
            by_row = series is not None and len(pieces[-1]) == rows
            means.append(np.average(pieces[-1], weights=series.probability if series and by_row else None))
        # Each member of a set is as likely as any other, however many starts it has.
        most = max(map(len, starts))
        own = np.concatenate([np.resize(some, most) for some in starts])
        choices.append((slice(first_home, first_home + len(one.at)), own, np.repeat(means, most)))
        first_home += len(one.at)
    return np.concatenate(pieces), tuple(choices)


def _drawn(model: Model, law: Input, series: FiniteInput, seed: int) -> Floats:
    """Return a long record of a random process, at the series' mean step."""
    alone, count = replace(model, inputs=(law,)), _PASSES * max(len(series.values), int(HOURS_PER_YEAR))
    if getattr(law, "flux", None) is None:
        return states.samples(alone, count, seed).signals(np.arange(count))[0]
    times_h = np.arange(count) * series.row_hours.mean()
    history = states.history(alone, times_h[-1] / HOURS_PER_YEAR, seed)
    return history.signals(history.elapsed_h[:-1].searchsorted(times_h, side="right") - 1)[0]
