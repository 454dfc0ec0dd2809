"""What pfdf makes of each column of pandapower's tables, as of the release `NEWEST_KNOWN`."""

from pfdf.io.formats.attributes import Attributes

NEWEST_KNOWN = "3.5"

_LABELS = "type std_type geo coords subnet voltLvl substation profile phys_type"
_ROW = "index name in_service"
_P_RANGE, _Q_RANGE = "min_p_mw max_p_mw", "min_q_mvar max_q_mvar"
_CURVE = "reactive_capability_curve id_q_capability_characteristic"
_STRAIGHT = {"curve_style": "straightLineYValues"}
_PHASES = "bus scaling p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar"
_PHASE_SIZES = "sn_mva sn_a_mva sn_b_mva sn_c_mva"
_TAP = "side neutral min max step_percent step_degree pos changer_type phase_shifter"
_TAPS = " ".join(f"{changer}_{key}" for changer in ("tap", "tap2") for key in _TAP.split())
_TRANSFORMER = f"""{_ROW} hv_bus lv_bus vn_hv_kv vn_lv_kv pfe_kw i0_percent max_loading_percent {_TAPS}
    tap_dependency_table id_characteristic_table tap_dependent_impedance autoTap autoTapSide autoTapSetp
    leakage_resistance_ratio_hv leakage_reactance_ratio_hv"""
_SHORT_CIRCUIT = "vk#_percent vkr#_percent vk#_percent_characteristic vkr#_percent_characteristic"
_WARD = f"{_ROW} bus ps_mw qs_mvar pz_mw qz_mvar"
_OF_FAULTS = "vector_group oltc pt_percent power_station_unit xn_ohm rn_ohm tap_unused tap2_unused"


def _windings(columns: str) -> str:
    return " ".join(columns.replace("#", f"_{winding}") for winding in ("hv", "mv", "lv"))


def _table(used: str, idle: str = "", **left_out: dict[str, object]) -> Attributes:
    labels = " ".join(label for label in _LABELS.split() if label not in used.split())
    return Attributes(used=used, idle=f"{labels} {idle}", **left_out)


# A slack's weight and a line's temperature act only with an option of the flow, which is noted or refused.
ATTRIBUTES = {
    "bus": _table(f"{_ROW} vn_kv zone geo min_vm_pu max_vm_pu"),
    "line": _table(
        f"""{_ROW} from_bus to_bus length_km r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km max_i_ka df parallel
            max_loading_percent""",
        "alpha temperature_degree_celsius r0_ohm_per_km x0_ohm_per_km c0_nf_per_km g0_us_per_km endtemp_degree",
    ),
    "trafo": _table(
        f"{_TRANSFORMER} sn_mva shift_degree parallel df {_SHORT_CIRCUIT.replace('#', '')}",
        f"{_OF_FAULTS} vk0_percent vkr0_percent mag0_percent mag0_rx si0_hv_partial",
    ),
    "trafo3w": _table(
        f"""{_TRANSFORMER} mv_bus vn_mv_kv shift_mv_degree shift_lv_degree tap_at_star_point loss_side
            {_windings(f"sn#_mva {_SHORT_CIRCUIT}")}""",
        f"{_OF_FAULTS} {_windings('vk0#_percent vkr0#_percent')}",
    ),
    "impedance": _table(
        f"{_ROW} from_bus to_bus sn_mva rft_pu xft_pu rtf_pu xtf_pu gf_pu bf_pu gt_pu bt_pu r_pu x_pu",
        "rft0_pu xft0_pu rtf0_pu xtf0_pu gf0_pu bf0_pu gt0_pu bt0_pu",
    ),
    "switch": _table("index name bus element et type closed z_ohm in_ka"),
    "load": _table(
        f"""{_ROW} bus p_mw q_mvar scaling const_z_percent const_i_percent
            const_z_p_percent const_i_p_percent const_z_q_percent const_i_q_percent""",
        f"sn_mva {_P_RANGE} {_Q_RANGE}",
        of_dispatch={"controllable": False},
    ),
    "motor": _table(
        f"{_ROW} bus pn_mech_mw loading_percent cos_phi efficiency_percent scaling",
        "cos_phi_n efficiency_n_percent lrc_pu vn_kv rx",
    ),
    "asymmetric_load": _table(f"{_ROW} {_PHASES}", _PHASE_SIZES),
    "asymmetric_sgen": _table(f"{_ROW} {_PHASES}", f"{_PHASE_SIZES} current_source"),
    "shunt": _table(f"{_ROW} bus p_mw q_mvar vn_kv step max_step step_dependency_table id_characteristic_table"),
    "ward": _table(_WARD),
    "xward": _table(f"{_WARD} r_ohm x_ohm vm_pu", "slack_weight"),
    "ext_grid": _table(
        f"{_ROW} bus vm_pu va_degree {_P_RANGE} {_Q_RANGE}",
        "slack_weight controllable sn_mva p_disp_mw s_sc_max_mva s_sc_min_mva rx_max rx_min r0x0_max x0x_max",
    ),
    "gen": _table(
        f"{_ROW} bus p_mw vm_pu scaling slack controllable {_P_RANGE} {_Q_RANGE} {_CURVE}",
        "sn_mva slack_weight vn_kv xdss_pu rdss_ohm cos_phi pg_percent power_station_trafo",
        of_flow={**_STRAIGHT, "min_vm_pu": 0, "max_vm_pu": 2},
    ),
    "sgen": _table(
        f"{_ROW} bus p_mw q_mvar scaling controllable {_P_RANGE} {_Q_RANGE} {_CURVE}",
        "sn_mva slack_weight k rx current_source generator_type max_ik_ka kappa lrc_pu",
        of_flow={**_STRAIGHT},
    ),
    "storage": _table(
        f"{_ROW} bus p_mw q_mvar scaling {_P_RANGE}",
        f"sn_mva {_Q_RANGE} soc_percent min_e_mwh max_e_mwh efficiency_percent self-discharge_percent_per_day",
        of_dispatch={"controllable": False},
    ),
    "dcline": _table(
        f"""{_ROW} from_bus to_bus p_mw loss_percent loss_mw vm_from_pu vm_to_pu
            min_q_from_mvar max_q_from_mvar min_q_to_mvar max_q_to_mvar""",
        of_dispatch={"max_p_mw": None, "min_p_mw": None},
    ),
    "poly_cost": _table(
        "index element et cp0_eur cp1_eur_per_mw cp2_eur_per_mw2",
        "cq0_eur",
        of_dispatch={
            "cq1_eur_per_mvar": 0,
            "cq2_eur_per_mvar2": 0,
            "redispatch_up_eur_per_mw": None,
            "redispatch_down_eur_per_mw": None,
        },
    ),
    "pwl_cost": _table("index element et power_type points"),
    "controller": _table("index in_service object controller", "name order level initial_run recycle"),
}

# They describe no part of the grid.
IDLE_TABLES = ("measurement", "group", "substation", "loadcases", "output_writer")
