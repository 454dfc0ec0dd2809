"""The public interface, which may grow but not change, and the direction of imports."""

import ast
import dataclasses
import inspect
import re
import subprocess
import sys
from argparse import _SubParsersAction
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import pfdf
from pfdf.commands.arguments import build_parser

SOURCE, ROOT = Path(pfdf.__file__).parent, Path(__file__).parents[1]
LAYERS = [
    "_core",
    "grid",
    "processes",
    "operation",
    "study",
    "results",
    "analytic",
    "sampling",
    "planning",
    "cascading",
]
LAYERS += ["io", "report", "commands", "cli"]

LEVEL = "*, above=None, below=None"
WORKERS = "threads=None, executor=None, progress=None"
FUNCTIONS = {
    "read_network": "source",
    "load_study": "name_or_path",
    "power_flow": "network, *, reactive_limits=False, controls=False, tolerance_pu=1e-10",
    "solve": f"study, method='multilinear', *, outputs=None, effort=1.0, {WORKERS}",
    "simulate": f"study, method=None, *, years=None, samples=None, rng=None, outputs=None, {WORKERS}, checkpoint=None",
    "rare_event": f"study, output, {LEVEL}, method='adaptive', model='ac', relative_error=0.1, max_flows=50000, "
    "rng=None, progress=None",
    "cascade": "study, *, years=100, rng=None, uncertainties=None, outages=None, load_level=None, trace=None, "
    f"trace_year=None, {WORKERS}, checkpoint=None",
    **dict.fromkeys(["events", "any_violation", "timed_limits"], f"study, *, years=None, rng=0, {WORKERS}"),
    "contingencies": f"study, *, outages=None, screen=True, samples=4000, rng=0, {WORKERS}",
    "hosting_capacity": "study, buses='all', process=None, max_hours_per_year=None, *, max_events_per_year=None, "
    f"load=False, mvar_per_mw=0.0, added_only=False, outages=False, flexible_mw=None, ratings_only=False, "
    f"tolerance_pu=0.0, screen=True, years=None, rng=0, {WORKERS}",
    "uptake": "study, buses='loads', p_mw=None, process=None, shares=(0.2, 0.4, 0.6, 0.8, 1.0), placements=1000, *, "
    f"q_mvar=None, technologies=None, screen=True, years=None, rng=0, {WORKERS}",
    "snapshot": "study, at=None, *, row=None, outages=()",
    "adequacy": "study",
    "reliability": f"study, *, relative_error=0.01, max_states=None, rng=0, {WORKERS}",
    "weather_years": f"study, *, first_month=1, repeats=None, rng=0, {WORKERS}",
    "compare_options": "study, options=None, *, discount_rate=None, load_growth=None, horizon_years=None, "
    f"max_hours_per_year=None, losses_per_mwh=None, relative_error=0.02, max_states=None, rng=0, {WORKERS}",
    "plot_reliability": "result, *, grid=False, positions=None, figure=None",
    "drivers": f"study, output, {LEVEL}",
    "compare": "result, check",
    "regulation_risk": "result",
    "ramp_risk": "before, after, *, minutes, limit_mw_per_min, correlation=0.0",
    "save_result": "result, path",
    "load_result": "path",
    "export_result": "result, path, *, study=None",
    "write_report": "result, path, *, study=None, check=None, tables=()",
    "plot_curve": f"result, output, {LEVEL}, check=None, figure=None",
    "plot_grid": "result, *, positions=None, figure=None",
    "plot_drivers": "drivers, *, top=8, figure=None",
    "plot_cascade": "result, cascade=None, *, figure=None",
    "plot_causes": "result, *, load_mw=None, dns_mw=None, figure=None",
    "plot_planning": "table, *, study=None, positions=None, figure=None",
}
CONSTRUCTORS = {"Study": "network, **keys", "PFDF": "values, probabilities, flux_per_h=None"}

