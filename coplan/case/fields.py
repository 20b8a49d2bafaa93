"""How a column or setting is declared. Importing this stays free of heavy libraries."""

import difflib
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

Kind = Literal["text", "name", "place", "number", "count", "flag", "choice", "options"]


@dataclass(frozen=True)
class Field:
    """One column of a table, or one setting."""

    name: str
    kind: Kind
    meaning: str
    unit: str = ""
    default: Any = None
    required: bool = False
    low: float = -math.inf
    high: float = math.inf
    above_low: bool = False
    refers_to: str = ""
    choices: tuple[str, ...] = ()
    profile: str = ""
    """If it may vary in time, the column that names the profile by which it is multiplied."""

    @property
    def range(self) -> str:
        """The allowed values, in words."""
        if self.choices:
            return ", ".join(self.choices)
        if self.refers_to:
            return f"a name in {self.refers_to}"
        if self.kind == "place":
            return "a bus, node or point, or heat:BUS"
        parts = []
        if self.low > -math.inf:
            parts.append(f"{'above' if self.above_low else 'at least'} {self.low:,.10g}")
        if self.high < math.inf:
            parts.append(f"at most {self.high:,.10g}")
        return " and ".join(parts)

    def out_of_range(self, value: Any) -> Any:
        """Whether a number, or each of an array of them, lies outside the range."""
        return (value <= self.low if self.above_low else value < self.low) | (value > self.high)


def number(name: str, unit: str, meaning: str, default: float | None = None, **limits: Any) -> Field:
    """Declare a real number."""
    return Field(name, "number", meaning, unit, default, **limits)


def varying(name: str, unit: str, meaning: str, default: float | None = None, **limits: Any) -> Field:
    """Declare a real number that a profile may multiply, if the column `<name>_profile` names one."""
    return number(name, unit, meaning, default, **{"profile": f"{name}_profile", **limits})


def count(name: str, meaning: str, default: int | None = None, low: int = 0, high: int = 10**6) -> Field:
    """Declare a whole number."""
    return Field(name, "count", meaning, default=default, low=low, high=high)


def choice(name: str, meaning: str, *choices: str) -> Field:
    """Declare one of a few words; the first is the default."""
    return Field(name, "choice", meaning, default=choices[0], choices=choices)


def reference(name: str, table: str, meaning: str, required: bool = True) -> Field:
    """Declare a name from another table."""
    return Field(name, "name", meaning, required=required, refers_to=table)


def closest(word: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The known word that `word` most likely misspells."""
    by_folded = {name.casefold(): name for name in known}
    matches = difflib.get_close_matches(word.casefold(), by_folded, n=1, cutoff=cutoff)
    return by_folded[matches[0]] if matches else None


def suggestion(word: str, known: Iterable[str]) -> str:
    """A remedy for an unknown word: the likely spelling, or what is allowed."""
    names = list(known)
    if match := closest(word, names[:2000]):
        return f"did you mean {match!r}?"
    if not names:
        return "there are none"
    return "use one of " + ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
