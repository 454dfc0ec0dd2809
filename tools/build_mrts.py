"""Write the networks and the year of the mrts studies (Sansavini et al. 2014, sections 3 and 4).

    pip install PYPOWER pvlib
    python tools/build_mrts.py

It takes the load that build_cases.py wrote, and prints the Weibull law that cases/mrts.toml holds.
"""

from importlib.resources import files

import numpy as np
import pandas as pd
from build_cases import CASES, RTS_PEAK_MW, sand_point, write_case, write_series
from pypower.case24_ieee_rts import case24_ieee_rts
from scipy.stats import weibull_min

HOURS = np.arange(8760)
LINES_BY_STRETCH = {
    2: [1, 2, 3, 4, 5, 6, 8, 9, 11, 12, 13],
    3: [21, 22, 31, 38],
    4: [18, 19, 20, 23, 25, 26, 27],
    6: [24, 28, 29, 30, 32, 33, 34, 35, 36, 37],
}
DOUBLED_BUSES = [16, 18, 21, 22, 23]
NORTH = [18, 21, 22]
COLDEST_HOUR, WARMEST_HOUR = 5, 16


def modified_rts() -> dict:
    """Lengthen the lines, double five stations, and load every unit to the same share of its capacity."""
    case = case24_ieee_rts()
    for stretch, lines in LINES_BY_STRETCH.items():
        case["branch"][np.array(lines) - 1, 2:5] *= stretch
    units = np.vstack([case["gen"], case["gen"][np.isin(case["gen"][:, 0], DOUBLED_BUSES)]])
    units[:, 1] = np.round(units[:, 8] * RTS_PEAK_MW / units[:, 8].sum(), 4)
    return case | {"gen": units}


def nearest_rts() -> dict:
    """Keep the lengths of the original lines, and run the north at full output."""
    case = modified_rts() | {"branch": case24_ieee_rts()["branch"]}
    units = case["gen"]
    north = np.isin(units[:, 0], NORTH)
    units[:, 1] = np.where(north, units[:, 8], units[:, 1])
    return case


def greensboro() -> pd.DataFrame:
    return pd.read_csv(str(files("pvlib") / "data" / "723170TYA.CSV"), skiprows=1, encoding="utf-8")


def ambient_c() -> np.ndarray:
    """Join each day's lowest and highest temperature at Greensboro by straight lines (section 3.2)."""
    days = greensboro()["Dry-bulb (C)"].to_numpy().reshape(-1, 24)
    hours = HOURS.reshape(-1, 24)[:, [COLDEST_HOUR, WARMEST_HOUR]].ravel()
    extremes = np.column_stack([days.min(axis=1), days.max(axis=1)]).ravel()
    return np.interp(HOURS, hours, extremes, period=len(HOURS))


if __name__ == "__main__":
    wind = sand_point()["wind_m_s"].to_numpy()
    write_case("mrts", modified_rts(), "PYPOWER's case24_ieee_rts, modified as in Sansavini et al. 2014, section 4.")
    write_case("mrts-nearest", nearest_rts(), "PYPOWER's case24_ieee_rts, with five stations doubled.")
    columns = {
        "load_pu": np.resize(pd.read_csv(CASES / "rts79-load.csv")["load_pu"], len(HOURS)),
        "ambient_c": ambient_c().round(2),
        "wind_m_s": np.repeat(wind.reshape(-1, 24).mean(axis=1), 24).round(2),
        "irradiance_w_m2": greensboro()["GHI (W/m^2)"],
    }
    write_series("mrts-year.csv", pd.DataFrame(columns))
    shape, _, scale = weibull_min.fit(wind[wind > 0], floc=0)
    print(f"weibull_shape = {shape:.3f}\nweibull_scale_m_s = {scale:.3f}")
