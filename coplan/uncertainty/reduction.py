"""Choose a few scenarios to stand for many, by the Kantorovich distance or by k-means."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

_ROWS_AT_ONCE = 256
_TIE = 1e-9
"""Scores that differ by less than this share of the largest distance are equal."""


@dataclass(frozen=True)
class Reduction:
    """Which kept scenario stands for each draw, and what that costs."""

    kept: np.ndarray | None
    """Positions of the kept draws; None when the scenarios are cluster means."""
    owner: np.ndarray
    """For each draw, the number of the scenario that takes its weight."""
    probability: np.ndarray
    distance: float
    """Expected distance from a draw to its scenario, in the unit of the points."""


def forward(points: np.ndarray, weights: np.ndarray, keep: int) -> Reduction:
    """Add, one at a time, the draw that lowers the Kantorovich distance most."""
    distances = cdist(points, points)
    nearest, tie = np.full(len(points), distances.max()), _TIE * distances.max()
    distance_if_added = weights @ distances
    kept: list[int] = []
    for _ in range(keep):
        distance_if_added[kept] = np.inf
        kept.append(int(_first_least(distance_if_added, tie)))
        closer = np.flatnonzero(distances[kept[-1]] < nearest)
        # Only draws that gained a nearer neighbour change anyone's score.
        for rows in np.array_split(closer, len(closer) // _ROWS_AT_ONCE + 1):
            before, after = nearest[rows, None], distances[kept[-1], rows, None]
            change = np.minimum(distances[rows], after) - np.minimum(distances[rows], before)
            distance_if_added += weights[rows] @ change
        nearest[closer] = distances[kept[-1], closer]
    return hand_over(points, weights, np.array(kept))


def backward(points: np.ndarray, weights: np.ndarray, keep: int) -> Reduction:
    """Drop, one at a time, the draw whose loss raises the Kantorovich distance least."""
    size = len(points)
    distances = cdist(points, points)
    alive, tie = np.ones(size, dtype=bool), _TIE * distances.max() * weights.min()
    everyone = np.arange(size)
    two_nearest = np.zeros((size, 2), dtype=int)
    stale = everyone
    for _ in range(size - keep):
        two_nearest[stale] = np.argpartition(np.where(alive, distances[stale], np.inf), 1, axis=1)[:, :2]
        first, second = two_nearest.T
        detour = distances[everyone, second] - distances[everyone, first]
        dropped = _first_least(np.where(alive, np.bincount(first, weights * detour, size), np.inf), tie)
        alive[dropped] = False
        stale = np.flatnonzero((two_nearest == dropped).any(axis=1))
    return hand_over(points, weights, np.flatnonzero(alive))


def kmeans(points: np.ndarray, weights: np.ndarray, keep: int, seed: int) -> Reduction:
    """Cluster the draws. The scenarios are the clusters' means, which keeps the overall mean."""
    from sklearn.cluster import KMeans

    clusters = min(keep, len(np.unique(points, axis=0)))
    labels = KMeans(clusters, n_init=3, random_state=seed).fit_predict(points, sample_weight=weights)
    owner = np.unique(labels, return_inverse=True)[1]
    centres = cluster_means(points, weights, owner)
    distance = weights @ np.linalg.norm(points - centres[owner], axis=1)
    return Reduction(None, owner, np.bincount(owner, weights), float(distance))


def cluster_means(values: np.ndarray, weights: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """The weighted mean of each cluster's rows of `values`."""
    totals = np.zeros((owner.max() + 1, values.shape[1]))
    np.add.at(totals, owner, values * weights[:, None])
    return totals / np.bincount(owner, weights)[:, None]


def _first_least(scores: np.ndarray, tie: float) -> np.ndarray:
    """The position of the least score along the last axis. Draws often tie, and rounding must not choose among them."""
    return (scores <= scores.min(axis=-1, keepdims=True) + tie).argmax(axis=-1)


def hand_over(points: np.ndarray, weights: np.ndarray, kept: np.ndarray) -> Reduction:
    """Give each dropped draw's weight to its nearest kept one, which is the optimal transport."""
    distances = cdist(points, points[kept])
    owner = _first_least(distances, _TIE * distances.max())
    owner[kept] = np.arange(len(kept))
    return Reduction(kept, owner, np.bincount(owner, weights), float(weights @ distances.min(axis=1)))


def rounded(costs: np.ndarray, bits: int) -> np.ndarray:
    """Costs to so many bits of the largest finite one, so that the solver's tolerances do not part equal ones."""
    step = 2.0 ** np.floor(np.log2(np.abs(costs[np.isfinite(costs)]).max(initial=0) or 1.0) - bits)
    return np.round(costs / step) * step


def costliest(costs: np.ndarray, weights: np.ndarray, keep: int) -> Reduction:
    """Keep the costliest draws in a fifth of the places, and fill the rest so as to match the spread of cost."""
    costs = rounded(costs, bits=24)
    order, costliest_count = np.argsort(-costs, kind="stable"), max(keep // 5, 1)
    rest = order[costliest_count:]
    kept = np.append(
        order[:costliest_count], rest[forward(costs[rest, None], weights[rest], keep - costliest_count).kept]
    )
    return hand_over(costs[:, None], weights, kept)
