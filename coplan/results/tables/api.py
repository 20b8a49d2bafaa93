"""`Result.statistics`."""

import html
from functools import cached_property

import pandas as pd

from coplan.case.settings import FEWER_HOURS
from coplan.case.words import counted
from coplan.errors import InputError
from coplan.results.record import Record
from coplan.results.tables.balance import congestion_rent_table, energy_balance_table, has_prices, revenue_table
from coplan.results.tables.capacity import capacity_factor_table, capacity_table, curtailment_table
from coplan.results.tables.costs import cost_table, emissions_table
from coplan.results.tables.rows import Rows

NAMES = ("capacity", "energy_balance", "capacity_factor", "curtailment", "cost", "emissions")
PRICED = ("revenue", "congestion_rent")
"""The tables that need nodal prices."""
_NO_PRICES = "the result has no nodal prices"


class Statistics:
    """Tidy tables of a result's operation in the linear model, as expected values over its scenarios.

    Each has the columns `table`, `name`, `carrier` (the row's own word, or else its table), `place` (as `bus:B1`)
    and `place_carrier` (what is balanced there), and over several years `year`. Energy, CO2 and money are those of
    one year, but for `total_cost` and `present_value`. NaN is a figure that cannot be had.
    """

    def __init__(self, result: Record) -> None:
        self._rows = Rows(result)

    @cached_property
    def capacity(self) -> pd.DataFrame:
        """Plants and branches: `units`, `new_units`, `capacity_mw`, `new_capacity_mw` and `storage_mwh`."""
        return capacity_table(self._rows)

    @cached_property
    def energy_balance(self) -> pd.DataFrame:
        """Each port's `supply_mwh`, `withdrawal_mwh` and `net_mwh`, which sums to 0 at a place; and `unserved_mwh`."""
        return energy_balance_table(self._rows)

    @cached_property
    def capacity_factor(self) -> pd.DataFrame:
        """Plants and branches: `energy_mwh`, `full_load_mwh`, and their ratio, the `capacity_factor`."""
        return capacity_factor_table(self._rows)

    @cached_property
    def curtailment(self) -> pd.DataFrame:
        """Variable plants and the inflow of stores: `available_mwh`, `curtailed_mwh` and `curtailed_share`."""
        return curtailment_table(self._rows)

    @cached_property
    def cost(self) -> pd.DataFrame:
        """Each `kind` of cost: its `annual_cost` in $/year, and its part of the result's `total_cost`."""
        return cost_table(self._rows)

    @cached_property
    def emissions(self) -> pd.DataFrame:
        """Each emitter's `co2_t`, in t/year."""
        return emissions_table(self._rows)

    @cached_property
    def revenue(self) -> pd.DataFrame:
        """Each port of a plant or load: `revenue`, `payment` and `net_revenue` in $/year, at the nodal prices.

        Over several years, also the `present_value` of the last. Raises `InputError` if the result has no prices.
        """
        return revenue_table(self._priced("revenue"))

    @cached_property
    def congestion_rent(self) -> pd.DataFrame:
        """Each branch, with its `to_place`: `gross_rent`, less the `loss_payment`, is its `rent`, in $/year.

        Over several years, also the `present_value` of the last. Raises `InputError` if the result has no prices.
        """
        return congestion_rent_table(self._priced("congestion_rent"))

    def _priced(self, name: str) -> Rows:
        if not has_prices(self._rows):
            raise InputError(f"statistics.{name}: {_NO_PRICES}; evaluate its plan with form = milp and solver = highs")
        return self._rows

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of these tables must know about this result."""
        result = self._rows.result
        settings, kept = result.settings, result.scenarios.sizes["scenario"]
        is_investment = settings["objective"] != "total"
        arbitrary = settings.get("loss_price") or any("may not be the cheapest" in each for each in result.notices)
        notes = {
            f"The result's costs are over all its draws, but these tables are of the {counted(kept, 'kept scenario')}. "
            "The cost of kind 'draws' is the difference.": result.is_over_draws,
            f"These tables are expected values over the {kept} scenarios.": kept > 1 and not result.is_over_draws,
            "These tables are of the fewer hours that were planned on, weighted to the year.": any(
                settings.get(kind) for kind in FEWER_HOURS
            ),
            "Figures are for one year of each row of years; total_cost and present_value are present values.": len(
                result.case.years
            ),
            "Figures are totals over the maintenance calendar, not over a year.": result.study == "maintain",
            "The objective is investment, so running costs have an annual_cost but no total_cost.": is_investment,
            "The dispatch may not be the cheapest, and its prices leave out running costs.": is_investment
            and arbitrary,
            f"There are no revenues or rents: {_NO_PRICES}.": not has_prices(self._rows),
            "Some plants or branches have no limit. Their capacity is empty, and sums leave it out.": (
                self.capacity.capacity_mw.isna().any()
            ),
        }
        return tuple(note for note, applies in notes.items() if applies)

    def __repr__(self) -> str:
        keys = [*["year"] * bool(len(self._rows.years)), "place_carrier", "carrier"]
        capacity = self.capacity.groupby(keys).capacity_mw.agg(lambda mw: mw.sum(skipna=False))
        energy = self.energy_balance.groupby(keys)[["supply_mwh", "withdrawal_mwh"]].sum()
        overview = energy.join(capacity).to_string(float_format="{:,.1f}".format, na_rep="")
        return "\n".join([overview, "", f"Tables: {', '.join(every_name(self))}", *self.notes])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def every_name(statistics: Statistics) -> tuple[str, ...]:
    """The tables that can be had."""
    return NAMES + PRICED * has_prices(statistics._rows)
