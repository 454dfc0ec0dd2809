"""The probability, frequency and duration of one rare event, by importance sampling."""

import time
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real

import numpy as np

from pfdf._parallel import one_blas_thread
from pfdf._progress import progress_bar
from pfdf._random import Seed, root_seed, stream
from pfdf._types import HOURS_PER_YEAR
from pfdf.errors import PfdfError, PfdfWarning, did_you_mean
from pfdf.grid.outputs import UNITS, Side, canonical_name
from pfdf.inputs.evaluate import Evaluator, outputs_of
from pfdf.inputs.study import Study, model_of
from pfdf.results.curve import mean_duration, one_level
from pfdf.sampling.rare.adaptive import adaptive
from pfdf.sampling.rare.limit_state import LimitState
from pfdf.sampling.rare.shifts import RULES, shifted
from pfdf.sampling.rare.space import Space
from pfdf.sampling.rare.sums import ENTRIES, EVENT, UNSOLVED, Z_95, Sums

_ESTIMATORS = {"adaptive": adaptive} | {name: partial(shifted, rule) for name, rule in RULES.items()}
_FEWEST_FLOWS = 500
_FEWEST_EFFECTIVE_SAMPLES = 50


@dataclass(frozen=True, kw_only=True, repr=False)
class RareEvent:
    """The answer of `rare_event`.

    Attributes
    ----------
    probability, standard_error
        Of the output being at or past the level, in a state that has an AC solution.
    unsolved_probability, unsolved_flows
        A rough estimate of the probability of having no AC solution, from samples aimed at the event; and how many
        of all the flows had none.
    power_flows
        Every AC flow that was solved, those of the search and the pilot included.
    effective_samples
        How many hits of equal weight would give the same precision.
    partial
        True after Ctrl-C.
    notes
        Doubts, in words. Each was also given as a `PfdfWarning`.
    """

    study_name: str
    output: str
    side: Side
    level: float
    method: str
    probability: float
    standard_error: float
    unsolved_probability: float
    unsolved_flows: int
    power_flows: int
    effective_samples: float
    seconds: float
    partial: bool
    notes: tuple[str, ...]
    _frequency: float
    _frequency_error: float
    _duration_error: float
    _why_timeless: str

    @property
    def has_frequency(self) -> bool:
        """Whether all inputs have a chronology. If not, the frequency and the duration raise `PfdfError`."""
        return not self._why_timeless

    @property
    def frequency(self) -> float:
        """Entries into the event per hour."""
        return self._timed(self._frequency)

    @property
    def frequency_error(self) -> float:
        """The standard error of `frequency`."""
        return self._timed(self._frequency_error)

    @property
    def duration(self) -> float:
        """The mean stay in the event, in hours."""
        return mean_duration(self.probability, self.frequency)

    @property
    def duration_error(self) -> float:
        """The standard error of `duration`."""
        return self._timed(self._duration_error)

    def _timed(self, value: float) -> float:
        if self._why_timeless:
            raise PfdfError(f"{self.output} has no frequency or duration: {self._why_timeless}")
        return value

    def __repr__(self) -> str:
        estimate = f"{self.probability:.3g} +/- {self.standard_error:.2g}"
        return f"<RareEvent {self.output} {self.side} {self.level:g}: probability {estimate}>"

    def __str__(self) -> str:
        rows = [("probability", self.probability, self.standard_error)]
        rows.append(("hours a year", self.probability * HOURS_PER_YEAR, self.standard_error * HOURS_PER_YEAR))
        if self.has_frequency:
            rows.append(("events a year", self.frequency * HOURS_PER_YEAR, self.frequency_error * HOURS_PER_YEAR))
            rows.append(("mean stay, h", self.duration, self.duration_error))
        unit = UNITS[self.output.partition(":")[0]]
        return "\n".join(
            [
                f"{self.study_name}: {self.output} at or {self.side} {self.level:g} {unit}",
                *(f"  {name:<14}{value:.3g} +/- {Z_95 * error:.2g}" for name, value, error in rows),
                f"95% intervals, by {self.method} importance sampling with {self.power_flows:,} AC flows",
            ]
        )


