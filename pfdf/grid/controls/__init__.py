"""Whatever acts on a state. Start reading at `interface.py`.

**Inside Newton's method.** A continuous shunt that holds its own bus is a further stage of that bus's reactive limits,
so beside generators it moves once they are at a limit. Q(U), P(U) and a compensator's slope are injections that follow
one piece of their curve at a time. In the compiled flow, remote control is there too: the plants' reactive power takes
the place of the held voltage among the unknowns.

**Controls that step.** The compiled flow steps each state as soon as its voltages are sure, and iterates on. The NumPy
flow solves again the states that moved.

**In a loop round the flow.** The other controls move by the base case's sensitivities and a secant update, to ten times
the flow's tolerance. That costs several flows for each state, and a study that needs the loop takes its steps there
too. It serves:

- continuous taps and phase shifters, and continuous shunts that hold another bus or share theirs with such a control;
- a compensator's standby, and pandapower's `ContinuousTapControl`;
- remote control in the NumPy flow, in a state in which a generator cannot move its bus, where it holds a bus together
  with a continuous tap or shunt, and where a bus that is held has a plant that holds yet another.

**A state may have no solution until its controls have moved.** So one that fails is approached from the base case, in
steps of a quarter of the way down to a sixty-fourth, and the controls come to rest after each. It is unsolved only if
that fails too.

**Hunting.** A control that goes back and forth is stopped after its fourth or fifth reversal, at the step that is
nearer to its band. A generator that cannot move its remote bus, as after an outage, is stopped when its own voltage
reaches 0.8 or 1.2 p.u. Anything that still moves after 100 flows is stopped too.

**Controls that give way.** A control does nothing in a state in which its branch is out, or in which it is not in one
live island with its bus. Such a generator holds its own bus at the saved voltage, as does one at a slack bus. Three
controls stay as saved, with a note: a phase shifter on a branch where a tap changer acts, a file's shunt whose bus a
generator holds outside the shunt's band, and a compensator that holds another bus or shares its own with another
regulating unit.
"""

from pfdf.grid.controls.interface import HUNTING_CURE, Control, Controls, Move, Solved

__all__ = ["HUNTING_CURE", "Control", "Controls", "Move", "Solved"]
