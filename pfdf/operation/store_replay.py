"""The stores' course through states in order of time.

What the remedy asks of the stores in a state depends only on each one's *mode*: empty, under its rest, at it, over it,
or full. So all states are first solved together with the stores at rest. A walk then follows the levels through the
states that move a store. It guesses what it has not solved yet, solves all of that together, and walks again until
nothing is guessed. A state is cut at the moment when a store changes its mode.
"""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.errors import PfdfError
from pfdf.grid.outputs import LIMIT_TOLERANCE
from pfdf.operation.compiled import CompiledEvaluator
from pfdf.operation.evaluate import Evaluator
from pfdf.operation.model import Model
from pfdf.operation.outputs.names import outputs_of
from pfdf.operation.stores import STORES_INPUT, Offer
from pfdf.processes.inputs import FiniteInput
from pfdf.processes.records import JointRecord, cyclic_input

_EMPTY, _UNDER, _REST, _OVER, _FULL = range(5)
_JUDGED = ("shed:system", "lost:system", "curtailed:system", "unremedied:system")
_ROUND_OFF_H = 1e-8
# States are solved some at a time, to keep arrays of about this many values.
_VALUES_AT_ONCE, _STATES_AT_ONCE = 2**19, (128, 4096)
# With a state that a walk lacks, some of the next are solved in the same modes: twice as many after each walk.
_MOST_AHEAD = 64

_Modes = tuple[int, ...]


class Course(NamedTuple):
    """The pieces into which the states are cut. The last axis of every array runs over them.

    Attributes
    ----------
    state, into_h, hours
        The state that each belongs to, when it begins in that, and how long it lasts.
    signals
        Those of the stores' `Offer`.
    power_mw, level_mwh
        By store: what it gives, and what it holds when the piece ends.
    """

    state: Ints
    into_h: Floats
    hours: Floats
    signals: Floats
    power_mw: Floats
    level_mwh: Floats


class _Piece(NamedTuple):
    state: int
    into_h: float
    hours: float
    modes: _Modes
    power_mw: list[float]
    level_mwh: list[float]


class _Served(NamedTuple):
    power_mw: Floats
    shed_mw: Floats
    curtailed_mw: Floats
    unremedied: Floats


