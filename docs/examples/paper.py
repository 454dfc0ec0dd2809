"""Zhu, Zhang and Chen 2018, section VI-A: the analytic curves against a simulation, beside the paper's Table 2."""

import numpy as np
from matplotlib import pyplot

import pfdf

KINDS = {"vm": "Voltage magnitude", "p": "Active flow", "q": "Reactive flow"}
FIGURES = ["probability", "frequency", "duration_below", "duration_above"]
TABLE_2 = {
    "vm": [0.00142, 0.04082, 0.07394, 0.13855],
    "p": [0.00009, 0.0018, 0.00481, 0.00397],
    "q": [0.00304, 0.03975, 0.12154, 0.15451],
}

study = pfdf.load_study("rts79")
result = pfdf.solve(study, outputs=list(KINDS))
check = pfdf.simulate(study, method="sequential", years=2, rng=1, outputs=list(KINDS))
pfdf.plot_curve(result, "vm:3", above=1.05, check=check).savefig("paper-voltage.png", dpi=80)
voltage = result["vm:3"]
print(8760 * voltage.probability(above=1.05), 8760 * voltage.frequency(above=1.05), voltage.duration(above=1.05))

errors = pfdf.compare(result, check).summary[[f"ansse_{name}" for name in FIGURES]]
print(errors.to_string())

figure, panels = pyplot.subplots(1, 3, figsize=(11, 3.4), sharey=True, layout="constrained")
at = np.arange(len(FIGURES))
for axes, (kind, title) in zip(panels, KINDS.items(), strict=True):
    axes.plot(at, TABLE_2[kind], "s", color="0.5", label="The paper's Table 2")
    axes.plot(at, errors.loc[kind], "o", label="pfdf")
    axes.set(title=title, yscale="log", xmargin=0.15)
    axes.set_xticks(at, [name.replace("_", "\n") for name in FIGURES])
    axes.grid(axis="y", color="0.9")
panels[0].set_ylabel("ANSSE against a simulation")
panels[0].legend()
figure.savefig("paper-errors.png", dpi=80)
