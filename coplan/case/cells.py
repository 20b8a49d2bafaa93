"""Turn one cell, as a person typed it, into a name, a number or a flag."""

import math
import numbers
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import pandas as pd

_TO_ASCII_DIGITS = str.maketrans("۰۱۲۳۴۵۶۷۸۹٠١٢٣٤٥٦٧٨٩０１２３４５６７８９", "0123456789" * 3)
_NUMBER_SIGNS = str.maketrans({"−": "-", "–": "-", "٫": ".", "٬": "'", "’": "'", "،": ",", "٪": "%"})
_NUMBER_SIGNS |= str.maketrans({"．": ".", "，": ",", "－": "-", "＋": "+"})
_ARABIC_TO_PERSIAN = str.maketrans({"ي": "ی", "ى": "ی", "ك": "ک", "\u200c": None})
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u202a\u202b\u202c\u202d\u202e\u2060\u061c\ufeff"))
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_ARABIC_LETTER = re.compile("[\u0621-\u064a\u066e-\u06d3]")
_WHOLE_WITH_ZEROS = re.compile(r"(-?(?:0|[1-9]\d*))[.,]0")
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_THOUSANDS = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+", re.ASCII) for mark in ",.' "}
_FORMULA_START = re.compile(r"'*[=+\-@\t\r]")

YES = frozenset({"yes", "y", "true", "on", "بله", "بلی", "آری", "نعم", "ja", "oui", "sí", "si", "wahr", "vrai"})
NO = frozenset({"no", "n", "false", "off", "خیر", "نه", "لا", "nein", "non", "falsch", "faux"})
_INFINITE = {"inf": math.inf, "+inf": math.inf, "infinity": math.inf, "∞": math.inf}
_INFINITE |= {"-inf": -math.inf, "-infinity": -math.inf, "-∞": -math.inf}


UNKNOWN_MARK = "?"
"""In place of a decimal mark: neither can be assumed, so 1.500 is as ambiguous as 1,500."""


class Unusable(str):
    """The text of a cell that may stand in a title or remark, but is neither a name nor a number."""

    reason: str

    def __new__(cls, shown: str, reason: str) -> "Unusable":
        cell = super().__new__(cls, shown)
        cell.reason = reason
        return cell


def text(cell: Any) -> str:
    """A cell's text, trimmed; empty for a missing value."""
    if not isinstance(cell, str):
        if pd.api.types.is_scalar(cell) and pd.isna(cell):
            return ""
        cell = str(cell)
    if not cell.isprintable():
        # No file format would give these back unchanged.
        cell = _CONTROL.sub("", cell.replace("\r\n", "\n").replace("\r", "\n"))
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell.translate(_INVISIBLE).replace("\xa0", " "))
    return cell.strip()


def name(cell: Any) -> str:
    """A cell as a name: 3, 3.0 and ۳ are all "3", while "1.10" and "007" stay as typed."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    typed = text(cell)
    if not typed.isascii() and not _ARABIC_LETTER.search(typed):
        typed = typed.translate(_TO_ASCII_DIGITS)
    whole = _WHOLE_WITH_ZEROS.fullmatch(typed)
    return whole[1] if whole else typed


def match_key(typed_name: str) -> str:
    """What two spellings of one name share, whichever keyboard or number format typed them."""
    folded = typed_name.translate(_TO_ASCII_DIGITS).translate(_ARABIC_TO_PERSIAN)
    return re.sub(r"^(-?\d+)[.,٫]0+$", r"\1", folded)


def protect(user_text: str) -> str:
    """Lead with an apostrophe what a spreadsheet would run as a formula."""
    return "'" + user_text if _FORMULA_START.match(user_text) else user_text


def unprotect(cell: str) -> str:
    """Undo `protect`."""
    return cell[1:] if cell.startswith("'") and _FORMULA_START.match(cell) else cell


def decimal_marks(cells: Iterable[Any]) -> set[str]:
    """The decimal marks that some cell proves to be in use: "0,95" proves a comma, "1,500" nothing."""
    marks = set()
    for cell in cells:
        if isinstance(cell, str):
            typed = _number_text(cell)
            for mark, other in (",.", ".,"):
                plain = typed.replace(other, "") if typed.rfind(other) < typed.find(mark) else typed
                unambiguous = mark in plain and not _THOUSANDS[mark].fullmatch(typed)
                if unambiguous and _PLAIN.fullmatch(plain.replace(mark, ".")):
                    marks.add(mark)
    return marks


def number(cell: Any, decimal: str | None = None) -> float:
    """A cell as a number, NaN if empty. `decimal` is the file's decimal mark, where it is known.

    Raises ValueError, with the reason, for anything else.
    """
    if isinstance(cell, Unusable):
        raise ValueError(cell.reason)
    if isinstance(cell, bool):
        raise ValueError(f"{cell} is not a number; give one")
    if isinstance(cell, numbers.Real):
        try:
            return float(cell)
        except OverflowError:
            raise ValueError("is too large to compute with; for no limit, leave the cell empty") from None
    typed = _number_text(cell)
    if not typed or typed.lower() == "nan":
        return math.nan
    if typed.lower() in _INFINITE:
        return _INFINITE[typed.lower()]
    for mark in ",.":
        if typed.count(mark) == 1 and _THOUSANDS[mark].fullmatch(typed) and mark != (decimal or "."):
            if "٫" in text(cell):  # the Arabic decimal mark never separates thousands
                break
            grouped, fraction = typed.replace(mark, ""), float(typed.replace(mark, "."))
            raise ValueError(
                f"{text(cell)!r} is ambiguous: {mark!r} may separate thousands ({grouped}) or decimals "
                f"({fraction:g}); write it without a thousands separator, and with one kind of decimal mark"
            )
    plain = _without_grouping(typed)
    if _PLAIN.fullmatch(plain):
        return float(plain)
    if typed.endswith("%"):
        raise ValueError(f"{text(cell)!r} is a percentage; write a plain fraction, such as 0.1 for 10%")
    raise ValueError(f"{text(cell)!r} is not a number; write digits alone, or leave the cell empty")


def is_infinite(cell: Any) -> bool:
    """Whether a cell says that there is no upper limit."""
    return _INFINITE.get(_number_text(cell).lower()) == math.inf


def flag(cell: Any) -> float | None:
    """1 or 0 for a yes or no word; None for anything else."""
    word = text(cell).casefold().translate(_ARABIC_TO_PERSIAN)
    return 1.0 if word in YES else 0.0 if word in NO else None


def _number_text(cell: Any) -> str:
    typed = text(cell)
    if typed.isascii():
        return typed
    return re.sub(r"\s", " ", typed.translate(_TO_ASCII_DIGITS).translate(_NUMBER_SIGNS))


def _without_grouping(typed: str) -> str:
    if _PLAIN.fullmatch(typed):
        return typed
    for mark, pattern in _THOUSANDS.items():
        grouped = pattern.match(typed)
        if grouped:
            rest = typed[grouped.end() :]
            if rest[:1] in set(",.") - {mark} or (not rest and (typed.count(mark) > 1 or mark in "' ")):
                return grouped[0].replace(mark, "") + rest.replace(",", ".", 1)
    return typed.replace(",", ".", 1)
