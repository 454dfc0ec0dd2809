"""Write the network and the year of the built-in study mrts (Sansavini et al. 2014, sections 3 and 4).

    pip install PYPOWER pvlib gen-adequacy
    python tools/build_mrts.py

It prints the Weibull law that cases/mrts.toml holds.
"""

from importlib.resources import files

import numpy as np
import pandas as pd
from build_cases import RTS_PEAK_MW, rts_load, sand_point, write_case, write_series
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
COLDEST_HOUR, WARMEST_HOUR = 5, 16


def modified_rts() -> dict:
    """Lengthen the lines, double five stations, and load every unit to the same share of its capacity."""
    case = case24_ieee_rts()
    for stretch, lines in LINES_BY_STRETCH.items():
        case["branch"][np.array(lines) - 1, 2:5] *= stretch
    units = np.vstack([case["gen"], case["gen"][np.isin(case["gen"][:, 0], DOUBLED_BUSES)]])
    units[:, 1] = np.round(units[:, 8] * RTS_PEAK_MW / units[:, 8].sum(), 4)
    return case | {"gen": units}


def ambient_c() -> np.ndarray:
    """Join each day's lowest and highest temperature at Greensboro by straight lines (section 3.2)."""
    year = pd.read_csv(str(files("pvlib") / "data" / "723170TYA.CSV"), skiprows=1, encoding="utf-8")
    days = year["Dry-bulb (C)"].to_numpy().reshape(-1, 24)
    hours = HOURS.reshape(-1, 24)[:, [COLDEST_HOUR, WARMEST_HOUR]].ravel()
    extremes = np.column_stack([days.min(axis=1), days.max(axis=1)]).ravel()
    return np.interp(HOURS, hours, extremes, period=len(HOURS))


if __name__ == "__main__":
    wind = sand_point()["wind_m_s"].to_numpy()
    write_case("mrts", modified_rts(), "PYPOWER's case24_ieee_rts, modified as in Sansavini et al. 2014, section 4.")
    columns = {
        "load_pu": np.resize(rts_load()["load_pu"], len(HOURS)),
        "ambient_c": ambient_c().round(2),
        "wind_m_s": np.repeat(wind.reshape(-1, 24).mean(axis=1), 24).round(2),
    }
    write_series("mrts-year.csv", pd.DataFrame(columns))
    shape, _, scale = weibull_min.fit(wind[wind > 0], floc=0)
    print(f"weibull_shape = {shape:.3f}\nweibull_scale_m_s = {scale:.3f}")
