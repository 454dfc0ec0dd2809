"""The worst violations of one result beside those of a second, usually a simulation."""

import math
import warnings
from typing import TYPE_CHECKING, Any

import pandas as pd

import pfdf
from pfdf._types import HOURS_PER_YEAR
from pfdf._words import counted
from pfdf.errors import PfdfWarning
from pfdf.grid.outputs import Limit
from pfdf.inputs.model import FiniteInput, Model
from pfdf.report.findings import METHODS, Findings, TextTable, first_varying, records
from pfdf.report.wording import figure, level, percent, with_error
from pfdf.results.compare import compare
from pfdf.results.result import Result

if TYPE_CHECKING:
    from pfdf.inputs.study import Study
    from pfdf.sampling.rare.event import RareEvent

AGREES, TOO_RARE = "agrees", "too rare to tell"
_LARGEST_USEFUL_NOISE = 0.25
_MOST_ROWS = 25
_FLOWS_PER_RARE_LIMIT = 4000
# Among ten rows of two figures each, noise alone passes three standard errors in about one table out of 20.
_NOISE_IN_STANDARD_ERRORS = 3
_LIMITS_VERIFIED, _MOST_YEARS_VERIFIED = 10, 10
_BUS_FLOWS_VERIFIED = 6_000_000  # Buses times AC flows: about the same work on any grid.


def verify(study: "Study", findings: Findings, **options: Any) -> "Verification":
    """Check the worst limits of a result. ``options`` are those of `simulate`."""
    outputs = list(dict.fromkeys(first_varying(findings.table, _LIMITS_VERIFIED).output))
    if not {"years", "samples"} & options.keys():
        options |= _affordable_check(study._model)
    verification = Verification(findings.result, pfdf.simulate(study, outputs=outputs, **options))
    if not verification.partial:
        verification.sample_rare_limits(study, options.get("rng"))
    return verification


