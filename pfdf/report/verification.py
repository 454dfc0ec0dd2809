"""The worst violations of one result beside those of a second, usually a simulation, with a verdict on each."""

import math
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

import pfdf
from pfdf._estimate import Estimate
from pfdf._types import HOURS_PER_YEAR
from pfdf._words import counted
from pfdf.errors import PfdfWarning
from pfdf.grid.outputs import Limit
from pfdf.operation.model import Model
from pfdf.processes.inputs import FiniteInput
from pfdf.report.findings import METHODS, Findings, TextTable, first_varying, records
from pfdf.report.names import row_words
from pfdf.report.ranking import MINUTE_A_YEAR
from pfdf.report.wording import figure, level, percent
from pfdf.results.compare import compare
from pfdf.results.result import Result

if TYPE_CHECKING:
    from pfdf.sampling.rare.event import RareEvent
    from pfdf.study.study import Study

AGREES, DISAGREES, TOO_NOISY = "agrees", "disagrees", "too noisy to tell"
# A figure disagrees if it is off by more than this share, and by more than this many standard errors. Among ten rows
# of two figures each, noise alone passes 3 in about one table out of 20. Among hundreds of rows it takes 4.5.
_MATERIAL, _STANDARD_ERRORS, _STANDARD_ERRORS_AMONG_MANY = 0.1, 3.0, 4.5
# It agrees only if its difference and two standard errors together stay within this share. A smaller one would vouch
# for more, and take more flows before it vouched for anything.
_VOUCHED = 0.3
# A limit that is violated with this probability is judged by that alone, unless its events disagree: it has too few.
_ALWAYS = 0.99
# A simulation with fewer events than this knows too little of its own noise.
_FEW_EVENTS = 5
# The limits that get a verdict, those that are watched for a gross error, and the rows of a table.
_WORST, _WATCHED, _MOST_ROWS = 10, 300, 25
# The work of each stage is counted in buses times AC flows, which takes about the same time on any grid. A flow of
# importance sampling counts several times, for its search and its guesses.
_SIMULATED_WORK, _RARE_WORK, _RARE_FLOW_COST = 2_000_000, 1_500_000, 6
_SIMULATED_FLOWS, _YEARS, _MOST_SAMPLES = (2_000, 200_000), (0.25, 20), 30_000
_FLOWS_PER_RARE_LIMIT = 3000
_SECOND_LOOK = {"relative_error": 0.03, "max_flows": 3 * _FLOWS_PER_RARE_LIMIT}
# `solve` states no probability more finely than this.
_SECOND_A_YEAR = MINUTE_A_YEAR / 60


def verify(study: "Study", findings: Findings, **options: Any) -> "Verification":
    """Check a result's worst limits: by one simulation, and then by importance sampling where that is too noisy.

    ``options`` are those of `simulate`.
    """
    worst = first_varying(findings.table, _WORST)
    outputs = list(dict.fromkeys([*worst.output, *findings.table.output.head(_WATCHED)]))
    if not {"years", "samples"} & options.keys():
        options |= _affordable_size(study._model)
    check = pfdf.simulate(study, outputs=outputs, **options)
    verification = Verification(findings.result, check, worst, timed=not study._model.timeless_inputs)
    if not verification.partial:
        verification.sample_noisy_limits(study, options.get("rng"))
    return verification


