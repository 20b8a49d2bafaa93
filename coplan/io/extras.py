"""What the readers and writers that need an optional library share."""

from collections.abc import Iterable

from coplan.errors import warn

_MOST_NAMES_SHOWN = 5


def warn_about(place: str, names: Iterable[object], what: str) -> None:
    """Warn that `what` holds for these components of `place`, if there are any."""
    listed = [str(name) for name in names]
    if listed:
        rest = len(listed) - _MOST_NAMES_SHOWN
        warn(f"{place} {', '.join(listed[:_MOST_NAMES_SHOWN])}{f' and {rest:,} more' if rest > 0 else ''}: {what}")
