"""What a matgas file may hold: the tables, columns and values that are read, and those known not to matter."""

from typing import NamedTuple


class Layout(NamedTuple):
    """A table's columns in the format's order, each part as words with spaces between."""

    needed: str
    optional: str
    rest: str = ""
    """Labels and design data, which no steady flow depends on."""
    by_name: str = ""
    """Columns that are read, but have no position: they come under a %column_names% line."""

    @property
    def order(self) -> list[str]:
        """The columns that have a position."""
        return f"{self.needed} {self.optional} {self.rest}".split()

    @property
    def read(self) -> list[str]:
        """The columns that are read."""
        return list(dict.fromkeys(f"{self.needed} {self.optional} {self.by_name}".split()))


_ENDS = "id fr_junction to_junction"
_FLOW = "flow_direction flow_min flow_max is_bidirectional"
_PIPE = f"{_ENDS} diameter length friction_factor"
_PIPE_REST = "pipeline_name num_spatial_discretization_points"
_COMPRESSOR = (
    f"{_ENDS} c_ratio_min c_ratio_max power_max flow_min flow_max inlet_p_min inlet_p_max outlet_p_min outlet_p_max "
    "status"
)
_COMPRESSOR_REST = (
    "compressor_station_name pipeline_name total_installed_power num_compressor_units compressor_type "
    "design_suction_pressure design_discharge_pressure max_compressed_volume design_fuel_required "
    "design_electric_power_required num_units_for_peak_service peak_year"
)
_WITHDRAWAL = "id junction_id withdrawal_min withdrawal_max withdrawal_nominal"
_METER_REST = "name company_name daily_scheduled_flow design_capacity operating_capacity is_firm edi_id"

LAYOUTS = {
    "junction": Layout(
        "id p_min p_max", "p_nominal junction_type status pipeline_name edi_id lat lon", "", "elevation"
    ),
    "pipe": Layout(_PIPE, "p_min p_max status is_bidirectional", _PIPE_REST, _FLOW),
    "ne_pipe": Layout(f"{_PIPE} p_min p_max status construction_cost", "is_bidirectional", _PIPE_REST, _FLOW),
    "compressor": Layout(_COMPRESSOR, "operating_cost directionality", _COMPRESSOR_REST, _FLOW),
    "ne_compressor": Layout(
        f"{_COMPRESSOR} construction_cost", "operating_cost directionality", _COMPRESSOR_REST, _FLOW
    ),
    "short_pipe": Layout(_ENDS, "status is_bidirectional", "pipeline_name", _FLOW),
    "resistor": Layout(f"{_ENDS} drag diameter", "status is_bidirectional", "pipeline_name", _FLOW),
    "loss_resistor": Layout(_ENDS, "p_loss status is_bidirectional", "", _FLOW),
    "regulator": Layout(
        f"{_ENDS} reduction_factor_min reduction_factor_max",
        "flow_min flow_max status directionality",
        "discharge_coefficient design_flow_rate design_inlet_pressure design_outlet_pressure pipeline_name",
        _FLOW,
    ),
    "valve": Layout(_ENDS, "status", "flow_coefficient pipeline_name", _FLOW),
    "receipt": Layout(
        "id junction_id injection_min injection_max injection_nominal",
        "is_dispatchable status offer_price",
        _METER_REST,
    ),
    "delivery": Layout(_WITHDRAWAL, "is_dispatchable status bid_price", _METER_REST),
    "transfer": Layout(
        _WITHDRAWAL,
        "is_dispatchable status bid_price offer_price",
        "exchange_point_name pipeline_name other_pipeline_name design_pressure meter_capacity daily_scheduled_flow",
    ),
}
LABELS = ("name", "comment", "description", "pipeline_name", "edi_id", "price_zone")
"""Harmless in any table. A price zone's label means nothing without the table of zones, which is named if present."""

FIELDS_READ = (
    *LAYOUTS,
    *(f"{name}_data" for name in LAYOUTS),
    *("units", "is_per_unit", "per_unit", "base_pressure", "base_flow", "base_length", "economic_weighting"),
    *("energy_factor", "standard_density", "gas_specific_gravity"),
    *("sound_speed", "R", "gas_molar_mass", "temperature", "compressibility_factor"),
)
HARMLESS_FIELDS = (
    *("name", "version", "year", "sources", "objective_normalization"),
    "specific_heat_capacity_ratio",  # only for the power of compressors, whose limits are named
    *("base_time", "base_density", "base_diameter", "base_flux", "base_volume", "base_mass"),
)
