"""Check a nodal price against the change in cost when one load changes."""

import numpy as np

from coplan.case.schema import CARRIERS, COMMITTABLE, GAS_BRANCHES, TABLES
from coplan.results.statistics import scenario_costs

from .accounts import Accounts
from .inputs import PLACES
from .plans import as_builds, plan_of
from .rewrites import with_own_factor_scaled
from .trial import SMALLEST_COST, Failure, require

_STEPS = (2e-3, 2e-4)
"""Shares of the load. The second is for when the first takes the case's demand past a power of two, moving tangents."""
_COST_PRECISION = 2e-7


def price_matches_finite_differences(trial, dice):
    """One load changes in one level or one scenario, with the plan held.

    The cost is convex in demand, so the price lies between the differences to the left and to the right. That needs
    the same switches and flow directions, since a price holds those too. The load is one that neither bids nor draws
    Mvar with its MW, and the objective one that counts running costs.
    """
    trial = trial.every_draw
    result = trial.needs_a_plan()
    require(result.settings["objective"] == "total" and result.settings["form"] == "milp")
    loads = list(_plain_loads(trial))
    require(loads)
    carrier, name = dice.pick(loads)
    where, books = CARRIERS[carrier], Accounts(result)
    if result.settings["risk_weight"]:
        # Scenarios of equal cost may share the CVaR's tail in any way, so their weights are not known.
        costs = np.sort(scenario_costs(result.operation, "total").sum(axis=1))
        require((np.diff(costs) > 1e-6 * abs(costs[1:])).all())
    prices = books.flow(PLACES[carrier][1], where.price, absent=np.nan)

    problem = trial.problem.with_scenarios(result.scenarios)
    owner, axis = dice.pick([("levels", 1), ("scenarios", 2)])
    changed = np.arange(books.shape[axis]) == dice.pick(range(books.shape[axis]))
    row = getattr(trial.case, where.table).index.get_loc(name)
    energy = (books.demand(carrier)[..., row] * books.hours * books.scenario_weights).compress(changed, axis)
    require(energy.sum() > 0)
    place = books.places(where.table, where.place)[row].argmax()
    price = np.average(prices[..., place].compress(changed, axis), weights=energy)

    def difference(step):
        """In $/MWh; infinite where the plan cannot follow."""
        other = with_own_factor_scaled(problem, owner, f"{where.table}:{name}", 1 + step * changed)
        operated = other.evaluate(as_builds(plan_of(result)))
        if np.isfinite(cost := other.cost(operated)) and problem.has_discrete_operation:
            require(np.array_equal(_modes(Accounts(operated)), _modes(books)))
        return (cost - trial.cost) / (step * energy.sum())

    for step in _STEPS:
        slack = _COST_PRECISION * max(abs(trial.cost), SMALLEST_COST) / (step * energy.sum())
        right = difference(step)
        if abs(right - price) <= slack or (left := difference(-step)) - slack <= price <= right + slack:
            return
    raise Failure(f"{where.price} at {name}: {price:,.8g} against {left:,.8g} to {right:,.8g}")


def _plain_loads(trial):
    for carrier, where in CARRIERS.items():
        for name, load in getattr(trial.case, where.table).iterrows():
            reactive = load.get("q_mvar") and trial.problem.setting("power") == "linear-ac"
            if load[where.column] > 0 and np.isnan(load.get("bid_per_mwh", np.nan)) and not reactive:
                yield carrier, name


def _modes(books):
    """The switches, the valves, the commitment and the direction of every flow that is chosen."""
    flows = [books.flow(table, f"{TABLES[table].dim}_mw") for table in ("links", *GAS_BRANCHES)]
    states = [books.flow("lines", "line_open"), books.flow("valves", "valve_closed")]
    counts = [own.round() for table in COMMITTABLE for own in (books.running(table), *books.switches(table))]
    return np.concatenate([np.sign(np.concatenate([*flows, *states], axis=-1).round(5)), *counts], axis=-1)
