"""Check ramps and commitment on a result's flows, and a single unit's commitment against every pattern."""

import itertools
import math

import numpy as np

from coplan.case.schema import COMMITTABLE, PLANTS, TABLES
from coplan.uncertainty.scenarios import make_scenarios

from .accounts import Accounts
from .inputs import Inputs, periods_in, with_the_one_before
from .large import ALWAYS_ROUNDED, patched
from .plans import as_builds, plan_of, present_worth
from .problem import RAMPS, scenarios_of
from .trial import require

_ROUNDING_HOURS = 1e-6


def ramps_and_commitment_hold(trial, dice):
    require(trial.problem.commits or trial.problem.has_ramps)
    check_ramps_and_commitment(Accounts(trial.needs_a_plan()))


def check_ramps_and_commitment(books):
    for table in COMMITTABLE:
        if books.is_set(table, "committable").any():
            _check_switches(books, table)
        if getattr(books.case, table)[RAMPS].notna().any(axis=None):
            _check_ramps(books, table)


def _check_switches(books, table):
    on, units, (starts, stops) = books.running(table), books.units(table), books.switches(table)
    committable, initial = books.is_set(table, "committable"), books.column(table, "initial_hours")
    for name, count in (("on", on), ("starts", starts), ("stops", stops)):
        whole = np.where(committable, count.round().clip(0, units), count)
        books.expect_within(f"whole units {name}", table, count, whole, whole)
    for levels in periods_in(books.case).values():
        for earlier, level in with_the_one_before(levels):
            given = (level == levels[0]) & ~np.isnan(initial)
            change = (on[:, level] - np.where(given, units[:, level] * (initial > 0), on[:, earlier])) * committable
            books.expect_within("starts less stops", table, (starts - stops)[:, level], change, change)
        for column, switches, state, sign in (
            ("min_up_hours", starts, on, 1),
            ("min_down_hours", stops, units - on, -1),
        ):
            since = np.where(committable & (initial * sign > 0), abs(initial), np.inf)
            least, steps = books.varied(table, column), books.column("levels", "step_hours")
            held = _held(levels, steps, switches, least, units, since, np.isnan(initial))
            books.expect_within(f"units held by {column}", table, held, 0, state[:, levels])


def _held(levels, steps, switches, least, units, since, cyclic):
    """In each of a period's levels, the units that switched too lately to switch back.

    `since` is how long before the period all of a row did. A switch is held for one turn of the period at most.
    """
    held, least = np.zeros_like(switches[:, levels]), least - _ROUNDING_HOURS
    for first, level in enumerate(levels):
        elapsed = 0.0
        for later in range(first, first + len(levels)):
            binds = ((later == first) | (elapsed < least[:, level])) & (cyclic | (later < len(levels)))
            held[:, later % len(levels)] += switches[:, level] * binds
            elapsed += steps[levels[later % len(levels)]]
        held[:, first] += units[:, level] * (since + steps[levels[:first]].sum() < least[:, levels[0]])
    return held


def _check_ramps(books, table):
    """A unit that stays on keeps to its ramps, and one that starts or stops to the output for that."""
    output, on, (starts, stops) = books.flow(table, PLANTS[table].flow), books.running(table), books.switches(table)
    initial, initial_mw = books.column(table, "initial_hours"), books.column(table, "initial_mw")
    up, down = (books.varied(table, f"ramp_{way}_mw_per_h") * books.by_level("step_hours") for way in ("up", "down"))
    least, most = books.unit_range(table)

    def times(count, mw):
        return np.where(count > books.slack, mw, 0.0) * count

    for levels in periods_in(books.case).values():
        for earlier, level in with_the_one_before(levels):
            given = (level == levels[0]) & ~np.isnan(initial)
            change = output[:, level] - np.where(given, np.where(initial > 0, initial_mw, 0.0), output[:, earlier])
            limits = {}
            for name, at in (("start", level), ("stop", earlier)):
                for end, otherwise in (("min", least), ("max", most)):
                    stated = books.varied(table, f"{name}_{end}_mw")[:, level]
                    limits[name, end] = np.where(np.isnan(stated), otherwise[:, at], stated)
            started, stopped = starts[:, level], stops[:, level]
            staying = on[:, level] - started
            rise = times(staying, up[:, level]) + times(started, limits["start", "max"])
            fall = times(staying, down[:, level]) + times(stopped, limits["stop", "max"])
            rise, fall = rise - times(stopped, limits["stop", "min"]), fall - times(started, limits["start", "min"])
            change = np.where(books.units(table)[:, level] > 0, change, np.nan)
            books.expect_within(f"the change into level {level}", table, change, -fall, rise)


