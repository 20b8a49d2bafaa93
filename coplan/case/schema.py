"""Every table and column of a case, declared once. Checks, readers and the reference page come from here."""

from dataclasses import dataclass
from typing import Any

from coplan.case.fields import Field, choice, count, number, reference
from coplan.case.ports import Port, branch

FORMAT = 1
HOURS_PER_YEAR = 8760.0
WIND = "wind"

POSITIVE: dict[str, Any] = {"low": 0, "above_low": True}


@dataclass(frozen=True)
class Table:
    """A table of the case. `dim` labels its rows in models and results."""

    name: str
    dim: str
    meaning: str
    columns: tuple[Field, ...]
    ordered: tuple[tuple[str, str], ...] = ()
    """Pairs of columns in which the first may not exceed the second."""
    ports: tuple[Port, ...] = ()
    """A table with ports is a component: a plant, a branch or a load."""
    equations: str = ""
    """The name of its file in `model/components` and in `physics/components`, if that is not the table's."""
    in_n_minus_1: bool = False
    """Whether `security = all` fails each of its rows."""

    @property
    def fields(self) -> dict[str, Field]:
        """The columns by name, `name` first."""
        name = Field("name", "name", "Unique within the table.", required=True)
        return {field.name: field for field in (name, *self.columns)}


_UNITS = (
    count("existing", "Identical units in service.", 1, high=10_000),
    count("max_new", "How many more may be built.", 0, high=10_000),
    number("annual_cost", "$/year", "Cost of each new unit.", 0, low=0),
    number("capital_cost", "$", "Its cost at once, in place of `annual_cost`.", low=0),
    number("lifetime_years", "year", "How long a new unit serves; needed with `capital_cost`.", low=1),
    number("earliest_year", "year", "None is built before it."),
    number("retire_year", "year", "From it on, the existing units are gone."),
)
_PLACE = (
    number("lon", "degree", "Longitude, or any x coordinate."),
    number("lat", "degree", "Latitude, or any y coordinate."),
)
_RUNNING_COST = (
    number("cost_per_h", "$/h", "Cost of a unit while it is in service.", 0),
    number("cost_per_mwh", "$/MWh", "Linear cost of output.", 0),
    number("cost_per_mw2h", "$/MW²h", "Quadratic cost of one unit's output: half the slope of its offer.", 0, low=0),
)
_CO2 = number("co2_t_per_mwh", "t/MWh", "CO2 for each MWh of its output.", 0, low=0)
_BUS = reference("bus", "buses", "Where it connects.")
_NODE = reference("node", "nodes", "Where it connects.")
_GAS_ENDS = (
    reference("from_node", "nodes", "Start; flow away from it is positive."),
    reference("to_node", "nodes", "End."),
)
_GAS_FLOW = (
    number("max_flow_mw", "MW", "Most gas through one unit, either way. Empty: no limit.", low=0),
    number("min_flow_mw", "MW", "Least flow through one unit; negative limits the reverse flow."),
)
_ASSET = (
    Field("table", "text", "The asset's table; needed only if two tables use its name."),
    Field("asset", "name", "The name of its row there.", required=True),
)
_REVERSE = "Reverse flow: none if `forward`; at the same ratios if `either`; at equal pressures if `bypass`."

