"""Measure each limit by exact AC flows, or bound it: see docs/limits.md. `settle` calls the steps in this order.

1. `reach` solves a sample of the `widening` laws, which shows the `events` within reach and bounds the others.
2. In a smooth study, a `design_point` tilts an `additive` sum of `slopes`, and a `local_fit` gives its tail.
3. `rounds` of importance sampling measure the rest, until they have the `precision` wanted. They draw from
   `failure_modes`, which come from `starts` and `leads` and go on `learning`. A `batch` weighs the states, and their
   `exits` give the frequency, with the help of `gradients`.
4. `correction` fits the curves to the outcome.
"""
