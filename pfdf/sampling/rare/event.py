"""The probability, frequency and duration of one rare event, by importance sampling."""

import time
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real

import numpy as np

from pfdf._estimate import Estimate
from pfdf._parallel import one_blas_thread
from pfdf._progress import progress_bar
from pfdf._random import Seed, root_seed, stream
from pfdf._types import HOURS_PER_YEAR
from pfdf._words import assumptions_among
from pfdf.errors import PfdfError, PfdfWarning, did_you_mean
from pfdf.grid.outputs import Side
from pfdf.operation.evaluate import Evaluator
from pfdf.operation.outputs.names import canonical_name, outputs_of
from pfdf.operation.outputs.registry import UNITS
from pfdf.operation.store_replay import with_stores_in_series
from pfdf.results.curve import mean_duration, one_level
from pfdf.sampling.rare.adaptive import adaptive
from pfdf.sampling.rare.limit_state import LimitState
from pfdf.sampling.rare.shifts import RULES, shifted
from pfdf.sampling.rare.space import Space
from pfdf.sampling.rare.sums import ENTRIES, EVENT, UNSOLVED, Z_95, Sums
from pfdf.study.study import Study, model_of

_ESTIMATORS = {"adaptive": adaptive} | {name: partial(shifted, rule) for name, rule in RULES.items()}
# Fewer flows leave no room for a search and a round.
_FEWEST_FLOWS = 500
# Warnings are given below this effective sample size, and if unsolved states are over this share of the event.
_FEWEST_EFFECTIVE_SAMPLES, _UNSOLVED_WORTH_A_NOTE = 50, 0.01


