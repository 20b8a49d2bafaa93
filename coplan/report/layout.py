"""Where to draw each bus, gas node and point."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from coplan.case.case import Case, once_per_case
from coplan.case.components import places_at
from coplan.case.ports import PLACES
from coplan.case.schema import CARRIERS, GAS_BRANCHES, PLANTS, POWER_BRANCHES, TABLES

SIDES = ("buses", "nodes", "points")
_BRANCHES = {"buses": POWER_BRANCHES, "nodes": GAS_BRANCHES}
_PIVOTS, _NEAR_HOPS, _MOST_NEAR_PAIRS, _ROUNDS = 60, 3, 500_000, 150
_GOLDEN_ANGLE = np.pi * (3 - 5**0.5)


def has_coordinates(case: Case) -> bool:
    """Whether every bus and gas node has a `lon` and a `lat`."""
    places = [getattr(case, side) for side in _BRANCHES if len(getattr(case, side))] or [case.points]
    return all(rows[["lon", "lat"]].notna().all(axis=None) for rows in places)


@once_per_case
def positions(case: Case) -> dict[str, pd.DataFrame]:
    """`x` and `y` of each table of places: their coordinates if they have them, and else a layout, side by side."""
    at = {side: getattr(case, side)[["lon", "lat"]].set_axis(["x", "y"], axis="columns") for side in SIDES}
    if not has_coordinates(case):
        sides, left = [side for side in _BRANCHES if len(at[side])], 0.0
        for side in sides:
            size = len(at[side]) ** 0.5
            if at[side].isna().any(axis=None):
                xy = _stress_layout(_graph(case, side))[:, :: -1 if len(sides) > 1 else 1]
            else:
                xy = at[side].to_numpy() * size / (np.ptp(at[side].to_numpy(), axis=0).max() or 1.0)
            xy = xy - [xy[:, 0].min() - left, xy[:, 1].mean()]
            at[side], left = pd.DataFrame(xy, at[side].index, ["x", "y"]), xy[:, 0].max() + 1 + 0.05 * size
        at["points"] = at["points"] * np.nan
    return at | {"points": _beside_their_plants(case, at)}


def couplings(case: Case) -> pd.DataFrame:
    """Each plant that joins two places: its `table` and `row`, and the `side` and position `at` of each end."""
    found = []
    for table in PLANTS:
        ends = []
        for port in TABLES[table].ports:
            if port.carrier in CARRIERS and len(rows := np.flatnonzero(names := places_at(case, table, port))):
                side = PLACES[port.carrier]
                at = getattr(case, side).index.get_indexer(names[rows])
                ends.append(pd.DataFrame({"table": table, "row": rows, "side": side, "at": at}))
        if ends:
            every = pd.concat(ends).drop_duplicates()
            first = ~every.row.duplicated().to_numpy()
            found.append(every[first].merge(every[~first], on=["table", "row"], suffixes=("", "_2")))
    columns = ["table", "row", "side", "at", "side_2", "at_2"]
    return pd.concat([each for each in found if len(each)] or [pd.DataFrame(columns=columns)], ignore_index=True)


def _beside_their_plants(case: Case, at: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """A point with no coordinates stands near the places that converters join it to, or else below the rest."""
    if not at["points"].isna().any(axis=None):
        return at["points"]
    xy, pairs = np.concatenate([at[side].to_numpy(float) for side in SIDES]), couplings(case)
    starts = first_numbers(case)
    ends = [(pairs[f"side{n}"].map(starts) + pairs[f"at{n}"]).to_numpy(int) for n in ("", "_2")]
    joined = sparse.coo_array((np.ones(len(pairs)), ends), shape=(len(xy),) * 2).tocsr()
    joined, known = joined + joined.T, np.isfinite(xy).all(axis=1)
    corner = xy[known].min(axis=0) if known.any() else np.zeros(2)
    step = (np.ptp(xy[known], axis=0).max() if known.any() else 0.0) / max(known.sum(), 1) ** 0.5 / 3 or 1.0
    turn = _GOLDEN_ANGLE * np.arange(len(xy)) + 1
    while (reached := ~known & ((count := joined @ (1.0 * known)) > 0)).any():
        middle = (joined @ np.where(known[:, None], xy, 0))[reached] / count[reached, None]
        xy[reached], known = middle + step * np.c_[np.cos(turn), np.sin(turn)][reached], known | reached
    xy[~known] = corner + step * np.c_[np.arange((~known).sum()), np.full((~known).sum(), -2)]
    return pd.DataFrame(xy[starts["points"] :], at["points"].index, ["x", "y"])


def first_numbers(case: Case) -> dict[str, int]:
    """Where each table of places starts, if all places are numbered in a row."""
    sizes = [len(getattr(case, side)) for side in SIDES]
    return {side: sum(sizes[:number]) for number, side in enumerate(SIDES)}


def _graph(case: Case, side: str) -> sparse.csr_array:
    """Which places a branch joins. Islands are tied in a chain, so that every distance is finite."""
    places = getattr(case, side).index
    start, end = (
        np.concatenate([places.get_indexer(places_at(case, t, TABLES[t].ports[n])) for t in _BRANCHES[side]])
        for n in (0, 1)
    )

    def matrix(start: np.ndarray, end: np.ndarray) -> sparse.csr_array:
        ends = np.r_[start, end].astype(np.int32), np.r_[end, start].astype(np.int32)
        return sparse.csr_array((np.ones(2 * len(start)), ends), shape=(len(places),) * 2)

    firsts = np.unique(csgraph.connected_components(matrix(start, end))[1], return_index=True)[1]
    return matrix(np.r_[start, firsts[:-1]], np.r_[end, firsts[1:]]).sign()


def _stress_layout(graph: sparse.csr_array) -> np.ndarray:
    """Positions whose distances follow the number of branches between places, with the longer extent along x.

    This is sparse stress majorisation (Ortmann, Klimenta and Brandes, 2016), started from pivot MDS. Each place is
    set against its near neighbours and a few pivots, and not against all the others, which large grids cannot afford.
    """
    if (size := graph.shape[0]) < 3:
        return np.c_[np.arange(size), np.zeros(size)]
    pivots, hops = [], np.empty((0, size))
    for _ in range(min(_PIVOTS, size)):
        pivots.append(int(hops.min(axis=0, initial=np.inf).argmax()))
        hops = np.vstack([hops, csgraph.shortest_path(graph, unweighted=True, indices=pivots[-1])])
    squared = hops.T**2
    left, weights, _ = np.linalg.svd(
        squared - squared.mean(axis=0) - squared.mean(axis=1, keepdims=True) + squared.mean(), full_matrices=False
    )
    xy = left[:, :2] * weights[:2] ** 0.5
    # Places that the pivots cannot tell apart would stay on top of each other.
    xy = xy * hops.max() / np.ptp(xy) + np.random.default_rng(0).normal(0, 0.1, xy.shape)

    near = within = graph
    for count in range(2, _NEAR_HOPS + 1):
        if (within @ graph.sum(axis=1)).sum() < _MOST_NEAR_PAIRS:
            wider = (within + within @ graph).sign()
            near, within = near + count * (wider - within), wider
    pairs = sparse.coo_array(near)
    own = np.r_[pairs.row, np.tile(np.arange(size), len(pivots))]
    other, apart = np.r_[pairs.col, np.repeat(pivots, size)], np.r_[pairs.data, hops.ravel()]
    # A pivot stands for its share of all the places, but for those that are near.
    stands_for = np.r_[np.ones(pairs.nnz), (hops.ravel() > _NEAR_HOPS) * size / len(pivots)]
    used = (own != other) & (stands_for > 0) & (apart > 0)
    own, other, apart, weight = own[used], other[used], apart[used], stands_for[used] / apart[used] ** 2
    mean = sparse.csr_array((weight / np.bincount(own, weight)[own], (own, np.arange(len(own)))), (size, len(own)))
    for _ in range(_ROUNDS):
        away = xy[own] - xy[other]
        wanted = xy[other] + away * (apart / np.hypot(*away.T).clip(min=1e-9))[:, None]
        xy = 0.2 * xy + 0.8 * (mean @ wanted)
    xy -= xy.mean(axis=0)
    return xy @ np.linalg.svd(xy, full_matrices=False)[2].T
