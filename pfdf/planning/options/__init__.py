"""What each of some changes to a study saves.

`common` gives all the studies one set of inputs, `outcomes` solves a state in each, and `sample` averages over the
states. `stores` adds what stores do. `worth` turns the savings into money over time, and
`compare` makes the table.
"""
