"""The controls that move in steps, as the tables from which the compiled flow moves them itself."""

from dataclasses import dataclass

import numpy as np

from pfdf._types import Bools, Complexes, Floats, Ints

# Controls that still move after this many flows are stopped and reported. It lets a tap changer cross its whole range
# while continuous controls follow; more would only cost time on those that never settle.
MOST_ROUNDS = 100
# A control that has turned round this often is hunting. Fewer would stop some that overshoot while others still
# move, and would settle; each one more costs a flow in every state that hunts.
MOST_REVERSALS = 4
# A voltage or a flow this close to its band is in it, so that the flow's tolerance does not decide a step.
BAND_TOLERANCE_PU = 1e-7


@dataclass(frozen=True, eq=False, kw_only=True)
class Ladders:
    """Each ladder has a run of rungs, which are numbered through all of them.

    Attributes
    ----------
    branch, own_bus
        Its branch, or -1 for a shunt, and the bus where it stands.
    held_bus, holds_flow, band
        It keeps that bus's voltage, or the active power that enters its branch there, within two values in p.u.
    direction, waits
        1 if a higher rung raises what it holds, or else -1; and whether it moves only while the others are at rest.
    start
        Ladder ``k`` has the rungs from ``start[k]`` up to ``start[k + 1]``.
    setting, change
        Each rung's setting, rising, and what it adds to the branch's four admittances. A shunt's is the first.
    next_rung
        Rungs by 2: the one below and the one above, or -1.
    """

    branch: Ints
    own_bus: Ints
    held_bus: Ints
    holds_flow: Bools
    band: Floats
    direction: Ints
    waits: Bools
    start: Ints
    setting: Floats
    change: Complexes
    next_rung: Ints

    def __len__(self) -> int:
        return len(self.branch)

    def rungs(self, settings: Floats) -> Ints:
        """Return the rungs of some settings, ladders by states."""
        rungs = np.empty(settings.shape, dtype=np.intp)
        for k, (first, stop) in enumerate(zip(self.start[:-1], self.start[1:], strict=True)):
            rungs[k] = first + self.setting[first : stop - 1].searchsorted(settings[k])
        return rungs
