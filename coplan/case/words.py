"""Names and counts in messages."""

from collections.abc import Iterable

import numpy as np

_NAMES_SHOWN = 8


def listing(names: Iterable[str], most: int = _NAMES_SHOWN) -> str:
    """Names for a message, cut short if there are many."""
    names = list(names)
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def in_prose(parts: Iterable[str]) -> str:
    """All the parts, with `and` before the last."""
    *first, last = parts
    return f"{', '.join(first)} and {last}" if first else last


def figure(value: float) -> str:
    """A number to three significant digits, or whole if it has more."""
    return f"{value:,.0f}" if abs(value) >= 100 else np.format_float_positional(value + 0.0, 3, False, False, trim="-")


def counted(count: float, noun: str, plural: str = "") -> str:
    """A count with its noun, in the singular or the plural."""
    return f"{figure(count)} {noun if count == 1 else plural or noun + 's'}"


def sentence_case(words: str) -> str:
    """The words with a capital at their start, and the rest as they are."""
    return words[:1].upper() + words[1:]