def relaxed_commitment_brackets_the_optimum(trial, dice):
    require(trial.problem.commits)
    problem = trial.problem.with_settings(commitment=trial.further_settings["commitment"])
    is_rounded = dice.chance(0.5) and problem.setting("commitment") != "whole"
    with patched(ALWAYS_ROUNDED if is_rounded else {}):
        result = problem.plan()
    if result is None or trial.planned is None:
        trial.expect_equal("relaxed against whole", problem.cost(result), trial.cost)
        return
    trial.expect_at_most("the relaxed bound against the optimum", result.lower_bound, trial.cost)
    trial.expect_at_most("the optimum against the relaxed plan", trial.cost, problem.cost(result))
    if is_rounded:
        trial.expect_at_most("evaluate against the rounded plan", trial.cost_of(plan_of(result)), problem.cost(result))
    else:
        trial.expect_equal("the relaxed plan against evaluate", problem.cost(result), trial.cost_of(plan_of(result)))
    check_ramps_and_commitment(Accounts(result))


def commitment_is_the_best_pattern(trial, dice):
    """One unit, with no ramps, in one scenario. A pattern is written as profiles on a unit that is never off.

    Those leave a unit its Mvar and its cost points, so neither is kept.
    """
    case, result = trial.case, trial.needs_a_plan()
    rows = [(table, name) for table in COMMITTABLE for name in getattr(case, table).query("committable > 0").index]
    require(rows and len(case.years) < 2 and len(case.levels) < 4)
    table, name = dice.pick(rows)
    problem = trial.problem.with_scenarios(scenarios_of(result).isel(scenario=[0])).with_parts(cost_points=None)
    power = "dc-losses" if problem.setting("power") == "linear-ac" else problem.setting("power")
    problem = problem.with_settings(
        power=power, sides=None, security="none", corrective=False, dispatch=None, objective=None, risk_weight=None
    )
    alone = {"existing": 1, "max_new": 0, "min_new": 0, "start_year": None, "retire_year": None}
    problem = problem.with_cells(table, name, **alone, **dict.fromkeys(RAMPS))
    builds = as_builds(unit for unit in plan_of(result) if unit[:2] != (table, name))
    require(not (problem.constraint and problem.constraint.is_on_builds))
    data, row = Inputs(problem.case, make_scenarios(problem.case)), getattr(case, table).index.get_loc(name)
    least, most = (limit[0, :, 0, row] for limit in data.unit_range(table))

    costs = []
    for pattern in map(np.array, itertools.product((0, 1), repeat=len(case.levels))):
        if (
            math.isfinite(switching := _switching_cost(data, table, row, pattern))
            and (least <= most)[pattern > 0].all()
        ):
            fixed = _following(problem, data, table, name, pattern)
            costs.append(fixed.cost(fixed.evaluate(builds)) + switching)
    committed = problem.evaluate(builds)
    trial.expect_equal(f"{name} against its best pattern", problem.cost(committed), min(costs, default=math.inf))


def _switching_cost(data, table, row, pattern):
    """Infinite if the pattern switches back too soon."""
    initial, steps = data.column(table, "initial_hours")[row], data.column("levels", "step_hours")
    runs, total = data.column("levels", "hours") / steps * present_worth(data.case)[0], 0.0
    least = [data.varied(table, f"min_{state}_hours")[0, :, 0, row] - _ROUNDING_HOURS for state in ("down", "up")]
    costs = [data.varied(table, f"{switch}_cost")[0, :, 0, row] for switch in ("stop", "start")]
    for levels in periods_in(data.case).values():
        cyclic = np.isnan(initial)
        state = pattern[levels[-1]] if cyclic else int(initial > 0)
        wait = 0.0 if cyclic else least[state][levels[0]] - abs(initial)
        # A second turn of a cycle meets the waits that the first one leaves.
        for turn, level in itertools.product(range(1 + cyclic), levels):
            if pattern[level] != state:
                if wait > 0:
                    return math.inf
                state, wait = pattern[level], least[pattern[level]][level]
                total += costs[state][level] * runs[level] * (turn == 0)
            wait -= steps[level]
    return total


def _following(problem, data, table, name, pattern):
    profiles, row = (
        problem.case.profiles.reindex(problem.case.levels.index),
        getattr(data.case, table).index.get_loc(name),
    )
    cells = dict.fromkeys(("committable", "start_cost", "stop_cost", "min_up_hours", "min_down_hours"), 0)
    for column in (PLANTS[table].low, PLANTS[table].high, "cost_per_h"):
        profiles[f"pattern_{column}"] = data.profile_factor(table, column)[0, :, 0, row] * pattern
        cells[TABLES[table].fields[column].profile] = f"pattern_{column}"
    return problem.with_parts(profiles=profiles).with_cells(table, name, **cells)
