"""The states of a search that are not done: the rows of their programs, and how far their levers may step."""

from dataclasses import dataclass, fields

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.operation.remedy.program import NO_COLUMN
from pfdf.operation.remedy.rows import UNUSED

ROUND_OFF_MW = 5e-7
# Late in a search, every lever's longest step shrinks by this factor in each round.
_SHRINKING = 0.7
# A lever that goes on in one direction, as far as it may, has its longest step lengthened by this factor.
_GROWTH = 1.5
# So many violated limits join a program in one round, the worst first. Removing those often removes the others.
_NEW_ROWS = 12
# A tangent is kept if the circle has fallen away from it by these shares of the rating and of the overload.
_LEAST_BEND, _BEND_OF_OVERLOAD = 1e-4, 0.3


@dataclass(eq=False)
class Going:
    """The states that are not done. The last axis of every array runs over them.

    Attributes
    ----------
    number
        Each one's place among all the states.
    step, reach
        Each lever's last step, and the longest that the next may be.
    listed, basis, worth
        The rows of each state's program, its last basis, and the last worth of each rated branch.
    angle, kept
        For a row of a branch, the angle of its MVA, and whether it stays there as a tangent of an earlier round.
    given_up, just_gave_up
        The limits that no setting can meet, and whether the last program has added to them.
    settled
        Whether the settings are the cheapest, should they prove to be within the limits.
    """

    number: Ints
    origin: Floats
    least: Floats
    most: Floats
    setting: Floats
    step: Floats
    reach: Floats
    factor: Floats
    imbalance_mw: Floats
    listed: Ints
    basis: Ints
    angle: Floats
    kept: Bools
    worth: Floats
    given_up: Bools
    just_gave_up: Bools
    settled: Bools

    def take(self, states: Ints) -> "Going":
        return Going(*(getattr(self, field.name)[..., states] for field in fields(self)))

    def keep_tangents(self, angle: Floats, violation: Floats) -> None:
        """Keep the tangent along which a branch has slid into an overload, and drop those that no longer bind.

        With a single tangent, the MW of a branch that is full of Mvar would swing from side to side without end.
        ``angle`` is that of each listed row now, and ``violation`` has every row's share beyond its limit.
        """
        binds = self.basis != NO_COLUMN
        self.listed[self.kept & ~binds & binds.any(axis=0)] = UNUSED
        overload, bend = np.take_along_axis(violation, self.listed, axis=0), 1 - np.cos(angle - self.angle)
        slid = ~self.kept & (overload > 0) & (bend > np.maximum(_LEAST_BEND, _BEND_OF_OVERLOAD * overload))
        self.listed = np.vstack([self.listed, np.where(slid, self.listed, UNUSED)])
        self.basis = np.vstack([self.basis, np.full(slid.shape, NO_COLUMN)])
        self.angle = np.vstack([self.angle, self.angle])
        self.kept = np.vstack([self.kept, slid]) & (self.listed != UNUSED)

    def add_rows(self, violation: Floats) -> None:
        """List the worst rows that are violated, and all that are infinitely so. ``violation`` is overwritten."""
        slot, state = np.nonzero((self.listed != UNUSED) & ~self.kept)
        violation[self.listed[slot, state], state] = 0.0
        used = (self.listed != UNUSED).sum(axis=0)
        state, row = np.nonzero(violation.T > 0)
        order = np.lexsort((-violation[row, state], state))
        state, row = state[order], row[order]
        rank = np.arange(len(state)) - np.searchsorted(state, state)
        new = np.isinf(violation[row, state]) | (rank <= np.maximum(_NEW_ROWS, used[state] // 2))
        slot = (used[state] + rank)[new]
        size = max(slot.max(initial=0) + 1, used.max())
        used_first = np.argsort(self.listed == UNUSED, axis=0, kind="stable")[:size]
        for name, blank in (("listed", UNUSED), ("basis", NO_COLUMN), ("angle", 0.0), ("kept", False)):
            own = np.take_along_axis(getattr(self, name), used_first, axis=0)
            setattr(self, name, np.pad(own, ((0, size - len(own)), (0, 0)), constant_values=blank))
        self.listed[slot, state[new]] = row[new]

    def held_back(self, setting: Floats) -> Bools:
        """Mark the levers that go as far as their reach lets them."""
        at_reach = np.abs(setting - self.setting) >= self.reach * (1 - 1e-6)
        return at_reach & (setting > self.least + ROUND_OFF_MW) & (setting < self.most - ROUND_OFF_MW)

    def limit_steps(self, step: Floats, held_back: Bools, missing: Bools, close: Bools, late: bool) -> None:
        """Set each lever's reach, by the step that it is about to take."""
        size = np.abs(step)
        onward = step * self.step
        reach = np.where(held_back & (onward >= 0), self.reach * np.where(missing, 2, _GROWTH), self.reach)
        turned = onward < -(ROUND_OFF_MW**2)
        reach[turned] = np.minimum(reach, np.maximum(size, np.abs(self.step)) / 2)[turned]
        longest = size.max(axis=0) * np.where(close, 0.25, _SHRINKING)
        self.reach = np.where((close | (late & ~missing)) & (longest > 0), np.minimum(reach, longest), reach)
