"""Pipes, in the study's formulation of gas flow."""

import numpy as np

from coplan.model.gas.limits import connect_branch
from coplan.model.gas.linepack import add_linearised_flow, add_linepack, exact_point
from coplan.model.gas.weymouth import add_weymouth
from coplan.model.workspace import Workspace


def add(work: Workspace, table: str) -> None:
    """Add `pipe_mw`."""
    limits, squared = work.shared["gas_limits"], work.shared["pressure_squared"]
    if squared is None:
        least, most = limits.unit_range(table)
        work.output(table, "pipe_mw", least, most, np.inf)
    elif (point := exact_point(work)) is not None:
        work.outputs["pipe_mw"] = add_linearised_flow(work, limits, squared, point)
    else:
        work.outputs["pipe_mw"] = add_weymouth(work, work.scales, limits, squared)
    connect_branch(work, table, work.outputs["pipe_mw"])
    if work.settings.linepack:
        add_linepack(work, limits, work.outputs["pipe_mw"])
