"""A study as a model of any draws, which is built from a few probing scenarios."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from coplan.case.periods import what_links_levels
from coplan.case.profiles import has_weather
from coplan.case.schema import CARRIERS
from coplan.case.years import Builds
from coplan.model.expression import Expression
from coplan.model.network import Network
from coplan.planning.derive import over_scenarios
from coplan.planning.size import MOST_COMPONENT_SNAPSHOTS, size_of_a_scenario
from coplan.planning.study import Study
from coplan.planning.user_constraints import guarded
from coplan.results.outcomes import UNSERVED_MW, outcomes_table
from coplan.solve.sampled.model import Measure, SampledModel, SampledSolution
from coplan.solve.sampled.probing import Probes
from coplan.solve.sampled.problem import Sample
from coplan.uncertainty.draws import factors_of, places_of_factors, telling_order, with_factors

_TESTS = 2


@dataclass(frozen=True)
class DrawModel:
    """It holds for draws between `low` and `low + span`."""

    study: Study
    network: Network
    model: SampledModel
    low: np.ndarray
    span: np.ndarray

    @classmethod
    def build(
        cls, study: Study, fixed: Builds | None, draws: Sequence[xr.Dataset], **how: object
    ) -> "DrawModel | None":
        """The intact network in all the `draws`; None unless each is an LP, with data that are affine in the draw."""
        factors = np.vstack([factors_of(each) for each in draws])
        low, span = factors.min(axis=0), np.ptp(factors, axis=0)
        if not span.any() or has_weather(study.case) or what_links_levels(study.case, study.settings.linepack):
            return None
        places = places_of_factors(study.case)[span > 0]
        colour = pd.MultiIndex.from_arrays([places.table, places.groupby(["table", "place"]).cumcount()]).factorize()[0]
        tests = np.random.default_rng(0).uniform(size=(_TESTS, len(colour)))
        probes = Probes(colour, tests)
        if len(probes.draws) * size_of_a_scenario(study.case) > MOST_COMPONENT_SNAPSHOTS:
            return None
        values = np.tile(low, (len(probes.draws), 1))
        values[:, span > 0] += probes.draws * span[span > 0]
        scenarios = with_factors(draws[0], values)
        study = replace(study, corrections=replace(study.corrections, extremes=scenarios))
        network = guarded(over_scenarios(study, scenarios), "a run over all the draws").network(fixed)
        if any(
            np.ptp(rate.const.transpose(..., "scenario").to_numpy(), axis=-1).any() for rate in network.rates.values()
        ):
            return None
        request = replace(study.request(), **how)  # type: ignore[arg-type]
        model = SampledModel.read(network.model, network.work.hours, probes, _measures(network), request)
        return None if model is None else cls(study, network, model, low, span)

    def sample(self, draws: xr.Dataset) -> Sample:
        """Draws as the solver takes them."""
        varies = self.span > 0
        scaled = (factors_of(draws) - self.low)[:, varies] / self.span[varies]
        return Sample(scaled, draws.probability.to_numpy(), telling_order(self.study.case, draws, self.study.scenarios))

    def outcomes(self, draws: xr.Dataset, found: SampledSolution) -> pd.DataFrame:
        """What each of the `draws` costs, and leaves unserved."""
        work = self.network.work
        share = work.years.span_years / work.years.span_years.sum() if work.years else 1.0
        hours = np.ravel(share * work.data["levels"].hours)[:, None]
        lost_load_cost, co2, *unserved_mw = np.moveaxis(found.measures, -1, 0)
        unserved = {
            carrier: (mw * hours).sum(axis=0) for carrier, mw in zip(_carriers(self.network), unserved_mw, strict=True)
        }
        shedding = sum(unserved_mw, lost_load_cost * 0)
        lost_hours = np.where(np.isnan(shedding), np.nan, (shedding > UNSERVED_MW) * hours).sum(axis=0)
        co2_t = (co2 * hours).sum(axis=0) if "co2_t_per_h" in work.outputs else None
        return outcomes_table(draws, found.cost, lost_load_cost.sum(axis=0), unserved, lost_hours, co2_t, found.solved)


def _carriers(network: Network) -> list[str]:
    return [carrier for carrier, where in CARRIERS.items() if where.unserved in network.work.outputs]


def _measures(network: Network) -> list[Measure]:
    """The cost of lost load in the objective's money, the CO2 in t/h, and each carrier's unserved MW."""
    work = network.work
    unserved = [work.outputs[CARRIERS[carrier].unserved] for carrier in _carriers(network)]
    cost = network.rates["lost_load"] * (work.hours / work.scenarios.probability)
    return [_terms(expression) for expression in (cost, work.outputs.get("co2_t_per_h", cost * 0), *unserved)]


def _terms(expression: Expression) -> Measure:
    return expression.variables.ravel(), expression.coefficients.ravel()
