"""Draw the power, gas and heat networks of a case, as {table: [row, ...]}. An empty cell is None.

Loads are tens of MW, and limits are of the same size, so that they often bind. Cheap supply stands at the first bus
or node. `backup` is the chance that a load has a dear source beside it, which keeps most cases feasible.
"""


def add(tables, table, prefix, /, **cells):
    """Append a row, named by its number, and return it."""
    row = {"name": f"{prefix}{len(tables[table]) + 1}", **cells}
    tables[table].append(row)
    return row


def names(tables, table):
    return [row["name"] for row in tables[table]]


def _connections(dice, places):
    """A tree that may leave islands, and perhaps a loop or a parallel row. Each pair is in the places' order."""
    pairs = [(dice.pick(places[:number]), places[number]) for number in range(1, len(places)) if dice.chance(0.93)]
    for chance in (0.5, 0.15) if len(places) > 1 else ():
        if dice.chance(chance):
            pairs.append(tuple(sorted(dice.shuffled(places)[:2])))
    return pairs


def draw_units(dice):
    return {"existing": dice.weighted({None: 80, 2: 17, 0: 3})}


def draw_running_cost(dice, low, high):
    return {
        "cost_per_mwh": dice.between(low, high),
        "cost_per_h": dice.sometimes(0.15, 5, 80),
        "cost_per_mw2h": dice.sometimes(0.12, 0.01, 0.2),
    }


def draw_power(dice, tables, model, backup):
    ac = model == "linear-ac"
    for _ in range(dice.weighted({1: 8, 2: 37, 3: 40, 4: 15})):
        add(
            tables,
            "buses",
            "b",
            v_min_pu=dice.sometimes(0.4 * ac, 0.92, 0.98),
            v_max_pu=dice.sometimes(0.4 * ac, 1.02, 1.08),
            angle_max_deg=dice.maybe(0.06, dice.pick([0, dice.between(1, 8)])),
            shunt_mw=dice.sometimes(0.14, -1, 2),
            shunt_mvar=dice.sometimes(0.2 * ac, -6, 8),
        )
    buses = names(tables, "buses")
    for ends in _connections(dice, buses):
        if dice.chance(0.15):
            _draw_link(dice, tables, ends, ac)
        else:
            _draw_line(dice, tables, dice.shuffled(ends), ac)
    # Where the cheap plant is paid to run, burning power pays.
    _draw_generator(
        dice, tables, buses[0], ac, dice.weighted({(8, 25): 96, (-15, -2): 4}), p_max_mw=dice.sometimes(0.8, 60, 220)
    )
    for bus in [buses[-1], *(bus for bus in buses[:-1] if dice.chance(0.35))]:
        load = _draw_load(dice, tables, bus, ac)
        if dice.chance(backup):
            most = dice.sometimes(0.75, 1.6 * load["p_mw"], 2.5 * load["p_mw"])
            _draw_generator(dice, tables, bus, ac, (35, 90), p_max_mw=most)
    if dice.chance(0.25):
        add(tables, "generators", "G", bus=dice.pick(buses), carrier="wind", p_max_mw=dice.between(15, 70))
    if dice.chance(0.08):
        add(tables, "loads", "D", bus=dice.pick(tables["loads"])["bus"], p_mw=dice.between(-10, -2))
    if dice.chance(0.1):
        least = dice.between(-120, -10)
        limits = {"p_min_mw": least, "p_max_mw": dice.pick([0, 0, least / 10]), "q_min_mvar": 0, "q_max_mvar": 0}
        add(tables, "generators", "G", bus=dice.pick(buses), cost_per_mwh=dice.between(30, 120), **limits)


