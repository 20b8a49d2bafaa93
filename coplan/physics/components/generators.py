"""Generators: free or scheduled output, with quadratic and piecewise-linear costs."""

import casadi
import numpy as np

from coplan.case.derived import (
    cost_pieces,
    labelled,
    output_range_mw,
)
from coplan.case.slack import slack_generators
from coplan.physics.plants import add_output, add_running_cost, running_units
from coplan.physics.program import Program, Sym, column, take


def add(program: Program, table: str) -> None:
    """Add `generator_mw` and its cost."""
    case = program.case
    least, most = output_range_mw(case, program.scenarios, slack_generators(case) if program.rules.scheduled else None)
    power = add_output(program, table, (program.flat(least), program.flat(most)))
    offers = program.parameter(1, program.flat(labelled(case, "levels").offer_factor))
    add_running_cost(program, table, power, offers)
    if len(case.cost_points):
        program.rates["operating"] += _piecewise_cost(program, power, case.base_mva * program.price) * offers


def _piecewise_cost(program: Program, power: Sym, unit: float) -> Sym:
    generators, pieces = program.case.generators, cost_pieces(program.case.cost_points)
    owner = generators.index.get_indexer(pieces.generator)
    curves, curve = np.unique(owner, return_inverse=True)
    cost = program.variable(len(curves), np.nan, np.nan, 0.0, unit)
    line = column(pieces.slope) * take(power, owner) + program.numbers(
        pieces.intercept.to_numpy() * running_units(program, "generators")[:, owner]
    )
    program.require(take(cost, curve) - line, 0, np.nan, unit)
    return casadi.sum1(cost)
