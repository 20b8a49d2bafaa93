"""Bounds on gas flow that follow from the shape of the network. They fix most directions without a binary."""

import networkx as nx
import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.derived import flow_range, possible, weymouth_constant
from coplan.case.schema import GAS_LINKS
from coplan.model.algebra import along
from coplan.model.scales import Scales
from coplan.model.workspace import Workspace

_SPARE_PRESSURE = 2.0


class GasLimits:
    """The most MW that can pass between two neighbouring nodes, and finite limits on every squared pressure."""

    def __init__(self, work: Workspace, scales: Scales) -> None:
        self.work, nodes = work, work.case.nodes
        self.low = along(work.index("nodes"), nodes.p_min_bar**2)
        self.high = along(work.index("nodes"), nodes.p_max_bar.fillna(_ceiling_bar(work, scales)) ** 2)

        links = {table: possible(getattr(work.case, table)) for table in GAS_LINKS}
        graph = nx.Graph()
        graph.add_nodes_from(nodes.index)
        for frame in links.values():
            graph.add_edges_from(zip(frame.from_node, frame.to_node, strict=True))
        bridges = list(nx.bridges(graph))
        graph.remove_edges_from(bridges)
        self._mesh = {node: number for number, part in enumerate(nx.connected_components(graph)) for node in part}
        self._bridge_mw = self._across_bridges(bridges, scales)

        # Gas runs downhill, so only a compressor can drive more round a loop than the case uses.
        compressors = links["compressors"]
        anywhere = set(zip(links["pipes"].from_node, links["pipes"].to_node, strict=True))
        anywhere |= set(zip(links["valves"].from_node, links["valves"].to_node, strict=True))
        self._mesh_mw = min(scales.gas_supply_mw.sum(), scales.gas_use_mw.sum())
        self._driven = set()
        for start, end in zip(compressors.from_node, compressors.to_node, strict=True):
            if self._mesh[start] == self._mesh[end]:
                self._driven.add(self._mesh[start])
            elif {(start, end), (end, start)} & anywhere:
                self._bridge_mw |= dict.fromkeys([(start, end), (end, start)], np.inf)
        pipes = links["pipes"]
        capacity = weymouth_constant(pipes) * (pipes.existing + pipes.max_new) * np.sqrt(self.high.max().item())
        parallel = capacity.groupby(
            np.array([frozenset(ends) for ends in zip(pipes.from_node, pipes.to_node, strict=True)]), sort=False
        ).sum()
        forced = [
            (frame.min_flow_mw.clip(lower=0) * (frame.existing + frame.max_new)).sum() for frame in links.values()
        ]
        self._loop_mw = self._mesh_mw + parallel.to_numpy().max(initial=0) + sum(forced)

    def _across_bridges(self, bridges: list[tuple[str, str]], scales: Scales) -> dict[tuple[str, str], float]:
        """A link whose loss would split the network carries at most one side's supply, and the other's use."""
        use = scales.gas_use_mw
        amounts = pd.DataFrame({"supply": scales.gas_supply_mw.clip(upper=use.sum()), "use": use})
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
        within = self._loop_mw if self._mesh[start] in self._driven else self._mesh_mw
        return min(self._bridge_mw.get((start, end), within), self._loop_mw)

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
    nodes, pipes = work.case.nodes, work.case.pipes
    highest = np.nanmax([nodes.p_min_bar, nodes.p_max_bar])
    drops = ((scales.most_gas_mw / weymouth_constant(pipes)) ** 2).sum()
    forced = work.case.compressors.ratio_min.clip(lower=1).prod()
    return float(max(np.sqrt(highest**2 + drops), 1) * forced * _SPARE_PRESSURE)
