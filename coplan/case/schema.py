"""Every table and column of a case, declared once. Checks, readers and the reference page come from here."""

from dataclasses import dataclass
from typing import Any

from coplan.case.fields import Field, choice, count, number, reference, varying
from coplan.case.ports import Port, any_carrier, branch

FORMAT = 2
HOURS_PER_YEAR = 8760.0
WIND = "wind"
NATURAL_GAS = "natural gas"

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

    @property
    def profile_fields(self) -> dict[str, Field]:
        """The columns that name profiles. But for `profile` itself, a case has them only where they were given."""
        varied = (field for field in self.columns if field.profile)
        return {f.profile: Field(f.profile, "name", f"The profile that multiplies `{f.name}`.") for f in varied}


_UNITS = (
    count("existing", "Identical units in service.", 1, high=10_000),
    count("max_new", "How many more may be built.", 0, high=10_000),
    count("min_new", "How many of those must be, as early as they may.", 0, high=10_000),
    number("annual_cost", "$/year", "Cost of each new unit.", 0, low=0),
    number("capital_cost", "$", "Its cost at once, in place of `annual_cost`.", low=0),
    number("lifetime_years", "year", "How long a new unit serves; needed with `capital_cost`.", low=1),
    number("earliest_year", "year", "None is built before it."),
    number("latest_year", "year", "None is built after it."),
    number("start_year", "year", "Before it, the existing units are not there yet."),
    number("retire_year", "year", "From it on, the existing units are gone."),
)
UNIT_COUNTS = ("existing", "max_new", "min_new")
_DIVISIBLE_UNITS = (
    *_UNITS,
    count("continuous", "1 if its units come in any fraction; `max_new` may then be inf.", 0, high=1),
)
_PROFILE = Field("profile", "name", "The profile that multiplies its demand, or its largest output or flow.")
_CREDIT = number("capacity_credit", "", "The share of its power that counts toward `[reserve]`.", low=0, high=1)
_OPERATING_LIMITS = (
    varying("ramp_up_mw_per_h", "MW/h", "Fastest rise of one unit. Empty: no limit.", low=0),
    varying("ramp_down_mw_per_h", "MW/h", "Fastest fall. Empty: no limit.", low=0),
    count("committable", "1 if its units may be switched off. Least output and `cost_per_h` then lapse.", 0, high=1),
    varying("start_cost", "$", "Cost of starting one unit.", 0, low=0),
    varying("stop_cost", "$", "Cost of stopping one.", 0, low=0),
    varying("min_up_hours", "h", "Least time from a start to a stop.", 0, low=0),
    varying("min_down_hours", "h", "Least time from a stop to a start.", 0, low=0),
    varying("start_max_mw", "MW", "Most that a unit gives in the level in which it starts. Empty: its largest."),
    varying("start_min_mw", "MW", "Least that it gives then. Empty: its least."),
    varying("stop_max_mw", "MW", "Most that it gives in its last level before a stop. Empty: its largest."),
    varying("stop_min_mw", "MW", "Least that it gives then. Empty: its least."),
    number("initial_hours", "h", "Time that it has run when a period begins; negative if off. Empty: cyclic."),
    number("initial_mw", "MW", "With `initial_hours`, the row's output then. Empty: any."),
)
_PLACE = (
    number("lon", "degree", "Longitude, or any x coordinate."),
    number("lat", "degree", "Latitude, or any y coordinate."),
)
_RUNNING_COST = (
    varying("cost_per_h", "$/h", "Cost of a unit while it is in service.", 0),
    varying("cost_per_mwh", "$/MWh", "Linear cost of output.", 0),
    number("cost_per_mw2h", "$/MW²h", "Quadratic cost of one unit's output: half the slope of its offer.", 0, low=0),
)
_CO2 = number("co2_t_per_mwh", "t/MWh", "CO2 for each MWh of its output.", 0, low=0)
_BUS = reference("bus", "buses", "Where it connects.")
_POINT = reference("point", "points", "Where it connects.")
_SUPPLY = (
    varying("min_mw", "MW", "Least output of a unit in service.", 0),
    varying("max_mw", "MW", "Largest output. Empty: no limit.", profile="profile"),
    _PROFILE,
    *_RUNNING_COST,
    _CO2,
    *_OPERATING_LIMITS,
    *_DIVISIBLE_UNITS,
)
_DEMAND = (
    varying("demand_mw", "MW", "Demand; negative for a fixed injection.", required=True, profile="profile"),
    _PROFILE,
)
_INVERTER = (
    number("q_min_mvar", "Mvar", "Least reactive output, if it gives power to a bus.", 0),
    number("q_max_mvar", "Mvar", "Largest.", 0),
)
FURTHER_OUTPUTS = ("2", "3", "4")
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
            varying("rating_mva", "MVA", "Rating of one circuit; 0 only with an uprating. Empty: no limit.", low=0),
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
        "upratings",
        "uprating",
        "Higher ratings for a line, at unchanged impedance.",
        (
            reference("line", "lines", "The line."),
            number("rating_mva", "MVA", "What one unit adds to both ratings of each circuit.", 1, **POSITIVE),
            *_DIVISIBLE_UNITS,
        ),
    ),
    Table(
        "links",
        "link",
        "DC lines, whose flow is set freely. The flow is what the sending end gives, in either direction.",
        (
            reference("from_bus", "buses", "Start; flow away from it is positive."),
            reference("to_bus", "buses", "End."),
            varying("p_min_mw", "MW", "Least flow; negative allows the reverse. Empty: no limit."),
            varying("p_max_mw", "MW", "Largest flow. Empty: no limit.", profile="profile"),
            _PROFILE,
            number("loss_mw", "MW", "Loss of a unit while it is in service, drawn at `to_bus`.", 0),
            number("loss_fraction", "", "The share of the flow that is lost, either way.", 0, high=1),
            number("q_from_min_mvar", "Mvar", "Least reactive power injected at `from_bus`.", 0),
            number("q_from_max_mvar", "Mvar", "Most.", 0),
            number("q_to_min_mvar", "Mvar", "Least reactive power injected at `to_bus`.", 0),
            number("q_to_max_mvar", "Mvar", "Most.", 0),
            varying("cost_per_mwh", "$/MWh", "Cost of the signed flow.", 0),
            *_DIVISIBLE_UNITS,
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
            varying("p_min_mw", "MW", "Least output of a unit in service.", 0),
            varying("p_max_mw", "MW", "Largest output. Empty: no limit.", profile="profile"),
            _PROFILE,
            number("q_min_mvar", "Mvar", "Least reactive output. Empty: no limit."),
            number("q_max_mvar", "Mvar", "Largest reactive output. Empty: no limit."),
            *_RUNNING_COST,
            _CO2,
            reference("gas_node", "nodes", "Set for a gas-fired unit: where it takes fuel.", required=False),
            varying("efficiency", "", "Power out over gas in, for a gas-fired unit.", **POSITIVE),
            varying("schedule_mw", "MW", "A unit's output under `dispatch = scheduled`, at a level factor of 1."),
            count("covers_losses", "1 if it takes up losses while the others are scheduled or held.", 0, high=1),
            number("largest_unit_mw", "MW", "What one failure takes from a plant. Empty: a whole unit.", low=0),
            _CREDIT,
            *_OPERATING_LIMITS,
            *_DIVISIBLE_UNITS,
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
            varying("p_mw", "MW", "Active demand; negative for a fixed injection.", required=True, profile="profile"),
            _PROFILE,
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
        "gases",
        "gas",
        "Gases of your own. A row called `natural gas` or `hydrogen` takes the place of the built-in one.",
        (
            number(
                "heating_value_mj_per_kg", "MJ/kg", "On the same basis as the case's MW.", required=True, **POSITIVE
            ),
            number("molar_mass_g_per_mol", "g/mol", "Molar mass.", required=True, **POSITIVE),
            number("compressibility", "", "Z, at the usual pressure.", 1, **POSITIVE),
            number("temperature_k", "K", "Temperature in the pipes.", 281.15, low=150),
        ),
    ),
    Table(
        "nodes",
        "node",
        "Points of the gas network.",
        (
            number("p_min_bar", "bar", "Lowest absolute pressure.", 0, low=0),
            number("p_max_bar", "bar", "Highest absolute pressure. Empty: no limit.", **POSITIVE),
            Field("gas", "text", "`hydrogen`, or a row of `gases`. Empty: natural gas."),
            *_PLACE,
        ),
        (("p_min_bar", "p_max_bar"),),
    ),
    Table(
        "pipes",
        "pipe",
        "Pipes, in which flow = k·√(p₁² − p₂²). For `gas = transport`, all may have `max_flow_mw` in place of k.",
        (
            *_GAS_ENDS,
            number("k_mw_per_bar", "MW/bar", "Weymouth constant. Empty: from length and diameter.", **POSITIVE),
            number("length_km", "km", "Length.", **POSITIVE),
            number("diameter_mm", "mm", "Inner diameter.", **POSITIVE),
            number(
                "linepack_mwh_per_bar",
                "MWh/bar",
                "Gas in one unit for each bar of mean pressure. Empty: from its size.",
                low=0,
            ),
            reference(
                "converts",
                "pipes",
                "Set: each new unit takes over an existing or retired one of that pipe, of another gas.",
                required=False,
            ),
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
        (_NODE, *_SUPPLY),
        (("min_mw", "max_mw"),),
        ports=(Port("gas", "node", "out", "well_mw", "min_mw", "max_mw"),),
        in_n_minus_1=True,
    ),
    Table(
        "gas_loads",
        "gas_load",
        "Demand for gas, at a level factor of 1.",
        (_NODE, *_DEMAND),
        ports=(Port("gas", "node", "in", "gas_load_mw", high="demand_mw"),),
        equations="loads",
    ),
    Table(
        "heat_loads",
        "heat_load",
        "Demand for heat, at a level factor of 1.",
        (_BUS, varying("demand_mw", "MW", "Demand.", required=True, low=0, profile="profile"), _PROFILE),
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
            varying("efficiency", "", "Heat out over energy in; above 1 for a heat pump.", 1, **POSITIVE),
            varying("max_mw", "MW", "Largest heat output. Empty: no limit.", low=0, profile="profile"),
            _PROFILE,
            _CO2,
            *_DIVISIBLE_UNITS,
        ),
        ports=(
            Port("heat", "bus", "out", "heater_mw", high="max_mw"),
            Port("power", "bus", "in", "heater_mw", efficiency="efficiency", unless="gas_node"),
            Port("gas", "gas_node", "in", "heater_mw", efficiency="efficiency"),
        ),
    ),
    Table(
        "points",
        "point",
        "Lossless balance points of any other carrier, such as hydrogen or district heat.",
        (Field("carrier", "text", "Any word."), *_PLACE),
    ),
    Table(
        "sources",
        "source",
        "Supply at a point; with a negative `min_mw`, a sink or a sale.",
        (_POINT, *_SUPPLY),
        (("min_mw", "max_mw"),),
        ports=(Port("other", "point", "out", "source_mw", "min_mw", "max_mw"),),
        equations="wells",
        in_n_minus_1=True,
    ),
    Table(
        "point_loads",
        "point_load",
        "Demand at a point, at a level factor of 1.",
        (_POINT, *_DEMAND),
        ports=(Port("other", "point", "in", "point_load_mw", high="demand_mw"),),
        equations="loads",
    ),
    Table(
        "converters",
        "converter",
        "Electrolysers, methanation, fuel cells, CHP and the like. Limits, costs and CO2 are all on the input.",
        (
            Field("input", "place", "Where it takes energy.", required=True),
            Field("output", "place", "Where it gives energy.", required=True),
            varying("efficiency", "", "That output over the input.", 1),
            *(
                field
                for n in FURTHER_OUTPUTS
                for field in (
                    Field(f"output_{n}", "place", "A further output."),
                    varying(f"efficiency_{n}", "", "It over the input; negative for a further input."),
                )
            ),
            Field("carrier", "text", "Any word."),
            varying("min_mw", "MW", "Least input of a unit in service; negative reverses every flow.", 0),
            varying("max_mw", "MW", "Largest input. Empty: no limit.", profile="profile"),
            _PROFILE,
            *_INVERTER,
            *_RUNNING_COST,
            number("co2_t_per_mwh", "t/MWh", "CO2 for each MWh of input; negative if it takes some up.", 0),
            _CREDIT,
            *_OPERATING_LIMITS,
            *_DIVISIBLE_UNITS,
        ),
        (("min_mw", "max_mw"), ("q_min_mvar", "q_max_mvar")),
        ports=(
            *any_carrier("input", "in", "converter_mw", low="min_mw", high="max_mw"),
            *any_carrier("output", "out", "converter_mw", efficiency="efficiency"),
            *(
                port
                for n in FURTHER_OUTPUTS
                for port in any_carrier(f"output_{n}", "out", "converter_mw", efficiency=f"efficiency_{n}")
            ),
            Port("reactive", "output", "out", "converter_mvar", "q_min_mvar", "q_max_mvar", prefix="bus"),
        ),
        equations="wells",
        in_n_minus_1=True,
    ),
    Table(
        "stores",
        "store",
        "Storage of any carrier. Power is measured at the place, and energy inside the store.",
        (
            Field("place", "place", "Where it connects.", required=True),
            Field("carrier", "text", "Any word."),
            number("energy_mwh", "MWh", "What one unit holds; `reservoirs` add to it.", required=True, low=0),
            varying("charge_mw", "MW", "Most that one unit takes. Empty: no limit.", low=0),
            varying("discharge_mw", "MW", "Most that it gives. Empty: no limit.", low=0),
            varying("charge_efficiency", "", "Energy stored over energy taken.", 1, low=0),
            varying("discharge_efficiency", "", "Energy given over energy drawn from the store.", 1, **POSITIVE),
            varying("standing_loss", "1/h", "The share of its energy that it loses in an hour.", 0, low=0, high=1),
            varying("inflow_mw", "MW", "Natural inflow to the whole row. What does not fit is spilt.", 0),
            varying("min_fill", "", "Least energy, as a share of what it can hold.", 0, high=1),
            varying("max_fill", "", "Most.", 1),
            varying("min_mwh", "MWh", "Least energy of the whole row, whatever it can hold."),
            varying("max_mwh", "MWh", "Most."),
            number("initial_mwh", "MWh", "The row's energy when a cycle begins. Empty: as much as when it ends."),
            choice("cycle", "The time through which it carries energy.", "period", "year", "horizon"),
            *_INVERTER,
            varying("cost_per_mwh", "$/MWh", "Cost of discharging.", 0),
            varying("charge_cost_per_mwh", "$/MWh", "Cost of charging.", 0),
            varying("spill_cost_per_mwh", "$/MWh", "Cost of spilling.", 0),
            varying("holding_cost_per_mwh_h", "$/MWh/h", "Cost of the energy that it holds.", 0),
            number("co2_t_per_mwh", "t/MWh", "CO2 for each MWh of its net output.", 0),
            _CREDIT,
            *_DIVISIBLE_UNITS,
        ),
        (("min_fill", "max_fill"), ("min_mwh", "max_mwh"), ("q_min_mvar", "q_max_mvar")),
        ports=(
            *any_carrier("place", "out", "store_mw", low="-charge_mw", high="discharge_mw"),
            Port("reactive", "place", "out", "store_mvar", "q_min_mvar", "q_max_mvar", prefix="bus"),
        ),
        in_n_minus_1=True,
    ),
    Table(
        "reservoirs",
        "reservoir",
        "Further energy capacity of a store, sized apart from its power.",
        (
            reference("store", "stores", "The store."),
            number("energy_mwh", "MWh", "What one unit holds.", 1, **POSITIVE),
            *_DIVISIBLE_UNITS,
        ),
    ),
    Table(
        "shares",
        "share",
        "Least shares of a year's expected power generation, by generators and converters, for chosen carriers.",
        (
            Field("carriers", "text", "Their words, parted by `+`: `wind + solar`.", required=True),
            number("min_share", "", "Their least share.", required=True, low=0, high=1),
            number("earliest_year", "year", "It holds from this year on. Empty: always."),
        ),
    ),
    Table(
        "limits",
        "limit",
        "Limits on weighted sums of a year's output and of units in service, such as a fuel budget or a build-out.",
        (
            varying("min_total", "", "Least sum of its `limit_terms`. A profile counts by its mean."),
            varying("max_total", "", "Largest such sum."),
            number("in_year", "year", "The one year in which it holds. Empty: each."),
            choice("over", "Whether it holds for a year, or for the sum of all the years.", "year", "horizon"),
            choice("holds_for", "Whether it holds for the mean of the scenarios, or for each.", "mean", "each"),
        ),
        (("min_total", "max_total"),),
    ),
    Table(
        "limit_terms",
        "limit_term",
        "What each limit sums.",
        (
            reference("limit", "limits", "The limit."),
            *_ASSET,
            varying(
                "per_mwh",
                "1/MWh",
                "Weight of a plant's or store's net output, a converter's input or a link's flow.",
                0,
            ),
            number("per_unit", "", "Weight of each unit in service; over the horizon, of each of its years.", 0),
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
            number(
                "duration_hours",
                "h",
                "How long it lasts. Empty: flow is steady, and stores cover one step.",
                **POSITIVE,
            ),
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
        "Hours, steps of the load duration curve, or bid patterns. Absent: the rows of `profiles`, or else one level "
        "of 8,760 hours. A further column such as `loads:D3` or `generators:GU9` multiplies one component's demand or "
        "capacity.",
        (
            number("hours", "h/year", "Its weight in the year.", required=True, **POSITIVE),
            Field("period", "name", "Levels that share it follow each other, in row order. Empty: it stands alone."),
            number("step_hours", "h", "The time that passes in it.", 1, **POSITIVE),
            number("factor", "", "Scales every demand.", 1, low=0),
            number("bid_factor", "", "Scales every `bid_per_mwh`.", 1, low=0),
            number("offer_factor", "", "Scales the generators' `cost_per_mwh` and cost points.", 1, low=0),
        ),
    ),
    Table(
        "profiles",
        "moment",
        "Time series: a row for each level or timestamp, and a column for each profile, under any name. A column "
        "`wind@dry` or `wind@2035` takes the place of `wind` in one scenario or year.",
        (),
    ),
    Table(
        "sequence",
        "stage",
        "The order in which the periods follow each other through the year, for stores that outlast them. Absent: "
        "each comes in turn, as often as its hours say.",
        (Field("period", "name", "A period, or a level that stands alone.", required=True),),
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
            number("other", "", "Scales every load at a point.", 1, low=0),
            number("power_price", "", "Scales bids, and the generators' `cost_per_mwh` and cost points.", 1, low=0),
            number("gas_price", "", "Scales the wells' `cost_per_mwh`.", 1, low=0),
            number("power_capacity", "", "Scales the limits of every generator.", 1, **POSITIVE),
            number("gas_capacity", "", "Scales the limits of every well.", 1, **POSITIVE),
            number("carbon_price", "", "Scales the price under `[carbon]`.", 1, low=0),
            number("carbon_cap", "", "Scales the cap there.", 1, low=0),
            number("duration", "year", "How long the last row lasts, if not as the one before it.", low=1),
            number("weight", "", "What 1 $ a year in it is worth. Empty: by `discount_rate`.", **POSITIVE),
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
            number("other", "", "Scales every load at a point.", 1, low=0),
            number("wind", "", "Availability of wind farms. Empty: `wind_mean`.", low=0, high=1),
        ),
    ),
)

