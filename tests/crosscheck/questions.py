"""Each of the planner's questions, against doing it by hand through `plan` and `evaluate`."""

import math
import re

import numpy as np
import pandas as pd

import coplan
from coplan.case.schema import CARRIERS, GAS_BRANCHES

from .plans import build_years, continuous_candidates, is_on_offer, plan_of, size_in
from .problem import RAMPS, scenarios_of, unless_infeasible, withstands_outages
from .reserve import keeps_the_reserve
from .rewrites import scaled, with_demand_scaled
from .trial import Failure, Trial, is_close, require

_UNPRICED_LOST_LOAD = 10_000
"""In $/MWh, out of sample."""


def _total(result):
    """Unlike `Problem.cost`, this allows any gas directions, as a question does."""
    return result.total_cost if result is not None and withstands_outages(result) else math.inf


def explain(trial, dice):
    result = trial.needs_a_plan()
    plan, table = plan_of(result), coplan.explain(result, workers=1, verify=False)
    require(len(table) or plan)
    if (listed := set(table[table.built].name)) != {unit[1] for unit in plan}:
        raise Failure(f"the assets explained: {listed} against {plan}")
    for row in table.itertuples():
        asset = row.table, row.name
        if row.change == "leave it out":
            other = tuple(unit for unit in plan if unit[:2] != asset)
        elif row.built:
            least = getattr(trial.case, row.table).min_new[row.name] / size_in(plan, *asset)
            kept = max(0.9, least) if least < 1 - 1e-6 else 0.9
            other = tuple((*unit[:3], unit[3] * kept) if unit[:2] == asset else unit for unit in plan)
        else:
            # As in "add 20, with 80 of cells".
            units, *tank = re.fullmatch(r"add (\S+)(?:, with (\S+) of (.*))?", row.change).groups()
            left = getattr(trial.case, row.table).max_new[row.name] - size_in(plan, *asset)
            added = {asset: min(1 if units == "one" else float(units.replace(",", "")), left)}
            added |= {("reservoirs", tank[1]): float(tank[0].replace(",", ""))} if tank[0] else {}
            more = [(*own, build_years(trial.case, *own)[0], size) for own, size in added.items()]
            other = tuple(sorted([*plan, *more]))
        allowed = is_on_offer(trial.case, other) and keeps_the_reserve(trial.case, other)
        cost = _total(trial.evaluated(other)) if allowed else math.inf
        trial.expect_equal(f"{row.name}, {row.change}", trial.cost + row.extra_cost, cost)


def sweep(trial, dice):
    """One point of one key."""
    problem, case, factor = trial.problem, trial.case, dice.between(0.6, 1.4)
    budgeted, money = dice.pick(dice.pick([plan for plan in trial.plans if plan] or [[["lines"]]]))[0], 1e6 * factor
    by_hand = {
        "demand": lambda: problem.with_parts(levels=scaled(case.levels, ["factor"], factor)),
        **{f"{carrier}_demand": lambda own=carrier: with_demand_scaled(problem, own, factor) for carrier in CARRIERS},
        "power_price": lambda: problem.with_parts(levels=scaled(case.levels, ["offer_factor"], factor)),
        "gas_price": lambda: problem.with_parts(wells=scaled(case.wells, ["cost_per_mwh"], factor)),
        f"budgets.{budgeted}": lambda: problem.with_parts(budgets={budgeted: money}),
        "carbon.price_per_t": lambda: problem.with_parts(carbon={"price_per_t": 30 * factor}),
        "study.risk_weight": lambda: problem.with_settings(risk_weight=factor / 2),
    }
    key = dice.pick(by_hand)
    value = {f"budgets.{budgeted}": money, "carbon.price_per_t": 30 * factor, "study.risk_weight": factor / 2}
    other = by_hand[key]()
    swept = coplan.sweep(case, {key: [value.get(key, factor)]}, **problem.keywords)
    trial.expect_equal(
        key, swept.total_cost.item(), _total(unless_infeasible(coplan.plan, other.case, **other.keywords))
    )


def out_of_sample(trial, dice):
    """Two draws, each operated alone. A CO2 cap holds for their mean, so under one they are operated together,
    which is the same only where they share no switches and no outages.
    """
    result, problem, seed = trial.needs_a_plan(), trial.problem, dice.pick(range(1000))
    capped = "cap_t" in trial.case.carbon
    require(trial.case.uncertainty.get("load_std") and "weather_share" not in result.scenarios)
    require(not (capped and (problem.setting("switching") or problem.setting("security") != "none")))
    table = unless_infeasible(coplan.out_of_sample, result, 2, seed=seed, workers=1, verify=False)

    prices = {f"{carrier}_per_mwh": _UNPRICED_LOST_LOAD for carrier in CARRIERS} | trial.case.lost_load
    fresh = problem.with_parts(
        lost_load=prices, scenarios=None, reserve=None, uncertainty={"samples": 2, "weighting": "equal"}
    )
    fresh = fresh.with_settings(
        scenarios=2, seed=seed, risk_weight=None, risk_level=None, all_draws=None, directions="snapshot"
    )
    together = fresh.evaluate(result)
    operated = [together]
    if together is not None and not capped:
        operated = [fresh.with_scenarios(together.scenarios.isel(scenario=[n])).evaluate(result) for n in range(2)]
    require(together is not None or not problem.setting("switching"))
    mean = np.mean([math.inf if own is None else own.total_cost for own in operated])
    trial.expect_equal("the mean cost", math.inf if table is None else table["mean"].total_cost, mean)


