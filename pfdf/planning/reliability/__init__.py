"""Composite reliability: the load that is lost in spite of the remedy.

`estimate` has the public function. `outcomes` solves states, `proposal` says where to draw them, and `figures` adds
them up.
"""