TABLES = {table.name: table for table in _TABLES}
COMPONENTS = {table.name: table.ports[0] for table in _TABLES if table.ports}
"""Every table with ports, and its first port."""
BRANCHES = {name: port for name, port in COMPONENTS.items() if port.direction == "from"}
POWER_BRANCHES = tuple(name for name, port in BRANCHES.items() if port.carrier == "power")
GAS_BRANCHES = tuple(name for name, port in BRANCHES.items() if port.carrier == "gas")
ASSETS = tuple(name for name, table in TABLES.items() if "max_new" in table.fields)
PLANTS = {name: port for name, port in COMPONENTS.items() if name in ASSETS and name not in BRANCHES}
LOADS = tuple(name for name in COMPONENTS if name not in ASSETS)
COMMITTABLE = tuple(name for name in PLANTS if "committable" in TABLES[name].fields)
"""The plants that may have ramps and commitment."""
EXTENSIONS = ("upratings", "reservoirs")
"""Assets that only enlarge another. They neither fail nor are maintained."""
_PLANT_LIMITS = ("p_min_mw", "p_max_mw", "q_min_mvar", "q_max_mvar", "largest_unit_mw")
GROWTH = {
    "loads": {**dict.fromkeys(("p_mw", "q_mvar", "p_min_mw"), "power"), "bid_per_mwh": "power_price"},
    "gas_loads": {"demand_mw": "gas"},
    "heat_loads": {"demand_mw": "heat"},
    "point_loads": {"demand_mw": "other"},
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
TIMES = ("years", "levels", "scenarios", "profiles", "sequence")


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
    "other": Carrier("point_loads", "demand_mw", "point", "point_price_per_mwh"),
}
UNCERTAIN_TABLES = (*(carrier.table for carrier in CARRIERS.values()), "generators")
