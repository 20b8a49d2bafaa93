"""What a pandapower network may hold: the tables and columns that are read, and those known not to matter."""

import re
from typing import Any

import pandas as pd

from coplan.errors import warn
from coplan.io.extras import warn_about

_LIMITS = "controllable min_p_mw max_p_mw min_q_mvar max_q_mvar"
_POWER = f"bus p_mw q_mvar scaling {_LIMITS}"
_TAPS = "side neutral pos step_percent step_degree changer_type phase_shifter"
_TRANSFORMER = (
    "hv_bus lv_bus vn_hv_kv vn_lv_kv pfe_kw i0_percent max_loading_percent tap_dependency_table "
    "id_characteristic_table " + " ".join(f"{tap}_{word}" for tap in ("tap", "tap2") for word in _TAPS.split())
)
_READ = {
    "bus": "vn_kv min_vm_pu max_vm_pu geo",
    "switch": "bus element et closed z_ohm",
    "line": "from_bus to_bus length_km r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km max_i_ka df parallel "
    "max_loading_percent",
    "trafo": f"{_TRANSFORMER} sn_mva vk_percent vkr_percent shift_degree parallel df leakage_resistance_ratio_hv "
    "leakage_reactance_ratio_hv",
    "trafo3w": f"{_TRANSFORMER} mv_bus vn_mv_kv shift_mv_degree shift_lv_degree tap_at_star_point "
    + " ".join(f"sn_{side}_mva vk_{side}_percent vkr_{side}_percent" for side in ("hv", "mv", "lv")),
    "impedance": "from_bus to_bus rft_pu xft_pu rtf_pu xtf_pu gf_pu bf_pu gt_pu bt_pu sn_mva",
    "shunt": "bus p_mw q_mvar vn_kv step step_dependency_table id_characteristic_table",
    "ward": "bus ps_mw qs_mvar pz_mw qz_mvar",
    "xward": "bus ps_mw qs_mvar pz_mw qz_mvar r_ohm x_ohm vm_pu",
    "ext_grid": f"bus vm_pu {_LIMITS}",
    "gen": f"bus p_mw vm_pu scaling slack min_vm_pu max_vm_pu reactive_capability_curve {_LIMITS}",
    "sgen": f"{_POWER} reactive_capability_curve",
    "load": f"{_POWER} const_z_p_percent const_i_p_percent const_z_q_percent const_i_q_percent",
    "storage": f"{_POWER} soc_percent min_e_mwh max_e_mwh",
    "motor": "bus pn_mech_mw loading_percent efficiency_percent cos_phi scaling",
    "dcline": "from_bus to_bus p_mw loss_percent loss_mw max_p_mw min_q_from_mvar max_q_from_mvar min_q_to_mvar "
    "max_q_to_mvar",
    "poly_cost": "et element cp0_eur cp1_eur_per_mw cp2_eur_per_mw2 cq0_eur cq1_eur_per_mvar cq2_eur_per_mvar2",
    "pwl_cost": "et element power_type points",
}
"""Each is taken into the case, or has a warning of its own where it would matter."""
_HARMLESS_COLUMNS = re.compile(
    "|".join(
        [
            "name|in_service|type|std_type|zone|geo|coords|description|origin_id|origin_class|uuid",
            # What PowerFactory's converter adds to trace an element.
            "substat|folder_id|sernum|for_name|chr_name|pf_name|pf_converged|line_idx|section_idx|equipment",
            # Nameplates, and the ranges and set points that only a controller or a power flow uses.
            "sn_mva|vn_kv|in_ka|tap2?_(min|max)|tap_set_vm_pu|max_step|slack_weight|vm_(from|to)_pu|curve_style",
            "va_degree|id_q_capability_characteristic|cos_phi_n|efficiency_n_percent",
            # Short circuits.
            "s_sc_(min|max)_mva|rx(_min|_max)?|k|kappa|lrc_pu|max_ik_ka|current_source|generator_type|xdss_pu|rdss_ohm",
            "cos_phi|pg_percent|power_station_(trafo|unit)|oltc|pt_percent|endtemp_degree",
            # The zero sequence.
            r"(r|x|c|g|b|vk|vkr|mag|si|[rx](ft|tf)|[gb][ft])0\w*|vector_group|[rx]n_ohm",
            # A conductor's temperature, which the OPF considers only when asked to.
            "alpha|temperature_degree_celsius",
        ]
    )
)
_HARMLESS_ENTRIES = re.compile(
    r"_.*|res_.*|name|sn_mva|f_hz|version|format_version|converged|OPF_converged|std_types|measurement|group"
    r"|output_writer|\w+_geodata|(\w+_)?characteristic(_table|_spline)?|q_capability_curve_table"
)
"""Results, labels, and curves, which count only through the elements that refer to them."""


def is_read(table: str) -> bool:
    """Whether the elements of a table are taken into the case."""
    return table in _READ


def warn_of_the_unread(net: Any) -> None:
    """Warn of every table, column and entry that holds something, and is neither read nor harmless."""
    for name, entry in net.items():
        if _HARMLESS_ENTRIES.fullmatch(name):
            continue
        if not isinstance(entry, pd.DataFrame):
            if entry is not None and not (isinstance(entry, dict | list | str) and not entry):
                warn(f"pandapower {name}: left out")
            continue
        live = entry[entry.in_service.ne(False)] if "in_service" in entry else entry
        if name not in _READ:
            warn_about(f"pandapower {name}", live.index, "left out")
            continue
        others = [
            str(column)
            for column, values in live.items()
            if column not in _READ[name].split() and not _HARMLESS_COLUMNS.fullmatch(str(column)) and _is_set(values)
        ]
        if others:
            warn(f"pandapower {name}: column {', '.join(others)} is not read")


def _is_set(values: pd.Series) -> bool:
    """Whether a column holds more than what pandapower fills a new one with."""
    return any(not pd.api.types.is_scalar(value) or value not in (0, "") for value in values.dropna())
