"""Check a result's balances, limits and costs from its flows alone, with none of coplan's own arithmetic."""

import networkx as nx
import numpy as np

from coplan.case.schema import CARRIERS, COMMITTABLE, COMPONENTS, EMITTERS, GAS_BRANCHES, PLANTS, TABLES

from .inputs import CONVERTER_OUTPUTS, Inputs, periods_in, with_the_one_before
from .pipes import mwh_per_bar
from .plans import investment_cost, plan_of, present_worth, units_in_service
from .trial import Failure

_SLACK = 1e-4
"""In MW, bar or degrees: a millionth of a usual flow."""
_NONLINEAR_SLACK = 5e-3
_SNAPSHOT = ("year", "level", "scenario")
_STORE_COSTS = {
    "store_discharge_mw": "cost_per_mwh",
    "store_charge_mw": "charge_cost_per_mwh",
    "store_spill_mw": "spill_cost_per_mwh",
    "store_mwh": "holding_cost_per_mwh_h",
}


class Accounts(Inputs):
    """A result's data and operation, as arrays that broadcast over year, level, scenario and row."""

    def __init__(self, result, operation=None):
        super().__init__(result.case, result.scenarios)
        self.result, self.settings = result, result.settings
        self.operation = result.operation if operation is None else operation
        is_linear = operation is None and self.settings["form"] == "milp"
        self.slack = _SLACK if is_linear else _NONLINEAR_SLACK

    def flow(self, table, name, absent=0.0, operation=None):
        """The output `name`, over the rows of `table`."""
        rows, operation = getattr(self.case, table).index, self.operation if operation is None else operation
        if name not in operation:
            return np.full((*self.shape, len(rows)), absent)
        values = operation[name].sel({TABLES[table].dim: list(rows)})
        return values.transpose(*_SNAPSHOT, ..., missing_dims="ignore").to_numpy().reshape(*self.shape, len(rows))

    def rate(self, name):
        """An output that has one value in each snapshot."""
        if name not in self.operation:
            return np.zeros(self.shape)
        return self.operation[name].transpose(*_SNAPSHOT, missing_dims="ignore").to_numpy().reshape(self.shape)

    def units(self, table):
        units = units_in_service(self.case, plan_of(self.result), table)[:, None, None] * np.ones((*self.shape, 1))
        return units * (1 - self.flow("lines", "line_open").round()) if table == "lines" else units

    def running(self, table):
        """The units in service that are not switched off. The exact check keeps those of the linear operation."""
        on = self.flow(table, f"{TABLES[table].dim}_on", np.nan, self.result.operation)
        return np.where(self.is_set(table, "committable"), on, self.units(table))

    def switches(self, table):
        """The starts and the stops."""
        names = (f"{TABLES[table].dim}_{kind}" for kind in ("starts", "stops"))
        return [np.nan_to_num(self.flow(table, name, operation=self.result.operation)) for name in names]

    def in_service(self, table):
        return (self.units(table) > 0) | self.is_set(table, "continuous")

    def of_all_units(self, table, limit):
        """One unit's limit, for those that run. NaN is no limit."""
        running = self.running(table)
        return np.where((running > self.slack) | self.is_set(table, "continuous"), limit, 0.0) * running

    @property
    def hours(self):
        """Of each snapshot, discounted, if its scenario comes true."""
        return present_worth(self.case)[:, None, None] * self.by_level("hours")[..., 0] * np.ones(self.shape)

    @property
    def snapshot_costs(self):
        return (
            sum(self.rate(f"{kind}_cost_per_h") for kind in ("operating", "lost_load", "loss", "outage")) * self.hours
        )

    @property
    def scenario_costs(self):
        return self.snapshot_costs.sum(axis=(0, 1))

    @property
    def scenario_weights(self):
        """Probabilities, of which `risk_weight` moves to the dearest scenarios. Equally dear ones share alike."""
        probability, costs = self.result.scenarios.probability.to_numpy(), self.scenario_costs
        same = np.isclose(costs[:, None], costs, rtol=1e-9, atol=0)
        dearer, tail = ((costs[:, None] < costs) & ~same) @ probability, 1 - self.settings["risk_level"]
        in_tail = probability * ((tail - dearer) / (same @ probability)).clip(0, 1) / tail
        return probability + self.settings["risk_weight"] * (in_tail - probability)

    def expect_within(self, what, table, found, low, high, slack=None):
        found, low, high = np.broadcast_arrays(found, low, high)
        slack = slack or self.slack
        if (wrong := (found < low - slack) | (found > high + slack)).any():
            at = tuple(np.argwhere(wrong)[0])
            row = f" of {getattr(self.case, table).index[at[-1]]}" if table else ""
            raise Failure(f"{what}{row}: {found[at]:,.10g} against {low[at]:,.10g} to {high[at]:,.10g}")


