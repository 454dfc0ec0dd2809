"""The part of `solve` that exact AC flows do: see docs/limits.md.

`space` lists a study's states, and `flows` solves them. Few states are all solved, by `enumeration`. Otherwise `survey`
samples what the convolution leaves out of the curves, and `limits` has each limit measured in one of two ways:

- `design_point` tilts an `additive` sum by the output's `slopes`, and a `local_fit` turns a few flows into its tail.
  `starting_points` and `stress` look for other ways to the limit.
- `settle` runs rounds: a `proposal` draws states, a `guess` picks those in doubt, and `estimate` weighs their flows.
  The `ledger` says when to stop.

Last, `correction` fits the curves to the outcome.
"""
