"""Check a plan under exact physics."""

from dataclasses import replace

from coplan.case.features import yearly_rules
from coplan.case.gases import has_pressures
from coplan.physics.exact import has_ac_data, operate_plan
from coplan.physics.program import Rules
from coplan.planning.exact_outages import with_exact_outages
from coplan.planning.study import Study
from coplan.planning.to_result import builds_of
from coplan.result import Result
from coplan.solve.deadline import OutOfTime


def exact_rules(study: Study) -> Rules:
    """What the exact problem takes over from a study. Its flow is AC unless both the study and the case lack that."""
    settings = study.settings
    ac = settings.has_voltages or has_ac_data(study.case)
    return Rules(ac, settings.has_losses, settings.dispatch == "scheduled", settings.loss_price, settings.linepack)


def with_exact_check(study: Study, result: Result, outages: bool = True) -> Result:
    """`result` with its exact operation, and that after each of its `outages`; or with a notice of why it has none."""
    settings, case, deadline = study.settings, study.case, study.deadline
    if not settings.verify:
        return result
    rules, notices = exact_rules(study), list(result.notices)
    ac = rules.ac
    if len(case.buses) and not ac:
        notices.append("the AC check is skipped, as the case has no reactive or voltage limits")
    if not has_pressures(case):
        notices.append("the check of pressures is skipped, as the pipes have capacities alone")
    if not (ac and len(case.buses)) and (case.nodes.empty or not has_pressures(case)):
        return replace(result, notices=tuple(notices))
    if study.hook is not None:
        notices.append("the exact check does not apply your own constraints")
    notices += [f"the exact check does not apply {rule}" for rule in yearly_rules(case)]
    arguments = case, builds_of(result), study.scenarios, result.operation, rules, study.request().workers
    try:
        with study.tracker.stage("check", deadline, "under exact physics"):
            exact = operate_plan(*arguments, lambda: deadline.interrupted, study.client)
            result = replace(result, exact=exact, notices=tuple(notices))
            if not outages or result.contingencies is None:
                return result
            study.tracker.say(deadline, f"after each of {len(result.contingencies)} outages")
            return with_exact_outages(study, result, ac)
    except OutOfTime:
        return replace(result, notices=(*notices, "the exact check is skipped, as the run was interrupted"))
