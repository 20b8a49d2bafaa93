"""Groups of snapshots that the master treats as one, and the cuts that bound their cost."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coplan.solve.blocks import Block, TwoStage, mean_block
from coplan.solve.operator import Outcome

_HUGE = 1e300


@dataclass(eq=False)
class Group:
    """Snapshots of one family. An `explicit` group's mean block is written out in the master."""

    family: int
    members: np.ndarray
    mean: Block
    explicit: bool = False

    @property
    def rows(self) -> int:
        """What it adds to the master when explicit."""
        return len(self.mean.row_low)


@dataclass(eq=False)
class Cut:
    """The cost of the snapshots `members` is at least constant + slope·x. With no members, zero is."""

    members: np.ndarray
    constant: float
    slope: np.ndarray


def cut_from(members: np.ndarray, outcomes: Sequence[Outcome], x: np.ndarray) -> Cut:
    """One cut from outcomes that together cover `members`: their sum, or the worst violation among them."""
    if failed := [outcome for outcome in outcomes if not outcome.feasible]:
        members, outcomes = members[:0], [max(failed, key=lambda outcome: outcome.value)]
    slope = np.sum([outcome.slope for outcome in outcomes], axis=0)
    return Cut(members, sum(outcome.value for outcome in outcomes) - slope @ x, slope)


def cost_of(outcomes: Sequence[Outcome]) -> float:
    """The sum of outcomes; infinite if any is infeasible."""
    return sum(outcome.value if outcome.feasible else np.inf for outcome in outcomes)


def make_group(problem: TwoStage, family: int, members: np.ndarray) -> Group:
    """The group of `members`."""
    return Group(family, members, mean_block([problem.blocks[number] for number in members]))


def actual_cost(group: Group, outcomes: Sequence[Outcome]) -> float:
    """What a group's members cost, given the outcome of every block. It is finite, so that it can be compared."""
    return min(cost_of([outcomes[number] for number in group.members]), _HUGE)


def hidden_cost(
    problem: TwoStage, group: Group, mean: Outcome, outcomes: Sequence[Outcome], stress: np.ndarray
) -> float:
    """By how much a group's `mean` understates its members, if each block's cost counts `stress` times."""
    least, rate = stress[group.members].min(), mean.value / group.mean.weight
    beyond = [outcomes[number].value - rate * problem.blocks[number].weight for number in group.members]
    return least * (actual_cost(group, outcomes) - mean.value) + max((stress[group.members] - least) @ beyond, 0)


def split_group(
    problem: TwoStage, group: Group, outcomes: Sequence[Outcome], stress: np.ndarray
) -> tuple[Group, Group]:
    """A group's cheap snapshots and its dear ones, parted where that leaves the least variance in cost.

    `stress` is how much the cost of each block counts. Where that differs, it parts them instead.
    """
    own = [outcomes[number] for number in group.members]
    weights = np.array([problem.blocks[number].weight for number in group.members])
    rate = np.array([outcome.value for outcome in own]) / weights
    if np.ptp(stress[group.members]) > 0:
        rate = stress[group.members]
    if not all(outcome.feasible for outcome in own):
        # The mean hides an infeasible snapshot unless it stands alone.
        violation = [0 if outcome.feasible else outcome.value for outcome in own]
        rate = 1.0 * (np.arange(len(own)) == np.argmax(violation))
    order = np.argsort(rate, kind="stable")
    centred = (rate - np.average(rate, weights=weights))[order] * weights[order]
    below = np.cumsum(weights[order])[:-1]
    explained = np.cumsum(centred)[:-1] ** 2 / (below * np.cumsum(weights[order][::-1])[-2::-1])
    cheap, dear = np.split(group.members[order], [explained.argmax() + 1])
    return make_group(problem, group.family, np.sort(cheap)), make_group(problem, group.family, np.sort(dear))
