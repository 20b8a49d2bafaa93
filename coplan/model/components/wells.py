"""Wells, sources and converters: one flow within limits, at a running cost."""

from coplan.model.plants import add_output, add_running_cost
from coplan.model.workspace import Workspace


def add(work: Workspace, table: str) -> None:
    """Add `<component>_mw` and its cost."""
    add_running_cost(work, table, add_output(work, table))
