"""Draw a tiny problem from a seed: networks, time, uncertainty, candidates, outages, limits and settings."""

import math
from collections import defaultdict

import pandas as pd

import coplan
from coplan.case.schema import ASSETS, CARRIERS, EXTENSIONS, TABLES, UNCERTAIN_TABLES

from . import chronology, gases, policies, sectors, sizing
from .dice import Dice
from .networks import add, draw_gas, draw_heat, draw_power, names
from .problem import Constraint, Problem
from .profiles import draw_profiles

EXACTING = {"gap": 1e-7, "workers": 1, "verify": False}
_PLANS, _SECURE_PLANS = {2: 30, 3: 20, 4: 46, 6: 4}, {2: 55, 3: 25, 4: 20}
"""How many plans a case may have, with the weight of each number."""
_EXTRAS = {
    "periods": 0.65,
    "profiles": 0.55,
    "points": 0.35,
    "converters": 0.45,
    "stores": 0.5,
    "upratings": 0.3,
    "ramps": 0.3,
    "commitment": 0.35,
    "continuous": 0.35,
    "timing": 0.35,
    "reserve": 0.15,
    "shares": 0.18,
    "limits": 0.22,
}
"""Half the cases have none of these. The others have each with its chance."""
_FAILING = [table for table in ASSETS if table not in EXTENSIONS]


def draw_problem(seed):
    parts, keywords, constraint = draw_parts(seed)
    tables = {table: pd.DataFrame(parts[table], dtype=object) for table in TABLES if table in parts}
    return Problem(coplan.Case(**parts | tables), keywords, constraint)