def energy_is_conserved(trial, dice):
    check_balances(Accounts(trial.needs_a_plan()))


def check_balances(books):
    for carrier, where in CARRIERS.items():
        firm, demand, dim = books.firm_demand(carrier), books.demand(carrier), TABLES[where.table].dim
        unserved = books.flow(where.table, where.unserved)
        books.expect_within("unserved", where.table, unserved, 0, firm.clip(min=0))
        books.expect_within("demand", where.table, books.flow(where.table, f"{dim}_mw") + unserved, firm, demand)
    heat = _at(books, "heaters", "bus", books.flow("heaters", "heater_mw"))
    books.expect_within("heat balance", "buses", heat + _left(books, "heat"), 0, 0)
    supplied = _at(books, "sources", "point", books.flow("sources", "source_mw"))
    books.expect_within("balance", "points", supplied + _left(books, "other"), 0, 0)
    books.expect_within("gas balance", "nodes", _gas_surplus(books), 0, 0)
    if books.settings["linepack"]:
        _check_linepack(books)
    books.expect_within("loss", "lines", books.flow("lines", "line_loss_mw"), 0, np.inf)
    surplus, shunts = _power_surplus(books), books.column("buses", "shunt_mw")
    shunts = shunts * books.flow("buses", "voltage_pu", absent=1.0) ** 2
    surely, perhaps = _energised(books)
    drawn = np.where(surely | (perhaps & (abs(surplus) > books.slack)), shunts, 0.0)
    books.expect_within("power balance", "buses", surplus, drawn, drawn)


def _check_linepack(books):
    """Each pipe holds what its pressures say, and gains what enters less what leaves, all round each period."""
    inflow, outflow, mean, held = (
        books.flow("pipes", f"pipe_{name}") for name in ("inflow_mw", "outflow_mw", "mw", "linepack_mwh")
    )
    books.expect_within("the mean flow", "pipes", mean, (inflow + outflow) / 2, (inflow + outflow) / 2)
    ends = books.places("pipes", "from_node") + books.places("pipes", "to_node")
    size, step = books.units("pipes") * mwh_per_bar(books.case).fillna(0).to_numpy(), books.by_level("step_hours")
    expected = size * (books.flow("nodes", "pressure_bar") @ ends.T) / 2
    books.expect_within("linepack", "pipes", held, expected, expected, books.slack * max(size.max(), 1))
    gain, slack = (inflow - outflow) * step, books.slack * max(step.max(), 1)
    for name, levels in periods_in(books.case).items():
        for earlier, level in with_the_one_before(levels):
            rise = held[:, level] - held[:, earlier]
            books.expect_within(f"the gain in level {level}", "pipes", gain[:, level], rise, rise, slack)
        books.expect_within(f"the gain over {name}", "pipes", gain[:, levels].sum(axis=1), 0, 0, slack)


def _at(books, table, column, amount):
    return amount @ books.places(table, column)


def _left(books, carrier):
    """What the stores and converters give at each of a carrier's places, less what its loads are served."""
    where, taken = CARRIERS[carrier], books.flow("converters", "converter_mw")
    left = books.flow("stores", "store_mw") @ books.places_of(carrier, "stores", "place")
    left -= taken @ books.places_of(carrier, "converters", "input")
    for place, efficiency in CONVERTER_OUTPUTS.items():
        left += taken * books.varied("converters", efficiency, 0.0) @ books.places_of(carrier, "converters", place)
    return left - _at(books, where.table, where.place, books.flow(where.table, f"{TABLES[where.table].dim}_mw"))


