"""What the writer carries to PyPSA. Whatever else a case holds is named, so a new column is never dropped unseen."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from coplan.case.schema import ASSETS, TABLES
from coplan.case.settings import SECTIONS, STUDY
from coplan.case.topology import islands
from coplan.errors import warn
from coplan.io.extras import unwritten_columns
from coplan.io.pypsa.write_target import Target

_UNITS = (
    "existing max_new min_new annual_cost capital_cost lifetime_years earliest_year latest_year start_year retire_year "
    "continuous"
)
_PLANT = (
    "cost_per_h* cost_per_mwh* cost_per_mw2h co2_t_per_mwh ramp_up_mw_per_h* ramp_down_mw_per_h* committable "
    "start_cost* stop_cost* min_up_hours* min_down_hours* start_max_mw* start_min_mw* stop_max_mw* stop_min_mw* "
    "initial_hours initial_mw"
)
_GAS = "from_node to_node max_flow_mw min_flow_mw direction"
_WRITTEN = {
    "buses": "v_min_pu v_max_pu angle_max_deg shunt_mw shunt_mvar base_kv lon lat",
    "lines": "from_bus to_bus r_pu x_pu b_pu tap shift_deg rating_mva* length_km",
    "upratings": "line rating_mva",
    "links": "from_bus to_bus p_min_mw* p_max_mw* loss_mw loss_fraction cost_per_mwh*",
    "generators": f"bus carrier p_min_mw* p_max_mw* gas_node efficiency* {_PLANT}",
    "loads": "bus p_mw* q_mvar bid_per_mwh bid_slope p_min_mw",
    "gases": "heating_value_mj_per_kg molar_mass_g_per_mol compressibility temperature_k",
    "nodes": "gas lon lat",
    "pipes": _GAS,
    "compressors": f"{_GAS} fuel_fraction",
    "valves": f"{_GAS} can_close",
    "wells": f"node min_mw* max_mw* {_PLANT}",
    "gas_loads": "node demand_mw*",
    "heat_loads": "bus demand_mw*",
    "heaters": "bus gas_node efficiency* max_mw* co2_t_per_mwh",
    "points": "carrier lon lat",
    "sources": f"point min_mw* max_mw* {_PLANT}",
    "point_loads": "point demand_mw*",
    "converters": (
        "input output efficiency* output_2 efficiency_2* output_3 efficiency_3* output_4 efficiency_4* carrier "
        f"min_mw* max_mw* {_PLANT}"
    ),
    "stores": (
        "place carrier energy_mwh charge_mw* discharge_mw* charge_efficiency* discharge_efficiency* standing_loss* "
        "inflow_mw* min_fill* max_fill* min_mwh* max_mwh* initial_mwh cycle cost_per_mwh* charge_cost_per_mwh* "
        "spill_cost_per_mwh* holding_cost_per_mwh_h*"
    ),
    "reservoirs": "store energy_mwh",
    "limits": "min_total* max_total* in_year over holds_for",
    "limit_terms": "limit table asset per_mwh* per_unit",
    "levels": "hours period step_hours factor bid_factor offer_factor",
    "profiles": "",
    "sequence": "period",
    "years": (
        "power gas heat other power_price gas_price power_capacity gas_capacity carbon_price carbon_cap duration weight"
    ),
    "scenarios": "probability power gas heat other wind",
}
"""The columns that are written, or that their writer warns of. A star stands for a column's profile."""
_OF_A_SETTING = {
    "power": "q_min_mvar q_max_mvar q_from_min_mvar q_from_max_mvar q_to_min_mvar q_to_max_mvar",
    "gas": "p_min_bar p_max_bar k_mw_per_bar length_km diameter_mm ratio_min ratio_max",
    "linepack": "linepack_mwh_per_bar",
    "security": "emergency_mva largest_unit_mw covers_losses",
    "dispatch": "schedule_mw",
    "switching": "switchable",
    "[reserve]": "capacity_credit",
}
"""Columns that matter only under a setting, which is named in their place."""
_SECTIONS_WRITTEN = {
    "lost_load": "power_per_mwh gas_per_mwh heat_per_mwh other_per_mwh",
    "carbon": "price_per_t cap_t",
    "uncertainty": (
        "load_std load_correlation wind_mean wind_std samples scenarios holdout seed reduction weighting offer_std"
    ),
}
_SETTINGS_KNOWN = (
    "power gas risk_weight risk_level scenarios seed "
    "method gap time_limit workers solver tangents sides directions full_year verify repairs certify commitment"
)
"""Those that are written or named elsewhere, and those that only steer the search."""


def warn_of_omissions(target: Target, study: Mapping[str, Any]) -> None:
    """Name the tables, columns and settings that PyPSA's network lacks. `study` has every setting."""
    case, idle = target.case, " ".join(_OF_A_SETTING.values())
    known = {table: f"{columns} {idle} {_UNITS * (table in ASSETS)}" for table, columns in _WRITTEN.items()}
    lost = [f"the table {table}" for table in TABLES if table not in known and len(getattr(case, table))]
    for section in SECTIONS.keys() - {"study"}:
        written = _SECTIONS_WRITTEN.get(section, "").split()
        lost += [f"[{section}] {key}" for key in getattr(case, section) if key not in written]
    lost += [
        f"the setting {field.name} = {study[field.name]}"
        for field in STUDY
        if field.name not in _SETTINGS_KNOWN.split() and study[field.name] not in (field.default, "none", 0)
    ]
    if lost:
        warn(f"PyPSA has no place for {', '.join(sorted(lost))}; left out")
    for table, column, rows in unwritten_columns(case, known):
        target.say(table, rows, f"{column} is left out")

    if len(case.buses) and study["power"] != "dc":
        warn(
            f"PyPSA's optimiser has power = dc, not {study['power']}: lossless DC flow, with no voltage limits or "
            "reactive power"
        )
    if len(case.nodes) and study["gas"] != "transport":
        warn(f"PyPSA's links carry gas as under gas = transport, not {study['gas']}: pressures are left out")
    if target.shape[1] > 1 and "cap_t" in case.carbon:
        warn("in PyPSA, the CO2 cap holds in each scenario, and not for their mean")
    if target.scenarios.attrs.get("source") == "sampled":
        warn(f"PyPSA gets the {target.shape[1]} scenarios that are kept of [uncertainty]; the other draws are left out")
    if "offer_factor" in target.scenarios:
        warn("for PyPSA, the scenarios' factors on the generators' offers are left out")
    if len(case.buses):
        lines, limit = case.lines, case.buses.angle_max_deg
        references = (limit == 0).groupby(islands(limit.index, lines.from_bus, lines.to_bus)).transform("sum")
        target.say("buses", np.asarray((limit > 0) | ((limit == 0) & (references > 1))), "angle_max_deg is left out")