QUERIES = dict.fromkeys(["probability", "frequency", "duration"], LEVEL) | {"quantile": "q"}
METHODS = {
    "Study": {"replace": "**keys"},
    "Result": {"violations": "", "risk": ""},
    "CascadeResult": {"causes": "*, load_mw=None, dns_mw=None"},
    "Curve": QUERIES | {"probability_error": LEVEL, "frequency_error": LEVEL},
    "PFDF": QUERIES
    | {
        "from_chain": "values, rates_per_h",
        "from_series": "values, *, step_h=1.0, states=None",
        "from_injection": "study, bus",
    },
}
ATTRIBUTES = {
    "PfdfError": "",
    "PfdfWarning": "",
    "Network": """source base_mva buses generators branches bus_aliases notes bus_position generator_position
        branch_position generator_at from_at to_at""",
    "PowerFlow": """vm_pu va_deg energised p_from_mw q_from_mvar p_to_mw q_to_mvar pg_mw qg_mvar load_lost_mw
        losses_mw notes controls""",
    "Snapshot": "study_name when outages solved flow outputs violations network notes",
    "Study": "name description network notes operations",
    "Curve": "name unit mean mean_error std floor omitted_probability",
    "Result": """study_name method network seconds power_flows unsolved_probability unsolved_frequency
        unsolved_probability_error unsolved_frequency_error omitted_probability load_lost_mw partial settings notes
        assumptions""",
    "Comparison": "study_name summary outputs limits methods seconds power_flows notes",
    "PFDF": "values probabilities incremental_frequency decremental_frequency level_error mean std",
    "Adequacy": "study_name lole_h eens_mwh lolf duration_h lolp period_h notes",
    "Reliability": """study_name lolp lolp_error lole_h lole_error_h eens_mwh eens_error_mwh lolf lolf_error duration_h
        duration_error_h cost cost_error redispatch_mwh redispatch_error_mwh curtailed_mwh curtailed_error_mwh
        unremedied_h unremedied_error_h period_h causes buses branches flow states programs seed seconds partial
        notes saifi saifi_error saidi_h saidi_error_h caidi_h faults""",
    "RareEvent": """study_name output side level method probability standard_error has_frequency frequency
        frequency_error duration duration_error unsolved_probability unsolved_flows power_flows effective_samples
        seconds partial notes""",
    "CascadeResult": """study_name network years partial seconds power_flows eens_mwh eens_standard_error_mwh
        cascade_mwh cascade_standard_error_mwh shortage_mwh shortage_standard_error_mwh outage_mwh
        outage_standard_error_mwh annual edns_by_hour edns_by_load branches cascades events trace trace_branch
        trace_year loss_hours worst_hour settings notes""",
}
NETWORK_COLUMNS = {
    "buses": "number name kind pd_mw qd_mvar gs_mw bs_mvar vm_pu va_deg base_kv vmin_pu vmax_pu",
    "generators": "label name bus in_service pg_mw qg_mvar pmin_mw pmax_mw qmin_mvar qmax_mvar vg_pu",
    "branches": "label name from_bus to_bus in_service r_pu x_pu g_pu b_pu tap shift_deg rating_mva",
}
LIMIT = "output element side limit unit"
TABLE_COLUMNS = {
    "violations": """output element side limit unit probability hours_per_year events_per_year duration_h
        probability_error trusted below_floor mean margin_sd events_error expected_excess excess_mwh_per_year
        cut_off_probability""",
    "risk": "output element kind risk risk_error",
    "regulation_risk": """output element lower_mw upper_mw probability_below probability_above probability
        probability_error""",
    "ramp_risk": """output element limit_mw_per_min mean_mw_per_min probability_up probability_down probability
        probability_error""",
    "drivers": "input probability_share frequency_share",
    "summary": """kind outputs ansse_probability ansse_frequency ansse_duration_below ansse_duration_above
        tail_error_probability tail_error_frequency tail_noise beyond_noise""",
    "outputs": """output kind nsse_probability nsse_frequency nsse_duration_below nsse_duration_above
        tail_error_probability tail_error_frequency tail_noise largest_z beyond_noise""",
    "limits": """output element side limit unit probability check_probability probability_noise events_per_year
        check_events_per_year events_noise duration_h check_duration_h beyond_noise""",
    "annual": "year ens_mwh cascade_mwh shortage_mwh outage_mwh",
    "edns_by_hour": "hour load_mw edns_mw cascade_mw",
    "edns_by_load": "load_mw hours_per_year edns_mw cascade_mw",
    "branches": """branch from_bus to_bus rating_mva trip_temperature_c peak_temperature_c overload_h_per_year
        trips_per_year unavailability outage_unavailability""",
    "cascades": "cascade year start_h duration_h trips order islands peak_shed_mw energy_mwh",
    "events": "cascade year time_h event branch islands shed_mw",
    "trace": "time_h flow_mw temperature_c ambient_c wind_m_s in_service",
    **dict.fromkeys(["loss_hours", "worst_hour"], "year hour dns_mw cascade_mw load_mw ambient_c wind_m_s infeed_mw"),
    "causes": """quadrant load_from_mw load_to_mw dns_from_mw dns_to_mw hours_per_year ens_mwh cascade_mwh
        p5_ambient_c median_ambient_c p95_ambient_c p5_wind_m_s median_wind_m_s p95_wind_m_s p5_infeed_mw
        median_infeed_mw p95_infeed_mw""",
    "spells": f"{LIMIT} start duration_h peak excess_mwh cut_short allowed simulated year new_event",
    "any_violation": """kind side limits probability hours_per_year events_per_year duration_h longest_h
        probability_error events_error""",
    "timed_limits": f"""{LIMIT} allowed_minutes required_share window_h hours_per_year worst_h breaches_per_year
        breaches_error hours_beyond_per_year hours_beyond_error complies both_sides""",
    "contingencies": f"""outage outage_element outcome {LIMIT} hours_per_year hours_error intact_hours_per_year
        added_hours_per_year peak outage_probability risk_hours_per_year risk_share risk_share_error""",
    "hosting_capacity": f"""bus name capacity_mw capacity_error_mw {LIMIT} outage hours_per_year events_per_year
        already_violated curtailed_mwh_per_year curtailed_share""",
}