def _power_surplus(books):
    """What is left at each bus for its shunt."""
    surplus = _at(books, "generators", "bus", books.flow("generators", "generator_mw")) + _left(books, "power")
    electric = books.case.heaters.gas_node.to_numpy() == ""
    taken = books.flow("heaters", "heater_mw") / books.varied("heaters", "efficiency") * electric
    surplus -= _at(books, "heaters", "bus", taken)

    flow, loss = books.flow("lines", "line_mw"), books.flow("lines", "line_loss_mw")
    # Plain DC flow prices losses, but does not draw them.
    loss = loss * (books.settings["power"] != "dc" or "voltage_pu" in books.operation)
    surplus += _at(books, "lines", "to_bus", flow - loss / 2) - _at(books, "lines", "from_bus", flow + loss / 2)

    flow, kept = books.flow("links", "link_mw"), 1 - books.column("links", "loss_fraction")
    forward, backward = flow.clip(min=0), (-flow).clip(min=0)
    arriving = forward * kept - backward - books.units("links") * books.column("links", "loss_mw")
    return (
        surplus + _at(books, "links", "to_bus", arriving) + _at(books, "links", "from_bus", backward * kept - forward)
    )


def _energised(books):
    """The buses that lines join to a plant that can run, and those that they join to anything that could inject."""
    running = (books.running("generators") > books.slack) & ~(books.unit_range("generators")[1] <= 0)
    others = _at(books, "generators", "bus", books.in_service("generators"))
    others += _at(books, "loads", "bus", books.column("loads", "p_mw") < 0)
    others += sum(_at(books, "links", end, books.in_service("links")) for end in ("from_bus", "to_bus"))
    for table, column in (("stores", "place"), *(("converters", own) for own in ("input", *CONVERTER_OUTPUTS))):
        others += books.in_service(table) @ books.places_of("power", table, column)
    sources = np.array([_at(books, "generators", "bus", running) > 0, others > 0])
    start, end = (books.case.buses.index.get_indexer(books.case.lines[own]) for own in ("from_bus", "to_bus"))
    closed = books.units("lines") > 0
    for snapshot in np.ndindex(books.shape):
        graph = nx.Graph(list(zip(start[closed[snapshot]], end[closed[snapshot]], strict=True)))
        for island in map(list, nx.connected_components(graph)):
            for reached in sources:
                reached[snapshot][island] = reached[snapshot][island].any()
    return sources


def _gas_surplus(books):
    surplus = _at(books, "wells", "node", books.flow("wells", "well_mw")) + _left(books, "gas")
    for table in ("generators", "heaters"):
        fuel = books.flow(table, EMITTERS[table]) / books.varied(table, "efficiency", 1.0)
        surplus -= _at(books, table, "gas_node", fuel)
    for table in GAS_BRANCHES:
        inflow = outflow = books.flow(table, f"{TABLES[table].dim}_mw")
        if table == "pipes" and books.settings["linepack"]:
            inflow, outflow = (books.flow(table, f"pipe_{way}flow_mw") for way in ("in", "out"))
        surplus += _at(books, table, "to_node", outflow) - _at(books, table, "from_node", inflow)
    fuel = books.flow("compressors", "compressor_mw") * books.column("compressors", "fuel_fraction")
    compresses_back = books.case.compressors.direction.to_numpy() == "either"
    surplus -= _at(books, "compressors", "from_node", fuel.clip(min=0))
    return surplus - _at(books, "compressors", "to_node", (-fuel).clip(min=0) * compresses_back)


def limits_hold(trial, dice):
    books = Accounts(trial.needs_a_plan())
    for table in (*PLANTS, "links", "lines", *GAS_BRANCHES):
        name, limits = COMPONENTS[table].flow, _line_range(books) if table == "lines" else books.unit_range(table)
        books.expect_within(name, table, books.flow(table, name), *(books.of_all_units(table, own) for own in limits))
    for table, name, low, high in (
        ("buses", "voltage_pu", "v_min_pu", "v_max_pu"),
        ("nodes", "pressure_bar", "p_min_bar", "p_max_bar"),
    ):
        books.expect_within(
            name, table, books.flow(table, name, np.nan), *(books.column(table, c) for c in (low, high))
        )
    angle, most = books.flow("buses", "angle_deg", np.nan), books.column("buses", "angle_max_deg")
    books.expect_within("angle_deg", "buses", angle, -most, most)
    across = angle @ (books.places("lines", "from_bus") - books.places("lines", "to_bus")).T
    limits = books.column("lines", "angle_min_deg"), books.column("lines", "angle_max_deg")
    books.expect_within("angle", "lines", np.where(books.units("lines") > 0, across, np.nan), *limits)
    for carrier, where in CARRIERS.items():
        if f"{carrier}_per_mwh" not in books.case.lost_load:
            books.expect_within("unpriced lost load", where.table, books.flow(where.table, where.unserved), 0, 0)
    expected_hours = books.by_level("hours")[..., 0] * books.result.scenarios.probability.to_numpy()
    cap = books.case.carbon.get("cap_t", np.inf) * np.ravel(books.by_year("carbon_cap"))
    if books.result.is_over_draws:
        return  # The cap holds for all the draws together.
    books.expect_within("CO2", "", (_co2(books) * expected_hours).sum(axis=(1, 2)), -np.inf, cap, slack=1.0)


