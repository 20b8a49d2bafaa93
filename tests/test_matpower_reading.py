"""Every statement, table and column of a MATPOWER file is read, harmless, named in a warning, or refused."""

import warnings

import numpy as np
import pandas as pd
import pytest
from cases import table

import coplan

GRID = """function mpc = grid
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [
1 3   0  0 0 0 1 1 0 20 1 1.1 0.9;
2 1 100 40 0 0 1 1 0 20 1 1.1 0.9;
];
mpc.gen = [
1 0 0 99 -99 1 100 1 200 0;
2 0 0 99 -99 1 100 1 200 0;
];
mpc.branch = [
1 2 0.02 0.04 0 60 0 0 0 0 1 -360 360;
1 2 0.02 0.04 0 60 0 0 0 0 1 -360 360;
];
mpc.gencost = [2 0 0 2 10 0; 2 0 0 2 50 0];
"""
NEXT_LINE = 17
NO_BRANCHES = "mpc.branch = [];\n"


@pytest.fixture
def read(tmp_path):
    """Gives the case of GRID with more lines and a replacement, and its warnings."""

    def read(more="", old="", new=""):
        assert old in GRID
        (tmp_path / "grid.m").write_text(GRID.replace(old, new) + more)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            case = coplan.load_case(tmp_path / "grid.m")
        return case, "\n".join(str(each.message) for each in caught if each.category is coplan.CoplanWarning)

    return read


def hourly_cost(case, **settings):
    return coplan.plan(case, power="dc", verify=False, **settings).total_cost / 8760


def test_kilowatts_and_ohms_are_converted(read):
    case, said = read("""
[~, ~, ~, ~, number, kind, active, reactive, ...  % names of our own
    ~, ~, ~, ~, ~, kv] = idx_bus;
[F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
volts = mpc.bus(1, kv) * 1e3;  va = mpc.baseMVA * 1e6;  % it's in VA
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R, BR_X]) / (volts^2 / va);
mpc.bus(:, [active, reactive]) = mpc.bus(:, active:reactive) ./ 1e3;
end
""")
    assert case.loads[["p_mw", "q_mvar"]].to_numpy().tolist() == [[0.1, 0.04]]
    assert case.lines.loc["L1", ["r_pu", "x_pu"]].tolist() == pytest.approx([0.02 / 40, 0.04 / 40])
    assert not said


@pytest.mark.parametrize(
    ("code", "p_mw", "q_mvar"),
    [
        ("c = 0.8;\nmpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(c));\nmpc.bus(:, PD) = c * mpc.bus(:, PD);", 80, 60),
        ("mpc.bus(end, 3:4) = [7 8];", 7, 8),
        ("both = [PD QD]; mpc.bus(2, both) = -2^2 + 10^-1 * 2^3^2;", 2.4, 2.4),
        ("peak = [\n0\n7\n];\nmpc.bus(:, PD) = peak;", 7, 40),
        ("on = 0;\nif on\n for k = 1:2\n  mpc = other(k);\n end\n mpc.bus(2, PD) = 1;\nend", 100, 40),
        ("n = 2; if (n == 1), mpc.bus(2, 3) = 1; elseif n > 1, mpc.bus(2, 3) = 2; else, mpc.bus(2, 3) = 3; end", 2, 40),
        ("unused = rand(3)'; disp('a; b % c');\nreturn\nmpc.bus(2, PD) = 1;", 100, 40),
        ("function x = helper\nmpc.bus(2, PD) = 1;", 100, 40),
    ],
)
def test_arithmetic_is_followed(read, code, p_mw, q_mvar):
    case, said = read(code)
    assert case.loads.loc["D2", ["p_mw", "q_mvar"]].tolist() == pytest.approx([p_mw, q_mvar])
    assert not said


def test_a_cell_may_be_arithmetic(read):
    case, _ = read("mpc.baseMVA = 50/4;", "100 40", "300/sqrt(9) mpc.baseMVA*4")
    assert (case.base_mva, *case.loads.loc["D2", ["p_mw", "q_mvar"]]) == (12.5, 100, 40)


