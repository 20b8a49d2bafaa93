"""The default run of gas-electric-6 at ten seeds: python examples/benchmarks/seeds.py [SEED...]"""

import sys
import warnings

from measure import machine

import coplan

warnings.simplefilter("ignore", coplan.CoplanWarning)
case = coplan.load_case("gas-electric-6")
print(machine(), "\n\n| seed | time | stated, M$ | gap over all draws | repairs | exact check | fresh draws, M$ |")
print("|---" * 7 + "|")
for seed in map(int, sys.argv[1:] or range(10)):
    result = coplan.plan(case, seed=seed)
    assert result.is_over_draws and result.draws.operated.all()
    fresh = result.summary["holdout"]["total_cost"]
    verdict = "passes" if result.exact_check.passed else "fails"
    print(
        f"| {seed} | {result.seconds:.0f} s | {result.total_cost / 1e6:.2f} | {result.gap:.2%} | {result.repairs} | "
        f"{verdict} | {fresh['low'] / 1e6:.2f} to {fresh['high'] / 1e6:.2f} |",
        flush=True,
    )
