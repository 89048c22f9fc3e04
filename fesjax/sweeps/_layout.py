"""The files of a Zarr store: how they are made, and whether they are whole.

A store is made in its place, under its lock. Until it is complete it holds a marker, so that what
a kill leaves behind is told from a damaged store, and is made again by the next call.
"""

import errno
import json
import os
import re
import shutil
import unicodedata
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal
from urllib.parse import quote

import numpy as np

from .._arguments.status import Status
from .._arguments.writing import flush
from .._warn import warn
from ._tiling import Shape

if TYPE_CHECKING:
    import xarray as xr
    import zarr

DESCRIPTION = "zarr.json"
# In an array's folder, where Zarr's readers do not look for further arrays.
LOCK, _MARKER = Path("status", "writer.lock"), Path("status", "being-created")
# A path, or what Windows forbids.
_UNFIT = re.compile(
    r'[<>:"/\\|?*\x00-\x1f]|[ .]$|^$|^zarr\.json$|^(con|prn|aux|nul|(com|lpt)[0-9¹²³]) *(\.|$)',
    re.IGNORECASE,
)
_LONGEST_KEY = 200  # bytes


@contextmanager
def locked(store: Path, on_waiting: Callable[[], None]) -> Iterator[None]:
    """The system drops the lock when its process ends in any way."""
    import filelock

    with ExitStack() as stack:
        lock = filelock.FileLock(store / LOCK)
        try:
            try:
                stack.enter_context(lock.acquire(blocking=False))
            except filelock.Timeout:
                on_waiting()
                stack.enter_context(lock.acquire())
        except OSError as error:
            if error.errno in (errno.ENOLCK, errno.ENOTSUP):
                warn(f"{store} cannot be locked ({error.strerror}). Run one sweep on it at a time.")
            elif not (store / DESCRIPTION).exists() or os.access(store / LOCK.parent, os.W_OK):
                raise  # but a store that is only read needs no lock
        yield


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
    from zarr.storage import LocalStore  # a path as text might be taken for a URL

    (store / _MARKER).touch()
    for path in store / _MARKER, store / _MARKER.parent, store:
        flush(path)
    for path in [*store.iterdir(), *(store / LOCK.parent).iterdir()]:
        if path not in (store / LOCK.parent, store / LOCK, store / _MARKER):
            (shutil.rmtree if path.is_dir() else os.unlink)(path)
    codecs, folder = (ZstdCodec(), Crc32cCodec()), LocalStore(store)
    layout = layout.rename({name: key for name, key in keys_of(layout).items() if name != key})
    bare = layout.drop_vars(layout.data_vars)
    encoding = {name: {"compressors": codecs} for name in bare.coords}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at status")  # so far it holds only the lock
        bare.to_zarr(folder, mode="a", zarr_format=3, consolidated=False, encoding=encoding)
    group = zarr.open_group(folder, mode="r+")
    for name, array in layout.data_vars.items():
        group.create_array(
            str(name),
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
        zarr.consolidate_metadata(folder)
    for path in [*store.rglob("*"), store, store.parent]:
        if path != store / LOCK:  # on NFS, closing any descriptor of it would drop the lock
            flush(path)
    (store / _MARKER).unlink()
    flush(store / _MARKER.parent)


def open_arrays(store: Path, description: dict[str, Any]) -> "dict[str, zarr.Array]":
    """By their paths. Each is described twice, in its folder and in the store's `description`."""
    arrays = {}
    for path, copy in description["consolidated_metadata"]["metadata"].items():
        if copy["node_type"] == "array":
            if json.loads((store / path / DESCRIPTION).read_bytes()) != copy:
                raise ValueError(f"the two descriptions of {path} differ")
            arrays[path] = open_array(store / path, "r+")
    return arrays


def open_array(folder: Path, mode: Literal["r", "r+"]) -> "zarr.Array":
    import zarr

    return zarr.open_array(zarr.storage.LocalStore(folder, read_only=mode == "r"), mode=mode)


def mend_coordinate(folder: Path, array: "zarr.Array", values: np.ndarray) -> None:
    """Write it again if it does not read as it should."""
    try:
        is_whole = np.array_equal(array[...], values)
    except Exception:  # each codec has its own error
        is_whole = False
    if not is_whole:
        shutil.rmtree(folder / "c", ignore_errors=True)
        array[...] = values


def keys_of(layout: "xr.Dataset") -> dict[str, str]:
    """The folder of each metric and coordinate, which is legal and distinct on any system.

    It has their own name if that fits, and else the name as in a URL. macOS and Windows take K and
    k for one name, so the later gets a number.
    """
    keys, taken = {}, set()
    for name in sorted(map(str, layout.variables), key=lambda name: (name != "status", name)):
        stem = name
        if _UNFIT.search(name):
            stem = quote(name, safe="").replace(".", "%2E") or "%"
            stem = f"%{ord(stem[0]):X}{stem[1:]}" if _UNFIT.search(stem) else stem
        key = stem = stem.encode()[:_LONGEST_KEY].decode(errors="ignore").rstrip(" .")
        count = 1
        while (folded := unicodedata.normalize("NFD", key).casefold()) in taken:
            key = f"{stem}~{(count := count + 1)}"
        keys[name] = key
        taken.add(folded)
    return keys


def blank(dtype: np.dtype) -> np.generic:
    missing = np.nan if dtype.kind == "f" else Status.NOT_RUN if dtype.kind == "i" else 0
    return dtype.type(missing)