def _affordable_check(model: Model) -> dict[str, int]:
    """Size the simulation to the grid: whole years if one fits in the flows allowed, and else a Latin hypercube."""
    flows = min(max(_BUS_FLOWS_VERIFIED // len(model.network.buses), 2_000), 250_000)
    if not model.timeless_inputs:
        per_hour = sum(one.flux.sum() for one in model.inputs if isinstance(one, FiniteInput) and one.flux is not None)
        if years := int(flows / max(per_hour * HOURS_PER_YEAR, 1)):
            return {"years": min(years, _MOST_YEARS_VERIFIED)}
    return {"samples": min(flows, 50_000)}


class Verification:
    """Both answers for the worst limits that both results hold, and a verdict on each."""

    def __init__(self, result: Result, check: Result) -> None:
        self.check, self.partial = check, check.partial
        limits = compare(result, check).limits
        seen = limits[(limits.probability > 0) | (limits.check_probability > 0)]
        table = seen.head(_MOST_ROWS).reset_index(drop=True)
        self.table = table.assign(verdict=[_verdict(row) for row in records(table)], importance_sampled=False)
        self._rare_flows = 0

    def sample_rare_limits(self, study: "Study", rng: int | None) -> None:
        """Check by importance sampling the violations of which the simulation saw too little."""
        from pfdf.sampling.rare.event import rare_event

        for row in records(self.too_rare()):
            event: dict[str, Any] = {row.side: Limit(row.output, row.side, row.limit).threshold}
            with warnings.catch_warnings(action="ignore", category=PfdfWarning):
                rare = rare_event(study, row.output, max_flows=_FLOWS_PER_RARE_LIMIT, rng=rng, **event)
            if rare.partial:
                raise KeyboardInterrupt
            self._rare_flows += rare.power_flows
            if rare.standard_error < _LARGEST_USEFUL_NOISE * rare.probability:
                self._replace_check(row, rare)

    def _replace_check(self, row: Any, rare: "RareEvent") -> None:
        cells: dict[str, Any] = {"check_probability": rare.probability, "probability_noise": rare.standard_error}
        if rare.has_frequency:
            cells["check_events_per_year"] = rare.frequency * HOURS_PER_YEAR
            cells["events_noise"] = rare.frequency_error * HOURS_PER_YEAR
            cells["check_duration_h"] = rare.duration
        row = row._replace(**cells)
        row = row._replace(beyond_noise=bool(_largest_gap(row)[0] > _NOISE_IN_STANDARD_ERRORS))
        cells |= {"beyond_noise": row.beyond_noise, "verdict": _verdict(row), "importance_sampled": True}
        for column, value in cells.items():
            self.table.loc[row.Index, column] = value

    def too_rare(self) -> pd.DataFrame:
        """Return the violated limits of which the check saw too little to judge."""
        return self.table[(self.table.verdict == TOO_RARE) & (self.table.probability > 0)]

    def headline(self) -> str:
        """Say how the check came out, and what share of its states had no solution."""
        if unsolved := self.check.unsolved_probability:
            return f"{self._outcome()} Simulated states with no AC solution have probability {figure(unsolved, 2)}."
        return self._outcome()

    def _outcome(self) -> str:
        verdicts = self.table.verdict
        run = counted(self.check.power_flows + self._rare_flows, "AC flow") + ", interrupted" * self.check.partial
        if verdicts.empty:
            return f"Checked by simulation ({run}): it finds no violation of the limits that it watched."
        agree, rare = int((verdicts == AGREES).sum()), int((verdicts == TOO_RARE).sum())
        counts = {"within the noise": agree, "outside the noise": len(verdicts) - agree - rare, TOO_RARE: rare}
        outcome = ", ".join(f"{number} {words}" for words, number in counts.items() if number)
        return f"{counted(len(verdicts), 'limit')} checked by simulation ({run}): {outcome}."

    def legend(self) -> str:
        """Say what the simulated figures are."""
        settings = self.check.settings
        size = "".join(f", {key} = {settings[key]:g}" for key in ("years", "samples") if key in settings)
        method = METHODS.get(self.check.method, self.check.method)
        rare = "; * by importance sampling" if self.table.importance_sampled.any() else ""
        return f"Simulated figures are by {method}{size}{rare}. After ± is the noise, as one standard error."

    def text_table(self) -> TextTable:
        """Tabulate the two answers side by side."""
        header = ["Output", "Limit", "Verdict", "Probability", "Simulated", "Events/year", "Simulated"]
        rows = [
            [
                row.output,
                level(row),
                row.verdict + " *" * row.importance_sampled,
                figure(row.probability),
                _simulated(row.check_probability, row.probability_noise),
                figure(row.events_per_year),
                _simulated(row.check_events_per_year, row.events_noise),
            ]
            for row in records(self.table)
        ]
        width = len(header) if self.table.check_events_per_year.notna().any() else -2
        return TextTable(header[:width], [row[:width] for row in rows], 3)


def _simulated(value: float, noise: float) -> str:
    return "not seen" if value == 0 else with_error(value, noise)


def _verdict(row: Any) -> str:
    if not row.beyond_noise:
        return TOO_RARE if row.probability_noise >= _LARGEST_USEFUL_NOISE * row.check_probability else AGREES
    _, name, ours, seen = _largest_gap(row)
    if ours == 0 or seen == 0:
        return "differs"
    return f"{name} {percent(abs(ours / seen - 1))} {'high' if ours > seen else 'low'}"


def _largest_gap(row: Any) -> tuple[float, str, float, float]:
    """Return the larger difference in standard errors, the figure that has it, and that figure by both methods."""
    pairs = [
        ("probability", row.probability, row.check_probability, row.probability_noise),
        ("events", row.events_per_year, row.check_events_per_year, row.events_noise),
    ]
    known = [pair for pair in pairs if not math.isnan(pair[1] - pair[2])]
    return max((abs(ours - seen) / (noise or 1e-300), name, ours, seen) for name, ours, seen, noise in known)
