"""Say which outages no plan can withstand."""

import contextlib
from dataclasses import replace

import numpy as np

from coplan.case.derived import nominal_demand_mw, quietly
from coplan.case.outages import Contingency, Outage, islanded, outages_of, timed_outages
from coplan.case.schema import CARRIERS
from coplan.case.words import listing
from coplan.case.years import planned_case
from coplan.errors import StoppedError
from coplan.planning.screening import Finding, Screen
from coplan.planning.study import Study
from coplan.results.builds import every_candidate
from coplan.solve.deadline import Deadline
from coplan.solve.request import Infeasible

_MOST_SECONDS = 60.0
_AMPLE = 100.0
"""Units for each MW of demand, which stand for continuous capacity that has no limit."""
_REMEDY = (
    "add candidates; or list the outage under contingencies with a probability, which prices its lost load "
    "(0 only reports it)"
)


def explain_insecurity(study: Study) -> str:
    """Why no plan withstands the contingencies of `study`, although one serves the intact network."""
    case, deadline = study.case, Deadline(_MOST_SECONDS)
    settings = replace(study.settings, gap=1.0, objective="investment", loss_price=0.0, risk_weight=0.0)
    free = replace(study.silent(), case=quietly(case, budgets=None), settings=settings, deadline=deadline)
    suspects, screen = _failing_with_all_built(free)
    lines, untried = [], []
    for outage, found in suspects.items():
        # Building everything is not always best, so only a search of all plans can prove the point.
        alone = replace(free, contingencies=(Contingency(outage, found.contingency.level),))
        if (verdict := _has_plan(alone)) is False:
            lines.append(f"no candidate can cure the outage of {outage.name}: {_harm(screen, outage, found)}")
        elif verdict is None:
            untried.append(outage.name)
    if any(outage.probability for outage in suspects):
        unpriced = [f"{c}_per_mwh" for c, where in CARRIERS.items() if len(getattr(case, where.table))]
        if unpriced := [key for key in unpriced if key not in case.lost_load]:
            lines.append(f"a probability prices only the load that has a price; set [lost_load] {listing(unpriced)}")
        else:
            lines.append("even where lost load is priced, fixed injections and least flows need somewhere to go")
    if untried:
        lines.append(f"these fail even with every candidate built: {listing(untried)}")
    if not lines:
        active = list(dict.fromkeys(contingency.outage for contingency in study.contingencies))
        each = {o: replace(free, contingencies=tuple(c for c in study.contingencies if c.outage == o)) for o in active}
        if case.budgets and _has_plan(free):
            lines.append(f"the budgets cannot pay to cure {listing(outage.name for outage in active)}; raise them")
        elif incurable := [outage.name for outage in active if _has_plan(each[outage]) is False]:
            lines.append(f"no candidate can cure the outage of {listing(incurable)}")
        else:
            lines.append(f"no one plan was found to withstand all of {listing(outage.name for outage in active)}")
        if any(outage.preventive for outage in active):
            lines.append("after a line's outage the dispatch is unchanged; --corrective lets it move")
    return "\n".join(["no plan withstands every outage", *(f"- {line}" for line in [*lines, _REMEDY])])


def _failing_with_all_built(study: Study) -> tuple[dict[Outage, Finding], Screen | None]:
    """The worst finding of each outage that fails with every candidate built, even with redispatch."""
    with contextlib.suppress(Infeasible, StoppedError):
        intact = replace(study, contingencies=(), aim="low_losses" if timed_outages(study.case) else study.aim)
        ample = _AMPLE * max(nominal_demand_mw(study.case), 1.0)
        built = {
            table: most.where(most < np.inf, ample).astype(most.dtype)
            for table, most in every_candidate(study.case).items()
        }
        screen = Screen(intact, built, intact.solve(built).operation)
        outages = {replace(outage, preventive=False): outage for outage in outages_of(study.case, study.settings)}
        findings = screen.run(
            screen.possible([outage for outage in outages if outage.probability != 0]), list(study.case.levels.index)
        )
        failing = sorted((finding for finding in findings if finding.fails), key=lambda finding: finding.violation)
        return {outages[finding.contingency.outage]: finding for finding in failing}, screen
    return {}, None


def _has_plan(study: Study) -> bool | None:
    """None if there was no time to tell."""
    try:
        return bool(study.solve(None)) if study.deadline.left else None
    except Infeasible:
        return False
    except StoppedError:
        return None


def _harm(screen: Screen | None, outage: Outage, found: Finding) -> str:
    assert screen is not None
    parted, lost = islanded(planned_case(screen.case, screen.builds), outage), found.snapshots.forbidden_mw.max()
    harm = f"{lost:,.1f} MW of load is lost" if lost >= 0.05 else "the network cannot be balanced"
    islanding = f"it islands {listing(parted)}, and " if parted else ""
    assets = listing(sorted(name for _, name, _ in outage.losses))
    without = "" if outage.name.endswith(assets) else f" and {assets} out"
    return f"with all of them built{without}, {islanding}{harm} at level {found.contingency.level}"
