"""The states of a study, and exact AC flows in them.

`space` lists the states, a `mixture` of laws on their `cells` draws them, `moves` leave them, and `flows` solves them.
Whole curves come from an `enumeration` of every state, or from the `tally` of a `survey`.
"""
