"""Plan again on a corrected model, while a plan fails its exact check."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace

from coplan.case.schema import GAS_BRANCHES
from coplan.case.years import Builds
from coplan.errors import InfeasibleError, StoppedError
from coplan.planning.corrections import MOST_NEW_BINARIES, correct
from coplan.planning.derive import with_settings
from coplan.planning.exact_check import exact_rules, with_exact_check
from coplan.planning.infeasibility import explain_infeasibility
from coplan.planning.outage_corrections import corrected_after_outages
from coplan.planning.over_draws import solve_study
from coplan.planning.study import Study
from coplan.planning.to_result import builds_of, result_of
from coplan.result import Result
from coplan.results.verdict import MOST_COST_ERROR, SHARED_DIRECTIONS, ExactCheck, is_looser
from coplan.solve.deadline import OutOfTime
from coplan.solve.request import Infeasible

_MOST_REPEATS = 5
_REPAIRS_WITH_RELAXED_DIRECTIONS = 2
_LARGE_POWER_NETWORK = 50
MOST_FREE_DIRECTIONS = 300
"""Gas branches times snapshots, up to which coplan may switch to a flow direction for each snapshot."""
Solver = Callable[[Study, Builds | None], tuple[Study, Result]]


def may_free_directions(study: Study) -> bool:
    """Whether the case is small enough for a gas direction in each snapshot, and does not have that yet."""
    scenarios, case = _modelled_scenarios(study), study.case
    links = sum(len(getattr(case, table)) for table in GAS_BRANCHES) * (study.settings.gas == "weymouth")
    shared = study.settings.directions == "level" and scenarios > 1 and not study.settings.linepack
    return shared and 0 < links * scenarios * len(case.levels) * max(len(case.years), 1) <= MOST_FREE_DIRECTIONS


def _modelled_scenarios(study: Study) -> int:
    """How many scenarios a model would hold that has binaries in each."""
    return (study.draws if study.draws is not None and study.settings.all_draws else study.scenarios).sizes["scenario"]


def is_repairable(study: Study) -> bool:
    """Whether a failed plan leads to a corrected model."""
    settings, case = study.settings, study.case
    # A planner who asks for a coarser model gets that model's optimum.
    if (len(case.buses) and settings.power != "linear-ac") or (len(case.nodes) and settings.gas != "weymouth"):
        return False
    return settings.verify


def with_default_directions(study: Study) -> Study:
    """A large power network starts with its gas directions relaxed, where the exact check will show if that errs.

    Each trial of directions would take LPs of the whole network, and a rare draw may need its own.
    """
    settings, case = study.settings, study.case
    guarded = is_repairable(study) and settings.repairs and not (settings.linepack or settings.switching)
    large = len(case.buses) >= _LARGE_POWER_NETWORK and len(case.buses) > len(case.nodes) > 0
    return with_settings(study, directions="relaxed") if guarded and large and not study.has_own_directions else study


def corrected(study: Study, last: Result, repeated: bool) -> Study:
    """The study, corrected where the exact operation of `last` differs. `repeated` says that its plan came before."""
    assert last.exact is not None
    error, finer = _cost_error(last), study.settings
    if not study.repairs:
        finer = replace(finer, sides=min(2 * finer.sides, 256))
    if error > MOST_COST_ERROR and may_free_directions(study):
        finer = replace(finer, directions="snapshot")
    elif finer.directions == "relaxed" and (repeated or study.repairs >= _REPAIRS_WITH_RELAXED_DIRECTIONS):
        finer = replace(finer, directions="level")
    elif _only_shares_directions(last):
        finer = replace(finer, directions="relaxed")
    breaks = repeated and _modelled_scenarios(study) * last.operation.hours.size <= MOST_NEW_BINARIES
    operations = last.operation, last.exact
    corrections = correct(study.corrections, study.case, builds_of(last), *operations, finer.sides, breaks)
    corrections = corrected_after_outages(corrections, study, last, exact_rules(study).ac, finer.sides)
    if error < -MOST_COST_ERROR:
        corrections = replace(corrections, cost_tangents=min(3 * corrections.cost_tangents, 27))
    study = replace(study, settings=finer, corrections=corrections, repairs=study.repairs + 1)
    return replace(study, warm_start=builds_of(last))


def _only_shares_directions(result: Result) -> bool:
    problems = _verdict(result).problems
    return bool(problems) and all(problem.endswith(SHARED_DIRECTIONS) for problem in problems)


def _cost_error(result: Result) -> float:
    error = _verdict(result).cost_error or 0.0
    return min(error, 0.0) if is_looser(result.case, result.settings) else error


def repair(study: Study, fixed: Builds | None, first: Result, solve: Solver | None = None) -> tuple[Study, Result]:
    """Tighten the model and plan again until a plan passes. Returns the cheapest under exact physics, and its study.

    `solve` takes the place of planning, for a study of another kind.
    """
    if not is_repairable(study):
        return study, first
    settings, rounds, tracker = study.settings, [(study, first)], study.tracker
    ending: list[str] = []
    previous_error = math.inf
    while not (verdict := _verdict(last := rounds[-1][1])).passed and study.repairs < settings.repairs:
        repeats, error = sum(_decide_alike(result, last) for _, result in rounds) - 1, _cost_error(last)
        converging = abs(error) > MOST_COST_ERROR and (repeats < 2 or abs(error) < 0.7 * abs(previous_error))
        settled = repeats and verdict.serves_required_load and not converging and study.settings.directions != "relaxed"
        if repeats >= _MOST_REPEATS or settled:
            break  # The plan is settled, and so is what it really costs.
        was_relaxed = any(earlier.settings.directions == "relaxed" for earlier, _ in rounds)
        if (
            _only_shares_directions(last)
            and not may_free_directions(study)
            and (was_relaxed or study.has_own_directions)
        ):
            break  # Every other correction tightens the model, which is too tight already.
        previous_error, tighter = error, study
        try:
            study.deadline.check()
            with tracker.stage("repair", study.deadline, f"number {study.repairs + 1}", holds=True):
                tighter = corrected(study, last, repeats > 0)
                tighter, again = (solve or _planned)(tighter, fixed)
                again = with_exact_check(tighter, again)
        except Infeasible:
            if (
                not any(_verdict(result).serves_required_load for _, result in rounds)
                and tighter.corrections.lines is None
                and study.draws is None
                and settings.security == "none"
                and solve is None
            ):
                # The pipes' corrections only ever cut off what exact physics forbids.
                raise InfeasibleError(explain_infeasibility(tighter, fixed)) from None
            ending.append(
                "the repair ended because its tightened model has no plan" + "; add candidates" * (solve is None)
            )
            break
        except (StoppedError, OutOfTime) as failure:
            ending.append(f"the repair ended early: {failure}" if study.deadline.left else "the repair ran out of time")
            break
        if again.exact is None or (first.is_secure and not again.is_secure):
            break
        rounds.append((study := tighter, again))
        tracker.settle(study.deadline, again.lower_bound, again.total_cost)
    return _cheapest(rounds, ending, in_last_model=solve is None)


def _planned(study: Study, fixed: Builds | None) -> tuple[Study, Result]:
    solved = solve_study(study, fixed)
    return solved.study, result_of(solved)


def _decide_alike(one: Result, other: Result) -> bool:
    """Whether two results have the same builds, and any maintenance at the same times."""
    starts: list = [
        each.tables["schedule"].start.tolist() if "schedule" in each.tables else [] for each in (one, other)
    ]
    return one.builds.equals(other.builds) and starts[0] == starts[1]


def _cheapest(rounds: list[tuple[Study, Result]], notices: list[str], in_last_model: bool) -> tuple[Study, Result]:
    """The plan that costs least under exact physics; if asked, with its linear figures from the latest model."""
    (its_study, best), (study, last) = min(reversed(rounds), key=lambda each: exact_rank(each[1])), rounds[-1]
    if _decide_alike(best, last) and exact_rank(last)[:2] <= exact_rank(best)[:2]:
        best = last
    elif best is not last:
        if not in_last_model:
            study = its_study
        elif (found := _in_model_of(study, last, best)) is None:
            return study, replace(last, notices=(*last.notices, *notices))
        else:
            study, best = found
        notices = [*notices, "an earlier round's plan is returned, as it costs less under exact physics"]
    return replace(study, scenarios=best.scenarios), replace(best, notices=(*best.notices, *notices))


def _in_model_of(study: Study, last: Result, earlier: Result) -> tuple[Study, Result] | None:
    """An `earlier` plan with its figures from the model of the `last`, if that solves. None if it is insecure there."""
    with contextlib.suppress(Infeasible, StoppedError):
        solved = solve_study(study.silent(), builds_of(earlier))
        seen = result_of(solved)
        if not seen.is_secure and last.is_secure:
            return None
        if seen.scenarios.equals(earlier.scenarios) and earlier.contingencies is None:
            seen = replace(seen, exact=earlier.exact, notices=earlier.notices)
        else:
            seen = with_exact_check(solved.study, seen)
        bound = min(last.lower_bound, seen.total_cost)
        return replace(solved.study, tracker=study.tracker), replace(seen, status=last.status, lower_bound=bound)
    return study, earlier


def exact_rank(result: Result) -> tuple[float, float, float]:
    """Lower is better: by the snapshots solved, then the load served that must be, then the exact cost."""
    verdict = _verdict(result)
    unserved = sum(value for name, value in verdict.indices.items() if name.startswith("unserved"))
    cost = math.inf if verdict.total_cost is None else verdict.total_cost
    return -verdict.solved, 0.0 if verdict.serves_required_load else 1.0 + unserved, cost


def _verdict(result: Result) -> ExactCheck:
    verdict = result.exact_check
    assert verdict is not None
    return verdict
