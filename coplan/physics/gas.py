"""The gas nodes of the exact problem."""

import casadi
import numpy as np
import pandas as pd

from coplan.case.schema import TABLES
from coplan.physics.program import Program, Sym


def pressure_base_bar(nodes: pd.DataFrame) -> float:
    """The pressure of 1 p.u.: the highest limit of any node."""
    return float(max(np.nan_to_num(nodes.p_max_bar.max()), nodes.p_min_bar.max()) or 70.0)


def add_nodes(program: Program) -> None:
    """Add the pressures."""
    nodes = program.case.nodes
    base = pressure_base_bar(nodes) ** 2
    guess = program.planned("pressure_bar", nodes.p_max_bar.fillna(base**0.5).to_numpy()) ** 2
    # Linepack takes the root, which has no slope at zero.
    lowest = nodes.p_min_bar.clip(lower=1e-3 * base**0.5 * program.rules.linepack)
    squared = program.variable(len(nodes), lowest**2, nodes.p_max_bar**2, guess, base)
    program.outputs["pressure_bar"] = "node", casadi.sqrt(squared)
    program.states["pressure_squared"] = squared / base


def end_positions(program: Program, table: str) -> list[np.ndarray]:
    """The positions of the nodes at the start and at the end of each row of a gas branch."""
    return [
        program.case.nodes.index.get_indexer(getattr(program.case, table)[port.place]) for port in TABLES[table].ports
    ]


def connect_branch(program: Program, table: str, flow: Sym) -> None:
    """Add a gas branch's flow to the balances at its ends, and to the outputs."""
    for port in TABLES[table].ports:
        program.connect(table, port, flow)
    program.outputs[port.flow] = TABLES[table].dim, flow
