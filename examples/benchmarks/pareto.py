"""The figures of docs/trade-offs.md: python examples/benchmarks/pareto.py [paper] [searches] [two-point]"""

import sys

import numpy as np
import pandas as pd
from measure import machine, measured
from pymoo.indicators.hv import HV
from pymoo.indicators.igd_plus import IGDPlus

import coplan
from coplan.physics.clearing import Clearing
from coplan.results.builds import read_builds
from coplan.results.statistics import expected
from coplan.studies.market.clearing import cleared_operation
from coplan.uncertainty.scenarios import make_scenarios, two_point_scenarios

OBJECTIVES = ["investment", "congestion_cost", "attracted_investment"]
SEEDS, BUDGET, DRAWS = range(5), {"population": 60, "generations": 100}, 10_000


def paper():
    run = measured("pareto", "rts24-pareto", "--quiet")
    print(f"200 × 300 with uncertainty: {run['chosen']}")


def searches():
    """Both searches at mean demand, where the exact front can be had for the same dispatch."""
    case = coplan.load_case("rts24-pareto")
    exact = coplan.pareto(case, against="congestion", points=14, tangents=30, gap=0.01)
    print(f"{len(exact.front)} exact plans in {exact.seconds:.0f} s; the whole front: {exact.settings['complete']}")
    fronts = {
        (method, seed): coplan.pareto(case, method=method, seed=seed, scenarios=1, **BUDGET).front[OBJECTIVES]
        * [1, 1, -1]
        for method in ("evolution", "nsga2")
        for seed in SEEDS
    }
    everything, true = pd.concat(fronts), exact.front[OBJECTIVES[:2]].to_numpy()
    volume, distance = HV(ref_point=np.full(3, 1.1)), IGDPlus(true / np.ptp(true, axis=0))
    scores = {
        key: {
            "hypervolume": volume(((front - everything.min()) / np.ptp(everything, axis=0)).to_numpy()),
            "distance": distance(front.to_numpy()[:, :2] / np.ptp(true, axis=0)),
        }
        for key, front in fronts.items()
    }
    print(pd.DataFrame(scores).T.groupby(level=0).agg(["mean", "min", "max"]).round(3))


def two_point():
    """Means by two points and by Monte Carlo, for a cheap, a middling and a costly plan of a front."""
    case = coplan.load_case("rts24-pareto")
    searched = coplan.pareto(case, population=30, generations=20)
    drawn = make_scenarios(case.replace(uncertainty={"samples": DRAWS}), DRAWS)
    offers = np.random.default_rng(1).normal(1, case.uncertainty["offer_std"], drawn.generator_factor.shape)
    samples = {
        "two-point": two_point_scenarios(case),
        "Monte Carlo": drawn.assign(offer_factor=drawn.generator_factor * offers),
    }
    # Some draws cannot be served. Shedding at the costliest offer's price keeps them in the mean.
    case = case.replace(lost_load={"power_per_mwh": 100})
    free, plans = case.replace(lines=case.lines.assign(rating_mva=np.nan)), searched.tables["front_builds"]
    for plan in searched.front.iloc[[0, len(searched.front) // 4, len(searched.front) // 2]].itertuples():
        builds, means = read_builds(case, plans[plans.plan == plan.plan][["table", "name", "count"]]), {}
        for method, scenarios in samples.items():
            runs = [cleared_operation(Clearing(own, scenarios), scenarios, builds) for own in (case, free)]
            limited, unlimited = (
                expected(own, "operating_cost_per_h") + expected(own, "lost_load_cost_per_h") for own in runs
            )
            flow = expected(runs[0].assign(flow=abs(runs[0].line_mw)), "flow")
            means[method] = {
                "dispatch, M$": limited / 1e6,
                "congestion, M$": (limited - unlimited) / 1e6,
                "flow, MW": flow / 8760,
            }
        table = pd.DataFrame(means)
        table["error"] = table["two-point"] / table["Monte Carlo"] - 1
        print(f"Investment {plan.investment / 1e6:.1f} M$\n{table.round(4)}")


if __name__ == "__main__":
    print(machine())
    for part in sys.argv[1:] or ["paper", "searches", "two-point"]:
        {"paper": paper, "searches": searches, "two-point": two_point}[part]()