def _affordable_size(model: Model) -> dict[str, float]:
    """Size the simulation to the grid: sequential if enough time fits in the flows allowed, else a Latin hypercube."""
    flows = int(np.clip(_SIMULATED_WORK // len(model.network.buses), *_SIMULATED_FLOWS))
    if not model.timeless_inputs:
        per_hour = sum(one.flux.sum() for one in model.inputs if isinstance(one, FiniteInput) and one.flux is not None)
        years = min(flows / max(per_hour * HOURS_PER_YEAR, 1), _YEARS[1])
        if model.series is not None and model.series.cycle_h:
            # Whole passes of the series, and just one if nothing else varies.
            cycle = model.series.cycle_h / HOURS_PER_YEAR
            if years >= cycle:
                return {"years": cycle * (1 if len(model.inputs) == 1 else years // cycle)}
        if years >= _YEARS[0]:
            return {"years": float(f"{years:.2g}")}
    return {"samples": min(flows, _MOST_SAMPLES)}


class Verification:
    """Both answers for the worst limits that both results hold, and a verdict on each.

    ``worst`` may name the rows of ``result.violations()`` to judge. Others are then listed only if they disagree.
    With ``timed``, a row agrees only if its events were checked too.
    """

    def __init__(
        self, result: Result, check: Result, worst: pd.DataFrame | None = None, *, timed: bool = False
    ) -> None:
        self.check, self.partial, self._timed, self._rare_flows = check, check.partial, timed, 0
        # Whether `rare_event` is of use for this study.
        self.can_sample = True
        limits = compare(result, check).limits
        limits = limits[(limits.probability > 0) | (limits.check_probability > 0)].reset_index(drop=True)
        # The verdict is on the figure as it is printed, so the result's own error bar is no excuse.
        for row in records(limits):
            curve, event = check[row.output], _event(row)
            limits.loc[row.Index, "probability_noise"] = np.nan_to_num(curve.probability_error(**event))
            if not math.isnan(row.check_events_per_year):
                limits.loc[row.Index, "events_noise"] = np.nan_to_num(curve.frequency_error(**event)) * HOURS_PER_YEAR
            # A few events cannot show their own scatter, so take that of as many as the result expects (Poisson).
            years = float(check.settings.get("years", math.nan))
            if row.check_events_per_year * years < _FEW_EVENTS and row.events_per_year > 0 and curve.mean_error > 0:
                least = np.array([row.probability, row.events_per_year]) / math.sqrt(row.events_per_year * years)
                noises = ["probability_noise", "events_noise"]
                limits.loc[row.Index, noises] = np.maximum(limits.loc[row.Index, noises].to_numpy(float), least)
        if worst is not None:
            asked = {(row.output, row.side, row.limit) for row in records(worst)}
            shown = [
                (row.output, row.side, row.limit) in asked
                or any(pair.disagrees(_STANDARD_ERRORS_AMONG_MANY) for pair in _pairs(row))
                for row in records(limits)
            ]
            limits = limits[np.array(shown, dtype=bool)]
        self.table = limits.head(_MOST_ROWS).reset_index(drop=True).assign(importance_sampled=False)
        self._judge()

    def _judge(self) -> None:
        rows = list(records(self.table))
        self.table = self.table.assign(
            beyond_noise=[any(pair.gap > _STANDARD_ERRORS * pair.check.error for pair in _pairs(row)) for row in rows],
            verdict=[_verdict(row, self._timed) for row in rows],
            difference=[_difference(row) for row in rows],
        )

    def sample_noisy_limits(self, study: "Study", rng: int | None) -> None:
        """Check by importance sampling the violations that are too noisy, the worst first, while the work lasts."""
        self.can_sample = not (study._model.storms or study._model.stores)
        for row in records(self.too_rare()) if self.can_sample else ():
            if self._rare_flows * _RARE_FLOW_COST * len(study.network.buses) > _RARE_WORK:
                break
            rare = self._sampled(study, row, rng=rng, max_flows=_FLOWS_PER_RARE_LIMIT)
            if _is_better(rare, row):
                self._replace_check(row, rare)
        self._judge()
        # A short run can stop before it has met a minor failure mode, so a longer one has the last word.
        for row in records(self.table[self.table.importance_sampled & (self.table.verdict == DISAGREES)].head(3)):
            self._replace_check(row, self._sampled(study, row, rng=rng, **_SECOND_LOOK))
        self._judge()

    def _sampled(self, study: "Study", row: Any, **options: Any) -> "RareEvent":
        from pfdf.sampling.rare.event import rare_event

        with warnings.catch_warnings(action="ignore", category=PfdfWarning):
            rare = rare_event(study, row.output, **options, **_event(row))
        if rare.partial:
            raise KeyboardInterrupt
        self._rare_flows += rare.power_flows
        return rare

    def _replace_check(self, row: Any, rare: "RareEvent") -> None:
        cells = {"check_probability": rare.probability, "probability_noise": rare.standard_error}
        if rare.has_frequency:
            cells["check_events_per_year"] = rare.frequency * HOURS_PER_YEAR
            cells["events_noise"] = rare.frequency_error * HOURS_PER_YEAR
            cells["check_duration_h"] = rare.duration
        for column, value in (cells | {"importance_sampled": True}).items():
            self.table.loc[row.Index, column] = value

    def too_rare(self) -> pd.DataFrame:
        """Return the limits of which the check saw too little to judge."""
        return self.table[self.table.verdict == TOO_NOISY]

    def headline(self) -> str:
        """Say how the check came out, and what share of its states had no solution."""
        if unsolved := self.check.unsolved_probability:
            return f"{self._outcome()} Simulated states with no AC solution have probability {figure(unsolved, 2)}."
        return self._outcome()

    def _outcome(self) -> str:
        verdicts = self.table.verdict
        run = counted(self.check.power_flows + self._rare_flows, "AC flow") + ", interrupted" * self.partial
        if verdicts.empty:
            return f"Checked by simulation ({run}): it finds no violation of the limits that it watched."
        plural = {AGREES: "agree", DISAGREES: "disagree", TOO_NOISY: TOO_NOISY}
        counts = {verdict: int((verdicts == verdict).sum()) for verdict in plural}
        outcome = ", ".join(counted(number, verdict, plural[verdict]) for verdict, number in counts.items() if number)
        return f"{counted(len(verdicts), 'limit')} checked by simulation ({run}): {outcome}."

    def legend(self) -> str:
        """Say what the simulated figures are, and what agreement means."""
        settings = self.check.settings
        size = "".join(f", {key} = {settings[key]:.6g}" for key in ("years", "samples") if key in settings)
        method = METHODS.get(self.check.method, self.check.method)
        rare = "; * by importance sampling" if self.table.importance_sampled.any() else ""
        return (
            f"Simulated figures are by {method}{size}{rare}. After ± is the noise, as one standard error. "
            f"A row agrees if the simulation rules out an error of {_VOUCHED:.0%}, "
            "or if both are under a second a year."
        )

    def text_table(self) -> TextTable:
        """Tabulate the two answers side by side."""
        header = ["Output", "Limit", "Verdict", "Probability", "Simulated", "Events/year", "Simulated"]
        rows = [
            [
                row_words(row),
                level(row),
                row.verdict + f": {row.difference}" * (row.verdict == DISAGREES) + " *" * row.importance_sampled,
                figure(row.probability) if row.probability else "none found",
                _simulated(row.check_probability, row.probability_noise),
                figure(row.events_per_year),
                _simulated(row.check_events_per_year, row.events_noise),
            ]
            for row in records(self.table)
        ]
        width = len(header) if self.table.check_events_per_year.notna().any() else -2
        return TextTable(header[:width], [row[:width] for row in rows], 3)


class _Pair(NamedTuple):
    """One figure of a row, as the result gives it and as the check does."""

    name: str
    value: float
    check: Estimate

    @property
    def gap(self) -> float:
        return abs(self.value - self.check.value)

    def disagrees(self, standard_errors: float = _STANDARD_ERRORS) -> bool:
        return self.gap > max(standard_errors * self.check.error, _MATERIAL * self.check.value)

    def agrees(self) -> bool:
        return self.gap + 2 * self.check.error <= _VOUCHED * self.check.value


def _pairs(row: Any) -> list[_Pair]:
    pairs = [
        _Pair("probability", row.probability, Estimate(row.check_probability, row.probability_noise)),
        _Pair("events", row.events_per_year, Estimate(row.check_events_per_year, row.events_noise)),
    ]
    return [pair for pair in pairs if not math.isnan(pair.gap)]


def _verdict(row: Any, timed: bool) -> str:
    pairs = _pairs(row)
    if row.check_probability and max(row.probability, row.check_probability) < _SECOND_A_YEAR:
        return AGREES
    if any(pair.disagrees() for pair in pairs):
        return DISAGREES
    if min(row.probability, row.check_probability) >= _ALWAYS:
        return AGREES if pairs[0].agrees() else TOO_NOISY
    unchecked = timed and not math.isnan(row.events_per_year) and math.isnan(row.check_events_per_year)
    return AGREES if all(pair.agrees() for pair in pairs) and not unchecked else TOO_NOISY


def _difference(row: Any) -> str:
    """Say by how much a row differs, in the figure whose difference is the most telling."""
    pair = max(_pairs(row), key=lambda pair: (pair.disagrees(), pair.gap / (pair.check.error or 1e-300)))
    if pair.value == 0 or pair.check.value == 0:
        return f"{pair.name} {'missed' if pair.check.value else 'not seen'}"
    ratio = pair.value / pair.check.value
    size = f"{figure(ratio, 2)} times too" if ratio >= 2 else percent(abs(ratio - 1))
    return f"{pair.name} {size} {'high' if ratio > 1 else 'low'}"


def _is_better(rare: "RareEvent", row: Any) -> bool:
    """Tell whether importance sampling has a sound estimate, which is more precise than the simulation's."""
    if not rare.probability or rare.standard_error > _VOUCHED / 2 * rare.probability:
        return False
    noises = [pair.check.error / (pair.check.value or 1e-300) for pair in _pairs(row)]
    if not (rare.has_frequency and rare.frequency):
        return rare.standard_error / rare.probability < noises[0]
    return len(noises) == 1 or rare.frequency_error / rare.frequency < max(noises)


def _event(row: Any) -> dict[str, Any]:
    return {row.side: Limit(row.output, row.side, row.limit).threshold}


def _simulated(value: float, noise: float) -> str:
    return "none found" if value == 0 else str(Estimate(value, noise))
