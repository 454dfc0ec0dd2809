"""The batches of one round, added up, and what they show of the guess."""

import numpy as np
from scipy import sparse

from pfdf._types import Floats, Ints
from pfdf.analytic.exact.estimate import Batch
from pfdf.analytic.exact.ledger import ENOUGH_VIOLATIONS
from pfdf.analytic.exact.space import States, joined

# The guess is calibrated on at most this many values. More would cost memory and change little.
_MOST_KEPT_VALUES = 1_500_000
# A state is a surprise if it alone makes these shares of a round's probability and of its variance.
_SHARE_OF_PROBABILITY, _SHARE_OF_VARIANCE = 0.04, 0.3


class Outcome:
    """The mean of ``batches`` batches, with the fields of `Batch`. Every array has an entry for each event."""

    def __init__(self, events: int, batches: int) -> None:
        self._batches, self._kept, self._margins = batches, list[Batch](), list[np.ndarray]()
        (self.estimate, self._fit), self.variance = np.zeros((2, 2, events)), np.zeros((2, 2, events))
        self.violations, self._heaviest = np.zeros((2, events))
        self._surprises: dict[int, tuple[States, int]] = {}
        self._where = np.empty((0, 0))

    @property
    def room(self) -> float:
        """A batch is kept for calibration if it has fewer margins than this, which only falls as batches are added."""
        return _MOST_KEPT_VALUES / len(self._kept) if self._kept else np.inf

    def add(self, batch: Batch) -> None:
        self.estimate += batch.estimate / self._batches
        self.variance += batch.variance / self._batches**2
        self._fit += batch.fit / self._batches
        (state, event), terms = batch.violations, batch.terms / self._batches
        self.violations += np.bincount(event, minlength=len(self.violations))
        np.maximum.at(self._heaviest, event, terms)
        for at in np.flatnonzero(terms == self._heaviest[event]).tolist():
            self._surprises[int(event[at])] = batch.states, int(state[at])
        if batch.where is not None:
            where = batch.where.tocoo()
            self._where = self._where if self._where.size else np.zeros(where.shape)
            self._where[where.row, where.col] += where.data
        if batch.margins is not None and batch.margins[0].size < self.room:
            self._kept.append(batch)
            self._margins.append(batch.margins)

    @property
    def trust(self) -> Floats:
        """The factor that the guess's chances have earned: 1 if nine tenths of what they promised came true."""
        return (self._fit[0] / np.maximum(self._fit[1], 1e-300) / 0.9).clip(0, 1) ** 2

    @property
    def foreseen(self) -> Floats:
        """The share of each event's probability that the guess foresaw."""
        return self._fit[0] / np.maximum(self.estimate[0], 1e-300)

    def where(self) -> tuple[Floats, Floats]:
        """Return where the violations lay, and how many independent states that is worth for each event."""
        return self._where, self.estimate[0].clip(0) ** 2 / np.maximum(self.variance[:, 0].sum(axis=0), 1e-300)

    def nearest(self, events: Ints) -> tuple[States, sparse.coo_array]:
        """Return the solved states, and for some events the weights of those that came nearest: events by states.

        They stand in for violations while there are too few. No one of them has more than a tenth of the weight.
        """
        margin = np.nan_to_num(np.concatenate([some[0][:, events] for some in self._margins]).T, nan=-np.inf)
        count = min(ENOUGH_VIOLATIONS, margin.shape[1] // (4 * len(self.violations)) + 10, margin.shape[1] - 1)
        state = np.argpartition(-margin, count, axis=1)[:, :count]
        weight = np.concatenate([batch.weight for batch in self._kept])[state]
        for _ in range(4):
            weight = np.minimum(weight, 0.1 * weight.sum(axis=1, keepdims=True))
        places = np.repeat(np.arange(len(events)), count), state.ravel()
        return joined([batch.states for batch in self._kept]), sparse.coo_array((weight.ravel(), places), margin.shape)

    def surprises(self) -> tuple[Ints, States | None]:
        """Return the events whose estimate rests on one state that the proposal did not foresee, and those states."""
        heavy = self._heaviest > _SHARE_OF_PROBABILITY * np.abs(self.estimate[0])
        events = np.flatnonzero(heavy & (self._heaviest**2 > _SHARE_OF_VARIANCE * self.variance[:, 0].sum(axis=0)))
        found = [self._surprises[event] for event in events.tolist()]
        return events, joined([states.run(slice(at, at + 1)) for states, at in found]) if found else None

    def calibration(self, *, shifting: bool) -> tuple[Floats, Floats]:
        """Return the guess's median error in the states nearest each limit, and the factor that its doubt lacks."""
        margin, guessed, doubt = np.concatenate(self._margins, axis=1).transpose(0, 2, 1)
        events, states = margin.shape
        count = min(states // (2 * events) + ENOUGH_VIOLATIONS, states - 1)
        near = np.argpartition(np.nan_to_num(np.abs(margin) + np.abs(guessed), nan=np.inf), count, axis=1)[:, :count]
        error, doubt = (np.nan_to_num(np.take_along_axis(part, near, axis=1)) for part in (margin - guessed, doubt))
        shift = np.zeros(events)
        if shifting:
            # No further than would make the guess likelier than the truth, or it would draw flows to safe states.
            weight, order = np.concatenate([batch.weight for batch in self._kept]), np.argsort(-guessed, axis=1)
            true, each = (margin >= 0) @ weight, np.arange(events)
            last = (np.cumsum(weight[order], axis=1) <= 1.3 * true[:, None]).sum(axis=1).clip(0, states - 1)
            shift = np.minimum(np.median(error, axis=1), np.where(true > 0, -guessed[each, order[each, last]], np.inf))
        return shift, np.quantile(np.abs(error - shift[:, None]) / np.maximum(doubt, 1e-30), 0.85, axis=1)
