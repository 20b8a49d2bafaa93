"""Plan again on a corrected model, while a plan fails its exact check."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace

from coplan.case.schema import GAS_BRANCHES
from coplan.case.years import Builds
from coplan.errors import InfeasibleError, StoppedError
from coplan.planning.commitment import commitment_of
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
from coplan.solve.request import Infeasible, relative_gap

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
    directions = links * scenarios * len(case.levels) * max(len(case.years), 1)
    return _shares_directions(study) and 0 < directions <= MOST_FREE_DIRECTIONS


def _shares_directions(study: Study) -> bool:
    return study.settings.directions == "level" and _modelled_scenarios(study) > 1 and not study.settings.linepack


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
                tighter, again = _in_any_directions(solve or _planned, tighter, fixed)
                again = with_exact_check(tighter, again)
        except Infeasible:
            if (
                not any(_verdict(result).serves_required_load for _, result in rounds)
                and tighter.corrections.lines is None
                and study.draws is None
                and settings.security == "none"
                and solve is None
                and not (was_relaxed and _shares_directions(tighter) and not may_free_directions(tighter))
            ):
                # Unlike shared directions, the pipes' corrections only ever cut off what exact physics forbids.
                raise InfeasibleError(explain_infeasibility(_freed(tighter), fixed)) from None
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


def _freed(study: Study) -> Study:
    return with_settings(study, directions="snapshot") if may_free_directions(study) else study


def _in_any_directions(solve: Solver, study: Study, fixed: Builds | None) -> tuple[Study, Result]:
    try:
        return solve(study, fixed)
    except Infeasible:
        if not may_free_directions(study):
            raise
    # The scenarios of a level may need gas to flow different ways.
    return solve(_freed(study), fixed)


def _planned(study: Study, fixed: Builds | None) -> tuple[Study, Result]:
    solved = solve_study(study, fixed)
    return solved.study, result_of(solved)


def _decide_alike(one: Result, other: Result) -> bool:
    """Whether two results have the same builds, any maintenance at the same times, and the same lines open."""
    return one.builds.equals(other.builds) and all(
        one.tables[name][column].equals(other.tables[name][column])
        for name, column in (("schedule", "start"), ("switches", "open"))
        if name in one.tables
    )


def _cheapest(rounds: list[tuple[Study, Result]], notices: list[str], in_last_model: bool) -> tuple[Study, Result]:
    """The plan that costs least under exact physics; if asked, with its linear figures from the latest model."""
    (its_study, best), (study, last) = min(reversed(rounds), key=lambda each: exact_rank(each[1])), rounds[-1]
    # Schedules and switches often tie, and the last round's linear figures are the best.
    as_cheap = _verdict(last).passed and relative_gap(exact_rank(best)[2], exact_rank(last)[2]) <= study.settings.gap
    alike = _decide_alike(best, last) or (as_cheap and best.builds.equals(last.builds))
    if alike and exact_rank(last)[:2] <= exact_rank(best)[:2]:
        best = last
    elif best is not last:
        found = _in_model_of(study, last, (its_study, best)) if in_last_model else (its_study, best)
        if found is None:
            return study, replace(last, notices=(*last.notices, *notices))
        study, best = found
        notices = [*notices, "an earlier round's plan is returned, as it costs less under exact physics"]
    return replace(study, scenarios=best.scenarios), replace(best, notices=(*best.notices, *notices))


def _in_model_of(study: Study, last: Result, its_round: tuple[Study, Result]) -> tuple[Study, Result] | None:
    """An earlier round's plan with its figures from the model of the `last`. None if it does worse there.

    It keeps its own figures if that model cannot operate it, or would open other lines.
    """
    earlier = its_round[1]
    with contextlib.suppress(Infeasible, StoppedError):
        solved = solve_study(study.silent(), builds_of(earlier))
        seen = result_of(solved)
        if not seen.is_secure and last.is_secure:
            return None
        if study.settings.switching and not _decide_alike(seen, earlier):
            return its_round
        if seen.scenarios.equals(earlier.scenarios) and earlier.contingencies is None and _commit_alike(seen, earlier):
            seen = replace(seen, exact=earlier.exact, notices=earlier.notices)
        elif (seen := with_exact_check(solved.study, seen)).exact is None or exact_rank(seen) > exact_rank(last):
            return None
        bound = min(last.lower_bound, seen.total_cost)
        return replace(solved.study, tracker=study.tracker), replace(seen, status=last.status, lower_bound=bound)
    return its_round


def _commit_alike(one: Result, other: Result) -> bool:
    first, second = commitment_of(one.operation), commitment_of(other.operation)
    return all(units.equals(second[name]) for name, units in first.items() if name.endswith("_on"))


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
