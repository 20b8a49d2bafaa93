"""Three models of gas-electric-6, at the paper's 300 MW, 150 Mvar, 80 MW of heat and 400 MW of gas."""

import coplan

case = coplan.load_case("gas-electric-6").scale_demand(power=300 / 600, heat=80 / 160, gas=400 / 600)
plan = coplan.plan(case, scenarios=1)
comparison = coplan.compare_models(case, plan, scenarios=1)
# The paper builds nothing at this demand, but with its printed pipe constants gas load is then shed.
unbuilt = coplan.compare_models(case, scenarios=1)
for title, table in {f"With {', '.join(plan.builds.name)} built": comparison, "With nothing built": unbuilt}.items():
    print(f"{title}\n{table.T.to_string(float_format='{:,.4f}'.format)}\n")
