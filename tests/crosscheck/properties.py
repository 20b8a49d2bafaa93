"""What must hold of `plan` and `evaluate`. Each property takes a trial and dice of its own."""

import contextlib
import math
from dataclasses import replace

import coplan
from coplan.case.schema import COMMITTABLE, COMPONENTS, GAS_BRANCHES, WIND

from .dice import Dice
from .plans import build_years, continuous_candidates, plan_of, size_in
from .problem import RAMPS
from .resizing import RESIZINGS
from .rewrites import REWRITES, with_the_same_scenarios
from .trial import FINE_TANGENTS, FINE_TOLERANCE, Failure, Inapplicable, is_close, require

_LIMITS = {
    "buses": ["angle_max_deg"],
    "lines": ["rating_mva", "angle_min_deg", "angle_max_deg"],
    "links": ["p_min_mw", "p_max_mw"],
    "generators": ["p_max_mw", "q_min_mvar", "q_max_mvar"],
    "nodes": ["p_min_bar", "p_max_bar"],
    **{table: ["max_flow_mw", "min_flow_mw"] for table in GAS_BRANCHES},
    "compressors": ["max_flow_mw", "min_flow_mw", "ratio_max"],
    "wells": ["max_mw", "min_mw"],
    "heaters": ["max_mw"],
    "sources": ["max_mw", "min_mw"],
    "converters": ["max_mw", "min_mw"],
    "stores": ["charge_mw", "discharge_mw", "min_mwh", "max_mwh"],
    "years": ["budget"],
}
_LIMITS |= {table: [*_LIMITS[table], *RAMPS[:2], "min_up_hours", "min_down_hours"] for table in COMMITTABLE}
"""The columns in which an empty cell is the loosest."""
_SPREADING_TANGENTS = {"rating_mva", "p_max_mw", "max_mw", "min_mw", "p_min_bar", "p_max_bar", "max_flow_mw"}
_REWRITES = (*REWRITES[:4], *RESIZINGS, *REWRITES[4:])
"""Those that read the original's builds come first."""


def plan_is_the_best_of_all(trial, dice):
    """Among the plans that are allowed and withstand their outages. If none does, there is no plan.

    With continuous capacity, those are the one chosen, a few in whole units, and two near the one chosen.
    """
    best = min(map(trial.cost_of, [*trial.plans, *filter(trial.allows, _near_the_plan(trial, dice))]), default=math.inf)
    trial.expect_equal("plan against the best by evaluate", trial.cost, best)
    if trial.planned is not None:
        if (chosen := plan_of(trial.planned)) not in trial.plans:
            raise Failure(f"the plan breaks a budget, the reserve margin or the terms of an offer: {chosen}")
        trial.expect_equal("plan against evaluate of its builds", trial.cost, trial.cost_of(chosen))
        _expect_a_proof(trial, trial.planned)


def _near_the_plan(trial, dice):
    """With a little more, and a little less, of one row of continuous capacity in one year."""
    if trial.planned is None or not (rows := continuous_candidates(trial.case)):
        return
    plan, row = plan_of(trial.planned), dice.pick(rows)
    year, step = dice.pick(build_years(trial.case, *row)), dice.magnitude(0.003, 0.2)
    others, size = [unit for unit in plan if unit[:3] != (*row, year)], size_in(plan, *row, [year])
    for other in {size + step, max(size - step, 0)} - {size}:
        yield tuple(sorted([*others, (*row, year, other)]))


def methods_agree(trial, dice):
    """The decomposition is for the linear form, on HiGHS."""
    problem = trial.problem
    require(problem.setting("form") == "milp" and problem.setting("solver") == "highs")
    used = trial.planned.settings["method"] if trial.planned else problem.setting("method")
    other = "direct" if used == "decompose" else "decompose"
    options = dice.pick([None, None, {"presolve": "off"}, {"random_seed": 5}])
    result = problem.with_settings(method=other, solver_options=options).plan()
    trial.expect_equal(f"{other} against {used}", problem.cost(result), trial.cost)
    if result is not None:
        _expect_a_proof(trial, result)


def _expect_a_proof(trial, result):
    """With the gap near zero, the bound is neither above the optimum nor below it."""
    trial.expect_equal(f"the bound of {result.settings['method']} against its cost", result.lower_bound, trial.cost)


