"""What pfdf makes of each input attribute of PyPSA's components. Outputs are not listed."""

from math import inf

from pfdf.io.formats.attributes import Attributes

_ASSET = "name active build_year lifetime"
_INVESTMENT = "capital_cost overnight_cost discount_rate fom_cost"
_COMMITMENT = {
    "committable": False,
    "start_up_cost": 0,
    "shut_down_cost": 0,
    "stand_by_cost": 0,
    "min_up_time": 0,
    "min_down_time": 0,
    "ramp_limit_up": None,
    "ramp_limit_down": None,
    "ramp_limit_start_up": 1,
    "ramp_limit_shut_down": 1,
    "maintainable": False,
}
# They act only with one of the above.
_WITH_COMMITMENT = "p_init up_time_before down_time_before maintenance_duration maintenance_events maintenance_pu"
_ANGLES = {"v_ang_min": -inf, "v_ang_max": inf}
_PRICES = "marginal_cost marginal_cost_quadratic"


def _size(key: str) -> str:
    return f"{key} {key}_extendable {key}_min {key}_max {key}_mod {key}_set"


# A merit order moves no link, process or storage, and a note says so. What only steers them is therefore idle.
_STEERING = f"type carrier {_INVESTMENT} {_PRICES} p_min_pu p_max_pu {_size('p_nom')}"
_OF_CONVERTERS = f"{_STEERING} length terrain_factor {' '.join(_COMMITMENT)} {_WITH_COMMITMENT}"

ATTRIBUTES = {
    "buses": Attributes(
        used="name v_nom carrier v_mag_pu_set v_mag_pu_min v_mag_pu_max country x y", idle="type unit location"
    ),
    "lines": Attributes(
        used=f"{_ASSET} bus0 bus1 type r x g b length num_parallel s_max_pu {_size('s_nom')}",
        idle=f"carrier terrain_factor {_INVESTMENT}",
        of_flow=_ANGLES,
    ),
    "transformers": Attributes(
        used=f"""{_ASSET} bus0 bus1 type model r x g b num_parallel s_max_pu {_size("s_nom")} tap_ratio tap_side
            tap_position phase_shift phase_shift_min phase_shift_max""",
        idle=_INVESTMENT,
        of_flow=_ANGLES,
    ),
    "line_types": Attributes(
        used="name f_nom r_per_length x_per_length c_per_length", idle="i_nom mounting cross_section references"
    ),
    "transformer_types": Attributes(
        used="name s_nom v_nom_0 v_nom_1 vsc vscr pfe i0 phase_shift tap_side tap_neutral tap_step",
        idle="f_nom tap_min tap_max references",
    ),
    "shunt_impedances": Attributes(used="name active bus g b", of_flow={"sign": -1}),
    "loads": Attributes(used="name active bus p_set q_set sign", idle="carrier type"),
    "generators": Attributes(
        used=f"{_ASSET} bus control p_set q_set sign p_min_pu p_max_pu {_PRICES} {_size('p_nom')}",
        idle=f"type carrier efficiency weight {_INVESTMENT} {_WITH_COMMITMENT}",
        of_dispatch={**_COMMITMENT, "e_sum_min": -inf, "e_sum_max": inf},
    ),
    "storage_units": Attributes(
        used=f"{_ASSET} bus p_set q_set p_dispatch_set p_store_set sign",
        idle=f"""{_STEERING} control spill_cost marginal_cost_storage max_hours efficiency_store efficiency_dispatch
            standing_loss inflow state_of_charge_initial state_of_charge_initial_per_period state_of_charge_set
            cyclic_state_of_charge cyclic_state_of_charge_per_period""",
    ),
    "stores": Attributes(
        used=f"{_ASSET} bus p_set q_set sign",
        idle=f"""type carrier {_INVESTMENT} {_PRICES} marginal_cost_storage {_size("e_nom")} e_min_pu e_max_pu e_set
            e_initial e_initial_per_period e_cyclic e_cyclic_per_period standing_loss""",
    ),
    # The attributes of a port stand here without its number.
    "links": Attributes(used=f"{_ASSET} bus p_set efficiency delay cyclic_delay", idle=_OF_CONVERTERS),
    "processes": Attributes(used=f"{_ASSET} bus p_set rate delay cyclic_delay", idle=_OF_CONVERTERS),
    "global_constraints": Attributes(
        idle="name investment_period bus carrier_attribute sense constant", of_dispatch={"type": None}
    ),
    "carriers": Attributes(idle="name co2_emissions color nice_name max_growth max_relative_growth"),
    "shapes": Attributes(idle="name geometry component idx type"),
    "sub_networks": Attributes(idle="obj"),
}
