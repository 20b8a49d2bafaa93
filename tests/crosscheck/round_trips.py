"""A case is the same after it has been written to a file and read again."""

import tempfile
from pathlib import Path

import coplan
from coplan.case.schema import TABLES
from coplan.io.save import save_template

from .trial import Failure, require


def template_loads_unchanged(trial, dice):
    """On some cases, since a workbook takes a second."""
    require(dice.chance(0.2))
    check_template(trial.problem)


def check_template(problem):
    """The workbook loads as the case with its settings, and changes nothing if it is laid over that case."""
    case = problem.case.replace(study=problem.settings)
    with tempfile.TemporaryDirectory() as folder:
        save_template(case, path := Path(folder) / "case.xlsx")
        copies = {"loaded": coplan.load_case(path)}
        if not len(case.profiles):  # a case takes profiles only once
            copies["laid over its case"] = coplan.load_case(case, path)
    for how, copy in copies.items():
        if copy != case:
            tables = [name for name in TABLES if not getattr(copy, name).equals(getattr(case, name))]
            raise Failure(f"the template, {how}, differs in {', '.join(tables) or 'its settings'}")