def _draw_line(dice, tables, ends, ac):
    rating, angle = dice.sometimes(0.8, 15, 90), dice.between(1, 5)
    line = add(
        tables,
        "lines",
        "L",
        from_bus=ends[0],
        to_bus=ends[1],
        r_pu=dice.sometimes(0.75, 0.005, 0.05),
        x_pu=dice.between(0.05, 0.3),
        b_pu=dice.sometimes(0.35 * ac, 0.01, 0.06),
        tap=dice.sometimes(0.12, 0.96, 1.04),
        shift_deg=dice.sometimes(0.08, -2, 2),
        rating_mva=rating,
        emergency_mva=dice.sometimes(0.3, rating or 40, 1.4 * (rating or 60)),
        angle_min_deg=dice.maybe(0.12, -angle),
        angle_max_deg=dice.maybe(0.12, angle),
        switchable=dice.maybe(0.5, 1),
        **draw_units(dice),
    )
    if dice.chance(0.08):
        add(tables, "shifters", "PS", line=line["name"], max_deg=dice.between(1, 10), **draw_units(dice))


def _draw_link(dice, tables, ends, ac):
    two_way, most = dice.chance(0.6), dice.sometimes(0.8, 15, 70)
    start, end = dice.shuffled(ends) if two_way else ends
    reactive = {
        f"q_{side}_{limit}_mvar": dice.sometimes(0.6 * ac, 5 * sign, 25 * sign)
        for side in ("from", "to")
        for limit, sign in (("min", -1), ("max", 1))
    }
    add(
        tables,
        "links",
        "K",
        from_bus=start,
        to_bus=end,
        p_min_mw=dice.sometimes(0.8, -70, -15) if two_way else dice.pick([0, 0, 0, 2]),
        p_max_mw=most,
        loss_mw=dice.sometimes(0.2, 0.1, 1),
        loss_fraction=dice.sometimes(0.5, 0.01, 0.06),
        cost_per_mwh=dice.sometimes(0.25, 0.5, 4),
        **reactive,
        **draw_units(dice),
    )


def _draw_generator(dice, tables, bus, ac, prices, p_max_mw):
    generator = add(
        tables,
        "generators",
        "G",
        bus=bus,
        carrier=dice.maybe(0.2, "coal"),
        p_min_mw=dice.sometimes(0.15, 2, dice.pick([10, 10, 35])),
        p_max_mw=p_max_mw,
        q_min_mvar=dice.sometimes(0.5 * ac, -50, -15),
        q_max_mvar=dice.sometimes(0.5 * ac, 20, 70),
        co2_t_per_mwh=dice.sometimes(0.6, 0.6, 1) if prices[0] < 30 else dice.sometimes(0.3, 0.05, 0.4),
        covers_losses=dice.maybe(0.12, 1),
        largest_unit_mw=dice.sometimes(0.15, 10, 50),
        **draw_running_cost(dice, *prices),
        **draw_units(dice),
    )
    if dice.chance(0.1):
        output, cost, slope = 0, dice.between(0, 40), 0
        for _ in range(dice.pick([2, 3])):
            add(tables, "cost_points", "C", generator=generator["name"], p_mw=output, cost_per_h=cost)
            step, slope = dice.between(15, 50), slope + dice.between(1, 12)
            output, cost = output + step, cost + step * slope


def _draw_load(dice, tables, bus, ac):
    demand, bid = dice.between(25, 80), {}
    if dice.chance(0.12):
        bid = {
            "bid_per_mwh": dice.between(25, 110),
            "bid_slope": dice.sometimes(0.5, 0.1, 1),
            "p_min_mw": dice.sometimes(0.5, 5, 20),
        }
    return add(tables, "loads", "D", bus=bus, p_mw=demand, q_mvar=dice.sometimes(0.6 if ac else 0.1, -5, 20), **bid)


