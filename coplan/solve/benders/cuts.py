"""Benders optimality and feasibility cuts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from coplan.solve.matrix import rows_of_entries
from coplan.solve.twostage.subproblem import Evaluation, SubproblemResult


@dataclass(eq=False)
class Cut:
    """An optimality cut: the cost of the snapshots `members` ≥ constant + slope·x.

    With no members it is a feasibility cut: 0 ≥ constant + slope·x.
    """

    members: np.ndarray
    constant: float
    slope: np.ndarray
    origin: int
    """One of the snapshots that it comes from, which a feasibility cut does not show otherwise."""


def cut_from(members: np.ndarray, result: SubproblemResult, x: np.ndarray) -> Cut:
    """The cut from one result at `x` that stands for all the `members`, such as that of their mean."""
    constant = result.value - result.slope @ x
    return Cut(members if result.feasible else members[:0], constant, result.slope, members[0])


def summed_cut(members: np.ndarray, evaluation: Evaluation, x: np.ndarray) -> Cut:
    """The sum of the `members`' optimality cuts at `x`; or their most violated feasibility cut."""
    failed = members[~evaluation.feasible[members]]
    summed = failed[[evaluation.values[failed].argmax()]] if len(failed) else members
    return cut_from(
        members, SubproblemResult(not len(failed), evaluation.values[summed].sum(), evaluation.slope(summed)), x
    )


class CutPool:
    """Cuts as one sparse matrix. A cut's subject is the set of snapshots whose cost it bounds."""

    def __init__(self, width: int, cuts: Sequence[Cut] = ()) -> None:
        self.slopes, self.constants = sparse.csr_array((0, width)), np.zeros(0)
        self.subject = np.zeros(0, dtype=int)
        """For each cut, its position in `subjects`. 0 is that of the feasibility cuts."""
        self.origin = np.zeros(0, dtype=int)
        self.subjects: dict[bytes, int] = {b"": 0}
        """The members of each subject, as bytes."""
        self.add(cuts)

    def __len__(self) -> int:
        return len(self.constants)

    def number_of(self, members: np.ndarray) -> int:
        """The position of a subject."""
        return self.subjects.setdefault(members.astype(int, copy=False).tobytes(), len(self.subjects))

    @property
    def members(self) -> list[np.ndarray]:
        """Those of each subject."""
        return [np.frombuffer(key, dtype=int) for key in self.subjects]

    def add(self, cuts: Sequence[Cut]) -> None:
        """Append `cuts`."""
        if cuts:
            slopes, constants = np.array([cut.slope for cut in cuts]), np.array([cut.constant for cut in cuts])
            subject, origin = np.array([(self.number_of(cut.members), cut.origin) for cut in cuts]).T
            self._append(sparse.csr_array(slopes), constants, subject, origin)

    def extend(self, pools: Iterable["CutPool"]) -> None:
        """Append the cuts of other pools."""
        for pool in pools:
            numbers = np.array([self.number_of(members) for members in pool.members])
            self._append(pool.slopes, pool.constants, numbers[pool.subject], pool.origin)

    def _append(self, slopes: sparse.csr_array, constants: np.ndarray, subject: np.ndarray, origin: np.ndarray) -> None:
        self.slopes = sparse.vstack([self.slopes, slopes], format="csr")
        self.constants, self.subject = np.append(self.constants, constants), np.append(self.subject, subject)
        self.origin = np.append(self.origin, origin)

    def select(self, chosen: np.ndarray | slice) -> "CutPool":
        """A pool of some of the cuts."""
        pool = CutPool(self.slopes.shape[1])
        pool.slopes, pool.constants, pool.subject = self.slopes[chosen], self.constants[chosen], self.subject[chosen]
        pool.subjects, pool.origin = dict(self.subjects), self.origin[chosen]
        return pool

    def at(self, x: np.ndarray) -> np.ndarray:
        """The value of each cut."""
        return self.constants + self.slopes @ x

    def highest(self, values: np.ndarray) -> np.ndarray:
        """For each subject, the highest of its cuts' `values`; for the feasibility cuts, at least 0."""
        highest = np.append(0.0, np.full(len(self.subjects) - 1, -np.inf))
        np.maximum.at(highest, self.subject, values)
        return highest

    def within(self, low: np.ndarray, high: np.ndarray) -> "CutPool":
        """Without the cuts that another lies above throughout these bounds."""
        slopes = self.slopes
        ends, row = slopes.data * np.stack([low, high])[:, slopes.indices], rows_of_entries(slopes)
        least, most = (self.constants + np.bincount(row, end, len(self)) for end in (ends.min(0), ends.max(0)))
        return self.select(most >= self.highest(least)[self.subject])
