"""Security-constrained planning by iterative contingency filtering, a form of constraint generation.

Solve with the contingencies found so far, screen the plan against all the others, add the worst violated ones, and
repeat. Until a plan is secure, a round ends with its first plan; only then is the bound worth proving.
Binaries against fictitious losses are generated in the same loop.
See Capitanescu, Glavic, Ernst and Wehenkel, IEEE Transactions on Power Systems 22 (2007).
"""

import contextlib
import math
from dataclasses import replace

import numpy as np

from coplan.case.outages import Contingency, Outage, outages_of
from coplan.case.schema import ASSETS, BRANCHES
from coplan.case.words import listing
from coplan.case.years import Builds, most_builds
from coplan.errors import StoppedError
from coplan.planning.fictitious_losses import (
    fictitious_loss_notices,
    fictitious_losses,
    with_least_losses,
    with_losses_tied,
)
from coplan.planning.filtering import infeasible_outages, violated, with_contingencies
from coplan.planning.screening import Finding, Screen
from coplan.planning.size import size_of_a_scenario
from coplan.planning.study import Solved, Study
from coplan.solve.checkpoint import Checkpoint
from coplan.solve.deadline import Deadline
from coplan.solve.request import ROUNDING, Infeasible, relative_gap

_LONG_SCREENING = 200_000
"""Outages times components times snapshots."""
_GRACE_SECONDS, _GRACE_SHARE = 10.0, 0.25
"""A run that is stopped with no secure plan may go on so long, or that share of its time, to find one."""


class Insecure(Infeasible):
    """No plan withstands the contingencies that `study` holds."""

    def __init__(self, study: Study) -> None:
        self.study = study


def solve_securely(study: Study, fixed: Builds | None) -> Solved:
    """As `Study.solve`, for all of the study's outages.

    Each round's model is a relaxation of the whole, so its bound holds. A `fixed` plan is operated even if
    it cannot withstand them all. Raises `Infeasible` or `StoppedError`.
    """
    rounds = _Rounds(study, fixed)
    try:
        solved = rounds.run()
    except StoppedError:
        if (found := rounds.secure or rounds.screened_at_last() or rounds.reinforced()) is None:
            raise
        solved = rounds.with_bound(found)
    if rounds.outages:
        study.tracker.settle(study.deadline, solved.solution.lower_bound, solved.solution.objective)
    given = {name: getattr(study, name) for name in ("deadline", "checkpoint", "first_plan", "decided", "tracker")}
    return replace(solved, study=replace(solved.study, **given, floor=-math.inf, cutoff=math.inf))


