"""The columns of MATPOWER's tables, under coplan's names where there is one."""

BUS = ("id", "type", "p_mw", "q_mvar", "shunt_mw", "shunt_mvar", "area", "vm", "va", "base_kv", "zone")
BUS_COLUMNS = (*BUS, "v_max_pu", "v_min_pu")
GEN = ("bus", "pg", "qg", "q_max_mvar", "q_min_mvar", "vg", "mbase", "status", "p_max_mw", "p_min_mw")
GEN_COLUMNS = (*GEN, "pc1", "pc2", "qc1min", "qc1max", "qc2min", "qc2max", "agc", "r10", "r30", "rq", "apf")
BRANCH = ("from_bus", "to_bus", "r_pu", "x_pu", "b_pu", "rating_mva", "rate_b", "rate_c", "tap", "shift_deg")
BRANCH_COLUMNS = (*BRANCH, "status", "angle_min_deg", "angle_max_deg")
NE_BRANCH_NAMES = (
    *("f_bus", "t_bus", "br_r", "br_x", "br_b", "rate_a", "rate_b", "rate_c", "tap", "shift", "br_status"),
    *("angmin", "angmax", "construction_cost"),
)
DCLINE_COLUMNS = (
    *("from_bus", "to_bus", "status", "pf", "pt", "qf", "qt", "vf", "vt", "p_min_mw", "p_max_mw"),
    *("q_from_min_mvar", "q_from_max_mvar", "q_to_min_mvar", "q_to_max_mvar", "loss_mw", "loss_fraction"),
)
PIECEWISE, POLYNOMIAL = 1, 2
LOAD_BUS, GENERATOR_BUS, REFERENCE_BUS, ISOLATED_BUS = 1, 2, 3, 4

# What MATPOWER has no place for goes in fields that it ignores, with a row for each row of the table named.
EXTRAS = {
    "bus": ("name", "load"),
    "gen": ("name", "carrier", "annual_cost", "has_schedule", "covers_losses", "largest_unit_mw", "co2_t_per_mwh"),
    "branch": ("name", "switchable", "length_km"),
    "ne_branch": ("name", "switchable", "length_km"),
    "dcline": ("name", "annual_cost"),
}

SOLVED_WIDTHS = {"bus": (17,), "gen": (25,), "branch": (17, 21), "dcline": (23,)}
"""How wide a table is once a power flow or an OPF has appended its results, which do not matter."""
FIELDS_READ = (
    *("version", "baseMVA", "bus", "gen", "branch", "gencost", "dcline", "dclinecost", "ne_branch", "bus_name"),
    *("coplan_levels", "coplan_settings", *(f"coplan_{table}" for table in EXTRAS)),
)
HARMLESS_FIELDS = (
    *("name", "areas", "gentype", "genfuel", "gen_name", "branch_name", "ne_branch_name", "dcline_name"),
    *("f", "et", "success", "iterations"),  # the outcome of a solve
)
HARMLESS_EXTENSIONS = (
    *("name", "type", "fuel", "fuel_type", "comment", "description"),
    *("latitude", "longitude", "lat", "lon", "length"),
)
"""Labels among the columns that PowerModels adds to a table, through a field such as `bus_geo`."""
CURRENT_RATING = "c_rating_a"
"""PowerModels' limit on a branch's current, as MVA at 1 p.u."""


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


INDEX_FUNCTIONS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
"""The constants that MATPOWER's functions give for its columns, in the order in which each returns them."""
