"""The buses of the exact problem, in polar coordinates."""

import numpy as np
import pandas as pd

from coplan.case.derived import energised_buses
from coplan.case.topology import islands
from coplan.physics.program import Program, column


def add_buses(program: Program) -> None:
    """Add voltages, angles and shunts."""
    case, ac = program.case, program.rules.ac
    buses, lines, live = case.buses, case.lines, energised_buses(case, {})
    start = buses.index.get_indexer(lines.from_bus)
    units, size, names = lines.existing.to_numpy() * live[start], len(buses), buses.index.to_series()

    island = pd.Series(islands(buses.index, lines.from_bus[units > 0], lines.to_bus[units > 0]))
    limit = np.deg2rad(buses.angle_max_deg.to_numpy())
    reference = ~island.duplicated() & ~island.isin(island[~np.isnan(limit)])
    limit = np.where(reference, 0, limit)
    guess = np.deg2rad(program.planned("angle_deg", np.zeros((1, size))))
    anchor = pd.Series(np.flatnonzero(reference), index=island[reference].to_numpy()).reindex(island)
    guess = guess - np.where(anchor.notna(), guess[:, anchor.fillna(0).astype(int)], 0)
    angle = program.variable(size, -limit, limit, guess)
    low, high = (buses.v_min_pu, buses.v_max_pu) if ac else (1, 1)
    voltage = program.variable(size, low, high, program.planned("voltage_pu", 1.0))
    program.outputs["angle_deg"] = "bus", angle * (180 / np.pi)
    program.inject("power", -column(buses.shunt_mw * live) * voltage**2, names)
    if ac:
        program.outputs["voltage_pu"] = "bus", voltage
        program.inject("reactive", column(buses.shunt_mvar * live) * voltage**2, names)
    program.states |= {"voltage": voltage, "angle": angle}
