"""What a PyPSA network may hold: the components and attributes that are read, and those known not to matter."""

import re
from typing import Any

import numpy as np
import pandas as pd

from coplan.io.extras import warn_about

_COST = "capital_cost overnight_cost discount_rate fom_cost"
_SIZE = "{0} {0}_mod {0}_extendable {0}_min {0}_max {0}_set " + _COST
_PLANT = (
    f"{_SIZE.format('p_nom')} p_min_pu p_max_pu p_set p_init marginal_cost marginal_cost_quadratic committable "
    "start_up_cost shut_down_cost stand_by_cost min_up_time min_down_time up_time_before down_time_before "
    "ramp_limit_up ramp_limit_down ramp_limit_start_up ramp_limit_shut_down"
)
_STORE = "bus marginal_cost marginal_cost_storage standing_loss"
_BRANCH = f"bus0 bus1 r x b num_parallel s_max_pu {_SIZE.format('s_nom')}"
_READ = {
    "buses": "v_nom x y v_mag_pu_min v_mag_pu_max",
    "loads": "bus p_set q_set sign",
    "generators": f"bus sign efficiency e_sum_min e_sum_max {_PLANT}",
    "links": f"length {_PLANT}",
    "processes": f"length {_PLANT}",
    "storage_units": (
        f"{_STORE} {_SIZE.format('p_nom')} p_min_pu p_max_pu max_hours efficiency_store efficiency_dispatch inflow "
        "spill_cost state_of_charge_set state_of_charge_initial state_of_charge_initial_per_period "
        "cyclic_state_of_charge cyclic_state_of_charge_per_period"
    ),
    "stores": (
        f"{_STORE} {_SIZE.format('e_nom')} e_min_pu e_max_pu e_set e_initial e_initial_per_period e_cyclic "
        "e_cyclic_per_period"
    ),
    "global_constraints": "investment_period bus carrier_attribute sense constant",
    "lines": f"length {_BRANCH}",
    "transformers": f"tap_ratio tap_side tap_position {_BRANCH}",
    "shunt_impedances": "bus b",
}
_ALWAYS = "name active type carrier build_year lifetime"
_PORTS = re.compile(r"(bus|efficiency|rate|cyclic_delay)\d*")
"""Of links and processes, which may have any number."""
_HARMLESS = {
    "buses": "unit location v_mag_pu_set",
    "generators": "control q_set weight",
    "storage_units": "control q_set",
    "stores": "q_set",
    "transformers": "model",
    **dict.fromkeys(("links", "processes", "lines"), "terrain_factor"),
}
_HARMLESS_TABLES = ("line_types", "transformer_types", "shapes", "sub_networks")
_BY_SCENARIO = (
    f"{_COST} start_up_cost shut_down_cost ramp_limit_start_up ramp_limit_shut_down e_sum_min e_sum_max constant"
)
"""What may differ between scenarios, beside all that may vary in time."""


def warn_of_the_unread(network: Any) -> None:
    """Warn of every active component, and every input away from its default, that is neither read nor harmless."""
    for component in network.components.values():
        table, frame = component.list_name, component.static
        frame = frame[frame.active.astype(bool)] if "active" in frame else frame
        if table in _HARMLESS_TABLES or frame.empty:
            continue
        if table == "carriers":
            growing = np.isfinite(frame.max_growth.to_numpy(float)) & isinstance(network.snapshots, pd.MultiIndex)
            _say(table, frame.index[growing], "max_growth is left out")
            _warn_of_scenarios(table, frame.select_dtypes("number"))
            continue
        if table not in _READ:
            _say(table, frame.index, "left out")
            continue
        known, defaults = f"{_ALWAYS} {_READ[table]} {_HARMLESS.get(table, '')}".split(), component.defaults
        known += [name for name in frame if table in ("links", "processes") and _PORTS.fullmatch(name)]
        steady = [name for name in known if name in frame and name not in (*component.dynamic, *_BY_SCENARIO.split())]
        _warn_of_scenarios(table, frame[list(dict.fromkeys(steady))])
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
            _say(table, frame.index[changed], f"{attribute} is left out")


def _say(table: str, rows: pd.Index, what: str) -> None:
    warn_about(f"PyPSA {table}", rows.get_level_values(-1).unique(), what)


def _warn_of_scenarios(table: str, frame: pd.DataFrame) -> None:
    if isinstance(frame.index, pd.MultiIndex):
        for attribute, counts in frame.groupby(level=-1).nunique(dropna=False).items():
            _say(table, counts.index[counts > 1], f"{attribute} differs between scenarios; that of the first is taken")


def _changed(values: pd.DataFrame, default: Any) -> pd.Series:
    """Which columns hold a value other than the default."""
    return (values.notna() & ~values.astype(object).isin([default, ""])).any()
