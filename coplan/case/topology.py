"""The connected parts of a network."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from coplan.case.case import Case, once_per_case


def islands(points: pd.Index, starts: pd.Series, ends: pd.Series) -> np.ndarray:
    """For each of `points`, the number of its connected part."""
    return _components(len(points), points.get_indexer(starts), points.get_indexer(ends))


def bus_islands(case: Case, **in_service: np.ndarray) -> np.ndarray:
    """For each bus, the position of the first bus of its island, given which `lines` or `links` are in service."""
    ends = np.hstack([branch_ends(case, table)[:, rows] for table, rows in in_service.items()])
    island = _components(len(case.buses), *ends)
    return np.unique(island, return_index=True)[1][island]


@once_per_case
def branch_ends(case: Case, table: str) -> np.ndarray:
    """The positions of the buses at the start and at the end of each line or link, as two rows."""
    branches, buses = getattr(case, table), case.buses.index
    return np.stack([buses.get_indexer(branches.from_bus), buses.get_indexer(branches.to_bus)])


def _components(size: int, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    graph = sparse.coo_array((np.ones(len(starts)), (starts, ends)), shape=(size, size))
    return csgraph.connected_components(graph, directed=False)[1]
