"""A rural 20 kV grid from SimBench: from its year to a map of the solar power that each bus can take."""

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
