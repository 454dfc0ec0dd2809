"""The key ``controls``, and the registry of the tables that set a study's controls."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any, NamedTuple

from pfdf._words import Assumption
from pfdf.grid.circuit import build_circuit, fixed_q_note
from pfdf.grid.controls import Control, Controls
from pfdf.grid.controls.choice import KINDS, Choice, active_controls, chosen_kinds, enabled_controls, in_words
from pfdf.grid.network import Network
from pfdf.processes.tables import Table
from pfdf.study.compensators import read_compensators
from pfdf.study.elements import Elements
from pfdf.study.inverters import drop_replaced_q, read_inverters
from pfdf.study.phase_shifters import read_phase_shifters
from pfdf.study.set_points import read_set_points
from pfdf.study.voltage_controls import read_remote, read_shunts, read_taps
from pfdf.study.wiring import Wiring


class _Equipment(NamedTuple):
    """A table's key, the field of `Network` that it changes, and its reader, which is told if the file's own act."""

    key: str
    field: str
    read: Callable[[list[Table], Network, bool], tuple[Any, ...]]


# The controls that a network's file can have too, by the word for them in the key ``controls``.
_EQUIPMENT = {
    "taps": _Equipment("tap_changer", "_tap_changers", read_taps),
    "shunts": _Equipment("switched_shunt", "_switched_shunts", read_shunts),
    "remote": _Equipment("remote_control", "_remote_controls", read_remote),
    "phase_shifters": _Equipment("phase_shifter", "_phase_shifters", read_phase_shifters),
    "inverters": _Equipment("inverter", "_inverters", read_inverters),
    "compensators": _Equipment("compensator", "_compensators", read_compensators),
}
# The controls that only a study has, by their table's key. They act whatever ``controls`` says, after the others.
OWN_CONTROLS: dict[str, Callable[[list[Table], Network, Wiring, Choice], Control]] = {
    "voltage_set_point": read_set_points,
}
_EQUIPMENT_KEYS = ("controls", *(one.key for one in _EQUIPMENT.values()))
CONTROL_KEYS = (*_EQUIPMENT_KEYS, *OWN_CONTROLS, "carry_positions")
IDLE_ON_DC = Assumption(
    "The study's controls do not act on the DC flow: no tap, shunt or inverter responds, and no phase shifter holds "
    'its flow. Set flow = "ac" in [remedy] for them.'
)


def read_controls(top: Table, elements: Elements) -> tuple[Controls | None, list[str]]:
    """Return the controls that act in a study, or None, and notes. Faults are recorded in ``top``."""
    if (network := elements.network) is None:
        return None, []
    choice = _choose_equipment(top, network, elements)
    for key, read in OWN_CONTROLS.items():
        if tables := top.entries(key):
            with top.catching():
                choice.controls = choice.controls.plus(read(tables, network, elements.wiring, choice))
    if not elements.reactive_limits and (note := fixed_q_note(network, list(choice.set_by))):
        choice.notes.insert(0, note)
    return choice.controls or None, choice.notes


def _choose_equipment(top: Table, given: Network, elements: Elements) -> Choice:
    """Without the key ``controls``, only the equipment that the study's own tables set acts."""
    if not any(key in top for key in _EQUIPMENT_KEYS):
        return Choice(notes=_left_off(given, given, ()))
    kinds, faults = KINDS, len(top.problems)
    with top.catching():
        kinds = chosen_kinds(top.get("controls", True))
    changes: dict[str, Any] = {
        field: read(top.entries(key), given, "controls" in top) for key, field, read in _EQUIPMENT.values()
    }
    network = replace(given, **changes)
    notes = [
        f'[[{one.key}]] has no effect, since controls leaves out "{kind}".'
        for kind, one in _EQUIPMENT.items()
        if one.key in top and kind not in kinds
    ]
    notes += _left_off(given, network, kinds)
    choice = Choice()
    if not kinds or len(top.problems) > faults:
        return replace(choice, notes=notes)
    with top.catching():
        insisted = [shunt for shunt in network._switched_shunts if shunt not in given._switched_shunts]
        choice = active_controls(network, build_circuit(network), kinds, insisted)
    for problem in choice.problems:
        top.fail(problem)
    if "inverters" in kinds:
        notes += drop_replaced_q(elements, network._inverters)
    return replace(choice, notes=[*notes, *choice.notes, _summary(top, choice, network)])


def _left_off(given: Network, changed: Network, kinds: Collection[str]) -> list[str]:
    """Note the controls that the file has, and that do not act once the study has ``changed`` it."""
    acting = {kind: own if kind in kinds else set() for kind, own in enabled_controls(changed).items()}
    if not (off := in_words({kind: len(own - acting[kind]) for kind, own in enabled_controls(given).items()})):
        return []
    cure = "controls = true at the top of the study switches them on"
    return [Assumption(f"Controls of {given.source} are off, and stay as saved: {off}. The key {cure}.")]


def _summary(top: Table, choice: Choice, network: Network) -> str:
    if not choice.controls:
        return f"Controls are on, but neither {network.source} nor the study has any that can act."
    start = "" if top.content.get("carry_positions") else ", from their saved settings in every state"
    return f"Controls that act{start}: {in_words(choice.counts)}."
