"""Turn a simulation's tally into curves, with the standard errors that suit its method.

Errors come from the scatter of the batches or hypercubes, widened by Student's t. Those of crude probabilities are
binomial. Where few events were seen, an error is widened to the longer arm of Wilson's interval.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from pfdf._types import Bools, Floats, Ints
from pfdf.grid.outputs import Outputs
from pfdf.operation.model import Model
from pfdf.operation.outputs.registry import UNITS
from pfdf.results.curve import Curve, Cuts
from pfdf.sampling.cells import Cells, limit_edges, noise_levels
from pfdf.sampling.sizing import RunSize
from pfdf.sampling.tally import Tally

_Z95 = float(ndtri(0.975))
# After no event in a run, the 95% bound is 3 events: no standard error is reported as less than 3 / 1.96 of one.
_LEAST_ERROR_EVENTS = 3 / _Z95
_CROSSINGS_TO_TIME_A_VISIT = 10
# Two cells share one cut if the gap between their values is under this share of each one's span.
_SMALL_GAP = 0.25


class Estimates:
    """The means of a tally's sums, per hour or per sample, and their standard errors."""

    def __init__(self, tally: Tally, run_size: RunSize) -> None:
        self.tally, self.method = tally, run_size.method
        self.weight = float(tally.sums["weight"])
        self.exact = run_size.exact and tally.batches == run_size.batches

    def mean(self, name: str, at: Any = ()) -> Any:
        return self.tally.sums[name][at] / self.weight

    def error(self, name: str, at: Any = ()) -> Any:
        """Return the standard error by independent batches, widened by Student's t so that 1.96 of it is 95%."""
        mean, freedom = self.mean(name, at), self.tally.batches - 1
        if self.exact or not freedom:
            return np.full_like(mean, 0.0 if self.exact else np.nan)
        variance = np.maximum(self.tally.squares[name][at] / self.weight - mean**2, 0.0) / freedom
        return np.sqrt(variance) * stdtrit(freedom, 0.975) / _Z95

    def probability_error(self, name: str, at: Any = ()) -> Any:
        """Return the standard error of a probability. That of independent samples is binomial."""
        probability = self.mean(name, at)
        spread = np.maximum(probability * (1 - probability), 0.0)
        error = np.sqrt(spread / self.weight) if self.method == "mc" else self.error(name, at)
        return _for_few_events(error, spread, np.abs(1 - 2 * probability))

    def rate_error(self, name: str, at: Any = ()) -> Any:
        """Return the standard error of a frequency, or of another mean that few events may make up."""
        return _for_few_events(self.error(name, at), self.mean(name, at), 1.0)


def _for_few_events(error: Any, size: Any, skew: Any) -> Any:
    """Widen an error to the longer arm of Wilson's interval: a run that saw few events understates its own noise."""
    event = np.minimum(error**2 / np.maximum(size, np.finfo(float).tiny), error)
    lean = _Z95 * skew * event / 2
    return lean + np.hypot(error, lean)


def make_curves(model: Model, outputs: Outputs, cells: Cells, estimates: Estimates) -> Iterator[Curve]:
    """Yield each output's curve."""
    why = f'method "{estimates.method}" has no chronology; use method "sequential"'
    why = "" if estimates.method == "sequential" else model.why_timeless or why
    tally, solved = estimates.tally, 1 - estimates.mean("unsolved")
    shift = estimates.mean("first_moment") / solved
    std = np.sqrt(np.maximum(estimates.mean("second_moment") / solved - shift**2, 0.0))
    by_samples = estimates.method == "mc"
    error = std / np.sqrt(estimates.weight * solved) if by_samples else estimates.error("first_moment") / solved
    for k, (noise, limits) in enumerate(zip(noise_levels(model, outputs), limit_edges(model, outputs), strict=True)):
        levels, edges = _cut_levels(tally.low[k], tally.high[k], noise, limits)
        cuts, floor = _cuts(estimates, k, levels, edges)
        varies = levels[0] < levels[-1]
        yield Curve(
            name=outputs.names[k],
            unit=UNITS[outputs.kinds[k]],
            mean=float(cells.centre[k] + shift[k] if varies else levels[0]),
            std=float(std[k] * varies),
            floor=floor,
            mean_error=float(error[k] * varies),
            _cuts=cuts,
            _why_timeless=why,
        )


