"""Outages, DC losses, schedules and the exact forms."""

import itertools
import sys

import numpy as np
import pandas as pd
import pytest
from cases import gas_line, random_case, table, two_buses

import coplan

LINES = "name from_bus to_bus r_pu x_pu rating_mva existing max_new annual_cost"


def dc_flows(case, circuits, injection):
    """One circuit's MW on each row, from a power flow of its own; None if some island does not balance."""
    lines = case.lines
    incidence = 1.0 * (lines.from_bus.to_numpy()[:, None] == case.buses.index.to_numpy())
    incidence -= lines.to_bus.to_numpy()[:, None] == case.buses.index.to_numpy()
    laplacian = incidence.T @ np.diag(circuits / lines.x_pu.to_numpy()) @ incidence
    angles = np.linalg.pinv(laplacian) @ injection
    if not np.allclose(laplacian @ angles, injection, atol=1e-4):
        return None
    return incidence @ angles / lines.x_pu.to_numpy() * (circuits > 0)


def injections(result):
    case, operation = result.case, result.operation.stack(snapshot=["level", "scenario"])
    for snapshot in range(operation.sizes["snapshot"]):
        own = operation.isel(snapshot=snapshot)
        net = pd.Series(np.append(own.generator_mw, -own.load_mw), index=[*case.generators.bus, *case.loads.bus])
        yield net.groupby(level=0).sum().reindex(case.buses.index, fill_value=0).to_numpy()


def worst_loadings(result):
    """For each circuit's outage, the highest loading in any snapshot."""
    planned = result.planned_case
    circuits, worst = planned.lines.existing.to_numpy(), {}
    for row in np.flatnonzero(circuits):
        flows = [dc_flows(planned, circuits - np.eye(len(circuits))[row], own) for own in injections(result)]
        loadings = [np.inf if own is None else (abs(own) / planned.lines.rating_mva).max() for own in flows]
        worst[f"line {planned.lines.index[row]}"] = max(loadings)
    return pd.Series(worst)


def mesh(seed):
    u = np.random.default_rng(seed).uniform
    ends = ["ab", "bc", "cd", "da", "ac"]
    return coplan.Case(
        buses=table("name", *"abcd"),
        lines=table(LINES, *([n, *n, 0.01, u(0.1, 0.3), u(50, 80), int(n != "ac"), 2, u(1e6, 4e6)] for n in ends)),
        generators=table(
            "name bus p_max_mw cost_per_mwh existing max_new annual_cost",
            ["cheap", "a", 110, 10, 2, 0, 0],
            ["dear", "c", 40, 30, 1, 2, 1e6],
        ),
        loads=table("name bus p_mw", ["Db", "b", u(50, 70)], ["Dd", "d", u(60, 80)]),
        levels=table("name hours factor", ["low", 6000, 0.8], ["high", 2760, 1]),
        uncertainty={"load_std": 0.1, "samples": 20, "scenarios": 2, "seed": seed},
        study={"power": "dc", "gap": 1e-6},
    )


@pytest.mark.parametrize(
    ("settings", "cost"),
    [
        ({"dispatch": "scheduled"}, 140),
        ({"power": "dc-losses"}, 130),
        ({"power": "dc-losses", "dispatch": "scheduled"}, 160),
        ({"security": "lines"}, 180),
        ({"security": "all"}, 190),
        ({"security": "all", "dispatch": "scheduled"}, 220),
        ({"power": "dc-losses", "form": "minlp"}, 130),
    ],
)
@pytest.mark.slow
def test_garver_gives_the_published_costs(settings, cost):
    result = coplan.plan(coplan.load_case("garver"), **settings)
    assert result.total_cost == pytest.approx(cost) and result.gap < 1e-3
    if "security" in settings:
        assert worst_loadings(result).max() < 1 + 1e-6
    if "dispatch" in settings:
        assert result.operation.generator_mw.squeeze().to_numpy()[:2] == pytest.approx([120, 300])


