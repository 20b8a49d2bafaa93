"""Bounds on gas flow that follow from the shape of the network. They fix most directions without a binary."""

from collections import Counter
from itertools import chain

import networkx as nx
import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.derived import flow_range, possible
from coplan.case.gases import linepack_constant, weymouth_constant
from coplan.case.schema import GAS_BRANCHES, TABLES
from coplan.model.algebra import Expr, along
from coplan.model.scales import Scales, find_scales
from coplan.model.workspace import Workspace

_SPARE_PRESSURE = 2.0
_STATIONS = ("compressors", "valves")


class GasLimits:
    """The most MW that can pass between two neighbouring nodes, and finite limits on every squared pressure."""

    def __init__(self, work: Workspace, scales: Scales) -> None:
        self.work, nodes = work, work.case.nodes
        self.low = along(work.index("nodes"), nodes.p_min_bar**2)
        self.high = along(work.index("nodes"), nodes.p_max_bar.fillna(_ceiling_bar(work, scales)) ** 2)

        links = {table: possible(getattr(work.case, table)) for table in GAS_BRANCHES}
        graph = nx.Graph()
        graph.add_nodes_from(nodes.index)
        for frame in links.values():
            graph.add_edges_from(zip(frame.from_node, frame.to_node, strict=True))
        bridges = list(nx.bridges(graph))
        graph.remove_edges_from(bridges)
        self._mesh = {node: number for number, part in enumerate(nx.connected_components(graph)) for node in part}

        # Gas runs downhill, so only a compressor, or a least flow, can drive more round a loop than the case uses.
        corridors = {
            table: [frozenset(ends) for ends in zip(frame.from_node, frame.to_node, strict=True)]
            for table, frame in links.items()
        }
        rows, units = Counter(chain(*corridors.values())), {t: f.existing + f.max_new for t, f in links.items()}
        self._driven: set[int | frozenset[str]] = set()
        for table, frame in links.items():
            for ends, least in zip(corridors[table], frame.min_flow_mw, strict=True):
                if table == "compressors" or least > 0:
                    self._driven |= {self._loop(ends)} if self._within_mesh(ends) or rows[ends] > 1 else set()
        capacity = weymouth_constant(work.case)[links["pipes"].index] * np.sqrt(self.high.max().item())
        capacity = capacity.fillna(links["pipes"].max_flow_mw) * units["pipes"]
        parallel = capacity.groupby(np.array(corridors["pipes"], dtype=object), sort=False).sum()
        forced = sum((frame.min_flow_mw.clip(lower=0) * units[table]).sum() for table, frame in links.items())
        supply, use = scales.gas_supply_mw, scales.gas_use_mw.copy()
        if work.settings.linepack:
            # Within one step, a pipe can give or take all that lies between its ends' pressure limits.
            pipes, swing = links["pipes"], nodes.p_max_bar - nodes.p_min_bar
            held = (
                linepack_constant(work.case)[pipes.index]
                * units["pipes"]
                * (pipes.from_node.map(swing) + pipes.to_node.map(swing))
            )
            at_ends = sum(
                held.groupby(pipes[end]).sum().reindex(nodes.index, fill_value=0.0) for end in ("from_node", "to_node")
            )
            supply, use = (side + at_ends / 4 / work.case.levels.step_hours.min() for side in (supply, use))
        circulating = min(supply.sum(), use.sum()) + parallel.to_numpy().max(initial=0) + forced
        self._loop_mw = _just_above(circulating) * scales.widening
        for ends, fuel in zip(corridors["compressors"], links["compressors"].fuel_fraction, strict=True):
            if self._loop(ends) in self._driven:
                use[list(ends)] += fuel * self._loop_mw
        self._mesh_mw = min(supply.sum(), use.sum())
        self._bridge_mw = self._across_bridges(bridges, supply, use)

    def _within_mesh(self, ends: frozenset[str]) -> bool:
        return len({self._mesh[node] for node in ends}) == 1

    def _loop(self, ends: frozenset[str]) -> int | frozenset[str]:
        """Where gas could circulate through a branch: its mesh, or else the branches beside it."""
        return self._mesh[min(ends)] if self._within_mesh(ends) else ends

    def _across_bridges(
        self, bridges: list[tuple[str, str]], supply: pd.Series, use: pd.Series
    ) -> dict[tuple[str, str], float]:
        """A branch whose outage would split the network carries at most one side's supply, and the other's use."""
        amounts = pd.DataFrame({"supply": supply.clip(upper=use.sum()), "use": use})
        below = dict(enumerate(amounts.groupby(self._mesh).sum().to_numpy(copy=True)))
        forest = nx.Graph((self._mesh[a], self._mesh[b], {"ends": (a, b)}) for a, b in bridges)
        limits = {}
        for tree in nx.connected_components(forest):
            edges = list(nx.dfs_edges(forest, min(tree)))
            for parent, child in reversed(edges):
                below[parent] = below[parent] + below[child]
            for parent, child in edges:
                inner, outer = sorted(forest[parent][child]["ends"], key=lambda node: self._mesh[node] != child)
                rest = (below[min(tree)] - below[child]).round(9)
                limits[inner, outer] = min(below[child][0], rest[1])
                limits[outer, inner] = min(rest[0], below[child][1])
        return limits

    def _passable_mw(self, start: str, end: str) -> float:
        if self._loop(frozenset((start, end))) in self._driven:
            return self._loop_mw
        return _just_above(self._bridge_mw.get((start, end), self._mesh_mw))

    def stand_in_mw(self, table: str) -> xr.DataArray:
        """The limit that is assumed on each row round which gas can circulate; infinite for the others."""
        links = getattr(self.work.case, table)
        driven = [
            self._loop(frozenset(ends)) in self._driven for ends in zip(links.from_node, links.to_node, strict=True)
        ]
        return along(self.work.index(table), np.where(driven, self._loop_mw, np.inf))

    def passable(self, table: str) -> tuple[xr.DataArray, xr.DataArray]:
        """The most MW that the network can send along each row, forward and backward."""
        links, rows = getattr(self.work.case, table), self.work.index(table)
        ends = list(zip(links.from_node, links.to_node, strict=True))
        return (
            along(rows, [self._passable_mw(start, end) for start, end in ends]),
            along(rows, [self._passable_mw(end, start) for start, end in ends]),
        )

    def unit_range(self, table: str) -> tuple[xr.DataArray, xr.DataArray]:
        """Finite least and most MW through one unit of each row."""
        least, most = (along(self.work.index(table), limit) for limit in flow_range(getattr(self.work.case, table)))
        forward, backward = self.passable(table)
        return least.clip(min=-backward), most.clip(max=forward)


