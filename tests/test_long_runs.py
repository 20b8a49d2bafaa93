"""Workers, clusters and checkpoints: the cost is the same however a run is spread or broken up."""

import functools
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from cases import random_case

import coplan
from coplan.cli import main
from coplan.solve.benders import algorithm, state

SETTINGS = {"method": "decompose", "gap": 1e-6, "verify": False}


@functools.cache
def optimum():
    return coplan.plan(random_case(3), **{**SETTINGS, "method": "direct"}).total_cost


@pytest.mark.slow
def test_any_number_of_workers_agrees_and_a_rerun_repeats():
    one, three, again = (coplan.plan(random_case(3), workers=workers, **SETTINGS) for workers in (1, 3, 3))
    assert [one.total_cost, three.total_cost] == pytest.approx([optimum()] * 2, rel=2e-6)
    assert again.operation.identical(three.operation)


@pytest.mark.slow
def test_the_method_for_large_networks_is_exact_too(monkeypatch):
    monkeypatch.setattr(state, "EMBEDDED_ROWS", 0)
    monkeypatch.setattr(algorithm, "BranchAndCut", None)
    result = coplan.plan(random_case(3), **SETTINGS)
    assert result.total_cost == pytest.approx(optimum(), rel=2e-6)
    assert result.history.lower_bound.max() <= optimum() * (1 + 1e-7)


@pytest.mark.slow
def test_a_lost_worker_costs_only_time():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        victims = list(client.run(os.getpid).values())[:1]

        def kill_a_worker(_):
            if victims and any(client.has_what().values()):
                os.kill(victims.pop(), signal.SIGKILL)

        result = coplan.plan(random_case(3), scheduler=client, progress=kill_a_worker, scenarios=30, **SETTINGS)
        assert not victims and result.total_cost == pytest.approx(optimum(), rel=2e-6)
        checked = coplan.evaluate(random_case(3), result, scheduler=cluster.scheduler_address, repairs=0)
        assert checked.summary["exact"]["solved"] == 6


KILLED_RUN = """
import os, signal, sys
from coplan import cli
from coplan.solve import checkpoint
checkpoint._SAVE_EVERY_SECONDS = 0
cli._show_progress = lambda progress: os.kill(os.getpid(), signal.SIGKILL)
cli.main(sys.argv[1:])
"""


@pytest.mark.slow
def test_a_killed_run_resumes_and_refuses_a_changed_case(tmp_path, capsys):
    random_case(3).save(tmp_path / "case")
    random_case(3).scale_demand(1.01).save(tmp_path / "changed")
    flags = ["--out", str(tmp_path / "out"), "--method", "decompose", "--gap", "1e-6", "--no-verify"]
    command = [sys.executable, "-c", KILLED_RUN, "plan", str(tmp_path / "case"), *flags]
    assert subprocess.run(command, cwd=Path(__file__).parents[1], check=False).returncode == -signal.SIGKILL
    assert not (tmp_path / "out").exists()
    assert main(["plan", str(tmp_path / "changed"), *flags, "--resume"]) == 2
    assert "saved for another case" in capsys.readouterr().err
    assert main(["plan", str(tmp_path / "case"), *flags, "--resume"]) == 0
    assert coplan.load_result(tmp_path / "out").total_cost == pytest.approx(optimum(), rel=2e-6)
    assert not (tmp_path / "out.checkpoint").exists()


def test_resuming_keeps_the_plan_and_bound_with_no_time_to_search(tmp_path):
    first = coplan.plan(random_case(3), checkpoint=tmp_path / "state", **SETTINGS)
    again = coplan.plan(random_case(3), checkpoint=tmp_path / "state", resume=True, time_limit=1e-3, **SETTINGS)
    assert (again.total_cost, again.lower_bound) == pytest.approx((first.total_cost, first.lower_bound))


def test_a_checkpoint_never_replaces_another_file(tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(coplan.InputError, match="not a checkpoint"):
        coplan.plan(random_case(3), checkpoint=tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "mine"