class StoreReplay:
    """Follows the stores of a model through time. It may be shared by threads, and pickles.

    ``like`` is an evaluator of the model, whose flow is then used again.
    """

    def __init__(self, model: Model, like: Evaluator | None = None) -> None:
        assert model.stores is not None
        self.stores = model.stores
        own = [f"storage:{number}" for number in model.network.buses.number[self.stores.bus]]
        outputs = outputs_of(model, [*own, *_JUDGED])
        self._evaluator = like.of(outputs) if like else CompiledEvaluator(model, outputs)
        self._rows = [outputs.names.index(name) for name in (*own, *_JUDGED)]
        widest = max(model.starts[-1], len(model.network.buses))
        self._size = int(np.clip(_VALUES_AT_ONCE // widest, *_STATES_AT_ONCE))

    def course(self, hours: Floats, signals_of: Callable[[Ints], Floats]) -> Course:
        """Start the stores at rest, and follow them through states that last some ``hours``."""
        stores, count = self.stores, len(hours)
        resting = np.full((len(stores), count), _REST)
        walk = _Walk(self, hours.tolist(), self._decided(signals_of, np.arange(count), resting)[1])
        solved_signals, ahead = dict[tuple[int, _Modes], Floats](), 1
        while lacking := walk.go_on():
            wanted = {(k, modes) for first, modes in lacking for k in range(first, min(first + ahead, count))}
            keys = sorted(wanted - walk.known.keys())
            states, modes = (np.array(column) for column in zip(*keys, strict=True))
            signals, power_mw = self._decided(signals_of, states, modes.T)
            solved_signals.update(zip(keys, signals.T, strict=True))
            walk.known.update(zip(keys, power_mw.T.tolist(), strict=True))
            ahead = min(2 * ahead, _MOST_AHEAD)
        pieces = walk.pieces
        walked = np.array([piece.state for piece in pieces], dtype=np.intp)
        state = np.sort(np.append(walked, np.setdiff1d(np.arange(count), walked)))
        at_rest = stores.at_rest.signals()
        course = Course(
            state,
            into_h=np.zeros(len(state)),
            hours=hours[state],
            signals=at_rest.repeat(len(state), axis=1),
            power_mw=np.zeros((len(stores), len(state))),
            level_mwh=stores.rest_mwh[:, None].repeat(len(state), axis=1),
        )
        for k, piece in zip(np.flatnonzero(np.isin(state, walked)), pieces, strict=True):
            course.into_h[k] = piece.into_h
            course.hours[k] = piece.hours
            course.signals[:, k] = solved_signals.get((piece.state, piece.modes), at_rest[:, 0])
            course.power_mw[:, k] = piece.power_mw
            course.level_mwh[:, k] = piece.level_mwh
        return course

    def _decided(self, signals_of: Callable[[Ints], Floats], states: Ints, modes: Ints) -> tuple[Floats, Floats]:
        """Return the signals of the stores' offer in some states, and the power that the remedy takes of it."""
        blocks = [slice(start, start + self._size) for start in range(0, len(states), self._size)]
        signals, power_mw = zip(*(self._in_modes(signals_of(states[at]), modes[:, at]) for at in blocks), strict=True)
        return np.hstack(signals), np.hstack(power_mw)

    def _in_modes(self, signals: Floats, modes: Ints) -> tuple[Floats, Floats]:
        """Let the stores serve, and then let those return that the state does not draw away from their rest."""
        stores, rest = self.stores, self.stores.at_rest
        can_take = np.where(modes == _REST, rest.least_mw < 0, modes != _FULL)
        can_give = np.where(modes == _REST, rest.most_mw > 0, modes != _EMPTY)
        offer = Offer.to_serve(stores.power_mw, can_take, can_give).signals()
        served = self._served(signals, offer)
        asked_mw = served.power_mw.copy()
        spent = (modes == _EMPTY) | (modes == _FULL)
        if len(at := np.flatnonzero(spent.any(axis=0))):
            unspent = Offer.to_serve(stores.power_mw, (can_take | spent)[:, at], (can_give | spent)[:, at])
            asked_mw[:, at] = self._served(signals[:, at], unspent.signals()).power_mw
        way = np.sign(modes - _REST)
        way *= (way * asked_mw >= 0) & (way * served.power_mw >= 0)
        return_mw = (way * stores.power_mw[:, None] - served.power_mw) * np.abs(way)
        if len(at := np.flatnonzero((np.abs(return_mw) > LIMIT_TOLERANCE).any(axis=0))):
            sheds, curtails = (np.array([served.shed_mw, served.curtailed_mw]) > LIMIT_TOLERANCE).astype(float)
            returning = Offer(served.power_mw, served.power_mw, return_mw, sheds, curtails).signals()[:, at]
            after = self._served(signals[:, at], returning)
            harm = np.array(after[1:]) - np.array(served[1:])[:, at]
            harmless = (harm <= LIMIT_TOLERANCE).all(axis=0)
            offer[:, at[harmless]] = returning[:, harmless]
            served.power_mw[:, at[harmless]] = after.power_mw[:, harmless]
        return offer, served.power_mw

    def _served(self, signals: Floats, offer: Floats) -> _Served:
        """A state with no solution moves no store."""
        signals[self.stores.signals] = offer
        found = self._evaluator.values(signals)
        *power_mw, shed_mw, cut_off_mw, curtailed_mw, unremedied = np.nan_to_num(found.values[self._rows])
        moving_mw = np.where(np.abs(power_mw) > LIMIT_TOLERANCE, power_mw, 0.0)
        return _Served(moving_mw, shed_mw - cut_off_mw, curtailed_mw, unremedied + 2 * ~found.solved)


class _Walk:
    """Follows the levels, in plain lists. ``pieces`` are those that rest on no guess."""

    def __init__(self, replay: StoreReplay, hours: list[float], at_rest_mw: Floats) -> None:
        stores = replay.stores
        self._hours, self._at_rest_mw = hours, at_rest_mw
        self._moving: list[int] = np.flatnonzero(at_rest_mw.any(axis=0)).tolist()
        sizes = (stores.power_mw, stores.energy_mwh, stores.rest_mwh, stores.efficiency)
        self._stores = [_Store(*one) for one in np.array(sizes).T.tolist()]
        self._resting = (_REST,) * len(stores)
        self._start = (0, stores.rest_mwh.tolist())
        self.known: dict[tuple[int, _Modes], list[float]] = {}
        self.pieces: list[_Piece] = []

    def go_on(self) -> list[tuple[int, _Modes]]:
        """Walk from the first guess to the end. Return the states and modes for which the power was guessed."""
        (state, levels), lacking = self._start, list[tuple[int, _Modes]]()
        while state < len(self._hours):
            if self._modes(levels) == self._resting:
                if (next_one := bisect_left(self._moving, state)) == len(self._moving):
                    break
                state = self._moving[next_one]
            pieces = self._through(state, levels, lacking)
            state, levels = state + 1, pieces[-1].level_mwh
            if not lacking:
                self.pieces += pieces
                self._start = (state, levels)
        return lacking

    def _modes(self, levels: list[float]) -> _Modes:
        return tuple(store.mode(level) for store, level in zip(self._stores, levels, strict=True))

    def _through(self, state: int, levels: list[float], lacking: list[tuple[int, _Modes]]) -> list[_Piece]:
        pieces, left_h = list[_Piece](), self._hours[state]
        while left_h > _ROUND_OFF_H or not pieces:
            modes = self._modes(levels)
            power_mw = self.known.get((state, modes))
            if power_mw is None:
                power_mw = self._at_rest_mw[:, state].tolist()
                if modes != self._resting:
                    lacking.append((state, modes))
                    power_mw = [one.guess_mw(*own) for one, *own in zip(self._stores, modes, power_mw, strict=True)]
            each = list(zip(self._stores, levels, power_mw, strict=True))
            hours = min(store.hours_in_mode(level, mw) for store, level, mw in each)
            hours = hours if hours < left_h - _ROUND_OFF_H else left_h
            levels = [store.level_after(level, mw, hours) for store, level, mw in each]
            pieces.append(_Piece(state, self._hours[state] - left_h, hours, modes, power_mw, levels))
            left_h -= hours
        return pieces


@dataclass(frozen=True)
class _Store:
    power_mw: float
    energy_mwh: float
    rest_mwh: float
    efficiency: float

    def mode(self, level: float) -> int:
        if level == self.rest_mwh:
            return _REST
        if level < self.rest_mwh:
            return _UNDER if level > 0 else _EMPTY
        return _OVER if level < self.energy_mwh else _FULL

    def guess_mw(self, mode: float, at_rest_mw: float) -> float:
        """It serves as it would from its rest, if it can, and else returns at its full power."""
        if at_rest_mw or mode == _REST:
            return 0.0 if mode == (_EMPTY if at_rest_mw > 0 else _FULL) else at_rest_mw
        return self.power_mw if mode > _REST else -self.power_mw

    def hours_in_mode(self, level: float, mw: float) -> float:
        """Return the time until it is empty, full or back at its rest."""
        return (self._goal_mwh(level, mw) - level) / self._gain_mw(mw) if mw else inf

    def level_after(self, level: float, mw: float, hours: float) -> float:
        if hours >= self.hours_in_mode(level, mw) - _ROUND_OFF_H:
            return self._goal_mwh(level, mw)
        return level + self._gain_mw(mw) * hours

    def _gain_mw(self, mw: float) -> float:
        return -mw if mw > 0 else -mw * self.efficiency

    def _goal_mwh(self, level: float, mw: float) -> float:
        if mw > 0:
            return self.rest_mwh if level > self.rest_mwh else 0.0
        return self.rest_mwh if level < self.rest_mwh else self.energy_mwh


def has_random_inputs(model: Model) -> bool:
    """Tell whether anything varies but the series."""
    others = (one for one in model.inputs if one is not model.series)
    return any(not isinstance(one, FiniteInput) or len(one.probability) > 1 for one in others)


def refuse_stores(model: Model, caller: str, why: str) -> None:
    """Raise `PfdfError` for a model with stores, on behalf of a method that cannot follow them."""
    if model.stores is not None:
        cure = 'Use reliability, events, or simulate with the method "sequential"'
        raise PfdfError(f"{model.name}: {caller} cannot follow a store's energy, because {why}. {cure}")


def with_stores_in_series(model: Model, caller: str) -> Model:
    """Replay the stores through a study of series alone, so that its rows need no order. Refuse any other with stores.

    The rows are cut as the `Course` is, and hold the stores' signals too.
    """
    stores, series = model.stores, model.series
    if stores is None or stores.replayed:
        return model
    if has_random_inputs(model):
        refuse_stores(model, caller, "it draws the states of outages and other random inputs in no order")
    if series is None:
        raise PfdfError(f"{model.name}: nothing varies in time, so a store has no course; add a series or an outage")

    def signals_of(rows: Ints) -> Floats:
        signals = np.repeat(model.mean[:, None], len(rows), axis=1)
        signals[model.series_signals] = series.values[rows].T
        return signals

    course = StoreReplay(model).course(series.row_hours, signals_of)
    values = np.hstack([series.values[course.state], course.signals.T])
    into = np.rint(3600 * course.into_h).astype("timedelta64[s]")
    times = None if series.times is None else series.times[course.state] + into
    follows = ~np.isin(course.state, series.after_gaps) | (course.into_h > 0)
    joint = JointRecord(values, float(course.hours.min()), follows, (), times, series.utc, course.hours)
    names = [*series.signal_names, *[STORES_INPUT] * len(course.signals)]
    notes = []
    if lacking_mwh := float((stores.rest_mwh - course.level_mwh[:, -1]).clip(0).sum()):
        notes.append(f"The stores begin the series at rest, and end it {lacking_mwh:.4g} MWh under that.")
    return replace(
        model,
        inputs=(cyclic_input(series.name, values, joint, names)[0], *model.inputs[2:]),
        stores=replace(stores, replayed=True),
        notes=(*model.notes, *notes),
    )
