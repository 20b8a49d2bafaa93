"""The planning loop behind `plan` and `evaluate`.

1. Build and solve the linear model (`study.py`), for all the draws (`over_draws.py`).
2. Screen the plan against every outage, add the violated contingencies, and solve again (`security.py`).
3. Check the plan under exact AC and Weymouth physics (`exact_check.py`).
4. If it fails, correct the linear model (`repair.py`) and return to step 1. With linepack, see `linepack.py`.
5. If asked, bound the exact problem (`certificate.py`). Try the plan on fresh draws (`holdout.py`).
6. If it was made on fewer hours, operate it on all of them (`full_year.py`).
"""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import linopy

from coplan.case.case import Case
from coplan.case.keywords import PlanSettings
from coplan.case.outages import Contingency, outages_of
from coplan.case.survey import missing_costs
from coplan.case.words import listing
from coplan.case.years import Builds
from coplan.errors import InfeasibleError, InputError, warn
from coplan.model.network import Hook
from coplan.planning.certificate import refuse_uncertifiable, with_certificate
from coplan.planning.cost_reduction import with_cost_reduction
from coplan.planning.endurance import with_endurance
from coplan.planning.exact_check import with_exact_check
from coplan.planning.full_year import with_full_year
from coplan.planning.holdout import with_holdout
from coplan.planning.infeasibility import explain_infeasibility
from coplan.planning.infeasible_contingencies import explain_insecurity
from coplan.planning.linepack import OVERSTATED, confirmed
from coplan.planning.over_draws import over_all_draws, refitted, solve_study, with_draws
from coplan.planning.progress import Listener
from coplan.planning.repair import may_free_directions, repair, with_default_directions
from coplan.planning.security import Insecure
from coplan.planning.study import Solved, Study
from coplan.planning.to_result import result_of
from coplan.result import Result
from coplan.results.builds import read_builds
from coplan.solve.checkpoint import Checkpoint
from coplan.solve.request import Infeasible
from coplan.uncertainty.draws import all_draws


def plan(
    case: Case,
    *,
    constraints: Hook | None = None,
    progress: Listener | None = None,
    scheduler: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    **settings: Unpack[PlanSettings],
) -> Result:
    """Choose what to build, at the least cost in $/year; over several years also when, at the least present cost.

    `settings` mirror the command line's flags: power, gas, linepack, objective, security, corrective, dispatch,
    switching, max_open, loss_price ($/MWh), risk_weight, risk_level, form, scenarios, all_draws, method, gap,
    time_limit (s), seed, workers, solver, tangents, sides, directions, commitment, days, weeks, segments, full_year,
    verify, repairs and certify. They override the case's `[study]`. `solver_options` go to the solver as they are,
    such as {"presolve": "off"}.
    `constraints` is called with the `linopy.Model`, to add linear constraints of your own.
    `progress` is called from time to time with `stage`, `detail`, `round`, `lower_bound`, `upper_bound`, `gap` and
    `seconds`; True prints them.
    `scheduler` is the address of a dask scheduler, or a `distributed.Client`, on which to solve snapshots.
    `checkpoint` is a file in which a decomposition keeps its progress; with `resume` it goes on from there.

    Raises `InputError`, `InfeasibleError`, or `StoppedError` if time ran out before there was any plan.
    """
    study = Study.prepare(case, settings, constraints, progress)
    return run_study(study, None, scheduler, checkpoint, resume, reduce=True)


def evaluate(
    case: Case,
    builds: Any,
    *,
    constraints: Hook | None = None,
    progress: Listener | None = None,
    scheduler: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    **settings: Unpack[PlanSettings],
) -> Result:
    """Operate a given plan, and return the same kind of result as `plan`, which has the same arguments.

    `builds` is a table with the columns table, name and count, the path of such a CSV, a `Result`, or
    {table: {name: count}}. Over several years it has a column year too, or {year: count} in place of a count.
    A plan beyond the case's budgets is operated, with a warning. So is one that
    fails its outages: with `security`, the result's `contingencies` say what each of them does.
    """
    study = Study.prepare(case, settings, constraints, progress)
    result = run_study(study, read_builds(case, builds), scheduler, checkpoint, resume, reduce=True)
    return as_given(result)


def as_given(result: Result) -> Result:
    """`result`, marked as that of a given plan: its bound is on that plan's operation, and on no other plan."""
    return replace(result, figures={**result.figures, "given_plan": True})


