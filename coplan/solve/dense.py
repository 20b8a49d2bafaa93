"""Make PIQP's minimum degree ordering take long columns and rows for dense: a capacity's, or a yearly cap's.

It sets aside only those of over 10√n entries, where n counts rows and columns. On other long ones it is very slow, and
once the sum of their entries' positions overflows 32 bits it can crash. Explicit zeros lengthen them, and change
no solution.
"""

import numpy as np
from scipy import sparse

from coplan.solve.matrix import Matrix

_LONG, _MOST_DENSE = 300, 200
"""Many dense columns would fill the factor, so beyond that many only those that could overflow are lengthened."""


def with_dense_marked(lp: Matrix) -> Matrix:
    """The same LP, followed by any rows and columns that hold nothing but zeros."""
    (height, width), size = lp.rows.shape, sum(lp.rows.shape)
    lengths, count = (
        np.append(np.diff(lp.rows.indptr), np.bincount(lp.rows.indices, minlength=width)),
        int(12 * size**0.5),
    )
    is_long = lengths * (size + 2.0 * count) >= 2**31
    if (lengths > _LONG).sum() <= _MOST_DENSE:
        is_long |= lengths > _LONG
    rows, columns = np.flatnonzero(is_long[:height]), np.flatnonzero(is_long[height:])
    taller, wider = count * bool(len(columns)), count * bool(len(rows))
    if not taller + wider:
        return lp
    blocks = [[lp.rows, _zeros(rows, wider, height).T], [_zeros(columns, taller, width), None]]
    return Matrix(
        sparse.block_array(blocks, format="csr"),
        np.pad(lp.row_low, (0, taller), constant_values=-np.inf),
        np.pad(lp.row_high, (0, taller), constant_values=1),
        np.pad(lp.cost, (0, wider)),
        np.pad(lp.low, (0, wider)),
        np.pad(lp.high, (0, wider), constant_values=1),
        np.pad(lp.integer, (0, wider)),
    )


def _zeros(columns: np.ndarray, height: int, width: int) -> sparse.csr_array:
    entries = np.zeros(height * len(columns)), np.tile(columns, height), np.arange(height + 1) * len(columns)
    return sparse.csr_array(entries, shape=(height, width))