def value_of_information(trial, dice):
    """A CO2 cap links the scenarios, so under one only the order of the three costs is known."""
    result, problem = trial.needs_a_plan(), trial.problem.with_settings(risk_weight=None, risk_level=None)
    require(result.scenarios.sizes["scenario"] > 1)
    neutral = Trial(problem) if trial.problem.setting("risk_weight") else trial
    costs = coplan.value_of_information(trial.case, **problem.keywords).total_cost
    trial.expect_at_most("perfect information against stochastic", costs["perfect information"], costs["stochastic"])
    trial.expect_at_most("stochastic against mean value", costs["stochastic"], costs["mean value"])

    scenarios = scenarios_of(neutral.needs_a_plan())
    for_the_mean = Trial(problem.with_scenarios(scenarios).with_settings(scenarios=1))
    chosen = [plan_of(for_the_mean.planned)] if for_the_mean.planned else []
    if not chosen or not is_close(costs["mean value"], _total(neutral.evaluated(chosen[0])), trial.tolerance):
        _expect_one_of(trial, "mean value", costs["mean value"], map(neutral.evaluated, _optima(for_the_mean)))
    if math.isinf(costs["mean value"]) or all(math.isfinite(neutral.cost_of(plan)) for plan in chosen):
        # Otherwise the mean-value plan needed a gas direction for each snapshot, and both rows are in that model.
        trial.expect_equal("stochastic", costs["stochastic"], _total(neutral.planned))
    if "cap_t" not in trial.case.carbon:
        alone = [problem.with_scenarios(scenarios.isel(scenario=[n])) for n in range(scenarios.sizes["scenario"])]
        expected = scenarios.probability.to_numpy() @ [_total(own.plan()) for own in alone]
        trial.expect_equal("perfect information", costs["perfect information"], expected)


def _optima(trial):
    """The plans that tie for the least cost. A question may go on from any of them."""
    best = min(map(trial.cost_of, trial.plans), default=math.inf)
    return [plan for plan in trial.plans if best < math.inf and is_close(trial.cost_of(plan), best, trial.tolerance)]


def _expect_one_of(trial, what, found, results):
    costs = [_total(result) for result in results] or [math.inf]
    trial.expect_equal(what, found, min(costs, key=lambda cost: 0 if cost == found else abs(cost - found)))


def value_of_coplanning(trial, dice):
    """The power planner's case is written by hand where it is plain what that is: all gas that emits has the same
    CO2, and no well takes gas in. Elsewhere the sequence must still end at some plan, and save nothing.
    """
    case, price = trial.case, dice.between(3, 25)
    require(len(case.buses) and len(case.nodes))
    trial.needs_a_plan()
    costs = coplan.value_of_coplanning(case, gas_price=price, **trial.problem.keywords).total_cost
    trial.expect_at_most("co-planned against sequential", costs["co-planned"], costs["sequential"])
    if all(_total(trial.evaluated(plan)) == trial.cost_of(plan) for plan in trial.plans):
        # Otherwise some plan needs a gas direction for each snapshot, and both rows may be in that model.
        trial.expect_equal("co-planned", costs["co-planned"], trial.cost)
    else:
        return

    if continuous_candidates(case):
        return

    def power_side(plan):
        return tuple(unit for unit in plan if not _is_for_gas(case, *unit[:2]))

    sides = {power_side(plan) for plan in trial.plans}
    natural = case.wells[~_is_low_carbon(case)]
    is_plain = natural.co2_t_per_mwh.nunique() == 1 and (case.wells.min_mw >= 0).all()
    is_plain &= len(natural) == len(case.wells) or (case.years.empty and natural.existing.any())
    is_plain &= not (case.wells.committable.any() or case.wells[RAMPS].notna().any(axis=None))
    is_plain &= "wells" not in set(case.limit_terms["table"])
    if is_plain:
        sides = set(map(power_side, _optima(Trial(_with_unlimited_gas(trial.problem, price)))))
    ends = [min((plan for plan in trial.plans if power_side(plan) == side), key=trial.cost_of) for side in sides]
    _expect_one_of(trial, "sequential", costs["sequential"], [*map(trial.evaluated, ends), *[None] * (not is_plain)])


def _is_for_gas(case, table, name):
    if table == "reservoirs":
        table, name = "stores", case.reservoirs.store[name]
    return case.stores.place[name].startswith("node:") if table == "stores" else table in (*GAS_BRANCHES, "wells")


def _is_low_carbon(case):
    return case.wells.co2_t_per_mwh < case.wells.co2_t_per_mwh.max() / 2


def _with_unlimited_gas(problem, price):
    """Each node has a well that no outage can stop, only low-carbon ones give any more, and gas moves freely."""
    case = problem.case
    co2, idle = case.wells.co2_t_per_mwh.max(), case.wells.copy()
    idle.loc[~_is_low_carbon(case), ["min_mw", "max_mw", "cost_per_h"]] = 0.0
    ample = pd.DataFrame({"node": case.nodes.index, "cost_per_mwh": price, "co2_t_per_mwh": co2, "existing": 2})
    wells = pd.concat([idle, ample.set_axis("ample " + case.nodes.index)]).rename_axis("name")
    links = {table: getattr(case, table).assign(min_flow_mw=np.nan, max_flow_mw=np.nan) for table in GAS_BRANCHES}
    links["compressors"] = links["compressors"].assign(fuel_fraction=0.0)
    chain = {"from_node": case.nodes.index[:-1], "to_node": case.nodes.index[1:], "k_mw_per_bar": 1.0, "existing": 2}
    chain = pd.DataFrame(chain, index="ample to " + case.nodes.index[1:])
    links["pipes"] = pd.concat([links["pipes"], chain]).rename_axis("name")
    return problem.with_parts(wells=wells, **links).with_settings(gas="transport", linepack=False)
