"""An adaptive partition of the snapshots into groups, each bounded from below by its mean subproblem.

A group is split where that bound, Jensen's, is weakest. See Song and Luedtke, SIAM Journal on Optimization 25 (2015).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coplan.solve.twostage.split import Subproblem, TwoStage, mean_subproblem
from coplan.solve.twostage.subproblem import SubproblemResult

_HUGE = 1e300


@dataclass(eq=False)
class Group:
    """Snapshots of one family. An `embedded` group's mean subproblem is written out in the master."""

    family: int
    members: np.ndarray
    mean: Subproblem
    embedded: bool = False

    @property
    def rows(self) -> int:
        """How many rows it adds to the master when embedded."""
        return len(self.mean.row_low)


def cost_of(results: Sequence[SubproblemResult]) -> float:
    """The sum of results; infinite if any is infeasible."""
    return sum(result.value if result.feasible else np.inf for result in results)


def make_group(problem: TwoStage, family: int, members: np.ndarray) -> Group:
    """The group of `members`."""
    return Group(family, members, mean_subproblem([problem.subproblems[number] for number in members]))


def actual_cost(group: Group, results: Sequence[SubproblemResult]) -> float:
    """What a group's members cost, given the result of every subproblem. It is finite, so that it can be compared."""
    return min(cost_of([results[number] for number in group.members]), _HUGE)


def jensen_gap(
    problem: TwoStage,
    group: Group,
    mean: SubproblemResult,
    results: Sequence[SubproblemResult],
    cost_weights: np.ndarray,
) -> float:
    """By how much a group's `mean` understates the cost of its members, each weighted by `cost_weights`."""
    least, rate = cost_weights[group.members].min(), mean.value / group.mean.weight
    beyond = [results[number].value - rate * problem.subproblems[number].weight for number in group.members]
    return least * (actual_cost(group, results) - mean.value) + max((cost_weights[group.members] - least) @ beyond, 0)


def split_group(
    problem: TwoStage, group: Group, results: Sequence[SubproblemResult], cost_weights: np.ndarray
) -> tuple[Group, Group]:
    """Split a group into its cheap and its costly snapshots, so as to leave the least variance in cost.

    If the members differ in `cost_weights`, as inside and outside a CVaR's tail, it is split by those instead.
    """
    members = [results[number] for number in group.members]
    weights = np.array([problem.subproblems[number].weight for number in group.members])
    rate = np.array([result.value for result in members]) / weights
    if np.ptp(cost_weights[group.members]) > 0:
        rate = cost_weights[group.members]
    if not all(result.feasible for result in members):
        # The mean hides an infeasible snapshot unless it stands alone.
        violation = [0 if result.feasible else result.value for result in members]
        rate = 1.0 * (np.arange(len(members)) == np.argmax(violation))
    order = np.argsort(rate, kind="stable")
    centred = (rate - np.average(rate, weights=weights))[order] * weights[order]
    below = np.cumsum(weights[order])[:-1]
    explained = np.cumsum(centred)[:-1] ** 2 / (below * np.cumsum(weights[order][::-1])[-2::-1])
    cheap, costly = np.split(group.members[order], [explained.argmax() + 1])
    return make_group(problem, group.family, np.sort(cheap)), make_group(problem, group.family, np.sort(costly))