def _ceiling_bar(work: Workspace, scales: Scales) -> float:
    """A pressure that stands in for an empty limit: enough to push all the gas through every pipe in turn."""
    nodes = work.case.nodes
    if nodes.p_max_bar.notna().all():
        return np.inf
    highest = np.nanmax([nodes.p_min_bar, nodes.p_max_bar])
    drops = ((find_scales(work.case, work.extremes).most_gas_mw / weymouth_constant(work.case)) ** 2).sum()
    # A compressor's least ratio forces its outlet up, and a regulator's largest ratio its inlet.
    stations = pd.concat([possible(getattr(work.case, table))[["ratio_min", "ratio_max"]] for table in _STATIONS])
    forced = stations.ratio_min.clip(lower=1).prod() / stations.ratio_max.clip(upper=1).prod()
    return float(max(np.sqrt(highest**2 + drops), 1) * forced * _SPARE_PRESSURE * np.sqrt(scales.widening))


def _just_above(flow_mw: float) -> float:
    """A bound up to 1% above a flow, on a fixed grid: one that binds, or moves with demand, would distort prices."""
    return float(2 ** (np.ceil(np.log2(flow_mw) * 64 + 0.1) / 64)) if flow_mw > 0 else 0.0


def connect_branch(work: Workspace, table: str, flow: Expr) -> None:
    """Add a gas branch's flow to the balances at its ends, and watch it for any stand-in limit."""
    for sign, port in zip((1, -1), TABLES[table].ports, strict=True):
        work.watch(flow * sign, work.shared["gas_limits"].stand_in_mw(table))
        work.connect(table, port, flow)
