"""The ``[process.NAME]`` tables: chains, distributions and series."""

import difflib
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from pfdf._types import HOURS_PER_YEAR, Floats
from pfdf.errors import PfdfError
from pfdf.processes.chains import chain_from_rates, two_state_chain
from pfdf.processes.fitting import fit_chain
from pfdf.processes.inputs import FiniteInput, Marginal
from pfdf.processes.laws import LAW_KEYS, discrete_input, read_law
from pfdf.processes.records import Record, divided, record_from_data
from pfdf.processes.tables import Table, is_number

States = int | Literal["auto"]

MOST_STATES = 100_000
SERIES_KEYS = ("series", "step_h", "divide_by", "states")
_KEYS = {
    "unit": ("mttf_h", "mttr_h", "failures_per_year", "rate_factor"),
    "outage": ("outage_probability",),
    "chain": ("values", "rates_per_h", "probabilities"),
    "law": LAW_KEYS,
    "series": (*SERIES_KEYS, "file", "column"),
}


@dataclass(frozen=True, eq=False)
class Process:
    """A scalar random quantity, of which elements run copies.

    ``law`` is a chain or a list of values, a continuous distribution, or a series. ``weather`` belongs to a failure
    whose rate follows a series.
    """

    name: str
    law: FiniteInput | Marginal | Record
    notes: tuple[str, ...] = ()
    weather: "Weather | None" = None


class Weather(NamedTuple):
    """A failure's rates, and the process of its ``rate_factor`` or the name of that."""

    mttf_h: float
    mttr_h: float
    factor: Process | str


class Unreadable:
    """Stands for a series whose file could not be read. The fault has been recorded."""


def read_process(name: str, table: Table) -> Process | None:
    """Read one process. None means that it has faults, which the table has recorded."""
    readers = {"unit": _unit, "outage": _outage, "chain": _chain, "law": _law, "series": _series}
    process = None
    with table.catching():
        process = readers[_kind(table)](name, table)
    return process if table.ok else None


def read_states(table: Table) -> States:
    """Read the number of states to fit, or "auto"."""
    if isinstance(table.content.get("states"), str):
        table.choice("states", ["auto"])
        return "auto"
    return table.count("states", most=MOST_STATES)


def read_step(table: Table) -> float | Floats:
    """Read ``step_h``: the hours of every row, or of each."""
    listed = hasattr(table.content["step_h"], "__len__") and not isinstance(table.content["step_h"], str)
    return table.array("step_h") if listed else table.number("step_h", above=0)


def _kind(table: Table) -> str:
    """Tell what a table describes from its keys, even if some are misspelt."""
    if "distribution" in table:
        return "law"
    kinds = {key: kind for kind, keys in _KEYS.items() for key in keys}
    votes = [kinds[key] for key in table.content if key in kinds] or [
        kinds[near] for key in table.content for near in difflib.get_close_matches(key[:60].lower(), kinds, n=1)
    ]
    if not votes:
        raise PfdfError(
            "a process needs mttf_h and mttr_h, values and rates_per_h, values and probabilities, "
            "outage_probability, a distribution, or a series (file and column)"
        )
    return max(votes, key=votes.count)


def _unit(name: str, table: Table) -> Process | None:
    table.allow(_KEYS["unit"])
    key, mttr_h = table.one_of("mttf_h", "failures_per_year"), table.number("mttr_h", above=0)
    given = table.number(key, above=0) if key else np.nan
    mttf_h = given if key == "mttf_h" else HOURS_PER_YEAR / given
    factor, weather = table.content.get("rate_factor", 1.0), None
    if is_number(factor):
        mttf_h /= table.number("rate_factor", 1.0, above=0)
    elif isinstance(factor, str):
        weather = Weather(mttf_h, mttr_h, factor)
    elif not isinstance(factor, dict):
        table.fail("rate_factor must be a number, the name of a series, or a table like {series = [1, 50], step_h = 1}")
    elif process := read_process(_column(factor) or "rate_factor", table.child("rate_factor")):
        weather = Weather(mttf_h, mttr_h, process)
    else:
        return None
    return Process(name, two_state_chain(name, mttf_h, mttr_h), weather=weather) if table.ok else None


def _column(content: dict[str, object]) -> str:
    name = getattr(content.get("series"), "name", None)
    return name if isinstance(name, str) else ""


def _outage(name: str, table: Table) -> Process | None:
    table.allow(_KEYS["outage"])
    down = table.number("outage_probability", least=0, most=1)
    return Process(name, discrete_input(name, np.array([0.0, 1.0]), np.array([down, 1 - down]))) if table.ok else None


def _chain(name: str, table: Table) -> Process | None:
    table.allow(_KEYS["chain"])
    values, key = table.array("values"), table.one_of("rates_per_h", "probabilities")
    if len(values) > MOST_STATES:
        raise PfdfError(f"a chain may have at most {MOST_STATES:,} states, not {len(values):,}")
    if key != "rates_per_h":
        probability = table.array(key) if key else values
        return Process(name, discrete_input(name, values, probability)) if table.ok else None
    rates = table.content[key] if sparse.issparse(table.content[key]) else table.array(key, dimensions=2)
    if not (len(values) and rates.shape[0]):
        return None
    chain = chain_from_rates(name, values, rates)
    dropped = len(values) - len(chain.values)
    note = f"{table.place}: the chain leaves {dropped} of its {len(values)} states for good, so they play no part."
    return Process(name, chain, (note,) if dropped else ())


def _law(name: str, table: Table) -> Process | None:
    if "distribution" not in table:
        table.allow(LAW_KEYS)
        table.get("distribution")
        return None
    law = read_law(name, table)
    return None if law is None else Process(name, law)


def _series(name: str, table: Table) -> Process | None:
    if "file" in table:
        raise PfdfError("only a study file can name a file; in Python, give the values as `series`")
    table.allow(SERIES_KEYS)
    data, states = table.get("series"), read_states(table) if "states" in table else None
    step_h = read_step(table) if "step_h" in table else None
    by_word = isinstance(table.content.get("divide_by"), str)
    divisor = table.choice("divide_by", ["peak", "mean"]) if by_word else table.number("divide_by", 1.0, above=0)
    if not table.ok or isinstance(data, Unreadable):
        return None
    record = divided(data if isinstance(data, Record) else record_from_data(data, step_h), divisor)
    if states is None:
        return Process(name, record, record.notes)
    if record.hours is not None:
        raise PfdfError("a chain is fitted to rows of one length; leave out states, or resample the series")
    fit = fit_chain(name, record.values, record.step_h, states, follows=record.follows)
    return Process(name, fit.chain, (*record.notes, *fit.notes))
