"""Other ways to write the same problem.

Each takes a problem, dice and the original's result (None if it has no plan), and returns a problem of the same
cost. It calls `require` with the conditions under which that is so.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from coplan.case.schema import ASSETS, CARRIERS, GAS_BRANCHES, NATURAL_GAS, TABLES
from coplan.case.settings import SECTIONS
from coplan.case.years import peak_case
from coplan.model.scales import _typical_mw

from .inputs import PLACES
from .pipes import with_own_constants
from .plans import converted, plan_of
from .problem import scenarios_of
from .trial import require

_DEMAND_COLUMNS = {where.table: [where.column] for where in CARRIERS.values()} | {
    "loads": ["p_mw", "q_mvar", "p_min_mw"]
}
_NOT_OF_AN_OFFER = {"continuous", "min_new", "inflow_mw", "min_mwh", "initial_mwh", "initial_mw"}
"""What would act even if none of a row, or only a trace, were built."""
_MOST_MONEY = 1e13
"""A case refuses numbers much larger."""


def scaled(rows, columns, factor):
    return rows.assign(**{column: rows[column] * factor for column in columns})


def with_demand_scaled(problem, carrier, factor):
    """Schedules scale as the demand for power does."""
    case, table = problem.case, CARRIERS[carrier].table
    parts = {table: scaled(getattr(case, table), _DEMAND_COLUMNS[table], factor)}
    if carrier == "power":
        parts["generators"] = scaled(case.generators, ["schedule_mw"], factor)
    return problem.with_parts(**parts)


def with_own_factor_scaled(problem, owner, column, factor):
    """Multiply a column such as `loads:D1` of the levels or scenarios, in which an empty cell is 1."""
    rows = getattr(problem.case, owner)
    rows[column] = rows.get(column, pd.Series(1.0, rows.index)).fillna(1.0) * factor
    return problem.with_parts(**{owner: rows})


def with_the_same_scenarios(problem, planned):
    """Sampling and reduction weigh loads and wind farms by size, so a change of those first fixes the scenarios."""
    if not problem.chooses_scenarios:
        return problem
    require(planned is not None)
    return problem.with_scenarios(scenarios_of(planned))


def scenarios_as_a_table(problem, dice, planned):
    require(planned is not None)
    return problem.with_scenarios(scenarios_of(planned))


def plan_as_existing_units(problem, dice, planned):
    """Without years, since existing units cannot arrive later."""
    require(planned is not None and problem.case.years.empty)
    require(not (problem.constraint and problem.constraint.is_on_builds))
    problem = with_the_same_scenarios(problem, planned)
    tables = {table: rows.assign(max_new=0, min_new=0) for table in ASSETS if len(rows := getattr(problem.case, table))}
    if problem.case.pipes.converts.any():
        tables["pipes"] = with_own_constants(problem.case).assign(max_new=0, min_new=0, converts="")
        for name, count in converted(problem.case, plan_of(planned)).items():
            tables["pipes"].loc[name, "existing"] -= count
    for table, name, count in planned.builds[["table", "name", "count"]].to_numpy():
        tables[table].loc[name, "existing"] += count
    # A store that is on offer has its inflow, to spill if it is not built.
    require("stores" not in tables or tables["stores"].query("existing == 0 and inflow_mw > 0").empty)
    return replace(problem.with_parts(**tables), paid=planned.costs.investment_cost)


def unaffordable_candidate(problem, dice, planned):
    """A copy of some row, on offer at far more than the whole cost. Only an infeasible case could want it."""
    require(planned is not None)
    problem = with_the_same_scenarios(problem, planned)
    table = dice.pick(table for table in ASSETS if len(getattr(problem.case, table)))
    rows = getattr(problem.case, table)
    cells = rows.loc[dice.pick(rows.index)].to_dict()
    gas = problem.case.nodes.gas
    for end, places in (("bus", problem.case.buses), ("node", gas[gas == gas.get(cells.get("from_node"))])):
        if f"from_{end}" in cells:
            cells[f"from_{end}"], cells[f"to_{end}"] = dice.shuffled(places.index)[:2]
    price = 20 * max(abs(planned.total_cost), 1e7)
    cells |= {"existing": 0, "max_new": 1, "annual_cost": price, "capital_cost": None}
    cells |= dict.fromkeys(cells.keys() & _NOT_OF_AN_OFFER)
    # A line's highest rating spreads the tangents to its losses, and a rating of zero needs an uprating.
    require(
        table != "upratings"
        or not (problem.setting("power") in ("dc-losses", "linear-ac") or problem.setting("loss_price"))
    )
    require(cells.get("rating_mva") != 0)
    offered = problem.with_row(table, "unaffordable", **cells)
    # A candidate that draws power counts in the typical demand. Past a power of two, that moves the tangents.
    require(_typical_mw(peak_case(offered.case)) == _typical_mw(peak_case(problem.case)))
    return offered


def pipe_constants_written_out(problem, dice, planned):
    """What a pipe's size, or the pipe that it converts, implies for its own gas."""
    require(problem.setting("linepack") or problem.case.pipes.converts.any())
    return problem.with_parts(pipes=with_own_constants(problem.case))


