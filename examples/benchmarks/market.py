"""Time `coplan market rts24-market` on the paper's three studies, as a MILP and by the genetic search."""

from measure import machine, measured

print(machine(), "\n\n| patterns | net benefit | gap | MILP | genetic | its net benefit |\n|---|---|---|---|---|---|")
for patterns in ("1", "2", "1 2"):
    study = ["market", "rts24-market", "--quiet", "--patterns", *patterns.split()]
    proven, genetic = measured(*study), measured(*study, "--method", "genetic")
    print(
        f"| {patterns} | {proven['net_benefit'] / 1e6:.2f} M$ | {proven['gap']:.3%} | {proven['wall']:.0f} s "
        f"| {genetic['wall']:.0f} s | {genetic['net_benefit'] / 1e6:.2f} M$ |",
        flush=True,
    )
