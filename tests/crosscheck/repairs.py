"""The exact check after outages and the repairs, against `evaluate` of the network with the units taken out."""

import math
from dataclasses import replace

import networkx as nx
import numpy as np

from coplan.case.components import is_on_gas_side
from coplan.case.outages import outages_of
from coplan.case.schema import ASSETS, CARRIERS, PLANTS, TABLES
from coplan.case.settings import Settings

from .plans import as_builds, plan_of, years_of
from .problem import Problem, scenarios_of
from .progress import check_progress
from .rewrites import scaled
from .studies import plain, run
from .trial import Failure, require

_NOTICEABLE_MW = 0.05
_EXACT_TOLERANCE = 1e-4
"""Ipopt meets each equation only to 1e-6 p.u., and lost load multiplies that by its price."""
_REPAIRABLE = {"power": "linear-ac", "gas": "weymouth", "form": None, "solver": None, "method": None}
_NO_YEARLY_RULES = {"carbon": {"cap_t": None}, "shares": None, "limits": None, "limit_terms": None}
_LEAST_MVA = 5.0
_MOST_OUTAGES = 4


def exact_outages_match_removed_units(trial, dice):
    """`exact_load_lost_mw` is what the network sheds without the units; with an unchanged dispatch, no less."""
    require(trial.further_settings["exact_outages"] and trial.problem.setting("security") != "none")
    require(not trial.problem.links_levels)
    builds = {} if trial.planned is None else as_builds(plan_of(trial.planned))
    result = trial.problem.with_settings(verify=True, repairs=0).evaluate(builds)
    require(result is not None and result.exact is not None)
    require(_check_outages(trial.problem, result))


def outage_repair_holds(trial, dice):
    """With the outage of a line made to bind: a plan that fails after it is repaired, or else still flagged."""
    require(trial.further_settings["repairs"] and not trial.problem.setting("linepack"))
    problem, line, mva = _with_two_circuits(trial, dice)
    problem = problem.with_cells("lines", line, rating_mva=dice.between(0.6, 0.95) * mva, emergency_mva=None)
    problem = problem.with_parts(contingencies={"name": ["cut"], "table": "lines", "asset": line})
    problem = problem.with_settings(security="listed", corrective=dice.chance(0.4), verify=True)
    first = problem.with_settings(repairs=0).plan()
    require(first is not None and first.exact is not None and first.exact.solved.all())
    require(not first.contingencies.exact_load_lost_mw.max() <= _NOTICEABLE_MW)
    seen = []
    result = problem.with_settings(repairs=3, progress=seen.append).plan()
    check_progress(seen, result)
    if not result.is_secure:
        raise Failure("the repaired plan is not secure")
    _check_outages(problem, result)


def maintenance_repair_holds(trial, dice):
    """With a task on a line made to bind: each level of a repaired schedule costs what its own network does."""
    case = trial.case
    require(trial.further_settings["repairs"] and not trial.problem.links_levels and case.years.empty)
    require(len(case.levels) > 1 and case.compressors.empty and case.valves.empty)
    problem, line, mva = _with_two_circuits(trial, dice)
    task = {"name": ["work"], "table": "lines", "asset": line, "duration": 1}
    problem = problem.with_cells("lines", line, rating_mva=dice.between(0.35, 0.7) * mva, emergency_mva=None)
    problem = plain(problem.with_parts(maintenance=task, **_NO_YEARLY_RULES), verify=True)
    settings, seen = {"switching": dice.chance(0.5), "verify": True}, []
    first = run("maintain", problem, {**settings, "repairs": 0})
    require(first is not None and not first.exact_check.passed)
    result = run("maintain", problem, {**settings, "progress": seen.append})
    check_progress(seen, result)
    before, after = first.exact_check, result.exact_check
    if before.serves_required_load:
        cost = after.total_cost if after.serves_required_load else math.inf
        trial.expect_at_most("the exact cost after the repair", cost, before.total_cost, _EXACT_TOLERANCE)
    require(after.serves_required_load)
    problem = problem.with_scenarios(scenarios_of(result)).with_parts(maintenance=None).with_settings(repairs=0)
    opened = {} if result.switches is None else result.switches.set_index("level").open
    for level in case.levels.index:
        own = problem.with_cells("lines", line, existing=2 - (result.schedule.start.item() == level))
        for name in filter(None, opened.get(level, "").split("; ")):
            own = own.with_cells("lines", name, existing=0)
        by_hand = own.evaluate({})
        require(by_hand is not None and by_hand.exact.solved.all())
        found, expected = (_cost_of_level(each.exact.sel(level=level)) for each in (result, by_hand))
        trial.expect_equal(f"the exact cost of level {level}", found, expected, _EXACT_TOLERANCE)


def _cost_of_level(exact):
    rate = exact.operating_cost_per_h + exact.lost_load_cost_per_h + exact.get("loss_cost_per_h", 0.0)
    return float(rate.dot(exact.probability) * exact.hours)


