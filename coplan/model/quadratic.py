"""Quadratic costs, bounded from below by tangents."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coplan.model.algebra import Expr, along, further_points, tangent
from coplan.model.workspace import Workspace

Range = tuple[Any, Any]
"""The least and the most, as labelled arrays."""


def add_square_cost(
    work: Workspace, table: str, output: Expr, count: Expr, factor: xr.DataArray, spread: Range, reach: Range
) -> Expr:
    """A lower estimate of factor × output² / count.

    Its tangents are evenly spaced over the `spread` of one unit's output, and go on from there to cover its `reach`.
    """
    rows, curved, (low, high) = work.index(table), factor > 0, spread
    if not curved.any():
        return 0
    name, size = f"{rows.name}_curve_cost", work.settings.tangents * work.corrections.cost_tangents
    steps = along(pd.RangeIndex(size, name="tangent"), np.linspace(0, 1, size) if size > 1 else [0.5])
    curve = work.variable(name, rows, lower=0, mask=curved)
    work.require(name, curve >= tangent(output, count, low + (high - low) * steps) * factor, curved)
    # Far below `low`, the variable's own bound of zero is tangent enough.
    lowest = np.maximum(reach[0], low / 16)
    for side, start, (near, far), sign in (
        ("above", high, (high, reach[1]), 1),
        ("below", low, (lowest, low), -1),
        ("consuming", low, (-low, -reach[0]), 1),
    ):
        if len(further := further_points(near * curved, far, size)):
            index = pd.RangeIndex(len(further), name="tangent")
            useful = curved & (near > 0) & (near * along(index, further / further[0]) < far)
            points = start * along(index, further**sign)
            work.require(f"{name}_{side}", curve >= tangent(output, count, points) * factor, useful)
    if table in work.corrections.cost_points:
        centres, offsets = work.corrections.cost_points[table]
        points = centres + (high - low) * offsets
        useful = curved & (points > low + 1e-6) & (abs(points - high) > 1e-6) & ((points < high) | (offsets == 0))
        work.require(f"{name}_added", curve >= tangent(output, count, points) * factor, useful)
    work.squares.append((curve, output, count, factor))
    return curve
