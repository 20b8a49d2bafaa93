"""Maintenance schedules and line switching."""

import itertools
import json
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from cases import gas_line, table, two_buses
from scipy.optimize import linprog

import coplan
from coplan.cli import main
from coplan.planning.study import Study
from coplan.results.builds import read_builds

TASKS = "name asset duration cost_per_level earliest latest"
LINES = "name from_bus to_bus x_pu rating_mva switchable"


def days(*factors):
    return table("name hours factor", *([day, 24, factor] for day, factor in enumerate(factors, start=1)))


def mesh(seed, **changes):
    u = np.random.default_rng(seed).uniform
    parts = {
        "buses": table("name", *"abcd"),
        "lines": table(
            LINES,
            *(
                [n, *n, u(0.05, 0.3), u(30, 120), int(n in ("ac", "bc", "bd"))]
                for n in ("ab", "bc", "cd", "da", "ac", "bd")
            ),
        ),
        "generators": table(
            "name bus p_max_mw cost_per_mwh", ["A", "a", 150, 10], ["B", "b", 90, u(15, 30)], ["D", "d", 120, 60]
        ),
        "loads": table("name bus p_mw", ["Dc", "c", 130], ["Dd", "d", 60]),
        "levels": days(*u(0.5, 1, 5)),
        "maintenance": table(
            TASKS, ["t1", "A", 2, 100, None, None], ["t2", "B", 1, 0, 2, 4], ["t3", "ac", 2, 50, None, None]
        ),
        "lost_load": {"power_per_mwh": 500},
        "study": {"power": "dc", "gap": 1e-6},
    }
    return coplan.Case(**{**parts, **changes})


