"""The leaves of a branch-and-bound tree, kept so that the best within any bounds can be looked up."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Leaf:
    """The plans between `low` and `high`. Each costs at least `bound`, and at least `constant` + `slope` @ plan."""

    low: np.ndarray
    high: np.ndarray
    bound: float
    slope: np.ndarray
    """The reduced costs of the last LP that covered it."""
    constant: float = -np.inf
    branch: tuple[int, int, float] | None = None
    """Side (0 down, 1 up), variable and distance of the branching that made it."""
    basis: Any = None
    """That of its parent's LP."""


class Leaves:
    """All the leaves of one tree. Those that can never matter are dropped, and `dropped` is their least bound."""

    def __init__(self, low: np.ndarray, high: np.ndarray, bound: float) -> None:
        self.dropped = np.inf
        self._slots: dict[Leaf, int] = {}
        self._leaves: list[Leaf | None] = []
        self._vacant: list[int] = []
        self._bound, self._constant = np.zeros((2, 0))
        self._low, self._high, self._slope = np.zeros((3, 0, len(low)))
        self.add(Leaf(low, high, bound, np.zeros(len(low))))

    def __iter__(self) -> Any:
        return iter(list(self._slots))

    def add(self, leaf: Leaf, cutoff: float = np.inf) -> None:
        """Add a leaf, or drop it if its bound reaches the `cutoff`."""
        if leaf.bound >= cutoff:
            self.dropped = min(self.dropped, leaf.bound)
            return
        if not self._vacant:
            size, more = len(self._leaves), len(self._leaves) + 16
            self._vacant, self._leaves = list(range(size + more - 1, size - 1, -1)), self._leaves + [None] * more
            self._bound = np.append(self._bound, np.full(more, np.inf))
            self._constant = np.append(self._constant, np.zeros(more))
            self._low, self._high, self._slope = (
                np.pad(array, ((0, more), (0, 0))) for array in (self._low, self._high, self._slope)
            )
        at = self._slots[leaf] = self._vacant.pop()
        self._leaves[at], self._bound[at], self._constant[at] = leaf, leaf.bound, leaf.constant
        self._low[at], self._high[at], self._slope[at] = leaf.low, leaf.high, leaf.slope

    def remove(self, leaf: Leaf) -> None:
        """Take a leaf out, to put its children in its place."""
        self._vacant.append(at := self._slots.pop(leaf))
        self._leaves[at], self._bound[at] = None, np.inf

    @property
    def least(self) -> float:
        """A lower bound on every plan."""
        return min(self.dropped, float(self._bound.min(initial=np.inf)))

    def best(self, low: np.ndarray, high: np.ndarray, count: int) -> tuple[float, dict[Leaf, float]]:
        """A lower bound on the plans between `low` and `high`, and the `count` best leaves with theirs."""
        order, values = np.argsort(self._bound, kind="stable")[: len(self._slots)], np.zeros(0)
        # A leaf's bound only rises within limits, so the search can stop early.
        while len(values) < len(order):
            some = order[len(values) : 4 * len(values) + 16 * count]
            least, most, slope = np.maximum(self._low[some], low), np.minimum(self._high[some], high), self._slope[some]
            linear = self._constant[some] + (slope * np.where(slope > 0, least, np.where(slope < 0, most, 0))).sum(
                axis=1
            )
            values = np.append(
                values, np.where((least <= most).all(axis=1), np.fmax(self._bound[some], linear), np.inf)
            )
            if np.sort(values)[:count][-1] <= self._bound[some[-1]]:
                break
        chosen = [at for at in np.argsort(values, kind="stable")[:count] if values[at] < np.inf]
        found = {leaf: float(values[at]) for at in chosen if (leaf := self._leaves[order[at]])}
        return min(self.dropped, values.min(initial=np.inf)), found
