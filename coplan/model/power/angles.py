"""Voltage angles, and the law that ties them to the flow of each line in service."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.sparse import csgraph

from coplan.case.topology import islands
from coplan.model.algebra import Expr, along, collect, finite, pick
from coplan.model.scales import most_shift_deg
from coplan.model.workspace import Workspace

_SOURCES_AT_ONCE = 256


def add_angles(work: Workspace, drop: Expr, most_drop: xr.DataArray) -> None:
    """Add `angle_rad`. While a line is in service, its ends differ by its shift plus `drop`.

    `drop` is zero for a line out of service, and never beyond `most_drop` either way.
    """
    lines, service = work.data["lines"], work.service["lines"]
    limit = np.deg2rad(work.data["buses"].angle_max_deg).fillna(np.inf)
    limit = limit.where(~along(work.index("buses"), _references(work, np.isfinite(limit.to_numpy()))), 0)
    angle = work.variable("angle_rad", work.index("buses"), -limit, limit)
    work.outputs["angle_deg"] = angle * (180 / np.pi)

    shift, most_turned = np.deg2rad(lines.shift_deg), along(service.rows, np.deg2rad(most_shift_deg(work.case)))
    across = drop + service.on * shift
    if work.has("shifters"):
        most = work.data["shifters"].max_deg
        turned = work.output("shifters", "shifter_deg", -most, most, np.inf) * (np.pi / 180)
        across = across + collect(turned, work.where("shifters", "line"), service.rows)
    low, high = np.deg2rad(lines.angle_min_deg), np.deg2rad(lines.angle_max_deg)
    lowest, highest = shift - (most_drop + most_turned), shift + (most_drop + most_turned)
    # A shifter may keep its angle while its line is out.
    idle = (1 - service.on) * most_turned
    work.require("line_angle_min", across >= service.on * finite(low) - idle, low > lowest)
    work.require("line_angle_max", across <= service.on * finite(high) + idle, high < highest)

    widest = np.maximum(abs(np.fmax(low, lowest)), abs(np.fmin(high, highest)))
    reach = _reach(work, widest.max(set(widest.dims) - {"line"}).to_numpy(), limit.to_numpy()) + most_turned
    slack = slack_while_off(work, "lines", "line_open_angle", -reach, reach)
    ends = pick(angle, "bus", work.where("lines", "from_bus")) - pick(angle, "bus", work.where("lines", "to_bus"))
    work.require("line_angle", ends == across + slack, service.most > 0)


def slack_while_off(work: Workspace, table: str, name: str, low: xr.DataArray, high: xr.DataArray) -> Expr:
    """A variable that lies between `low` and `high` while a row is out of service, and is zero otherwise."""
    service = work.service[table]
    off_range = 1 * (service.most == 0), 1 * (service.least == 0)
    return work.scaled_variable(name, service.rows, (low, high), 1 - service.on, off_range, service.may_be_off)


def _references(work: Workspace, limited: np.ndarray) -> np.ndarray:
    """The first bus of each island whose angles no limit pins down."""
    lines = work.case.lines[work.service["lines"].ever.to_numpy() > 0]
    island = pd.Series(islands(work.index("buses"), lines.from_bus, lines.to_bus))
    return (~island.duplicated() & ~island.isin(island[limited])).to_numpy()


def _reach(work: Workspace, widest: np.ndarray, bus_limit: np.ndarray) -> xr.DataArray:
    """How far apart the angles at the ends of each open line can be, in each year or level that differs."""
    service = work.service["lines"]
    ends = [work.where("lines", column).to_numpy() for column in ("from_bus", "to_bus")]
    firm = service.least > 0
    patterns, which = np.unique(firm.to_numpy().reshape(-1, len(widest)), axis=0, return_inverse=True)
    possible = service.ever.to_numpy() > 0
    reaches = np.array(
        [_reach_over(ends, pattern, np.flatnonzero(possible & ~pattern), widest, bus_limit) for pattern in patterns]
    )
    return firm.copy(data=reaches[which.ravel()].reshape(firm.shape))


def _reach_over(
    line_ends: list[np.ndarray], firm: np.ndarray, optional: np.ndarray, widest: np.ndarray, bus_limit: np.ndarray
) -> np.ndarray:
    """The `firm` lines, which are surely in service, bound the angle by their shortest path.

    Between parts that they leave unconnected, a path crosses each part once at most, and one optional line
    between each two.
    """
    (start, end), reach = line_ends, np.zeros(len(firm))
    if not len(optional):
        return reach
    edges = (
        pd.DataFrame({"start": start, "end": end, "span": widest + 1e-12})[firm].groupby(["start", "end"]).span.min()
    )
    ends = tuple(edges.index.get_level_values(side).to_numpy(np.int32) for side in (0, 1))
    graph = sparse.csr_array((edges.to_numpy(), ends), shape=(len(bus_limit),) * 2)
    for rows in np.array_split(optional, len(optional) // _SOURCES_AT_ONCE + 1):
        reach[rows] = csgraph.dijkstra(graph, directed=False, indices=start[rows])[np.arange(len(rows)), end[rows]]

    parts, part = csgraph.connected_components(graph, directed=False)
    roots = np.unique(part, return_index=True)[1]
    radius = pd.Series(csgraph.dijkstra(graph, directed=False, indices=roots, min_only=True)).groupby(part).max()
    crossings = np.sort(widest[optional][part[start[optional]] != part[end[optional]]])[::-1]
    pinned = 2 * bus_limit[np.isfinite(bus_limit)].max(initial=0)
    between_parts = 2 * radius.sum() + crossings[: parts - 1].sum() + pinned
    return np.minimum(np.where(np.isinf(reach), between_parts, reach), bus_limit[start] + bus_limit[end])
