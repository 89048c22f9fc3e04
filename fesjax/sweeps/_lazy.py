"""A result that is too large for memory, and that reads its store as it is used."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from ._layout import DESCRIPTION, open_array


class _Checked(xr.backends.BackendArray):
    """Zarr would read another study's chunks just as well, and a lost one as NaN.

    The files are looked at directly, since each of Zarr's pipelines fetches them in its own way.
    """

    def __init__(self, store: Path, key: str) -> None:
        self.store, self.key = store.resolve(), key
        self.description = (store / DESCRIPTION).read_bytes()
        self.array = open_array(self.store / key, "r")
        self.shape, self.dtype = self.array.shape, self.array.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple) -> np.ndarray:
        self._check(key)
        values = np.asarray(self.array.oindex[key])
        self._check(key)  # another process may have been at work meanwhile
        return values

    def _check(self, key: tuple) -> None:
        file = self.store / DESCRIPTION
        if not file.exists() or file.read_bytes() != self.description:
            raise ValueError(f"The store {self.store} no longer holds the study of this result.")
        touched = [
            np.unique((np.arange(*at.indices(size)) if isinstance(at, slice) else at) // chunk)
            for at, size, chunk in zip(key, self.shape, self.array.chunks, strict=True)
        ]
        for index in itertools.product(*touched):
            if not (self.store / (chunk := "/".join([self.key, "c", *map(str, index)]))).exists():
                raise ValueError(f"The store {self.store} has lost {chunk}. Run the sweep again.")


def open_lazily(store: Path, key: str, dims: tuple) -> xr.Variable:
    data: Any = indexing.LazilyIndexedArray(_Checked(store, key))
    return xr.Variable(dims, indexing.MemoryCachedArray(indexing.CopyOnWriteArray(data)))
