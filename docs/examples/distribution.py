"""A rural 20 kV grid from SimBench: its year, its room for solar power and for firm load, its SAIDI, and chargers."""

import numpy as np
import simbench

import pfdf

net = simbench.get_simbench_net("1-MV-rural--0-sw")
year = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
study = pfdf.Study(
    pfdf.read_network(net),
    name="rural",
    profiles=year | {"start": "2016-01-01", "step_h": 0.25},
    rating_basis="current",
)

# Every quarter of an hour, on the exact AC flow.
result = pfdf.solve(study, outputs=["vm", "loading"])
limits = result.violations()
print(limits.head(3)[["output", "side", "limit", "hours_per_year", "events_per_year", "duration_h"]])
pfdf.plot_curve(result, limits.output[0]).savefig("distribution-voltage.png", dpi=80)

# A new plant with one of the grid's own solar profiles, at each bus in turn.
sun = net.profiles["renewables"]["PV3"].to_numpy()
capacity = pfdf.hosting_capacity(
    study,
    buses=[bus for bus in study.network.buses.number if net.bus.vn_kv[bus] == 20],
    process={"series": sun / sun.max()},
    max_hours_per_year=50,
    added_only=True,
)
print(capacity.sort_values("capacity_mw").iloc[[0, len(capacity) // 2, -1]][["bus", "capacity_mw", "output"]])
print(capacity.groupby(capacity.output.str.partition(":")[0]).capacity_mw.agg(["count", "min", "median", "max"]))

pfdf.plot_planning(capacity, study=study).savefig("distribution-capacity.png", dpi=90)

# A new load at the end of a feeder. It is firm if it still fits with the head of either half of its ring out.
switched = study.replace(remedy={"actions": ["switch"]})
for outages in (False, ["branch line.0", "branch line.36"]):
    room = pfdf.hosting_capacity(switched, [47], load=True, max_hours_per_year=50, added_only=True, outages=outages)
    print(room[["bus", "capacity_mw", "outage", "output", "side"]])

# Faults on the cables, at an illustrative 0.02 a year for each km, with and without the open points.
in_service = study.network.branches.in_service
cables = [
    {"rows": [f"line.{k}"], "process": {"mttf_h": 8760 / (0.02 * km), "mttr_h": 12}}
    for k, km in net.line.length_km.items()
    if in_service[study.network.branches.label.index(f"line.{k}")]
]
for keys in ({"open_points": []}, {}):
    found = pfdf.reliability(study.replace(branch=cables, remedy={"switching_h": 1, **keys}), max_states=4000)
    print(f"SAIFI {found.saifi:.3f}, SAIDI {found.saidi_h:.3f} h, {found.eens_mwh:.2f} MWh not supplied")
print(found.causes[found.causes.eens_mwh > 0])

# Charging parks of 0.5 MW at an unknown share of the substations. Each runs for four hours, from between 15 and 19 h.
hour = np.arange(len(sun)) // 4 % 24
parks = [1.0 * ((hour >= start) & (hour < start + 4)) for start in range(15, 20)]
table = pfdf.uptake(study, p_mw=-0.5, process=parks, shares=[0.2, 0.4, 0.6], placements=100)
new = table[(table.chance > 0) & (table.base_hours_per_year == 0)]
first = new.groupby(["share", new.output.str.partition(":")[0]]).head(1)
print(first[["share", "output", "chance", "median_hours_per_year", "reinforce_order"]])
pfdf.plot_planning(table).savefig("distribution-uptake.png", dpi=80)
