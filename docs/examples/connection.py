"""A data centre asks to connect to the IEEE RTS: what does it cost a year, at which bus, and what would help?"""

import pandas as pd

import pfdf

pd.set_option("display.width", 120, "display.max_columns", None, "display.float_format", "{:,.0f}".format)

# The hourly load, with every unit and branch able to fail. The ratings are cut to 80%, so that the network matters.
ratings = [{"branches": "all", "rating_scale": 0.8}]
today = pfdf.load_study("rts79-composite").replace(
    limit=ratings, remedy={"flow": "dc", "lost_load_per_mwh": 10_000, "down_per_mwh": 5}
)


def with_data_centre(bus):
    """A steady 120 MW is an injection with a negative sign."""
    return today.replace(injection={"bus": bus, "p_mw": -120})


studies = {"today": today, "at bus 14": with_data_centre(14), "at bus 18": with_data_centre(18)}
found = {name: pfdf.reliability(study, relative_error=0.02) for name, study in studies.items()}

# Which rating costs most with the data centre at bus 14? Raise that one by 100 MVA, and run the study again.
branches = found["at bus 14"].branches
print(branches[["branch", "from_bus", "to_bus", "binding_h", "worth_per_mva"]].head(3))
worst = branches.iloc[0]
uprating = {"branches": [worst.branch], "rating_mva": worst.rating_mva + 100}
uprated = studies["at bus 14"].replace(limit=[*ratings, uprating])
found["at bus 14, uprated"] = pfdf.reliability(uprated, relative_error=0.02)

# The load series has 8,736 hours, so each figure is scaled to a year.
figures = ["lole_h", "eens_mwh", "eens_error_mwh", "redispatch_mwh", "cost", "cost_error"]
rows = {name: [getattr(one, key) * 8760 / one.period_h for key in figures] for name, one in found.items()}
print(pd.DataFrame.from_dict(rows, orient="index", columns=figures))

pfdf.plot_reliability(found["at bus 14"]).savefig("connection-bars.png", dpi=80)
pfdf.plot_reliability(found["at bus 14"], grid=True).savefig("connection-grid.png", dpi=80)
