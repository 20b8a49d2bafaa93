"""Push gas-electric-118 to a 0.1% gap, for 15 minutes at most."""

import coplan

case = coplan.load_case("gas-electric-118").replace(uncertainty={"reduction": "forward", "holdout": 0})
result = coplan.plan(case, workers=2, time_limit=900, verify=False)
print(
    f"after {result.seconds:.0f} s {result.total_cost / 1e6:,.2f} M$, "
    f"gap {result.gap:.2%} ({(result.total_cost - result.lower_bound) / 1e6:.1f} M$)"
)
