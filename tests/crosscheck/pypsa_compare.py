"""Compare coplan's optimum with PyPSA's own on random networks: python -m tests.crosscheck.pypsa_compare 0 200"""

import logging
import math
import sys
import warnings
from collections import Counter

import pypsa

import coplan

from .pypsa_networks import draw_network

TOLERANCE = 1e-5


def optimum_of_pypsa(network, **arguments):
    """`objective + objective_constant`; infinite if there is no solution."""
    options = {"mip_rel_gap": 1e-7, "log_to_console": False}
    condition = network.optimize(**arguments, include_objective_constant=True, solver_options=options)[1]
    return network.objective + network.objective_constant if condition == "optimal" else math.inf


def compare(seed):
    """`equal`, `infeasible`, `named` if the reader said what it leaves out, `PyPSA fails`, or what differs."""
    with pypsa.option_context("general.allow_network_requests", False), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        network, arguments = draw_network(seed)
        case = coplan.load_case(network)
        named = any(issubclass(warning.category, coplan.CoplanWarning) for warning in caught)
        try:
            expected = optimum_of_pypsa(network, **arguments)
        except (LookupError, ValueError, NotImplementedError):
            return "PyPSA fails"
        try:
            method = "decompose" if seed % 2 else "direct"
            found = coplan.plan(case, gap=1e-7, workers=1, method=method, commitment="whole").total_cost
        except coplan.InfeasibleError:
            found = math.inf
    if math.isclose(found, expected, rel_tol=TOLERANCE, abs_tol=TOLERANCE):
        return "equal" if math.isfinite(found) else "infeasible"
    return "named" if named else f"coplan gives {found:,.10g}, and PyPSA {expected:,.10g}"


def main(first, count):
    logging.disable(logging.ERROR)
    tally = Counter()
    for seed in range(first, first + count):
        try:
            outcome = compare(seed)
        except Exception as error:
            outcome = f"coplan raises {error!r:.300}"
        if outcome.startswith("coplan"):
            print(f"seed {seed}: {outcome}", flush=True)
        tally["differs" if outcome.startswith("coplan") else outcome] += 1
    print(dict(tally))
    return 1 if tally["differs"] else 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
