"""What pfdf makes of each column of pypowsybl's tables, and of each extension."""

from pfdf.io.formats.attributes import Attributes


def _sides(columns: str, sides: str) -> str:
    return " ".join(columns.replace("#", side) for side in sides)


_PLACE = "voltage_level#_id bus_breaker_bus#_id connected#"
_RESULTS = "p# q# i# bus#_id node# selected_limits_group_#"
_AT_BUS = "id name " + _PLACE.replace("#", "")
_IDLE = "fictitious p q i bus_id node"
_REGULATION = """target_v target_q voltage_regulator_on local_target_v local_target_q regulating regulation_value
    regulated_element_id regulated_bus_id"""
_Q_RANGE = "min_q_at_target_p max_q_at_target_p"
_OF_UNITS = f"""{_IDLE} min_q max_q min_q_at_p max_q_at_p reactive_limits_kind regulated_bus_breaker_bus_id
    equivalent_local_target_v"""
_AT_TAP = "rho# alpha# r#_at_current_tap x#_at_current_tap g#_at_current_tap b#_at_current_tap"
_NOMINAL = "r# x# g# b# rated_s#"
_CHANGER = "id side tap oltc regulating regulation_mode regulation_value target_deadband regulating_bus_id"
_OF_CHANGERS = "solved_tap_position low_tap high_tap step_count regulated_side regulated_element_id"

ATTRIBUTES = {
    "voltage_levels": Attributes(
        used="id nominal_v high_voltage_limit low_voltage_limit", idle="name substation_id fictitious topology_kind"
    ),
    "bus_breaker_view_buses": Attributes(
        used="id name v_mag v_angle voltage_level_id bus_id fictitious_p0 fictitious_q0",
        idle="connected_component synchronous_component fictitious",
    ),
    "loads": Attributes(used=f"{_AT_BUS} p0 q0", idle=f"{_IDLE} type"),
    "generators": Attributes(
        used=f"{_AT_BUS} target_p min_p max_p condenser {_Q_RANGE} {_REGULATION} regulation_mode",
        idle=f"{_OF_UNITS} energy_source rated_s",
    ),
    "batteries": Attributes(
        used=f"{_AT_BUS} target_p min_p max_p {_Q_RANGE} {_REGULATION} regulation_mode", idle=_OF_UNITS
    ),
    "static_var_compensators": Attributes(
        used=f"{_AT_BUS} b_min b_max {_REGULATION} regulation_mode slope", idle=_OF_UNITS
    ),
    "shunt_compensators": Attributes(
        used=f"""{_AT_BUS} g b voltage_regulation_on target_deadband regulating_bus_id {_REGULATION}
            regulation_mode""",
        idle=f"{_IDLE} model_type max_section_count section_count solved_section_count",
    ),
    "lines": Attributes(
        used="id name r x " + _sides(f"g# b# {_PLACE}", "12"), idle="fictitious " + _sides(_RESULTS, "12")
    ),
    "2_windings_transformers": Attributes(
        used=f"id name {_AT_TAP.replace('#', '')} {_sides(_PLACE, '12')}",
        idle=f"fictitious {_NOMINAL.replace('#', '')} {_sides(f'rated_u# {_RESULTS}', '12')}",
    ),
    "3_windings_transformers": Attributes(
        used="id name rated_u0 " + _sides(f"{_AT_TAP} {_PLACE}", "123"),
        idle="fictitious " + _sides(f"{_NOMINAL} rated_u# ratio_tap_position# phase_tap_position# {_RESULTS}", "123"),
    ),
    "ratio_tap_changers": Attributes(used=f"{_CHANGER} target_v", idle=_OF_CHANGERS),
    "phase_tap_changers": Attributes(used=_CHANGER, idle=_OF_CHANGERS),
    "boundary_lines": Attributes(
        used=f"{_AT_BUS} r x g b p0 q0 pairing_key paired tie_line_id",
        idle=f"""{_IDLE} boundary_p boundary_q boundary_i boundary_v_mag boundary_v_angle ucte_xnode_code
            selected_limits_group""",
    ),
    "boundary_lines_generation": Attributes(used="id min_p max_p target_p target_q target_v voltage_regulator_on"),
    "hvdc_lines": Attributes(
        used="id converters_mode target_p nominal_v r converter_station1_id converter_station2_id",
        idle="name max_p connected1 connected2 fictitious",
    ),
    "lcc_converter_stations": Attributes(used=f"{_AT_BUS} power_factor loss_factor", idle=f"{_IDLE} hvdc_line_id"),
    "vsc_converter_stations": Attributes(
        used=f"{_AT_BUS} loss_factor {_Q_RANGE} {_REGULATION} regulation_mode", idle=f"{_OF_UNITS} hvdc_line_id"
    ),
    "areas": Attributes(
        idle="id name area_type interchange ac_interchange dc_interchange fictitious",
        of_flow={"interchange_target": None},
    ),
    "grounds": Attributes(idle="id name voltage_level_id bus_id bus_breaker_bus_id node", of_flow={"connected": False}),
    "voltage_angle_limits": Attributes(
        idle="id from_element_id from_side to_element_id to_side", of_flow={"low_limit": None, "high_limit": None}
    ),
    "overload_management_systems": Attributes(
        idle="id name substation_id monitored_element_id monitored_element_side tripping_count",
        of_flow={"enabled": False},
    ),
}

# Any other extension raises a note if the network has it.
USED_EXTENSIONS = """coordinatedReactiveControl hvdcAngleDroopActivePowerControl referencePriorities slackTerminal
    standbyAutomaton voltagePerReactivePowerControl voltageRegulation"""
IDLE_EXTENSIONS = """branchObservability busbarSectionPosition cgmesMetadataModels discreteMeasurements entsoeArea
    entsoeCategory generatorConnectionLevel generatorShortCircuit hvdcOperatorActivePowerRange identifiableShortCircuit
    injectionObservability linePosition measurements position substationPosition synchronizedGeneratorProperties
    synchronousGeneratorProperties threeWindingsTransformerPhaseAngleClock twoWindingsTransformerPhaseAngleClock"""
