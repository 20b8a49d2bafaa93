"""The manual's recipe for a new component, followed to the letter in a copy of the package."""

import os
import re
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
RECIPE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8").split("## Adding a component")[1]
DECLARATION, LINEAR, EXACT, USE = map(textwrap.dedent, re.findall(r"```python\n(.*?) *```", RECIPE, re.DOTALL))
FURTHER_CHECKS = """
import pytest
from coplan.case.survey import survey

assert result.summary["builds"] == {"fuel_cells": {"FC": 1}}
# Two units of 30 MW at 10 / 0.5 + 2 $/MWh, and 20 MW of diesel. The heat of 0.8 × 60 MW spares the boiler's gas.
hourly = 60 * 22 + 20 * 100 + (50 - 48) * 10
assert result.total_cost == pytest.approx(8760 * hourly + 1e6)
assert result.exact_check.total_cost == pytest.approx(result.total_cost, rel=1e-4)
assert result.exact.fuel_cell_mw.item() == pytest.approx(60, rel=1e-4)
assert result.indices.co2_t == pytest.approx(8760 * 60 * 0.4)
tables = result.statistics
assert list(tables.energy_balance.query("name == 'FC'").net_mwh / 8760) == pytest.approx([60, -120, 48])
assert tables.cost.query("name == 'FC'").total_cost.tolist() == pytest.approx([1e6, 8760 * 60 * 2])
assert tables.capacity.query("name == 'FC'").capacity_mw.item() == 60 and list(tables.emissions.name) == ["FC"]
assert result.contingencies.exact_load_lost_mw.item() == pytest.approx(0, abs=0.01)

with pytest.warns(coplan.CoplanWarning, match="cannot withstand the outage of failure"):
    assert coplan.evaluate(case, {}).contingencies.load_lost_mw.item() == pytest.approx(30)
assert "at most 110.0 MW" in survey(case.edit("loads", "D", p_mw=200))[0].text
with pytest.raises(coplan.InfeasibleError, match="fuel_cells at full output"):
    coplan.plan(case.edit("loads", "D", p_mw=200))
with pytest.raises(coplan.InputError, match="fuel_cells: the reserve margin"):
    coplan.maintain(case.replace(maintenance={"name": ["T"], "asset": "FC", "duration": 1}), reserve_margin=0.1)
assert "FC" in coplan.explain(result).to_string()
with pytest.warns(coplan.CoplanWarning, match="no place for .*fuel_cells"):
    case.save("case.m")
result.save("result")
assert coplan.load_result("result").case == case
result.report("result")
"""


@pytest.fixture
def run(tmp_path):
    """Runs code against a copy of coplan that has the declaration and the equations, but for those in `without`."""

    def run(code, without=""):
        package = shutil.copytree(ROOT / "coplan", tmp_path / "coplan")
        schema, end = package / "case" / "schema.py", "\n)\n\nTABLES = "
        schema.write_text(schema.read_text("utf-8").replace(end, "\n" + DECLARATION + end), "utf-8")
        for part, equations in {"model": LINEAR, "physics": EXACT}.items():
            if part != without:
                (package / part / "components" / "fuel_cells.py").write_text(equations, "utf-8")
        environment = {**os.environ, "PYTHONPATH": str(tmp_path)}
        return subprocess.run(
            [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True
        )

    return run


@pytest.mark.slow
def test_the_new_component_is_planned_failed_and_checked(run):
    ended = run(USE + FURTHER_CHECKS)
    assert ended.returncode == 0, ended.stderr


@pytest.mark.slow
def test_a_component_with_no_exact_equations_is_an_error(run):
    assert "fuel_cells: is declared, but has no exact equations" in run(USE, without="physics").stderr
