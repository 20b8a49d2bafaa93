"""Solve a study whose outages, and whose guards against invented losses, enter the model only once needed."""

import math
from collections.abc import Sequence
from dataclasses import replace

from coplan.case.outages import Contingency, Outage, outages_of
from coplan.case.survey import listing
from coplan.case.years import Builds
from coplan.errors import StoppedError
from coplan.solve.highs import Deadline
from coplan.solve.progress import Infeasible
from coplan.studies.losses import inventing, invention_notices, with_true_losses
from coplan.studies.screening import Finding, Screen
from coplan.studies.study import Solved, Study

_ADDED_AT_ONCE = 6


class Insecure(Infeasible):
    """No plan withstands the contingencies that `study` holds."""

    def __init__(self, study: Study) -> None:
        self.study = study


def solve_securely(study: Study, fixed: Builds | None) -> Solved:
    """As `Study.solve`, for all of the study's outages.

    Each round's model is a relaxation of the whole, so its bound holds. A `fixed` plan is operated even if
    it cannot withstand them all. Raises `Infeasible` or `StoppedError`.
    """
    outages, excused = outages_of(study.case, study.settings), set[Outage]()
    last: Solved | None = None
    while True:
        try:
            solved = _without_idle_losses(study.solve(fixed))
        except Infeasible:
            if not study.contingencies:
                raise
            if fixed is None:
                raise Insecure(study) from None
            forbidding = {own for own in outages if own.held and own.probability is None} - excused
            excused |= _hopeless(last, outages, excused) or forbidding or {own.outage for own in study.contingencies}
            kept = tuple(own for own in study.contingencies if own.outage not in excused)
            study = replace(study, contingencies=kept)
            continue
        study = replace(study, corrections=solved.study.corrections)
        last, screen = solved, Screen(study, solved) if outages else None
        findings, added = _violated(screen, outages, excused, fixed) if screen else ([], [])
        caught = inventing(solved.operation).union(*(finding.invented for finding in findings))
        caught -= study.corrections.ordered
        each = solved.operation.operating_cost_per_h.isel(level=0).size
        tighter = with_true_losses(study, caught, each) if caught else None
        if not added and (tighter is None or not study.deadline.left):
            if screen and any(own.fails and own.contingency.outage.held for own in findings):
                findings = screen.run(screen.possible(outages), list(study.case.levels.index))
            notices = list(invention_notices(caught))
            if unpriced := [own.name for own in outages if own in excused and own.probability]:
                notices.append(f"the cost leaves out {listing(unpriced)}, after which the network cannot be run")
            solved = replace(solved, study=replace(study, floor=-math.inf))
            return replace(solved, contingencies=screen and screen.table(findings), notices=tuple(notices))
        if not study.deadline.left:
            names = listing(dict.fromkeys(own.outage.name for own in added))
            raise StoppedError(f"the search had to stop before its plan could withstand {names}; give it longer")
        # Binaries are dear, and wait until the plan has settled.
        study = replace(study, contingencies=(*study.contingencies, *added)) if added or not tighter else tighter
        if fixed is None:
            study = replace(study, likely=solved.builds, floor=solved.solution.lower_bound)


def _without_idle_losses(solved: Solved) -> Solved:
    """Where power costs nothing, losses may be overstated to no purpose. A trace of a price ends that."""
    if not inventing(solved.operation):
        return solved
    again = replace(solved.study.aside(), aim="thrift", deadline=Deadline())
    return replace(solved, operation=again.solve(solved.builds).operation)


def _violated(
    screen: Screen, outages: Sequence[Outage], excused: set[Outage], fixed: Builds | None
) -> tuple[list[Finding], list[Contingency]]:
    """The findings so far, and the contingencies to add. With none to add, the findings are complete."""
    known, outages = set(screen.study.contingencies), screen.possible(outages)

    def news(findings: list[Finding]) -> list[Finding]:
        # With the plan given, an outage with redispatch changes nothing unless it has a price.
        return [
            own
            for own in findings
            if own.matters
            and own.contingency not in known
            and (outage := own.contingency.outage) not in excused
            and (fixed is None or outage.held or outage.probability)
        ]

    # Most failures show at the peak, and curing them there cures the other levels too.
    peak, *others = screen.study.case.levels.factor.sort_values(ascending=False, kind="stable").index
    findings = screen.run(outages, [peak], hurry=True)
    if not any(own.contingency.outage.probability is None for own in news(findings)):
        findings += screen.run(outages, others, hurry=True)
    worst = sorted(news(findings), key=lambda own: -own.violation)
    chosen = list(dict.fromkeys(own.contingency.outage for own in worst))[: _ADDED_AT_ONCE + len(known) // 2]
    added = [own.contingency for own in worst if own.contingency.outage in chosen or not own.fails]
    return findings, added


def _hopeless(solved: Solved | None, outages: Sequence[Outage], excused: set[Outage]) -> set[Outage]:
    """The outages that a plan fails whatever its dispatch."""
    if solved is None:
        return set()
    screen = Screen(solved.study, solved)
    freed = {replace(own, held=False): own for own in screen.possible(outages) if own not in excused}
    findings = screen.run(list(freed), list(solved.study.case.levels.index))
    return {freed[own.contingency.outage] for own in findings if own.fails}
