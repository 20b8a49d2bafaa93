"""Polar AC power flow through π branches, with their phase shifters, and ratings at both ends."""

import casadi
import numpy as np
import pandas as pd

from coplan.case.derived import energised_buses, loss_conductance, shifter_lines
from coplan.case.topology import branch_ends
from coplan.physics.program import Program, Sym, column, take


def add(program: Program, table: str) -> None:
    """Add `line_mw`; under AC flow also `line_mvar`, `line_mva` and the losses."""
    case, base, rules, ac = program.case, program.case.base_mva, program.rules, program.rules.ac
    lines, voltage, angle, (start, end) = (
        case.lines,
        program.states["voltage"],
        program.states["angle"],
        branch_ends(case, table),
    )
    units = (
        np.round(program.planned("line_units", lines.existing.to_numpy()[None]), 6) * energised_buses(case, {})[start]
    )
    across = take(angle, start) - take(angle, end)
    if len(shifters := case.shifters):
        most = (shifters.max_deg * shifters.existing).to_numpy()
        low, high = program.held("shifter_deg", -most, most)
        turned = program.variable(len(most), low, high, program.planned("shifter_deg", 0.0), 180 / np.pi)
        program.outputs["shifter_deg"] = "shifter", turned
        across -= casadi.mtimes(casadi.sparsify(casadi.DM(shifter_lines(case).T)), turned) * (np.pi / 180)
    least, most = (np.where(units > 0, np.deg2rad(lines[key]), np.nan) for key in ("angle_min_deg", "angle_max_deg"))
    program.require(across, least, most)
    turn, total = across - column(np.deg2rad(lines.shift_deg)), program.numbers(units * base)
    total = casadi.sparsify(total) if isinstance(total, casadi.DM) else total
    rating = np.where(units > 0, program.varied(table, "rating_mva") / base, np.nan)
    if not ac:
        flow = turn / column(lines.x_pu * lines.tap)
        loss = column(loss_conductance(lines)) * turn**2
        for sign, bus in ((1, lines.from_bus), (-1, lines.to_bus)):
            sent = flow * sign + loss * (rules.dc_losses / 2)
            program.require(sent, np.nan, rating)
            program.inject("power", -sent * total, bus)
        if rules.dc_losses or rules.loss_price:
            program.outputs["line_loss_mw"] = "line", loss * total
        program.outputs["line_mw"] = "line", flow * total
        return

    near, far = take(voltage, start) / column(lines.tap), take(voltage, end)
    ends = _series_flow(lines, near, far, turn), _series_flow(lines, far, near, -turn)
    squares = []
    for (p, q), here, bus in zip(ends, (near, far), (lines.from_bus, lines.to_bus), strict=True):
        q = q - column(lines.b_pu / 2) * here**2
        program.inject("power", -p * total, bus)
        program.inject("reactive", -q * total, bus)
        squares.append(p**2 + q**2)
        program.require(
            squares[-1], np.nan, rating**2, unit=2 * np.nan_to_num(np.fmax.reduce(rating), nan=1).clip(min=1e-3)
        )
    (p_from, q_from), (p_to, q_to) = ends
    program.outputs["line_mw"] = "line", (p_from - p_to) / 2 * total
    program.outputs["line_mvar"] = "line", (q_from - q_to) / 2 * total
    program.outputs["line_loss_mw"] = "line", (p_from + p_to) * total
    program.outputs["line_absorbed_mvar"] = "line", (q_from + q_to) * total
    program.outputs["line_mva"] = "line", casadi.sqrt(casadi.fmax(*squares)) * total


def _series_flow(lines: pd.DataFrame, here: Sym, other: Sym, turn: Sym) -> tuple[Sym, Sym]:
    """The p and q that enter the series impedance at the end whose voltage is `here` and leads by `turn`."""
    admittance = 1 / (lines.r_pu.to_numpy() + 1j * lines.x_pu.to_numpy())
    g, b = column(admittance.real), column(admittance.imag)
    in_phase, in_quadrature = here**2 - here * other * casadi.cos(turn), here * other * casadi.sin(turn)
    return g * in_phase - b * in_quadrature, -b * in_phase - g * in_quadrature
