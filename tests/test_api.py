"""The typed API: settings, tables, edits, the exact check's figures and the solver's options."""

import subprocess
import sys
from dataclasses import asdict
from pathlib import Path
from typing import get_args, get_type_hints

import numpy as np
import pandas as pd
import pytest
from cases import EXACT, gas_line, random_case, table, two_buses

import coplan
from coplan.case import keywords, settings
from coplan.case.schema import TABLES
from coplan.cli import main
from coplan.solve.highs import Highs

TYPES = {"number": float, "count": int, "flag": bool, "text": str}


@pytest.mark.parametrize(
    ("typed", "fields"),
    [
        (keywords.PlanSettings, settings.STUDY),
        (keywords.MarketSettings, settings.MARKET),
        (keywords.ParetoSettings, settings.PARETO),
        (keywords.MaintainSettings, settings.MAINTAIN),
    ],
)
def test_the_typed_keywords_are_the_declared_settings(typed, fields):
    hints = get_type_hints(typed)
    assert set(hints) == {"solver_options", *(field.name for field in fields)}
    for field in fields:
        kind = get_args(hints[field.name])[0]
        assert set(get_args(kind)) == set(field.choices) if field.choices else kind is TYPES[field.kind]


def test_every_part_of_a_case_is_typed():
    typed = {name for name in get_type_hints(coplan.Case) if not name.startswith("_")}
    assert typed == {*TABLES, *settings.SECTIONS, *(field.name for field in settings.HEADER)}


@pytest.mark.slow
def test_a_type_checker_finds_each_mistake(tmp_path):
    right = ["import coplan", 'case = coplan.load_case("garver")', 'check = coplan.plan(case, power="dc").exact_check']
    wrong = ['coplan.plan(case, power="ac")', "coplan.market(case, gapp=0)", "case.line", "check and check.pased"]
    (tmp_path / "use.py").write_text("\n".join(right + wrong))
    command = [sys.executable, "-m", "mypy", str(tmp_path / "use.py"), "--follow-imports=silent"]
    said = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True).stdout
    assert [f"use.py:{number}: error" in said for number in range(1, 8)] == [False] * 3 + [True] * 4


def test_cells_are_edited_by_name():
    case = two_buses()
    assert coplan.plan(case.edit("lines", "L", rating_mva=None), **EXACT).total_cost == pytest.approx(8760 * 1000)
    edited = case.edit("generators", ["dear", "cheap"], cost_per_mwh=[7, 8], carrier="coal")
    assert edited == case.replace(generators=case.generators.assign(cost_per_mwh=[8, 7], carrier="coal"))
    by_name = pd.Series({"cheap": 8, "dear": 7})
    assert case.edit("generators", ["dear", "cheap"], cost_per_mwh=by_name, carrier="coal") == edited
    assert case.edit("levels", "year", **{"loads:D": 0.5}).levels["loads:D"].item() == 0.5
    assert case.replace(years=table("name", [2030])).edit("years", 2030, power=2).years.power.item() == 2
    assert case == two_buses()


@pytest.mark.parametrize(
    ("place", "cells", "words"),
    [
        (("line", "L"), {}, "did you mean 'lines'"),
        (("lines", "M"), {"x_pu": 1}, "has no row 'M'"),
        (("lines", "L"), {"rating_mw": 1}, "did you mean 'rating_mva'"),
        (("lines", "L"), {"rating_mva": -1}, "column rating_mva: -1 is out of range"),
        (("lines", "L"), {"rating_mva": [1, 2]}, "2 values for 1 rows"),
        (("lines", "L"), {"rating_mva": pd.Series([1])}, "index it by their names"),
        (("lines", "L"), {"rating_mva": {"M": 1}}, "no value for the row 'L'"),
        (("lines", "L"), {"rating_mva": [[1, 2]]}, "one plain value"),
    ],
)
def test_a_bad_edit_is_named(place, cells, words):
    with pytest.raises(coplan.InputError, match=words):
        two_buses().edit(*place, **cells)


def test_the_exact_check_has_typed_figures():
    result = coplan.plan(gas_line())
    assert result.exact_check.passed and result.exact_check.total_cost == pytest.approx(8760 * 100 * 10)
    assert asdict(result.exact_check) == {**result.summary["exact"], "lower_bound": None, "gap": None}
    assert coplan.plan(gas_line(), verify=False).exact_check is None


@pytest.mark.parametrize("method", ["direct", "decompose"])
@pytest.mark.parametrize("options", [{"random_seed": 7, "presolve": "off"}, {"solver": "ipm"}])
@pytest.mark.slow
def test_solver_options_reach_every_solve_and_keep_the_optimum(method, options, monkeypatch):
    least, seen, run = coplan.plan(random_case(3), **EXACT).total_cost, [], Highs._run

    def watched(highs, deadline):
        seen.append({name: highs.native.getOptionValue(name)[1] for name in options})
        return run(highs, deadline)

    monkeypatch.setattr(Highs, "_run", watched)
    result = coplan.plan(random_case(3), method=method, solver_options=options, **EXACT)
    assert result.total_cost == pytest.approx(least, rel=1e-6) and np.isfinite(result.operation.price_per_mwh).all()
    assert seen and all(given == options for given in seen)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"solver_options": {"presolv": "off"}}, "HiGHS refuses presolv"),
        ({"solver_options": {"mip_rel_gap": 0.1}}, "use the setting gap"),
        ({"solver_options": {"mip_max_nodes": 0}}, "use the setting time_limit"),
        ({"solver_options": {"limits/nodes": -5}, "solver": "scip"}, "scip refuses"),
        ({"solver_options": ["presolve"]}, "expected names"),
        ({"solver_options": {"no/such": 1}, "form": "minlp"}, "SCIP refuses"),
        ({"solver_options": {"no/such": 1}, "solver": "scip"}, "scip refuses"),
    ],
)
def test_a_bad_solver_option_is_named(given, words):
    with pytest.raises(coplan.InputError, match=words):
        coplan.plan(two_buses(), **given)


def test_another_solver_s_options_stay_with_it():
    secure = {"security": "lines", "corrective": True, **EXACT}
    result = coplan.plan(two_buses(), solver="scip", solver_options={"limits/nodes": 1000}, **secure)
    assert result.total_cost == pytest.approx(coplan.plan(two_buses(), **secure).total_cost)


@pytest.mark.slow
def test_scip_s_options_stay_out_of_the_cost_reduction():
    case = two_buses(uncertainty={"load_std": 0.1, "samples": 8, "scenarios": 2, "reduction": "cost"})
    first, second = (
        coplan.plan(case, form="minlp", solver_options=given, **EXACT) for given in (None, {"limits/nodes": 1000})
    )
    assert second.total_cost == pytest.approx(first.total_cost)


def test_solver_options_on_the_command_line_are_saved(tmp_path):
    flags = ["--solver-option", "presolve=off", "--solver-option", "random_seed=3", "--no-report"]
    two_buses().save(tmp_path / "case")
    assert main(["plan", str(tmp_path / "case"), "--out", str(tmp_path / "out"), *flags]) == 0
    assert coplan.load_result(tmp_path / "out").settings["solver_options"] == {"presolve": "off", "random_seed": 3}
