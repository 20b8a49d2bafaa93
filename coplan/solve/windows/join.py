"""Join the windows' outlines into one two-stage program, of which this machine holds the first stage alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from coplan.solve.matrix import Matrix
from coplan.solve.twostage.linking import NO_COST_BUDGETS
from coplan.solve.twostage.split import Recourse, Subproblem, TwoStage
from coplan.solve.windows.window import Key, Outline


@dataclass(frozen=True)
class JoinedWindows(TwoStage):
    """Its subproblems have only their weights and their budget rows."""

    maps: list[sparse.csr_array]
    """For each window, its own first stage as a function of the whole one."""
    hint: np.ndarray
    prices: np.ndarray
    """A guess at the price of each budget."""
    known_floors: np.ndarray

    def floors(self) -> np.ndarray:
        """As for any two-stage program."""
        return self.known_floors


def join(outlines: Sequence[Outline], duals: Mapping[str, Any]) -> JoinedWindows:
    """Columns and rows with the same key are one. Each takes its scale from the first window that has it."""
    columns, rows = _Numbering(), _Numbering()
    places = [(columns.add(each.columns, each.column_scale), rows.add(each.rows, each.row_scale)) for each in outlines]
    budgets = np.cumsum([len(columns.scale), *(len(each.first.cost) - len(each.columns) for each in outlines)])
    width, height = budgets[-1], len(rows.scale)
    cost, low, high = np.zeros(width), np.full(width, -np.inf), np.full(width, np.inf)
    integer, hint = np.zeros(width, dtype=bool), np.full(width, np.nan)
    entries, (row_low, row_high) = sparse.csr_array((height, width)), np.zeros((2, height))
    maps, subproblems = [], list[Subproblem]()
    for number, (outline, ((at, factor), (row_at, row_factor))) in enumerate(zip(outlines, places, strict=True)):
        hint[at], first = outline.hint / factor, outline.first
        at = np.append(at, np.arange(*budgets[number : number + 2]))
        factor = np.append(factor, np.ones(len(at) - len(factor)))
        maps.append(own := _selection(at, factor, width))
        cost[at] += first.cost * factor
        low[at], high[at] = np.maximum(low[at], first.low / factor), np.minimum(high[at], first.high / factor)
        integer[at] = first.integer
        weight = np.array([outline.share if level is None else 1.0 for _, level, _ in outline.rows]) / row_factor
        entries = entries + _selection(row_at, weight, height).T @ first.rows @ own
        row_low[row_at] += first.row_low * weight
        row_high[row_at] += first.row_high * weight
        subproblems += map(_budgets_alone, outline.weights, [each @ own for each in outline.budgets])
    options, floors = outlines[0].first.options, np.concatenate([each.floors for each in outlines])
    guess = np.zeros(height)
    for (name, _, place), number in rows.numbers.items():
        if name in duals:
            guess[number] = np.nan_to_num(np.ravel(duals[name])[place]) / rows.scale[number]
    prices = -(guess @ entries) * (np.arange(width) >= budgets[0])
    return JoinedWindows(
        Matrix(sparse.csr_array(entries), row_low, row_high, cost, low, high, integer, options),
        *(np.arange(budgets[0]), subproblems, list(np.arange(len(subproblems))[:, None]), [], [], NO_COST_BUDGETS),
        *(max(each.negligible for each in outlines), maps, hint, prices, floors),
        has_windows=True,
    )


class _Numbering:
    def __init__(self) -> None:
        self.numbers: dict[Key, int] = {}
        self.scale: dict[int, float] = {}

    def add(self, keys: list[Key], scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The number of each key, and its `scale` over the one that it first had."""
        numbers = [self.numbers.setdefault(key, len(self.numbers)) for key in keys]
        return np.array(numbers, dtype=int), scale / list(map(self.scale.setdefault, numbers, scale))


def _selection(at: np.ndarray, factor: np.ndarray, width: int) -> sparse.csr_array:
    return sparse.csr_array((factor, at, np.arange(len(at) + 1)), shape=(len(at), width))


def _budgets_alone(weight: float, budgets: sparse.csr_array) -> Subproblem:
    count, none = budgets.shape[0], np.zeros(0)
    recourse = Recourse(sparse.csr_array((count, 0)), none.astype(int), none, none, {}, np.arange(count))
    return Subproblem(recourse, weight, -budgets, np.zeros(count), np.zeros(count), none, none)
