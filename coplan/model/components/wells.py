"""Gas wells."""

from coplan.model.plants import add_output, add_running_cost
from coplan.model.workspace import Workspace


def add(work: Workspace, table: str) -> None:
    """Add `well_mw` and its cost."""
    add_running_cost(work, table, add_output(work, table))