def _line_range(books):
    added = books.units("upratings") * books.column("upratings", "rating_mva") @ books.places("upratings", "line")
    rating = (books.column("lines", "rating_mva") + added) * books.profile_factor("lines", "rating_mva")
    return -rating, rating


def _co2(books):
    return sum(books.flow(table, name) @ books.column(table, "co2_t_per_mwh") for table, name in EMITTERS.items())


def costs_add_up(trial, dice):
    """Under `objective = investment` the operation shown is not the one that was costed, so only the builds count."""
    trial = trial.every_draw
    result = trial.needs_a_plan()
    books, investment = Accounts(result), investment_cost(trial.case, plan_of(result))
    trial.expect_equal("investment_cost", result.costs.investment_cost, investment)
    if result.settings["objective"] != "total":
        return
    trial.expect_equal("total_cost", result.total_cost, investment + books.scenario_weights @ books.scenario_costs)
    lost = sum(
        books.flow(where.table, where.unserved).sum(axis=-1) * trial.case.lost_load.get(f"{carrier}_per_mwh", 0.0)
        for carrier, where in CARRIERS.items()
    )
    losses = books.flow("lines", "line_loss_mw").sum(axis=-1) * result.settings["loss_price"]
    linear, squares = _operating_cost_per_h(books)
    # Tangents understate a square, but never below zero.
    rates = {"lost_load": (lost, lost), "loss": (losses, losses), "operating": (linear, linear + squares)}
    for kind, limits in rates.items():
        books.expect_within(f"{kind}_cost_per_h", "", books.rate(f"{kind}_cost_per_h"), *limits, 100 * books.slack)


def _operating_cost_per_h(books):
    """Its linear part, and its squares."""
    offers, case = books.by_year("power_price") * books.by_level("offer_factor"), books.case
    linear = [books.flow("links", "link_mw") * books.varied("links", "cost_per_mwh")]
    linear.append(_co2(books)[..., None] * case.carbon.get("price_per_t", 0.0) * books.by_year("carbon_price"))
    squares = []
    for table in COMMITTABLE:
        factor = {"generators": offers, "wells": books.by_year("gas_price")}.get(table, 1.0)
        output, units = books.flow(table, EMITTERS[table]), books.running(table)
        linear.append(units * books.varied(table, "cost_per_h") + output * books.varied(table, "cost_per_mwh") * factor)
        squares.append(output**2 / np.where(units > 0, units, 1) * books.column(table, "cost_per_mw2h"))
        for count, column in zip(books.switches(table), ("start_cost", "stop_cost"), strict=True):
            linear.append(count * books.varied(table, column) / books.by_level("step_hours"))
    linear += [books.flow("stores", name) * books.varied("stores", column) for name, column in _STORE_COSTS.items()]
    for name, points in case.cost_points.sort_values("p_mw").groupby("generator"):
        row, (mw, cost) = [case.generators.index.get_loc(name)], points[["p_mw", "cost_per_h"]].to_numpy(float).T
        output, units = books.flow("generators", "generator_mw")[..., row], books.running("generators")[..., row]
        pieces = units * cost[:-1] + (output - units * mw[:-1]) * np.diff(cost) / np.diff(mw)
        linear.append(pieces.max(axis=-1, keepdims=True) * offers)
    # A bidding load's cost is the worth of what it forgoes.
    most, bought = books.demand("power"), books.flow("loads", "load_mw") + books.flow("loads", "load_unserved_mw")
    bid = books.column("loads", "bid_per_mwh", 0.0) * books.by_year("power_price") * books.by_level("bid_factor")
    half_slope = books.column("loads", "bid_slope") / 2
    linear.append(bid * (most - bought) - half_slope * most**2)
    squares.append(half_slope * bought**2)
    return (sum(part.sum(axis=-1) for part in parts) for parts in (linear, squares))
