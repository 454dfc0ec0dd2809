"""A data centre asks to connect in a town that has two lines. Which of four cures is worth its price?"""

from importlib.resources import files

import numpy as np
import pandas as pd

import pfdf

year = pd.read_csv(files("pfdf.cases") / "mrts-year.csv")  # hourly load and weather
year["wind_m_s"] /= 4  # at the most sheltered span

# Bus 1 is the transmission grid, and bus 2 the town, with a peak of 70 MW. Each 110 kV line carries 75 MVA.
line = [1, 2, 0.04, 0.10, 0.01, 75, 0, 0, 0, 0, 1]
network = pfdf.read_network(
    {
        "baseMVA": 100,
        "bus": np.array(
            [[1, 3, 0, 0, 0, 0, 1, 1.05, 0, 110, 1, 1.1, 0.9], [2, 1, 70, 15, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9]]
        ),
        "gen": np.array([[1, 0, 0, 500, -500, 1.05, 100, 1, 500, 0]]),
        "branch": np.array([line, line]),
    }
)

# The prices are made up for this example.
options = [
    {
        "name": "Third line",
        "description": "A new 110 kV line beside the two, which fails as often as they do.",
        "new_branch": {"parallel_to": 1},
        "investment": 30e6,
        "life_years": 50,
        "upkeep_per_year": 150e3,
    },
    {
        "name": "Larger conductors",
        "description": "Both lines are strung again, for 120 MVA and with 40% less resistance.",
        "change_branch": {"rows": [1, 2], "rating_mva": 120, "r_pu": 0.024},
        "investment": 12e6,
        "life_years": 40,
    },
    {
        "name": "Dynamic rating",
        "description": "Sensors let both lines carry more when the air is cold or the wind blows.",
        "weather": {key: {"series": year[key], "step_h": 1} for key in ("ambient_c", "wind_m_s", "irradiance_w_m2")}
        | {"heat_balance": "ieee738", "design_ambient_c": 35},
        "conductor": {"branches": [1, 2], "max_temperature_c": 80, "dynamic_rating": True},
        "investment": 0.8e6,
        "life_years": 15,
        "upkeep_per_year": 60e3,
    },
    {
        "name": "Battery",
        "description": "25 MW for four hours in the town, kept full for a fault.",
        "storage": {"bus": 2, "power_mw": 25, "energy_mwh": 100, "efficiency": 0.88},
        "investment": 22e6,
        "life_years": 15,
        "upkeep_per_year": 200e3,
    },
]

study = pfdf.Study(
    network,
    name="A data centre for the town",
    description="With its 40 MW, one line can no longer supply the town while the other is out.",
    load={"buses": [2], "process": {"series": year["load_pu"], "step_h": 1}},
    injection={"bus": 2, "p_mw": -40},
    branch={"rows": "all", "process": {"failures_per_year": 2, "mttr_h": 12}},
    remedy={"lost_load_per_mwh": 5000},
    option=options,
    appraisal={"discount_rate": 0.05, "losses_per_mwh": 60, "load_growth": 0.03, "horizon_years": 5, "currency": "EUR"},
)

table = pfdf.compare_options(study, relative_error=0.1, max_states=60_000)
columns = ["option", "saved_mwh_per_year", "saved_mwh_per_year_error", "saved_cost_per_year", "npv", "npv_error"]
print(table[[*columns, "first_failure_year"]].to_string(float_format="{:,.0f}".format))
pfdf.plot_planning(table).savefig("options-bars.png", dpi=80)
pfdf.write_report(table, "options.html", study=study)
