"""The weather as signals, and the ratings that follow it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.processes.forms import ONE, Form, value_of
from pfdf.processes.heat_balance import HeatBalance, Weather

# Where the weather alone overheats a conductor, its rating keeps this share, so that loadings stay finite.
_LEAST_FACTOR = 1e-3


@dataclass(frozen=True, eq=False)
class DynamicRating:
    """Ratings times the conductor's ampacity in the weather, over its ampacity in design weather.

    ``balance`` holds the conductors of all branches, and ``weather`` a form for each field of `Weather`.
    """

    rows: Ints
    balance: HeatBalance
    weather: tuple[Form, Form, Form]

    @cached_property
    def signals(self) -> Ints:
        return np.array(sorted({signal for form in self.weather for signal, _ in form} - {ONE}), dtype=np.intp)

    @cached_property
    def _distinct(self) -> tuple[HeatBalance, Ints]:
        """One conductor of each kind, as a column, and the kind of each row."""
        conductors = self.balance.conductors[self.rows]
        _, first, kind = np.unique(conductors.kinds(), return_index=True, return_inverse=True)
        return replace(self.balance, conductors=conductors[first[:, None]]), kind

    def factor(self, signals: Floats) -> Floats:
        """Return rows by states, or one row for all, given every signal of the model."""
        balance, kind = self._distinct
        ampacity_a = balance.ampacity_a(Weather(*(value_of(form, signals) for form in self.weather)).within_ranges())
        factor = np.maximum(ampacity_a / balance.conductors.rated_current_a, _LEAST_FACTOR)
        return factor if len(factor) == 1 else factor[kind]
