"""An adaptive partition of the snapshots into groups, each bounded from below by its mean subproblem.

A group is split where that bound, Jensen's, is weakest. See Song and Luedtke, SIAM Journal on Optimization 25 (2015).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coplan.solve.twostage.split import Subproblem, TwoStage
from coplan.solve.twostage.subproblem import Evaluation, SubproblemResult

_TAIL_SHARES = 0.15, 0.25
"""Of a family's weight: the least in its costliest union, and in each further one."""
_HUGE = 1e300
_POWER_ITERATIONS = 5


@dataclass(eq=False)
class Group:
    """Snapshots of one family."""

    family: int
    members: np.ndarray
    mean: Subproblem

    @property
    def rows(self) -> int:
        """How many rows it adds to the master when embedded."""
        return len(self.mean.row_low)


def cost_of(results: Sequence[SubproblemResult]) -> float:
    """The sum of results; infinite if any is infeasible."""
    return sum(result.value if result.feasible else np.inf for result in results)


def make_group(problem: TwoStage, family: int, members: np.ndarray) -> Group:
    """The group of `members`."""
    return Group(family, members, problem.mean(members))


def actual_cost(group: Group, evaluation: Evaluation) -> float:
    """What a group's members cost. It is finite, so that it can be compared."""
    return min(evaluation.cost(group.members), _HUGE)


def costliest(problem: TwoStage, groups: Sequence[Group], evaluation: Evaluation, rows: int) -> list[Group]:
    """The costliest snapshots, as unions of `groups` whose means have so many `rows` in all; one at least.

    A master would rather shed load than build for a group of little weight, so small ones are joined.
    """
    left = sorted(groups, key=lambda group: -actual_cost(group, evaluation) / group.mean.weight)
    chosen: list[Group] = []
    while left and ((rows := rows - left[0].rows) >= 0 or not chosen):
        alike = [group for group in left if group.family == left[0].family]
        share = _TAIL_SHARES[any(group.family == left[0].family for group in chosen)]
        weights = np.cumsum([group.mean.weight for group in alike])
        joined = alike[: np.searchsorted(weights, share * problem.weights[problem.families[left[0].family]].sum()) + 1]
        chosen.append(make_group(problem, left[0].family, np.sort(np.concatenate([g.members for g in joined]))))
        left = [group for group in left if group not in joined]
    return chosen


def jensen_gap(
    problem: TwoStage, group: Group, mean: SubproblemResult, evaluation: Evaluation, cost_weights: np.ndarray
) -> float:
    """By how much a group's `mean` understates the cost of its members, each weighted by `cost_weights`."""
    members = group.members
    least, rate = cost_weights[members].min(), mean.value / group.mean.weight
    beyond = evaluation.values[members] - rate * problem.weights[members]
    return least * (actual_cost(group, evaluation) - mean.value) + max((cost_weights[members] - least) @ beyond, 0)


def split_group(
    problem: TwoStage, group: Group, evaluation: Evaluation, cost_weights: np.ndarray
) -> tuple[Group, Group]:
    """Split a group in two, so as to leave the least variance in its duals. Equal duals leave no Jensen gap.

    If the members differ in `cost_weights`, as inside and outside a CVaR's tail, it is split by those instead.
    """
    weights, values = problem.weights[group.members], evaluation.values[group.members]
    rate = _principal_component(evaluation.duals(group.members, weights), weights, values / weights)
    if np.ptp(cost_weights[group.members]) > 0:
        rate = cost_weights[group.members]
    if not (feasible := evaluation.feasible[group.members]).all():
        # The mean hides an infeasible snapshot unless it stands alone.
        rate = 1.0 * (np.arange(len(values)) == np.argmax(np.where(feasible, -np.inf, values)))
    order = np.argsort(rate, kind="stable")
    centred = (rate - np.average(rate, weights=weights))[order] * weights[order]
    below = np.cumsum(weights[order])[:-1]
    explained = np.cumsum(centred)[:-1] ** 2 / (below * np.cumsum(weights[order][::-1])[-2::-1])
    cheap, costly = np.split(group.members[order], [explained.argmax() + 1])
    return make_group(problem, group.family, np.sort(cheap)), make_group(problem, group.family, np.sort(costly))


def _principal_component(duals: np.ndarray, weights: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """Each snapshot's place along the direction in which the `duals` vary most, by power iteration from its cost."""
    centred, place = duals - np.average(duals, 0, weights), rate - np.average(rate, weights=weights)
    for _ in range(_POWER_ITERATIONS):
        if not (direction := (place * weights) @ centred).any():
            return rate
        place = centred @ (direction / np.abs(direction).max())
    return place
