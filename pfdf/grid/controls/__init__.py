"""Whatever acts on a state. Start reading at `interface.py`."""

from pfdf.grid.controls.interface import HUNTING_CURE, Control, Controls, Move, Solved

__all__ = ["HUNTING_CURE", "Control", "Controls", "Move", "Solved"]
