from itertools import product

import numpy as np
import pytest
from operated_studies import hourly, star

import pfdf


@pytest.mark.parametrize("seed", range(4))
def test_adequacy_with_schedules_and_planned_outages_matches_a_walk_through_every_state(seed):
    rng, rows = np.random.default_rng(seed), 24
    pmax, mttf_h = np.array([60, 50, 40, 30, 20]), np.array([90, 40, 70, 30, 50])
    load, sun, water = rng.uniform(60, 170, rows), rng.random(rows), rng.uniform(0, 25, rows)
    out = {1: (2, 9), 2: (9, 14), 3: (5, 24), 4: (12, 13)}
    times = hourly(np.zeros(rows + 1)).index
    units = [{"rows": k + 1, "process": {"mttf_h": mttf_h[k], "mttr_h": 10}} for k in range(5)]
    units[3]["schedule"] = {"series": hourly(sun)}
    study = pfdf.Study(
        star([(10, 0, mw) for mw in pmax]),
        generator=units,
        profiles={("load", "p_mw"): hourly({6: load}), ("gen", "p_mw"): hourly({5: water})},
        planned_outage=[{"generators": k, "start": times[a], "end": times[b]} for k, (a, b) in out.items()],
    )
    capacity = np.column_stack([np.tile(pmax[:3], (rows, 1)), 30 * sun, water])
    for k, (a, b) in out.items():
        capacity[a:b, k - 1] = 0
    lole = eens = lolf = 0.0
    for up in map(np.array, product([0, 1], repeat=5)):
        chance, short = np.prod(np.where(up, mttf_h, 10) / (mttf_h + 10)), load - capacity @ up
        repairs = sum(((short > 0) & (short <= capacity[:, k])).sum() / 10 for k in np.flatnonzero(up == 0))
        lole, eens = lole + chance * (short > 0).sum(), eens + chance * short.clip(0).sum()
        lolf += chance * (repairs + ((short > 0) & (np.roll(short, -1) <= 0)).sum())
    found = pfdf.adequacy(study)
    assert (found.period_h, found.lole_h, found.eens_mwh, found.lolf) == pytest.approx((rows, lole, eens, lolf))
