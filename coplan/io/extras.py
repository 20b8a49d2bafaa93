"""What the readers and writers of other formats share."""

from collections.abc import Iterable

from coplan.case.case import Case
from coplan.errors import warn

_MOST_NAMES_SHOWN = 5


def warn_about(place: str, names: Iterable[object], what: str) -> None:
    """Warn that `what` holds for these components of `place`, if there are any."""
    listed = [str(name) for name in names]
    if listed:
        rest = len(listed) - _MOST_NAMES_SHOWN
        warn(f"{place} {', '.join(listed[:_MOST_NAMES_SHOWN])}{f' and {rest:,} more' if rest > 0 else ''}: {what}")


def power_extras(case: Case) -> list[str]:
    """What a case's power tables hold that no power flow format has a place for."""
    levels = case.levels
    present = {
        "the loads' bids": case.loads.bid_per_mwh.notna().any(),
        "emission factors": case.generators.co2_t_per_mwh.any(),
        "which lines are switchable": case.lines.switchable.any(),
        "emergency ratings": case.lines.emergency_mva.notna().any(),
        "the levels' further factors": (levels.filter(regex="_factor$|:").fillna(1) != 1).any(axis=None),
    }
    return [what for what, found in present.items() if found]
