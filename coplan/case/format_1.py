"""Format 1 had fewer tables, so beside such a case a file or sheet called `sources` may be the planner's own."""

from collections.abc import Iterable, Mapping
from typing import Any

from coplan.case.raw import RawTable
from coplan.case.schema import TABLES
from coplan.case.tables import header_key
from coplan.errors import InputError

NEWER_TABLES = {"upratings", "points", "sources", "point_loads", "converters", "stores", "reservoirs"}
NEWER_TABLES |= {"shares", "limits", "limit_terms", "profiles", "sequence", "gases"}


def is_format_1(settings: Mapping[str, Any]) -> bool:
    """Whether a file's settings declare it."""
    return settings.get("format") in (1, "1")


def is_meant_as_table(name: str, raw: RawTable | None, others: Iterable[RawTable]) -> bool:
    """Whether a file with the name of a newer table has that table's columns; for profiles, whether any is used."""
    if name == "profiles":
        return any(header_key(header).endswith("profile") for other in others for header in other.frame.columns)
    required = {key for key, field in TABLES[name].fields.items() if field.required}
    headers = set() if raw is None else set(map(header_key, raw.frame.columns))
    return required <= headers and (len(required) > 1 or headers <= TABLES[name].fields.keys())


def refuse_to_overwrite(place: object, names: Iterable[str]) -> None:
    """Raise `InputError` if saving over a case in format 1 would replace what may not be one of its tables."""
    for name in sorted(NEWER_TABLES.intersection(names)):
        raise InputError(
            f"{place}: is in format 1, and saving would replace its {name}, which is a table in format 2; "
            "rename that, or if it is the table, set format to 2"
        )
