"""Operate many blocks at once, on solvers that stay warm."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from coplan.solve.blocks import Block, Shape, TwoStage
from coplan.solve.highs import Deadline
from coplan.solve.operator import Operator, Outcome

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_MOST_LANES_EACH = 6
_SHAPES_KEPT = 8


def available_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Lane:
    """Blocks that are alike, solved one after another, so that each starts from a basis close to its own."""

    def __init__(self, guide: "Lane | None" = None) -> None:
        self._operators: dict[Shape, Operator] = {}
        self._guide = guide
        """A lane that is idle while this one works, and whose basis it starts from."""

    def _new_operator(self, shape: Shape) -> Operator:
        operator = Operator(shape)
        if self._guide is not None and shape in self._guide._operators:
            operator.start_like(self._guide._operators[shape])
        return operator

    def operate(self, blocks: Sequence[Block], x: np.ndarray, deadline: Deadline, keep: bool) -> list[Outcome]:
        """The outcome of each block at the first stage `x`."""
        outcomes = []
        for block in blocks:
            deadline.check()
            operator = self._operators.pop(block.shape, None) or self._new_operator(block.shape)
            self._operators[block.shape] = operator
            if len(self._operators) > _SHAPES_KEPT:
                del self._operators[next(iter(self._operators))]
            outcomes.append(operator.operate(block, x, deadline, keep))
        return outcomes


class Fleet:
    """Threads over lanes. A block always goes to the same lane, so a rerun gives the same answers."""

    def __init__(self, problem: TwoStage, workers: int) -> None:
        self.problem = problem
        self._threads = ThreadPoolExecutor(workers)
        self._shares = self.divide(workers)
        self._mean_lanes = [Lane() for _ in range(min(len(problem.families), workers * _MOST_LANES_EACH))]
        family_of = {block: number for number, members in enumerate(problem.families) for block in members}
        self._lanes = [Lane(self._mean_lanes[self._mean_lane(family_of[share[0]])]) for share in self._shares]

    def _mean_lane(self, family: int) -> int:
        return family * len(self._mean_lanes) // len(self.problem.families)

    def divide(self, workers: int) -> list[np.ndarray]:
        """The blocks of each lane: neighbours, in so many lanes that each worker gets part of every level."""
        blocks = len(self.problem.blocks)
        return np.array_split(
            np.arange(blocks), min(workers * min(len(self.problem.families), _MOST_LANES_EACH), blocks)
        )

    def map(self, function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
        """Apply `function` in parallel: HiGHS releases the GIL."""
        return list(self._threads.map(function, items))

    def operate_all(self, x: np.ndarray, deadline: Deadline) -> list[Outcome]:
        """The outcome of every snapshot, with its values and duals."""

        def walk(lane: int) -> list[Outcome]:
            blocks = [self.problem.blocks[number] for number in self._shares[lane]]
            return self._lanes[lane].operate(blocks, x, deadline, keep=True)

        return [outcome for part in self.map(walk, range(len(self._lanes))) for outcome in part]

    def operate_means(self, means: Sequence[tuple[int, Block]], x: np.ndarray, deadline: Deadline) -> list[Outcome]:
        """The outcome of each mean block, given with the number of its family."""
        lane_of = np.array([self._mean_lane(family) for family, _ in means])

        def walk(lane: int) -> dict[int, Outcome]:
            own = np.flatnonzero(lane_of == lane).tolist()
            outcomes = self._mean_lanes[lane].operate([means[number][1] for number in own], x, deadline, keep=False)
            return dict(zip(own, outcomes, strict=True))

        found = {
            key: value for part in self.map(walk, np.unique(lane_of).tolist()[::-1]) for key, value in part.items()
        }
        return [found[number] for number in range(len(means))]

    def close(self) -> None:
        """Stop the threads."""
        self._threads.shutdown(cancel_futures=True)