@pytest.mark.parametrize(
    ("seed", "settings"),
    [
        (0, {"security": "lines", "method": "direct"}),
        (1, {"security": "all", "method": "decompose"}),
        (2, {"security": "lines", "corrective": True, "method": "decompose"}),
    ],
)
@pytest.mark.slow
def test_adding_contingencies_lazily_equals_including_them_all(seed, settings):
    case = mesh(seed)
    result, whole = coplan.plan(case, **settings), coplan.build_model(case, **settings)
    whole.solve("highs", output_flag=False, mip_rel_gap=1e-7)
    assert result.total_cost == pytest.approx(whole.objective.value, rel=1e-5)
    assert result.contingencies.secure.all()
    if not settings.get("corrective"):
        assert worst_loadings(result).max() < 1 + 1e-6


def test_a_scheduled_secure_plan_matches_enumeration():
    case = mesh(3).replace(levels=None, uncertainty=None)
    case = case.replace(generators=case.generators.assign(schedule_mw=[np.nan, 20], max_new=0))
    loads, lines = case.loads.p_mw, case.lines
    injection = np.array([loads.sum() - 20, -loads.Db, 20, -loads.Dd])

    def secure(circuits):
        states = [circuits, *(circuits - own for own in np.eye(5)[circuits > 0])]
        flows = [dc_flows(case, own, injection) for own in states]
        return all(own is not None and (abs(own) <= lines.rating_mva).all() for own in flows)

    plans = map(np.array, itertools.product(range(3), repeat=5))
    cheapest = min(new @ lines.annual_cost for new in plans if secure(lines.existing.to_numpy() + new))
    result = coplan.plan(case, security="lines", dispatch="scheduled")
    assert result.costs.investment_cost == pytest.approx(cheapest)


def test_evaluate_tabulates_an_insecure_plan_and_saves_the_table(tmp_path):
    with pytest.warns(coplan.CoplanWarning, match="cannot withstand the outage of .*line 4-6"):
        result = coplan.evaluate(coplan.load_case("garver"), {"3-5": 1, "4-6": 3}, security="all")
    outages = result.contingencies.set_index("outage")
    expected = worst_loadings(result)
    assert outages.worst_loading[expected.index].to_numpy() == pytest.approx(expected.to_numpy())
    assert (outages.load_lost_mw[expected.index] > 0).equals(expected > 1 + 1e-6)
    assert not result.summary["security"]["secure"] and "FAILS after" in repr(result)
    result.save(tmp_path / "out")
    pd.testing.assert_frame_equal(coplan.load_result(tmp_path / "out").contingencies, result.contingencies)


def test_redispatch_and_emergency_ratings_each_relax_an_outage():
    case = two_buses(lines=table(LINES, ["L", "a", "b", 0, 0.1, 60, 2, 0, 0]))

    def cheap_mw(own, **settings):
        return coplan.plan(own, security="lines", **settings).operation.generator_mw.sel(generator="cheap").item()

    assert cheap_mw(case) == pytest.approx(60)
    assert cheap_mw(case, corrective=True) == pytest.approx(100)
    assert cheap_mw(case.replace(lines=case.lines.assign(emergency_mva=75))) == pytest.approx(75)


def radial(**changes):
    lines = table(LINES, ["ab", "a", "b", 0, 0.1, 200, 1, 1, 1e6], ["bc", "b", "c", 0, 0.1, 200, 1, 0, 0])
    parts = {
        "buses": table("name", *"abc"),
        "lines": lines,
        "generators": table("name bus p_max_mw cost_per_mwh", ["G", "a", 200, 10]),
        "loads": table("name bus p_mw", ["Db", "b", 50], ["Dc", "c", 30]),
    }
    return two_buses(**{**parts, **changes})


def test_an_outage_that_no_candidate_cures_is_named_with_its_island():
    with pytest.raises(coplan.InfeasibleError, match=r"cure the outage of line bc: .*islands bus c, and 30.0 MW"):
        coplan.plan(radial(), security="lines")
    exempt = radial(contingencies=table("name asset probability", ["spur", "bc", 0]))
    result = coplan.plan(exempt, security="lines")
    assert list(result.builds.name) == ["ab"] and result.is_secure
    assert result.summary["security"]["islanding"] == {"spur": "bus c"}
    assert result.contingencies.set_index("outage").load_lost_mw.spur == pytest.approx(30)


