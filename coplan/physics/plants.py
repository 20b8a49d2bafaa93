"""What all plants share in the exact problem: an output within limits, its ports, its running cost and its CO2."""

from typing import Any

import casadi
import numpy as np

from coplan.case.components import unit_limits
from coplan.case.derived import (
    carbon_price_per_t,
)
from coplan.case.ports import Port
from coplan.case.schema import EMITTERS, PLANTS, TABLES
from coplan.physics.program import Program, Sym, column


def add_output(program: Program, table: str, limits: tuple[Any, Any] | None = None) -> Sym:
    """Add a plant's output in MW, and connect all its ports. `limits` take the place of one unit's declared ones."""
    main = PLANTS[table]
    output = _add_flow(program, table, main, limits)
    for port in TABLES[table].ports:
        if port.flow == main.flow:
            program.connect(table, port, output)
    add_reactive_outputs(program, table)
    return output


def add_reactive_outputs(program: Program, table: str) -> None:
    """Add the Mvar at each reactive port, under AC flow."""
    for port in TABLES[table].ports:
        if port.carrier == "reactive" and program.rules.ac:
            mvar, rows = _add_flow(program, table, port, None), getattr(program.case, table)
            program.connect(table, port, mvar)
            # Plants with no limit could pass any Mvar to each other, which leaves Ipopt with no optimum to find.
            unlimited = ~np.isfinite(np.subtract(*unit_limits(program.case, table, port))) & (rows.existing > 0)
            tied = unlimited & rows[port.place].where(unlimited).duplicated(keep=False)
            program.tie_breaker += casadi.sumsqr(column(tied) * mvar / program.base_mw[port.carrier])


def _add_flow(program: Program, table: str, port: Port, limits: tuple[Any, Any] | None) -> Sym:
    units = getattr(program.case, table).existing.to_numpy()
    low, high = (np.where(units > 0, limit, 0) * units for limit in limits or unit_limits(program.case, table, port))
    flow = program.variable(len(units), low, high, program.planned(port.flow, 0.0), program.base_mw[port.carrier])
    program.outputs[port.flow] = TABLES[table].dim, flow
    return flow


def add_running_cost(program: Program, table: str, output: Sym, factor: Sym = 1) -> None:
    """The true quadratic cost in $/h, with a `factor` on its linear term."""
    rows = getattr(program.case, table)
    linear, square = column(rows.cost_per_mwh) * factor, column(rows.cost_per_mw2h / rows.existing.clip(lower=1))
    program.rates["operating"] += rows.existing @ rows.cost_per_h + casadi.sum1(linear * output + square * output**2)


def add_carbon(program: Program) -> None:
    """Add CO2 and its price. A cap spans snapshots, and is not part of this problem."""
    factors = {name: getattr(program.case, table).co2_t_per_mwh for table, name in EMITTERS.items()}
    if sources := [
        casadi.dot(column(factor), program.outputs[name][1]) for name, factor in factors.items() if factor.any()
    ]:
        program.outputs["co2_t_per_h"] = "", sum(sources)
        program.rates["operating"] += sum(sources) * carbon_price_per_t(program.case)
