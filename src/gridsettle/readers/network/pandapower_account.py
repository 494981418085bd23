"""Account for every table, column and option of a pandapower network."""

from typing import Any

from gridsettle.errors import first_few
from gridsettle.readers.files import InputFile
from gridsettle.readers.network.pandapower_controllers import (
    METERED_TABLES,
    account_for_controllers,
)
from gridsettle.readers.network.pandapower_net import Net

# The newest file format whose power flow these lists describe.
KNOWN_FORMAT = (3, 3)

USED_TABLES = {
    "bus": "buses",
    "ext_grid": "supply points",
    "line": "lines",
    "trafo": "transformers",
    "trafo3w": "three-winding transformers",
    "impedance": "branches",
    "switch": "switches",
    "shunt": "shunts",
    "gen": "voltage control, or a supply point if slack; meters give the active power",
    "svc": "static var compensators",
    "ward": "demand that no meter covers",
    "xward": "demand that no meter covers, and a voltage source behind an impedance",
    "trafo_characteristic_table": "tap steps",
    "shunt_characteristic_table": "shunts' steps",
}
CURVE_TABLES = """characteristic trafo_characteristic_spline shunt_characteristic_spline
    q_capability_characteristic q_capability_curve_table"""
HARMLESS_TABLES = {
    **dict.fromkeys(METERED_TABLES, "meters give the power"),
    **dict.fromkeys(("poly_cost", "pwl_cost"), "it serves only the optimal power flow"),
    **dict.fromkeys(("bus_geodata", "line_geodata"), "coordinates"),
    **dict.fromkeys(("group", "substation"), "it only groups elements"),
    **dict.fromkeys(CURVE_TABLES.split(), "an element that depends on it is named"),
    "measurement": "it serves only state estimation",
    "loadcases": "meters give the power",
    "output_writer": "it only logs results",
}

# The columns that are read, and then those known to serve only short circuits, the optimal power
# flow, or SimBench's bookkeeping.
TAPS = """tap_side tap_neutral tap_pos tap_step_percent tap_step_degree tap_changer_type
    tap_phase_shifter tap_dependency_table tap_dependent_impedance id_characteristic_table
    tap_min tap_max"""
COMMON_COLUMNS = """name type std_type zone geo in_service bus subnet voltLvl max_loading_percent
    controllable slack_weight min_p_mw max_p_mw min_q_mvar max_q_mvar min_vm_pu max_vm_pu"""
KNOWN_COLUMNS = {
    "bus": "vn_kv pf_converged",
    "ext_grid": """vm_pu va_degree s_sc_max_mva s_sc_min_mva rx_max rx_min r0x0_max r0x0_min
        x0x_max x0x_min sn_mva p_disp_mw""",
    "line": """from_bus to_bus length_km r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km max_i_ka
        df parallel alpha temperature_degree_celsius r0_ohm_per_km x0_ohm_per_km c0_nf_per_km
        g0_us_per_km endtemp_degree line_idx section_idx""",
    "trafo": f"""{TAPS} hv_bus lv_bus sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent pfe_kw
        i0_percent shift_degree parallel df leakage_resistance_ratio_hv leakage_reactance_ratio_hv
        tap2_pos tap2_neutral tap2_min tap2_max tap2_step_percent tap2_step_degree vk0_percent
        vkr0_percent mag0_percent mag0_rx si0_hv_partial xn_ohm rn_ohm pt_percent oltc
        power_station_unit tap_set_vm_pu autoTap autoTapSetp""",
    "trafo3w": f"""{TAPS} hv_bus mv_bus lv_bus sn_hv_mva sn_mv_mva sn_lv_mva vn_hv_kv vn_mv_kv
        vn_lv_kv vk_hv_percent vk_mv_percent vk_lv_percent vkr_hv_percent vkr_mv_percent
        vkr_lv_percent pfe_kw i0_percent shift_mv_degree shift_lv_degree tap_at_star_point
        vk0_hv_percent vk0_mv_percent vk0_lv_percent vkr0_hv_percent vkr0_mv_percent
        vkr0_lv_percent power_station_unit""",
    "impedance": """from_bus to_bus rft_pu xft_pu rtf_pu xtf_pu gf_pu bf_pu gt_pu bt_pu sn_mva
        rft0_pu xft0_pu rtf0_pu xtf0_pu gf0_pu bf0_pu gt0_pu bt0_pu""",
    "switch": "element closed z_ohm in_ka",
    "shunt": "q_mvar p_mw vn_kv step step_dependency_table id_characteristic_table max_step",
    "gen": """vm_pu slack reactive_capability_curve id_q_capability_characteristic p_mw scaling
        sn_mva vn_kv xdss_pu rdss_ohm cos_phi pg_percent power_station_trafo""",
    "svc": """x_l_ohm x_cvar_ohm set_vm_pu thyristor_firing_angle_degree min_angle_degree
        max_angle_degree""",
    "ward": "ps_mw qs_mvar pz_mw qz_mvar",
    "xward": "ps_mw qs_mvar pz_mw qz_mvar r_ohm x_ohm vm_pu",
}

