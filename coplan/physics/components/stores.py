"""Stores of any carrier. One that outlasts a window starts and ends it with the energy of the linear model."""

import casadi
import numpy as np

from coplan.case.derived import labelled
from coplan.case.flows import NO_ENERGY_LIMIT_MWH
from coplan.case.periods import periods_of
from coplan.case.schema import PLANTS
from coplan.physics.plants import connect_plant, total_range
from coplan.physics.program import Program, Sym


def add(program: Program, table: str) -> None:
    """Add `store_mw`, and except after an outage, `store_mwh` with its balance."""
    (least, most), size, base = (
        total_range(program, table, PLANTS[table]),
        len(program.case.stores),
        program.case.base_mva,
    )
    into, out_of = program.varied(table, "charge_efficiency"), program.varied(table, "discharge_efficiency")
    prices = [program.varied(table, column) for column in ("cost_per_mwh", "charge_cost_per_mwh")]
    # Where nothing tells charging from negative discharging, one signed variable keeps the problem regular.
    signed = ((into * out_of == 1) & (into == 1) & (prices[0] + prices[1] == 0)) | (
        "store_mw" in (program.rules.held or {})
    )
    planned = program.planned("store_discharge_mw", 0.0), program.planned("store_charge_mw", 0.0)
    discharge = program.variable(size, np.where(signed, least, 0), most, planned[0] - planned[1] * signed, base)
    charge = program.variable(size, 0, np.where(signed, 0, -least), planned[1], base)
    connect_plant(program, table, discharge - charge)
    program.outputs["store_mw"] = "store", discharge - charge
    program.outputs["store_discharge_mw"] = "store", casadi.fmax(discharge, 0)
    program.outputs["store_charge_mw"] = "store", charge - casadi.fmin(discharge, 0)
    stored = charge * program.numbers(into) - discharge / program.numbers(out_of)
    if program.rules.held is not None and "store_mw" not in program.rules.held:
        _add_drawn(program, stored)
    if program.rules.held is None:
        energy, spill = _add_energy(program, stored)
        prices += [program.varied(table, column) for column in ("spill_cost_per_mwh", "holding_cost_per_mwh_h")]
        for amount, price in zip((discharge, charge, spill, energy), prices, strict=True):
            program.rates["operating"] += casadi.dot(program.numbers(price), amount)


def _add_drawn(program: Program, stored: Sym) -> None:
    """After an outage, what has been drawn since it began stays within the energy and the room that there was."""
    size, base, inflow = len(program.case.stores), program.case.base_mva, program.varied("stores", "inflow_mw")
    energy, room = (program.planned(f"store_{name}_mwh", 0.0).clip(min=0) for name in ("drawable", "storable"))
    drawn, spill = (
        program.variable(size, -room, energy, 0, base),
        program.variable(size, 0, inflow.clip(min=0), 0, base),
    )
    before = program.previous(drawn, np.where(program.flat(program.windows.opens), np.zeros(size), np.nan))
    step = program.flat(labelled(program.case, "levels").step_hours)
    kept, held = (1 - program.varied("stores", "standing_loss")) ** step, program.planned("store_before_mwh", 0.0)
    left = before * program.numbers(kept) + program.numbers(held * (1 - kept))
    program.require(drawn - left - (spill - stored - program.numbers(inflow)) * program.numbers(step), 0, 0, base)


def _add_energy(program: Program, stored: Sym) -> tuple[Sym, Sym]:
    case, windows, linear = program.case, program.windows, program.linear
    stores, reservoirs, rows, base = case.stores, case.reservoirs, labelled(case, "stores"), case.base_mva
    added = (reservoirs.existing * reservoirs.energy_mwh).groupby(reservoirs.store).sum()
    capacity = (stores.existing * stores.energy_mwh + added.reindex(stores.index, fill_value=0.0)).to_numpy()
    planned, ends = program.flat(linear.store_mwh), []
    for side, tighter, run in (("min", np.fmax, "lowest"), ("max", np.fmin, "highest")):
        given = program.varied("stores", f"{side}_mwh")
        given = np.where((abs(given) < NO_ENERGY_LIMIT_MWH) & (capacity > 0), given, np.nan)
        # The other runs of the period must stay within the limits too.
        offset = program.planned(f"store_{run}_mwh", planned) - planned
        ends.append(tighter(capacity * program.varied("stores", f"{side}_fill"), given) - offset)
    low, high = np.minimum(ends[0], planned), np.maximum(ends[1], planned)

    alone, initial = rows.cycle == "period", rows.initial_mwh.notnull()
    cyclic = windows.is_period & alone & ~initial
    open_ended = windows.by_level(periods_of(case).is_last) & alone & initial
    pinned = program.flat(windows.closes & ~cyclic & ~open_ended)
    unit = max(base, float(capacity.max()) / 100)
    energy = program.variable(
        len(stores), np.where(pinned, planned, low), np.where(pinned, planned, high), planned, unit
    )
    inflow = program.varied("stores", "inflow_mw")
    spill = program.variable(len(stores), 0, inflow.clip(min=0), program.planned("store_spill_mw", 0.0), base)
    before = program.previous(energy, program.flat(windows.operation.store_before_mwh.where(windows.opens & ~cyclic)))
    step = program.flat(labelled(case, "levels").step_hours)
    kept = program.numbers((1 - program.varied("stores", "standing_loss")) ** step)
    gained = (stored - spill + program.numbers(inflow)) * program.numbers(step)
    program.require(energy - before * kept - gained, 0, 0, base)
    program.outputs |= {"store_mwh": ("store", energy), "store_spill_mw": ("store", spill)}
    return energy, spill
