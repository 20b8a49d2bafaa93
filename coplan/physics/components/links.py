"""DC lines, which lose a share of their flow in either direction."""

import casadi
import numpy as np

from coplan.case.derived import (
    reverses_with_loss,
)
from coplan.case.schema import COMPONENTS
from coplan.physics.plants import add_reactive_outputs, total_range
from coplan.physics.program import Program, Sym, column


def add(program: Program, table: str) -> None:
    """Add `link_mw` and its cost."""
    links, (forward, backward) = program.case.links, _link_flows(program)
    flow, kept = forward - backward, column(1 - links.loss_fraction)
    program.outputs["link_mw"] = "link", flow
    program.inject("power", backward * kept - forward, links.from_bus)
    program.inject("power", forward * kept - backward - column(links.loss_mw * links.existing), links.to_bus)
    program.rates["operating"] += casadi.dot(program.numbers(program.varied(table, "cost_per_mwh")), flow)
    add_reactive_outputs(program, table)


def _link_flows(program: Program) -> tuple[Sym, Sym]:
    """The MW that each DC line sends forward and backward. With no loss to tell them apart, the first is signed."""
    links, base = program.case.links, program.case.base_mva
    two_way, planned = reverses_with_loss(links).to_numpy(), program.planned("link_mw", 0.0)
    limits = np.array(total_range(program, "links", COMPONENTS["links"]))
    low, high = np.where(two_way, limits.clip(min=0), limits)
    forward = program.variable(len(links), low, high, planned, base)
    low, high = np.where(two_way, (-limits[::-1]).clip(min=0), 0)
    backward = program.variable(len(links), low, high, -planned, base)
    # Sending both ways at once would burn power. A penalty on the product rules that out, and is then zero.
    program.rates["forbidden"] += casadi.dot(forward, backward) / base
    return forward, backward