LONG_RUN = "--seed --rng --checkpoint --threads --scheduler --top --all --report --json --csv --save"
PLANNING = "STUDY --seed --rng --threads --scheduler --top --all --report --json --csv --geojson"
COMMANDS = {
    "run": f"STUDY --method --effort --outputs --verify --years --samples --geojson {LONG_RUN}",
    "simulate": f"STUDY --method --outputs --years --samples --geojson {LONG_RUN}",
    **dict.fromkeys(["events", "any-violation", "timed-limits"], f"{PLANNING} --years"),
    "weather-years": f"{PLANNING} --first-month --repeats",
    "contingencies": f"{PLANNING} --outages --no-screen --samples",
    "hosting-capacity": f"{PLANNING} --years --buses --process --series --column --load --mvar-per-mw --flexible-mw "
    "--max-hours-per-year --max-events-per-year --added-only --outages --ratings-only --tolerance-pu --no-screen",
    "uptake": f"{PLANNING} --years --buses --process --series --column --p-mw --q-mvar --technologies --shares "
    "--placements --no-screen",
    "snapshot": "STUDY --at --row --outages --top --all --matpower",
    "rare-event": "STUDY OUTPUT --above --below --method --model --relative-error --max-flows "
    "--seed --rng --json --csv",
    "adequacy": "STUDY --json --csv",
    "reliability": f"{PLANNING} --relative-error --max-states",
    "compare-options": "STUDY --discount-rate --load-growth --horizon-years --relative-error --max-states --seed --rng "
    "--report --json --csv --threads --scheduler",
    "cascade": f"STUDY --years --load-level --uncertainties --outages --trace --trace-year {LONG_RUN}",
    "show": "RESULT --top --all --report --json --csv",
    "init": "NETWORK SERIES -o --output --load --set --force",
    "check": "STUDY",
    "cases": "NAME FOLDER --force",
}


def arguments(function):
    """Return a signature as text, without its annotations and ``self``."""
    parameters = inspect.signature(function).parameters.values()
    bare = [one.replace(annotation=one.empty) for one in parameters if one.name != "self"]
    return str(inspect.Signature(bare))[1:-1]


def members(cls):
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    return {name for name in [*fields, *vars(cls)] if not name.startswith("_")}


