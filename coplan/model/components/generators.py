"""Generators: free or scheduled output, with quadratic and piecewise-linear costs."""

from coplan.case.derived import cost_pieces, growth, offer_factor, output_range_mw
from coplan.model.algebra import Expr, along, pick
from coplan.model.plants import add_output, add_running_cost
from coplan.model.power.islands import find_slack
from coplan.model.workspace import Workspace


def add(work: Workspace, table: str) -> None:
    """Add `generator_mw` and its cost."""
    if work.settings.dispatch == "scheduled":
        power = _add_scheduled_output(work)
    else:
        power = add_output(work, table, output_range_mw(work.case, work.scenarios))
    add_running_cost(work, table, power, offer_factor(work.case))
    if work.has("cost_points"):
        _add_piecewise_cost(work, power)


def _add_scheduled_output(work: Workspace) -> Expr:
    """`generator_mw` as scheduled, but for each island's slack."""
    slack, service = find_slack(work), work.running("generators")
    least, most = output_range_mw(work.case, work.scenarios, slack.surely | slack.depends)
    power = add_output(work, "generators", (least, most))
    schedule, top = output_range_mw(work.case, work.scenarios, slack.surely)
    if (depends := slack.depends & (schedule == top)).any():
        change = power - service.count * schedule
        fall, rise = schedule - least, (most.clip(max=work.scales.most_power_mw) - schedule).clip(min=0)
        work.require(
            "generator_schedule_min", -change <= slack.indicator * work.of_all_units("generators", fall), depends
        )
        work.require(
            "generator_schedule_max", change <= slack.indicator * work.of_all_units("generators", rise), depends
        )
    return power


def _add_piecewise_cost(work: Workspace, power: Expr) -> None:
    pieces, service = cost_pieces(work.case.cost_points), work.running("generators")
    index = pieces.index.rename("cost_point")
    owner = along(index, service.rows.get_indexer(pieces.generator))
    cost = work.variable(
        "generator_piecewise_cost",
        service.rows,
        mask=along(service.rows, service.rows.isin(pieces.generator)),
    )
    line = pick(power, "generator", owner) * along(index, pieces.slope)
    line = line + pick(service.count, "generator", owner) * along(index, pieces.intercept)
    work.require("generator_piecewise_cost", pick(cost, "generator", owner) >= line)
    work.rates["operating"].append(cost * (growth(work.case, "power_price") * offer_factor(work.case)))