def rewriting_changes_nothing(trial, dice):
    """One plan for many rewrites at once. If it differs, each is tried alone, to name the one at fault."""
    seed = dice.pick(range(1000))
    problem, applied = rewritten(trial, [own for own in _REWRITES if dice.chance(0.4)], seed)
    require(applied)
    cost = problem.cost(problem.plan())
    if is_close(cost, trial.cost, trial.tolerance):
        return
    for rewrite in applied:
        alone, _ = rewritten(trial, [rewrite], seed)
        trial.expect_equal(rewrite.__name__, alone.cost(alone.plan()), trial.cost)
    trial.expect_equal(" with ".join(rewrite.__name__ for rewrite in applied), cost, trial.cost)


def rewritten(trial, rewrites, seed):
    """The problem after those of the `rewrites` that apply, and which those are."""
    # `plan` ignores tasks, whose windows would hold the levels in order.
    problem, applied = trial.problem.with_parts(maintenance=None) if len(trial.case.maintenance) else trial.problem, []
    for rewrite in rewrites:
        with contextlib.suppress(Inapplicable):
            problem = rewrite(problem, Dice(seed, rewrite.__name__), trial.planned)
            applied.append(rewrite)
    return problem, applied


def removing_a_limit_costs_nothing(trial, dice):
    """A limit that spreads a row's tangents moves them as it goes, so a rise is then judged with fine tangents."""
    trial.needs_a_plan()
    limits = list(_limits(trial.problem))
    require(limits)
    limit = dice.pick(limits)
    problem = trial.problem
    if problem.case.uncertainty.get("reduction") == "cost":
        # A limit changes the draws' costs, and so which are kept.
        problem = with_the_same_scenarios(problem, trial.planned)
    what, looser = f"without {' '.join(limit)}", _without(problem, *limit)
    try:
        cost = looser.cost(looser.plan())
    except coplan.InputError as error:
        require("no lower limit" not in str(error))
        raise
    if limit[-1] in _SPREADING_TANGENTS and cost > trial.cost and not is_close(cost, trial.cost, trial.tolerance):
        fine = [own.with_settings(tangents=FINE_TANGENTS) for own in (looser, problem)]
        trial.expect_at_most(f"{what}, with fine tangents", *(own.cost(own.plan()) for own in fine), FINE_TOLERANCE)
    else:
        trial.expect_at_most(what, cost, trial.cost)


def _limits(problem):
    """Each limit as (table, row, column), (section, key) or (setting,)."""
    case = problem.case
    for table, columns in _LIMITS.items():
        for name, row in getattr(case, table).iterrows():
            for column in columns:
                if not math.isnan(row[column]) and _is_only_a_limit(problem, table, row, column):
                    yield table, name, column
    yield from (("budgets", table) for table in case.budgets)
    if "cap_t" in case.carbon:
        yield "carbon", "cap_t"
    if "margin" in case.reserve:
        yield "reserve", "margin"
    yield from ((table,) for table in ("shares", "limits") if len(getattr(case, table)))
    if problem.setting("max_open") is not None:
        yield ("max_open",)
    if problem.setting("security") != "none":
        yield ("security",)
    if problem.constraint:
        yield ("constraints",)


def _is_only_a_limit(problem, table, row, column):
    if column in RAMPS:
        return True
    if column == "p_max_bar":
        return not problem.setting("linepack")  # Which needs it.
    if row.get("continuous") or (table == "lines" and row.name in set(problem.case.upratings.line)):
        return False  # The row needs its size.
    if table in COMPONENTS and column == COMPONENTS[table].high:
        # It is also needed to commit a unit, caps a least output, and tells a sink from a plant.
        shared = len(problem.case.shares) or "margin" in problem.case.reserve
        if row.get("committable") or row.get("profile") or (shared and table in ("generators", "converters", "stores")):
            return False
    if column in ("p_min_bar", "min_mw", "min_up_hours", "min_down_hours"):
        return row[column] > 0  # Empty is 0.
    if (table, column) == ("generators", "p_max_mw"):
        # It also sizes a wind farm's draws and a failure, ranks the units that cover losses, and caps a least output.
        ranked = problem.setting("security") != "none" or problem.setting("dispatch") == "scheduled"
        return not ranked and row.carrier != WIND and row.p_min_mw <= 0.3 * max(row.p_max_mw, 0)
    return True


def _without(problem, *limit):
    match limit:
        case ("constraints",):
            return replace(problem, constraint=None)
        case ("security",):
            return problem.with_settings(security="none", corrective=False)
        case ("shares",):
            return problem.with_parts(shares=None)
        case ("limits",):
            return problem.with_parts(limits=None, limit_terms=None)
        case (setting,):
            return problem.with_settings(**{setting: None})
        case (section, key):
            return problem.with_parts(**{section: {key: None}})
        case (table, name, column):
            return problem.with_cells(table, name, **{column: math.nan})
