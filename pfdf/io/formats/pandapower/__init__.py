"""pandapower networks, read from their tables by the models that pandapower documents, and without importing it.

The models are those of `runpp` with its defaults. Unlike `pandapower.from_json`, pfdf does not import the modules or
build the classes that a JSON file names. Files of pandapower 1 and 2 are read too, and their kW are converted.

**Tables.**

- A `bus` has `min_vm_pu` and `max_vm_pu` as its band. One that no reference bus reaches is isolated.
- A `line`, `trafo` or `impedance` is a branch, with its tap changers at their positions and its characteristic table or
  spline applied. A `trafo3w` is three, such as `trafo3w.0.hv`, `.mv` and `.lv`, and a star bus numbered after yours.
- A `load`, `motor` or `asymmetric_load` adds to its bus's load, times `scaling` and summed over the phases,
  with a warning if they differ.
- A `shunt` or `ward` adds to its bus's shunt and load. An `xward` also has a generator on an added bus behind a branch,
  both named like `xward.0`.
- An `ext_grid` or `gen` is a generator that holds the voltage. An `ext_grid` or a `slack` makes a reference bus.
- An `sgen`, `asymmetric_sgen` or `storage` is a generator of fixed P and Q. Charging storage has a negative output.
  With reactive limits on, an `sgen` keeps within its own. A capability curve gives the limits at the saved power.
- A `dcline` is two fixed generators, such as `dcline.0.from` and `dcline.0.to`.
- A closed `switch` between buses fuses them under the lowest index, with all the load and the narrowest band. The other
  indices still name that bus. With `z_ohm` the switch is a branch.
- An open `switch` at a branch takes it out of service. What the branch still draws is a shunt at its other end.
- These are refused when in service: `svc`, `ssc`, `tcsc`, `vsc` and the DC grid, an `impedance` that differs by
  direction, and two controllers that contradict each other.

**Ratings.** With `rating_basis = "current"`, loading is pandapower's `loading_percent`. Otherwise a line's rating is
`sqrt(3) * vn_kv * max_i_ka * df * parallel` MVA, and a transformer's `sn_mva * df * parallel`. On either basis the
rating is multiplied by `max_loading_percent / 100` where that is given. An `impedance` has no rating.

**Controllers.**

- `DiscreteTapControl` and `ContinuousTapControl` are tap changers, and the second keeps its own step and `tol`. The
  transformer needs `tap_changer_type`, `tap_min` and `tap_max`.
- SimBench's columns `autoTap`, `autoTapSide` and `autoTapSetp` make a tap changer that holds its set point to half a
  step.
- `DiscreteShuntController` is a switched shunt.
- `DERController` on an `sgen` is an inverter, and a profile if it has a `p_profile`. Every `q_model` is read but
  `QModelCosphiVCurve`. One with a `pqv_area` or a `saturate_sn_mva` stays as saved, with a note. pandapower's JSON
  keeps only the name of a `q_model`, so pass the net itself to `read_network`, or give the curve in the study.
- `ConstControl` with a `DFData` is a profile, over the times that all data sources share. It may set `p_mw`, `q_mvar`,
  `scaling` or `in_service` of a `load`, `sgen`, `storage` or `gen`; `vm_pu` of a `gen` or `ext_grid`; or `in_service`
  of a `line` or `trafo`.
- Any other controller does nothing. Its element is held as saved, with a note.

**Dispatch.** As in `runopp`, a merit order leaves a `gen` or `sgen` at its `p_mw` unless it is `controllable`, which a
`gen` is by default and an `sgen` is not. To dispatch it all the same, name it in the study's `costs`. An `sgen` or
`storage` without a cost is infeed at its own power. Loads, storage and DC lines are never dispatched.

**Loads that depend on voltage.** As in `runpp`, a bus takes the plain mean of its loads' shares. `runpp` also applies
them to the static generators and storage at that bus. pfdf keeps those at constant power, and notes the bus.

**Options.** Of `net.user_pf_options`, pfdf follows `trafo_model`, `trafo3w_losses`, `switch_rx_ratio`,
`neglect_open_switch_branches`, `calculate_voltage_angles` and `voltage_depend_loads`. It refuses `tdpf`,
`consider_line_temperature` and `enforce_p_lims`, and notes the rest. Reactive limits and balancing are set in the
study.
"""
