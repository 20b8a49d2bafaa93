"""Draw profiles for any column that the schema lets vary, with variants for a year or a scenario."""

from coplan.case.schema import LOADS, TABLES

from .networks import names

_RANGES = {"demand": (0.5, 1.2), "availability": (0.3, 1), "share": (0.8, 1), "price": (0.3, 2), "other": (0.7, 1.25)}


def draw_profiles(dice, tables):
    if not tables["levels"]:
        tables["levels"].append({"name": "T1", "hours": 8760})
    density, columns, kinds = dice.pick([0.1, 0.25, 0.7]), {}, {}
    for table, declared in TABLES.items():
        for row in tables[table]:
            for field in declared.columns:
                value = field.default if row.get(field.name) is None else row[field.name]
                if not (field.profile and value and dice.chance(0.5 if table in LOADS else density)):
                    continue
                kind = _kind(table, field)
                if kind not in kinds or dice.chance(0.6):
                    kinds[kind] = f"{kind}_{len(columns) + 1}"
                    columns |= _draw_columns(dice, tables, kind, kinds[kind])
                row[field.profile] = kinds[kind]
    rows = [{"name": level} for level in names(tables, "levels")] if columns else []
    for column, values in columns.items():
        for row, value in zip(rows, values, strict=True):
            row[column] = value
    tables["profiles"] = dice.shuffled(rows) if dice.chance(0.2) else rows


def _kind(table, field):
    if field.profile == "profile":
        return "demand" if table in LOADS else "availability"
    if "efficiency" in field.name or field.name == "max_fill":
        return "share"
    return "price" if field.unit.startswith("$") else "other"


def _draw_columns(dice, tables, kind, name):
    """The plain column is left out of some profiles that have one for each year."""
    years, scenarios, labels = names(tables, "years"), names(tables, "scenarios"), [()]
    if years and dice.chance(0.4):
        labels = [(year,) for year in years] if dice.chance(0.3) else [(), (dice.pick(years),)]
    if scenarios and dice.chance(0.4):
        labels.append((dice.pick(scenarios),))
        if years and dice.chance(0.4):
            labels.append(dice.shuffled([dice.pick(years), dice.pick(scenarios)]))
    nothing = 0.06 * (kind in ("demand", "availability", "price"))
    return {
        "@".join(map(str, [name, *own])): [
            0 if dice.chance(nothing) else dice.between(*_RANGES[kind]) for _ in tables["levels"]
        ]
        for own in labels
    }