def _with_two_circuits(trial, dice):
    """The intact problem under linear AC with one line doubled; that line, and the most MVA that it then carries."""
    lines = trial.case.lines
    lines = lines[(lines.existing > 0) & lines.retire_year.isna() & ~lines.index.isin(trial.case.upratings.line)]
    require(len(lines))
    line = dice.pick(lines.index)
    problem = replace(trial.problem, constraint=None).with_parts(contingencies=None)
    problem = problem.with_settings(**_REPAIRABLE, security="none", corrective=None, switching=None, max_open=None)
    # A coarse model errs often.
    problem = problem.with_cells("lines", line, existing=2).with_settings(sides=dice.pick([4, 8]), tangents=3)
    result = problem.evaluate({})
    require(result is not None)
    mva = float(np.hypot(result.operation.line_mw, result.operation.line_mvar).sel(line=line).max())
    require(mva > _LEAST_MVA)
    return problem, line, mva


def _check_outages(problem, result):
    """Check the verdict, and the load that is lost. Returns for how many outages that could be worked out."""
    table, compared = result.contingencies.set_index("outage"), 0
    failing = table.secure & table.probability.isna() & ~(table.exact_load_lost_mw <= _NOTICEABLE_MW)
    if failing.any() != any("after the outage" in text for text in result.exact_check.problems):
        raise Failure(f"the check reports {result.exact_check.problems}, with {table.exact_load_lost_mw.to_dict()}")
    settings = Settings.resolve({}, {name: problem.setting(name) for name in ("security", "corrective")})
    outages = [outage for outage in outages_of(result.case, settings) if outage.name in table.index]
    # What is stored or switched on before an outage has no place in a case without its units.
    for outage in () if problem.links_levels else outages[:_MOST_OUTAGES]:
        least = _least_lost_mw(problem, result, outage)
        if math.isnan(least):
            continue
        found, compared = table.exact_load_lost_mw[outage.name], compared + 1
        if found < least - _NOTICEABLE_MW or not (outage.preventive or found <= least + _NOTICEABLE_MW):
            raise Failure(f"after {outage.name}, exact physics loses {found} MW, against {least:.3f} without its units")
    return compared


def _least_lost_mw(problem, result, outage):
    """The most that any snapshot sheds without an outage's units. NaN if that is not known."""
    worst = 0.0
    if not all(units.is_integer() for units in (float(units) for _, _, units in outage.losses)):
        return math.nan
    for year in years_of(result.case):
        case = result.case_in(year)
        if not any(getattr(case, table).existing[name] > 0 for table, name, _ in outage.losses):
            continue
        settings = {name: result.settings[name] for name in ("power", "gas", "workers")}
        after = Problem(_after(case, outage), {**settings, "verify": True, "repairs": 0, "directions": "snapshot"})
        by_hand = after.with_scenarios(result.scenarios).evaluate({})
        if by_hand is None or by_hand.exact is None or not by_hand.exact.solved.all():
            return math.nan
        lost = [by_hand.exact[where.unserved] for where in CARRIERS.values() if where.unserved in by_hand.exact]
        worst = max(worst, float(sum(mw.sum(mw.dims[-1]) for mw in lost).max()))
    return worst


def _after(case, outage):
    """The case without an outage's units, in which lost load is the only cost."""
    tables = {table: getattr(case, table).assign(max_new=0, min_new=0) for table in ASSETS}
    for table, name, units in outage.losses:
        tables[table].loc[name, "existing"] = max(tables[table].existing[name] - units, 0)
    for table in (*PLANTS, "links"):
        costs = [name for name, field in TABLES[table].fields.items() if "cost_per" in name]
        tables[table] = scaled(tables[table], costs, 0)
        if table in PLANTS and table not in ("generators", "stores") and (low := PLANTS[table].low):
            tables[table][low] = tables[table][low].clip(upper=0)
    generators, lines = tables["generators"], tables["lines"]
    starved = (generators.gas_node != "") & any(is_on_gas_side(table) for table, _, _ in outage.losses)
    may_trip = starved | _splits(case, tables, outage) | outage.preventive
    tables["generators"] = generators.assign(p_min_mw=generators.p_min_mw.mask(may_trip & (generators.p_min_mw > 0), 0))
    tables["lines"] = lines.assign(rating_mva=lines.emergency_mva.fillna(lines.rating_mva))
    return case.replace(
        **tables,
        **{**_NO_YEARLY_RULES, "carbon": None},
        **dict.fromkeys(("contingencies", "cost_points", "maintenance", "study", "budgets", "reserve")),
        loads=scaled(case.loads, ["bid_per_mwh", "bid_slope"], 0),
        lost_load={f"{carrier}_per_mwh": 100.0 for carrier in CARRIERS},
    )


def _splits(case, left, outage):
    """Whether no path is `left` between the ends of a failed line or link."""
    for table, name, _ in outage.losses:
        if table in ("lines", "links") and (row := getattr(case, table).loc[name]).existing > 0:
            graph = nx.empty_graph(case.buses.index)
            for rows in (left[kind].query("existing > 0") for kind in {"lines", table}):
                graph.add_edges_from(zip(rows.from_bus, rows.to_bus, strict=True))
            if not nx.has_path(graph, row.from_bus, row.to_bus):
                return True
    return False