def draw_gas(dice, tables, backup):
    for _ in range(dice.weighted({1: 15, 2: 50, 3: 35})):
        add(tables, "nodes", "n", p_min_bar=dice.sometimes(0.7, 20, 42), p_max_bar=dice.sometimes(0.75, 48, 70))
    nodes = names(tables, "nodes")
    for ends in _connections(dice, nodes):
        dice.weighted({draw_pipe: 6, _draw_compressor: 2, _draw_valve: 2})(dice, tables, ends)
    draw_well(dice, tables, nodes[0], dice.weighted({(3, 10): 97, (-5, -1): 3}), max_mw=dice.sometimes(0.75, 80, 300))
    for node in [nodes[-1], *(node for node in nodes[:-1] if dice.chance(0.3))]:
        demand = add(tables, "gas_loads", "GD", node=node, demand_mw=dice.between(30, 110))["demand_mw"]
        if dice.chance(backup):
            draw_well(dice, tables, node, (15, 40), max_mw=dice.sometimes(0.75, 1.6 * demand, 2.5 * demand))
    if dice.chance(0.08):
        add(tables, "gas_loads", "GD", node=nodes[-1], demand_mw=dice.between(-10, -2))
    if dice.chance(0.08):
        add(tables, "wells", "W", node=dice.pick(nodes), min_mw=dice.between(-150, -10), max_mw=0, cost_per_mwh=14)
    for generator in tables["generators"]:
        if generator.get("carrier") is None and (generator.get("p_min_mw") or 0) >= 0 and dice.chance(0.5):
            generator.update(gas_node=dice.pick(nodes), efficiency=dice.between(0.35, 0.6))
            generator["cost_per_mwh"] = dice.between(0, 4)


def _gas_link(dice, ends, direction):
    start, end = dice.shuffled(ends) if direction == "either" else ends
    least = dice.weighted({None: 85, dice.between(-40, -10): 10, dice.between(1, 6): 5 * (start == ends[0])})
    flow = {"max_flow_mw": dice.sometimes(0.4, 25, 120), "min_flow_mw": least}
    return {"from_node": start, "to_node": end, "direction": direction, **flow, **draw_units(dice)}


def draw_pipe(dice, tables, ends):
    size = {"k_mw_per_bar": dice.between(0.6, 3.5)}
    if dice.chance(0.15):
        size = {"length_km": dice.between(30, 120), "diameter_mm": dice.between(150, 280)}
    add(tables, "pipes", "P", **_gas_link(dice, ends, dice.weighted({"either": 4, "forward": 1})), **size)


def _draw_compressor(dice, tables, ends):
    add(
        tables,
        "compressors",
        "CS",
        ratio_min=dice.sometimes(0.25, 1.02, 1.15),
        ratio_max=dice.sometimes(0.7, 1.2, 1.8),
        fuel_fraction=dice.sometimes(0.6, 0.005, 0.04),
        **_gas_link(dice, ends, dice.pick(["forward", "either", "bypass"])),
    )


def _draw_valve(dice, tables, ends):
    link, ratios = _gas_link(dice, ends, dice.pick(["either", "forward", "bypass"])), {}
    if dice.chance(0.5):
        ratios = {"ratio_min": dice.pick([0, 0.1]), "ratio_max": dice.between(0.25, 0.9)}
        outlet = next(node for node in tables["nodes"] if node["name"] == ends[1])
        outlet["p_min_bar"] = dice.between(8, 16)
    add(tables, "valves", "V", can_close=dice.maybe(0.3, 0), **link, **ratios)


def draw_well(dice, tables, node, prices, max_mw):
    limits = {"min_mw": dice.sometimes(0.1, 2, 10), "max_mw": max_mw}
    co2 = dice.sometimes(0.25, 0.15, 0.25)
    add(
        tables,
        "wells",
        "W",
        node=node,
        co2_t_per_mwh=co2,
        **limits,
        **draw_running_cost(dice, *prices),
        **draw_units(dice),
    )


def draw_heat(dice, tables):
    bus = dice.pick(tables["loads"])["bus"]
    add(tables, "heat_loads", "H", bus=bus, demand_mw=dice.between(5, 25))
    electric = {"efficiency": dice.sometimes(0.8, 0.9, 3.5), "max_mw": dice.sometimes(0.6, 15, 50)}
    add(tables, "heaters", "HP", bus=bus, **electric, **draw_units(dice))
    if tables["nodes"] and dice.chance(0.8):
        add(
            tables,
            "heaters",
            "HP",
            bus=bus,
            gas_node=dice.pick(names(tables, "nodes")),
            efficiency=dice.between(0.7, 0.95),
            max_mw=dice.sometimes(0.6, 10, 50),
            co2_t_per_mwh=dice.sometimes(0.4, 0.2, 0.3),
            **draw_units(dice),
        )