def _cut_levels(low: Floats, high: Floats, noise: float, limits: Floats) -> tuple[Floats, Ints]:
    """Return the levels of an output's cuts, and for each but the first, the cell at whose upper edge it is counted.

    A cell's probability lies between its least and its greatest value, so a cell with one value is an atom.
    """
    used = np.flatnonzero(low <= high)
    low, high = low[used], high[used]
    one_value = (high[1:] - low[:-1] <= noise) & ~_limit_between(limits, high[:-1], low[1:])
    first, last = np.append(True, ~one_value), np.append(~one_value, True)
    used, low, high = used[last], low[first], high[last]
    atom = high - low <= noise
    low[atom] = high[atom] = _tidy((low[atom] + high[atom]) / 2, noise, limits)
    span, gap = high - low, low[1:] - high[:-1]
    joined = (np.maximum(gap, 0) < _SMALL_GAP * np.minimum(span[1:], span[:-1])) & ~_limit_between(
        limits, high[:-1], low[1:]
    )
    keep = np.ones(2 * len(used), dtype=bool)
    keep[2::2] = ~joined
    levels = np.maximum.accumulate(np.column_stack([low, high]).ravel())
    return levels[keep], np.repeat(used, 2)[:-1][keep[1:]]


def _limit_between(limits: Floats, first: Floats, second: Floats) -> Bools:
    return limits.searchsorted(first, side="right") != limits.searchsorted(second, side="right")


def _tidy(levels: Floats, noise: float, limits: Floats) -> Floats:
    """Take the AC flow's round-off from atoms, so that a flow of 49.9999999 MW is found at 50."""
    rounded = levels.round(-int(np.ceil(np.log10(noise))) - 2)
    rounded = np.where(np.abs(rounded - levels) <= noise, rounded, levels.round(12))
    return np.where(_limit_between(limits, levels, rounded), levels, rounded) + 0.0


def _cuts(estimates: Estimates, k: int, levels: Floats, edges: Ints) -> tuple[Cuts, float]:
    """Return an output's cuts, and the smallest probability that they resolve."""
    at, timed = (k, edges), estimates.method == "sequential"
    below, above = _sides(estimates.mean("below", at), estimates.mean("above", at), 1 - estimates.mean("unsolved"))
    tails = np.minimum(below, above)
    frequency = np.append(0.0, estimates.mean("crossings", at)) * (tails > 0)
    event = _visit_probability(tails, frequency * estimates.weight, estimates) if timed else 1 / estimates.weight
    least = 0.0 if estimates.exact else _LEAST_ERROR_EVENTS
    below_error, above_error = (estimates.probability_error(name, at) for name in ("below", "above"))
    below_error, above_error = np.append(0.0, below_error), np.append(below_error[-1], above_error)
    frequency_error = np.append(0.0, estimates.rate_error("crossings", at))
    cuts = Cuts(
        levels=levels,
        below=below,
        above=above,
        frequency=frequency if timed else None,
        probability_error=np.maximum(below_error, least * event),
        frequency_error=np.maximum(frequency_error, least / estimates.weight) if timed else None,
        above_error=np.maximum(above_error, least * event) if estimates.mean("unsolved") > 0 else None,
    )
    return cuts, float(tails.min(where=tails > 0, initial=event)) * (1 - 1e-9)


def _sides(below: Floats, above: Floats, solved: float) -> tuple[Floats, Floats]:
    """Add the first cut, and take the sums' round-off from the events that are certain."""
    below, above = np.append(0.0, below), np.append(solved, above)
    return np.where(above > 0, below.clip(0, solved), solved), np.where(below > 0, above.clip(0, solved), solved)


def _visit_probability(tails: Floats, crossings: Floats, estimates: Estimates) -> float:
    """Return the share of the simulated time that one visit to a far tail takes."""
    if not crossings.any():
        return 1 / float(estimates.tally.sums["flows"] if not tails.any() else estimates.tally.batches)
    often = crossings >= min(_CROSSINGS_TO_TIME_A_VISIT, crossings.max())
    return min(float(np.min(tails[often] / crossings[often])), 1 / estimates.tally.batches)
