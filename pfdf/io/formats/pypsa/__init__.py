"""PyPSA networks with their series. The optional package pypsa reads the files and works out the impedances.

The tables hold the first snapshot, as `Network.pf` solves it, and the series become the profiles of a study. Buses
count from 1 unless all their names are numbers. Given the file alone, `pfdf init` writes a study that follows the
dispatch of an optimised network, or a merit order if there is none.

**A generator has an output and a capacity.** `adequacy` and a merit order use the capacity, which is `p_nom * p_max_pu`
in each snapshot. An optimised network has its optimised `p_nom`.

- With `p_set`, or with `p_min_pu` equal to `p_max_pu`, it gives that. It does so under a merit order too, as in
  `optimize`. A series of `p_set` is also its capacity.
- With no `p_set` in an optimised network, it gives its optimised dispatch, and a merit order dispatches it anew. If all
  units have a `p_set`, as after copying the dispatch there, a merit order dispatches them all anew.
- With no `p_set`, a series of `p_max_pu`, and a cost of at most 1 or the slack's, it gives all that it has available.
  Any other unit with no `p_set` gives 0. A merit order dispatches both.
- With `p_min_pu` above 0 it must run, unless it is `committable`.
- With a `p_nom` of 0 it has no capacity. If no generator has a `p_nom`, their capacities are unknown.
- Its marginal cost may be linear, quadratic or piecewise. A series of costs is held at its mean.

**Series.**

- Those of `p_set` and `q_set` are profiles of `load`, `gen` and `storage`. NaN in a load is a gap. NaN in any other
  `p_set` is the optimised dispatch, or else counts as if there were no `p_set`.
- The rating in each snapshot is `s_nom * s_max_pu`, unless a `[[limit]]` gives another. An `s_nom` of 0 is no limit,
  and an `s_max_pu` of 0 leaves 0.1%.
- `v_mag_pu_set`, `phase_shift` and an optimised shift are followed in each snapshot. The table of branches, and so a
  cascade, has the mean shift.
- The snapshot weightings of `generators` are the lengths of the rows. If all are equal, the dates give the step.

**The rest of the network.**

- A link or a process is a generator at each AC bus, such as `link.hvdc.0`. It follows `p_set` or the optimised flow,
  with its efficiency and delay.
- A storage unit or a store is a generator that follows `p_set` or the optimised dispatch. A merit order moves neither
  these nor links.
- If no generator has the control `"PV"`, only the slack holds a voltage. If the first or the heaviest snapshot then has
  no solution, every generator holds its bus, with a note.
- In an island that only links or storage feed, the first bus is a slack, as in PyPSA.
- Buses of other carriers are left out with a note, unless they have lines and are not DC. `electricity` counts as AC.
- Unit commitment, ramps, energy and global constraints, series of `p_min_pu` and angle limits are left out, with a
  note. An optimised dispatch has them in it.
- One scenario or investment period is read, with the assets that exist in it. Several are refused, and the message
  gives the call that picks one.
"""
