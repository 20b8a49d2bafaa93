"""Stores of any carrier: charging, discharging, inflow and spill, and the energy that they hold."""

import numpy as np
import xarray as xr

from coplan.case.flows import NO_ENERGY_LIMIT_MWH, flow_range_mw
from coplan.case.periods import periods_of
from coplan.case.years import least_builds, most_in_service, units_in_service
from coplan.model.algebra import Expr, along, collect, finite
from coplan.model.plants import connect_plant
from coplan.model.seasonal import add_seasonal_cycle
from coplan.model.store_states import share_kept
from coplan.model.workspace import Workspace


def add(work: Workspace, table: str) -> None:
    """Add `store_mw`, the net output. In the intact network, add `store_mwh`, the energy at the end of each level."""
    least, most = flow_range_mw(work.case, work.scenarios, table)
    charge = work.output(table, "store_charge_mw", 0.0, -least, work.scales.most_other_mw)
    discharge = work.output(table, "store_discharge_mw", 0.0, most, work.scales.most_other_mw)
    net = work.outputs["store_mw"] = discharge - charge
    connect_plant(work, table, net)
    into, out_of = work.varied(table, "charge_efficiency"), work.varied(table, "discharge_efficiency")
    stored = work.shared["stored_mw"] = charge * into - discharge / out_of
    # Where charging and discharging at once neither loses nor costs anything, only their difference has a meaning.
    idle = (into * out_of == 1) & (work.varied(table, "cost_per_mwh") + work.varied(table, "charge_cost_per_mwh") == 0)
    for name, flow in (("store_charge_mw", charge), ("store_discharge_mw", discharge)):
        work.outputs[name] = lambda value, flow=flow: value(flow) - np.minimum(value(charge), value(discharge)) * idle
    if work.intact is work:
        work.rates["stored_losses"].append((charge - discharge - stored).sum("store"))
        energy, spill = _add_energy(work, stored)
        work.rates["held_mwh"].append(energy.sum("store"))
        amounts = {
            "cost_per_mwh": discharge,
            "charge_cost_per_mwh": charge,
            "spill_cost_per_mwh": spill,
            "holding_cost_per_mwh_h": energy,
        }
        for column, amount in amounts.items():
            if (price := work.varied(table, column)).any():
                work.rates["operating"].append(amount * price)


def _add_energy(work: Workspace, stored: Expr) -> tuple[Expr, Expr]:
    """Add the energy balance, given the MW `stored` by charging and discharging. Returns the energy and the spill."""
    stores, rows = work.data["stores"], work.index("stores")
    step, there = work.data["levels"].step_hours, most_in_service(work.case, "stores") > 0
    initial = finite(stores.initial_mwh) * (there & ((stores.continuous > 0) | (_least_units(work) > 0)))
    capacity, capacity_range = _capacity_mwh(work)
    fills = work.varied("stores", "min_fill"), work.varied("stores", "max_fill")
    energy = work.scaled_variable("store_mwh", rows, fills, capacity, capacity_range)
    inflow = work.varied("stores", "inflow_mw") * there
    spill = work.variable("store_spill_mw", rows, 0, inflow.clip(min=0), _anywhere(inflow > 0))

    first, seasonal = along(work.index("levels"), periods_of(work.case).is_first), stores.cycle != "period"
    given = first & ~seasonal & stores.initial_mwh.notnull()
    start, highest, lowest = work.one * (initial * given), energy, energy
    if seasonal.any():
        runs = add_seasonal_cycle(work, energy, capacity, there, initial)
        start, highest, lowest = start + runs.start * (1.0 * first), energy + runs.above, energy - runs.below
        work.require("store_highest", highest <= capacity * fills[1], seasonal)
        work.require("store_lowest", lowest >= capacity * fills[0], seasonal)
        work.outputs["store_highest_mwh"] = lambda value: value(energy) + runs.furthest(value, 1)
        work.outputs["store_lowest_mwh"] = lambda value: value(energy) - runs.furthest(value, -1)
    before = work.outputs["store_before_mwh"] = work.previous(energy) * (1.0 * ~(given | (first & seasonal))) + start
    work.require("store_energy_balance", energy == before * share_kept(work) + (stored - spill + inflow) * step)
    for column, state, sign in (("min_mwh", lowest, -1), ("max_mwh", highest, 1)):
        limit = work.varied("stores", column)
        work.require(f"store_{column}", (state - finite(limit)) * sign <= 0, (abs(limit) < NO_ENERGY_LIMIT_MWH) & there)

    work.outputs |= {"store_mwh": energy, "store_spill_mw": spill}
    if work.settings.security != "none":
        # What it could draw or store throughout the level, if it changed its output when the level began.
        reserves = work.shared["store_reserves"] = {
            "store_drawable_mw": (lowest - capacity * fills[0]) / step - stored + spill,
            "store_storable_mw": (capacity * fills[1] - highest) / step + stored - spill + inflow.clip(min=0),
        }
        work.outputs |= reserves
        if seasonal.any():
            # `above` and `below` are only bounds, and a solver may leave them wider than any run goes.
            for (name, reserve), side, sign in zip(reserves.items(), (runs.below, runs.above), (-1, 1), strict=True):
                work.outputs[name] = lambda value, reserve=reserve, side=side, sign=sign: (
                    value(reserve) + (value(side) - runs.furthest(value, sign)) / step
                )
    return energy, spill


def _least_units(work: Workspace) -> xr.DataArray:
    return units_in_service(work.case, "stores", least_builds(work.case, "stores"))


def _anywhere(where: xr.DataArray) -> xr.DataArray:
    """A mask that is the same in all scenarios, so that they share a matrix."""
    return where.any("scenario") if "scenario" in where.dims else where


def _capacity_mwh(work: Workspace) -> tuple[Expr, tuple[xr.DataArray, xr.DataArray]]:
    """What each store can hold, with its reservoirs, and the least and the most that this can be."""
    service, size, rows = work.service["stores"], work.data["stores"].energy_mwh, work.index("stores")
    capacity, ends = service.count * size, [limit.where(size > 0, 0) * size for limit in (service.least, service.most)]
    if work.has("reservoirs"):
        added, size, at = (
            work.service["reservoirs"],
            work.data["reservoirs"].energy_mwh,
            work.where("reservoirs", "store"),
        )
        capacity = capacity + collect(added.count * size, at, rows)
        with np.errstate(invalid="ignore"):
            ends = [
                end + collect(limit * size, at, rows).const
                for end, limit in zip(ends, (added.least, added.most), strict=True)
            ]
    return capacity, (ends[0], ends[1])
