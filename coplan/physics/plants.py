"""What all plants share in the exact problem: an output within limits, its ports, its running cost and its CO2."""

from typing import Any

import casadi
import numpy as np

from coplan.case.components import is_continuous, times, unit_limits
from coplan.case.derived import (
    carbon_price_per_t,
)
from coplan.case.flows import flow_range_mw
from coplan.case.ports import Port
from coplan.case.schema import COMMITTABLE, EMITTERS, PLANTS, TABLES
from coplan.physics.commitment import add_commitment
from coplan.physics.program import Program, Sym, column


def add_output(program: Program, table: str, limits: tuple[Any, Any] | None = None) -> Sym:
    """Add a plant's output in MW, and connect all its ports. `limits` take the place of one unit's declared ones."""
    output = _add_flow(program, table, PLANTS[table], limits)
    if table in COMMITTABLE and program.rules.held is None:
        add_commitment(program, table, output)
    connect_plant(program, table, output)
    return output


def connect_plant(program: Program, table: str, flow: Sym) -> None:
    """Add a plant's flow to the balances at all its ports."""
    for port in TABLES[table].ports:
        if port.flow == PLANTS[table].flow:
            program.connect(table, port, flow)
    add_reactive_outputs(program, table)


def add_reactive_outputs(program: Program, table: str) -> None:
    """Add the Mvar at each reactive port, under AC flow."""
    for port in TABLES[table].ports:
        if port.carrier == "reactive" and program.rules.ac and len(program.case.buses):
            mvar, rows = _add_flow(program, table, port, None), getattr(program.case, table)
            program.connect(table, port, mvar)
            # Plants with no limit could pass any Mvar to each other, which leaves Ipopt with no optimum to find.
            unlimited = ~np.isfinite(np.subtract(*unit_limits(program.case, table, port))) & (rows.existing > 0)
            tied = unlimited & rows[port.place].where(unlimited).duplicated(keep=False)
            program.tie_breaker += casadi.sumsqr(column(tied) * mvar / program.base_mw[port.carrier])


def running_units(program: Program, table: str) -> np.ndarray:
    """The units that are in service, and switched on in the linear model, over (snapshot, row)."""
    rows = getattr(program.case, table)
    if (on := program.planned(f"{TABLES[table].dim}_on", None)) is None:
        return rows.existing.to_numpy()[None]
    return np.where(rows.committable > 0, on.round(), rows.existing)


def total_range(program: Program, table: str, port: Port, limits: tuple[Any, Any] | None = None) -> tuple[Any, Any]:
    """The least and the most flow at a port of each row as a whole. `limits` are those of one unit."""
    each = limits or tuple(map(program.flat, flow_range_mw(program.case, program.scenarios, table, port)))
    units, continuous = running_units(program, table), is_continuous(program.case, table)
    low, high = (np.where(continuous & np.isinf(limit), limit, times(limit, units)) for limit in each)
    return program.held(port.flow, low, high)


def _add_flow(program: Program, table: str, port: Port, limits: tuple[Any, Any] | None) -> Sym:
    (low, high), size = total_range(program, table, port, limits), len(getattr(program.case, table))
    flow = program.variable(size, low, high, program.planned(port.flow, 0.0), program.base_mw[port.carrier])
    program.outputs[port.flow] = TABLES[table].dim, flow
    return flow


def add_running_cost(program: Program, table: str, output: Sym, factor: Sym = 1) -> None:
    """The true quadratic cost in $/h, with a `factor` on its linear term."""
    rows, units = getattr(program.case, table), running_units(program, table)
    fixed = program.numbers(units * program.varied(table, "cost_per_h"))
    linear = program.numbers(program.varied(table, "cost_per_mwh")) * factor
    square = program.numbers(rows.cost_per_mw2h.to_numpy() / np.where(units > 1e-6, units, 1))
    program.rates["operating"] += casadi.sum1(fixed + linear * output + square * output**2)


def add_carbon(program: Program) -> None:
    """Add CO2 and its price. A cap spans snapshots, and is not part of this problem."""
    factors = {name: getattr(program.case, table).co2_t_per_mwh for table, name in EMITTERS.items()}
    if sources := [
        casadi.dot(column(factor), program.outputs[name][1]) for name, factor in factors.items() if factor.any()
    ]:
        program.outputs["co2_t_per_h"] = "", sum(sources)
        program.rates["operating"] += sum(sources) * carbon_price_per_t(program.case)