def rare_event(
    study: Study,
    output: str,
    *,
    above: float | None = None,
    below: float | None = None,
    method: str = "adaptive",
    model: str = "ac",
    relative_error: float = 0.1,
    max_flows: int = 50_000,
    rng: Seed = None,
    progress: bool | None = None,
) -> RareEvent:
    """Estimate how likely, how often and for how long one output is at or past a level, however rarely.

    Parameters
    ----------
    study
        The network and its inputs.
    output
        One output's name, such as ``"vm:3"``.
    above, below
        The level. Give one of them.
    method
        ``"adaptive"`` searches for every way to the event, outages included, and samples them all. ``"newton"``,
        ``"laplace"`` and ``"mean"`` are the single shifts of Huang et al. 2018, which can miss a second way.
    model
        What judges a sample: ``"ac"``, the exact flow, or ``"linear"``, the paper's piecewise-linear model.
    relative_error
        Sampling stops when the probability's 95% interval is within this share of it.
    max_flows
        Sampling also stops, with a warning, at about this many flows or linear evaluations.
    rng
        A seed or a ``numpy.random.Generator``.
    progress
        Whether to show a bar. By default a long run shows one on a terminal.

    Warns
    -----
    PfdfWarning
        If the event was not found, the precision was not reached, the effective sample size is poor, or states
        with no AC solution may matter.

    Examples
    --------
    >>> import pfdf
    >>> rare = pfdf.rare_event(pfdf.load_study("rts79"), "vm:3", below=1.0, rng=1)
    >>> 1.96 * rare.standard_error <= 0.1 * rare.probability
    True
    """
    started, compiled = time.perf_counter(), model_of(study, "rare_event")
    side, level = one_level(above, below)
    _check_options(method, model, relative_error, max_flows)
    network, generator = compiled.network, stream(root_seed(rng))
    outputs = outputs_of(compiled, [canonical_name(network, output)])
    with one_blas_thread(), progress_bar(max_flows, "flow", progress) as advance:
        judge = LimitState(Evaluator(compiled, outputs), side, level, advance)
        if model == "linear":
            judge.use_linear_model()
        sums, interrupted = _last(_ESTIMATORS[method](Space(compiled), judge, relative_error, max_flows, generator))
    probability, frequency, unsolved = (
        float(mean) for mean in np.maximum(sums.means, 0) * [sums.hits > 0, sums.hits > 0, 1]
    )
    errors = np.sqrt(np.maximum(np.diag(sums.covariance), 0.0))
    notes = tuple(_doubts(sums, judge, relative_error, interrupted))
    for note in notes:
        warnings.warn(f"{outputs.names[0]} {side} {level:g}: {note}", PfdfWarning, stacklevel=2)
    return RareEvent(
        study_name=study.name,
        output=outputs.names[0],
        side=side,
        level=level,
        method=method,
        probability=min(probability, 1.0),
        standard_error=float(errors[EVENT]),
        unsolved_probability=min(unsolved, 1.0),
        unsolved_flows=judge.unsolved_flows,
        power_flows=judge.power_flows,
        effective_samples=sums.effective_samples,
        seconds=time.perf_counter() - started,
        partial=interrupted,
        notes=notes,
        _frequency=frequency,
        _frequency_error=float(errors[ENTRIES]),
        _duration_error=_ratio_error(sums) if probability > 0 and frequency > 0 else 0.0,
        _why_timeless=compiled.why_timeless,
    )


def _check_options(method: str, model: str, relative_error: float, max_flows: int) -> None:
    for name, given, known in (("method", method, list(_ESTIMATORS)), ("model", model, ["ac", "linear"])):
        if given not in known:
            raise PfdfError(f"{name} must be one of {', '.join(known)}, not {given!r}{did_you_mean(str(given), known)}")
    if not isinstance(relative_error, Real) or not 0 < relative_error < 1:
        raise PfdfError(f"relative_error must lie between 0 and 1, such as 0.1 for 10%, not {relative_error!r}")
    if not isinstance(max_flows, Integral) or max_flows < _FEWEST_FLOWS:
        raise PfdfError(f"max_flows must be a whole number from {_FEWEST_FLOWS}, not {max_flows!r}")


def _last(estimates: Iterator[Sums]) -> tuple[Sums, bool]:
    """Return the final estimate, and whether Ctrl-C came first. Before any estimate, Ctrl-C passes through."""
    sums = next(estimates)
    with suppress(KeyboardInterrupt):
        for later in estimates:
            sums = later
        return sums, False
    return sums, True


def _ratio_error(sums: Sums) -> float:
    """Return the standard error of probability over frequency, to first order."""
    probability, frequency = sums.means[EVENT], sums.means[ENTRIES]
    slopes = np.array([1 / frequency, -probability / frequency**2, 0.0])
    return float(np.sqrt(max(slopes @ sums.covariance @ slopes, 0.0)))


def _doubts(sums: Sums, judge: LimitState, relative_error: float, interrupted: bool) -> Iterator[str]:
    if not sums.hits:
        yield f"no sample was in the event after {judge.power_flows:,} flows: it is impossible, or too rare to be found"
    elif sums.effective_samples < _FEWEST_EFFECTIVE_SAMPLES:
        yield (
            f"the effective sample size is only {sums.effective_samples:.0f}, so the estimate and its standard error "
            "may both be far off; raise max_flows"
        )
    elif sums.half_width > relative_error and not interrupted:
        yield f"the 95% interval is +/-{sums.half_width:.0%}, not the {relative_error:.0%} asked for; raise max_flows"
    if sums.means[UNSOLVED] > 0.01 * max(sums.means[EVENT], 0.0):
        yield (
            f"states with no AC solution have a probability of roughly {sums.means[UNSOLVED]:.1g}, "
            "and are not counted in the event"
        )
