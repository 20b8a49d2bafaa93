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
    "gen": ("name", "carrier", "annual_cost"),
    "branch": ("name",),
    "ne_branch": ("name",),
    "dcline": ("name", "annual_cost"),
}
