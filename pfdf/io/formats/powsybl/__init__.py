"""CGMES, XIIDM and UCTE files. The optional package pypowsybl parses them, and these modules read its tables.

The files of CGMES may be zipped one by one. The buses are those of powsybl's bus/breaker view, numbered from 1, and
fused where closed switches join them. The three legs of a transformer `T` are `T.1` to `T.3`.

- **The slack** is the generator at the slack terminal, or that of the first reference priority, or else the largest,
  with a note. It takes the whole imbalance, which powsybl by default spreads.
- **A generator or battery** has its targets, with the reactive limits at that active power. At 0 MW under a positive
  minimum, a generator holds no voltage. Nor does a battery that regulates another element.
- **Permanent limits** are the rating, with each end's own rated current. A limit in MW counts as one in MVA.
- **Temporary limits** are the emergency ratings: for each of the two longest durations, what both ends allow for that
  long. An end with only a permanent limit allows no more than that.
- **A boundary line** is a branch to an added bus, which draws the scheduled exchange or joins the other half of a tie
  line.
- **An HVDC line** is two generators at its set point, less the losses, even where it emulates an AC line. A DC grid of
  single nodes and converters is refused.
- **A static var compensator** is a generator, with the Mvar limits at its target voltage. Its slope and standby act
  when controls are on. On standby it gives only its fixed susceptance `b0`.
- **A phase shifter** is a control if it holds the active power of its own branch. A current limiter is held at its
  position.
"""
