"""The conditional value at risk of the running cost, after Rockafellar and Uryasev."""

from coplan.model.algebra import Expr
from coplan.model.expression import add_variables
from coplan.model.workspace import Workspace


def add_cvar(work: Workspace, rate: Expr) -> Expr:
    """An expression whose least value is the CVaR, over the scenarios, of the total of `rate`."""
    probability, scenarios = work.scenarios.probability, work.snapshots[-1]
    hours = float(work.hours.sum())
    # In $/h, which keeps these rows on the scale of the others.
    mean = (rate * (work.hours / probability / hours)).sum(work.hours.dims[:-1])
    threshold = add_variables(work.model, "value_at_risk", [])
    excess = add_variables(work.model, "beyond_value_at_risk", [scenarios], lower=0)
    work.require("cvar", excess + threshold >= mean)
    return (threshold + (excess * probability).sum() / (1 - work.settings.risk_level)) * hours