def enumerated(case, most_open=3, most_tasks=3, margin=-1):
    """The least cost over every schedule and switch state, each day by an LP of its own."""
    lines, plants, loads, tasks = case.lines, case.generators, case.loads, case.maintenance

    def at(names):
        return 1.0 * (case.buses.index.to_numpy()[:, None] == names.to_numpy())

    incidence = at(lines.from_bus) - at(lines.to_bus)

    @cache
    def dispatch(factor, out):
        flow = incidence.T * (~lines.index.isin(out) / lines.x_pu).to_numpy()[:, None]
        limits = np.hstack([np.zeros((len(lines), 5)), flow])
        bounds = [(0, mw) for mw in (*(plants.p_max_mw * ~plants.index.isin(out)), *(loads.p_mw * factor))]
        found = linprog(
            [*plants.cost_per_mwh, 500, 500, 0, 0, 0, 0],
            np.vstack([limits, -limits]),
            np.tile(lines.rating_mva, 2),
            np.hstack([at(plants.bus), at(loads.bus), -incidence @ flow]),
            at(loads.bus) @ loads.p_mw * factor,
            bounds + [(None, None)] * 4,
        )
        return 24 * found.fun

    def day(factor, out):
        if (
            len(out) > most_tasks
            or plants.p_max_mw.drop(list(out), errors="ignore").sum() < (1 + margin) * loads.p_mw.sum() * factor
        ):
            return np.inf
        states = (
            own for n in range(most_open + 1) for own in itertools.combinations(lines.query("switchable > 0").index, n)
        )
        return min(dispatch(factor, out | frozenset(own)) for own in states)

    windows = [range(int(t.earliest or 1) - 1, int(t.latest or 5) - t.duration + 1) for t in tasks.itertuples()]
    return tasks.duration @ tasks.cost_per_level + min(
        sum(
            day(factor, frozenset(tasks.asset[(starts <= number) & (number < starts + tasks.duration)]))
            for number, factor in enumerate(case.levels.factor)
        )
        for starts in map(np.array, itertools.product(*windows))
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_the_joint_solve_matches_enumeration(seed):
    case = mesh(seed)
    result = coplan.maintain(case)
    assert result.total_cost == pytest.approx(enumerated(case), rel=2e-6) and result.gap < 2e-6
    assert result.summary["cost_without_switching"] == pytest.approx(enumerated(case, most_open=0), rel=2e-6)
    assert result.total_cost <= result.summary["cost_without_switching"] * (1 + 1e-9)
    active = result.operation.task_active.squeeze().to_pandas().round()
    for row in result.schedule.itertuples():
        span = active.index[active[row.task] > 0]
        assert list(span) == [str(day) for day in range(int(row.start), int(row.end) + 1)]
        assert len(span) == case.maintenance.duration[row.task]
    assert 2 <= int(result.schedule.start[1]) <= 4


def test_limits_on_switches_crews_and_reserve_match_enumeration():
    case = mesh(1, scheduling={"reserve_margin": 0.3})
    result = coplan.maintain(case, max_open=1, max_tasks=1)
    assert result.total_cost == pytest.approx(enumerated(case, most_open=1, most_tasks=1, margin=0.3), rel=2e-6)
    assert result.operation.line_open.sum("line").max() <= 1


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
@pytest.mark.slow
def test_prices_bound_the_enumerated_optimum_closely(seed, monkeypatch):
    monkeypatch.setattr("coplan.solve.lagrangian.master._FEW_LINKS", 0)
    case, seen = mesh(seed, scheduling={"reserve_margin": 0.3 * (seed == 1)}), []
    least = enumerated(case, margin=0.3 * (seed == 1))
    with monkeypatch.context() as patch:
        patch.setattr("coplan.solve.lagrangian.master._Search.cut", lambda *_: None)
        coplan.maintain(case, gap=0.05, verify=False, progress=seen.append)
    assert seen[0].lower_bound < 0.95 * least <= seen[-1].lower_bound <= least * (1 + 1e-9)
    assert coplan.maintain(case, verify=False).total_cost == pytest.approx(least, rel=2e-6)


def crowded(**changes):
    """Ten units of unlike size, each with a task, behind one line."""
    u = np.random.default_rng(3).uniform
    units = [[f"G{n}", "ab"[n % 2], u(15, 40), u(10, 60)] for n in range(10)]
    return two_buses(
        **{
            "generators": table("name bus p_max_mw cost_per_mwh", *units),
            "levels": days(*u(0.6, 1.3, 8)),
            "maintenance": table(
                "name asset duration", *([name, name, 1 + n % 3] for n, (name, *_) in enumerate(units))
            ),
            **changes,
        }
    )


def test_many_overlapping_tasks_match_one_milp():
    case = crowded(lost_load={"power_per_mwh": 400})
    whole = replace(Study.prepare(case, {"gap": 1e-7, "method": "direct"}, None, None), maintained=True)
    least = whole.solve(read_builds(case, {})).solution.objective
    result = coplan.maintain(case, gap=0.005, verify=False)
    assert result.lower_bound <= least * (1 + 1e-7) and least * (1 - 1e-6) <= result.total_cost <= least * 1.0051
    assert result.gap <= 0.005 and result.schedule.equals(coplan.maintain(case, gap=0.005, verify=False).schedule)


def test_many_tasks_with_too_few_crews_are_explained():
    with pytest.raises(coplan.InfeasibleError, match="too many"):
        coplan.maintain(crowded(), max_tasks=2, verify=False)


def test_alternating_can_stop_short():
    # With the switch closed, the cheap unit is worth least on day 1. Once it is out there, opening gains nothing.
    levels = days(1, 0.4).assign(offer_factor=[0.9, 1])
    case = braess(levels=levels, maintenance=table("name asset duration", ["t", "cheap", 1]))
    alternating, joint = coplan.maintain(case, method="alternate"), coplan.maintain(case)
    assert alternating.total_cost == pytest.approx(24 * (0.9 * 5000 + 400)) and alternating.status == "heuristic"
    assert joint.total_cost == pytest.approx(24 * (0.9 * 1000 + 2000))
    assert alternating.lower_bound <= joint.total_cost


def test_a_task_may_end_on_the_last_day_and_the_command_saves_it(tmp_path):
    two_buses(levels=days(1, 1, 0.2, 0.2), maintenance=table("name asset duration", ["t", "cheap", 2])).save(
        tmp_path / "in"
    )
    assert main(["maintain", str(tmp_path / "in"), "--out", str(tmp_path / "out")]) == 0
    schedule = pd.read_csv(tmp_path / "out" / "schedule.csv")
    assert schedule.iloc[0, :4].to_dict() == {"table": "generators", "name": "cheap", "start": 3, "end": 4}
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert (
        summary["total_cost"] == pytest.approx(48 * (2600 + 1000)) == pytest.approx(summary["cost_without_switching"])
    )
    assert coplan.load_result(tmp_path / "out").summary == summary


def test_days_that_no_dispatch_can_serve_are_avoided():
    tasks = table("name asset duration", ["1", "dear", 1], ["2", "L", 1], ["3", "cheap", 1])
    result = coplan.maintain(two_buses(levels=days(1, 0.5, 0.55), maintenance=tasks))
    assert result.schedule.start.tolist() == ["3", "2", "2"]


def test_a_gas_outage_and_a_plant_outage_are_kept_apart():
    gas = gas_line(gas_loads=None)
    case = two_buses(
        generators=table(
            "name bus p_max_mw cost_per_mwh gas_node efficiency",
            ["coal", "b", 100, 20, None, None],
            ["fired", "b", 100, 0, "out", 0.5],
        ),
        **{name: getattr(gas, name) for name in ("nodes", "pipes", "wells")},
        levels=days(0.9, 0.3, 0.5),
        maintenance=table("name asset duration", ["plant", "coal", 1], ["pipe", "P", 1], ["well", "W", 1]),
        lost_load={"power_per_mwh": 3000},
    )
    result = coplan.maintain(case)
    start = result.schedule.set_index("task").start
    assert start.plant not in (start["pipe"], start.well) and result.costs.lost_load_cost == pytest.approx(0, abs=1e-3)
    assert result.summary["exact"]["passed"] and abs(result.exact.pipe_mw.sel(level=start["pipe"])).max() < 1e-6


def braess(**changes):
    """The weak direct line limits the cheap unit to 30 MW while it is closed."""
    lines = table(LINES, ["ab", "a", "b", 0.1, 20, 1], ["ac", "a", "c", 0.1, 200, 1], ["cb", "c", "b", 0.1, 200, 0])
    return two_buses(
        **{
            "buses": table("name", *"abc"),
            "lines": lines,
            "levels": table("name hours factor", ["low", 4380, 0.2], ["high", 4380, 1]),
            **changes,
        }
    )


def test_evaluate_switches_only_where_it_pays():
    closed, switched = (coplan.evaluate(braess(), {}, switching=own) for own in (False, True))
    assert closed.total_cost == pytest.approx(4380 * (200 + 300 + 3500))
    assert switched.total_cost == pytest.approx(4380 * (200 + 1000))
    assert switched.switches.open.tolist() == ["", "ab"]
    assert coplan.plan(braess(), switching=True).switches.open.tolist() == ["", "ab"]
    assert coplan.evaluate(braess(), {}, switching=True, max_open=0).total_cost == pytest.approx(closed.total_cost)


def test_switching_that_cuts_off_load_says_so():
    lines = table(LINES + " shift_deg", ["L", "a", "b", 0.1, 20, 1, 30], ["M", "a", "b", 0.1, 20, 1, 0])
    lines["angle_min_deg"] = 40
    case = two_buses(lines=lines, generators=two_buses().generators.head(1), lost_load={"power_per_mwh": 100})
    with pytest.warns(coplan.CoplanWarning, match="switching cuts off bus b at level year"):
        assert "Unserved power, at worst: 100 MW of load D" in repr(coplan.evaluate(case, {}, switching=True))


def test_the_exact_check_names_the_days_that_fail():
    lines = braess().lines.assign(x_pu=[0.1, 0.25, 0.25])
    case = braess(
        buses=table("name v_min_pu v_max_pu", *([bus, 0.97, 1.03] for bus in "abc")),
        lines=lines,
        generators=two_buses().generators.assign(q_min_mvar=[-200, 0], q_max_mvar=[200, 0], p_max_mw=[200, 10]),
        levels=days(0.1, 1, 0.1),
        maintenance=table("name asset duration", ["t", "dear", 1]),
    )
    with pytest.warns(coplan.CoplanWarning, match="fails its exact check"):
        result = coplan.maintain(case)
    assert result.summary["exact"]["failed_levels"] == ["2"] and "Levels that fail: 2" in repr(result)
    assert abs(result.exact.line_mw.sel(level="2", line="ab")).max() < 1e-6


def test_a_task_longer_than_its_window_is_named():
    with pytest.raises(
        coplan.InputError, match="row 1, column duration: task 'long' lasts 3 levels, but its window has 2"
    ):
        mesh(0, maintenance=table(TASKS, ["long", "A", 3, 0, 2, 3]))


@pytest.mark.parametrize(
    ("margin", "duration", "message"),
    [
        (1.9, 1, "even with nothing out, the reserve margin is up to 35.0 MW short at level 2"),
        (0.5, 2, "task 'x' always breaks the reserve margin, at level 2"),
        (1.0, 1, r"the reserve margin is .* short, at level \d, during"),
    ],
)
def test_a_margin_that_cannot_be_met_names_the_task_or_the_days(margin, duration, message):
    tasks = table("name asset duration latest", ["x", "cheap", duration, 2], ["y", "dear", 1, 2])
    with pytest.raises(coplan.InfeasibleError, match=message):
        coplan.maintain(two_buses(levels=days(0.5, 1.5, 0.5), maintenance=tasks), reserve_margin=margin)