_TABLES = (
    Table(
        "buses",
        "bus",
        "Points of the power network. Heat is balanced at them too.",
        (
            number("v_min_pu", "p.u.", "Lowest voltage.", 0.9, low=0),
            number("v_max_pu", "p.u.", "Highest voltage.", 1.1, **POSITIVE),
            number("angle_max_deg", "degree", "Largest angle either way; 0 makes it the reference.", low=0),
            number("shunt_mw", "MW", "Active power that a shunt draws at 1 p.u.", 0),
            number("shunt_mvar", "Mvar", "Reactive power that a shunt injects at 1 p.u.", 0),
            number("base_kv", "kV", "Nominal voltage; used only when exporting.", **POSITIVE),
            *_PLACE,
        ),
        (("v_min_pu", "v_max_pu"),),
    ),
    Table(
        "lines",
        "line",
        "Lines and transformers, as MATPOWER's π branch.",
        (
            reference("from_bus", "buses", "Start, where the tap is; flow away from it is positive."),
            reference("to_bus", "buses", "End."),
            number("r_pu", "p.u.", "Series resistance, on `base_mva`.", 0),
            number("x_pu", "p.u.", "Series reactance; not zero.", required=True),
            number("b_pu", "p.u.", "Total charging susceptance.", 0),
            number("tap", "", "Turns ratio; 0 means 1.", 1, low=0),
            number("shift_deg", "degree", "Phase shift.", 0, low=-360, high=360),
            number("rating_mva", "MVA", "Rating of one circuit. Empty: no limit.", **POSITIVE),
            number("emergency_mva", "MVA", "Its rating after an outage. Empty: `rating_mva`.", **POSITIVE),
            number("angle_min_deg", "degree", "Least angle of `from_bus` over `to_bus`."),
            number("angle_max_deg", "degree", "Largest such angle."),
            number("length_km", "km", "Length.", low=0),
            count("switchable", "1 if its circuits may be opened, all together, where a study switches.", 0, high=1),
            *_UNITS,
        ),
        (("angle_min_deg", "angle_max_deg"), ("rating_mva", "emergency_mva")),
        ports=branch("power", "bus", "line_mw", "rating_mva"),
        in_n_minus_1=True,
    ),
    Table(
        "shifters",
        "shifter",
        "Phase shifters, whose angle is set freely in each snapshot. Each is in series with all circuits of a line.",
        (
            reference("line", "lines", "The line."),
            number("max_deg", "degree", "Largest shift of one unit, either way.", required=True, low=0, high=90),
            *_UNITS,
        ),
    ),
    Table(
        "links",
        "link",
        "DC lines, whose flow is set freely. The flow is what the sending end gives, in either direction.",
        (
            reference("from_bus", "buses", "Start; flow away from it is positive."),
            reference("to_bus", "buses", "End."),
            number("p_min_mw", "MW", "Least flow; negative allows the reverse. Empty: no limit."),
            number("p_max_mw", "MW", "Largest flow. Empty: no limit."),
            number("loss_mw", "MW", "Loss of a unit while it is in service, drawn at `to_bus`.", 0),
            number("loss_fraction", "", "The share of the flow that is lost, either way.", 0, high=1),
            number("q_from_min_mvar", "Mvar", "Least reactive power injected at `from_bus`.", 0),
            number("q_from_max_mvar", "Mvar", "Most.", 0),
            number("q_to_min_mvar", "Mvar", "Least reactive power injected at `to_bus`.", 0),
            number("q_to_max_mvar", "Mvar", "Most.", 0),
            number("cost_per_mwh", "$/MWh", "Cost of the signed flow.", 0),
            *_UNITS,
        ),
        (
            ("p_min_mw", "p_max_mw"),
            ("q_from_min_mvar", "q_from_max_mvar"),
            ("q_to_min_mvar", "q_to_max_mvar"),
        ),
        ports=(
            *branch("power", "bus", "link_mw", "p_max_mw", "p_min_mw"),
            Port("reactive", "from_bus", "out", "link_from_mvar", "q_from_min_mvar", "q_from_max_mvar"),
            Port("reactive", "to_bus", "out", "link_to_mvar", "q_to_min_mvar", "q_to_max_mvar"),
        ),
        in_n_minus_1=True,
    ),
    Table(
        "generators",
        "generator",
        "Power plants.",
        (
            _BUS,
            Field("carrier", "text", "Any word; `wind` makes the output uncertain."),
            number("p_min_mw", "MW", "Least output of a unit in service.", 0),
            number("p_max_mw", "MW", "Largest output. Empty: no limit."),
            number("q_min_mvar", "Mvar", "Least reactive output. Empty: no limit."),
            number("q_max_mvar", "Mvar", "Largest reactive output. Empty: no limit."),
            *_RUNNING_COST,
            _CO2,
            reference("gas_node", "nodes", "Set for a gas-fired unit: where it takes fuel.", required=False),
            number("efficiency", "", "Power out over gas in, for a gas-fired unit.", **POSITIVE),
            number("schedule_mw", "MW", "A unit's output under `dispatch = scheduled`; it scales as demand does."),
            count("covers_losses", "1 if it takes up losses while the others are scheduled or held.", 0, high=1),
            number("largest_unit_mw", "MW", "What one failure takes from a plant. Empty: a whole unit.", low=0),
            *_UNITS,
        ),
        (("p_min_mw", "p_max_mw"), ("q_min_mvar", "q_max_mvar")),
        ports=(
            Port("power", "bus", "out", "generator_mw", "p_min_mw", "p_max_mw"),
            Port("reactive", "bus", "out", "generator_mvar", "q_min_mvar", "q_max_mvar"),
            Port("gas", "gas_node", "in", "generator_mw", efficiency="efficiency"),
        ),
        in_n_minus_1=True,
    ),
    Table(
        "cost_points",
        "cost_point",
        "Convex piecewise-linear costs of one unit, added to a generator's other costs. The end pieces extend.",
        (
            reference("generator", "generators", "Whose curve it is; give two points or more."),
            number("p_mw", "MW", "Output.", required=True),
            number("cost_per_h", "$/h", "Cost at that output.", required=True),
        ),
    ),
    Table(
        "loads",
        "load",
        "Demand for power, at a level factor of 1.",
        (
            _BUS,
            number("p_mw", "MW", "Active demand; negative for a fixed injection.", required=True),
            number("q_mvar", "Mvar", "Reactive demand.", 0),
            number("bid_per_mwh", "$/MWh", "Set: it buys d MW, up to `p_mw`, at this price less `bid_slope` × d."),
            number("bid_slope", "$/MW²h", "How fast that price falls.", 0),
            number("p_min_mw", "MW", "What a bidding load takes at any price.", 0, low=0),
        ),
        ports=(
            Port("power", "bus", "in", "load_mw", high="p_mw"),
            Port("reactive", "bus", "in", "load_mvar", high="q_mvar"),
        ),
    ),
    Table(
        "nodes",
        "node",
        "Points of the gas network.",
        (
            number("p_min_bar", "bar", "Lowest absolute pressure.", 0, low=0),
            number("p_max_bar", "bar", "Highest absolute pressure. Empty: no limit.", **POSITIVE),
            *_PLACE,
        ),
        (("p_min_bar", "p_max_bar"),),
    ),
    Table(
        "pipes",
        "pipe",
        "Pipes, in which flow = k·√(p₁² − p₂²).",
        (
            *_GAS_ENDS,
            number("k_mw_per_bar", "MW/bar", "Weymouth constant. Empty: from length and diameter.", **POSITIVE),
            number("length_km", "km", "Length.", **POSITIVE),
            number("diameter_mm", "mm", "Inner diameter.", **POSITIVE),
            *_GAS_FLOW,
            choice("direction", "Which way gas may flow.", "either", "forward"),
            *_UNITS,
        ),
        (("min_flow_mw", "max_flow_mw"),),
        ports=branch("gas", "node", "pipe_mw", "max_flow_mw", "min_flow_mw"),
        in_n_minus_1=True,
    ),
    Table(
        "compressors",
        "compressor",
        "Compressors, which raise the pressure from `from_node` to `to_node`.",
        (
            *_GAS_ENDS,
            number("ratio_min", "", "Least outlet over inlet pressure.", 1, low=0),
            number("ratio_max", "", "Largest such ratio. Empty: no limit.", **POSITIVE),
            *_GAS_FLOW,
            choice("direction", _REVERSE, "forward", "either", "bypass"),
            number("fuel_fraction", "", "Gas burnt at the inlet, as a share of the flow.", 0, low=0, high=1),
            *_UNITS,
        ),
        (("ratio_min", "ratio_max"), ("min_flow_mw", "max_flow_mw")),
        ports=branch("gas", "node", "compressor_mw", "max_flow_mw", "min_flow_mw"),
        equations="stations",
        in_n_minus_1=True,
    ),
    Table(
        "valves",
        "valve",
        "Valves, pressure regulators (ratios below 1) and short pipes (valves that cannot close).",
        (
            *_GAS_ENDS,
            number("ratio_min", "", "Least outlet over inlet pressure, while open.", 1, low=0, high=1),
            number("ratio_max", "", "Largest such ratio.", 1, high=1, **POSITIVE),
            *_GAS_FLOW,
            choice("direction", _REVERSE, "either", "forward", "bypass"),
            count("can_close", "1 if it may be shut, parting the two pressures; else 0.", 1, high=1),
            *_UNITS,
        ),
        (("ratio_min", "ratio_max"), ("min_flow_mw", "max_flow_mw")),
        ports=branch("gas", "node", "valve_mw", "max_flow_mw", "min_flow_mw"),
        equations="stations",
    ),
    Table(
        "wells",
        "well",
        "Sources of gas.",
        (
            _NODE,
            number("min_mw", "MW", "Least output of a unit in service.", 0),
            number("max_mw", "MW", "Largest output. Empty: no limit."),
            *_RUNNING_COST,
            _CO2,
            *_UNITS,
        ),
        (("min_mw", "max_mw"),),
        ports=(Port("gas", "node", "out", "well_mw", "min_mw", "max_mw"),),
        in_n_minus_1=True,
    ),
    Table(
        "gas_loads",
        "gas_load",
        "Demand for gas, at a level factor of 1.",
        (_NODE, number("demand_mw", "MW", "Demand; negative for a fixed injection.", required=True)),
        ports=(Port("gas", "node", "in", "gas_load_mw", high="demand_mw"),),
        equations="loads",
    ),
    Table(
        "heat_loads",
        "heat_load",
        "Demand for heat, at a level factor of 1.",
        (_BUS, number("demand_mw", "MW", "Demand.", required=True, low=0)),
        ports=(Port("heat", "bus", "in", "heat_load_mw", high="demand_mw"),),
        equations="loads",
    ),
    Table(
        "heaters",
        "heater",
        "Boilers and heat pumps.",
        (
            reference("bus", "buses", "Where its heat is used, and where it takes power."),
            reference("gas_node", "nodes", "Set: gas to heat. Empty: power to heat.", required=False),
            number("efficiency", "", "Heat out over energy in; above 1 for a heat pump.", 1, **POSITIVE),
            number("max_mw", "MW", "Largest heat output. Empty: no limit.", low=0),
            _CO2,
            *_UNITS,
        ),
        ports=(
            Port("heat", "bus", "out", "heater_mw", high="max_mw"),
            Port("power", "bus", "in", "heater_mw", efficiency="efficiency", unless="gas_node"),
            Port("gas", "gas_node", "in", "heater_mw", efficiency="efficiency"),
        ),
    ),
    Table(
        "contingencies",
        "contingency",
        "Outages to plan against, beside those that `security` implies.",
        (
            *_ASSET,
            number("units", "", "How many fail. Empty: one, or a plant's `largest_unit_mw`.", **POSITIVE),
            Field("event", "text", "Rows with the same word fail together, under that name."),
            number("probability", "", "Share of the time. Set: lost load is priced. Empty: forbidden.", low=0, high=1),
        ),
    ),
    Table(
        "maintenance",
        "task",
        "Tasks for `maintain`, on any asset. The levels, in order, are the calendar.",
        (
            *_ASSET,
            Field("duration", "count", "How many levels it lasts, unbroken.", required=True, low=1, high=10**6),
            number("cost_per_level", "$", "Its cost for each of them.", 0),
            reference("earliest", "levels", "The first level of its window. Empty: the first of all.", required=False),
            reference("latest", "levels", "The level by which it ends. Empty: the last of all.", required=False),
            count("units", "How many of the asset's units it takes out.", 1, low=1),
        ),
    ),
    Table(
        "levels",
        "level",
        "Steps of the load duration curve, or bid patterns. Absent: one level of 8,760 hours. A further column such "
        "as `loads:D3` or `generators:GU9` multiplies one component's demand or capacity.",
        (
            number("hours", "h/year", "Duration.", required=True, **POSITIVE),
            number("factor", "", "Scales every demand.", 1, low=0),
            number("bid_factor", "", "Scales every `bid_per_mwh`.", 1, low=0),
            number("offer_factor", "", "Scales the generators' `cost_per_mwh` and cost points.", 1, low=0),
        ),
    ),
    Table(
        "years",
        "year",
        "The horizon, named by whole numbers in rising order. Each row lasts until the next, and the last as long as "
        "the one before it. Its factors are on the other tables' values. Absent: one year.",
        (
            number("power", "", "Scales every power load, and the schedules.", 1, low=0),
            number("gas", "", "Scales every gas load.", 1, low=0),
            number("heat", "", "Scales every heat load.", 1, low=0),
            number("power_price", "", "Scales bids, and the generators' `cost_per_mwh` and cost points.", 1, low=0),
            number("gas_price", "", "Scales the wells' `cost_per_mwh`.", 1, low=0),
            number("power_capacity", "", "Scales the limits of every generator.", 1, **POSITIVE),
            number("gas_capacity", "", "Scales the limits of every well.", 1, **POSITIVE),
            number("carbon_price", "", "Scales the price under `[carbon]`.", 1, low=0),
            number("carbon_cap", "", "Scales the cap there.", 1, low=0),
            number("duration", "year", "How long the last row lasts, if not as the one before it.", low=1),
            number("budget", "$", "Most to commit in this row's builds: `capital_cost`, or else `annual_cost`.", low=0),
        ),
    ),
    Table(
        "scenarios",
        "scenario",
        "Your own scenarios, in place of sampling. A further column such as `loads:D3`, `gas_loads:G2`, "
        "`heat_loads:H3` or `generators:GU9` gives one component its own factor or availability.",
        (
            number("probability", "", "Sums to 1. Empty throughout: equal.", high=1, **POSITIVE),
            number("power", "", "Scales every power load.", 1, low=0),
            number("gas", "", "Scales every gas load.", 1, low=0),
            number("heat", "", "Scales every heat load.", 1, low=0),
            number("wind", "", "Availability of wind farms. Empty: `wind_mean`.", low=0, high=1),
        ),
    ),
)

