"""The IEEE RTS with a merit order and outages: from the table of limits to the outage behind it, and a check."""

import pandas as pd
from pypower.api import case24_ieee_rts

import pfdf

pd.set_option("display.width", 120, "display.max_columns", None, "display.precision", 4)

# A year of loads and wind, and the failure rates of every unit and branch. PYPOWER's case has the units' costs.
costs = {row: list(cost[4:]) for row, cost in enumerate(case24_ieee_rts()["gencost"], start=1)}
study = pfdf.load_study("rts79-measured").replace(
    balance={"mode": "merit_order", "costs": costs, "loss_percent": 2},
    limit={"buses": "all", "vmin_pu": 0.95, "vmax_pu": 1.1},
)

result = pfdf.solve(study, outputs=["vm", "loading", "shed"])
worst = result.violations().head(7)
print(worst[["output", "element", "side", "hours_per_year", "events_per_year", "duration_h", "expected_excess"]])
pfdf.plot_grid(result).savefig("transmission-grid.png", dpi=80)

# Which branch's outage is behind each of these rows?
outages = pfdf.contingencies(study, outages="branches")
behind = outages.merge(worst[["output", "side"]]).sort_values("risk_share", ascending=False).drop_duplicates("output")
print(behind[["output", "outage_element", "hours_per_year", "intact_hours_per_year", "risk_share"]])
pfdf.plot_planning(outages).savefig("transmission-outages.png", dpi=80)

# The same limits from simulated years, on a separate AC flow.
check = pfdf.simulate(study, method="sequential", years=20, rng=1, outputs=list(worst.output.unique()))
both = worst[["output", "side"]].merge(pfdf.compare(result, check).limits)
print(both[["output", "probability", "check_probability", "probability_noise", "beyond_noise"]])