def pipes_with_capacities_alone(problem, dice, planned):
    """The transport model has no use for a pipe's constants."""
    pipes = problem.case.pipes
    require(problem.setting("gas") == "transport" and len(pipes) and not pipes.converts.any())
    require(pipes.max_flow_mw.notna().all())
    return problem.with_parts(pipes=pipes.assign(k_mw_per_bar=np.nan, diameter_mm=np.nan))


def load_as_a_negative_plant(problem, dice, planned):
    """A generator or well with negative output, which earns the price of lost load if there is one.

    A plant's least output follows no factor, it has no power factor, and outages treat it as a plant. So the load is
    the same in every snapshot and draws no Mvar, and there is no security. What it earns must count, and not vary.
    """
    case, carrier = problem.case, dice.pick(["power", "gas"] if len(problem.case.gas_loads) else ["power"])
    where = CARRIERS[carrier]
    loads, price = getattr(case, where.table), case.lost_load.get(f"{carrier}_per_mwh")
    plain = loads.query("p_mw > 0 and q_mvar == 0 and bid_per_mwh.isna()" if carrier == "power" else "demand_mw > 0")
    plain = plain[plain.profile == ""]
    require("margin" not in case.reserve and len(plain) and problem.setting("security") == "none" and case.years.empty)
    require(len(case.levels) == 1 and case.scenarios.empty and not problem.chooses_scenarios)
    require(price is None or (problem.setting("objective") == "total" and (case.levels.offer_factor == 1).all()))
    name, level = dice.pick(plain.index), case.levels.iloc[0]
    own = f"{where.table}:{name}"
    demand = loads[where.column][name] * level.factor * np.nan_to_num(level.get(own, 1.0), nan=1.0)
    most = -demand if price is None else 0.0
    cells = {where.place: loads[where.place][name], "cost_per_mwh": price, "cost_per_h": price and price * demand}
    problem = problem.with_parts(
        **{where.table: loads.drop(name)}, levels=case.levels.drop(columns=own, errors="ignore")
    )
    if carrier == "gas":
        return problem.with_row("wells", "consumer", min_mw=-demand, max_mw=most, **cells)
    return problem.with_row(
        "generators", "consumer", p_min_mw=-demand, p_max_mw=most, q_min_mvar=0, q_max_mvar=0, **cells
    )


def demand_in_the_levels_factor(problem, dice, planned):
    factor = dice.pick([0.01, 0.37, 60])
    for carrier in CARRIERS:
        problem = with_demand_scaled(problem, carrier, 1 / factor)
    return problem.with_parts(levels=scaled(problem.case.levels, ["factor"], factor))


