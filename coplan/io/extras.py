"""What the readers and writers that need an optional library share."""

import importlib
from collections.abc import Iterable
from types import ModuleType

from coplan.errors import InputError, warn

_MOST_NAMES_SHOWN = 5


def import_extra(name: str) -> ModuleType:
    """Import the library of the extra called `name`, or raise `InputError` saying how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"{name} is needed for this, and cannot be imported ({error}); "
            f'in a clone of coplan, run `pip install ".[{name}]"`'
        ) from error


def warn_about(place: str, names: Iterable[object], what: str) -> None:
    """Warn that `what` holds for these components of `place`, if there are any."""
    listed = [str(name) for name in names]
    if listed:
        rest = len(listed) - _MOST_NAMES_SHOWN
        warn(f"{place} {', '.join(listed[:_MOST_NAMES_SHOWN])}{f' and {rest:,} more' if rest > 0 else ''}: {what}")
