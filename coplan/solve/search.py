"""What a decomposition knows so far: its groups, its cuts, its bound and its best plan."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from coplan.solve.allowances import Reckoner
from coplan.solve.blocks import Block, TwoStage
from coplan.solve.fleet import Fleet
from coplan.solve.highs import SolverFailure
from coplan.solve.master import Master, tidy_first_stage
from coplan.solve.matrix import Matrix
from coplan.solve.operator import Outcome
from coplan.solve.partition import Cut, Group, actual_cost, cost_of, cut_from, hidden_cost, make_group, split_group
from coplan.solve.progress import ROUNDING, Progress, Request, relative_gap

EXPLICIT_ROWS = 1800
"""The most rows of mean blocks in the master, whose time grows about as their square."""
_MOST_GROUPS_EACH = 5
_FEASIBILITY = 0
_DISPROVED = 1e-4
"""No tolerance explains a bound this far above the cost of a plan."""


@dataclass(frozen=True)
class Incumbent:
    """A first stage, operated on every snapshot."""

    x: np.ndarray
    cost: float
    outcomes: list[Outcome]

    @classmethod
    def of(cls, first: Matrix, x: np.ndarray, outcomes: list[Outcome]) -> "Incumbent":
        """`x` with the cost of its `first` stage and its `outcomes`."""
        return cls(x, first.cost @ x + cost_of(outcomes), outcomes)


class Search:
    """The state of one decomposition. `lower` and `best` are valid whenever it stops."""

    def __init__(self, problem: TwoStage, fleet: Fleet, request: Request) -> None:
        self.problem, self.fleet, self.request, self.deadline = problem, fleet, request, request.deadline
        self.first = tidy_first_stage(problem.first)
        self.gap = max(request.gap, ROUNDING)
        self.floors = np.array([_floor(block) for block in problem.blocks])
        self.groups = [make_group(problem, number, members) for number, members in enumerate(problem.families)]
        self.is_small = self.groups[0].rows <= EXPLICIT_ROWS
        """Whether a mean block fits in the master. If not, cuts stand for every group."""
        continuous, self._reckoner = ~self.first.integer & (self.first.low < self.first.high), None
        if len(problem.tallies.columns):
            used = np.isin(np.arange(len(continuous)), np.concatenate([block.depends_on for block in problem.blocks]))
            self._reckoner = Reckoner(self.first, problem.tallies, continuous & ~used)
            continuous &= used
        self.has_continuous = bool(continuous.any())
        self.cuts: list[Cut] = []
        self.best: Incumbent | None = None
        self.lower, self.round, self.unit = -np.inf, 0, problem.negligible
        self.core = middle(self.first)
        """A good point inside the bounds. Cuts are taken a little toward it, which makes them stronger."""
        self.hint = np.full(len(self.core), np.nan)
        """Part of a first stage that is worth trying first."""
        self.relaxed = False
        """Whether the first phase is over."""
        self.on_progress: Callable[[], None] = lambda: None
        self._reported = 0.0
        self._operated: list[tuple[np.ndarray, list[Outcome]]] = []

    @property
    def upper(self) -> float:
        """The cost of the best plan."""
        return np.inf if self.best is None else self.best.cost

    @property
    def target(self) -> float:
        """The cost that a plan must beat to matter."""
        if self.best is None:
            return np.inf
        return self.upper - 0.999 * self.gap * max(abs(self.upper), self.problem.negligible)

    @property
    def tolerance(self) -> float:
        """The gap in money."""
        size = abs(self.lower) if np.isfinite(self.lower) else self.unit
        return self.gap * max(size, self.problem.negligible)

    @property
    def converged(self) -> bool:
        """Whether the gap is closed."""
        return self.gap_between(self.lower, self.upper) <= self.gap

    def gap_between(self, lower: float, upper: float) -> float:
        """The relative gap between two costs."""
        return relative_gap(lower, upper, self.problem.negligible)

    def raise_bound(self, bound: float) -> None:
        """Take a master's bound. Raises `SolverFailure` if the best plan disproves it."""
        if bound > self.upper and self.gap_between(self.upper, bound) > _DISPROVED:
            raise SolverFailure("HiGHS gave a master a bound above the cost of a known plan; try --method direct")
        self.lower = max(self.lower, bound)

    def report(self, unless_within: float = 0.0) -> None:
        """Tell the caller where things stand, unless it was told within that many seconds."""
        self.on_progress()
        if self.deadline.elapsed >= self._reported + unless_within:
            self._reported = self.deadline.elapsed
            self.request.report(Progress(self.round, min(self.lower, self.upper), self.upper, self._reported))

    def rescale(self, cost: float) -> None:
        """Choose the masters' unit of money so that `cost` is about a thousand."""
        self.unit = float(2 ** np.round(np.log2(max(cost, self.problem.negligible) / 1e3)))

    def master(self, first: Matrix, explicit: bool = True, cuts: list[Cut] | None = None) -> Master:
        """A master over `first`, with every cut so far. Without `explicit`, cuts stand for all groups."""
        groups = [replace(g, explicit=(g.explicit and explicit) or self._has_no_floor(g)) for g in self.groups]
        by_snapshot = self.has_continuous or self._reckoner is not None
        master = Master(self.problem, first, groups, self.floors, self.unit, by_snapshot)
        master.add(self.cuts if cuts is None else cuts)
        return master

    def _has_no_floor(self, group: Group) -> bool:
        return not np.isfinite(self.floors[group.members]).all()

    def operate_means(self, x: np.ndarray, groups: list[Group] | None = None) -> list[Outcome]:
        """The outcome of each group's mean at `x`."""
        means = [(group.family, group.mean) for group in (self.groups if groups is None else groups)]
        return self.fleet.operate_means(means, x, self.deadline)

    def cut(self, x: np.ndarray, means: list[Outcome], at: np.ndarray | None = None) -> list[Cut]:
        """Keep a cut for each group from its mean's outcome at `x`, if it says something new about `at`."""
        cuts = [cut_from(group.members, [mean], x) for group, mean in zip(self.groups, means, strict=True)]
        return self._keep(cuts, x if at is None else at)

    def _keep(self, cuts: list[Cut], at: np.ndarray) -> list[Cut]:
        def subject(cut: Cut) -> int:
            return id(cut.members) if len(cut.members) else _FEASIBILITY

        known = {_FEASIBILITY: 0.0}
        for cut in self.cuts:
            known[subject(cut)] = max(known.get(subject(cut), -np.inf), cut.constant + cut.slope @ at)
        margin = {True: self.gap * self.unit * 100 / len(self.groups), False: 1e-9}
        news = [
            cut
            for cut in cuts
            if cut.constant + cut.slope @ at > known.get(subject(cut), -np.inf) + margin[len(cut.members) > 0]
        ]
        self.cuts += news
        return news

    def probe(self, z: np.ndarray) -> tuple[float, list[Outcome]]:
        """Cut at `z`. Returns a lower estimate of its cost, and the groups' outcomes there."""
        # An LP at a whole-number plan has many optimal duals. A nudge toward the core picks strong ones.
        nudged = z + 1e-3 * (self.core - z)
        self.cut(nudged, self.operate_means(nudged), at=z)
        means = self.operate_means(z)
        self.cut(z, means)
        return self.estimate(z, means), means

    def estimate(self, x: np.ndarray, means: list[Outcome]) -> float:
        """What `x` would cost if each snapshot were like its group's mean."""
        if self._reckoner and np.isfinite(cost_of(means)):
            costs = np.array([block.weight for block in self.problem.blocks])
            for group, mean in zip(self.groups, means, strict=True):
                costs[group.members] *= mean.value / group.mean.weight
            x = (self._reckoner.reckon(x, costs) or [x])[0]
        return self.first.cost @ x + cost_of(means)

    def _reckon(self, x: np.ndarray, outcomes: list[Outcome]) -> tuple[np.ndarray, np.ndarray] | None:
        """`x` with its tallies right, and how much each snapshot's cost counts. None if they break a row."""
        if self._reckoner is None or np.isinf(cost_of(outcomes)):
            return x, np.ones(len(outcomes))
        return self._reckoner.reckon(x, np.array([outcome.value for outcome in outcomes]))

    def operate(self, x: np.ndarray, means: list[Outcome]) -> None:
        """Operate every snapshot: keep the plan if it is the best, and learn from what the means hid."""
        outcomes = self.fleet.operate_all(x, self.deadline)
        self.offer(x, outcomes)
        if self.has_continuous:
            self._settle_continuous(x, outcomes)
        self.refine(x, outcomes, means)

    def offer(self, x: np.ndarray, outcomes: list[Outcome]) -> None:
        """Keep an operated plan if it is the best."""
        if reckoned := self._reckon(x, outcomes):
            found = Incumbent.of(self.first, reckoned[0], outcomes)
            if found.cost < self.upper and not breaks_rows(self.first, found.x):
                self.best = found

    def _settle_continuous(self, x: np.ndarray, outcomes: list[Outcome]) -> None:
        """With the integers held, move the rest of the first stage, allowances above all, to its best."""
        low, high = (np.where(self.first.integer, x, limit) for limit in (self.first.low, self.first.high))
        master = self.master(replace(self.first, low=low, high=high, integer=np.zeros_like(self.first.integer)))
        gathered: list[Cut] = []
        for _ in range(60):
            cuts = [cut_from(np.array([number]), [outcome], x) for number, outcome in enumerate(outcomes)]
            master.add(cuts)
            gathered += cuts
            if not master.highs.run(self.deadline):
                self.cuts += gathered
                return
            values = master.highs.values
            assert values is not None
            x = master.first_stage(values)
            if self.gap_between(master.highs.objective * self.unit, self.upper) <= self.gap / 4:
                break
            outcomes = self.fleet.operate_all(x, self.deadline)
            self.offer(x, outcomes)
        assert values is not None
        self.cuts += [cut for cut in gathered if master.slack(values, cut) <= self.tolerance / len(outcomes)]

    def refine(self, x: np.ndarray, outcomes: list[Outcome], means: list[Outcome]) -> None:
        """Split the groups whose means hide most cost."""
        reckoned = self._reckon(x, outcomes)
        stress = reckoned[1].round(6) if reckoned else np.ones(len(outcomes))

        hidden = {
            group: hidden_cost(self.problem, group, mean, outcomes, stress)
            for group, mean in zip(self.groups, means, strict=True)
        }
        for _ in self.problem.families:
            crowded = np.bincount([group.family for group in self.groups]) >= _MOST_GROUPS_EACH
            divisible = [g for g in self.groups if len(g.members) > 1 and not crowded[g.family]]
            if sum(hidden[group] for group in divisible) <= self.tolerance / 2:
                break
            worst = max(divisible, key=hidden.__getitem__)
            halves = list(split_group(self.problem, worst, outcomes, stress))
            halves[1].explicit = worst.explicit
            self.groups = [group for group in self.groups if group is not worst] + halves
            for half, mean in zip(halves, self.operate_means(x, halves), strict=True):
                hidden[half] = hidden_cost(self.problem, half, mean, outcomes, stress)
                self.cuts += [cut_from(half.members, [old[n] for n in half.members], at) for at, old in self._operated]
        self._operated.append((x, [Outcome(own.feasible, own.value, own.slope) for own in outcomes]))
        self._keep([cut_from(group.members, [outcomes[n] for n in group.members], x) for group in self.groups], x)
        if self._reckoner and np.isfinite(cost_of(outcomes)):
            # Snapshots that count alike can share a cut, and the master is then exact at this plan.
            tiers = stress if reckoned else np.arange(len(outcomes))
            alike = (own[tiers[own] == tier] for own in self.problem.families for tier in np.unique(tiers[own]))
            self.cuts += [cut_from(members, [outcomes[n] for n in members], x) for members in alike]
        if self.best is None or self.best.outcomes is outcomes:
            # Cuts describe the edge of lost load badly, and the dearest snapshots are the first to reach it.
            room = EXPLICIT_ROWS
            for group in sorted(self.groups, key=lambda group: -actual_cost(group, outcomes) / group.mean.weight):
                room -= group.rows
                group.explicit = room >= 0


def _floor(block: Block) -> float:
    """What a block costs at least, from its bounds alone."""
    cost = block.shape.cost
    return block.weight * float(cost[cost > 0] @ block.low[cost > 0] + cost[cost < 0] @ block.high[cost < 0])


def middle(first: Matrix) -> np.ndarray:
    """The middle of the first stage's bounds; where they are open, the value nearest zero."""
    bounded = np.isfinite(first.low) & np.isfinite(first.high)
    point = np.zeros(len(first.cost)).clip(first.low, first.high)
    point[bounded] = (first.low[bounded] + first.high[bounded]) / 2
    return point


def breaks_rows(first: Matrix, x: np.ndarray) -> bool:
    """Whether `x` violates a row of the first stage."""
    activity = first.rows @ x
    slack = 1e-5 * np.maximum(1, np.abs(activity))
    return bool(((activity < first.row_low - slack) | (activity > first.row_high + slack)).any())