def draw_parts(seed):
    """The arguments of the case, with its tables as lists of rows; the keywords of `plan`; and its constraint."""
    dice, tables = Dice(seed, "case"), defaultdict(list)
    extras = {name for name, chance in _EXTRAS.items() if dice.chance(chance)} if dice.chance(0.5) else set()
    has_power, has_gas = dice.weighted({(True, False): 60, (False, True): 18, (True, True): 22})
    gas_dice = Dice(seed, "gases")
    features = gases.draw_features(gas_dice)
    if features & {"linepack", "gases"} and not has_gas:
        has_power, has_gas = gas_dice.chance(0.35), True
    if "linepack" in features:
        extras.add("periods")
    elif "durations" in features:
        extras |= {"periods", "stores"}
    # Outages take several models for each solve, so they are drawn less often where one model is slow already.
    intact = 120 if has_power and has_gas else 75
    security = dice.weighted({"none": intact, "lines": 6 * has_power, "all": 3, "listed": 10})
    if "durations" in features and security == "none":
        security = "listed"
    power = dice.weighted({"dc": 42, "transport": 12, "dc-losses": 24, "linear-ac": 22}) if has_power else "dc"
    lost_load = _draw_lost_load(dice, 200 if extras else 60)
    backup = 0.55 if len(lost_load) == len(CARRIERS) and security == "none" else 0.95

    if has_power:
        draw_power(dice, tables, power, backup)
    if has_gas:
        draw_gas(dice, tables, backup)
    if "linepack" in features:
        gases.prepare_for_linepack(gas_dice, tables)
    if "gases" in features:
        gases.draw_other_gas(gas_dice, tables, backup)
    if has_power and dice.chance(0.4 if has_gas else 0.08):
        draw_heat(dice, tables)
    if "points" in extras:
        sectors.draw_points(dice, tables, backup)
    _draw_levels(dice, tables, "periods" in extras)
    _draw_years(dice, tables, 2 if "timing" in extras else 0)
    _draw_further_assets(dice, tables, extras, power == "linear-ac")
    for _, row in _rows(tables, *ASSETS) if tables["years"] else ():
        row["retire_year"] = dice.maybe(0.08, dice.pick([2030, 2031, 2035, 2035]))
    uncertainty = _draw_uncertainty(dice, tables)
    room = dice.weighted(_PLANS if security == "none" else _SECURE_PLANS)
    converts = "gases" in features and gas_dice.chance(0.85)
    candidates = _draw_candidates(dice, tables, room // 2 if converts else room, any_table=bool(extras))
    if converts:
        candidates += gases.draw_conversions(gas_dice, tables, _draw_investment)
    reserve = _draw_extras_on_assets(dice, tables, extras, candidates)
    gases.convert_only_what_is_there(tables)
    if security == "listed" or "durations" in features or dice.chance(0.02 if security == "none" else 0.3):
        _draw_contingencies(dice, tables, candidates, priced=bool(lost_load))
    if "durations" in features:
        gases.draw_durations(gas_dice, tables)
    scheduling = _draw_maintenance(dice, tables) if len(tables["levels"]) > 1 and not tables["years"] else {}

    settings = {"power": power, "security": security, **_draw_settings(dice, tables, power, security, uncertainty)}
    if "profiles" in extras:
        draw_profiles(dice, tables)
    if "commitment" in extras:
        settings["commitment"] = dice.pick(["auto", "whole"])
        if "samples" in uncertainty:
            # Each draw has a commitment of its own, and closing the gap over many can take minutes.
            uncertainty["samples"] = min(uncertainty["samples"], 4)
    _draw_how_draws_count(Dice(seed, "draws"), tables, uncertainty, settings)
    if "linepack" in features:
        gases.draw_linepack(gas_dice, tables, settings)
    in_the_case = {name: value for name, value in settings.items() if dice.chance(0.5)}
    parts = dict(
        name=f"seed {seed}",
        base_mva=dice.maybe(0.2, dice.pick([50, 200])),
        discount_rate=dice.sometimes(0.5, 0.02, 0.1),
        horizon_end=dice.weighted({None: 75, "annuity": 10, "sunk": 15}),
        budgets=_draw_budgets(dice, tables, candidates),
        lost_load=lost_load,
        carbon=_draw_carbon(dice, tables),
        reserve=reserve,
        scheduling=scheduling,
        uncertainty=uncertainty,
        study=in_the_case,
        **{table: rows for table, rows in tables.items() if rows},
    )
    keywords = {name: value for name, value in settings.items() if name not in in_the_case}
    return parts, {**keywords, **EXACTING}, _draw_constraint(dice, tables, candidates)


def draw_further_settings(seed):
    """The settings of the other studies by name, and under `exact` those of an exact check, if there is to be one."""
    dice = Dice(seed, "further settings")
    against = dice.pick(["congestion", "unserved", "co2"])
    return {
        "exact": dice.maybe(0.15, {"verify": True, "repairs": dice.pick([0, 0, 2])}),
        "certify": Dice(seed, "certify").chance(0.06),
        "exact_outages": Dice(seed, "exact outages").chance(0.5),
        "repairs": Dice(seed, "repairs").chance(0.2),
        "progress": Dice(seed, "progress").chance(0.1),
        "commitment": "relaxed",
        "fewer": {dice.pick(["days", "weeks", "segments"]): dice.pick([1, 2]), "full_year": dice.chance(0.9)},
        "market": {
            "method": dice.pick(["auto", "direct", "decompose", "genetic"]),
            "clearing": Dice(seed, "clearing").pick(["auto", "exact", "linear"]),
            "population": 8,
            "generations": 3,
        },
        "pareto": {
            "method": dice.pick(["auto", "exact"]),
            "against": against,
            "objective": dice.pick(["investment", "total"]) if against == "co2" else "investment",
            "points": 3 if against == "co2" else 30,
        },
        "maintain": {
            "method": dice.weighted({"joint": 3, "alternate": 1}),
            "switching": dice.chance(0.5),
            "reserve_margin": dice.sometimes(0.15, 0, 0.5),
            "max_tasks": dice.maybe(0.2, 1),
        },
    }


def _rows(tables, *wanted):
    return [(table, row) for table in wanted for row in tables[table]]


def _draw_further_assets(dice, tables, extras, ac):
    if "converters" in extras:
        sectors.draw_converters(dice, tables, ac)
    if "stores" in extras:
        sectors.draw_stores(dice, tables, ac)
    if "upratings" in extras:
        sectors.draw_upratings(dice, tables)


def _draw_extras_on_assets(dice, tables, extras, candidates):
    """Returns the section `reserve`."""
    if "continuous" in extras:
        sizing.draw_continuous(dice, tables, candidates)
    if "timing" in extras:
        sizing.draw_timing(dice, tables, candidates)
    sizing.empty_absent_stores(tables)
    if extras & {"ramps", "commitment"}:
        chronology.draw_ramps_and_commitment(dice, tables, "ramps" in extras, "commitment" in extras)
    if "shares" in extras:
        policies.draw_shares(dice, tables)
    if "limits" in extras:
        policies.draw_limits(dice, tables, candidates)
    return policies.draw_reserve(dice, tables) if "reserve" in extras else {}


def _draw_lost_load(dice, weight_of_all):
    chance = dice.weighted({1: weight_of_all, 0.5: 10, 0: 30})
    return {f"{carrier}_per_mwh": dice.magnitude(80, 3000) for carrier in CARRIERS if dice.chance(chance)}


def _draw_own_factors(dice, tables, rows):
    """A column such as `loads:D1`, which may have gaps."""
    table, component = dice.pick(_rows(tables, *UNCERTAIN_TABLES))
    low, high = (0.3, 1) if table == "generators" else (0.6, 1.4)
    for row in rows:
        row[f"{table}:{component['name']}"] = dice.sometimes(0.85, low, high)


def _draw_levels(dice, tables, in_periods):
    peak_hours = round(dice.between(500, 4000))
    if in_periods:
        chronology.draw_periods(dice, tables)
    for hours in () if in_periods else dice.weighted({(): 35, (8760,): 20, (peak_hours, 8760 - peak_hours): 45}):
        prices = {column: dice.sometimes(0.12, 0.7, 1.4) for column in ("bid_factor", "offer_factor")}
        add(tables, "levels", "T", hours=hours, factor=dice.sometimes(0.75, 0.5, 1.25), **prices)
    if dice.chance(0.25):
        _draw_own_factors(dice, tables, tables["levels"])


def _draw_years(dice, tables, likelier):
    factors = [name for name, field in TABLES["years"].fields.items() if field.default == 1]
    for year in dice.weighted({(): 70 / (1 + likelier), (2030,): 6, (2030, 2035): 20, (2030, 2031): 4}):
        tables["years"].append({"name": year, **{name: dice.sometimes(0.35, 0.8, 1.25) for name in factors}})
    if tables["years"]:
        tables["years"][-1]["duration"] = dice.maybe(0.3, dice.pick([2, 10]))


def _draw_uncertainty(dice, tables):
    """Fill in the scenarios' table, or return the section to sample from. A case may have both, or neither."""
    source, count = dice.weighted({"none": 52, "table": 24, "sampled": 21, "both": 3}), dice.pick([2, 2, 3])
    has_wind = any(row.get("carrier") == "wind" for row in tables["generators"])
    section = {"wind_mean": dice.sometimes(0.6 * has_wind, 0.3, 0.8)}
    if source in ("table", "both"):
        weights = [dice.between(1, 4) for _ in range(count)] if dice.chance(0.6) else None
        for number in range(count):
            factors = {carrier: dice.sometimes(0.6, 0.7, 1.3) for carrier in CARRIERS}
            probability = weights and weights[number] / sum(weights)
            add(tables, "scenarios", "S", probability=probability, wind=dice.sometimes(0.6, 0, 1), **factors)
        if dice.chance(0.4):
            _draw_own_factors(dice, tables, tables["scenarios"])
    if source in ("sampled", "both"):
        section |= {
            "load_std": dice.between(0.03, 0.15),
            "load_correlation": dice.sometimes(0.3, 0.2, 0.9),
            "wind_std": dice.sometimes(0.7 * has_wind, 0.1, 0.5),
            "samples": dice.pick([count, 12, 25]),
            "scenarios": count,
            "seed": dice.maybe(0.5, dice.pick(range(1, 100))),
            "reduction": dice.pick(["forward", "backward", "kmeans", "cost"]),
            "weighting": dice.weighted({"equal": 3, "density": 1}),
        }
    return section


def _draw_how_draws_count(dice, tables, uncertainty, settings):
    """The default reduction in place of an explicit one, fresh draws, and `all_draws`."""
    if "reduction" in uncertainty:
        uncertainty["reduction"] = dice.weighted({uncertainty["reduction"]: 5, "adaptive": 1, None: 4})
        uncertainty["holdout"] = dice.weighted({0: 8, 4: 1, None: 1})
    if ("reduction" in uncertainty or tables["scenarios"]) and settings.get("scenarios") != 1 and dice.chance(0.15):
        settings["all_draws"] = True


def _draw_candidates(dice, tables, room, any_table):
    """Offer more units of a few rows, or a parallel row, while there is `room` for that many plans."""
    years, candidates = [row["name"] for row in tables["years"]], []
    rows = dice.shuffled(_rows(tables, *ASSETS))
    # What carries energy is likelier to be worth building than another dear plant.
    rows.sort(key=lambda pair: dice.between(0, 3 if pair[0] in ("generators", "wells") and not any_table else 1))
    for table, row in rows:
        most, earliest = dice.weighted({1: 4, 2: 1}), dice.maybe(0.25, years[-1]) if years else None
        plans = math.comb(most + (len(years) if years and not earliest else 1), most)
        if plans > room:
            continue
        room //= plans
        kind = dice.weighted({"more": 5, "first": 3, "parallel": 2})
        if kind == "parallel" and row.get("rating_mva") != 0:
            row = {**row, "name": row["name"] + "x"}
            tables[table].append(row)
        if kind != "more":
            row["existing"] = 0
        row.update(max_new=most, earliest_year=earliest, **_draw_investment(dice))
        candidates.append((table, row))
    return candidates


def _draw_investment(dice):
    cost, lifetime = dice.magnitude(3e4, 8e6), dice.pick([3, 5, 20, 40])
    if dice.chance(0.3):
        return {"capital_cost": cost * 4, "lifetime_years": lifetime}
    return {"annual_cost": cost, "lifetime_years": dice.maybe(0.2, lifetime)}


def _draw_budgets(dice, tables, candidates):
    """Fill in the years' budgets, and return those by table. Each is near the cost of some candidate."""
    budgets = {}
    for table, row in candidates:
        cost = row.get("annual_cost") or row["capital_cost"]
        if dice.chance(0.15):
            budgets[table] = dice.between(0.3 * cost, 1.8 * cost)
        if tables["years"] and dice.chance(0.2):
            dice.pick(tables["years"])["budget"] = dice.between(0.3 * cost, 1.8 * cost)
    return budgets


def _draw_contingencies(dice, tables, candidates, priced):
    assets = _rows(tables, *ASSETS) + _rows(tables, "lines", "pipes") * 2 + candidates * 2
    assets = [(table, row) for table, row in assets if table in _FAILING]
    for number in range(dice.pick([1, 2, 2])):
        probability = dice.maybe(0.65 * priced, dice.weighted({dice.magnitude(0.002, 0.1): 9, 0: 1}))
        event = dice.maybe(0.25, f"event {number + 1}")
        for table, row in dice.shuffled(assets)[: 2 if event else 1]:
            units = dice.maybe(
                0.2 * (not row.get("continuous")), dice.pick([1, 2, 0.5 if table == "generators" else 1])
            )
            asset = {"table": dice.maybe(0.5, table), "asset": row["name"]}
            add(tables, "contingencies", "O", **asset, units=units, event=event, probability=probability)


def _draw_maintenance(dice, tables):
    """Perhaps add tasks, and return the limits on their schedule."""
    if not dice.chance(0.25):
        return {}
    first, *_, last = names(tables, "levels")
    in_service = [(table, row) for table, row in _rows(tables, *_FAILING) if row.get("existing") != 0]
    in_service = [(table, row) for table, row in in_service if not row.get("continuous")]
    for table, row in dice.shuffled(in_service)[: dice.pick([1, 2])]:
        window = dice.weighted({(1, None, None): 6, (1, last, None): 1, (1, None, first): 1, (2, first, last): 1})
        add(
            tables,
            "maintenance",
            "M",
            table=dice.maybe(0.5, table),
            asset=row["name"],
            cost_per_level=dice.sometimes(0.6, 1e3, 1e5),
            units=dice.maybe(0.7, row.get("existing")),
            **dict(zip(("duration", "earliest", "latest"), window, strict=True)),
        )
    return {"reserve_margin": dice.sometimes(0.25, 0, 0.5), "max_tasks": dice.maybe(0.3, 1)}


def _draw_carbon(dice, tables):
    """The cap is about what the demand for power emits, where it comes from the cheap plant."""
    emitters = [row["co2_t_per_mwh"] for _, row in _rows(tables, "generators", "wells") if row.get("co2_t_per_mwh")]
    usual_t = 8760 * max(emitters, default=0) * sum(abs(row["p_mw"]) for row in tables["loads"])
    usual_t += 8760 * 0.25 * sum(abs(row["demand_mw"]) for row in tables["gas_loads"])
    cap = dice.sometimes(0.2 * bool(emitters), 0.35 * usual_t, usual_t)
    return {"price_per_t": dice.sometimes(0.25, 5, 80), "cap_t": cap}


def _draw_settings(dice, tables, power, security, uncertainty):
    """Settings that suit the case and each other. Scheduled dispatch also gives generators their schedules."""
    uncertain = bool(tables["scenarios"] or uncertainty.get("load_std"))
    form = dice.weighted({"milp": 96, "minlp": 3, "nlp": 1}) if power.startswith("dc") and tables["lines"] else "milp"
    solver = dice.maybe(0.02, "scip")
    may_switch = security == "none" and form == "milp" and any(row["switchable"] for row in tables["lines"])
    switching, risky = may_switch and dice.chance(0.2), uncertain and dice.chance(0.3)
    scheduled = bool(tables["generators"]) and dice.chance(0.12)
    for generator in dice.shuffled(tables["generators"])[:2] if scheduled else ():
        generator["schedule_mw"] = dice.between(3, 20)
    settings = {
        "gas": dice.weighted({"weymouth": 6, "transport": 4}),
        "objective": dice.weighted({"total": 9, "investment": 1}),
        "corrective": security != "none" and dice.chance(0.45),
        "dispatch": "scheduled" if scheduled else "free",
        "switching": switching,
        "max_open": dice.maybe(0.4 * switching, dice.pick([0, 1, 1])),
        "loss_price": dice.sometimes(0.1 * (power != "transport") * bool(tables["lines"]), 5, 60),
        "risk_weight": dice.sometimes(risky, 0.1, 0.9),
        "risk_level": dice.sometimes(0.7 * risky, 0.3, 0.9),
        "form": form,
        "scenarios": dice.maybe(0.15 * uncertain, dice.pick([1, 2])),
        "method": dice.weighted({"auto": 2, "direct": 6, "decompose": 2 * (form == "milp" and not solver)}),
        "seed": dice.maybe(0.3 * uncertain, dice.pick(range(1, 100))),
        "solver": solver,
        "tangents": dice.maybe(0.3, dice.pick([3, 6, 20])),
        "sides": dice.maybe(0.4 * (power == "linear-ac"), dice.pick([4, 8, 24])),
        "directions": dice.weighted({"level": 6, "snapshot": 2, "relaxed": 1}),
    }
    return {name: value for name, value in settings.items() if value is not None}


def _draw_constraint(dice, tables, candidates):
    if not dice.chance(0.1):
        return None
    if candidates and dice.chance(0.3):
        table, row = dice.pick(candidates)
        return Constraint(f"{table}_built", table, row["name"], "<=", max(min(row["max_new"], 2) - 1, 0))
    table = "generators" if tables["generators"] else "wells"
    variable, rows = f"{TABLES[table].dim}_mw", names(tables, table)
    if len(rows) > 1 and dice.chance(0.5):
        return Constraint(variable, table, rows[1], ">=", dice.between(3, 12))
    return Constraint(variable, table, rows[0], "<=", dice.between(15, 60))
