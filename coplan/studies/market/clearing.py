"""What the studies of a power market share: their case, and a plan's exact clearing as an operation."""

import numpy as np
import xarray as xr

from coplan.case.case import Case
from coplan.case.derived import labelled, quietly
from coplan.case.features import features_of
from coplan.case.schema import CARRIERS, PLANTS
from coplan.case.schema import TABLES as SCHEMA
from coplan.case.settings import PLAIN
from coplan.case.years import Builds, units_in_service, year_weights
from coplan.errors import InputError, warn
from coplan.physics.clearing import TABLES, Cleared, Clearing, Grid, Units
from coplan.planning.derive import warn_of_overrides
from coplan.planning.study import require_case
from coplan.results.statistics import tidy_dataset

CLEARED = {**PLAIN, "dispatch": "free", "switching": False, "loss_price": 0.0, "repairs": 0}
"""The settings under which any market is cleared."""


def beyond_exact_clearing(case: Case) -> list[str]:
    """What a case holds that the exact clearing of a DC power market cannot, by name."""
    others = [table for table in PLANTS if table not in ("generators", "heaters") and len(getattr(case, table))]
    found = {"gas": len(case.nodes), "heat": len(case.heat_loads), "a case with no buses": case.buses.empty}
    return list(dict.fromkeys([*(name for name in found if found[name]), *features_of(case), *others]))


def market_case(case: Case, command: str, remedy: str) -> Case:
    """The case as a DC power market can hold it, in which only the network is built. The `remedy` takes any case."""
    require_case(case)
    if beyond := beyond_exact_clearing(case):
        raise InputError(
            f"{command}: clears a power market alone, and does not work with {', or with '.join(beyond)}; {remedy}"
        )
    # With no demand for heat, heaters do nothing.
    tasks = case.maintenance
    changes: dict = {"heaters": None, "contingencies": None, "maintenance": tasks[tasks["table"] != "heaters"]}
    if case.generators.max_new.any():
        warn(f"{command} builds the network alone; candidate generators are left out; {remedy}")
        changes["generators"] = case.generators.assign(max_new=0)
    if (case.buses.angle_max_deg > 0).any() or (case.buses.angle_max_deg == 0).sum() > 1:
        warn(f"{command} has no limits on bus angles; they are left out; {remedy}")
        changes["buses"] = case.buses.assign(angle_max_deg=np.nan)
    if "cap_t" in case.carbon:
        warn(f"{command} takes a price on CO2, but no cap; it is left out; {remedy}")
        changes["carbon"] = {"cap_t": None}
    warn_of_contingencies(command, case)
    plain = {**CLEARED, "power": "dc"}
    warn_of_overrides(command, case, plain)
    return quietly(case, **changes, study={**plain, "loss_price": None, "repairs": None})


def warn_of_contingencies(command: str, case: Case) -> None:
    """Say that the case's own outages are left out, if it lists any."""
    if len(case.contingencies):
        warn(f"{command} plans the intact network; the contingencies are left out")


def warn_of_offer_std(command: str, case: Case) -> None:
    """Say that the offers are taken as certain, if the case makes them uncertain."""
    if case.uncertainty.get("offer_std"):
        warn(f"[uncertainty] offer_std: is for two-point estimates alone; {command} takes the offers as certain")


def yearly_units(case: Case, builds: Builds) -> list[Units]:
    """The units in service in each year."""
    units = {table: np.atleast_2d(units_in_service(case, table, builds[table])) for table in TABLES}
    return [{table: count[year] for table, count in units.items()} for year in range(max(len(case.years), 1))]


def cleared_operation(clearing: Clearing, scenarios: xr.Dataset, builds: Builds) -> xr.Dataset | None:
    """A plan's clearing, under the names of any operation; None if some snapshot cannot be served."""
    case, years = clearing.case, []
    for year, units in enumerate(yearly_units(case, builds)):
        grid = clearing.grid(units)
        if (cleared := clearing.clear(grid, year)) is None:
            return None
        years.append(_outputs(clearing, grid, year, cleared))
    operation = year_weights(case).assign(probability=scenarios.probability, hours=labelled(case, "levels").hours)
    for name, table in years[0]:
        values = np.array([units_of_year[name, table] for units_of_year in years])
        labels = [getattr(case, table).index.rename(SCHEMA[table].dim)] if table else []
        if values.size:
            coords = [*(clearing.template.indexes[dim] for dim in clearing.template.dims), *labels]
            array = xr.DataArray(values.reshape(*map(len, coords)), coords=coords)
            operation[name] = array.squeeze("year", drop=True) if case.years.empty else array
    return tidy_dataset(operation)


def _outputs(clearing: Clearing, grid: Grid, year: int, cleared: Cleared) -> dict[tuple[str, str], np.ndarray]:
    """Each output with its table, over (snapshot, row)."""
    x, price, at = cleared.x, cleared.price_per_mwh, clearing.at
    cleared_by_name = {name: x[:, columns] for name, columns in clearing.columns.items()}
    cost = {name: cleared.each_per_h[:, columns] for name, columns in clearing.columns.items()}
    bought, unserved = clearing.fixed_mw[year].copy(), np.zeros_like(clearing.fixed_mw[year])
    bought[:, clearing.bidding], unserved[:, clearing.sheddable] = (
        cleared_by_name["bought"],
        cleared_by_name["unserved"],
    )
    served, lost = bought - unserved, cost["unserved"].sum(axis=1)

    producers = price @ at["generators"] * cleared_by_name["generators"] - cost["generators"]
    producers -= clearing.case.generators.cost_per_h.to_numpy() * grid.units["generators"]
    producers[:, clearing.curve_owner] -= cost["curves"]
    consumers = -(price @ at["loads"]) * served
    consumers[:, clearing.bidding] -= cost["bought"]
    consumers[:, clearing.sheddable] -= cost["unserved"]
    # From the network's own side: what it carries, times the rise in price along the way.
    rent = -(cleared.flow_mw * (price @ clearing.incidence.T)).sum(axis=1) + price @ grid.constant_mw
    rent += (price @ clearing.injects[:, clearing.columns["links"]] * cleared_by_name["links"] - cost["links"]).sum(
        axis=1
    )
    together = 1.0 * (grid.island[:, None] == grid.island)
    weight = served.clip(min=0) @ at["loads"].T + 1e-9
    energy = (price * weight) @ together / (weight @ together)
    return {
        ("generator_mw", "generators"): cleared_by_name["generators"],
        ("load_mw", "loads"): served,
        ("load_bought_mw", "loads"): bought,
        ("load_unserved_mw", "loads"): unserved,
        ("line_mw", "lines"): cleared.flow_mw,
        ("link_mw", "links"): clearing.link_mw(x),
        ("shifter_deg", "shifters"): cleared_by_name["shifters"],
        ("angle_deg", "buses"): clearing.angles_deg(grid, year, x),
        (CARRIERS["power"].price, "buses"): price,
        ("energy_price_per_mwh", "buses"): energy,
        ("congestion_price_per_mwh", "buses"): price - energy,
        ("generator_surplus_per_h", "generators"): producers,
        ("load_surplus_per_h", "loads"): consumers,
        ("congestion_rent_per_h", ""): rent,
        ("operating_cost_per_h", ""): cleared.cost_per_h - lost,
        ("lost_load_cost_per_h", ""): lost,
    }
