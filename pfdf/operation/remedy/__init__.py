"""What the operator does about a state that violates a limit, is short of generation, or has no solution.

`operator` finds those states. `actions` lists what may move, `search` finds the cheapest moves by the linear programs
of `program`, and `ac` and `dc` give it flows and slopes.
"""
