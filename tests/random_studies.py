"""Random studies on 5 to 30 buses, with limits in their tails, and the truth from a flow in every state.

`random_study` mixes the kinds of input, balance, control, outage and rating. To add a feature, write a function like
`_wind_farm` and list it in `INPUTS`, or like `_tap_changer` and list it in `OPTIONS`.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from enumerated import case, ladder
from every_state import SCORES, Truth
from exact_studies import chain, daily_series, solve_in_parts
from storm_chains import storms

import pfdf

KINDS = ["vm", "p", "q", "loading"]
REMEDIED_KINDS = ["p", "cost", "redispatch", "shed", "curtailed"]


@dataclass
class Draft:
    """A grid, the keys of its study so far, and the number of their joint states."""

    rng: np.random.Generator
    grid: dict
    keys: dict = field(default_factory=dict)
    states: int = 1
    taken: set = field(default_factory=set)

    @property
    def load_mw(self):
        return self.grid["bus"][:, 2].sum()

    def add(self, key, entry, states=1):
        self.keys.setdefault(key, []).append(entry)
        self.states *= states

    def bus(self):
        return int(self.rng.integers(2, len(self.grid["bus"]) + 1))

    def pick(self, table, count=1):
        """Return up to so many rows, or buses, that nothing has used yet. The first of the units is the slack."""
        rows = np.arange(1 + (table != "branch"), len(self.grid[table]) + 1)
        free = [int(row) for row in self.rng.permutation(rows) if (table, row) not in self.taken][:count]
        self.taken |= {(table, row) for row in free}
        return free


def random_grid(rng):
    """Return a tree with some loops, scaled so that its lowest voltage lies near 0.95 p.u."""
    size = int(rng.integers(5, 31))
    ends = [(int(rng.integers(max(1, bus - 4), bus)), bus) for bus in range(2, size + 1)]
    ends += [tuple(rng.choice(size, 2, replace=False) + 1) for _ in range(int(rng.integers(1, size // 2 + 2)))]
    reactances = rng.uniform(0.3, 1.2, len(ends)) / size
    lines = [(*pair, x * rng.uniform(0.1, 0.4), x, 0.01) for pair, x in zip(ends, reactances, strict=True)]
    units = rng.choice(np.arange(2, size + 1), int(rng.integers(1, min(size - 1, 6))), replace=False)
    grid = case(lines, size, units=[(bus, rng.uniform(30, 90) / len(units), rng.uniform(5, 25)) for bus in units])
    grid["bus"][1:, 2] = rng.uniform(80, 160) * rng.dirichlet(np.full(size - 1, 2.0))
    grid["bus"][:, 3] = grid["bus"][:, 2] * rng.uniform(0.1, 0.4, size)
    grid["bus"][:, 11:13] = 0
    grid["gen"][0, 8] = max(1.5 * grid["bus"][:, 2].sum() - grid["gen"][1:, 8].sum(), 40)
    return grid


def _chain(rng):
    size = int(rng.integers(3, 13))
    values = np.linspace(rng.uniform(0.3, 0.8), rng.uniform(1.1, 1.7), size) ** rng.uniform(0.7, 1.5)
    return (chain(values, rng.uniform(1, 3.5)) if rng.random() < 0.7 else ladder(values)), size


def _failing(rng, likeliest):
    """Return a process that takes an element out, and its states. Some have a short and a long outage."""
    share = likeliest * 10 ** rng.uniform(-2, 0)
    kind = rng.random()
    if kind < 0.3:
        rates = [[0, share / 5, share / 400], [1 / 2, 0, 0], [1 / 200, 0, 0]]
        return {"values": [1, 0, 0], "rates_per_h": rates}, 3
    if kind < 0.36:
        share = rng.uniform(0.25, 0.7)
    repair_h = rng.uniform(4, 60)
    return {"mttf_h": repair_h * (1 - share) / share, "mttr_h": repair_h}, 2


def _load_chain(draft):
    process, states = _chain(draft.rng)
    if buses := draft.pick("bus", int(draft.rng.integers(1, len(draft.grid["bus"]) // 3 + 2))):
        draft.add("load", {"buses": buses, "process": process, "shared": True}, states)


def _load_series(draft):
    hours = int(draft.rng.integers(200, 900))
    for zone in range(int(draft.rng.integers(1, 4))):
        if buses := draft.pick("bus", len(draft.grid["bus"]) // 3):
            series = daily_series(draft.rng, hours)
            draft.add("load", {"buses": buses, "process": series}, 1 if zone else hours)


def _load_distribution(draft):
    laws = [
        {"distribution": "normal", "std": draft.rng.uniform(0.05, 0.3)},
        {"distribution": "weibull", "shape": 2.5, "scale": 1},
        {"distribution": "lognorm", "parameters": {"s": 0.25}},
    ]
    if buses := draft.pick("bus", len(draft.grid["bus"]) // 2):
        draft.add("load", {"buses": buses, "process": laws[draft.rng.integers(3)], "shared": True}, len(SCORES))


def _wind_farm(draft):
    turbine = {"rated_mw": draft.load_mw * draft.rng.uniform(0.05, 0.25), "cut_in_m_s": 3, "rated_m_s": 12}
    turbine |= {"cut_out_m_s": 25, "process": {"mttf_h": 400, "mttr_h": draft.rng.uniform(10, 100)}}
    name = f"type {draft.states}"
    draft.keys.setdefault("turbine", {})[name] = turbine
    wind = ladder([1, 4, 6, 8, 10, 13, 20, 27], draft.rng.uniform(0.1, 0.4))
    draft.add("farm", {"bus": draft.bus(), "wind": wind, "turbines": {name: 2}}, 8 * 3)


def _rare_jump(draft):
    process = {"values": [0, 1], "rates_per_h": [[0, 10 ** draft.rng.uniform(-6.5, -3)], [0.2, 0]]}
    size_mw = draft.load_mw * draft.rng.uniform(-0.6, 0.4)
    draft.add("injection", {"bus": draft.bus(), "p_mw": size_mw, "q_mvar": size_mw / 4, "process": process}, 2)


def _chargers(draft):
    """Equal loads that are each there about half the time, whose sum has no far tail of its own."""
    process = {"mttf_h": 4, "mttr_h": draft.rng.uniform(3, 12)}
    for _ in range(int(draft.rng.integers(3, 9))):
        draft.add("injection", {"bus": draft.bus(), "p_mw": -0.05 * draft.load_mw, "process": process}, 2)


def _unit_outages(draft):
    derated = {"values": [1, 0.5, 0], "rates_per_h": [[0, 1e-3, 5e-4], [0.05, 0, 0], [0.02, 0, 0]]}
    for row in draft.pick("gen", int(draft.rng.integers(1, 4))):
        process, states = (derated, 3) if draft.rng.random() < 0.2 else _failing(draft.rng, 0.1)
        draft.add("generator", {"rows": [row], "process": process}, states)


def _branch_outages(draft):
    for row in draft.pick("branch", int(draft.rng.integers(1, 5))):
        process, states = _failing(draft.rng, 0.03)
        draft.add("branch", {"rows": [row], "process": process}, states)


def _tower(draft):
    process, states = _failing(draft.rng, 0.003)
    if rows := draft.pick("branch", 2):
        draft.add("branch", {"rows": rows, "group": f"tower {rows[0]}", "process": process}, states)


def _storms(draft):
    """Two or three branches, and perhaps a unit, fail in the same storms."""
    rng, hours = draft.rng, len(draft.keys["load"][0]["process"]["series"])
    factor = storms(hours, int(rng.integers(1, 4)), 10 ** rng.uniform(1, 3), int(rng.integers(1000)))
    draft.keys["process"] = {"storms": {"series": factor, "step_h": 1}}
    for key, table, count in (("branch", "branch", rng.integers(2, 4)), ("generator", "gen", rng.integers(2))):
        for row in draft.pick(table, int(count)):
            process = {"mttf_h": 10 ** rng.uniform(3.5, 5), "mttr_h": rng.uniform(2, 60), "rate_factor": "storms"}
            draft.add(key, {"rows": [row], "process": process}, 2)


def _stores(draft):
    rng, stores = draft.rng, []
    for bus in rng.choice(np.arange(2, len(draft.grid["bus"]) + 1), rng.integers(1, 4), replace=False).tolist():
        power_mw = draft.load_mw * rng.uniform(0.02, 0.2)
        energy_mwh = power_mw * rng.uniform(0.3, 5)
        store = {"bus": bus, "power_mw": power_mw, "energy_mwh": energy_mwh, "efficiency": rng.uniform(0.7, 1)}
        store["rest_mwh"] = energy_mwh * rng.choice([1, 1, 0.5, 0])
        stores.append(store | ({"price_per_mwh": rng.uniform(0, 60)} if rng.random() < 0.4 else {}))
    return stores


def _moving_rating(draft):
    limit = {"branches": "all", "rating_process": ladder([0.7, 0.9, 1.0, 1.3], 0.05)}
    if "rating" not in draft.taken:
        draft.taken.add("rating")
        draft.add("limit", limit, 4)


def _balance(draft):
    costs = {row + 1: draft.rng.uniform(10, 60) for row in range(len(draft.grid["gen"]))}
    modes = [
        {"mode": "participation"},
        {"mode": "participation", "within_limits": True},
        {"mode": "frequency", "droop": 0.05, "nominal_hz": 50, "load_mw_per_hz": 5, "dead_band_hz": 0.2},
        {"mode": "merit_order", "costs": costs},
    ]
    draft.keys["balance"] = modes[draft.rng.integers(len(modes))]


def _reactive_limits(draft):
    draft.keys["reactive_limits"] = True


def _load_buses(draft):
    return draft.grid["bus"][draft.grid["bus"][:, 1] == 1, 0].astype(int)


def _tap_changer(draft):
    rows = np.flatnonzero(np.isin(draft.grid["branch"][:, 1], _load_buses(draft)))
    tap = {"ratio_min": 0.92, "ratio_max": 1.08, "positions": 9, "vmin_pu": 0.97, "vmax_pu": 1.02}
    draft.add("tap_changer", {"branches": [int(draft.rng.choice(rows)) + 1], **tap})


def _switched_shunt(draft):
    bus = int(draft.rng.choice(_load_buses(draft)))
    draft.add("switched_shunt", {"buses": [bus], "steps_mvar": [4, 8], "vmin_pu": 0.97, "vmax_pu": 1.02})


def _continuous_shunt(draft):
    shunt = {"steps_mvar": [-5, 10], "continuous": True, "vmin_pu": 0.98, "vmax_pu": 1.0}
    draft.add("switched_shunt", {"buses": [int(draft.rng.choice(_load_buses(draft)))], **shunt})


def _plant(draft):
    """Return the row of a unit that has no control yet, in a list that may be empty."""
    free = [row for row in range(2, len(draft.grid["gen"]) + 1) if ("control", row) not in draft.taken][:1]
    draft.taken |= {("control", row) for row in free}
    return free


def _inverter(draft):
    curves = [
        {"vm_pu": [0.93, 0.97, 1.0, 1.04], "q_pu": [0.4, 0, 0, -0.4]},
        {"vm_pu": [0.95, 0.99, 1.01, 1.03], "q_pu": [0.3, 0, -0.3, -0.3], "p_pu": [3, 3, 3, 0.2]},
        {"p_pu": [0.5, 1], "power_factor": [1, -0.9]},
    ]
    if rows := _plant(draft):
        draft.add("inverter", {"generators": rows, "rated_mva": 40, **curves[draft.rng.integers(3)]})


def _compensator(draft):
    sorts = [{"slope_pu_per_mvar": 0.002}, {"standby_pu": [0.96, 0.98, 1.02, 1.04]}]
    if rows := _plant(draft):
        draft.add("compensator", {"generators": rows, **sorts[draft.rng.integers(2)]})


def _remote_control(draft):
    ends = draft.grid["branch"][:, :2].astype(int)
    for row in _plant(draft):
        beside = np.intersect1d(ends[(ends == draft.grid["gen"][row - 1, 0]).any(axis=1)], _load_buses(draft))
        if len(beside):
            draft.add("remote_control", {"generators": [row], "controlled_bus": int(beside[0]), "vm_pu": 1.0})


def _phase_shifter(draft):
    """The last branch closes a loop."""
    shifter = {"angle_min_deg": -4, "angle_max_deg": 4, "positions": 17, "continuous": bool(draft.rng.random() < 0.5)}
    draft.add("phase_shifter", {"branches": [len(draft.grid["branch"])], "pmin_mw": -8, "pmax_mw": 8, **shifter})


def _upstream_voltage(draft):
    draft.add("voltage_set_point", {"generators": [1], "process": ladder([0.99, 1.02, 1.05], 0.05)}, 3)


def _carried_positions(draft):
    if any("series" in load["process"] for load in draft.keys.get("load", ())):
        draft.keys["carry_positions"] = True
        if "tap_changer" not in draft.keys:
            _tap_changer(draft)


def _emergency_rating(draft):
    draft.add("limit", {"branches": "all", "emergency_scale": 1.2})


def _rating_by_current(draft):
    draft.keys["rating_basis"] = "current"


# Each study starts from one of the first, with these odds. Then inputs are drawn until it has enough states.
FIRST = {_load_chain: 5, _load_series: 4, _load_distribution: 1}
INPUTS = {_load_chain: 6, _wind_farm: 2, _rare_jump: 1, _chargers: 1, _unit_outages: 3}
INPUTS |= {_branch_outages: 2, _tower: 0.4, _moving_rating: 0.3}
# Each of these is added with its chance.
OPTIONS = {_balance: 0.5, _reactive_limits: 0.35, _tap_changer: 0.08, _switched_shunt: 0.08}
OPTIONS |= {_emergency_rating: 0.1, _rating_by_current: 0.2}
OPTIONS |= {_continuous_shunt: 0.04, _inverter: 0.06, _compensator: 0.03, _remote_control: 0.03, _phase_shifter: 0.03}
OPTIONS |= {_upstream_voltage: 0.04, _carried_positions: 0.04}


def _one_of(rng, odds):
    return list(odds)[rng.choice(len(odds), p=np.array(list(odds.values())) / sum(odds.values()))]


def _draft(rng, most_states, stormy=False, stored=False):
    draft = Draft(rng, random_grid(rng), {"limit": [{"branches": "all", "rating_mva": 100}]})
    (_load_series if stormy or stored else _one_of(rng, FIRST))(draft)
    if stormy:
        _storms(draft)
    for _ in range(0 if stored else 30):
        if draft.states < most_states / 12:
            _one_of(rng, INPUTS)(draft)
    for option, chance in OPTIONS.items():
        if rng.random() < chance:
            option(draft)
    return draft


def _truth(study, kinds):
    return Truth(study, [*kinds, *{limit.output for limit in study._model.limits}])


def _placed(rng, truth, kinds, count, tails):
    """Return up to so many limits on some kinds of output, at tails between two powers of ten."""
    placed = []
    for name in rng.permutation([name for name in truth.values if name.partition(":")[0] in kinds]):
        side = "above" if name.partition(":")[0] not in ("vm", "p", "q") or rng.random() < 0.4 else "below"
        if len(placed) < count and (level := truth.level(name, side, 10 ** rng.uniform(*tails))) is not None:
            placed.append({"output": str(name), side: float(level)})
    return placed


def random_study(seed, *, most_states=200_000, limits=24, remedy=False, stormy=False, stored=False):
    """Return a study with limits at tails from 1e-6 to 0.1, and a table with the truth of each row.

    With a ``remedy``, the operator first gets some loadings and voltages to keep. The other limits are only watched.
    A ``stormy`` study has failure rates that follow the weather. A ``stored`` one has series alone, and stores for
    its remedy.
    """
    rng = np.random.default_rng(seed)
    while True:
        draft = _draft(rng, most_states, stormy, stored)
        if draft.states > most_states or (stored and "voltage_set_point" in draft.keys):
            continue
        try:
            study = pfdf.Study(pfdf.read_network(draft.grid), name=f"random study {seed}", **draft.keys)
            truth = _truth(study, KINDS)
        except pfdf.PfdfError:
            continue
        if truth.probability @ truth.unsolved < 0.05:
            break
    kinds, kept = KINDS, draft.keys["limit"]
    if remedy:
        kinds, kept = REMEDIED_KINDS, [*kept, *_placed(rng, truth, ["vm", "loading"], 4, (-4, -0.7))]
        keys = {"flow": "dc" if rng.random() < 0.3 else "ac", "down_per_mwh": rng.uniform(0, 20)}
        study = study.replace(limit=kept, remedy=keys, storage=_stores(draft) if stored else None)
        truth = _truth(study, kinds)
    study = study.replace(limit=[*kept, *_placed(rng, truth, kinds, limits, (-6, -1))])
    rows = [(limit.output, limit.side, limit.level) for limit in study._model.limits]
    rows.append(("unsolved:system", "above", 0.0))
    return study, pd.DataFrame([{"output": row[0], "side": row[1], **truth.row(*row)} for row in rows])


def scored(study, truth, **options):
    """Solve a study without enumerating it, and return its rows beside the truth, with their relative errors."""
    result = solve_in_parts(study, **options)
    table = truth.merge(result.violations(), how="left", on=["output", "side"])
    # The table leaves out the unsolved states if none was found.
    absent = table.probability.isna()
    error = result.unsolved_probability_error
    table.loc[absent, ["probability", "probability_error", "trusted"]] = 0.0, error, error < 4e-6
    return table.assign(
        trusted=table.trusted.astype(bool),
        p=table.probability / table.true - 1,
        # One event in a century makes no difference to a limit that is nearly always violated.
        f=(table.events_per_year / table.true_events - 1).mask((table.true > 0.5) & (table.true_events < 0.01)),
        excess=table.expected_excess / table.true_excess - 1,
        mwh=table.excess_mwh_per_year / table.true_mwh - 1,
        route=result.settings["curves"],
        flows=result.power_flows,
    )
