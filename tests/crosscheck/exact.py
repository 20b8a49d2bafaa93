"""Check the operation under exact physics as the linear one is checked."""

from .accounts import Accounts, check_balances
from .commitment import check_ramps_and_commitment
from .plans import as_builds, plan_of
from .storage import check_stores
from .trial import require


def exact_operation_conserves_energy(trial, dice):
    """On the few cases drawn for it, where the check has something to solve and solves all of it."""
    require(settings := trial.further_settings["exact"])
    result = trial.problem.with_settings(**settings).evaluate(as_builds(plan_of(trial.needs_a_plan())))
    require(result is not None and result.exact is not None and result.exact.solved.all())
    books = Accounts(result, result.exact)
    check_balances(books)
    check_ramps_and_commitment(books)
    if len(trial.case.stores):
        check_stores(books)
