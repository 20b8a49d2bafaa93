"""Draw other gases, converted pipes, linepack, and how long outages last."""

from coplan.case.schema import NATURAL_GAS

from .networks import add, draw_pipe, draw_well


def draw_features(dice):
    """Each needs so much else that it would seldom meet the others by chance."""
    chances = {"linepack": 0.13, "gases": 0.1, "durations": 0.05}
    features = {name for name, chance in chances.items() if dice.chance(chance)}
    return features | {name for name in chances if features and dice.chance(0.2)}


def draw_other_gas(dice, tables, backup):
    """Two nodes of another gas. A cheap well at one may have no pipe to the load at the other."""
    if not tables["pipes"]:
        _draw_a_pipe(dice, tables)
    gas = dice.pick(["hydrogen", "biogas"])
    for name in (gas, NATURAL_GAS):
        if name == "biogas" or dice.chance(0.25):
            mass = dice.between(2, 3) if name == "hydrogen" else dice.between(16, 26)
            cells = {"compressibility": dice.sometimes(0.6, 0.8, 1.05), "temperature_k": dice.sometimes(0.5, 275, 300)}
            heat = round(dice.between(240, 300) / mass if name == "hydrogen" else dice.between(25, 50), 2)
            add(tables, "gases", "", name=name, heating_value_mj_per_kg=heat, molar_mass_g_per_mol=mass, **cells)
    ends = [
        add(tables, "nodes", "n", gas=gas, p_min_bar=dice.sometimes(0.7, 20, 42), p_max_bar=dice.between(48, 70))
        for _ in range(2)
    ]
    start, end = (node["name"] for node in ends)
    draw_well(dice, tables, start, (3, 12), max_mw=dice.sometimes(0.75, 80, 300))
    demand = add(tables, "gas_loads", "GD", node=end, demand_mw=dice.between(30, 130))["demand_mw"]
    if dice.chance(max(backup, 0.8)):
        draw_well(dice, tables, end, (20, 60), max_mw=dice.sometimes(0.75, 1.6 * demand, 2.5 * demand))
    if dice.chance(0.3):
        draw_pipe(dice, tables, (start, end))


def _draw_a_pipe(dice, tables):
    """From the cheap well, which moves to a node of its own."""
    node = add(tables, "nodes", "n", p_min_bar=dice.sometimes(0.7, 20, 42), p_max_bar=dice.between(48, 70))["name"]
    well = tables["wells"][0]
    draw_pipe(dice, tables, (node, well["node"]))
    well["node"] = node


def draw_conversions(dice, tables, draw_investment):
    """Returns the candidates. Together they may offer more units than there are to convert."""
    other = [node["name"] for node in tables["nodes"] if node.get("gas")]
    old = [pipe for pipe in tables["pipes"] if pipe["from_node"] not in other and pipe["existing"] != 0]
    if not old:
        return []
    source, candidates = dice.pick(old), []
    if dice.chance(0.4):
        source["existing"] = 2
    for number in range(dice.weighted({1: 4, 2: 1})):
        draw_pipe(dice, tables, other)
        pipe = tables["pipes"][-1]
        if dice.chance(0.75):
            pipe.update(k_mw_per_bar=None, length_km=None, diameter_mm=None)
        earliest = dice.maybe(0.8 if number else 0.3, tables["years"][-1]["name"]) if tables["years"] else None
        most = 1 if number else dice.weighted({1: 3, 2: 1})
        pipe.update(converts=source["name"], existing=0, max_new=most, earliest_year=earliest, **draw_investment(dice))
        candidates.append(("pipes", pipe))
    return candidates


def convert_only_what_is_there(tables):
    for source in tables["pipes"]:
        if any(pipe.get("converts") == source["name"] for pipe in tables["pipes"]):
            source["start_year"] = None


def prepare_for_linepack(dice, tables):
    """A pipe, and a cheap well that falls short at the peak."""
    if not tables["pipes"]:
        _draw_a_pipe(dice, tables)
    for node in tables["nodes"]:
        node["p_max_bar"] = node["p_max_bar"] or dice.between(48, 70)
    if dice.chance(0.7):
        demand = tables["gas_loads"][0]["demand_mw"]
        tables["wells"][0]["max_mw"] = dice.between(0.7 * demand, 1.1 * demand)


def draw_linepack(dice, tables, settings):
    """A few bar hold what a load takes in a step. Drops the settings that linepack refuses."""
    step = max((row.get("step_hours") or 1 for row in tables["levels"]), default=1)
    for pipe in tables["pipes"]:
        follows = pipe.get("length_km") or pipe.get("converts")
        size = dice.weighted({dice.magnitude(0.1 * step, 8 * step): 19, 0: 1})
        pipe["linepack_mwh_per_bar"] = dice.maybe(0.25 if follows else 1, size)
    for name in ("switching", "max_open", "all_draws"):
        settings.pop(name, None)
    settings.update(linepack=True, gas="weymouth")


def draw_durations(dice, tables):
    """About a step, which is what stores and pipes are sized by. An event's rows last alike."""
    step, hours = max((row.get("step_hours") or 1 for row in tables["levels"]), default=1), {}
    for row in tables["contingencies"]:
        own = dice.maybe(0.85, dice.magnitude(0.2 * step, 5 * step))
        row["duration_hours"] = hours.setdefault(row["event"] or row["name"], own)
