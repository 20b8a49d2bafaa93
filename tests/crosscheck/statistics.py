"""The identities that a result's statistics obey."""

import numpy as np

from coplan.results.tables.api import every_name

from .trial import Failure, is_close


def statistics_add_up(trial, dice):
    check_statistics(trial.needs_a_plan(), trial.tolerance)


def check_statistics(result, tolerance=1e-6):
    def expect(what, found, expected, size=0.0):
        if not is_close(found + size, expected + size, tolerance):
            raise Failure(f"{what}: {found:,.10g} against {expected:,.10g}")

    tables, operation = result.statistics, result.operation
    balance, cost = tables.energy_balance, tables.cost
    years = ["year"] * ("year" in balance)
    for place, rows in balance.groupby([*years, "place"]):
        expect(f"the energy balance of {place}", rows.net_mwh.to_numpy().sum(), 0, rows.supply_mwh.sum())

    # The remainders would close any sum, so they are held to what they may be.
    by_kind, size = cost.groupby("kind").total_cost.sum(), cost.total_cost.abs().sum()
    expect("the costs", cost.total_cost.to_numpy().sum(), result.total_cost, size)
    expect("the investment", by_kind.get("investment", 0), result.costs.investment_cost)
    expect("costs that nobody bears", by_kind.get("other", 0), 0, size)
    expect("tangents above their curve", max(by_kind.get("linearisation", 0), 0), 0, size)

    span = operation.span_years.to_series() if years else None
    emitted = tables.emissions.co2_t * (tables.emissions.year.map(span / span.sum()) if years else 1)
    if "co2_t" in result.indices and not result.is_over_draws:
        expect("the emissions", emitted.to_numpy().sum(), result.indices.co2_t)

    if "revenue" in every_name(tables):
        paid, size = -tables.revenue.net_revenue.to_numpy().sum(), tables.revenue.payment.abs().sum()
        expect("payments less revenues, against the rents", paid, tables.congestion_rent.rent.to_numpy().sum(), size)

    shares = np.nan_to_num(tables.curtailment.curtailed_share.to_numpy())
    if ((shares < -1e-4) | (shares > 1 + 1e-4)).any() or (tables.capacity_factor.capacity_factor < 0).any():
        raise Failure("a curtailed share or a capacity factor is out of range")
