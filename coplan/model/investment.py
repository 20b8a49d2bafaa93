"""Whole-number builds, their cost and their budgets."""

from collections.abc import Mapping

import pandas as pd

from coplan.case.schema import ASSETS
from coplan.model.algebra import Expr, along, total
from coplan.model.service import Service
from coplan.model.workspace import Workspace

Builds = Mapping[str, pd.Series]
"""For each asset table, the number of new units of every row."""


def add_investment(work: Workspace, fixed: Builds | None) -> Expr:
    """Add a `<table>_built` variable for every asset table, and return the investment in $/year.

    With `fixed`, the builds are given, and budgets do not apply.
    """
    spending = [work.one * 0]
    for table in filter(work.has, ASSETS):
        assets, rows = work.data[table], work.index(table)
        most = assets.max_new if fixed is None else along(rows, fixed[table].loc[rows])
        least = most * 0 if fixed is None else most
        built = work.model.add_variables(least, most, integer=True, name=f"{table}_built")
        count = built * (most > least) + (assets.existing + least)
        work.service[table] = Service(work.model, rows, count, assets.existing + least, assets.existing + most)
        spending.append((built * assets.annual_cost).sum())
        if fixed is None and table in work.case.budgets:
            work.require(f"{table}_budget", spending[-1] <= work.case.budgets[table])
    return total(spending)
