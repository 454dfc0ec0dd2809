"""One set of inputs for a study and its options, so that each state of it is a state of them all.

An input that two studies have under one name and with one law is the same input. Any other is independent of the rest,
such as the outage of a new line. The series play the same row.
"""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.errors import PfdfError
from pfdf.operation.model import Model
from pfdf.operation.stores import Offer
from pfdf.planning.replay import with_inputs
from pfdf.processes.frames import Frame
from pfdf.processes.inputs import CopulaInput, FiniteInput, Input
from pfdf.study.study import Study

# Two distributions are the same if they agree at these normal scores.
_SCORES = np.linspace(-6, 6, 97)
_RULE = "An option may add a series or drop one, but is compared on the study's own hours."


class CommonInputs:
    """``model`` is the first model with the inputs of them all. Those that it lacked move nothing in it."""

    def __init__(self, models: Sequence[Model]) -> None:
        self._models = models
        inputs = list(models[0].inputs)
        places = [[_place(one, inputs) for one in model.inputs] for model in models]
        self.model = with_inputs(models[0], inputs[len(models[0].inputs) :])
        starts = self.model.starts
        # A series is read from each model's own table, so its signals only hold their places here.
        self._signals = [
            np.array(
                [starts[k] + j if not _is_series(one) else 0 for k, one in pairs for j in range(one.width)], np.intp
            )
            for pairs in (zip(own, model.inputs, strict=True) for own, model in zip(places, models, strict=True))
        ]

    def signals_of(self, number: int, signals: Floats, rows: Ints) -> Floats:
        """Return one model's signals, from the common ones and the rows of the series. Its stores are idle."""
        model, own = self._models[number], signals[self._signals[number]]
        if model.series is not None:
            own[model.series_signals] = model.series.values[rows].T
        if stores := model.stores:
            never = np.zeros((len(stores), 1), dtype=bool)
            own[stores.signals] = Offer.to_serve(stores.power_mw, never, never).signals()
        return own


def check_series(study: Study, options: Mapping[str, Study]) -> None:
    """Refuse an option whose series cover other times, or take the place of the study's."""
    first, clock, known = "the study", study._model.series, set(_fingerprints(study._keys))
    for name, option in options.items():
        if (series := option._model.series) is None:
            continue
        if clock is None:
            first, clock = f'option "{name}"', series
        start = f'{study._model.name}: option "{name}" has different series'
        if not (_equal(series.times, clock.times) and _equal(series.row_hours, clock.row_hours)):
            raise PfdfError(f"{start}: they have {_span(series)}, and those of {first} {_span(clock)}. {_RULE}")
        own = set(_fingerprints(option._keys))
        if own - known and known - own:
            raise PfdfError(f"{start}: other values take the place of one of the study's. {_RULE}")


def _place(one: Input, inputs: list[Input]) -> int:
    """Return the position of an input among the common ones, to which it is added if it is new."""
    for k, other in enumerate(inputs):
        if (_is_series(one) and _is_series(other)) or (one.name == other.name and _same_law(one, other)):
            return k
    inputs.append(one)
    return len(inputs) - 1


def _is_series(one: Input) -> bool:
    return isinstance(one, FiniteInput) and one.cycle_h is not None


def _same_law(one: Input, other: Input) -> bool:
    if one is other:
        return True
    if isinstance(one, FiniteInput) and isinstance(other, FiniteInput):
        if not (_equal(one.values, other.values) and _equal(one.probability, other.probability)):
            return False
        if not _equal(*(None if own.storm is None else own.storm.factor for own in (one, other))):
            return False
        if one.flux is None or other.flux is None:
            return one.flux is other.flux
        return not (one.flux - other.flux).count_nonzero()
    if isinstance(one, CopulaInput) and isinstance(other, CopulaInput):
        if not (_equal(one.factor, other.factor) and _equal(one.mean, other.mean)):
            return False
        scores = np.tile(_SCORES, (len(one.marginals), 1))
        return _equal(one.signals(scores), other.signals(scores))
    return False


def _equal(one: np.ndarray | None, other: np.ndarray | None) -> bool:
    return one is other if one is None or other is None else np.array_equal(one, other)


def _span(series: FiniteInput) -> str:
    start = "" if series.times is None else f" from {np.datetime64(series.times[0], 'm')}"
    return f"{len(series.values):,} rows over {series.cycle_h:,.7g} h{start}"


def _fingerprints(value: Any, key: str = "") -> Iterator[int]:
    """Yield a checksum of each series among a study's keys."""
    if isinstance(value, Frame):
        yield from (zlib.crc32(column.tobytes()) for column in value.shapes.T)
    elif key == "series":
        yield zlib.crc32(np.asarray(getattr(value, "values", value), dtype=float).tobytes())
    elif isinstance(value, dict):
        for name, item in value.items():
            yield from _fingerprints(item, name)
    elif isinstance(value, list):
        for item in value:
            yield from _fingerprints(item)
