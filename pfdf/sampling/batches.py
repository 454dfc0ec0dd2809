"""One batch of a simulation: draw its states, solve them, and count the outputs."""

from collections.abc import Iterator
from concurrent.futures import CancelledError

import numpy as np

from pfdf._random import stream
from pfdf._types import Bools, Floats
from pfdf.operation.evaluate import Evaluator
from pfdf.operation.store_replay import StoreReplay
from pfdf.sampling.cells import Cells, choose_cells, pilot_signals
from pfdf.sampling.chronology import Chronology
from pfdf.sampling.designs import Sampler
from pfdf.sampling.histories import History
from pfdf.sampling.overloads import Overloads
from pfdf.sampling.sizing import RunSize
from pfdf.sampling.states import StateTable
from pfdf.sampling.tally import Part, Tally, tally_batch

_PILOT_STREAM, _BATCH_STREAM = 0, 1
# The pilot places the cells. A larger one finds more of the values that recur, and its flows count in no curve.
_PILOT_SHARE, _PILOT_STATES = 0.05, (32, 512)
# States are solved and counted some at a time, to keep arrays of about this many values.
_VALUES_AT_ONCE, _STATES_AT_ONCE = 2**18, (64, 2048)


class Simulation:
    """All that the batches of one run have in common.

    Attributes
    ----------
    cells, pilot_flows
        Where the outputs are counted, and the flows that it took to choose them, if they were not given.
    abandoned
        Set when nobody waits for the batches under way, so that their threads stop.
    """

    def __init__(self, evaluator: Evaluator, run_size: RunSize, seed: int, cells: Cells | None) -> None:
        model, table = evaluator.model, StateTable(evaluator.model)
        self.evaluator, self.run_size, self.seed, self.abandoned = evaluator, run_size, seed, False
        self._sampler = Sampler(model, table)
        self._chronology = None
        if run_size.method == "sequential":
            stores = StoreReplay(model, evaluator) if model.stores and not model.stores.replayed else None
            self._chronology = Chronology(model, run_size.amount, run_size.batches, seed, stores)
        widest = max(len(evaluator.outputs), model.starts[-1], len(model.network.buses))
        self._size = int(np.clip(_VALUES_AT_ONCE // widest, *_STATES_AT_ONCE))
        self.overloads = Overloads(model, evaluator.outputs)
        self.cells, self.pilot_flows = (cells, 0) if cells else self._pilot(table)

    def _pilot(self, table: StateTable) -> tuple[Cells, int]:
        count = int(np.clip(_PILOT_SHARE * self.run_size.states, *_PILOT_STATES))
        signals = pilot_signals(self._sampler, table, count, stream(self.seed, _PILOT_STREAM))
        values = np.hstack([self.evaluator.values(part).values for part, _, _ in self._in_parts(signals)])
        return choose_cells(self.evaluator, values, count), signals.shape[1]

    def solved_states(self, batch: int) -> Iterator[Part]:
        """Yield a batch's states in parts."""
        rng = stream(self.seed, _BATCH_STREAM, batch)
        if self._chronology is not None:
            parts = self._in_order(self._chronology.history(batch, rng))
        else:
            draw = self._sampler.latin if self.run_size.method == "lhs" else self._sampler.crude
            parts = self._in_parts(draw(self.run_size.samples_in(batch), rng))
        for signals, weights, entered in parts:
            if self.abandoned:
                raise CancelledError
            evaluation = self.evaluator.values(signals)
            yield Part(evaluation, weights, entered, self.overloads.sums(signals, evaluation.values, weights))

    def _in_order(self, history: History) -> Iterator[tuple[Floats, Floats, Bools]]:
        hours = np.diff(history.time_h)
        for start in range(0, len(history), self._size):
            states = np.arange(start, min(start + self._size, len(history)))
            yield history.signals(states), hours[states], history.entered[states]

    def _in_parts(self, signals: Floats) -> Iterator[tuple[Floats, Floats, Bools]]:
        for start in range(0, signals.shape[1], self._size):
            part = signals[:, start : start + self._size]
            yield part, np.ones(part.shape[1]), np.zeros(part.shape[1], dtype=bool)


def run_batch(simulation: Simulation, batch: int) -> Tally:
    """Return the tally of one batch. It depends on the seed and the batch's number alone."""
    return tally_batch(simulation.cells, simulation.solved_states(batch))
