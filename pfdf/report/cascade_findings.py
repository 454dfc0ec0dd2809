"""What a cascade simulation says, as sentences and tables of text."""

from math import isfinite
from typing import TYPE_CHECKING, Any

import pandas as pd

from pfdf._estimate import figure, with_error
from pfdf._words import counted, listed
from pfdf.operation.outputs.names import describe
from pfdf.report.findings import TextTable, records
from pfdf.report.wording import capitalised, how_often, percent, span

if TYPE_CHECKING:
    from pfdf.cascading.result import CascadeResult

# The trips of a cascade that its row names. More would wrap the table.
_LONGEST_ORDER = 6


def costliest(result: "CascadeResult") -> pd.DataFrame:
    """Return the cascades by energy lost, and then by trips."""
    return result.cascades.sort_values(["energy_mwh", "trips"], ascending=False, kind="stable")


class CascadeFindings:
    """The energy lost, the branches that trip and the worst cascades of one run."""

    def __init__(self, result: "CascadeResult") -> None:
        self.result = result
        branches = result.branches
        stressed = branches[(branches.overload_h_per_year > 0) | (branches.trips_per_year > 0)]
        self.stressed = stressed.sort_values(["trips_per_year", "overload_h_per_year"], ascending=False, kind="stable")

    def run(self) -> str:
        """Say what was simulated."""
        result = self.result
        return f"{counted(result.years, 'simulated year')}, {counted(result.power_flows, 'DC flow')}"

    def headline(self) -> str:
        """Say how often lines trip and what that costs."""
        result = self.result
        if result.cascades.empty:
            return f"No branch overheated in {counted(result.years, 'year')}."
        rate = how_often(len(result.cascades) / result.years)
        if result.cascade_mwh == 0:
            return f"Overheating starts a cascade {rate}, but none of them sheds load."
        cost = with_error(result.cascade_mwh, result.cascade_standard_error_mwh)
        return f"Overheating starts a cascade {rate}, at a cost of {cost} MWh a year."

    def energy(self) -> list[tuple[str, str]]:
        """Return the expected energy not served in MWh a year, in all and by cause."""
        result = self.result
        return [
            ("not served in all (EENS)", with_error(result.eens_mwh, result.eens_standard_error_mwh)),
            ("from cascades", with_error(result.cascade_mwh, result.cascade_standard_error_mwh)),
            ("from shortage of generation", with_error(result.shortage_mwh, result.shortage_standard_error_mwh)),
            ("from branch outages", with_error(result.outage_mwh, result.outage_standard_error_mwh)),
        ]

    def statements(self, most: int) -> list[str]:
        """Put the branches that trip most into sentences."""
        return [
            f"{capitalised(self._element(row))} is overloaded for {span(row.overload_h_per_year)} a year,"
            + (f" trips {how_often(row.trips_per_year)}," if row.trips_per_year else " was not seen to trip,")
            + f" and is out {percent(row.unavailability)} of the time."
            for row in records(self.stressed.head(most))
        ]

    def branches(self, most: int | None) -> TextTable:
        """Tabulate the branches that overload or trip."""
        header = ["Element", "Rated MVA", "Overload h/year", "Trips/year", "Unavailability", "Peak °C"]
        rows = [
            [
                self._element(row),
                f"{row.rating_mva:g}",
                *(figure(x, 2) for x in (row.overload_h_per_year, row.trips_per_year, row.unavailability)),
                f"{row.peak_temperature_c:.0f}",
            ]
            for row in records(self.stressed.iloc[:most])
        ]
        return TextTable(header, rows)

    def _element(self, row: Any) -> str:
        return describe(self.result.network, f"p:{row.branch}")

    def cascades(self, most: int) -> TextTable:
        """Tabulate the costliest cascades."""
        header = ["Cascade", "Order of trips", "Year", "Hour", "Duration h", "Islands", "Peak shed MW", "Lost MWh"]
        rows = [
            [
                f"#{row.cascade}",
                _shortened(row.order),
                str(row.year),
                f"{row.start_h:,.0f}",
                figure(row.duration_h, 2),
                str(row.islands),
                figure(row.peak_shed_mw),
                figure(row.energy_mwh),
            ]
            for row in records(costliest(self.result).head(most))
        ]
        return TextTable(header, rows, 2)

    def causes(self) -> TextTable:
        """Tabulate the quadrants of the hours with loss, with their median weather. It is empty without any."""
        header = ["Hours", "Load MW", "Loss MW", "h/year", "MWh/year", "Air °C", "Wind m/s", "Infeed MW"]
        table = pd.DataFrame() if self.result.loss_hours.empty else self.result.causes()
        rows = [
            [
                f"Quadrant {row.Index}" if row.Index.isdigit() else capitalised(row.Index),
                _between(row.load_from_mw, row.load_to_mw),
                _between(row.dns_from_mw, row.dns_to_mw),
                *(figure(x) for x in (row.hours_per_year, row.ens_mwh)),
                *(f"{x:.1f}" for x in (row.median_ambient_c, row.median_wind_m_s)),
                figure(row.median_infeed_mw),
            ]
            for row in records(table)
            if row.hours_per_year
        ]
        return TextTable(header, rows, 3)

    def warnings(self) -> list[str]:
        """List what a reader must know before using any figure."""
        result = self.result
        return [f"Partial result: the run was interrupted after {counted(result.years, 'year')}."] * result.partial


def _between(low: float, high: float) -> str:
    return f"up to {figure(high)}" if isfinite(high) else f"over {figure(low)}" if low else "any"


def _shortened(order: str) -> str:
    return listed(order.split(", "), _LONGEST_ORDER)
