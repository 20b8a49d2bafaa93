"""Solve parts that are independent once a schedule has fixed the binaries which link them.

A small master chooses the schedule. Each part answers with its exact cost, which gives an upper bound, and with
Lagrangian cuts, which hold although the parts have integers of their own.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from coplan.solve.apart import independent_parts, joined, without_idle
from coplan.solve.blocks import TwoStage
from coplan.solve.fleet import Fleet
from coplan.solve.highs import Deadline, Highs, OutOfTime, SolverFailure
from coplan.solve.matrix import Matrix
from coplan.solve.pricing import Pricing
from coplan.solve.progress import ROUNDING, Infeasible, Progress, Request, relative_gap
from coplan.solve.search import Incumbent
from coplan.solve.stage import Plane, Stage
from coplan.solve.tasks import Shuffler, Tasks

_FEW_LINKS = 8
"""Up to so many in a part, its patterns are few enough to be cut off one by one."""
_MOST_PRICINGS = 40
_TRIALS_FOR_A_TASK = 8


@dataclass(frozen=True)
class Roles:
    """First-stage columns: the starts of the `schedule`, the `links` that they set, and the parts' `switches`.

    Starts appear in two kinds of row alone: each task takes one, and each link is the sum of some.
    """

    schedule: np.ndarray
    links: np.ndarray
    switches: np.ndarray


@dataclass(frozen=True)
class Scheduled:
    """A first stage, its cost, and a lower bound for the problem that it solves."""

    x: np.ndarray
    cost: float
    lower: float


class Linked:
    """One problem in parts. `held` fixes the switches at those values."""

    def __init__(
        self, problem: TwoStage, roles: Roles, fleet: Fleet, request: Request, held: np.ndarray | None = None
    ) -> None:
        first = problem.first
        if held is not None:
            low, high = (np.where(roles.switches, held, own) for own in (first.low, first.high))
            first = replace(first, low=low, high=high)
        self.problem, self.roles, self.fleet, self.request = replace(problem, first=first), roles, fleet, request
        self._free = (first.low < first.high) & ~roles.schedule
        local = np.flatnonzero(abs(first.rows) @ roles.schedule == 0)
        apart = replace(first, rows=first.rows[local], row_low=first.row_low[local], row_high=first.row_high[local])
        parts = independent_parts(replace(problem, first=apart), self._free)
        self.stages = fleet.map(lambda part: Stage(part, roles.links, roles.switches, request), parts)
        self.constant = first.cost @ np.where(first.low < first.high, 0, first.low)
        self.floor = self.constant + sum(stage.floor for stage in self.stages)
        """A lower bound that takes no search."""
        self.unit = max(abs(self.floor), problem.negligible) / 1e4

    def pattern(self, stage: Stage, x: np.ndarray) -> np.ndarray:
        """The links of one part."""
        return x[stage.part.columns[stage.links]] + 0.0

    def operate(self, x: np.ndarray) -> Scheduled:
        """The best that the parts can do under the schedule in `x`. Its cost is infinite if one cannot."""
        first = self.problem.first
        x = np.where(first.low < first.high, x, first.low)
        values = self.fleet.map(lambda stage: stage.value(self.pattern(stage, x)), self.stages)
        for stage, value in zip(self.stages, values, strict=True):
            if value.x is not None:
                x[stage.part.columns[stage.part.own]] = value.x[stage.part.own]
        return Scheduled(x, self.constant + sum(value.cost for value in values), self.floor)

    def solve(self, start: np.ndarray | None = None) -> Scheduled | None:
        """The best schedule, trying `start` first; None if time ran out before any. Raises `Infeasible`."""
        if np.isinf(self.floor):
            raise Infeasible
        search = _Search(self)
        try:
            if start is not None:
                search.offer(start)
            crowded = max(len(stage.links) for stage in self.stages) > _FEW_LINKS
            search.cut(search.price() if crowded else self.fleet.map(Stage.first_cut, self.stages))
        except OutOfTime:
            pass
        except (SolverFailure, Infeasible):
            # With a schedule in hand, a verdict of infeasibility is a failure too. The bound so far holds.
            if search.best is None:
                raise
        return search.best and replace(search.best, lower=search.lower)

    def incumbent(self, x: np.ndarray) -> Incumbent:
        """`x` operated in every snapshot, with no switch open that gains nothing."""

        def finish(stage: Stage) -> Incumbent:
            part, first = stage.part, stage.part.problem.first
            own = np.where(part.own, x[part.columns], first.low)
            low, high = (np.where(self.roles.links[part.columns], own, limit) for limit in (first.low, first.high))
            problem = replace(part.problem, first=replace(first, low=low, high=high))
            return without_idle(problem, own, self.roles.switches[part.columns])

        return joined(self.problem, x, [stage.part for stage in self.stages], self.fleet.map(finish, self.stages))


class _Search:
    """The best schedule of a linked problem so far, and its bound."""

    def __init__(self, linked: Linked) -> None:
        self.linked, self.request = linked, linked.request
        self.best: Scheduled | None = None
        self.lower, self.rounds = linked.floor, 0

    @property
    def upper(self) -> float:
        return self.best.cost if self.best else np.inf

    @property
    def converged(self) -> bool:
        return relative_gap(self.lower, self.upper, self.linked.problem.negligible) <= max(self.request.gap, ROUNDING)

    def offer(self, x: np.ndarray) -> None:
        """Operate a schedule, and keep it if it is the best."""
        if (found := self.linked.operate(x)).cost < self.upper:
            self.best = found

    def _report(self) -> None:
        self.rounds += 1
        elapsed = self.request.deadline.elapsed
        self.request.report(Progress(self.rounds, min(self.lower, self.upper), self.upper, elapsed))

    def price(self) -> list[list[Plane]]:
        """Raise the bound by prices and move tasks about, while either gains. Returns each part's cuts."""
        linked, first, deadline = self.linked, self.linked.problem.first, self.request.deadline
        tasks = Tasks(first, linked.roles.schedule, linked.stages)
        cuts = {stage: [] if len(stage.links) else stage.first_cut() for stage in linked.stages}
        unlinked = linked.constant + sum(own[0][0] for own in cuts.values() if own)
        pricing = Pricing(tasks, linked.fleet, deadline, linked.unit)
        shuffler = Shuffler(tasks, pricing.sizes, hopeless=1e7 * linked.unit + 1e3 * np.abs(pricing.sizes).sum())
        self.offer(shuffler.search(first.low, 0, deadline))
        self._report()
        for _ in range(_MOST_PRICINGS):
            if self.converged:
                break
            tolerance = max(self.request.gap / 20, 1e-5) * max(abs(self.lower), linked.problem.negligible)
            rising, promised = pricing.improve(tolerance), pricing.promise(pricing.prices)
            bound, planes = pricing.prove()
            self.lower = max(self.lower, unlinked + bound)
            for stage, plane in zip(tasks.stages, planes, strict=True):
                cuts[stage].append(plane)
            rising |= pricing.promise(pricing.prices) < promised - tolerance
            trials, before = _TRIALS_FOR_A_TASK * len(pricing.sizes), self.upper
            if not self.converged:
                self.offer(shuffler.search(first.low, trials, deadline.share(1 / 2)))
            self._report()
            if not (rising or self.upper < before - tolerance) or self.best is None:
                break
        return list(cuts.values())

    def cut(self, cuts: list[list[Plane]]) -> None:
        """Choose schedules by a master, and cut off what it misjudges, until the gap closes."""
        linked, master = self.linked, _Schedules(self.linked)
        while any(cuts) and not (self.rounds and self.converged):
            master.add(cuts)
            x, believed, bound = master.solve(self.best, self.lower)
            self.lower = max(self.lower, bound)
            if not self.converged:
                self.offer(x)
            self._report()
            if not self.converged:
                trials = [
                    (own, linked.pattern(own, x), cost) for own, cost in zip(linked.stages, believed, strict=True)
                ]
                cuts = linked.fleet.map(lambda trial: trial[0].cuts(*trial[1:]), trials)


