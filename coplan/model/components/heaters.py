"""Boilers and heat pumps, which pay for their fuel through the networks."""

from coplan.model.plants import add_output
from coplan.model.workspace import Workspace


def add(work: Workspace, table: str) -> None:
    """Add `heater_mw`, the heat that each gives."""
    add_output(work, table)
