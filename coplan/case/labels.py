"""Put labels on arrays. xarray takes far longer to index a few labels than to compute with them, so that is kept."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr


def with_labels(values: Any, indexes: Iterable[pd.Index]) -> xr.DataArray:
    """`values` over named `indexes`, one for each axis."""
    template, values = _template(tuple(map(_Key, indexes))), np.asarray(values)
    if values.shape != template.shape:
        raise ValueError(f"an array of shape {values.shape} cannot take the labels {dict(template.sizes)}")
    return template.__array_wrap__(values)


def coordinates(indexes: Iterable[pd.Index]) -> xr.Coordinates:
    """Named `indexes` as the coordinates of a Dataset."""
    return _template(tuple(map(_Key, indexes))).coords


class _Key:
    """An index that can be hashed."""

    def __init__(self, index: pd.Index) -> None:
        self.index, self._content = index, (index.name, index.dtype, tuple(index.tolist()))

    def __hash__(self) -> int:
        return hash(self._content)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self._content == other._content


@lru_cache(maxsize=512)
def _template(keys: tuple[_Key, ...]) -> xr.DataArray:
    indexes = [key.index for key in keys]
    return xr.DataArray(np.broadcast_to(0.0, tuple(map(len, indexes))), coords=indexes)