USED_OPTIONS = {
    "calculate_voltage_angles": "whether transformers' phase shifts and supply angles count",
    "consider_line_temperature": "whether lines have the resistance of their temperature",
    "enforce_q_lims": "whether reactive limits hold, unless site.toml sets reactive_limits",
    "trafo3w_losses": "the winding that has a three-winding transformer's iron loss",
}
SOLVER_OPTIONS = """algorithm init init_vm_pu init_va_degree init_results max_iteration
    tolerance_mva numba lightsim2grid use_umfpack permc_spec recycle v_debug only_v_results
    check_connectivity copy_constraints_to_ppc"""
HARMLESS_OPTIONS = {
    **dict.fromkeys(SOLVER_OPTIONS.split(), "it only steers pandapower's solver"),
    **dict.fromkeys(("voltage_depend_loads", "enforce_p_lims"), "meters give the power"),
    **dict.fromkeys(("tdpf_delay_s", "tdpf_update_r_theta"), "it matters only with tdpf"),
    "trafo_loading": "a branch's use is always its current over its rating",
    "switch_rx_ratio": "a closed switch with an impedance is refused",
    "run_control": "a controller that it would run is named",
}
# The one value of each further option that the power flow here agrees with.
FIXED_OPTIONS: dict[str, Any] = {
    "trafo_model": "t",
    "mode": "pf",
    "ac": True,
    "distributed_slack": False,
    "neglect_open_switch_branches": False,
    "tdpf": False,
    "delta": 0,
    "delta_q": 0,
}


def account_for(file: InputFile, net: Net, reactive_limits: bool) -> None:
    """Record what becomes of each table that has rows, of foreign columns, and of each option."""
    foreign = []
    for table, rows in net.tables.items():
        if not rows or table == "controller":
            continue
        if table in USED_TABLES:
            file.used(table, f"{USED_TABLES[table]}, {len(rows):,} in all")
            foreign += [f"{table}.{column}" for column in _foreign_columns(net, table)]
        elif table in HARMLESS_TABLES:
            file.harmless(table, HARMLESS_TABLES[table])
        elif "in_service" in net.columns[table]:
            _require_out_of_service(file, net, table)
        else:
            foreign.append(table)
    _account_for_foreign(file, net, foreign)
    _account_for_options(file, net)
    account_for_controllers(file, net)
    curved = [row.name for row in net.running("gen") if row.cells.get("reactive_capability_curve")]
    if curved and reactive_limits:
        file.unknown(
            "reactive_capability_curve",
            f"The reactive_capability_curve of {first_few(curved)} is not modelled: only "
            "min_q_mvar and max_q_mvar are.",
        )


def _require_out_of_service(file: InputFile, net: Net, table: str) -> None:
    """Refuse equipment of a type that is not modelled."""
    if active := [row.name for row in net.running(table)]:
        raise file.error(
            f"The element type '{table}' is not modelled: {first_few(active)}.",
            "Replace it with modelled elements and meters, or set it out of service.",
        )
    file.harmless(table, "all of it is out of service")


def _foreign_columns(net: Net, table: str) -> list[str]:
    """Return the columns of numbers or flags that pandapower is not known to have."""
    if table not in KNOWN_COLUMNS:
        return []
    known = {*COMMON_COLUMNS.split(), *KNOWN_COLUMNS[table].split()}
    return [
        column
        for column in net.columns[table]
        if column not in known
        if any(isinstance(row.cells.get(column), int | float) for row in net.rows(table))
    ]


def _account_for_foreign(file: InputFile, net: Net, names: list[str]) -> None:
    """Note the user's own tables and columns. In a newer format they may be pandapower's."""
    if net.version > KNOWN_FORMAT:
        for name in names:
            file.unknown(name, f"{name} is not read, and this newer pandapower may use it.")
        return
    for name in names:
        file.harmless(name, "pandapower's power flow does not use it either")
    if noted := [name for name in names if not file.ignores(name)]:
        file.notes.append(f"Not read, as in pandapower's own power flow: {', '.join(noted)}.")


def _account_for_options(file: InputFile, net: Net) -> None:
    for name, value in net.options.items():
        if name in USED_OPTIONS:
            file.used(name, f"{value}: {USED_OPTIONS[name]}")
        elif name in HARMLESS_OPTIONS:
            file.harmless(name, HARMLESS_OPTIONS[name])
        elif name in FIXED_OPTIONS and value == FIXED_OPTIONS[name]:
            file.used(name, f"{value}, as always")
        else:
            file.unknown(name, f"user_pf_options has {name} = {value}, which is not modelled.")
