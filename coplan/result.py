"""The `Result` that a planner holds: a `Record` that can save, describe and draw itself."""

import html
import os
from pathlib import Path
from typing import TYPE_CHECKING

from coplan.results.folder import REPORT, read_record, write_record
from coplan.results.record import Record
from coplan.results.tables.api import Statistics
from coplan.results.text import describe

if TYPE_CHECKING:
    from coplan.report.plots import Plots


class Result(Record):
    """A plan, what it costs, and how it runs. Money is in $/year, or over several years a present value in $."""

    @property
    def statistics(self) -> Statistics:
        """Tidy tables of capacity, energy balance, capacity factor, curtailment, cost, emissions, revenue and rent."""
        return Statistics(self)

    @property
    def plot(self) -> "Plots":
        """Pictures: `network`, `energy_mix`, `dispatch`, `storage`, `prices`, `risk`, and more for each study."""
        from coplan.report.plots import Plots  # matplotlib is slow to import

        return Plots(self)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML file that needs no network. Given a folder, it is `report.html` there."""
        from coplan.report.page import write_report

        target = Path(path).expanduser()
        write_report(self, target / REPORT if target.is_dir() else target)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result as a folder, at once or not at all. An existing folder must be empty or a result."""
        write_record(self, path)

    def __repr__(self) -> str:
        return describe(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(describe(self))}</pre>"


def load_result(path: str | os.PathLike[str]) -> Result:
    """Open a folder that `Result.save` or the command line wrote."""
    return read_record(path, Result)
