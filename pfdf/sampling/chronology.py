"""The batches of a sequential simulation, each a stationary history of its own."""

import numpy as np

from pfdf._random import stream
from pfdf._types import Floats
from pfdf.operation.model import Model
from pfdf.operation.store_replay import StoreReplay
from pfdf.operation.stores import Stores
from pfdf.sampling.histories import Histories, History, Series

# A batch takes a series in stretches of about this many rows. Each stretch costs one flow that is no transition.
_ROWS_PER_STRETCH = 32
# Stores begin at rest, so many of their cycles before a batch and at least so many hours.
_WARM_UP_CYCLES, _LEAST_WARM_UP_H = 10, 168.0


def warm_up_of(stores: Stores) -> float:
    """Return the hours after which stores have forgotten that they began at rest."""
    return max(_WARM_UP_CYCLES * stores.cycle_h, _LEAST_WARM_UP_H)


class Chronology:
    """Deals the simulated time into batches.

    Chains start each batch from their stationary law. The series is cut into strata, which are dealt out so that every
    batch sees every season and all the batches together play the series evenly. With ``stores``, a batch is one
    unbroken stretch.
    """

    def __init__(self, model: Model, hours: float, batches: int, seed: int, stores: StoreReplay | None = None) -> None:
        self._histories = Histories(model)
        self._stores = stores
        self._hours, self._batches, self._seed = hours, batches, seed

    def history(self, batch: int, rng: np.random.Generator) -> History:
        """Draw one batch."""
        histories, span_h = self._histories, self._hours / self._batches
        if self._stores is not None:
            return self._with_stores(self._stores, batch, rng)
        walks, series = histories.walks(span_h, rng), histories.series
        played = series.moves(*self._stretches(series, batch, rng)) if series else None
        return histories.merged(span_h, walks, played)

    def _with_stores(self, replay: StoreReplay, batch: int, rng: np.random.Generator) -> History:
        histories, played = self._histories, None
        warm_up_h = warm_up_of(replay.stores)
        span_h = warm_up_h + self._hours / self._batches
        if series := histories.series:
            phase_h = stream(self._seed).random() * series.cycle_h
            start_h = np.array([phase_h + batch * max(self._hours, series.cycle_h) / self._batches])
            played = series.moves(start_h, start_h + span_h)
        return histories.merged(span_h, histories.walks(span_h, rng), played).with_stores(replay, warm_up_h)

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
