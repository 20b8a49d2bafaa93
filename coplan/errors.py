"""The errors and the warning that coplan raises."""

import importlib
import warnings
from collections.abc import Iterable
from types import ModuleType

_MOST_PROBLEMS_SHOWN = 200
_NO_LOWER_LIMIT = (
    "the cost has no lower limit; look for a negative cost or price on something without an upper limit, "
    "and give it one"
)


class CoplanError(Exception):
    """Base of coplan's errors. `exit_code` is what the command line returns for it."""

    exit_code = 1


class InputError(CoplanError, ValueError):
    """A case, setting or plan is wrong. `problems` lists each fault with its place."""

    exit_code = 2

    def __init__(self, problems: str | Iterable[str]) -> None:
        self.problems = [problems] if isinstance(problems, str) else list(problems)
        super().__init__(self.problems)

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        lines = [f"- {problem}" for problem in self.problems[:_MOST_PROBLEMS_SHOWN]]
        if len(self.problems) > len(lines):
            lines.append(f"... and {len(self.problems) - len(lines)} more")
        return "\n".join([f"{len(self.problems)} problems:", *lines])


class Unbounded(InputError):
    """The cost has no lower limit: some decision pays for itself however far it is taken."""

    def __init__(self, problems: str | Iterable[str] = _NO_LOWER_LIMIT) -> None:
        super().__init__(problems)


class InfeasibleError(CoplanError):
    """No plan serves the case."""

    exit_code = 3


class StoppedError(CoplanError):
    """The search ended, by its time limit or otherwise, before it had any plan."""

    exit_code = 4


class CheckFailed(CoplanError):
    """With `--strict`: there is a plan, but it has not passed its exact check."""

    exit_code = 5


class CoplanWarning(UserWarning):
    """Something that could change the result was assumed or left out."""


def warn(message: str) -> None:
    """Issue a `CoplanWarning`."""
    warnings.warn(message, CoplanWarning, stacklevel=3)


def import_extra(name: str, extra: str = "") -> ModuleType:
    """Import the library of an extra (by default called `name` too), or raise `InputError` saying how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"{name} is needed for this, and cannot be imported ({error}); "
            f'in a clone of coplan, run `pip install ".[{extra or name}]"`'
        ) from error
