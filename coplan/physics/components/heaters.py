"""Boilers and heat pumps."""

from coplan.physics.plants import add_output
from coplan.physics.program import Program


def add(program: Program, table: str) -> None:
    """Add `heater_mw`."""
    add_output(program, table)
