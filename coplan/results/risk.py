"""How a plan's cost and lost load vary over its draws or scenarios."""

from typing import Any

import numpy as np
import pandas as pd

from coplan.case.words import counted
from coplan.results.outcomes import counted_weights, failing, means
from coplan.results.record import Record, kept_outcomes
from coplan.uncertainty.risk import tail_probability

_TAIL = 0.95
RISK_FIGURES = {
    "expected_cost": "expected cost",
    "cvar": f"CVaR of the cost, at {_TAIL:.0%}",
    "worst_cost": "cost in the worst case",
    "unserved_mwh": "unserved energy, MWh/year",
    "loss_of_load_hours": "loss of load, hours/year",
    "full_year_unserved_mwh": "unserved energy, full year, MWh",
    "full_year_loss_of_load_hours": "loss of load, full year, hours",
    "failing_draws": "draws that fail",
    "outages": "outages tried",
    "outages_losing_load": "outages that lose load",
}


def _has_every_draw(result: Record) -> bool:
    return result.draws is not None and bool(result.draws.operated.all())


def risk_sample(result: Record) -> tuple[pd.DataFrame, str]:
    """The outcome in each draw if all were operated, and else in each scenario; and which it is, in words."""
    outcomes, noun = (
        (result.tables["draws"], "draw") if _has_every_draw(result) else (kept_outcomes(result), "scenario")
    )
    return outcomes, counted(len(outcomes), noun)


def has_tail(result: Record) -> bool:
    """Whether its sample says anything of rare outcomes. Point estimates only match moments."""
    several = _has_every_draw(result) or result.scenarios.sizes["scenario"] > 1
    return several and result.scenarios.attrs["source"] != "two-point"


def risk_figures(result: Record) -> dict[str, Any]:
    """Those of `RISK_FIGURES`, or None. A draw that cannot be operated has no cost, and counts as failing."""
    outcomes, figures = risk_sample(result)[0], dict.fromkeys(RISK_FIGURES)
    if (finite := np.isfinite(outcomes.total_cost.to_numpy())).any():
        mean, costs = means(outcomes), outcomes.total_cost.to_numpy()[finite]
        figures |= {"expected_cost": mean.total_cost, **mean[["unserved_mwh", "loss_of_load_hours"]]}
        if has_tail(result):
            tail = tail_probability(costs, counted_weights(outcomes, {})[finite], _TAIL)
            figures |= {"cvar": tail @ costs, "worst_cost": costs.max()}
    if _has_every_draw(result):
        figures["failing_draws"] = failing(result.case, outcomes).sum()
    if year := result.figures.get("full_year"):
        figures |= {f"full_year_{key}": year[key] for key in ("unserved_mwh", "loss_of_load_hours")}
    if (outages := result.contingencies) is not None:
        figures |= {"outages": len(outages), "outages_losing_load": (~outages.secure.astype(bool)).sum()}
    return figures
