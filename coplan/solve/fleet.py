"""Operate many blocks at once, on solvers that stay warm."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from scipy.spatial.distance import cdist

from coplan.solve.blocks import Block, Shape, TwoStage
from coplan.solve.highs import Deadline
from coplan.solve.operator import Operator, Outcome

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_MOST_LANES_EACH = 6
_SHAPES_KEPT = 8
_MEANS_KEPT = 6
_LONGEST_WALK = 250


def available_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Lane:
    """Blocks that are alike, solved one after another, so that each starts from a basis close to its own."""

    def __init__(self, guide: "Lane | None" = None) -> None:
        self._operators: dict[Shape, Operator] = {}
        self._known: WeakKeyDictionary[Block, dict[bytes, Outcome]] = WeakKeyDictionary()
        """Recent outcomes. Most trials change only some levels' gas directions, and leave the rest as they were."""
        self._guide = guide
        """A lane that is idle while this one works, and whose basis it starts from if that is nearer than its own."""

    def _operator(self, shape: Shape, x: np.ndarray) -> Operator:
        operator = self._operators.pop(shape, None) or Operator(shape)
        guide = self._guide and self._guide._operators.get(shape)
        if guide and (operator.last_x is None or (guide.was_at(x) and not operator.was_at(x))):
            operator.start_like(guide)
        self._operators[shape] = operator
        _forget_oldest(self._operators, _SHAPES_KEPT)
        return operator

    def operate(self, blocks: Sequence[Block], x: np.ndarray, deadline: Deadline, keep: bool) -> list[Outcome]:
        """The outcome of each block at the first stage `x`."""
        outcomes = []
        for block in blocks:
            deadline.check()
            known, key = self._known.setdefault(block, {}), bytes([keep]) + x[block.depends_on].tobytes()
            outcomes.append(
                known.pop(key) if key in known else self._operator(block.shape, x).operate(block, x, deadline, keep)
            )
            known[key] = outcomes[-1]
            _forget_oldest(known, 1 if keep else _MEANS_KEPT)
        return outcomes


def _short_walk(blocks: Sequence[Block], members: np.ndarray) -> np.ndarray:
    """`members`, each followed by the most similar that is left. The simplex method then takes fewer steps."""
    if len(members) > _LONGEST_WALK:
        return np.concatenate([_short_walk(blocks, half) for half in np.array_split(members, 2)])
    if len(members) < 3:
        return members
    own = [blocks[number] for number in members]
    limits = np.array([np.concatenate([b.row_low, b.row_high, b.low, b.high, b.coupling.sum(axis=1)]) for b in own])
    limits = limits[:, np.isfinite(limits).all(axis=0) & (limits != limits[0]).any(axis=0)]
    distance = cdist(limits, limits, "cityblock")
    order = [distance.sum(axis=0).argmax()]
    for _ in members[1:]:
        distance[:, order[-1]] = np.inf
        order.append(distance[order[-1]].argmin())
    return members[order]


def _forget_oldest(recent: dict, kept: int) -> None:
    for key in list(recent)[:-kept]:
        del recent[key]


class Fleet:
    """Threads over lanes. A block always goes to the same lane, so a rerun gives the same answers."""

    def __init__(self, problem: TwoStage, workers: int) -> None:
        self.problem = problem
        self._threads = ThreadPoolExecutor(workers)
        self._walk = np.concatenate([_short_walk(problem.blocks, members) for members in problem.families])
        self._shares = self.divide(workers)
        self._mean_lanes = [Lane() for _ in range(min(len(problem.families), workers * _MOST_LANES_EACH))]
        family_of = {block: number for number, members in enumerate(problem.families) for block in members}
        self._lanes = [Lane(self._mean_lanes[self._mean_lane(family_of[share[0]])]) for share in self._shares]

    def _mean_lane(self, family: int) -> int:
        return family * len(self._mean_lanes) // len(self.problem.families)

    def divide(self, workers: int) -> list[np.ndarray]:
        """The blocks of each lane: neighbours, in so many lanes that each worker gets part of every level."""
        lanes = workers * min(len(self.problem.families), _MOST_LANES_EACH)
        return np.array_split(self._walk, min(lanes, len(self._walk)))

    def _in_order(self, parts: Sequence[list[Outcome]]) -> list[Outcome]:
        """The lanes' outcomes, by the number of their block."""
        walked = [outcome for part in parts for outcome in part]
        return [walked[position] for position in np.argsort(self._walk)]

    def map(self, function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
        """Apply `function` in parallel: HiGHS releases the GIL."""
        return list(self._threads.map(function, items))

    def operate_all(self, x: np.ndarray, deadline: Deadline) -> list[Outcome]:
        """The outcome of every snapshot, with its values and duals."""

        def walk(lane: int) -> list[Outcome]:
            blocks = [self.problem.blocks[number] for number in self._shares[lane]]
            return self._lanes[lane].operate(blocks, x, deadline, keep=True)

        return self._in_order(self.map(walk, range(len(self._lanes))))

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
