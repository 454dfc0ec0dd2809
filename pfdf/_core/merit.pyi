from pfdf._types import Bools, Floats, Ints

class Dispatcher:
    def __init__(
        self, rows: Ints, scheduled: int, pmin_mw: Floats, always: Bools, supply_mw: Floats, loss_share: float
    ) -> None: ...
    def dispatch(self, power: Floats, drawn: Floats, outcome: Floats) -> None: ...
