"""What a PyPSA network may hold: the components and attributes that are read, and those known not to matter."""

from typing import Any

import pandas as pd

from coplan.io.extras import warn_about

_COST = "capital_cost overnight_cost discount_rate fom_cost"
_UNITS = f"p_nom p_nom_mod p_nom_extendable p_nom_min p_nom_max p_min_pu p_max_pu p_set marginal_cost {_COST}"
_BRANCH = f"bus0 bus1 r x b num_parallel s_nom s_nom_mod s_nom_extendable s_nom_min s_nom_max s_max_pu {_COST}"
_READ = {
    "buses": "v_nom x y v_mag_pu_min v_mag_pu_max",
    "loads": "bus p_set q_set sign",
    "generators": f"bus sign marginal_cost_quadratic {_UNITS}",
    "links": f"bus0 bus1 efficiency {_UNITS}",
    "lines": f"length {_BRANCH}",
    "transformers": f"tap_ratio tap_side tap_position {_BRANCH}",
    "shunt_impedances": "bus b",
}
_ALWAYS = "name active type carrier build_year lifetime"
"""Read, or without effect on a single period."""
_HARMLESS = {
    "buses": "unit location v_mag_pu_set",
    # A generator's efficiency counts only in global constraints, which are named.
    "generators": "control q_set weight efficiency",
    "links": "length terrain_factor",
    "lines": "terrain_factor",
    "transformers": "model",
    "shunt_impedances": "",
    "loads": "",
}
_HARMLESS_TABLES = ("carriers", "line_types", "transformer_types", "shapes", "sub_networks")


def warn_of_the_unread(network: Any) -> None:
    """Warn of every active component, and every input away from its default, that is neither read nor harmless."""
    for component in network.components.values():
        table, frame = component.list_name, component.static
        frame = frame[frame.active.astype(bool)] if "active" in frame else frame
        if table in _HARMLESS_TABLES or frame.empty:
            continue
        if table not in _READ:
            warn_about(f"PyPSA {table}", frame.index, "left out")
            continue
        known, defaults = f"{_ALWAYS} {_READ[table]} {_HARMLESS[table]}".split(), component.defaults
        outputs = defaults.index[defaults.status == "Output"]
        for attribute in dict.fromkeys([*frame.columns, *component.dynamic]):
            if attribute in known or attribute in outputs:
                continue
            is_own = attribute in frame and attribute not in defaults.index
            if is_own and pd.api.types.infer_dtype(frame[attribute]) == "string":
                continue  # the user's own labels, such as a country
            default = defaults.default.get(attribute)
            changed = _changed(frame.reindex(columns=[attribute]).T, default)
            if attribute in component.dynamic:
                changed |= _changed(component.dynamic[attribute].reindex(columns=frame.index), default)
            warn_about(f"PyPSA {table}", frame.index[changed], f"{attribute} is left out")


def _changed(values: pd.DataFrame, default: Any) -> pd.Series:
    """Which columns hold a value other than the default."""
    return (values.notna() & ~values.astype(object).isin([default, ""])).any()
