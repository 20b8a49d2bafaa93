"""Draw what joins the carriers and the levels: points, converters, stores, and what enlarges a store or a line."""

from .networks import add, draw_running_cost, draw_units, names


def _places(tables):
    """Those with a demand count twice, as that is where a plant is likeliest to be used."""
    places = [
        f"{word}:{name}"
        for word, table in (("bus", "buses"), ("node", "nodes"), ("point", "points"))
        for name in names(tables, table)
    ]
    for word, table, column in (
        ("bus", "loads", "bus"),
        ("node", "gas_loads", "node"),
        ("heat", "heat_loads", "bus"),
        ("point", "point_loads", "point"),
    ):
        places += [f"{word}:{row[column]}" for row in tables[table]]
    return places


def _spelt(dice, place):
    """A name that is unique needs no prefix."""
    return place if place.startswith("heat:") or dice.chance(0.6) else place.partition(":")[2]


def _reactive_range(dice, place, ac):
    if not (place.startswith("bus:") and dice.chance(0.6 if ac else 0.05)):
        return {}
    return {"q_min_mvar": dice.between(-15, -3), "q_max_mvar": dice.between(3, 15)}


def draw_points(dice, tables, backup):
    for _ in range(dice.weighted({1: 3, 2: 1})):
        point = add(tables, "points", "x", carrier=dice.maybe(0.5, "hydrogen"))["name"]
        demand = add(tables, "point_loads", "XD", point=point, demand_mw=dice.between(8, 40))["demand_mw"]
        if dice.chance(max(backup, 0.8)):
            _draw_source(dice, tables, point, (60, 160), dice.sometimes(0.7, 1.6 * demand, 2.5 * demand))
        if dice.chance(0.4):
            _draw_source(dice, tables, point, (5, 40), dice.between(0.4 * demand, 1.3 * demand))
    if dice.chance(0.15):
        add(tables, "sources", "XS", point=point, min_mw=dice.between(-40, -5), max_mw=0, cost_per_mwh=45)
    if dice.chance(0.08):
        add(tables, "point_loads", "XD", point=point, demand_mw=dice.between(-4, -1))


def _draw_source(dice, tables, point, prices, max_mw):
    cells = {"min_mw": dice.sometimes(0.15, 1, 3), "max_mw": max_mw, "co2_t_per_mwh": dice.sometimes(0.3, 0.1, 0.4)}
    add(tables, "sources", "XS", point=point, **cells, **draw_running_cost(dice, *prices), **draw_units(dice))


def draw_converters(dice, tables, ac):
    for _ in range(dice.weighted({1: 3, 2: 1})):
        start, *ends = dict.fromkeys(dice.shuffled(_places(tables)))
        if not ends:
            return
        most = dice.sometimes(1 if start.startswith("heat:") else 0.85, 10, 60)
        least = dice.weighted({None: 70, dice.between(1, 5): 15, dice.between(-30, -5): 15 * bool(most)})
        converter = add(
            tables,
            "converters",
            "CV",
            input=_spelt(dice, start),
            output=_spelt(dice, ends[0]),
            efficiency=dice.sometimes(0.9, 0.4, 0.95),
            carrier=dice.maybe(0.4, "hydrogen"),
            min_mw=least,
            max_mw=most,
            co2_t_per_mwh=dice.sometimes(0.3, -0.2, 0.3),
            **_reactive_range(dice, ends[0], ac),
            **draw_running_cost(dice, 0, 4),
            **draw_units(dice),
        )
        for number in range(2, 2 + dice.weighted({0: 5, 1: 3, 3: 2}) * bool(most)):
            converter[f"output_{number}"] = _spelt(dice, dice.pick(ends))
            converter[f"efficiency_{number}"] = dice.between(0.05, 0.3) * dice.pick([1, 1, -1])


def draw_stores(dice, tables, ac):
    """Each holds a few steps' worth of its power. Those that outlast a period may hold far more."""
    step = max((row.get("step_hours") or 1 for row in tables["levels"]), default=1)
    cycles = {None: 5, "year": 3, "horizon": 4 if len(tables["years"]) > 1 else 0.5}
    for _ in range(dice.weighted({1: 3, 2: 1})):
        place, power, cycle = dice.pick(_places(tables)), dice.between(5, 35), dice.weighted(cycles)
        runs = dice.pick([1, 1000]) if cycle and not tables["sequence"] else 1
        energy = dice.between(0.3 * power * step * runs, 3 * power * step * runs)
        store = add(
            tables,
            "stores",
            "ST",
            place=_spelt(dice, place),
            carrier=dice.maybe(0.2, "battery"),
            energy_mwh=energy,
            charge_mw=dice.sometimes(0.9, 0.5 * power, 1.2 * power),
            discharge_mw=dice.maybe(0.85, power),
            charge_efficiency=dice.sometimes(0.6, 0.8, 0.98),
            discharge_efficiency=dice.sometimes(0.5, 0.8, 0.98),
            standing_loss=dice.sometimes(0.35, 0.001 / step / runs, 0.05 / step / runs),
            inflow_mw=dice.sometimes(0.25, 1, 1.3 * power),
            min_fill=dice.sometimes(0.15, 0.05, 0.25),
            max_fill=dice.sometimes(0.15, 0.75, 0.95),
            min_mwh=dice.sometimes(0.1, 0.05 * energy, 0.25 * energy),
            max_mwh=dice.sometimes(0.12, 0.6 * energy, energy),
            initial_mwh=dice.sometimes(0.3, 0.3 * energy, 0.6 * energy),
            cycle=cycle,
            cost_per_mwh=dice.sometimes(0.3, 0.2, 4),
            charge_cost_per_mwh=dice.sometimes(0.2, 0.2, 3),
            spill_cost_per_mwh=dice.sometimes(0.2, 0.2, 5),
            holding_cost_per_mwh_h=dice.sometimes(0.2, 0.01 / step / runs, 0.5 / step / runs),
            co2_t_per_mwh=dice.sometimes(0.15, -0.1, 0.3),
            **_reactive_range(dice, place, ac),
            **draw_units(dice),
        )
        if dice.chance(0.4):
            size = dice.between(0.2 * energy, energy)
            add(tables, "reservoirs", "R", store=store["name"], energy_mwh=size, **draw_units(dice))


def draw_upratings(dice, tables):
    rated = [line for line in tables["lines"] if line["rating_mva"]]
    for _ in range(dice.weighted({1: 4, 2: 1}) if rated else 0):
        line, size = dice.pick(rated), dice.between(5, 30)
        add(tables, "upratings", "U", line=line["name"], rating_mva=size, **draw_units(dice))
        if dice.chance(0.15):
            line["rating_mva"] = 0
