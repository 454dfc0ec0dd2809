"""What is kept of simulated years. Only the tables grow with their number."""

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

# Means over an hour.
CONDITIONS = ("load_mw", "ambient_c", "wind_m_s", "infeed_mw")
# An hour with loss, or in which a cascade starts.
LOSS_HOUR = np.dtype(
    {
        "names": ["starts", "year", "hour", "dns_mw", "cascade_mw", *CONDITIONS],
        "formats": ["?", "<i4", "<i4", *["<f8"] * 6],
    }
)
# The conditions of every hour are kept for so many years, as the background to the hours with loss. Each year makes
# their distributions smoother, and takes 140 kB.
SAMPLED_YEARS = 100

_TABLES = ("annual", "cascades", "events", "loss_hours", "conditions")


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
    weather_h
        The hours of unreal weather, of a wind too fast for IEEE 738, of overheating, and in which the floor under the
        wind decides whether a line overheats.
    annual, cascades, events, loss_hours, conditions
        Tables in pieces, so that adding a year copies none. ``annual`` holds each year's three losses, and
        ``conditions`` the `CONDITIONS` by hour of each sampled year.
    unrecorded_years
        The first years, if they come from a checkpoint of the first release, which kept no hours.
    """

    power_flows: int
    by_hour: Floats
    by_load: Floats
    by_branch: Floats
    hottest_c: Floats
    weather_h: Floats
    annual: tuple[Floats, ...]
    cascades: tuple[np.ndarray, ...]
    events: tuple[np.ndarray, ...]
    loss_hours: tuple[np.ndarray, ...]
    conditions: tuple[np.ndarray, ...]
    unrecorded_years: int = 0

    @property
    def years(self) -> int:
        return sum(map(len, self.annual))

    @property
    def recorded_years(self) -> int:
        return self.years - self.unrecorded_years

    def __add__(self, later: "Tally") -> "Tally":
        return Tally(
            power_flows=self.power_flows + later.power_flows,
            by_hour=self.by_hour + later.by_hour,
            by_load=add_ragged(self.by_load, later.by_load),
            by_branch=self.by_branch + later.by_branch,
            hottest_c=np.maximum(self.hottest_c, later.hottest_c),
            weather_h=self.weather_h + later.weather_h,
            annual=self.annual + later.annual,
            cascades=self.cascades + later.cascades,
            events=self.events + later.events,
            loss_hours=self.loss_hours + later.loss_hours,
            conditions=self.conditions + later.conditions[: max(SAMPLED_YEARS - self.recorded_years, 0)],
            unrecorded_years=self.unrecorded_years,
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
            weather_h=arrays.get("weather_h", np.zeros(4)),
            loss_hours=(arrays.get("loss_hours", np.empty(0, LOSS_HOUR)),),
            conditions=(arrays.get("conditions", np.empty((0, len(CONDITIONS), HOURS), np.float32)),),
            unrecorded_years=int(arrays.get("unrecorded_years", len(arrays["annual"]))),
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
