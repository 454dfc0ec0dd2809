from typing import Any

from pfdf._core.heating import Heating
from pfdf._types import Floats, Ints

class Topology:
    islands: int
    island: memoryview
    def __init__(
        self, island: Ints, from_at: Ints, to_at: Ints, susceptance: Floats, shift: Floats, factors: Any
    ) -> None: ...
    def flows(self, injection: Floats) -> Floats: ...

class Dispatcher:
    output: memoryview
    injection: memoryview
    def __init__(
        self, unit_at: Ints, order: Ints, least: Floats, most: Floats, buses: int, dispatched: bool
    ) -> None: ...
    def load(self, demand: Floats, infeed: Floats, schedule: Floats, available: Floats) -> None: ...
    def shed(self, topology: Topology, step: int) -> float: ...

class Stepper:
    flows: memoryview
    hottest: memoryview
    overloaded: memoryview
    time: float
    first_shed: float
    peak_shed: float
    cascade_energy: float
    solved: int
    def __init__(self, dispatcher: Dispatcher, heating: Heating, rating: Floats, traced: int) -> None: ...
    def load(
        self,
        times: Floats,
        ambient: Floats,
        wind: Floats,
        irradiance: Floats,
        *,
        lost: Floats,
        loading: Floats,
        trace: Floats,
    ) -> None: ...
    def advance(self, now: Topology, untripped: Topology, intact: Topology, until: float) -> int: ...
