"""PSS/E cases: RAW files of revisions 29 to 35 and RAWX files, both read into tables with RAWX's names.

`NVLO` and `NVHI` are a bus's band, and the first rating is a branch's limit. Lines are rated in current with `NXFRAT`,
and transformers with `XFRRAT`. Generators count from 1 in the file's order. So do branches: the lines, then the
two-winding transformers. The first three-winding transformer is `trafo3w.1.1` to `trafo3w.1.3`, with an added star bus,
and the first system switching device is `switch.1`.

**Controls and machines.**

- A transformer with `COD` 1, a switched shunt with `MODSW` 1 or 2, and a generator with `IREG` are controls. The shunts
  wait until the taps are at rest, generators share by `RMPCT`, and load drop compensation is unused.
- A transformer with `COD` 3 is a continuous phase shifter, from `RMI` to `RMA` degrees, that holds `VMI` to `VMA` MW.
- Taps and shunts in other modes are held at their saved settings.
- An impedance correction table applies at every tap. One that reaches beyond 0.5 to 1.5 goes by angle.
- A machine gives a fixed Q, and holds no voltage, if it has `WMOD` 4, or `QT` equal to `QB` at a bus of type 2.
- A wind machine with `WMOD` 3 keeps the power factor `WPF` as its output moves. With `WMOD` 2, that power factor gives
  its limits at the saved output.
- A machine at a bus of type 1 gives its `PG` and `QG`, with a note.

**Loads.**

- At a bus with constant-current load, all three parts are a load that depends on voltage. At any other bus,
  constant-admittance load is a shunt, which a study does not vary.
- A study scales a load with `SCALE` 0 like any other, with a note.
- Distributed generation is subtracted from its load.

**The rest of the file.**

- A file with `IC` 1 is read as a whole case if it has a swing bus and a machine, and is otherwise refused.
- Where open substation switches cut a bus in parts, each further part is an added bus.
- Equipment out of service at a bus that the file lacks is left out with a note. The other rows keep their numbers.
- Owners, transfers, multi-section groups and ratings 4 to 12 are unused.
- These are refused when in service: multi-terminal DC lines, induction machines, GNE devices, and FACTS devices in
  modes 4 to 8.

**DC lines and FACTS devices.** Each converter is a generator, such as `dcline.1.from`, `vsc.1.to` or `facts.1`, whose
active power is the same in every state of a study.

- A two-terminal line carries `SETVL` at the scheduled DC voltage, with the losses of the line and the bridges. Its
  reactive power is fixed, as below.
- A VSC line has `DCSET` at one end, and that with all losses at the other. It holds `ACSET` within `MINQ` and `MAXQ`,
  or a power factor.
- The shunt part of a FACTS device holds `VSET`, within `SHMX` times the saved voltage. In mode 1 its series part
  carries `PDES` from bus to bus, and `QDES` arrives. In modes 2 and 3 that part is a branch.

A line-commutated bridge with the no-load voltage V0, the firing or extinction angle a, and the overlap u has

    V = V0 cos a - 3 X I / pi = V0 (cos a + cos(a + u)) / 2
    Q / P = (2 u + sin 2a - sin 2(a + u)) / (cos 2a - cos 2(a + u))

pfdf takes V0 from the saved tap and bus voltage, and so gets the Mvar of a solved case. Commutating capacitors are left
out. If the angle then lies beyond its limits, the case was not solved, and a note says so. The converter then draws the
most that it can, at the power factor `(cos ANMX + cos 60°) / 2`, as powsybl assumes too. That can be twice a solved
case's Mvar or more, so solve the case before you export it.
"""