@dataclass(frozen=True, kw_only=True, repr=False)
class RareEvent:
    """The answer of `rare_event`.

    Attributes
    ----------
    study_name, output, side, level, method
        What was asked.
    probability, standard_error
        Of the output being at or past the level, in a state that has an AC solution.
    unsolved_probability, unsolved_flows
        A rough estimate of the probability of having no AC solution, from samples aimed at the event; and how many
        of all the flows had none.
    power_flows
        Every AC flow that was solved, those of the search and the pilot included.
    effective_samples
        How many hits of equal weight would give the same precision.
    seconds, partial
        The time taken, and whether Ctrl-C ended the run.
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
    _frequency: Estimate
    _duration: Estimate
    _why_timeless: str

    @property
    def has_frequency(self) -> bool:
        """Whether all inputs have a chronology. If not, the frequency and the duration raise `PfdfError`."""
        return not self._why_timeless

    @property
    def frequency(self) -> float:
        """Entries into the event per hour."""
        return self._timed(self._frequency).value

    @property
    def frequency_error(self) -> float:
        """The standard error of `frequency`."""
        return self._timed(self._frequency).error

    @property
    def duration(self) -> float:
        """The mean stay in the event, in hours."""
        return self._timed(self._duration).value

    @property
    def duration_error(self) -> float:
        """The standard error of `duration`."""
        return self._timed(self._duration).error

    def _timed(self, estimate: Estimate) -> Estimate:
        if self._why_timeless:
            raise PfdfError(f"{self.output} has no frequency or duration: {self._why_timeless}")
        return estimate

    def __repr__(self) -> str:
        estimate = Estimate(self.probability, self.standard_error)
        return f"<RareEvent {self.output} {self.side} {self.level:g}: probability {estimate}>"

    def __str__(self) -> str:
        probability = Estimate(self.probability, self.standard_error)
        rows = {"probability": probability, "hours a year": probability * HOURS_PER_YEAR}
        if self.has_frequency:
            rows |= {"events a year": self._frequency * HOURS_PER_YEAR, "mean stay, h": self._duration}
        unit = UNITS[self.output.partition(":")[0]]
        return "\n".join(
            [
                f"{self.study_name}: {self.output} at or {self.side} {self.level:g} {unit}",
                *(f"  {name:<14}{estimate}" for name, estimate in rows.items()),
                f"By {self.method} importance sampling, with {self.power_flows:,} AC flows. "
                "After ± is one standard error.",
                *(f"Assumed: {note}" for note in assumptions_among(self.notes)),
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
        What solves a sample: ``"ac"``, the exact flow, or ``"linear"``, the paper's piecewise-linear model.
    relative_error
        Sampling stops when the probability's 95% interval is within this share of it, and the standard error
        itself rests on enough samples.
    max_flows
        Sampling also stops, with a warning, at about this many flows or linear evaluations.
    rng
        A seed or a ``numpy.random.Generator``.
    progress
        Whether to show a bar. By default a long run shows one on a terminal.

    Returns
    -------
    RareEvent
        The probability, and if every input has a chronology the frequency and the duration, each with its standard
        error. After Ctrl-C it holds the estimate so far, and is ``partial``.

    Raises
    ------
    PfdfError
        If the output or an option is unknown, or ``model="linear"`` cannot describe the study.

    Warns
    -----
    PfdfWarning
        If the event was not found, the precision was not reached, the standard error is unsure, states with no AC
        solution may matter, or voltage controls hunted.

    See Also
    --------
    simulate : Every output at once, where the tails are not rare.

    Examples
    --------
    >>> import pfdf
    >>> rare = pfdf.rare_event(pfdf.load_study("rts79"), "vm:3", below=1.0, rng=1)
    >>> 1e-4 < rare.probability < 3e-4
    True
    >>> 1.96 * rare.standard_error <= 0.1 * rare.probability
    True
    """
    started, compiled = time.perf_counter(), with_stores_in_series(model_of(study, "rare_event"), "rare_event")
    if compiled.storms:
        why = "it tilts inputs that are independent, and outages with a rate_factor come together"
        raise PfdfError(f"{compiled.name}: rare_event cannot run, because {why}. Give the level a [[limit]], and solve")
    side, level = one_level(above, below)
    _check_options(method, model, relative_error, max_flows)
    network, generator = compiled.network, stream(root_seed(rng))
    outputs = outputs_of(compiled, [canonical_name(network, output)])
    with one_blas_thread(), progress_bar(max_flows, "flow", progress) as advance:
        limit_state = LimitState(Evaluator(compiled, outputs), side, level, advance)
        if model == "linear":
            limit_state.use_linear_model()
        estimates = _ESTIMATORS[method](Space(compiled), limit_state, relative_error, max_flows, generator)
        sums, interrupted = _last(estimates)
    probability, frequency, duration = _estimates(sums, limit_state.complement)
    notes = tuple(_doubts(sums, limit_state, probability, 1.0 if interrupted else relative_error))
    for note in notes:
        warnings.warn(f"{outputs.names[0]} {side} {level:g}: {note}", PfdfWarning, stacklevel=2)
    return RareEvent(
        study_name=study.name,
        output=outputs.names[0],
        side=side,
        level=level,
        method=method,
        probability=probability.value,
        standard_error=probability.error,
        unsolved_probability=float(np.clip(sums.means[UNSOLVED], 0, 1)),
        unsolved_flows=limit_state.unsolved_flows,
        power_flows=limit_state.power_flows,
        effective_samples=sums.effective_samples,
        seconds=time.perf_counter() - started,
        partial=interrupted,
        notes=(*assumptions_among(study.notes), *notes),
        _frequency=frequency,
        _duration=duration,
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


def _estimates(sums: Sums, complement: bool) -> tuple[Estimate, Estimate, Estimate]:
    """Return the probability, the frequency and the duration. An event is entered as often as its complement."""
    share, frequency = (float(max(sums.means[term], 0.0)) * (sums.hits > 0) for term in (EVENT, ENTRIES))
    probability = max(1 - share, 0.0) if complement else min(share, 1.0)
    errors = np.sqrt(np.maximum(np.diag(sums.covariance), 0.0))
    # The duration is the probability over the frequency, and its variance is taken to first order.
    slopes = np.array([1 - 2 * complement, -probability / frequency, 0]) / frequency if frequency else np.zeros(3)
    return (
        Estimate(probability, float(errors[EVENT])),
        Estimate(frequency, float(errors[ENTRIES])),
        Estimate(mean_duration(probability, frequency), float(np.sqrt(max(slopes @ sums.covariance @ slopes, 0.0)))),
    )


def _doubts(sums: Sums, limit_state: LimitState, probability: Estimate, relative_error: float) -> Iterator[str]:
    width = Z_95 * probability.error / probability.value if probability.value else np.inf
    if not sums.hits:
        if not limit_state.complement:
            flows = limit_state.power_flows
            yield f"no sample was in the event after {flows:,} flows: it is impossible, or too rare to be found"
    elif sums.effective_samples < _FEWEST_EFFECTIVE_SAMPLES:
        yield (
            f"the effective sample size is only {sums.effective_samples:.0f}, so the estimate and its standard error "
            "may both be far off; raise max_flows"
        )
    elif width > relative_error:
        yield f"the 95% interval is within {width:.0%}, not the {relative_error:.0%} asked for; raise max_flows"
    elif not sums.is_steady() and relative_error < 1:
        yield "the standard error rests on a few samples, and may be too small; try a smaller relative_error"
    if sums.means[UNSOLVED] > _UNSOLVED_WORTH_A_NOTE * probability.value:
        yield (
            f"states with no AC solution have a probability of roughly {sums.means[UNSOLVED]:.1g}, "
            "and are not counted in the event"
        )
    if limit_state.hunted_flows:
        yield (
            f"voltage controls hunted in {limit_state.hunted_flows:,} of the {limit_state.power_flows:,} flows; they "
            "were stopped, and those states count with the controls where they stood"
        )
