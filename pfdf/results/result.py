"""The answer of `solve` or `simulate`: a curve for each output, and how far to trust them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from math import nan
from typing import TYPE_CHECKING

from pfdf._words import assumptions_among
from pfdf.errors import UnknownOutputError
from pfdf.grid.network import Network
from pfdf.grid.outputs import UNSOLVED, Limit
from pfdf.operation.outputs.names import canonical_name, why_absent
from pfdf.results.curve import Curve, indicator

if TYPE_CHECKING:
    import pandas as pd

LINEAR_CAVEAT = (
    "The linear method does not check itself, and can miss a low-voltage tail altogether."
    " Confirm with the default method or by simulation."
)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result(Mapping[str, Curve]):
    """A mapping from output names to their `Curve`.

    Attributes
    ----------
    study_name, method, seconds, power_flows
        What was run, how long it took, and how many AC flows it solved.
    unsolved_probability, unsolved_frequency
        The probability of the states with no AC solution, and the entries into them per hour (None without a
        chronology). They are in no curve, so a curve's two sides sum to less than 1.
    unsolved_probability_error, unsolved_frequency_error
        Their standard errors: 0 if every state was solved, and NaN where the method has none.
    omitted_probability
        0, since no outage is left out. A result saved by version 0.1 may have more.
    load_lost_mw
        The mean of ``lost:system``: the load of dead islands, and what live ones lack in capacity.
    partial
        True for a simulation that was interrupted.
    settings
        The method's own figures, such as its regions, years or samples.
    notes
        Assumptions and doubts, in words.
    """

    study_name: str
    method: str
    network: Network
    seconds: float
    power_flows: int
    unsolved_probability: float = 0.0
    unsolved_frequency: float | None = None
    unsolved_probability_error: float = nan
    unsolved_frequency_error: float = nan
    omitted_probability: float = 0.0
    load_lost_mw: float = 0.0
    partial: bool = False
    settings: Mapping[str, float | int | str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    _limits: tuple[Limit, ...]
    _curves: Mapping[str, Curve]
    # A row of `violations` is trusted when its errors are under this share of its figures.
    _trusted_error: float = 0.25
    # For a loading with a moving rating, the mean factor on the fixed one, weighted by the excess over its limit.
    _rating_in_force: Mapping[str, float] = field(default_factory=dict)

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __getitem__(self, name: str) -> Curve:
        if name in self._curves:
            return self._curves[name]
        if name == UNSOLVED:
            return self._unsolved
        canonical = canonical_name(self.network, name)
        if canonical not in self._curves:
            cause = ", or ".join(filter(None, ["it was not among outputs=", why_absent(canonical)]))
            raise UnknownOutputError(f'output "{name}" is not in this result: {cause}')
        return self._curves[canonical]

    @cached_property
    def _unsolved(self) -> Curve:
        probability = self.unsolved_probability, self.unsolved_probability_error
        if self.unsolved_frequency is None:
            return indicator(UNSOLVED, probability, None, next(iter(self._curves.values()))._why_timeless)
        return indicator(UNSOLVED, probability, (self.unsolved_frequency, self.unsolved_frequency_error), "")

    def __iter__(self) -> Iterator[str]:
        return iter(self._curves)

    def __len__(self) -> int:
        return len(self._curves)

    def __repr__(self) -> str:
        partial = ", partial" if self.partial else ""
        return f"<Result of {self.study_name} by {self.method}: {len(self)} outputs{partial}>"

    @property
    def assumptions(self) -> tuple[str, ...]:
        """Those of the notes that tell of input which was left out or approximated. No stated error covers them."""
        return assumptions_among(self.notes)

    def violations(self) -> "pd.DataFrame":
        """Return every limit on the result's outputs, worst first.

        Returns
        -------
        pandas.DataFrame
            One row per limit, likeliest first, and the row ``unsolved:system`` if some states have no AC solution.
            Limits with no violation found follow, nearest first. ``attrs`` has the result's assumptions. The columns
            are:

            - ``output``, ``element``: the output's name, and its bus or branch in words.
            - ``side``, ``limit``, ``unit``: it is violated ``above`` or ``below`` this level. A value within 1e-6 of
              the limit is not past it.
            - ``probability``, ``hours_per_year``: the share of the time, and that share of 8,760 hours.
            - ``events_per_year``, ``duration_h``: how often, and for how long. NaN without a chronology, and the
              duration also if no entry into a rare violation was seen.
            - ``probability_error``, ``events_error``: standard errors of the probability and of the events a year. 0 if
              exact, and NaN where the method makes none. Where `solve` found no violation, the first is a bound.
            - ``trusted``: both errors are under 15% of their figures for `solve`, and 25% for a simulation. Or the
              probability's is under a second a year, or two minutes if no violation was found.
            - ``below_floor``: no violation was found. That rules one out only if every state was solved.
            - ``mean``, ``margin_sd``: the output's mean, and its distance from the limit in standard deviations.
            - ``expected_excess``: how far past the limit the output lies, on average during a violation.
            - ``excess_mwh_per_year``: the energy past the rating in force, or past a limit in MW or MVA. NaN for other
              outputs.
            - ``cut_off_probability``: for a lower voltage limit, the part of ``probability`` in which the bus is dead.
              Otherwise 0.

        Examples
        --------
        >>> import pfdf
        >>> result = pfdf.solve(pfdf.load_study("rts79"), "linear", outputs=["vm:3"])
        >>> sorted(result.violations()["limit"])
        [0.95, 1.05]
        """
        table = self._violations.copy()
        table.attrs["assumptions"] = self.assumptions
        return table

    @cached_property
    def _violations(self) -> "pd.DataFrame":
        from pfdf.results.violations import violations

        limits = [limit for limit in self._limits if limit.output in self._curves]
        if self.unsolved_probability > 0:
            limits.append(Limit(UNSOLVED, "above", 0.0))
        return violations(self.network, limits, self, self._trusted_error, self._rating_in_force)

    def risk(self) -> "pd.DataFrame":
        """Return the voltage and overload risk indices (Xia et al. 2019, eq. 24 and 25).

        Returns
        -------
        pandas.DataFrame
            One row per voltage and loading, highest first within each kind: ``output``, ``element``, ``kind``,
            ``risk``, and a bound ``risk_error``. The risk is a voltage's mean distance from 1 p.u., or a branch's mean
            overload as a share of its rating.

        Examples
        --------
        >>> import pfdf
        >>> result = pfdf.solve(pfdf.load_study("rts79"), "linear", outputs=["vm:3"])
        >>> result.risk()["kind"].tolist()
        ['voltage']
        """
        from pfdf.results.risk import risk_indices

        return risk_indices(self.network, self._curves)
