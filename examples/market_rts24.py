"""The three plans of Keypour et al. (2007), valued by coplan, beside coplan's own. --quick takes one, for 4 years."""

import sys

import coplan

PAPER = {
    "1": {"TL7": {2: 1}, "TL23": {3: 1}, "TL27": {3: 1}},
    "2": {"TL23": {4: 1}},
    "1 2": {"TL23": {3: 1}, "TL27": {3: 1}, "TL7": {6: 1}},
}

case = coplan.load_case("rts24-market")
if "--quick" in sys.argv:
    case, PAPER = case.replace(years=case.years.head(4)), {"2": PAPER["2"]}

print(f"{'patterns':<10}{'whose':<8}{'investment':>11}{'welfare gain':>14}{'net benefit':>13}  plan (M$, discounted)")
for patterns, lines in PAPER.items():
    plans = {"paper": {"lines": lines}, "coplan": None}
    for whose, builds in plans.items():
        result = coplan.market(case, builds, patterns=patterns.split())
        money = [result.summary[key] / 1e6 for key in ("investment_cost", "welfare_gain", "net_benefit")]
        plan = ", ".join(f"{row.name} in year {row.year}" for row in result.builds.itertuples())
        print(f"{patterns:<10}{whose:<8}{money[0]:>11.2f}{money[1]:>14.2f}{money[2]:>13.2f}  {plan}", flush=True)
gains = result.gains.set_index("name").sort_values("gain", ascending=False)
print(f"\nWho gains from the last plan, in M$\n{(gains[['gain', 'cost_share']] / 1e6).round(2).to_string()}")
