"""The network with no limits, from whose cost congestion is measured."""

import numpy as np
import pandas as pd

from coplan.case.case import Case
from coplan.case.derived import islands, possible, quietly
from coplan.case.gases import weymouth_constant
from coplan.case.schema import GAS_BRANCHES

_AMPLE_MW = 1e7


def without_flow_limits(case: Case) -> dict[str, pd.DataFrame]:
    """The gas branches with no `max_flow_mw`. A pipe that has a capacity alone must keep one, so that is ample."""
    gas = {table: getattr(case, table).assign(max_flow_mw=np.nan) for table in GAS_BRANCHES}
    return {**gas, "pipes": case.pipes.assign(max_flow_mw=np.where(weymouth_constant(case).isna(), _AMPLE_MW, np.nan))}


def without_limits(case: Case) -> Case:
    """The case with no rating, angle limit or budget. What carries energy one way only still does."""
    gas = {
        table: rows.assign(min_flow_mw=np.where(rows.min_flow_mw >= 0, 0, np.nan))
        for table, rows in without_flow_limits(case).items()
    }
    # A line with no rating has no upratings, and no limit can count them.
    terms = case.limit_terms
    limits = case.limits.drop(terms.limit[terms["table"] == "upratings"].unique())
    return quietly(
        case,
        upratings=None,
        limits=limits,
        limit_terms=terms[terms.limit.isin(limits.index)],
        **gas,
        lines=case.lines.assign(rating_mva=np.nan, emergency_mva=np.nan, angle_min_deg=np.nan, angle_max_deg=np.nan),
        links=unlimited_links(case),
        buses=case.buses.assign(angle_max_deg=np.nan),
        years=case.years.assign(budget=np.nan),
        budgets=None,
    )


def unlimited_links(case: Case) -> pd.DataFrame:
    """The DC links with no ratings, but where one is paid for flow that could circle a loop without end."""
    links, buses, ends = case.links, case.buses.index, ["from_bus", "to_bus"]
    in_loop = pd.Series(False, index=links.index)
    for name in links.index[links.cost_per_mwh != 0]:
        others = pd.concat([possible(case.lines)[ends], possible(links.drop(name))[ends]])
        start, end = islands(buses, others.from_bus, others.to_bus)[buses.get_indexer(links.loc[name, ends])]
        in_loop[name] = start == end
    least, most = links.p_min_mw.clip(upper=0), links.p_max_mw.clip(lower=0)
    return links.assign(
        p_min_mw=least.where((least == 0) | (in_loop & (links.cost_per_mwh > 0))),
        p_max_mw=most.where((most == 0) | (in_loop & (links.cost_per_mwh < 0))),
    )
