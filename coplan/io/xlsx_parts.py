"""What openpyxl's read-only mode does not tell of a workbook: its merged cells, and whether it was computed."""

import re
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

_MERGE = re.compile(rb"<(?:\w+:)?mergeCell\s[^>]*?ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")
_CALCULATION = re.compile(rb"<(?:\w+:)?calcPr\s[^>]*")
_PENDING = re.compile(rb"fullCalcOnLoad=[\"'](1|true)|calcCompleted=[\"'](0|false)")
_NOT_ON_SAVE = re.compile(rb"(?=.*calcMode=[\"']manual)(?=.*calcOnSave=[\"'](0|false))", re.S)


class Merge(NamedTuple):
    """Merged cells: their range, such as B2:B3, and its first and last row and column, from 0."""

    label: str
    left: int
    top: int
    right: int
    bottom: int


def merges(sheet: Any) -> list[Merge]:
    """The merged cells of a sheet that openpyxl opened read-only."""
    from openpyxl.utils import range_boundaries

    with sheet._get_source() as source:
        labels = [label.decode() for label in _MERGE.findall(source.read())]
    return [Merge(label, *(number - 1 for number in range_boundaries(label))) for label in labels]


def is_computed(path: Path) -> bool:
    """Whether the stored results of formulas are current. Programs that do not compute them mark the file so."""
    # openpyxl's own fullCalcOnLoad is true even where the file does not set it.
    with zipfile.ZipFile(path) as archive:
        parts = [archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml")]
    settings = _CALCULATION.search(b"".join(parts))
    return not settings or not (_PENDING.search(settings[0]) or _NOT_ON_SAVE.match(settings[0]))
