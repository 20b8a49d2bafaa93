"""Choose the draws that stand for all the others under a plan, and weight them so that their means are the same.

The weights are calibrated as in a survey. See Deville and Särndal, Journal of the American Statistical Association 87
(1992).
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import nnls

from coplan.uncertainty.reduction import forward, hand_over, rounded

_MOST_CANDIDATES = 2000
_COST_BITS = 30
_LEAST_SHARE = 0.05
"""Of the weight of the draws that are nearest to it, each kept draw keeps at least this."""
_PRIORITIES = 1e7, 1e4, 10.0


def representative(
    costs: np.ndarray,
    others: np.ndarray,
    factors: np.ndarray,
    weights: np.ndarray,
    keep: int,
    wanted: Sequence[int] = (),
    known: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The positions of `keep` draws, likeliest first, and their probabilities.

    `costs` are over draw and plan, and infinite where a plan fails. A fifth of the places go to the `wanted` draws and
    the costliest. The rest match the spread of cost. As far as there are draws enough, the weights keep the mean of
    the last plan's cost, then those of the earlier ones and of the `others`, and then those of the `factors`.
    Where only some costs are `known`, and the rest are estimates, the draws are chosen among those if there are enough.
    """
    eligible = np.flatnonzero(known) if known is not None and known.sum() > keep else np.arange(len(costs))
    worst = eligible[np.argsort(-rounded(costs[eligible], _COST_BITS), axis=0, kind="stable")[:keep, ::-1].ravel()]
    kept = np.array(list(dict.fromkeys([*wanted, *worst]))[: max(keep // 5, min(costs.shape[1], keep - 1), 1)])
    finite = np.isfinite(costs)
    costs = rounded(np.where(finite, costs, np.where(finite, costs, 0).max(axis=0)), _COST_BITS)
    rest = np.setdiff1d(eligible, kept)
    # The reduction holds a distance for every pair, so many draws are first pooled by their cost.
    by_cost = rest[np.argsort(costs[rest, -1], kind="stable")]
    starts = np.unique(np.linspace(0, len(rest), max(_MOST_CANDIDATES, keep), endpoint=False).astype(int))
    candidates, pooled = by_cost[starts], np.add.reduceat(weights[by_cost], starts)
    if len(kept) < keep:
        kept = np.append(kept, candidates[forward(costs[candidates], pooled, keep - len(kept)).kept])
    if keep > 1 and not (costs[kept, -1] <= weights @ costs[:, -1]).any():
        cheapest = eligible[costs[eligible, -1].argmin()]
        kept[-1] = cheapest if cheapest not in kept else kept[-1]
    start = hand_over(costs, weights, kept).probability
    # Trying to match more factors than there are weights would only scatter the weights.
    factors = factors if factors.shape[1] < keep else factors[:, :0]
    figures = costs[:, -1:], np.hstack([costs[:, :-1], np.nan_to_num(others)]), factors
    probability = _calibrated(start, [_scores(values, weights)[kept] for values in figures])
    order = np.argsort(-start, kind="stable")
    return kept[order], probability[order]


def _scores(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Standard scores of the columns that vary."""
    centred = values - weights @ values
    deviation = np.sqrt(weights @ centred**2)
    varies = deviation > 1e-9 * np.abs(values).max(axis=0, initial=0)
    return centred[:, varies] / deviation[varies]


def _calibrated(start: np.ndarray, scores: list[np.ndarray]) -> np.ndarray:
    """The weights nearest to `start`, by chi-squared distance, under which the `scores` have a mean of zero."""
    root = np.sqrt(start)
    rows = [np.full((1, len(start)), _PRIORITIES[0]), np.diag(1 / root)]
    rows += [score.T * priority for score, priority in zip(scores, _PRIORITIES, strict=True)]
    matrix = np.vstack(rows)
    target = np.concatenate([_PRIORITIES[:1], root, np.zeros(len(matrix) - len(start) - 1)])
    least = start * _LEAST_SHARE
    weights = least + root * nnls(matrix * root, target - matrix @ least, maxiter=100 * len(start))[0]
    return weights / weights.sum()
