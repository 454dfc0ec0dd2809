"""Every action of the remedy, in the order in which they are asked. Shedding comes last: it covers what is lacking."""

from pfdf.operation.model import Model
from pfdf.operation.remedy import loads, shifts, storage, units
from pfdf.operation.remedy.action import Action

_LISTED: tuple[type[Action], ...] = (
    units.Redispatch,
    loads.CurtailInfeed,
    shifts.PhaseShifts,
    shifts.DcLines,
    storage.Storage,
    loads.Shed,
)
# Switching has no lever: it chooses the grid on which the others act. See `Switcher`.
NAMES = (*dict.fromkeys(name for action in _LISTED for name in action.names), "switch")


def actions_of(model: Model) -> list[Action]:
    """Return the actions that have a lever in a model."""
    return [action for kind in _LISTED if len((action := kind(model)).bus)]
