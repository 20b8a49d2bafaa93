"""Wells, sources and converters: one flow within limits, at a running cost."""

from coplan.physics.plants import add_output, add_running_cost
from coplan.physics.program import Program


def add(program: Program, table: str) -> None:
    """Add `<component>_mw` and its cost."""
    add_running_cost(program, table, add_output(program, table))
