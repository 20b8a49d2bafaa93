"""How near each branch is to its limit."""

import numpy as np

from coplan.case.derived import varied
from coplan.case.profiles import profile_factor
from coplan.case.schema import BRANCHES, GAS_BRANCHES, TABLES
from coplan.results.record import Record
from coplan.results.tables.capacity import added_by_extensions
from coplan.results.tables.rows import Rows

AT_LIMIT = 99.5
"""From this loading in percent, a branch counts as at its limit."""


def best_known(result: Record) -> Rows:
    """The operation under exact physics, if that was found in every snapshot; else that of the linear model."""
    if result.exact is None or not result.exact.solved.all():
        return Rows(result)
    # The exact check keeps the plan's switching and maintenance.
    states = [name for name in result.operation if str(name).endswith("_units") and name not in result.exact]
    return Rows(result, result.exact.assign(result.operation[states]))


def loading_percent(rows: Rows, table: str) -> np.ndarray:
    """Each branch's flow over its limit in that direction, over year, level, scenario and row.

    It is NaN where the branch has no limit or is out of service. Under AC flow it is of apparent power.
    """
    case, port, flow = rows.case, BRANCHES[table], rows.flow(table)
    # A line's profile multiplies its upratings too.
    added = added_by_extensions(rows, table, port.high)[:, None, None]
    added = added * rows.array(profile_factor(case, rows.scenarios, table, port.high))
    forward = backward = rows.array(varied(case, rows.scenarios, table, port.high)) + added
    if port.low:
        backward = -rows.array(varied(case, rows.scenarios, table, port.low))
        backward = np.fmin(forward, backward) if table in GAS_BRANCHES else backward
    if f"{TABLES[table].dim}_mva" in rows.operation:
        carried = rows.output(table, "mva")
    else:
        at_the_end = rows.output(table, "loss_mw") / 2 * (rows.result.settings["power"] == "dc-losses")
        carried = np.hypot(abs(flow) + at_the_end, rows.output(table, "mvar"))
    # A branch that carries nothing, or a solver's trace of it, is measured against its larger limit.
    limit = np.where(abs(flow) < 1e-4, np.fmax(forward, backward), np.where(flow > 0, forward, backward))
    limit = limit * rows.in_service(table)
    return 100 * carried / np.where(limit > 0, limit, np.nan)
