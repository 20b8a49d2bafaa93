import json
import signal
import subprocess
import sys

import pandas as pd
import pytest
import xarray as xr
from cases import random_case, table, two_buses

import coplan
from coplan.cli import main


@pytest.fixture
def folder(tmp_path):
    two_buses().save(tmp_path / "case")
    return tmp_path


def test_plan_then_evaluate(folder, capsys):
    assert main(["plan", str(folder / "case"), "--out", str(folder / "a")]) == 0
    printed = capsys.readouterr()
    assert "lower bound" in printed.err and "9,760,000" in printed.out
    assert (folder / "a/builds.csv").read_text() == "table,name,count,annual_cost\nlines,L,1,1000000\n"
    assert (
        main(
            [
                "evaluate",
                str(folder / "case"),
                "--builds",
                str(folder / "a/builds.csv"),
                "--out",
                str(folder / "b"),
            ]
        )
        == 0
    )
    first, second = (json.loads((folder / name / "summary.json").read_text()) for name in "ab")
    assert first["status"] == "optimal" and first["builds"] == {"lines": {"L": 1}}
    assert second["total_cost"] == pytest.approx(first["total_cost"])


def test_a_result_survives_saving(tmp_path):
    result = coplan.plan(random_case(0))
    result.save(tmp_path / "out")
    result.save(tmp_path / "out")
    loaded = coplan.load_result(tmp_path / "out")
    assert loaded.summary == result.summary and loaded.case == result.case
    xr.testing.assert_identical(loaded.operation, result.operation)
    xr.testing.assert_identical(loaded.exact, result.exact)
    pd.testing.assert_frame_equal(loaded.builds, result.builds)


def test_no_result_is_written_over_another_folder(folder, capsys):
    assert main(["plan", "garver", "--out", str(folder / "case")]) == 2
    assert "not a coplan result" in capsys.readouterr().err
    assert coplan.load_case(folder / "case") == two_buses()


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["garvr"], 2, "did you mean 'garver'?"),
        (["garver", "--gap", "-1"], 2, "setting gap"),
        (["garver", "--solver", "nothing"], 2, "not installed"),
        (["gas-electric-118", "--scenarios", "9000"], 2, "over the limit"),
        (["garver", "--time-limit", "0.001"], 4, "time limit"),
        (["garver", "--time-limit", "0.001", "--method", "decompose"], 4, "time limit"),
    ],
)
def test_failures_write_nothing(arguments, code, words, tmp_path, capsys):
    assert main(["plan", *arguments, "--out", str(tmp_path / "out")]) == code
    assert words in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("command", [["check"], ["plan"], ["plan", "--method", "decompose"]])
def test_a_shortage_exits_with_3(command, tmp_path, capsys):
    two_buses().scale_demand(5).save(tmp_path)
    assert main([*command, str(tmp_path)]) == 3
    assert "100.0 MW" in capsys.readouterr().err


def test_a_wrong_plan_names_its_rows():
    with pytest.raises(coplan.InputError) as caught:
        coplan.evaluate(two_buses(), table("table name count", ["lines", "L", 2], ["lines", "M", 1]))
    assert "row 1, column count" in str(caught.value) and "row 2, column name" in str(caught.value)


@pytest.mark.slow
def test_a_stopped_search_returns_its_best_plan_with_a_true_gap(monkeypatch):
    def interrupt_at_first_plan(progress):
        if progress.upper_bound < float("inf") and not interrupted:
            interrupted.append(progress)
            signal.raise_signal(signal.SIGINT)

    interrupted = []
    # With no group in the master, the first plan leaves a gap.
    monkeypatch.setattr("coplan.solve.benders.state.EMBEDDED_ROWS", 0)
    optimum = coplan.plan(random_case(3), gap=1e-7, method="direct", verify=False).total_cost
    result = coplan.plan(random_case(3), gap=0, method="decompose", progress=interrupt_at_first_plan)
    assert result.status == "interrupted" and result.total_cost <= interrupted[0].upper_bound * (1 + 1e-9)
    assert result.lower_bound <= optimum * (1 + 1e-7) and optimum <= result.total_cost * (1 + 1e-7)


def test_python_m_lists_the_cases_without_loading_the_solver():
    command = [sys.executable, "-X", "importtime", "-m", "coplan", "cases"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "gas-electric-6" in run.stdout and "linopy" not in run.stderr


def line_case(load_mw):
    """A 100 MVA line. Under exact physics it cannot bring the last few MW of that, which DC flow does not see."""
    return two_buses(
        buses=table("name v_min_pu v_max_pu", ["a", 0.95, 1.0], ["b", 0.95, 1.0]),
        lines=table("name from_bus to_bus r_pu x_pu rating_mva", ["L", "a", "b", 0.001, 0.2, 100]),
        generators=table("name bus p_max_mw cost_per_mwh", ["G", "a", 300, 10]),
        loads=table("name bus p_mw", ["D", "b", load_mw]),
    )


def test_strict_exits_with_5_for_a_plan_that_fails_its_check(tmp_path, capsys):
    line_case(50).save(tmp_path / "easy")
    line_case(99.9).save(tmp_path / "hard")
    assert main(["plan", str(tmp_path / "easy"), "--strict"]) == 0
    assert main(["plan", str(tmp_path / "hard")]) == 0
    capsys.readouterr()
    assert main(["plan", str(tmp_path / "hard"), "--strict", "--out", str(tmp_path / "out"), "--no-report"]) == 5
    printed = capsys.readouterr()
    assert "FAILS the exact check" in printed.out and "--strict: the plan fails its exact check" in printed.err
    assert not coplan.load_result(tmp_path / "out").summary["exact"]["passed"]


def test_strict_does_not_count_a_skipped_check_as_passed(folder, capsys):
    assert main(["plan", str(folder / "case"), "--strict"]) == 5
    assert "has had no exact check; the AC check is skipped" in capsys.readouterr().err


@pytest.mark.parametrize("command", [["plan"], ["evaluate", "--builds", "none"], ["market"], ["pareto"], ["maintain"]])
def test_strict_needs_the_check(command, folder, capsys):
    assert main([*command, str(folder / "case"), "--strict", "--no-verify"]) == 2
    assert "--no-verify turns off" in capsys.readouterr().err


def test_strict_needs_the_check_that_a_case_turns_off(tmp_path, capsys):
    line_case(50).replace(study={"power": "dc", "verify": False}).save(tmp_path / "case")
    assert main(["plan", str(tmp_path / "case"), "--strict"]) == 2
    assert "verify = false" in capsys.readouterr().err
    assert main(["plan", str(tmp_path / "case"), "--strict", "--verify"]) == 0
