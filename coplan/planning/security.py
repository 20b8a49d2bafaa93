"""Security-constrained planning by iterative contingency filtering, a form of constraint generation.

Solve with the contingencies found so far, screen the plan against all the others, add the worst violated ones, and
repeat. Binaries against fictitious losses are generated in the same loop.
See Capitanescu, Glavic, Ernst and Wehenkel, IEEE Transactions on Power Systems 22 (2007).
"""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import asdict, replace

import numpy as np
import xarray as xr

from coplan.case.derived import highest_level_factor
from coplan.case.outages import Contingency, Outage, outages_of, timed_outages
from coplan.case.periods import holds_reserve
from coplan.case.schema import CARRIERS
from coplan.case.survey import listing
from coplan.case.years import Builds
from coplan.errors import StoppedError
from coplan.planning.fictitious_losses import fictitious_loss_notices, fictitious_losses, with_losses_tied
from coplan.planning.screening import Finding, Screen
from coplan.planning.size import size_of_a_scenario
from coplan.planning.study import Solved, Study
from coplan.results.statistics import running_costs
from coplan.results.storage import charging_at_once
from coplan.solve.deadline import Deadline
from coplan.solve.request import Infeasible

_ADDED_AT_ONCE = 6
_MOST_TO_TIDY = 50_000
"""Components times snapshots, up to which waste that costs nothing is worth a second solve."""
_SAME_COST = 1e-7


class Insecure(Infeasible):
    """No plan withstands the contingencies that `study` holds."""

    def __init__(self, study: Study) -> None:
        self.study = study


def solve_securely(study: Study, fixed: Builds | None) -> Solved:
    """As `Study.solve`, for all of the study's outages.

    Each round's model is a relaxation of the whole, so its bound holds. A `fixed` plan is operated even if
    it cannot withstand them all. Raises `Infeasible` or `StoppedError`.
    """
    outages, given_up = outages_of(study.case, study.settings), set[Outage]()
    last: Solved | None = None
    while True:
        try:
            solved = _with_least_losses(study.solve(fixed))
        except Infeasible:
            if not study.contingencies:
                raise
            if fixed is None:
                raise Insecure(study) from None
            # A given plan is operated anyway. Give up the outages that no dispatch survives, then preventive security.
            forbidding = {outage for outage in outages if outage.preventive and outage.probability is None} - given_up
            given_up |= (
                _infeasible_outages(last, outages, given_up) or forbidding or {c.outage for c in study.contingencies}
            )
            kept = tuple(c for c in study.contingencies if c.outage not in given_up)
            study = replace(study, contingencies=kept)
            continue
        study = solved.study
        last, screen = solved, Screen(study, solved.builds, solved.operation) if outages else None
        findings, added = _violated(screen, outages, given_up, fixed) if screen else ([], [])
        caught = fictitious_losses(solved.operation).union(*(finding.fictitious for finding in findings))
        caught -= study.corrections.ordered
        each = solved.operation.operating_cost_per_h.isel(level=0).size
        tighter = with_losses_tied(study, caught, each) if caught else None
        if not added and (tighter is None or not study.deadline.left):
            if screen and any(finding.fails and finding.contingency.outage.preventive for finding in findings):
                findings = screen.run(screen.possible(outages), list(study.case.levels.index))
            notices = [*solved.notices, *fictitious_loss_notices(caught)]
            if unpriced := [outage.name for outage in outages if outage in given_up and outage.probability]:
                notices.append(f"the cost leaves out {listing(unpriced)}, after which the network cannot be run")
            solved = replace(solved, study=replace(study, floor=-math.inf))
            return replace(solved, contingencies=screen and screen.table(findings), notices=tuple(notices))
        if not study.deadline.left:
            names = listing(dict.fromkeys(contingency.outage.name for contingency in added))
            raise StoppedError(f"the search had to stop before its plan could withstand {names}; give it longer")
        # Binaries slow the solver, so they are added only once no contingency is violated.
        study = replace(study, contingencies=(*study.contingencies, *added)) if added or not tighter else tighter
        if fixed is None:
            study = replace(study, warm_start=solved.builds, floor=solved.solution.lower_bound)