@pytest.mark.parametrize(("probability", "built"), [(0.001, []), (0.002, ["ab"])])
def test_a_probability_prices_lost_load(probability, built):
    listed = table("name asset probability", ["storm", "ab", probability])
    result = coplan.plan(radial(contingencies=listed, lost_load={"power_per_mwh": 1000}))
    assert list(result.builds.name) == built
    assert result.costs.lost_load_cost == pytest.approx(0 if built else probability * 8760 * 80 * 1000)


def test_a_multiple_outage_takes_its_units_together():
    lines = table(LINES, ["L", "a", "b", 0, 0.1, 100, 1, 3, 1e6], ["M", "a", "b", 0, 0.1, 100, 1, 0, 0])
    listed = table("name asset units event", ["1", "L", 2, "tower"], ["2", "M", None, "tower"])
    result = coplan.plan(two_buses(lines=lines, contingencies=listed))
    assert result.summary["builds"] == {"lines": {"L": 2}}
    assert list(result.contingencies.outage) == ["tower"]


@pytest.mark.slow
def test_a_lost_pipe_reaches_the_power_side():
    gas = gas_line(pipes=table("name from_node to_node k_mw_per_bar max_new annual_cost", ["P", "in", "out", 9, 1, 5]))
    case = two_buses(
        lines=table(LINES, ["L", "a", "b", 0, 0.1, 100, 2, 0, 0]),
        generators=table("name bus p_max_mw gas_node efficiency existing", ["fired", "a", 100, "out", 0.5, 2]),
        nodes=gas.nodes,
        pipes=gas.pipes,
        wells=gas.wells.assign(existing=2),
    )
    assert coplan.plan(case, security="lines", verify=False).builds.empty
    assert list(coplan.plan(case, security="all", verify=False).builds.name) == ["P"]
    with pytest.warns(coplan.CoplanWarning, match="pipe P"):
        row = coplan.evaluate(case, {}, security="all").contingencies.iloc[0]
    assert (row.outage, row.islanded) == ("pipe P", "node out")
    assert row.load_lost_mw == pytest.approx(100) == pytest.approx(row.exact_load_lost_mw, abs=0.01)


@pytest.mark.slow
def test_linear_ac_plans_hold_in_a_power_flow_of_each_outage():
    pandapower = pytest.importorskip("pandapower")
    full = random_case(0)
    case = coplan.Case(
        buses=full.buses,
        lines=full.lines.assign(max_new=2, annual_cost=1e6, tap=1),
        generators=full.generators.head(1),
        loads=full.loads,
    )
    result = coplan.plan(case, security="lines")
    assert result.contingencies.secure.all() and result.contingencies.exact_load_lost_mw.max() < 0.05
    planned = result.planned_case
    for line in planned.lines.query("existing > 0").index:
        lines = planned.lines.assign(existing=lambda own, line=line: own.existing - (own.index == line), max_new=0)
        with pytest.warns(coplan.CoplanWarning):
            net = coplan.to_pandapower(planned.replace(lines=lines))
        net.ext_grid.vm_pu = net.gen.vm_pu = 1.05
        pandapower.runpp(net, numba=False)
        assert net.res_bus.vm_pu.min() > 0.95 and net.res_line.loading_percent.max() < 101


def lossy(**changes):
    return two_buses(**{"lines": table(LINES, ["L", "a", "b", 0.05, 0.2, 150, 1, 0, 0]), **changes})


@pytest.mark.parametrize("form", ["milp", "minlp", "nlp"])
def test_losses_follow_the_square_of_the_angle(form):
    case = lossy(lines=table(LINES, ["L", "a", "b", 0.05, 0.2, 60, 0, 3, 1e6]))
    result = coplan.plan(case, power="dc-losses", form=form, tangents=40, gap=1e-6)
    state = result.operation.squeeze()
    turn = np.deg2rad(state.angle_deg.sel(bus="a") - state.angle_deg.sel(bus="b")).item()
    assert result.summary["builds"] == {"lines": {"L": 2}}
    assert state.line_mw == pytest.approx(200 * (turn if form == "milp" else np.sin(turn)) / 0.2, rel=1e-4)
    assert state.line_loss_mw == pytest.approx(200 * 0.05 / (0.05**2 + 0.2**2) * turn**2, rel=2e-3)
    assert state.generator_mw.sum() == pytest.approx(100 + state.line_loss_mw.item(), rel=1e-5)


