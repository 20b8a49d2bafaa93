"""Name the changes that added tables make to a network's own rows, where they may not do what was meant."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from coplan.case import cells
from coplan.case.case import Case
from coplan.case.schema import ASSETS, TABLES
from coplan.io.extras import warn_about

_POINTS = "cost_points"
_COSTS = ("cost_per_mwh", "cost_per_mw2h", "gas_node", _POINTS)
_SIZE = ("length_km", "diameter_mm")
_STILL_COUNTS = {
    "cost_per_mwh": (_COSTS, "its cost_per_mwh is still added to the new cost; give that too, be it 0"),
    "cost_per_mw2h": (_COSTS, "its cost_per_mw2h is still added to the new cost; give that too, be it 0"),
    "gas_node": (_COSTS, "it still pays for its gas, on top of the new cost; if that is meant, give its gas_node too"),
    _POINTS: (_COSTS, "its cost_points are still added to the new cost; to be rid of them, edit the converted case"),
    "emergency_mva": (("rating_mva",), "its emergency_mva stays as it was, whatever the new rating; give that too"),
    "k_mw_per_bar": (_SIZE, "its k_mw_per_bar still counts, in place of the new size; give that too"),
    "linepack_mwh_per_bar": (_SIZE, "its linepack_mwh_per_bar still counts, in place of the new size; give that too"),
}
"""For a column that keeps its value, the columns whose change it may spoil, and what to say."""


def warn_of_changes(case: Case, changed: Case, rows: Sequence[tuple[str, Mapping[str, Any]]]) -> None:
    """Compare a case with what tables made of it. `rows` holds the table and the filled cells of each added row."""
    given: dict[str, dict[str, set[str]]] = {}
    for table, row in rows:
        given.setdefault(table, {}).setdefault(cells.match_key(row["name"]), set()).update(row)
        if table == _POINTS and "generator" in row:
            generator = cells.match_key(cells.name(row["generator"]))
            given.setdefault("generators", {}).setdefault(generator, set()).add(_POINTS)
    for table, columns in given.items():
        before = _rows(case, table)
        before = before.loc[[name for name in before.index if cells.match_key(name) in columns]]
        after = _rows(changed, table).loc[before.index, before.columns]
        differs, place = before.ne(after) & after.notna(), f"added tables: {table}"
        # A new row whose name is taken already would silently replace the old one.
        ends = [key for key, field in TABLES[table].fields.items() if field.refers_to or field.kind == "place"]
        moved = (differs[ends] & before[ends].ne("")).any(axis=1)
        warn_about(place, before.index[moved], "is connected elsewhere now; if a new row is meant, give it a new name")
        if table in ASSETS:
            removed = (before.existing > 0) & (after.existing == 0) & (after.max_new > 0)
            what = "was in service, and is only a candidate now; to offer more units beside it, leave existing empty"
            warn_about(place, before.index[removed], what)
        for kept in before.columns.intersection(list(_STILL_COUNTS)):
            spoilt, what = _STILL_COUNTS[kept]
            is_kept = [kept not in columns[cells.match_key(name)] for name in before.index]
            is_set = after[kept].notna() & ~after[kept].isin([0, ""])
            spoils = differs[before.columns.intersection(list(spoilt))].any(axis=1)
            warn_about(place, before.index[is_set & spoils & pd.Series(is_kept, before.index, bool)], what)


def _rows(case: Case, table: str) -> pd.DataFrame:
    """A table, in which generators also have the number of their cost points."""
    rows = getattr(case, table)
    if table == "generators":
        rows[_POINTS] = case.cost_points.generator.value_counts().reindex(rows.index, fill_value=0)
    return rows