def demand_in_its_own_column(problem, dice, planned):
    problem, factor = with_the_same_scenarios(problem, planned), dice.pick([0.01, 0.37, 60])
    loads = [(table, name) for table in _DEMAND_COLUMNS for name in getattr(problem.case, table).index]
    require(loads)
    table, name = dice.pick(loads)
    cells = getattr(problem.case, table).loc[name, _DEMAND_COLUMNS[table]] / factor
    return with_own_factor_scaled(problem.with_cells(table, name, **cells), "levels", f"{table}:{name}", factor)


def year_as_a_table(problem, dice, planned):
    require(problem.case.years.empty)
    return problem.with_parts(years=pd.DataFrame({"name": [2030]}))


def demand_in_the_years_factor(problem, dice, planned):
    require(len(problem.case.years))
    carrier, factor = dice.pick(CARRIERS), dice.pick([0.01, 0.37, 60])
    problem = with_demand_scaled(with_the_same_scenarios(problem, planned), carrier, 1 / factor)
    return problem.with_parts(years=scaled(problem.case.years, [carrier], factor))


def level_split_in_two(problem, dice, planned):
    """One that stands alone, where no store outlasts it.

    Not where a yearly rule or a CVaR ties the levels and operation is discrete: the halves could then mix two modes.
    """
    case, tied = problem.case, problem.has_yearly_rules or problem.setting("risk_weight")
    levels, profiles = case.levels, case.profiles
    require(not (tied and problem.has_discrete_operation))
    require((levels.period == "").any() and (case.stores.cycle == "period").all())
    name = dice.pick(levels.index[levels.period == ""])
    hours = levels.hours[name] * dice.between(0.1, 0.9)
    levels = pd.concat([levels, levels.loc[[name]].rename({name: "the rest"}).assign(hours=hours)])
    levels.loc[name, "hours"] -= hours
    profiles = pd.concat([profiles, profiles.loc[[name]].rename({name: "the rest"})]) if len(profiles) else None
    return problem.with_parts(levels=levels, profiles=profiles, sequence=None)


def ends_swapped(problem, dice, planned):
    """Of each row that can be written from its other end."""
    case = problem.case
    # Linear AC takes V = 1 at the series impedance, so it matters on which side of that a tap stands.
    lines = case.lines[(case.lines.tap == 1) | (problem.setting("power") != "linear-ac")]
    # The fixed loss of a link falls at its `to_bus`.
    links = case.links.query("loss_mw == 0").drop(case.limit_terms.asset, errors="ignore")
    links = links[(links.filter(regex="^(p_min_mw_)?profile$") == "").all(axis=1)]
    turned = {
        "lines": _exchanged(lines, from_bus="to_bus").assign(
            tap=1 / lines.tap,
            r_pu=lines.r_pu * lines.tap**2,
            x_pu=lines.x_pu * lines.tap**2,
            b_pu=lines.b_pu / lines.tap**2,
            shift_deg=-lines.shift_deg,
            angle_min_deg=-lines.angle_max_deg,
            angle_max_deg=-lines.angle_min_deg,
        ),
        "links": _exchanged(
            links, from_bus="to_bus", q_from_min_mvar="q_to_min_mvar", q_from_max_mvar="q_to_max_mvar"
        ).assign(p_min_mw=-links.p_max_mw, p_max_mw=-links.p_min_mw, cost_per_mwh=-links.cost_per_mwh),
    }
    for table in GAS_BRANCHES:
        two_way = getattr(case, table).query("direction == 'either' and min_flow_mw.isna()")
        turned[table] = _exchanged(two_way, from_node="to_node")
    tables = {}
    for table, rows in turned.items():
        if chosen := [name for name in rows.index if dice.chance(0.7)]:
            tables[table] = getattr(case, table)
            tables[table].loc[chosen] = rows.loc[chosen]
    require(tables)
    return problem.with_parts(**tables)


def _exchanged(rows, **pairs):
    return rows.rename(columns={**pairs, **{second: first for first, second in pairs.items()}})[rows.columns]


