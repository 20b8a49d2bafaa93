"""The classical Benders loop over MILP masters, with local branching around the incumbent."""

from collections import Counter
from dataclasses import replace

import numpy as np
from scipy import sparse

from coplan.solve.benders.local_integers import round_local_integers
from coplan.solve.benders.master import MASTER_MILP_OPTIONS, Master
from coplan.solve.benders.snapshots import evaluate
from coplan.solve.benders.state import BendersState
from coplan.solve.deadline import Deadline, OutOfTime
from coplan.solve.highs import SolverFailure
from coplan.solve.request import Infeasible

_RADIUS = 3
"""How many builds may differ from the incumbent in local branching."""
_LOCAL_BRANCHING_TRIALS = 6
_MAJOR_SHARE = 0.02
"""Builds that cost more than this share of the plan stay fixed in local branching."""
_MOST_REPEATS = 3
_NODES_OF_A_SLOW_MASTER = 300
"""Local branching pays only where a whole master takes longer than cutting at a plan."""
_MOST_ROUNDS_UNEVALUATED = 3


class MasterIterations:
    """The classical loop: solve the MILP master, add the cuts that its solution violates, and repeat."""

    def __init__(self, state: BendersState, local: np.ndarray) -> None:
        self.state, self.first = state, state.first
        self.local = local
        self.relaxed_integers = self.local >= 0
        """The local integers that masters may still leave fractional."""
        self.seen: Counter[bytes] = Counter()
        self.slowest_plan, self.unevaluated = 0.0, 0

    def run(self, rounds: float = np.inf) -> None:
        """Go on until the gap closes, or for so many `rounds`."""
        state, last = self.state, self.state.round + rounds
        self._try_hint()
        while not state.converged and state.round < last:
            state.round += 1
            master = self._master()
            remaining = state.gap_between(state.lower, state.upper)
            precision = state.gap / 3 if 2 in self.seen.values() else max(state.gap / 3, min(remaining / 8, 5e-3))
            feasible, values = self._solve(master, precision)
            if not feasible and state.best is None:
                raise Infeasible
            if not feasible:
                raise SolverFailure("HiGHS called a master infeasible that a known plan satisfies; try --method direct")
            state.raise_bound(master.highs.bound * state.unit)
            if not state.converged:
                if values is None:
                    raise OutOfTime
                z, master_cost = master.first_stage(values), master.highs.objective * state.unit
                key = z.round(7).tobytes()
                self.seen[key] += 1
                if self.seen[key] > _MOST_REPEATS:
                    # What is left of the gap is the solver's own tolerance.
                    return
                self._separate(z, master_cost, force=state.best is None or self.seen[key] > 1)
                if (self.local >= 0).any() or master.highs.nodes > _NODES_OF_A_SLOW_MASTER:
                    self._local_branching()
            state.report()

    def _try_hint(self) -> None:
        state = self.state
        given = np.flatnonzero(~np.isnan(state.hint) & (self.first.low < self.first.high))
        if len(given) and state.best is None:
            master = self._master()
            master.highs.set_bounds(given, state.hint[given], state.hint[given])
            if (values := self._solve(master, state.gap / 3)[1]) is not None:
                self.try_plan(master.first_stage(values))

    def try_plan(self, z: np.ndarray) -> None:
        """Cut at a first stage from elsewhere, and evaluate it. Its local integers may be fractional."""
        self._separate(z, -np.inf, force=True)

    def _master(self) -> Master:
        return self.state.master(replace(self.first, integer=self.first.integer & ~self.relaxed_integers))

    def _solve(self, master: Master, precision: float) -> tuple[bool, np.ndarray | None]:
        """Whether a master is feasible, and its solution. It stops once its bound would close the gap."""
        state, strict = self.state, master.first.integer
        master.highs.set(mip_rel_gap=precision, mip_abs_gap=0.0, **MASTER_MILP_OPTIONS)
        if state.best is not None:
            master.highs.start_from(np.flatnonzero(strict), state.best.x[strict])
        enough = state.target / state.unit
        master.highs.stop_when(lambda bound, _: bound >= enough or state.deadline.interrupted)
        # Leave time to evaluate the master's plan, or it would be lost.
        state.deadline.check()
        left = state.deadline.left
        feasible = master.highs.run(Deadline(max(left / 2, left - 2 * self.slowest_plan - 10)))
        return feasible, master.highs.values if feasible else None

    def _separate(self, z: np.ndarray, master_cost: float, force: bool = False) -> None:
        """Add cuts at the master's solution `z`. Evaluate it in full if it may beat the incumbent, or on `force`."""
        state = self.state
        estimate, jensen_gap = state.cut_near(z, state.upper), state.jensen_gaps.sum()
        if not force and estimate >= state.target and estimate + jensen_gap >= state.upper - state.tolerance / 10:
            return
        # While the cuts err by more than the groups' means do, more cuts are the cheaper remedy.
        closes = state.gap_between(state.lower, estimate + jensen_gap) <= state.gap
        if not (force or closes) and estimate - master_cost > max(jensen_gap, state.tolerance):
            self.unevaluated += 1
            if self.unevaluated <= _MOST_ROUNDS_UNEVALUATED:
                return
        self.unevaluated, (estimate, means) = 0, state.cut_at(z)
        started, x = state.deadline.elapsed, z
        if self.relaxed_integers.any() and np.isfinite(estimate):
            x = round_local_integers(state, self.local, z, means)
            fractional, (estimate, means) = estimate, state.cut_at(x)
            # Once rounding explains most of the master's error, the master must treat these as integers.
            if fractional - master_cost < (estimate - fractional) / 2 or self.seen[z.round(7).tobytes()] > 1:
                self.relaxed_integers[:] = False
        if estimate < state.upper or (force and np.isfinite(estimate)):
            evaluate(state, x, means, state.upper + state.tolerance)
            self.slowest_plan = max(self.slowest_plan, state.deadline.elapsed - started)

    def _local_branching(self) -> None:
        """Solve small masters near the incumbent (Fischetti and Lodi, 2003). Their cuts hold everywhere."""
        state, first = self.state, self.first
        builds = first.integer & (first.cost != 0) & (first.low < first.high)
        tried = set()
        for _ in range(_LOCAL_BRANCHING_TRIALS):
            if state.best is None or state.converged or state.has_continuous:
                return
            master, best = self._master(), state.best.x
            major = np.flatnonzero(builds & (first.cost > _MAJOR_SHARE * abs(state.upper)))
            master.highs.set_bounds(major, best[major], best[major])
            away = builds * ((best == first.low) * 1.0 - (best == first.high))
            master.highs.add_rows(sparse.csr_array(away[None]), np.array([-np.inf]), np.array([away @ best + _RADIUS]))
            _, values = self._solve(master, state.gap / 2)
            if values is None or master.highs.objective * state.unit >= state.target:
                return
            z = master.first_stage(values)
            if z.tobytes() in tried:
                self.relaxed_integers[:] = False
                return
            tried.add(z.tobytes())
            self._separate(z, master.highs.objective * state.unit)
            state.report(unless_within=10)