class _Schedules:
    """The master: the schedule, its links, and each part's cost above its floor."""

    def __init__(self, linked: Linked) -> None:
        first, roles, self.linked = linked.problem.first, linked.roles, linked
        self.columns = np.flatnonzero(roles.schedule | roles.links | (first.low == first.high))
        others = np.ones(len(first.cost))
        others[self.columns] = 0
        kept, parts = np.flatnonzero(abs(first.rows) @ others == 0), len(linked.stages)
        self.unit = linked.unit
        rows = sparse.hstack([first.rows[kept][:, self.columns], sparse.csr_array((len(kept), parts))], format="csr")
        self.highs = Highs(
            Matrix(
                rows,
                first.row_low[kept],
                first.row_high[kept],
                np.append(np.zeros(len(self.columns)), np.ones(parts)),
                np.append(first.low[self.columns], np.zeros(parts)),
                np.append(first.high[self.columns], np.full(parts, np.inf)),
                np.append(first.integer[self.columns], np.zeros(parts, dtype=bool)),
            )
        )
        self.highs.stop_when(lambda *_: linked.request.deadline.interrupted)

    def add(self, cuts: list[list[Plane]]) -> None:
        rows, lows = [], []
        for number, (stage, own) in enumerate(zip(self.linked.stages, cuts, strict=True)):
            for constant, slope, weight in own:
                row, scale = np.zeros(self.highs.native.getNumCol()), self.unit if weight else 1.0
                row[np.searchsorted(self.columns, stage.part.columns[stage.links])] = -slope / scale
                row[len(self.columns) + number] = weight
                rows.append(row)
                lows.append((constant - weight * stage.floor) / scale)
        if np.isposinf(lows).any():
            raise Infeasible
        self.highs.add_rows(sparse.csr_array(np.array(rows)), np.array(lows), np.full(len(lows), np.inf))

    def solve(self, best: Scheduled | None, lower: float) -> tuple[np.ndarray, np.ndarray, float]:
        """A schedule, what it believes each part to cost, and a bound."""
        linked, request = self.linked, self.linked.request
        self.highs.set(mip_rel_gap=0.0, mip_abs_gap=request.gap / 3 * abs(lower) / self.unit)
        if best is not None:
            self.highs.start_from(np.arange(len(self.columns)), best.x[self.columns])
        request.deadline.check()
        if not self.highs.run(Deadline(request.deadline.left / 2)):
            raise Infeasible
        if (values := self.highs.values) is None:
            raise OutOfTime
        x = linked.problem.first.low.copy()
        x[self.columns] = np.where(
            linked.problem.first.integer[self.columns], values[: len(self.columns)].round(), x[self.columns]
        )
        believed = values[len(self.columns) :] * self.unit + [stage.floor for stage in linked.stages]
        return x, believed, linked.floor + self.highs.bound * self.unit
