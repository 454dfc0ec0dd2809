from pfdf._types import Floats, Ints

class Heating:
    temperature: memoryview

class LinearHeating(Heating):
    def __init__(self, *, critical: Floats, heating: Floats, cooling: Floats) -> None: ...

class Ieee738Heating(Heating):
    def __init__(
        self,
        *,
        critical: Floats,
        maximum: Floats,
        joule: Floats,
        joule_slope: Floats,
        warming: Floats,
        diameter: Floats,
        emissivity: Floats,
        absorptivity: Floats,
        kind: Ints,
        density: float,
        direction: float,
    ) -> None: ...
