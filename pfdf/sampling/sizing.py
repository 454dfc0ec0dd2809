"""Check what a simulation was asked for, and divide it into batches."""

import math
import os
from dataclasses import dataclass
from numbers import Real

from pfdf._types import HOURS_PER_YEAR
from pfdf.errors import PfdfError, did_you_mean
from pfdf.operation.model import Model
from pfdf.processes.inputs import FiniteInput
from pfdf.sampling.cells import GRADED_CELLS, MOST_ATOMS

METHODS = ("sequential", "mc", "lhs")
DEFAULT_YEARS, DEFAULT_SAMPLES = 1.0, 10_000

# Enough batches that their scatter is a steady standard error. Few hypercubes, since a large one stratifies best.
_SEQUENTIAL_BATCHES = 40
_HYPERCUBES = 10, 40
_SAMPLES_WORTH_A_BATCH = 1000
# A batch is some seconds of work: at most this many states, and this many states times buses.
_MOST_STATES, _MOST_VOLTAGES = 32_768, 10_000_000
# A run that is nearly one pass of a series is made a whole one.
_NEARLY_A_CYCLE = 0.9
# Tables of outputs by cells: in the totals and the curves, and in each batch that is under way.
_TABLES_KEPT, _TABLES_PER_THREAD = 28, 12
_MEMORY_IF_UNKNOWN = 16e9


@dataclass(frozen=True)
class RunSize:
    """A simulation's method and size.

    Attributes
    ----------
    amount
        Hours for the sequential method, and samples for the others.
    states
        How many states it is expected to solve.
    exact
        True where the only input is a measured series, played whole.
    """

    method: str
    amount: float
    batches: int
    states: float
    exact: bool = False
    notes: tuple[str, ...] = ()

    def samples_in(self, batch: int) -> int:
        whole, extra = divmod(int(self.amount), self.batches)
        return whole + (batch < extra)


def size_run(model: Model, method: str | None, years: float | None, samples: int | None) -> RunSize:
    """Settle the method and its size. Raises `PfdfError` for a request that cannot be met."""
    if method is None:
        timeless = years is None and (samples is not None or model.timeless_inputs)
        method = "lhs" if timeless else "sequential"
    if method not in METHODS:
        hint = did_you_mean(str(method), METHODS)
        raise PfdfError(f'method must be "sequential", "mc" or "lhs", not {method!r}{hint}')
    largest = min(_MOST_STATES, max(_MOST_VOLTAGES // max(len(model.network.buses), model.starts[-1]), 100))
    if method == "sequential":
        if samples is not None:
            raise PfdfError('the sequential method runs for years=; samples= belongs to "mc" and "lhs"')
        return _sequential(model, DEFAULT_YEARS if years is None else years, largest)
    if years is not None:
        raise PfdfError(f'method "{method}" has no chronology: give samples=, or use method "sequential" for years=')
    return _sampled(method, DEFAULT_SAMPLES if samples is None else samples, largest)


def _sequential(model: Model, years: float, largest: int) -> RunSize:
    if isinstance(years, bool) or not isinstance(years, Real) or not 0 < years < math.inf:
        raise PfdfError(f"years must be a positive number, not {years!r}")
    if model.timeless_inputs:
        raise PfdfError(f'{model.name}: the sequential method cannot run: {model.why_timeless}. Use "lhs" or "mc"')
    inputs = [one for one in model.inputs if isinstance(one, FiniteInput)]
    hours, notes, whole = float(years) * HOURS_PER_YEAR, [], False
    cycle_h = next((one.cycle_h for one in inputs if one.cycle_h is not None), None)
    if cycle_h is not None and hours >= _NEARLY_A_CYCLE * cycle_h:
        passes, whole = round(hours / cycle_h), True
        if not math.isclose(passes * cycle_h, hours):
            notes.append(
                f"{passes * cycle_h / HOURS_PER_YEAR:.4g} years are simulated in place of {years:g}, "
                f"so that the {cycle_h:g} h of measured series are played a whole number of times ({passes})."
            )
        hours = passes * cycle_h
    states = hours * moves_per_h(model)
    batches = max(_SEQUENTIAL_BATCHES, math.ceil(states / largest))
    return RunSize("sequential", hours, batches, states + batches, whole and len(inputs) == 1, tuple(notes))


def moves_per_h(model: Model) -> float:
    """Return the mean number of transitions in an hour, of all inputs together."""
    inputs = [one for one in model.inputs if isinstance(one, FiniteInput)]
    return sum(float(one.flux.data.sum()) for one in inputs if one.flux is not None)


def _sampled(method: str, samples: int, largest: int) -> RunSize:
    if not isinstance(samples, Real) or not 2 <= samples < math.inf or samples != int(samples):
        raise PfdfError(f"samples must be a whole number from 2, not {samples!r}")
    count, (fewest, most) = int(samples), _HYPERCUBES
    batches = min(max(count // _SAMPLES_WORTH_A_BATCH, fewest if method == "lhs" else 1), most, count)
    return RunSize(method, count, max(batches, math.ceil(count / largest)), count)


def check_memory(model: Model, outputs: int, threads: int) -> None:
    """Refuse a run whose counts would fill more than half of this machine's memory."""
    each = 8 * (GRADED_CELLS + MOST_ATOMS) * (_TABLES_KEPT + _TABLES_PER_THREAD * threads)
    room = _physical_memory() / 2
    if outputs * each > room:
        raise PfdfError(
            f"{model.name}: simulating {outputs:,} outputs on {threads} threads needs about {outputs * each / 1e9:.0f} "
            f"GB, over half of this machine's memory. Pick at most {int(room // each):,} with outputs=, by name or "
            'by kind, like outputs=["vm"]'
        )


def _physical_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _MEMORY_IF_UNKNOWN
