"""Scale factors that keep the currency from deciding what a solver's absolute tolerances mean.

All are powers of two, which lose no digits, and 1 wherever the numbers suit a solver as they are.
"""

import numpy as np
from scipy import sparse

# Each range is in powers of two: the least and most that are left alone, and where the others are moved to.
_PRICES = (-1, 12, 6)
_EPIGRAPH_SLOPES = (-3, 10, 4)
_LARGEST_IN_A_ROW = (-10, 30, 10)


def price_unit(prices: np.ndarray) -> float:
    """The unit in which `prices`, such as a snapshot's costs for one hour, are of a moderate size."""
    sizes = np.log2(np.abs(prices[prices != 0]))
    return float(2 ** _excess(sizes.mean(), _PRICES)) if len(sizes) else 1.0


def scale_factors(
    rows: sparse.csr_array,
    equality: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    integer: np.ndarray,
    variable: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The unit of each row and of each column. `variable` numbers the model's variable of each column.

    Money is found by structure, so that a planner's own constraints are treated like coplan's. An epigraph
    variable, such as a cost above its tangents or a value at risk, has no size of its own: it is continuous,
    has no bound but zero and stands in inequalities alone. It takes its unit from its slopes, and gives it to
    its rows. Any other row, such as a budget, is scaled by its largest coefficient if that is extreme.

    Only the coefficients of continuous variables count where a row has any. Those are alike in all scenarios,
    so subproblems that shared a matrix still do.
    """
    row_unit, count = np.zeros(rows.shape[0]), variable.max(initial=0) + 1

    def anywhere(columns: np.ndarray) -> np.ndarray:
        return np.bincount(variable[columns], minlength=count) > 0

    sized = integer | (np.isfinite(low) & (low != 0)) | (np.isfinite(high) & (high != 0))
    sized[rows[np.flatnonzero(equality)].indices] = True
    movable = anywhere(low < high)
    epigraph, continuous = movable & ~anywhere(sized), movable & ~anywhere(integer)
    column_unit = np.zeros(count)
    linked = abs(rows) @ epigraph[variable] > 0
    if linked.any():
        entries = rows[np.flatnonzero(linked)].tocoo()
        column_unit, row_unit[linked] = _epigraph_units(entries, variable[entries.col], epigraph, continuous)

    sizes, largest = np.abs(rows.data), np.zeros(rows.shape[0])
    filled = np.flatnonzero(np.diff(rows.indptr))
    if len(filled):
        for counted in (continuous, movable, np.ones(count, dtype=bool)):
            in_row = np.maximum.reduceat(sizes * counted[variable][rows.indices], rows.indptr[filled])
            largest[filled] = np.where(largest[filled] > 0, largest[filled], in_row)
            if largest[filled].all():
                break
    plain = ~linked & (largest > 0)
    row_unit[plain] = _excess(np.log2(largest[plain]), _LARGEST_IN_A_ROW)
    return 2**row_unit, 2 ** column_unit[variable]


def _epigraph_units(
    entries: sparse.coo_array, variable: np.ndarray, epigraph: np.ndarray, continuous: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As exponents, the unit of each variable, and of each row of `entries`. `variable` is that of each entry."""
    row, height, sizes = entries.row, entries.shape[0], np.log2(np.abs(entries.data))
    unit, unknown = np.zeros(len(epigraph)), epigraph.copy()
    # A value at risk may stand beside other epigraph variables alone, or beside constants alone.
    for counted in (continuous, continuous, np.ones_like(continuous)):
        known = (counted & ~unknown)[variable]
        terms = np.bincount(row, known, height)
        typical = np.bincount(row, (sizes + unit[variable]) * known, height) / terms.clip(min=1)
        for number in np.flatnonzero(unknown):
            if (entries_of := (variable == number) & (terms[row] > 0)).any():
                unit[number] = _excess(np.median(typical[row[entries_of]] - sizes[entries_of]), _EPIGRAPH_SLOPES)
                unknown[number] = False
    entries_of, largest, row_unit = epigraph[variable], np.full(height, -np.inf), np.full(height, -np.inf)
    np.maximum.at(row_unit, row[entries_of], unit[variable[entries_of]])
    np.maximum.at(largest, row[entries_of], (sizes + unit[variable])[entries_of])
    row_unit += _excess(largest - row_unit, _LARGEST_IN_A_ROW)
    # A trace of a coefficient, such as a solar profile's at sunset, must not blow up the row's other terms.
    np.maximum.at(largest, row[continuous[variable]], (sizes + unit[variable])[continuous[variable]])
    return unit, np.where(largest - row_unit > _LARGEST_IN_A_ROW[1], _excess(largest, _LARGEST_IN_A_ROW), row_unit)


def _excess(exponent: np.ndarray | np.floating, sizes: tuple[int, int, int]) -> np.ndarray:
    """The power of two by which to divide numbers of that `exponent`."""
    least, most, target = sizes
    return np.where((exponent < least) | (exponent > most), np.round(exponent - target), 0.0)