class _Rounds:
    """The rounds of one study. `secure` is the cheapest plan so far that has passed its screening."""

    def __init__(self, study: Study, fixed: Builds | None) -> None:
        self.fixed, self.outages = fixed, outages_of(study.case, study.settings)
        if self.outages and fixed is None:
            # The last round for a first plan and the next for a bound have the same model, and so share their cuts.
            study = replace(study, checkpoint=study.checkpoint or Checkpoint(None))
        self.study, self.given_up, self.count = study, set[Outage](), 0
        self.last: Solved | None = None
        self.secure: Solved | None = None
        self.secure_at_peak: Solved | None = None

    def run(self) -> Solved:
        """Round after round, until a secure plan is within the gap."""
        if self.outages and self.fixed is None:
            return self.with_bound(self._search())
        while True:
            if (screened := self._screen(self._solve(first_plan=False), peak_alone=False)) is not None:
                return screened

    def _search(self) -> Solved:
        """The best secure plan. A round proves its bound only if the plan of the last passed its screening."""
        asked = self.study
        # A study that has been through its rounds before knows the contingencies that matter.
        first_plan = asked.first_plan or not asked.contingencies
        while True:
            solved = self._solve(first_plan)
            if self.secure is not None and self._is_closed(self.secure):
                return self.secure
            if first_plan and not (asked.first_plan or self._is_closed(solved)) and self._is_long(solved):
                # A first plan is only kept in case the run is stopped, so the rest of a long screening can wait.
                if self._screen(solved, peak_alone=True) is not None:
                    self.secure_at_peak, first_plan = solved, False
            elif (screened := self._screen(solved, peak_alone=False)) is None:
                first_plan = True
            else:
                self.secure = best = min(screened, self.secure or screened, key=lambda each: each.solution.objective)
                if asked.first_plan or not solved.study.first_plan or self._is_closed(best) or not asked.deadline.left:
                    return best
                self.study, first_plan = replace(self.study, warm_start=best.builds), False

    def _is_long(self, solved: Solved) -> bool:
        size = size_of_a_scenario(self.study.case) * solved.operation.sizes["scenario"]
        return (
            len(self.study.case.levels) > 1
            and len(self.outages) * size > _LONG_SCREENING
            and bool(self.study.deadline.left)
        )

    def screened_at_last(self) -> Solved | None:
        """For a run that is stopped: the plan that has passed at the peak, if it passes everywhere."""
        with contextlib.suppress(StoppedError):
            return self.secure_at_peak and self._screen(self.secure_at_peak, peak_alone=False)
        return None

    def _is_closed(self, solved: Solved) -> bool:
        return relative_gap(self.study.floor, solved.solution.objective) <= self.study.settings.gap + 100 * ROUNDING

    def with_bound(self, solved: Solved) -> Solved:
        """A secure plan, with the best bound of any round."""
        deadline, solution = self.study.deadline, solved.solution
        status = "interrupted" if deadline.interrupted else "heuristic" if deadline.left else "time_limit"
        if self._is_closed(solved) or (solved.solution.status == "optimal" and not solved.study.first_plan):
            status = "optimal"
        elif self.last is not None and self.last.solution.status != "optimal" and not self.last.study.first_plan:
            status = self.last.solution.status
        solution = replace(solution, status=status, lower_bound=min(self.study.floor, solution.objective))
        return replace(
            solved,
            solution=solution,
            study=replace(solved.study, contingencies=self.study.contingencies, by_transport=self.study.by_transport),
        )

    def _solve(self, first_plan: bool) -> Solved:
        """One round's model. A given plan is operated anyway, without the outages that it cannot withstand."""
        while True:
            study, tracker = replace(self.study, first_plan=first_plan), self.study.tracker
            with contextlib.ExitStack() as shown:
                if study.contingencies:
                    detail = f"{len(study.contingencies)} contingencies in the model"
                    shown.enter_context(tracker.stage("outages", study.deadline, detail))
                if self.outages:
                    shown.enter_context(tracker.incumbent(self.secure.solution.objective if self.secure else math.inf))
                try:
                    self.last = solved = study.solve(self.fixed)
                    break
                except Infeasible:
                    if not study.contingencies:
                        raise
                    if self.fixed is None:
                        raise Insecure(replace(self.study, by_transport=frozenset())) from None
            self._give_up()
        if solved.study.corrections.widening > self.study.corrections.widening:
            self.secure = None
        self.study = replace(solved.study, first_plan=False)
        if self.fixed is None:
            self.study = replace(self.study, warm_start=solved.builds, floor=solved.solution.lower_bound)
        return solved

    def _give_up(self) -> None:
        """Give up the outages that no dispatch survives, or else preventive security."""
        study, known = self.study, self.given_up
        forbidding = {outage for outage in self.outages if outage.preventive and outage.probability is None} - known
        known |= (
            infeasible_outages(self.last, self.outages, known) or forbidding or {c.outage for c in study.contingencies}
        )
        kept = tuple(c for c in study.contingencies if c.outage not in known)
        self.study = replace(study, contingencies=kept, by_transport=study.by_transport & set(kept))

    def _screen(self, solved: Solved, peak_alone: bool) -> Solved | None:
        """The plan with its contingency table; or None, with what it violates added to the study."""
        study, outages = self.study, self.outages
        self.last = solved = with_least_losses(solved)
        screen, findings, added = None, list[Finding](), list[Contingency]()
        if outages:
            self.count += 1
            with study.tracker.stage("outages", study.deadline, f"screening plan {self.count}"):
                screen = Screen(study, solved.builds, solved.operation)
                findings, added = violated(screen, outages, self.given_up, self.fixed, peak_alone)
        failing = [
            finding.contingency for finding in sorted(findings, key=lambda each: -each.violation) if finding.fails
        ]
        needs_pressures = study.by_transport.intersection(failing)
        caught = fictitious_losses(solved.operation).union(*(finding.fictitious for finding in findings))
        caught -= study.corrections.ordered
        each = solved.operation.operating_cost_per_h.isel(level=0).size
        tighter = with_losses_tied(study, caught, each) if caught else None
        if not (added or needs_pressures) and (tighter is None or not study.deadline.left):
            if screen and any(contingency.outage.preventive for contingency in failing):
                findings = screen.run(screen.possible(outages), list(study.case.levels.index))
            notices = [*solved.notices, *fictitious_loss_notices(caught)]
            if unpriced := [outage.name for outage in outages if outage in self.given_up and outage.probability]:
                notices.append(f"the cost leaves out {listing(unpriced)}, after which the network cannot be run")
            return replace(solved, contingencies=screen and screen.table(findings), notices=tuple(notices))
        if added or needs_pressures:
            self.study = with_contingencies(study, added, [c for c in failing if c in (*added, *needs_pressures)])
        elif tighter is not None:
            # Binaries slow the solver, so they are added only once no contingency is violated.
            self.study = tighter
        if not study.deadline.left:
            names = listing(dict.fromkeys(contingency.outage.name for contingency in added or failing))
            raise StoppedError(f"the search had to stop before its plan could withstand {names}; give it longer")
        return None

    def reinforced(self) -> Solved | None:
        """For a run that is stopped: any secure plan with every branch built, or else any at all, if that is quick."""
        study = self.study
        if self.fixed is not None or self.last is None or study.deadline.left or study.decided or not self.outages:
            return None
        if math.isfinite(study.cutoff):
            return None
        grace = Deadline(max(_GRACE_SECONDS, _GRACE_SHARE * study.deadline.elapsed))
        most = {table: most_builds(study.case, table) for table in ASSETS if table in BRANCHES}
        quick = replace(study.silent(), deadline=grace, first_plan=True, settings=replace(study.settings, gap=1.0))
        for decided in ({table: units.where(np.isfinite(units)) for table, units in most.items()}, {}):
            with contextlib.suppress(Infeasible, StoppedError):
                found = _Rounds(replace(quick, decided=decided), None).run()
                solution = replace(found.solution, status="heuristic")
                return replace(found, solution=solution, study=replace(found.study, settings=study.settings))
        return None
