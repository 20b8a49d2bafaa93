"""Plan power, gas and heat networks together, under uncertainty."""

import importlib
from typing import TYPE_CHECKING, Any

from coplan.errors import CoplanError, CoplanWarning, InfeasibleError, InputError, StoppedError

if TYPE_CHECKING:
    from coplan.case.case import Case
    from coplan.io.load import load_case
    from coplan.io.result_workbook import export_result
    from coplan.io.save import save_case, to_pandapower, to_pypsa
    from coplan.planning.loop import build_model, evaluate, plan
    from coplan.result import Result, load_result
    from coplan.results.comparison import compare
    from coplan.studies.comparison import compare_models
    from coplan.studies.maintenance import maintain
    from coplan.studies.market.api import market
    from coplan.studies.pareto.api import pareto
    from coplan.studies.questions.reasons import explain
    from coplan.studies.questions.sample import out_of_sample
    from coplan.studies.questions.sweeps import sweep
    from coplan.studies.questions.values import value_of_coplanning, value_of_information, value_of_linepack

__version__ = "0.1.0"

__all__ = [
    "Case",
    "CoplanError",
    "CoplanWarning",
    "InfeasibleError",
    "InputError",
    "Result",
    "StoppedError",
    "build_model",
    "compare",
    "compare_models",
    "evaluate",
    "explain",
    "export_result",
    "load_case",
    "load_result",
    "maintain",
    "market",
    "out_of_sample",
    "pareto",
    "plan",
    "save_case",
    "sweep",
    "to_pandapower",
    "to_pypsa",
    "value_of_coplanning",
    "value_of_information",
    "value_of_linepack",
]

# Imported on first use, so that `import coplan` and `coplan --help` need not wait for pandas and linopy.
_HOMES = {
    "Case": "case.case",
    "Result": "result",
    "build_model": "planning.loop",
    "compare": "results.comparison",
    "compare_models": "studies.comparison",
    "evaluate": "planning.loop",
    "export_result": "io.result_workbook",
    "load_case": "io.load",
    "load_result": "result",
    "maintain": "studies.maintenance",
    "market": "studies.market.api",
    "pareto": "studies.pareto.api",
    "plan": "planning.loop",
    "explain": "studies.questions.reasons",
    "out_of_sample": "studies.questions.sample",
    "sweep": "studies.questions.sweeps",
    "value_of_coplanning": "studies.questions.values",
    "value_of_information": "studies.questions.values",
    "value_of_linepack": "studies.questions.values",
    "save_case": "io.save",
    "to_pandapower": "io.save",
    "to_pypsa": "io.save",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'coplan' has no attribute {name!r}")
    return getattr(importlib.import_module(f"coplan.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
