"""The walk of an outage whose failure rate follows the series as it is played."""

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.processes.storms import StormLaw


def storm_walk(
    law: StormLaw, time_h: Floats, rows: Ints, firsts: Ints, into_h: Floats, rng: np.random.Generator
) -> tuple[Floats, Ints]:
    """Return when the element enters which state: 0 for out, and 1 for in service.

    The ``rows`` begin at the times ``time_h``, which end with the end of the last. The play jumps at those that are
    ``firsts``, some hours into their row, and there the element is drawn anew. It fails when its failure rate, summed
    over time, has reached an exponential draw.
    """
    exposure = np.append(0.0, np.cumsum(law.factor[rows] * np.diff(time_h))) / law.mttf_h
    now, end = time_h[firsts], time_h[np.append(firsts[1:], len(rows))]
    works = rng.random(len(firsts)) >= law.chance(rows[firsts], into_h)
    times, states = [], []
    while len(now):
        times.append(now)
        states.append(works)
        draw = rng.standard_exponential(len(now))
        failure = np.interp(np.interp(now, time_h, exposure) + draw, exposure, time_h, right=np.inf)
        now = np.where(works, failure, now + draw * law.mttr_h)
        going = now < end
        now, end, works = now[going], end[going], ~works[going]
    order = np.argsort(every := np.concatenate(times), kind="stable")
    return every[order], np.concatenate(states)[order].astype(np.intp)
