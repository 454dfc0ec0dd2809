"""The worst violations of one result beside those of a second, usually a simulation."""

from typing import Any

import pandas as pd

from pfdf.report.findings import METHODS, TextTable, records
from pfdf.report.wording import count, figure, level, percent, with_error
from pfdf.results.compare import compare
from pfdf.results.result import Result

_LARGEST_USEFUL_NOISE = 0.4
_MOST_ROWS = 25
AGREES, TOO_RARE = "agrees", "too rare to tell"


class Verification:
    """Both answers for the worst limits that both results hold, and a verdict on each."""

    def __init__(self, result: Result, check: Result) -> None:
        self.check = check
        limits = compare(result, check).limits
        seen = limits[(limits.probability > 0) | (limits.check_probability > 0)]
        self.table = (seen if len(seen) else limits).head(_MOST_ROWS).copy()
        self.table["verdict"] = [_verdict(row) for row in records(self.table)]

    def headline(self) -> str:
        """Say how the check came out."""
        verdicts = self.table.verdict
        agree, rare = int((verdicts == AGREES).sum()), int((verdicts == TOO_RARE).sum())
        counts = {"within its noise": agree, "outside its noise": len(verdicts) - agree - rare, TOO_RARE: rare}
        outcome = ", ".join(f"{number} {words}" for words, number in counts.items() if number) or "none in common"
        method = METHODS.get(self.check.method, self.check.method)
        run = count(self.check.power_flows, "AC flow") + (", interrupted" if self.check.partial else "")
        return f"{count(len(verdicts), 'limit')} checked by {method} ({run}): {outcome}."

    def too_rare(self) -> pd.DataFrame:
        """Return the violated limits of which the check saw too little to judge."""
        return self.table[(self.table.verdict == TOO_RARE) & (self.table.probability > 0)]

    def text_table(self) -> TextTable:
        """Tabulate the two answers side by side."""
        header = ["Output", "Limit", "Verdict", "Probability", "Simulated", "Events/year", "Simulated"]
        rows = [
            [
                row.output,
                level(row),
                row.verdict,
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
        return AGREES if row.probability_noise < _LARGEST_USEFUL_NOISE * row.check_probability else TOO_RARE
    if row.probability == 0 or row.check_probability == 0:
        return "differs"
    gaps = {"probability": (row.probability, row.check_probability, row.probability_noise)}
    if row.check_events_per_year > 0:
        gaps["events"] = row.events_per_year, row.check_events_per_year, row.events_noise
    name = max(gaps, key=lambda name: abs(gaps[name][0] - gaps[name][1]) / (gaps[name][2] or 1e-300))
    ours, seen, _ = gaps[name]
    return f"{name} {percent(abs(ours / seen - 1))} {'high' if ours > seen else 'low'}"
