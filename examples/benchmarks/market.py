"""`coplan market rts24-market` on the paper's three studies, as a MILP and by the genetic search."""

from measure import machine, measured

print(machine(), "\n\n| patterns | MILP: net benefit | gap | genetic: net benefit |\n|---|---|---|---|")
for patterns in ("1", "2", "1 2"):
    study = ["market", "rts24-market", "--quiet", "--patterns", *patterns.split()]
    proven, genetic = measured(*study), measured(*study, "--method", "genetic")
    benefits = [f"{run['net_benefit'] / 1e6:.2f} M$" for run in (proven, genetic)]
    print(f"| {patterns} | {benefits[0]} | {proven['gap']:.3%} | {benefits[1]} |", flush=True)
