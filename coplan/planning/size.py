"""How large a case's model is, and whether it fits in memory."""

import contextlib
import os
from pathlib import Path

from coplan.case.case import Case
from coplan.case.schema import COMPONENTS
from coplan.case.settings import Settings
from coplan.errors import InputError
from coplan.uncertainty.scenarios import scenario_count

MOST_COMPONENT_SNAPSHOTS = 3_000_000
"""Snapshots times components, up to which coplan itself puts more scenarios into a model than were asked for."""
_COMPONENT_SNAPSHOTS_AT_ONCE = 150_000
_BYTES_A_ROW = {False: 1000, True: 150}
"""The least that a row of the model takes, from building to solving: whole, and in windows of time."""
_ROWS_OF_A_BRANCH = {"linear-ac": 8, "dc-losses": 5, "weymouth": 5}
"""What its tangents add, for each line or pipe."""
_USUAL_MEMORY = 16 * 2**30


def component_count(case: Case) -> int:
    """About how many components one snapshot's model holds."""
    tables = ("buses", "nodes", "points", "shifters", "cost_points", *COMPONENTS)
    return sum(len(getattr(case, table)) for table in tables) + case.lines.max_new.sum() + case.pipes.max_new.sum()


def size_of_a_scenario(case: Case) -> int:
    """Components times the snapshots of one scenario."""
    return component_count(case) * len(case.levels) * max(len(case.years), 1)


def batches(case: Case, count: int, snapshots_each: int) -> list[slice]:
    """`count` items, each of `snapshots_each` snapshots a year, in even batches whose models stay small."""
    size = component_count(case) * snapshots_each * max(len(case.years), 1)
    parts = min(count * size // _COMPONENT_SNAPSHOTS_AT_ONCE + 1, count)
    return [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]


def machine_memory() -> int:
    """The bytes that this process may use: the machine's, or its container's if that is less."""
    found = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        found.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):
        found.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(found, default=_USUAL_MEMORY)


def estimated_rows(case: Case, settings: Settings) -> float:
    """About how many rows the model of one scenario has."""
    branches = (
        (len(rows) + rows.max_new.sum()) * _ROWS_OF_A_BRANCH.get(model, 0)
        for rows, model in ((case.lines, settings.power), (case.pipes, settings.gas))
    )
    return float(component_count(case) + sum(branches)) * len(case.levels) * max(len(case.years), 1)


def refuse_if_too_large(case: Case, settings: Settings, in_windows: bool = False) -> None:
    """Stop at once where the model cannot fit in memory."""
    scenarios, size = scenario_count(case, settings.scenarios), component_count(case)
    snapshots = max(len(case.years), 1) * len(case.levels) * scenarios
    if (needed := estimated_rows(case, settings) * scenarios * _BYTES_A_ROW[in_windows]) > (memory := machine_memory()):
        raise InputError(
            f"{snapshots:,} snapshots of {size:,} components need at least {needed / 1e9:,.0f} GB, which is over the "
            f"limit of this machine's {memory / 1e9:,.0f} GB; use fewer scenarios, fewer hours (--days), a plainer "
            "model (--power dc) or a smaller max_new"
        )
