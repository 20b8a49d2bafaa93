"""Which of the schema's columns and settings the generator draws, and why it leaves the others alone."""

from coplan.case.schema import TABLES
from coplan.case.settings import HEADER, OTHER_STUDIES, SECTIONS, STUDY

from .generator import draw_further_settings, draw_parts

_DRAWING = "places a point on a map, and enters no model"
_SEARCH = "is for the heuristic search of three objectives, which promises no optimum"
EXEMPT = {
    "buses.lon": _DRAWING,
    "buses.lat": _DRAWING,
    "nodes.lon": _DRAWING,
    "nodes.lat": _DRAWING,
    "points.lon": _DRAWING,
    "points.lat": _DRAWING,
    "case.time_zone": "only turns timestamps into levels, and has tests of its own",
    "buses.base_kv": "is used only when exporting",
    "lines.length_km": "describes a line, and enters no model",
    "study.time_limit": "makes the answer depend on the machine",
    "uncertainty.offer_std": _SEARCH,
    "pareto.method=evolution": _SEARCH,
    "pareto.method=nsga2": _SEARCH,
    "pareto.population": _SEARCH,
    "pareto.generations": _SEARCH,
    "pareto.alpha": _SEARCH,
    "pareto.salvage": _SEARCH,
    "pareto.min_return": _SEARCH,
}


def _fields():
    """By owner. A setting that another study shares with `plan` is passed on to it, and counts as the study's."""
    others = {study: [field for field in fields if field not in STUDY] for study, fields in OTHER_STUDIES.items()}
    tables = {name: (*table.columns, *table.profile_fields.values()) for name, table in TABLES.items()}
    return {"case": HEADER, **tables, **SECTIONS, **others}


def declared():
    """Each column and setting as `owner.name`, and each choice as `owner.name=choice`."""
    return {
        f"{owner}.{field.name}{choice}"
        for owner, fields in _fields().items()
        for field in fields
        for choice in [f"={own}" for own in field.choices] or [""]
    }


def drawn(seed):
    """Those of them to which a seed gives a value. Unless it is a choice, the default does not count.

    It reads the drawn cells, as making a case of them takes a hundred times as long.
    """
    (parts, keywords, _), further = draw_parts(seed), draw_further_settings(seed)
    given = {"case": parts, **further, **{section: parts[section] for section in SECTIONS}}
    given["study"] |= keywords
    given["study"]["repairs"] = (further["exact"] or {}).get("repairs")
    given["study"]["certify"] = further["certify"]
    given["study"] |= further["fewer"]
    found = {f"study.commitment={further['commitment']}"}
    for owner, fields in _fields().items():
        rows = parts.get(owner, []) if owner in TABLES else [given.get(owner, {})]
        for field in fields:
            # An empty cell of a table, or of the header, takes the default choice.
            empty = field.default if field.choices and (owner in TABLES or owner == "case") else None
            values = {empty if row.get(field.name) is None else row[field.name] for row in rows} - {None, ""}
            if field.choices:
                found |= {f"{owner}.{field.name}={value}" for value in values}
            elif any(value == value and value != field.default for value in values):
                found.add(f"{owner}.{field.name}")
    return found
