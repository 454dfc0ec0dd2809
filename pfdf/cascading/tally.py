"""What is kept of simulated years. Only the tables of years, cascades and events grow with their number."""

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np

from pfdf._types import HOURS_PER_YEAR, Floats, Ints

HOURS = int(HOURS_PER_YEAR)

CASCADE = np.dtype(
    {
        "names": ["year", "start_h", "duration_h", "islands", "peak_shed_mw", "energy_mwh"],
        "formats": ["<i4", "<f8", "<f8", "<i4", "<f8", "<f8"],
    }
)
# "cascade" counts from 0 within the year.
EVENT = np.dtype(
    {
        "names": ["year", "cascade", "time_h", "trip", "branch", "islands", "shed_mw"],
        "formats": ["<i4", "<i4", "<f8", "?", "<i4", "<i4", "<f8"],
    }
)

_TABLES = ("annual", "cascades", "events")


@dataclass(frozen=True, eq=False, kw_only=True)
class Tally:
    """Sums over a run of years. Losses are in MWh, by cause: cascade, shortage, outage.

    Attributes
    ----------
    by_hour
        The energy demanded, then the three losses, in each hour of the year.
    by_load
        The hours spent, then the three losses, in each band of total load.
    by_branch
        The hours that each branch spent tripped, failed and overloaded.
    annual, cascades, events
        Tables in pieces, so that adding a year copies none. ``annual`` holds each year's three losses.
    """

    power_flows: int
    by_hour: Floats
    by_load: Floats
    by_branch: Floats
    hottest_c: Floats
    annual: tuple[Floats, ...]
    cascades: tuple[np.ndarray, ...]
    events: tuple[np.ndarray, ...]

    @property
    def years(self) -> int:
        return sum(map(len, self.annual))

    def __add__(self, later: "Tally") -> "Tally":
        return Tally(
            power_flows=self.power_flows + later.power_flows,
            by_hour=self.by_hour + later.by_hour,
            by_load=add_ragged(self.by_load, later.by_load),
            by_branch=self.by_branch + later.by_branch,
            hottest_c=np.maximum(self.hottest_c, later.hottest_c),
            annual=self.annual + later.annual,
            cascades=self.cascades + later.cascades,
            events=self.events + later.events,
        )

    def arrays(self) -> dict[str, np.ndarray]:
        """Return every field as one array."""
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: np.concatenate(part) if name in _TABLES else np.asarray(part) for name, part in parts.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Tally":
        return cls(
            power_flows=int(arrays["power_flows"]),
            by_hour=arrays["by_hour"],
            by_load=arrays["by_load"],
            by_branch=arrays["by_branch"],
            hottest_c=arrays["hottest_c"],
            annual=(arrays["annual"],),
            cascades=(arrays["cascades"],),
            events=(arrays["events"],),
        )


def add_ragged(first: Floats, second: Floats) -> Floats:
    """Add two tables of which one may have fewer columns."""
    total = np.zeros((len(first), max(first.shape[1], second.shape[1])))
    total[:, : first.shape[1]] += first
    total[:, : second.shape[1]] += second
    return total


def cascade_rows(cascades: np.ndarray, events: np.ndarray) -> Ints:
    """Return the row of ``cascades`` to which each event belongs."""
    return np.searchsorted(cascades["year"], events["year"]) + events["cascade"]
