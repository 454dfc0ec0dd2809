"""The answer of `cascade`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import floor, isfinite, log10
from typing import TYPE_CHECKING

from pfdf._words import counted
from pfdf.grid.network import Network

if TYPE_CHECKING:
    import pandas as pd

    from pfdf.cascading.causes import Record

_BRANCHES_SHOWN = 5


def _no_rows() -> "pd.DataFrame":
    """Stand in for a table that a result saved by the first release lacks."""
    import pandas as pd

    return pd.DataFrame()


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class CascadeResult:
    """The energy that a grid fails to supply, and the cascades behind it. Print it for a summary.

    Years count from 1, and times are hours from the start of their year. A standard error is NaN for one year.

    Attributes
    ----------
    eens_mwh, eens_standard_error_mwh
        The expected energy not supplied in a year, from all three causes below.
    cascade_mwh, cascade_standard_error_mwh
        The part that would have been supplied if no branch had tripped.
    outage_mwh, outage_standard_error_mwh
        The part that branch outages, random or planned, cut off by themselves.
    shortage_mwh, shortage_standard_error_mwh
        The part that the units could not have supplied through the intact network either.
    annual
        The energy not supplied in each year, and its parts.
    edns_by_hour, edns_by_load
        The expected demand not supplied, and the part due to cascades: for each hour of the year, and for each
        band of total load.
    branches
        Each branch's hours over its rating, trips and temperatures. ``unavailability`` is the share of the time
        that it spends tripped, and ``outage_unavailability`` the share that it spends failed.
    cascades
        One row for each spell in which any branch is tripped: its start, order of trips, most islands, and the
        load and energy that it costs.
    events
        Each trip and reconnection, with the islands and all the load shed just after it.
    loss_hours
        Each hour with demand not supplied (``dns_mw``), with its total load, weather and infeed. See `causes`.
    worst_hour
        The same columns for one hour of the year in each of the first 100 years: that of their largest loss.
    trace, trace_branch, trace_year
        One branch's flow, temperature and weather after each event of one year. Empty after Ctrl-C.
    years, partial
        The years simulated, and whether an interruption made them fewer than were asked for.
    power_flows, seconds
        The DC flows solved, one for each event, and the time taken.
    settings, notes
        The switches and the seed; assumptions and doubts, in words.
    """

    study_name: str
    network: Network
    years: int
    partial: bool
    seconds: float
    power_flows: int
    eens_mwh: float
    eens_standard_error_mwh: float
    cascade_mwh: float
    cascade_standard_error_mwh: float
    shortage_mwh: float
    shortage_standard_error_mwh: float
    outage_mwh: float
    outage_standard_error_mwh: float
    annual: "pd.DataFrame"
    edns_by_hour: "pd.DataFrame"
    edns_by_load: "pd.DataFrame"
    branches: "pd.DataFrame"
    cascades: "pd.DataFrame"
    events: "pd.DataFrame"
    trace: "pd.DataFrame"
    trace_branch: str
    trace_year: int
    settings: Mapping[str, float | int | str]
    notes: tuple[str, ...]
    loss_hours: "pd.DataFrame" = field(default_factory=_no_rows)
    worst_hour: "pd.DataFrame" = field(default_factory=_no_rows)
    _start_hours: "pd.DataFrame" = field(default_factory=_no_rows)
    _percentiles: "pd.DataFrame" = field(default_factory=_no_rows)
    _recorded_years: int = 0

    def causes(
        self, *, load_mw: float | None = None, dns_mw: float | tuple[float, float] | None = None
    ) -> "pd.DataFrame":
        """Split the hours with loss into quadrants of load and loss, and give the weather and infeed in each.

        Quadrants 1 and 2 hold the large and the small losses at low load, and 3 and 4 the small and the large ones
        at high load (Sansavini et al. 2014, Table IV). A quantity is a cause where it departs from all hours.

        Parameters
        ----------
        load_mw
            The total load over which it is high. By default, its median over the hours with loss.
        dns_mw
            The demand not supplied over which a loss is large: one number, or one for low and one for high load.
            By default, the large losses hold half the energy on each side.

        Returns
        -------
        pandas.DataFrame
            A row for each quadrant, one for the hours in which a cascade starts, and one for all hours: the bounds,
            the hours and the energy lost in a year, and the 5th percentile, median and 95th percentile of
            ``ambient_c``, ``wind_m_s`` and ``infeed_mw``.

        Examples
        --------
        >>> import pfdf
        >>> result = pfdf.cascade(pfdf.load_study("mrts"), years=2, rng=1)
        >>> result.causes(load_mw=3200, dns_mw=(600, 800)).index.tolist()
        ['1', '2', '3', '4', 'cascade starts', 'all hours']
        """
        from pfdf.cascading.causes import Quadrants, causes_table

        return causes_table(self._record, Quadrants.of(self._record, load_mw, dns_mw))

    @property
    def _record(self) -> "Record":
        from pfdf.cascading.causes import Record

        tables = self.loss_hours, self._start_hours, self._percentiles, self.edns_by_hour
        return Record(self.study_name, self._recorded_years, *tables)

    def __repr__(self) -> str:
        eens = _estimate(self.eens_mwh, self.eens_standard_error_mwh)
        return f"<CascadeResult of {self.study_name}: {self._span()}, EENS {eens} MWh a year>"

    def __str__(self) -> str:
        costly = int((self.cascades["energy_mwh"] > 0).sum())
        lines = [
            f"Cascades in {self.study_name}: {self._span()}",
            f"Energy not supplied (EENS)   {_estimate(self.eens_mwh, self.eens_standard_error_mwh)} MWh a year",
            f"  lost to cascades           {_estimate(self.cascade_mwh, self.cascade_standard_error_mwh)}",
            f"  shortage of generation     {_estimate(self.shortage_mwh, self.shortage_standard_error_mwh)}",
            f"  cut off by random outages  {_estimate(self.outage_mwh, self.outage_standard_error_mwh)}",
            f"Cascades: {len(self.cascades):,}, of which {costly:,} shed load",
        ]
        return "\n".join([*lines, *self._worst_branches(), *(f"Note: {note}" for note in self.notes)])

    def _span(self) -> str:
        return counted(self.years, "year") + ", interrupted" * self.partial

    def _worst_branches(self) -> list[str]:
        order = ["trips_per_year", "overload_h_per_year"]
        worst = self.branches[self.branches[order].any(axis=1)].nlargest(_BRANCHES_SHOWN, order)
        columns = ["branch", "from_bus", "to_bus", "overload_h_per_year", "trips_per_year", "unavailability"]
        return [worst[columns].to_string(index=False, float_format=lambda x: f"{x:.4g}")] if len(worst) else []


def _estimate(value: float, error: float) -> str:
    """Write a value to the second digit of its standard error."""
    if not (isfinite(error) and error > 1e-9 * value):
        return f"{value:,.1f}" if value else "0"
    digits = 1 - floor(log10(error))
    return " +/- ".join(f"{round(number, digits):,.{max(digits, 0)}f}" for number in (value, error))
