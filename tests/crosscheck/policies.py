"""Draw the rules for a whole year: the reserve margin, shares and limits."""

from coplan.case.schema import ASSETS, COMPONENTS, PLANTS

from .networks import add, names


def draw_reserve(dice, tables):
    """Give some plants a credit, and return the section. The margin is about what the existing units reach."""
    if not tables["loads"]:
        return {}
    for table in ("generators", "converters", "stores"):
        for row in tables[table]:
            row["capacity_credit"] = dice.maybe(0.7 if table == "stores" else 0.5, dice.between(0.2, 1))
    for row in tables["stores"]:
        row["capacity_credit"] = row["discharge_mw"] and row["capacity_credit"]
    existing = sum(
        (row.get("p_max_mw") or 0) * (1 if row.get("existing") is None else row["existing"]) * own
        for row in tables["generators"]
        for own in [row["capacity_credit"] or 1]
    )
    peak = sum(row["p_mw"] for row in tables["loads"])
    peak *= max((row.get("factor") or 1 for row in tables["levels"]), default=1)
    return {"margin": round(min(max(existing / peak * dice.between(0.6, 1.1) - 1, 0.01), 2), 3)}


def draw_shares(dice, tables):
    """For the dear plants, which would otherwise stand idle."""
    if len(tables["generators"]) < 2:
        return
    dear = tables["generators"][1]
    dear["carrier"] = dear.get("carrier") or "biomass"
    words = {row.get("carrier") for table in ("generators", "converters") for row in tables[table]}
    chosen = [dear["carrier"], *(word for word in ("wind", "hydrogen") if word in words and dice.chance(0.7))]
    earliest = dice.maybe(0.5, tables["years"][-1]["name"]) if tables["years"] else None
    carriers = " + ".join(dict.fromkeys(chosen))
    add(tables, "shares", "SH", carriers=carriers, min_share=dice.between(0.1, 0.6), earliest_year=earliest)


def draw_limits(dice, tables, candidates):
    for _ in range(dice.weighted({1: 3, 2: 1})):
        over = dice.weighted({None: 7, "horizon": 3})
        in_year = dice.maybe(0.4, dice.pick(names(tables, "years"))) if tables["years"] and not over else None
        limit = add(tables, "limits", "LM", over=over, in_year=in_year, holds_for=dice.pick([None, "each"]))
        years = 2 * len(tables["years"]) if over and tables["years"] else 1
        if candidates and dice.chance(0.3):
            _limit_units(dice, tables, limit, dice.shuffled(candidates)[:2], years)
        else:
            _limit_energy(dice, tables, limit, years)


def _add_term(dice, tables, limit, table, row, **weights):
    add(tables, "limit_terms", "LT", limit=limit["name"], table=dice.maybe(0.5, table), asset=row["name"], **weights)


def _limit_units(dice, tables, limit, candidates, years):
    existing = 0
    for table, row in candidates:
        weight = dice.between(10, 20)
        existing += weight * (1 if row.get("existing") is None else row["existing"])
        _add_term(dice, tables, limit, table, row, per_unit=weight)
    limit[dice.pick(["min_total", "max_total"])] = (existing + dice.between(2, 18)) * years


def _limit_energy(dice, tables, limit, years):
    """A cap on a cheap plant, or a floor under a dear one; perhaps with any other asset beside it."""
    rows = [(table, row) for table in (*PLANTS, "links") for row in tables[table]]
    table, row = dice.pick(rows)
    weight, size = dice.between(0.5, 2), min(abs(row.get(COMPONENTS[table].high) or 40), 40)
    _add_term(dice, tables, limit, table, row, per_mwh=weight)
    whole = 8760 * size * weight * years
    if table != "stores" and row.get("existing") != 0 and row is not tables[table][0]:
        limit["min_total"] = dice.sometimes(0.8, 0.03 * whole, 0.2 * whole)
    if limit.get("min_total") is None or dice.chance(0.3):
        limit["max_total"] = dice.between(0.4 * whole, whole)
    if dice.chance(0.4):
        _add_term(dice, tables, limit, *dice.pick(rows), per_mwh=dice.between(-0.3, 0.3))
    if dice.chance(0.25):
        other = dice.pick((table, row) for table in ASSETS for row in tables[table])
        _add_term(dice, tables, limit, *other, per_unit=dice.between(-0.1 * whole, 0.1 * whole) / years)
