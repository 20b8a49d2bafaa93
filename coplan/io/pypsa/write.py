"""Write a case as a PyPSA network whose optimum costs what the case's does, under DC flow and gas transport."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from coplan.case.atomic import replacing_file
from coplan.case.case import Case
from coplan.case.schema import ASSETS, TABLES
from coplan.case.settings import STUDY, with_defaults
from coplan.errors import import_extra, warn
from coplan.io.pypsa.write_accounts import Accounts
from coplan.io.pypsa.write_branches import add_dc_lines, add_gas_branches
from coplan.io.pypsa.write_capacity import carrier_words
from coplan.io.pypsa.write_network import add_lines, add_loads, add_places, add_shunts
from coplan.io.pypsa.write_omissions import warn_of_omissions
from coplan.io.pypsa.write_plants import add_plants
from coplan.io.pypsa.write_stores import Stores
from coplan.io.pypsa.write_target import Target, varies
from coplan.uncertainty.scenarios import make_scenarios

_PLANTS = ("generators", "wells", "sources", "heaters", "converters")


def to_pypsa(case: Case, settings: Mapping[str, Any] | None = None, scenarios: xr.Dataset | None = None) -> Any:
    """The `pypsa.Network` of a case, with a study's `settings` and `scenarios` in place of its own."""
    pypsa = import_extra("pypsa")
    study = with_defaults({**case.study, **(settings or {})}, STUDY)
    target = Target(case, make_scenarios(case, study["scenarios"], study["seed"]) if scenarios is None else scenarios)
    warn_of_omissions(target, study)
    _add_components(target)
    with pypsa.option_context("general.allow_network_requests", False):
        network = pypsa.Network(name=case.name)
        target.fill(network)
        if study["risk_weight"] and target.shape[1] > 1:
            _set_risk(target, network, study)
    return network


def write_netcdf(network: Any, path: Path) -> None:
    """Write a network as PyPSA's netCDF, at once or not at all."""
    if network.has_risk_preference:
        values = "alpha={alpha:g}, omega={omega:g}".format(**network.risk_preference)
        warn(f"{path.name}: PyPSA's files hold no risk preference; on opening it, call set_risk_preference({values})")
    with import_extra("pypsa").option_context("general.allow_network_requests", False), replacing_file(path) as fresh:
        network.export_to_netcdf(fresh)


def _add_components(target: Target) -> None:
    present = [table for table in TABLES if len(getattr(target.case, table))]
    # The case's own words keep their meaning where the writer makes up further carriers.
    target.claim("Carrier", {word for table in ASSETS for word in carrier_words(target, table)}, "")
    accounts = Accounts(target)
    add_places(target)
    if "lines" in present:
        add_lines(target)
    if "links" in present:
        add_dc_lines(target)
    for table in present:
        if table in _PLANTS:
            add_plants(target, table, accounts)
        elif table in ("pipes", "compressors", "valves"):
            add_gas_branches(target, table)
    if "stores" in present:
        Stores(target).add()
    add_loads(target)
    if "buses" in present:
        add_shunts(target)
    _add_fixed_cost(target)
    accounts.add_constraints()
    accounts.add_carriers()


def _add_fixed_cost(target: Target) -> None:
    """PyPSA's objective has no constant of its own, so a load of 1 MW is served at that price."""
    if target.fixed_cost.any():
        names, word = ["fixed costs"], "account"
        bus = target.add("Bus", names, word, carrier=word)
        target.add("Load", names, word, bus=bus, p_set=1.0)
        target.add("Generator", names, word, bus=bus, carrier=word, p_nom=1.0, marginal_cost=target.fixed_cost)


def _set_risk(target: Target, network: Any, study: Mapping[str, Any]) -> None:
    if any(rows.marginal_cost_quadratic.any() for rows in (network.c.generators.static, network.c.links.static)):
        warn("the setting risk_weight is left out, as PyPSA refuses it beside quadratic costs")
        return
    network.set_risk_preference(alpha=study["risk_level"], omega=study["risk_weight"])
    for table in _PLANTS:
        if "cost_per_h" in (rows := getattr(target.case, table)) and len(rows):
            hourly = target.column(table, "cost_per_h")
            uncertain = varies(hourly - hourly[:, :1]) & np.asarray((rows.max_new > 0) & (rows.committable == 0))
            target.say(table, uncertain, "the cost_per_h of new units counts by its mean, and not toward the risk")