def another_mva_base(problem, dice, planned):
    factor = dice.pick([0.01, 0.3, 10])
    lines = scaled(scaled(problem.case.lines, ["r_pu", "x_pu"], factor), ["b_pu"], 1 / factor)
    return problem.with_parts(base_mva=problem.case.base_mva * factor, lines=lines)


def another_currency(problem, dice, planned):
    """Every column and setting whose unit is in $."""
    case, parts = problem.case, {}
    dearest = max(getattr(case, table).annual_cost.to_numpy().max(initial=1) for table in ASSETS)
    factor = min(dice.pick([1e-3, 7.3, 1e3, 1e6]), _MOST_MONEY / dearest)

    def in_money(fields):
        return [field.name for field in fields if field.unit.startswith("$")]

    def converted(values, section):
        return {name: values[name] * factor for name in in_money(SECTIONS[section]) if name in values}

    for name, table in TABLES.items():
        if len(rows := getattr(case, name)):
            parts[name] = scaled(rows, in_money(table.columns), factor)
    parts |= {section: converted(getattr(case, section), section) for section in SECTIONS}
    return replace(problem.with_parts(**parts).with_settings(**converted(problem.settings, "study")), currency=factor)


def rows_reordered(problem, dice, planned):
    """Years must rise, and a reduction breaks ties between listed scenarios by their order."""
    kept = ["years", "sequence", *["scenarios"] * problem.chooses_scenarios, *["levels"] * problem.links_levels]
    tables = {table: getattr(problem.case, table) for table in TABLES if table not in kept}
    return problem.with_parts(**{t: rows.loc[dice.shuffled(rows.index)] for t, rows in tables.items() if len(rows) > 1})


def rows_renamed(problem, dice, planned):
    """In another alphabetical order, and with the same names in every table."""
    pattern, new = dice.pick(["{}", "row {}", "Ü-{}"]), {}
    tables = {table: rows for table in TABLES if table != "years" and len(rows := getattr(problem.case, table))}
    for table, rows in tables.items():
        new[table] = {name: pattern.format(number) for number, name in enumerate(dice.shuffled(rows.index), start=8)}
    new["profiles"] = new["levels"]
    if "gases" in new:
        # The nodes then name each gas, as a row no longer takes the place of a built-in one.
        gas = tables["nodes"].gas
        tables["nodes"]["gas"] = [new["gases"].get(name or NATURAL_GAS, name) for name in gas]
    places = {
        f"{prefix}:{old}": f"{prefix}:{name}"
        for prefix, table in PLACES.values()
        for old, name in new.get(table, {}).items()
    }
    own_columns = {f"{table}:{old}": f"{table}:{name}" for table in new for old, name in new[table].items()}
    for table, rows in tables.items():
        for field in TABLES[table].columns:
            if field.refers_to:
                rows[field.name] = [name and new[field.refers_to][name] for name in rows[field.name]]
            elif field.kind == "place":
                rows[field.name] = [name and places[name] for name in rows[field.name]]
        if table == "sequence":
            rows["period"] = [new["levels"].get(name, name) for name in rows.period]
        if table == "profiles":
            rows.columns = ["@".join(new.get("scenarios", {}).get(own, own) for own in c.split("@")) for c in rows]
        if "asset" in rows:
            rows["asset"] = [new[own][name] for own, name in zip(rows["table"], rows.asset, strict=True)]
        tables[table] = rows.rename(index=new[table], columns=own_columns)
    own = problem.constraint
    return replace(problem.with_parts(**tables), constraint=own and replace(own, name=new[own.table][own.name]))


REWRITES = (
    load_as_a_negative_plant,
    scenarios_as_a_table,
    plan_as_existing_units,
    unaffordable_candidate,
    pipe_constants_written_out,
    pipes_with_capacities_alone,
    demand_in_the_levels_factor,
    demand_in_its_own_column,
    year_as_a_table,
    demand_in_the_years_factor,
    level_split_in_two,
    ends_swapped,
    another_mva_base,
    another_currency,
    rows_reordered,
    rows_renamed,
)
"""In the order in which they combine: those that read the original's result come before its names and money change."""