def build_model(case: Case, *, constraints: Hook | None = None, **settings: Unpack[PlanSettings]) -> linopy.Model:
    """The whole linear model in $/year, with every outage. Arguments are as for `plan`.

    Its scenarios are all the draws if they are few, or with `all_draws`; else those that the reduction starts with.
    """
    study = Study.prepare(case, settings, constraints, None)
    if study.settings.form != "milp":
        raise InputError("setting form: a linopy model is linear; build the milp form")
    outages = [outage for outage in outages_of(case, study.settings) if outage.probability != 0]
    contingencies = tuple(Contingency(outage, level) for outage in outages for level in study.case.levels.index)
    return replace(over_all_draws(reduced(study), "in build_model"), contingencies=contingencies).network(None).model


def run_study(
    study: Study,
    fixed: Builds | None,
    scheduler: Any = None,
    checkpoint: Any = None,
    resume: bool = False,
    *,
    reduce: bool = False,
) -> Result:
    """Plan, or operate `fixed`; then check under exact physics, and repair what fails.

    With `reduce`, the study is as `Study.prepare` left it: its scenarios are still to be chosen, and its plan is tried
    on other draws in the end.
    """
    if resume and checkpoint is None:
        raise InputError("resume: needs a checkpoint; give the one of the earlier run (on the command line, its --out)")
    if study.case.uncertainty.get("offer_std"):
        warn("[uncertainty] offer_std: is for the search of pareto alone; here every offer is taken at its mean")
    for finding in missing_costs(study.case, study.settings.objective) if reduce else ():
        warn(finding.text)
    refuse_uncertifiable(study)
    with study.running(scheduler) as study:
        study = replace(study, checkpoint=checkpoint and Checkpoint(Path(checkpoint).expanduser(), resume))
        solved = refitted(first_plan(reduced(with_default_directions(study)) if reduce else study, fixed), fixed)
        study, result = _verified(solved, fixed)
        study, result = with_certificate(study, result, fixed)
        if reduce or study.draws is not None or study.gave_up_draws:
            result = with_holdout(study, result, fresh=reduce)
        result = with_endurance(study, result)
        result = with_full_year(study, result) if reduce else result
    if not result.is_secure:
        warn("the plan cannot withstand the outage of " + listing(result.summary["security"]["failing"]))
    return finished(study, result)


def finished(study: Study, result: Result) -> Result:
    """`result` with the time and the history of its whole run. Warns if it fails its exact check."""
    if (check := result.exact_check) and check.problems:
        warn("the plan fails its exact check: " + "; ".join(check.problems))
    study.tracker.finish(study.deadline, result.lower_bound, result.total_cost)
    return replace(result, seconds=study.deadline.elapsed, history=study.tracker.table())


def reduced(study: Study) -> Study:
    """The study with the draws that it is to be planned for, or with the scenarios of the `cost` reduction."""
    study = with_draws(study, all_draws(study.case, study.scenarios, study.settings.seed))
    return with_cost_reduction(study) if study.draws is None else study


def verified_result(solved: Solved, fixed: Builds | None) -> Result:
    """A solved study as a result: checked and repaired, if its settings ask for that."""
    return _verified(solved, fixed)[1]


def _verified(solved: Solved, fixed: Builds | None) -> tuple[Study, Result]:
    if solved.study.settings.linepack:
        if solved.study.settings.verify:
            return confirmed(solved, fixed)
        solved = replace(solved, notices=(*solved.notices, OVERSTATED))
    result = with_exact_check(solved.study, result_of(solved))
    return (solved.study, result) if result.exact is None else repair(solved.study, fixed, result)


def first_plan(study: Study, fixed: Builds | None) -> Solved:
    """Solve the linear model, outages included. Raises `InfeasibleError` with the reason."""
    try:
        return solve_study(study, fixed)
    except Infeasible as failure:
        insecure = failure.study if isinstance(failure, Insecure) else None
    if may_free_directions(study):
        # The scenarios of a level may need gas to flow different ways.
        return first_plan(replace(study, settings=replace(study.settings, directions="snapshot")), fixed)
    if study.draws is not None:
        # This raises with the reason, if the scenarios are enough to show it.
        solved = first_plan(replace(study, draws=None, gave_up_draws=True), fixed)
        if not study.settings.all_draws:
            return solved
        subject = "no plan can" if fixed is None else "the plan cannot"
        raise InfeasibleError(
            f"{subject} serve all {study.draws.sizes['scenario']:,} draws, though the kept scenarios can be served; "
            "give lost load a price in [lost_load], or leave out all_draws"
        )
    if not study.diagnose:
        raise InfeasibleError("no plan serves this case")
    raise InfeasibleError(explain_infeasibility(study, fixed) if insecure is None else explain_insecurity(insecure))
