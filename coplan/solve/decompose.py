"""Decomposition over snapshots: Benders cuts on an adaptive partition, with a search around the best plan.

Only masters that relax the whole problem raise the lower bound, and only plans operated on every snapshot
lower the upper one. docs/solving.md describes the method.
"""

import contextlib
from collections import Counter
from dataclasses import replace

import numpy as np
from scipy import sparse

from coplan.solve.highs import Deadline, OutOfTime, SolverFailure
from coplan.solve.local_integers import complete, find_local_integers
from coplan.solve.master import LEAN_SEARCH, Master
from coplan.solve.progress import ROUNDING, Infeasible
from coplan.solve.relaxation import solve_relaxation
from coplan.solve.search import Search
from coplan.solve.tree import Tree

_RADIUS = 3
"""How many builds may differ from the best plan in the search around it."""
_NEARBY_TRIALS = 6
_MAJOR_SHARE = 0.02
"""Builds that cost more than this share of the plan are not changed in that search."""
_MOST_REPEATS = 3
_MOST_FOR_ONE_TREE = 80


def decompose(search: Search) -> None:
    """Search until the gap closes or time runs out. Raises `Infeasible` if there is no plan.

    Raises `SolverFailure` if it can get no further, and `Unbounded` if a master or a subproblem is, which need not
    hold for the whole problem. The bound and the best plan of `search` stay valid.
    """
    with contextlib.suppress(OutOfTime):
        if not search.relaxed:
            # This phase only gathers cuts, which later masters can do without.
            with contextlib.suppress(SolverFailure):
                solve_relaxation(search)
            search.lower, search.relaxed = max(search.lower, search.request.floor), True
        local, first = find_local_integers(search), search.first
        choices = (first.integer & (local < 0) & (first.low < first.high)).sum()
        if search.is_small and choices <= _MOST_FOR_ONE_TREE and not search.has_continuous:
            with contextlib.suppress(SolverFailure):
                Tree(search, local).run()
        if _is_open(search):
            _Rounds(search, local).run()
        if _is_open(search):
            search.deadline.check()
            raise SolverFailure("the decomposition stalled on the solver's tolerances; try --method direct")


def _is_open(search: Search) -> bool:
    return search.gap_between(search.lower, search.upper) > search.request.gap + 100 * ROUNDING


class _Rounds:
    """The whole-number phase."""

    def __init__(self, search: Search, local: np.ndarray) -> None:
        self.search, self.first = search, search.first
        self.local = local
        self.loose = self.local >= 0
        """Integers that masters may leave fractional for now."""
        self.seen: Counter[bytes] = Counter()
        self.slowest_plan = 0.0

    def run(self) -> None:
        search = self.search
        self._try_hint()
        while not search.converged:
            search.round += 1
            master = self._master()
            remaining = search.gap_between(search.lower, search.upper)
            precision = search.gap / 3 if 2 in self.seen.values() else max(search.gap / 3, min(remaining / 8, 5e-3))
            feasible, values = self._solve(master, precision)
            if not feasible and search.best is None:
                raise Infeasible
            if not feasible:
                raise SolverFailure("HiGHS called a master infeasible that a known plan satisfies; try --method direct")
            search.raise_bound(master.highs.bound * search.unit)
            if not search.converged:
                if values is None:
                    raise OutOfTime
                z, believed = master.first_stage(values), master.highs.objective * search.unit
                key = z.round(7).tobytes()
                self.seen[key] += 1
                if self.seen[key] > _MOST_REPEATS:
                    # What is left of the gap is the solver's own tolerance.
                    return
                self._examine(z, believed, insist=search.best is None or self.seen[key] > 1)
                self._search_nearby()
            search.report()

    def _try_hint(self) -> None:
        search = self.search
        given = np.flatnonzero(~np.isnan(search.hint) & (self.first.low < self.first.high))
        if len(given) and search.best is None:
            master = self._master()
            master.highs.set_bounds(given, search.hint[given], search.hint[given])
            if (values := self._solve(master, search.gap / 3)[1]) is not None:
                self._examine(master.first_stage(values), -np.inf, insist=True)

    def _master(self) -> Master:
        return self.search.master(replace(self.first, integer=self.first.integer & ~self.loose))

    def _solve(self, master: Master, precision: float) -> tuple[bool, np.ndarray | None]:
        """Whether a master is feasible, and its solution. It stops once no plan in it can matter."""
        search, strict = self.search, master.first.integer
        master.highs.set(mip_rel_gap=precision, mip_abs_gap=0.0, **LEAN_SEARCH)
        if search.best is not None:
            master.highs.start_from(np.flatnonzero(strict), search.best.x[strict])
        enough = search.target / search.unit
        master.highs.stop_when(lambda bound, _: bound >= enough or search.deadline.interrupted)
        # Leave time to operate the master's plan, or it would be lost.
        search.deadline.check()
        left = search.deadline.left
        feasible = master.highs.run(Deadline(max(left / 2, left - 2 * self.slowest_plan - 10)))
        return feasible, master.highs.values if feasible else None

    def _examine(self, z: np.ndarray, believed: float, insist: bool = False) -> None:
        """Cut off a master's point, and operate the plan in it if that may well be the best."""
        search = self.search
        estimate, means = search.probe(z)
        if not insist and estimate >= search.target:
            return
        started, x = search.deadline.elapsed, z
        if self.loose.any() and np.isfinite(estimate):
            x = complete(search, self.local, z, means)
            fractional, (estimate, means) = estimate, search.probe(x)
            # Once fractions alone keep a plan in the running, masters must choose whole numbers.
            if fractional - believed < (estimate - fractional) / 2 or self.seen[z.round(7).tobytes()] > 1:
                self.loose[:] = False
        if estimate < search.upper or (insist and np.isfinite(estimate)):
            search.operate(x, means)
            self.slowest_plan = max(self.slowest_plan, search.deadline.elapsed - started)

    def _search_nearby(self) -> None:
        """Try the neighbours of the best plan on small, quick masters. Their cuts serve the large one too."""
        search, first = self.search, self.first
        builds = first.integer & (first.cost != 0) & (first.low < first.high)
        tried = set()
        for _ in range(_NEARBY_TRIALS):
            if search.best is None or search.converged or search.has_continuous:
                return
            master, best = self._master(), search.best.x
            major = np.flatnonzero(builds & (first.cost > _MAJOR_SHARE * abs(search.upper)))
            master.highs.set_bounds(major, best[major], best[major])
            away = builds * ((best == first.low) * 1.0 - (best == first.high))
            master.highs.add_rows(sparse.csr_array(away[None]), np.array([-np.inf]), np.array([away @ best + _RADIUS]))
            _, values = self._solve(master, search.gap / 2)
            if values is None or master.highs.objective * search.unit >= search.target:
                return
            z = master.first_stage(values)
            if z.tobytes() in tried:
                self.loose[:] = False
                return
            tried.add(z.tobytes())
            self._examine(z, master.highs.objective * search.unit)
            search.report(unless_within=10)