def test_losses_are_not_fictitious_even_where_burning_power_pays():
    generators = table("name bus p_max_mw cost_per_mwh", ["subsidised", "a", 200, -20])
    result = coplan.plan(lossy(generators=generators, loads=table("name bus p_mw", ["D", "b", 40])), power="dc-losses")
    state = result.operation.squeeze()
    assert state.line_loss_mw <= 100 * 0.05 / (0.05**2 + 0.2**2) * (state.line_mw / 100 * 0.2) ** 2 + 1e-6
    assert state.generator_mw == pytest.approx(40.8, abs=0.1)


def test_a_price_on_losses_counts_under_either_objective():
    case = lossy(
        generators=table("name bus", ["G", "a"]), lines=table(LINES, ["L", "a", "b", 0.05, 0.2, 150, 1, 1, 1e6])
    )
    assert coplan.plan(case, loss_price=40, objective="investment").builds.empty
    result = coplan.plan(case, loss_price=60, objective="investment", tangents=50)
    assert result.costs.operating_cost == pytest.approx(60 * 8760 * 200 * 0.05 / 0.0425 * 0.1**2, rel=2e-3)
    assert result.operation.generator_mw.item() == pytest.approx(100)


def test_without_scip_the_message_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    with pytest.raises(coplan.InputError, match=r"pip install \"\.\[scip\]\""):
        coplan.plan(two_buses(), form="minlp")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (table("name asset", ["x", "LL"]), "row 1, column asset: 'LL' is not in the case; did you mean 'L'"),
        (table("name table asset", ["x", "loads", "D"]), "row 1, column table: 'loads' holds no assets"),
        (table("name asset units", ["x", "L", 0.5]), "row 1, column units: is not a whole number"),
        (table("name asset event probability", [1, "L", "e", 0.1], [2, "dear", "e", 0.2]), "row 2, column probability"),
        (table("name asset probability", ["x", "L", 0.1]), r"needs a price for lost load; set one under \[lost_load"),
    ],
)
def test_bad_contingencies_name_their_row(rows, message):
    with pytest.raises(coplan.InputError, match=message):
        coplan.plan(two_buses(contingencies=rows))


@pytest.mark.parametrize(
    "settings", [{"security": "listed"}, {"dispatch": "scheduled"}, {"form": "nlp", "power": "linear-ac"}]
)
def test_settings_that_the_case_cannot_follow_are_refused(settings):
    with pytest.raises(coplan.InputError, match=f"setting {next(iter(settings))}"):
        coplan.plan(two_buses(), **settings)


def test_two_units_that_cover_losses_cannot_redispatch_between_them():
    case = lossy(lines=table(LINES, ["L", "a", "b", 0.001, 0.1, 60, 2, 0, 0]))
    case = case.replace(generators=case.generators.assign(covers_losses=1))
    assert coplan.plan(case, security="lines", power="dc-losses").operation.line_mw.item() < 60.1


@pytest.mark.parametrize(("circuits", "secure"), [(1, True), (2, False)])
def test_a_must_run_unit_trips_only_when_it_is_cut_off(circuits, secure, recwarn):
    case = two_buses(
        buses=table("name", *"bca"),
        lines=table(LINES, ["L", "a", "b", 0, 0.1, 120 / circuits, 0, 2, 1], ["M", "b", "c", 0, 0.1, 60, 2, 0, 0]),
        generators=two_buses().generators.assign(p_min_mw=[90, 0]),
        maintenance=table("name asset duration latest", ["unrelated", "dear", 1, "year"]),
    )
    assert coplan.evaluate(case, {"L": circuits}, security="lines", corrective=True).is_secure == secure


def test_a_rare_priced_outage_does_not_idle_a_link():
    case = radial(
        lines=radial().lines.head(1).assign(max_new=0),
        links=table("name from_bus to_bus", ["K", "c", "a"]),
        generators=table("name bus cost_per_mwh", ["G", "c", 10]),
        contingencies=table("name asset probability", ["rare", "ab", 1e-6]),
        lost_load={"power_per_mwh": 1000},
    )
    assert coplan.plan(case).total_cost == pytest.approx(8760 * (800 + 1e-6 * 50 * 1000))
