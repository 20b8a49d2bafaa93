"""What the readers and writers of other formats share."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from coplan.case.case import Case
from coplan.errors import warn

POWER_FLOW_TABLES = ("buses", "lines", "links", "generators", "cost_points", "loads", "levels")
"""What MATPOWER and pandapower can hold. A writer warns of every other table."""

_MOST_NAMES_SHOWN = 5


def warn_about(place: str, names: Iterable[object], what: str) -> None:
    """Warn that `what` holds for these components of `place`, if there are any."""
    listed = [str(name) for name in names]
    if listed:
        rest = len(listed) - _MOST_NAMES_SHOWN
        warn(f"{place} {', '.join(listed[:_MOST_NAMES_SHOWN])}{f' and {rest:,} more' if rest > 0 else ''}: {what}")


def warn_of_reverse_losses(file_name: str, names: Iterable[str], links: pd.DataFrame) -> None:
    """Warn of the links whose loss means one thing in a case and another in MATPOWER."""
    differs = (links.loss_fraction != 0) & ~(links.p_min_mw >= 0) & (links.existing + links.max_new > 0)
    warn_about(
        f"{file_name}: dcline",
        dict.fromkeys(name for name, found in zip(names, differs, strict=True) if found),
        "may run in reverse, where a case loses its share LOSS1 of the flow, but MATPOWER gains that much; "
        "two one-way lines mean the same in both",
    )


def rated_voltage_pu(lines: pd.DataFrame, buses: pd.DataFrame) -> pd.Series:
    """The voltage at which a line's limit on current equals its rating in MVA: 1, unless an end must stay below."""
    highest = buses.v_max_pu.fillna(1.0).clip(upper=1.0)
    return pd.Series(np.minimum(*(highest[lines[end]].to_numpy() for end in ("from_bus", "to_bus"))), lines.index)


def power_extras(case: Case) -> list[str]:
    """What a case's power tables hold that no power flow format has a place for."""
    levels = case.levels
    present = {
        "the loads' bids": case.loads.bid_per_mwh.notna().any(),
        "the levels' further factors": (levels.filter(regex="_factor$|:").fillna(1) != 1).any(axis=None),
    }
    return [what for what, found in present.items() if found]
