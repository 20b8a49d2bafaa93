"""The manual's code and every example run, and the generated page is current."""

import math
import re
import runpy
import shlex
import sys
from pathlib import Path

import matplotlib
import nbformat
import pytest
from nbclient.exceptions import CellExecutionError

import coplan
from coplan.case.reference import reference_page
from coplan.cli import main
from coplan.planning import loop

ROOT = Path(__file__).resolve().parents[1]
DOCS, EXAMPLES = ROOT / "docs", ROOT / "examples"
# The tutorials are run by `mkdocs build`.
PAGES = [DOCS / "using.md", DOCS / "reports.md"]
# The first is imported by the others, and the second has a test of its own.
SCRIPTS = [path for path in sorted(EXAMPLES.glob("*.py")) if path.stem not in ("six_bus", "compare_models")]


def test_the_case_reference_is_current():
    assert (DOCS / "case-reference.md").read_text(encoding="utf-8") == reference_page()


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
@pytest.mark.slow
def test_the_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
        if language == "python":
            exec(code, scope)
        for line in code.splitlines() if language == "sh" else ():
            assert main(shlex.split(line, comments=True)[1:]) == 0
    saved = [coplan.load_result(path.parent) for path in tmp_path.rglob("summary.json")]
    results = saved + [value for value in scope.values() if isinstance(value, coplan.Result)]
    assert results
    for result in results:
        assert result.status == "optimal" and result.gap <= result.settings["gap"] + 1e-5
        assert result.exact_check is None or result.exact_check.solved == result.exact_check.snapshots


TUTORIAL = """# Title

See [the guide](../using.md#results).

```sh
coplan --version  # a remark
```

```python
import warnings

import pandas as pd
from coplan.report.style import panels

warnings.warn("take care")
assert 6 * 7 == 42
pd.DataFrame({"answer": [6 * 7]})
```

```python
panels()[0]
```
"""


@pytest.mark.slow
def test_a_tutorial_shows_its_output_and_becomes_a_notebook():
    page, files = runpy.run_path(str(DOCS / "run_tutorials.py"))["executed"]("own", TUTORIAL)
    assert f"coplan {coplan.__version__}" in page and "<td>42</td>" in page and "warning: take care" in page
    assert "assert" not in page and "ipykernel" not in page and "(own.ipynb)" in page
    assert "(own-1.png)" in page and files["own-1.png"].startswith(b"\x89PNG")
    notebook = nbformat.reads(files["own.ipynb"].decode(), 4)
    nbformat.validate(notebook)
    assert [cell.cell_type for cell in notebook.cells] == ["markdown", "code", "code", "code"]
    assert notebook.cells[0].source.endswith("See the guide.") and notebook.cells[1].source == "!coplan --version"


@pytest.mark.parametrize("block", ["```sh\ncoplan check nothing\n```", "```python\nassert 1 == 2\n```"])
@pytest.mark.slow
def test_a_tutorial_that_fails_stops_the_build(block):
    with pytest.raises(CellExecutionError, match="AssertionError"):
        runpy.run_path(str(DOCS / "run_tutorials.py"))["executed"]("own", f"# Title\n\n{block}\n")


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
@pytest.mark.slow
def test_the_example_runs_at_a_reduced_size(script, tmp_path, monkeypatch, capsys):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", [str(script), "--quick"])
    made, to_result = [], loop.result_of
    monkeypatch.setattr(loop, "result_of", lambda *given: made.append(to_result(*given)) or made[-1])
    runpy.run_path(str(script), run_name="__main__")
    assert len(re.findall(r"\d[\d,.]*", capsys.readouterr().out)) >= 4
    for result in made:
        assert math.isfinite(result.total_cost) and result.gap <= result.settings["gap"] + 1e-5
    source = script.read_text(encoding="utf-8")
    assert bool(list(tmp_path.glob("*.png"))) == ("savefig" in source or "show(" in source)
