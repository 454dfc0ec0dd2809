"""The batches of a sequential simulation, each a stationary history of its own."""

import numpy as np

from pfdf._random import stream
from pfdf._types import Floats
from pfdf.operation.model import Model
from pfdf.sampling.histories import Histories, History, Series

# A batch takes a series in stretches of about this many rows. Each stretch costs one flow that is no transition.
_ROWS_PER_STRETCH = 32


class Chronology:
    """Deals the simulated time into batches.

    Chains start each batch from their stationary law. The series is cut into strata, which are dealt out so that every
    batch sees every season and all the batches together play the series evenly.
    """

    def __init__(self, model: Model, hours: float, batches: int, seed: int) -> None:
        self._histories = Histories(model)
        self._hours, self._batches, self._seed = hours, batches, seed

    def history(self, batch: int, rng: np.random.Generator) -> History:
        """Draw one batch."""
        histories, span_h = self._histories, self._hours / self._batches
        walks, series = histories.walks(span_h, rng), histories.series
        played = series.moves(*self._stretches(series, batch, rng)) if series else None
        return histories.merged(span_h, walks, played)

    def _stretches(self, series: Series, batch: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        common, batches = stream(self._seed), self._batches
        count = int(np.ceil(self._hours / series.cycle_h * series.rows / _ROWS_PER_STRETCH / batches))
        strata = np.arange(count) * batches + (batch + common.integers(batches, size=count)) % batches
        width_h = max(self._hours, series.cycle_h) / (count * batches)
        phase_h = common.random() * series.cycle_h
        low_h, high_h = phase_h + strata * width_h, phase_h + (strata + 1) * width_h
        if self._hours >= series.cycle_h:
            return low_h, high_h
        # Less than one cycle: a random part of each stratum, wrapped round so that every hour is as likely.
        start_h = low_h + rng.random(count) * width_h
        end_h = start_h + self._hours / (count * batches)
        wraps = end_h > high_h
        return np.append(start_h, low_h[wraps]), np.append(np.minimum(end_h, high_h), end_h[wraps] - width_h)
