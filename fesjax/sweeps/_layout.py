"""The files of a Zarr store: how they are made, and whether they are whole.

A store is made in its place, under its lock. Until it is complete it holds a marker, so that what
a kill leaves behind is told from a damaged store, and is made again by the next call.
"""

import json
import os
import re
import shutil
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import numpy as np

from .._arguments.status import Status
from ._tiling import Shape

if TYPE_CHECKING:
    import xarray as xr
    import zarr

DESCRIPTION = "zarr.json"
# In an array's folder, where Zarr's readers do not look for further arrays.
LOCK, _MARKER = Path("status", "writer.lock"), Path("status", "being-created")


def is_unfinished(store: Path) -> bool:
    """Whether there is nothing yet, or only what a creation has left."""
    if not store.is_dir():
        return not store.exists()
    # In this order, since the marker comes before the description and goes after it.
    if (store / DESCRIPTION).exists():
        return (store / _MARKER).exists()
    is_bare = all(path in (store / LOCK, store / LOCK.parent) for path in store.rglob("*"))
    return is_bare or (store / _MARKER).exists()


def create(store: Path, layout: "xr.Dataset", block: Shape) -> None:
    """An empty store, with the dimensions, coordinates and attributes of `layout`."""
    import zarr
    from zarr.codecs import Crc32cCodec, ZstdCodec

    (store / _MARKER).touch()
    for path in store / _MARKER, store / _MARKER.parent, store:
        flush(path)
    for path in [*store.iterdir(), *(store / LOCK.parent).iterdir()]:
        if path not in (store / LOCK.parent, store / LOCK, store / _MARKER):
            (shutil.rmtree if path.is_dir() else os.unlink)(path)
    codecs = ZstdCodec(), Crc32cCodec()
    bare = layout.drop_vars(layout.data_vars)
    encoding = {name: {"compressors": codecs} for name in bare.coords}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at status")  # so far it holds only the lock
        bare.to_zarr(store, mode="a", zarr_format=3, consolidated=False, encoding=encoding)
    group = zarr.open_group(str(store), mode="r+")
    for name, array in layout.data_vars.items():
        group.create_array(
            key_of(str(name)),
            shape=array.shape,
            dtype=array.dtype,
            chunks=block + array.shape[len(block) :],
            compressors=codecs,
            fill_value=blank(array.dtype),
            dimension_names=tuple(map(str, array.dims)),
            attributes={key: np.asarray(value).tolist() for key, value in array.attrs.items()},
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(str(store))
    for path in [*store.rglob("*"), store, store.parent]:
        if path != store / LOCK:  # on NFS, closing any descriptor of it would drop the lock
            flush(path)
    (store / _MARKER).unlink()
    flush(store / _MARKER.parent)


def open_arrays(store: Path, description: dict[str, Any]) -> "dict[str, zarr.Array]":
    """By their paths. Each is described twice, in its folder and in the store's `description`."""
    import zarr

    arrays = {}
    for path, copy in description["consolidated_metadata"]["metadata"].items():
        if copy["node_type"] == "array":
            if json.loads((store / path / DESCRIPTION).read_bytes()) != copy:
                raise ValueError(f"the two descriptions of {path} differ")
            arrays[path] = zarr.open_array(str(store / path), mode="r+")
    return arrays


def mend_coordinates(store: Path, arrays: "dict[str, zarr.Array]", layout: "xr.Dataset") -> None:
    """Write again any that do not read as they should."""
    for name, coordinate in layout.coords.items():
        array, values = arrays[str(name)], coordinate.values
        try:
            is_whole = np.array_equal(array[...], values)
        except Exception:  # each codec has its own error
            is_whole = False
        if not is_whole:
            shutil.rmtree(store / str(name) / "c", ignore_errors=True)
            array[...] = values


def key_of(name: str) -> str:
    """The name of a metric's folder: its own, or as in a URL if it would be taken for a path."""
    if re.search(r"[/\\]|^(\.*|zarr\.json)$", name) is None:
        return name
    return quote(name, safe="").replace(".", "%2E") or "%"


def blank(dtype: np.dtype) -> np.generic:
    missing = np.nan if dtype.kind == "f" else Status.NOT_RUN if dtype.kind == "i" else 0
    return dtype.type(missing)


def flush(path: Path) -> None:
    if os.name != "nt":  # Windows cannot open a folder, nor flush a file that is open for reading
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