@pytest.mark.parametrize(
    "code",
    [
        "mpc.gen = mpc.gen(2, :);",
        "mpc.gen(1, :) = [];",
        "mpc.gen(3, PMAX) = 5;",
        "mpc.bus(7) = 5;",
        "mpc.bus(mpc.bus(:, PD) > 0, PD) = 5;",
        "k = find(mpc.bus(:, PD)); mpc.bus(k, PD) = 5;",
        "mpc.bus(:, PD) = mpc.bus(:, PD) / 0;",
        "mpc.bus(:, PD) = mpc.bus(:, PD) * mpc.bus(:, QD);",
        "mpc.bus(:, PD) *= 2;",
        "mpc.gencost = [2 0 0 2 10 0; 2 0 0 2 50 0] * 2;",
        "mpc.gencost = [[2 0 0 2 10 0]; [2 0 0 2 50 0]];",
        "mpc.dcline = links();",
        "mpc.baseMVA = base;",
        "mpc = scale_load(2, mpc);",
        "[mpc, n] = changed(mpc);",
        "mpc.('baseMVA') = 1;",
        "x = evalc('mpc.baseMVA = 1');",
        "adjust_loads",
        "for k = 1:2, mpc.bus(k, PD) = 1; end",
        "if nargin, mpc.baseMVA = 1; end",
        "if 0",
        "mpc.baseMVA = (1",
        "mpc.baseMVA = " + "(" * 500 + "1" + ")" * 500,
    ],
    ids=lambda code: code[:40],
)
def test_other_code_is_refused_by_line(read, code):
    with pytest.raises(coplan.InputError, match=f"grid.m, line {NEXT_LINE}: "):
        read(code)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0 0 1 -360 360;\n];", "0 1 -360 360;\n];", "branch, line 14: has 12 values, where other rows have 13"),
        ("2 1 100 40", "2 1 1 00 40", "bus, line 6: has 14 values"),
        ("0 0 1 -360", "0 1 -360", "branch, line 13: has a status of -360"),
    ],
)
def test_a_row_that_lost_or_gained_a_value_is_refused(read, old, new, message):
    with pytest.raises(coplan.InputError, match=message):
        read("", old, new)


@pytest.mark.parametrize(
    ("more", "named"),
    [
        ("%column_names% fbusdc tbusdc\nmpc.branchdc_ne = [1 2];", "branchdc_ne is not read"),
        ("mpc.if.lims = [1 -5 5];\nmpc.A = sparse(1, 1, 1);\nmpc.cap = 5;", "if.lims, A, cap is not read"),
        ("mcp.dcline = [1 2];", "mcp.dcline is not read"),
        ("%column_names% name fuel_limit\nmpc.gen_data = {'a' 1; 'b' 2};", "gen_data: column fuel_limit is not read"),
        ("%column_names% f_bus t_bus br_x construction_cost n\nmpc.ne_branch = [1 2 0.1 5 3];", "column n is not"),
        ("mpc.branch = [1 2 0 0.1 0 60 0 0 0 0 1 -360 360 7];", "branch: column 14 is not read"),
        ("mpc.bus(2, BUS_TYPE) = REF;", "bus 2 is not its island's first reference"),
        ("mpc.branch(1, RATE_C) = 50;", "emergency rating of L1 is below rateA"),
        ("mpc.dcline = [1 2 1 0 0 0 0 1 1 -50 50 0 0 0 0 0 0.02];", "dcline DC1: may run in reverse"),
    ],
)
def test_what_is_not_read_is_named(read, more, named):
    assert named in read(more)[1]


def test_labels_and_results_are_not_named(read):
    more = "mpc.areas = [1 1];\nmpc.storage = [];\n%column_names% lat lon\nmpc.bus_geo = [1 2; 3 4];"
    assert not read(more, "360;", "360 1 2 3 4;")[1]


@pytest.mark.parametrize(("ratings", "cost"), [("70 110", 1000), ("80 0", 1800), ("0 0", 2600), ("0 Inf", 1000)])
def test_emergency_ratings_hold_after_an_outage(read, ratings, cost):
    case, _ = read("", "60 0 0", f"60 {ratings}")
    assert hourly_cost(case, security="lines") == pytest.approx(cost)


