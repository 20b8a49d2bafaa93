"""The manual's code runs, and its generated page is current."""

import re
from pathlib import Path

from coplan.case.reference import reference_page

DOCS = Path(__file__).resolve().parents[1] / "docs"


def test_the_case_reference_is_current():
    assert (DOCS / "case-reference.md").read_text(encoding="utf-8") == reference_page()


def test_the_guide_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (DOCS / "using.md").read_text(encoding="utf-8"), re.DOTALL)
    exec("\n".join(blocks), {})
    assert (tmp_path / "results" / "summary.json").exists()