def imported_parts(path):
    """Yield the folder or module of pfdf that each import of a file names, wherever in the file it stands."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for package, *inside in (f"{prefix}{alias.name}".split(".") for alias in node.names):
                if package == "pfdf":
                    # A name taken from the package itself may be from any layer.
                    yield inside[0] if inside and inside[0] not in pfdf.__all__ else "report"


def test_the_public_names():
    assert pfdf.__all__ == sorted([*FUNCTIONS, *ATTRIBUTES])
    assert all(getattr(pfdf, name).__doc__ for name in pfdf.__all__)
    with pytest.raises(AttributeError, match="solver"):
        pfdf.solver  # noqa: B018


def test_type_checkers_see_the_same_names():
    tree = ast.parse((SOURCE / "__init__.py").read_text(encoding="utf-8"))
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) and node.module.startswith("pfdf.")]
    seen = {alias.asname: node.module for node in imports for alias in node.names}
    assert seen == {name: getattr(pfdf, name).__module__ for name in pfdf.__all__}


def test_the_manual_lists_every_name():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert set(pfdf.__all__) - set(re.findall(r"`(\w+)[`(]", page)) == set()


@pytest.mark.parametrize("name", [*FUNCTIONS, *CONSTRUCTORS])
def test_signatures(name):
    assert arguments(getattr(pfdf, name)) == (FUNCTIONS | CONSTRUCTORS)[name]


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_members(name):
    cls, methods = getattr(pfdf, name), METHODS.get(name, {})
    assert members(cls) == {*ATTRIBUTES[name].split(), *methods}
    assert {method: arguments(getattr(cls, method)) for method in methods} == methods


def test_the_columns_of_a_network():
    network = pfdf.load_study("ieee14").network
    for table, columns in NETWORK_COLUMNS.items():
        assert members(type(getattr(network, table))) == set(columns.split())


def test_the_columns_of_tables():
    study = pfdf.load_study("ieee14")
    series = pfdf.Study(study.network, load={"buses": "all", "process": {"series": [0.8, 1.0], "step_h": 1}})
    result = pfdf.simulate(study, samples=100, rng=1)
    comparison, cascades = pfdf.compare(result, result), pfdf.cascade(pfdf.load_study("mrts"), years=1, rng=1)
    tables = {
        "violations": result.violations(),
        "risk": result.risk(),
        "regulation_risk": pfdf.regulation_risk(result),
        "ramp_risk": pfdf.ramp_risk(result, result, minutes=15, limit_mw_per_min=1.0),
        "drivers": pfdf.drivers(study, "vm:14", below=1.03),
        "causes": cascades.causes(),
        "spells": pfdf.events(series),
        "any_violation": pfdf.any_violation(series),
        "timed_limits": pfdf.timed_limits(series),
        "contingencies": pfdf.contingencies(series, outages="branch 1"),
        "hosting_capacity": pfdf.hosting_capacity(series, [14], flexible_mw=1),
    }
    tables |= {name: getattr(comparison, name) for name in ("summary", "outputs", "limits")}
    tables |= {name: table for name, table in vars(cascades).items() if hasattr(table, "columns") and name[0] != "_"}
    found = {name: [*filter(None, table.index.names), *table.columns] for name, table in tables.items()}
    assert found == {name: columns.split() for name, columns in TABLE_COLUMNS.items()}


def test_commands_and_their_options():
    (commands,) = (action for action in build_parser()._actions if isinstance(action, _SubParsersAction))
    assert list(commands.choices) == list(COMMANDS)
    for name, command in commands.choices.items():
        words = [word for action in command._actions for word in action.option_strings or [action.metavar]]
        assert sorted(words) == sorted(["-h", "--help", *COMMANDS[name].split()]), name
        assert [word for word in words if word[0] != "-"] == re.findall("[A-Z]+", COMMANDS[name])


def test_imports_point_one_way():
    rank, wrong, checked = {layer: k for k, layer in enumerate(LAYERS)}, [], set()
    for path in SOURCE.rglob("*.py"):
        own = path.relative_to(SOURCE).parts[0].removesuffix(".py")
        if own not in ("__init__", "__main__"):
            checked.add(own)
            assert own in rank or own == "cases" or path.parent == SOURCE, f"{own} has no place among the layers"
            for part in imported_parts(path):
                if rank.get(part, -1) > rank.get(own, -1) or {own, part} == {"analytic", "sampling"}:
                    wrong.append(f"{path.relative_to(SOURCE)} imports {part}")
    assert wrong == []
    assert checked >= set(LAYERS)


def test_importing_the_package_loads_no_library(tmp_path):
    code = "import sys, pfdf; sys.exit(sorted({'numpy', 'scipy', 'pandas', 'matplotlib'} & set(sys.modules)) or 0)"
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=False).returncode == 0


@pytest.mark.parametrize("folder", [layer for layer in LAYERS if (SOURCE / layer).is_dir()])
def test_no_modules_of_a_folder_import_each_other_in_a_circle(folder):
    imports = {}
    for path in (SOURCE / folder).rglob("*.py"):
        nodes = [node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)]
        names = {name for node in nodes for name in (node.module, *(f"{node.module}.{one.name}" for one in node.names))}
        imports[".".join(path.relative_to(SOURCE.parent).with_suffix("").parts)] = names
    assert len(list(TopologicalSorter(imports).static_order())) > len(imports)
