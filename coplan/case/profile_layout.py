"""Find the delimiter and the header row of a table of profiles, whose headers may be any words or numbers."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from coplan.case import cells
from coplan.case.time_columns import role
from coplan.case.timestamps import is_timestamp

_DELIMITERS = "\t;|,"
"""The comma is last, as it may be a decimal mark."""
_CELLS_SAMPLED = 12


def find_delimiter(lines: Sequence[str]) -> str:
    """The mark that splits numbers off the most lines."""

    def score(mark: str) -> tuple[int, int]:
        rows = [row for line in lines for row in csv.reader([line], delimiter=mark) if _has_numbers(row)]
        return sum(not re.search(r"[\t;|]", row[0] + row[1]) for row in rows), len(rows)

    best = max(_DELIMITERS, key=score)
    return best if any(score(best)) else max(reversed(_DELIMITERS), key="".join(lines).count)


def find_header(rows: Sequence[Sequence[Any]]) -> tuple[int | None, int]:
    """Among rows that are not empty, the header (None if there is none) and the first row of data."""
    widths = [max(i for i, cell in enumerate(row, 1) if cells.text(cell)) for row in rows]
    numeric = [_has_numbers(row) for row in rows]
    usual = Counter(width for width, flag in zip(widths[::-1], numeric[::-1], strict=True) if flag)
    width = usual.most_common(1)[0][0] if usual else max(widths)
    labelled = [any(map(role, row[:_CELLS_SAMPLED])) for row in rows]
    if rows[0][0] == "name" and widths[0] >= width and all(numeric[1:]):
        return 0, 1  # as it is saved, whatever the levels are called
    dated = [is_timestamp(_first(row)) and wide > 1 for row, wide in zip(rows, widths, strict=True)]
    start = next((i for i, flag in enumerate(dated) if flag and all(dated[i : i + 2])), None)
    if start is not None:
        above = [i for i in range(start) if widths[i] >= width] or list(range(start))
        # Of a row of names and one of units below it, the names are the more varied.
        top = max(
            above,
            key=lambda i: (labelled[i], not numeric[i], i > start - 3, len(set(map(cells.text, rows[i]))), i),
            default=None,
        )
    else:
        full = [i for i in range(len(rows)) if widths[i] >= width]
        top = next((i for i in full if labelled[i] and not numeric[i]), None)
        first = next((i for i in full if numeric[i] and (top is None or i > top)), full[0])
        if top is None and not _is_number(rows[first][0]) and (labelled[first] or first == full[0]):
            top = first  # profiles named by numbers, such as those of their buses
        elif top is None:
            top = max((i for i in full if i < first), default=0 if first else None)
    if top is None:
        return None, 0
    body = top + 1
    while body < len(rows) - 1 and body < top + 3 and not dated[body] and _is_caption(rows[body]):
        body += 1
    return top, body


def _first(row: Sequence[Any]) -> Any:
    return next(cell for cell in row if cells.text(cell))


def _is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(re.fullmatch(r"[-+−]?[\d.,٫' ]*\d[.,]?(?:[eE][-+]?\d+)?", cell.strip()))
    return isinstance(cell, int | float)


def _has_numbers(row: Sequence[Any]) -> bool:
    return any(map(_is_number, row[1:_CELLS_SAMPLED])) or (len(row) > 1 and _is_number(row[-1]))


def _is_caption(row: Sequence[Any]) -> bool:
    """Whether a row below the header is of units or the like, rather than a row of data with faults."""
    lead = cells.text(row[0])
    is_unnamed = not lead or bool(role(lead)) or bool(re.fullmatch(r"(?i)units?|\W.*|[ymdhs\W]{6,}", lead))
    return is_unnamed and not any(map(_is_number, row))
