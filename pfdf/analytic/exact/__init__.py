"""The part of `solve` that exact AC flows do: see docs/limits.md.

`space` lists a study's states, and `flows` solves them. Few states are all solved, by `enumeration`. Otherwise `survey`
samples what the convolution leaves out of the curves, and `settle` measures each limit in rounds: a `proposal` draws
states, a `guess` picks those in doubt, and `estimate` weighs their flows. The `ledger` says when to stop, and
`correction` fits the curves to the outcome.
"""