def _with_least_losses(solved: Solved) -> Solved:
    """Where energy costs nothing, the LP may waste it in lines and stores. Solve again with a tiny price on that.

    Likewise it may leave pipes and stores empty, which would understate how long they carry the load after an outage.
    """
    if fictitious_losses(solved.operation):
        return replace(solved, operation=_at_low_losses(solved))
    study = solved.study
    is_small = size_of_a_scenario(study.case) * study.scenarios.sizes["scenario"] <= _MOST_TO_TIDY
    if study.provisional or study.settings.objective != "total" or not is_small:
        return solved
    if not (_may_waste(solved) or (study.settings.security != "none" and timed_outages(study.case))):
        return solved
    with contextlib.suppress(Infeasible, StoppedError):
        tidy, counted = _at_low_losses(solved), asdict(study.settings)
        before, after = (sum(running_costs(each, counted).values()) for each in (solved.operation, tidy))
        if abs(after - before) <= _SAME_COST * max(abs(before), abs(solved.solution.objective)):
            # The first prices also pay for the continuous capacity, which is given in the second solve.
            prices = [where.price for where in CARRIERS.values() if where.price in tidy]
            return replace(solved, operation=tidy.assign(solved.operation[prices]))
    return solved


def _at_low_losses(solved: Solved) -> xr.Dataset:
    return replace(solved.study.silent(), aim="low_losses", deadline=Deadline()).solve(solved.builds).operation


def _may_waste(solved: Solved) -> bool:
    """Whether a store charges and discharges at once, or lines under linear AC can burn what is curtailed."""
    case, operation = solved.study.case, solved.operation
    curtails = "line_absorbed_mvar" in operation and (case.generators.profile != "").any() and case.lines.r_pu.any()
    return bool(charging_at_once(operation).any() or (curtails and (abs(operation.price_per_mwh) < 1e-6).any()))


def _violated(
    screen: Screen, outages: Sequence[Outage], given_up: set[Outage], fixed: Builds | None
) -> tuple[list[Finding], list[Contingency]]:
    """The screening's findings, and the contingencies to add. If there are none, the findings cover every level."""
    case, known, outages = screen.case, set(screen.study.contingencies), screen.possible(outages)

    def unmodelled(findings: list[Finding]) -> list[Finding]:
        # With the plan given, an outage with redispatch changes nothing unless it has a price, or needs a reserve.
        return [
            finding
            for finding in findings
            if finding.matters
            and finding.contingency not in known
            and (outage := finding.contingency.outage) not in given_up
            and (
                fixed is None
                or outage.preventive
                or outage.probability
                or holds_reserve(case, screen.study.settings.linepack)
            )
        ]

    # Most failures show at the peak, and curing them there cures the other levels too.
    demand = highest_level_factor(case, "power").to_numpy() @ case.loads.p_mw.to_numpy().clip(min=0)
    peak, *others = case.levels.index[np.lexsort([-case.levels.factor.to_numpy(), -demand])]
    findings = screen.run(outages, [peak], estimate_only=True)
    if not any(finding.contingency.outage.probability is None for finding in unmodelled(findings)):
        findings += screen.run(outages, others, estimate_only=True)
    worst = sorted(unmodelled(findings), key=lambda finding: -finding.violation)
    chosen = list(dict.fromkeys(finding.contingency.outage for finding in worst))[: _ADDED_AT_ONCE + len(known) // 2]
    added = [finding.contingency for finding in worst if finding.contingency.outage in chosen or not finding.fails]
    return findings, added


def _infeasible_outages(solved: Solved | None, outages: Sequence[Outage], given_up: set[Outage]) -> set[Outage]:
    """The outages that a plan fails even with corrective redispatch."""
    if solved is None:
        return set()
    screen = Screen(solved.study, solved.builds, solved.operation)
    freed = {replace(outage, preventive=False): outage for outage in screen.possible(outages) if outage not in given_up}
    findings = screen.run(list(freed), list(solved.study.case.levels.index))
    return {freed[finding.contingency.outage] for finding in findings if finding.fails}
