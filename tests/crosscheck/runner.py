"""Try every property on the problem of one seed."""

import time
import traceback
import warnings
from dataclasses import dataclass, field
from unittest import mock

import coplan
from coplan.planning import loop

from . import (
    accounts,
    commitment,
    exact,
    gaps,
    large,
    linepack,
    prices,
    progress,
    properties,
    questions,
    repairs,
    reporting,
    round_trips,
    rules,
    statistics,
    storage,
    studies,
    timelines,
)
from .dice import Dice
from .generator import draw_further_settings, draw_problem
from .trial import Failure, Inapplicable, Trial

PROPERTIES = (
    properties.plan_is_the_best_of_all,
    properties.methods_agree,
    large.large_methods_agree,
    properties.rewriting_changes_nothing,
    properties.removing_a_limit_costs_nothing,
    accounts.energy_is_conserved,
    exact.exact_operation_conserves_energy,
    accounts.limits_hold,
    accounts.costs_add_up,
    statistics.statistics_add_up,
    reporting.report_matches_the_result,
    storage.stores_keep_their_energy,
    commitment.ramps_and_commitment_hold,
    rules.yearly_rules_hold,
    prices.price_matches_finite_differences,
    gaps.draws_count_as_scenarios,
    gaps.certified_bound_holds,
    linepack.confirmed_linepack_holds,
    linepack.outages_are_endured,
    repairs.exact_outages_match_removed_units,
    repairs.outage_repair_holds,
    repairs.maintenance_repair_holds,
    progress.progress_is_one_account,
    round_trips.template_loads_unchanged,
)
"""Each is tried on every case."""
QUESTIONS = {
    questions.explain: 2,
    questions.sweep: 2,
    questions.out_of_sample: 6,
    questions.value_of_information: 2,
    questions.value_of_coplanning: 3,
    studies.maintain: 20,
    studies.market: 1,
    studies.pareto: 1,
    commitment.relaxed_commitment_brackets_the_optimum: 4,
    commitment.commitment_is_the_best_pattern: 6,
    timelines.unrolled_year_costs_no_more: 40,
    timelines.fewer_hours_are_operated_in_full: 3,
    linepack.constant_data_need_no_linepack: 12,
    linepack.value_of_linepack: 2,
}
"""One is tried on each case: the first that applies and is not refused, drawn by these weights.
Those that seldom apply weigh most."""


@dataclass
class Report:
    seed: int
    outcome: str = "failed"
    """Of the first `plan`: feasible, infeasible, refused or failed."""
    verdicts: dict = field(default_factory=dict)
    """By property: held, skipped, refused or failed."""
    failures: list = field(default_factory=list)
    seconds: float = 0.0


def check(seed, only=()):
    """The report on one seed, for all properties or `only` some by name."""
    report, start = Report(seed), time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", coplan.CoplanWarning)
        try:
            trial = trial_of(seed)
        except coplan.InputError as error:
            report.outcome = "refused"
            report.verdicts[f"plan: {error}"] = "refused"
            if "extreme values" in str(error):
                # No drawn number is extreme, so the model made one of its own.
                report.failures.append(f"seed {seed}, plan: {error}")
        except Exception as error:
            report.failures.append(f"seed {seed}, plan: {_describe(error)}")
        else:
            report.outcome = "infeasible" if trial.planned is None else "feasible"
            # The first plan has tried the search for why there is none, which takes several solves each time.
            with mock.patch.multiple(loop, explain_infeasibility=_no_reason, explain_insecurity=_no_reason):
                _try_all(trial, report, only)
    report.seconds = time.perf_counter() - start
    return report


def _no_reason(*_):
    return "no plan"


def _try_all(trial, report, only):
    for check_property in PROPERTIES:
        if not only or check_property.__name__ in only:
            _try(check_property, trial, report)
    for question in _in_drawn_order(report.seed):
        if (not only or question.__name__ in only) and _try(question, trial, report) in ("held", "failed"):
            break


def trial_of(seed):
    """Planned already. If `plan` had to turn to a gas direction for each snapshot, so does the whole trial."""
    trial = Trial(draw_problem(seed), draw_further_settings(seed))
    if trial.planned is not None and trial.planned.settings["directions"] != trial.problem.setting("directions"):
        trial.problem = trial.problem.with_settings(directions=trial.planned.settings["directions"])
    return trial


def _in_drawn_order(seed):
    dice, left = Dice(seed, "question"), dict(QUESTIONS)
    while left:
        yield (question := dice.weighted(left))
        del left[question]


def _try(own, trial, report):
    name, verdict = own.__name__, "held"
    try:
        own(trial, Dice(report.seed, name))
    except Inapplicable:
        verdict = "skipped"
    except Exception as error:
        # A question may refuse a study by name. Nothing else may refuse what `plan` took.
        verdict = "refused" if own in QUESTIONS and _is_a_refusal(error) else "failed"
        if verdict == "refused":
            report.verdicts[f"{name}: {error}"] = verdict
        else:
            report.failures.append(f"seed {report.seed}, {name}: {_describe(error)}")
    report.verdicts[name] = verdict
    return verdict


def _is_a_refusal(error):
    """A question is given no builds but a result's, so any that are wrong are its own."""
    return isinstance(error, coplan.InputError) and not str(error).startswith("builds")


def _describe(error):
    if isinstance(error, Failure):
        return str(error)
    place = [own for own in traceback.extract_tb(error.__traceback__) if "site-packages" not in own.filename][-1]
    return " ".join(f"{type(error).__name__} at {place.filename}:{place.lineno}: {error}".split())[:400]