def test_a_limit_on_current_becomes_a_rating(read):
    case, said = read("%column_names% c_rating_a\nmpc.branch_currents = [40; 90];")
    assert case.lines.rating_mva.tolist() == [40, 60]
    assert "current of L1, L2" in said


@pytest.mark.parametrize(
    ("ends", "limits", "arriving_mw"),
    [("1 2", "-50 50", 45), ("2 1", "-50 50", 45), ("2 1", "-50 -20", 45), ("1 2", "10 30", 25)],
)
def test_a_dc_line_is_limited_at_its_sending_end(read, tmp_path, ends, limits, arriving_mw):
    case, _ = read(f"{NO_BRANCHES}mpc.dcline = [{ends} 1 0 0 0 0 1 1 {limits} 0 0 0 0 5 0];")
    assert hourly_cost(case) == pytest.approx(10 * (arriving_mw + 5) + 50 * (100 - arriving_mw))
    coplan.save_case(case, tmp_path / "again.m")
    pd.testing.assert_frame_equal(coplan.load_case(tmp_path / "again.m").links, case.links)


def test_the_writer_names_a_loss_that_matpower_would_gain(read, tmp_path):
    case = read()[0].replace(links=table("name from_bus to_bus loss_fraction", ["K", "1", "2", 0.02]))
    with pytest.warns(coplan.CoplanWarning, match="dcline K: may run in reverse"):
        coplan.save_case(case, tmp_path / "out.m")


def test_pg_is_the_schedule(read):
    assert read()[0].generators.schedule_mw.isna().all()
    case, _ = read("mpc.gen(:, PG) = [30 70];")
    assert hourly_cost(case, dispatch="scheduled") == pytest.approx(3800)


@pytest.mark.filterwarnings("error::coplan.CoplanWarning")
@pytest.mark.parametrize("schedule", [[30, 70], [np.nan, 0]])
def test_a_round_trip_keeps_what_the_studies_use(read, tmp_path, schedule):
    case, _ = read()
    plants = {"covers_losses": [0, 1], "largest_unit_mw": [20, np.nan], "co2_t_per_mwh": [0.9, 0.4], "existing": [2, 1]}
    case = case.replace(
        generators=case.generators.assign(schedule_mw=schedule, **plants),
        lines=case.lines.assign(emergency_mva=[75, np.nan], switchable=[1, 0], length_km=[3, 4], max_new=[2, 0]),
        study={"power": "dc", "dispatch": "scheduled"},
        carbon={"price_per_t": 30},
    )
    coplan.save_case(case, tmp_path / "grid.m")
    assert coplan.load_case(tmp_path / "grid.m") == case


def test_octave_block_comments_are_not_followed(read):
    assert read("#{\nmpc.bus(2, 3) = 5;\n#}\n")[0].loads.p_mw.item() == 100


@pytest.mark.parametrize("code", ["mpc.bus([true true], 3) = 5;", "s.k = 2; s = f(); mpc.bus(2, 3) = s.k;"])
def test_a_mask_or_a_replaced_structure_is_refused(read, code):
    with pytest.raises(coplan.InputError, match="may change the data"):
        read(code)


def test_a_quadratic_cost_is_sampled_beyond_the_last_cost_point(tmp_path):
    case = coplan.Case(
        buses=table("name", ["a"]),
        generators=table("name bus cost_per_mwh cost_per_mw2h", ["g", "a", 10, 0.1]),
        cost_points=table("name generator p_mw cost_per_h", ["1", "g", 0, 0], ["2", "g", 20, 100], ["3", "g", 40, 300]),
        loads=table("name bus p_mw", ["d", "a", 100]),
    )
    with pytest.warns(coplan.CoplanWarning, match="sampled"):
        case.save(tmp_path / "curve.m")
    assert hourly_cost(coplan.load_case(tmp_path / "curve.m")) == pytest.approx(1000 + 1000 + 900)