TABLES = {table.name: table for table in _TABLES}
COMPONENTS = {table.name: table.ports[0] for table in _TABLES if table.ports}
"""Every table with ports, and its first port."""
PLANTS = {name: port for name, port in COMPONENTS.items() if port.direction == "out"}
BRANCHES = {name: port for name, port in COMPONENTS.items() if port.direction == "from"}
POWER_BRANCHES = tuple(name for name, port in BRANCHES.items() if port.carrier == "power")
GAS_BRANCHES = tuple(name for name, port in BRANCHES.items() if port.carrier == "gas")
ASSETS = tuple(name for name, table in TABLES.items() if "max_new" in table.fields)
_PLANT_LIMITS = ("p_min_mw", "p_max_mw", "q_min_mvar", "q_max_mvar", "largest_unit_mw")
GROWTH = {
    "loads": {**dict.fromkeys(("p_mw", "q_mvar", "p_min_mw"), "power"), "bid_per_mwh": "power_price"},
    "gas_loads": {"demand_mw": "gas"},
    "heat_loads": {"demand_mw": "heat"},
    "generators": {
        **dict.fromkeys(_PLANT_LIMITS, "power_capacity"),
        "cost_per_mwh": "power_price",
        "schedule_mw": "power",
    },
    "cost_points": {"cost_per_h": "power_price"},
    "wells": {"min_mw": "gas_capacity", "max_mw": "gas_capacity", "cost_per_mwh": "gas_price"},
}
"""The columns that change with the years, each with the column of `years` that scales it."""
EMITTERS = {name: port.flow for name, port in PLANTS.items() if "co2_t_per_mwh" in TABLES[name].fields}
"""The tables with a `co2_t_per_mwh`, and the output that it applies to."""
TIMES = ("years", "levels", "scenarios")


@dataclass(frozen=True)
class Carrier:
    """Where the demand for one form of energy is kept."""

    table: str
    column: str
    place: str
    price: str
    """The name of its nodal price in a result."""

    @property
    def unserved(self) -> str:
        """The name of its lost load in a result."""
        return f"{TABLES[self.table].dim}_unserved_mw"


CARRIERS = {
    "power": Carrier("loads", "p_mw", "bus", "price_per_mwh"),
    "gas": Carrier("gas_loads", "demand_mw", "node", "gas_price_per_mwh"),
    "heat": Carrier("heat_loads", "demand_mw", "bus", "heat_price_per_mwh"),
}
UNCERTAIN_TABLES = (*(carrier.table for carrier in CARRIERS.values()), "generators")
