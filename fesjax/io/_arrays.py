"""The named arrays in a MAT or NPZ file. A struct becomes a dict, and a cell array a list."""

import math
import warnings
import zlib
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from ._files import MIB, check_archive, check_size, parsing

SIZE_LIMIT = 1024 * MIB
_MAX_DEPTH = 4


class Opaque:
    """A MATLAB or Python object, which only its own program can decode."""


def read_arrays(file: Path) -> dict[str, Any]:
    """By the file's content, whatever its suffix."""
    with file.open("rb") as stream:
        is_zip = stream.read(2) == b"PK"
    if is_zip:
        return _read_npz(file)
    if h5py.is_hdf5(file):
        with parsing("a MAT file of version 7.3"), h5py.File(file, "r") as root:
            return _from_hdf5(root, 0, [0])
    with parsing("a MAT or NPZ file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _check_inflated_size(file)
        content = scipy.io.loadmat(
            str(file), appendmat=False, struct_as_record=False, spmatrix=False
        )
    return {name: _from_v5(value) for name, value in content.items() if not name.startswith("__")}


def _read_npz(file: Path) -> dict[str, Any]:
    arrays: dict[str, Any] = {}
    with parsing("an NPZ file"):
        check_archive(file, SIZE_LIMIT)
        with np.load(file, allow_pickle=False) as archive:
            for name in archive.files:
                try:
                    arrays[name] = archive[name]
                except ValueError as error:
                    if "pickle" not in str(error):
                        raise
                    arrays[name] = Opaque()
    return arrays


def _check_inflated_size(file: Path) -> None:
    """Version 7 compresses each variable, so the file's own size says little."""
    with file.open("rb") as stream:
        order = {b"IM": "little", b"MI": "big"}.get(stream.read(128)[126:])
        total = 0
        while order and len(tag := stream.read(8)) == 8:
            kind, length = (int.from_bytes(part, order) for part in (tag[:4], tag[4:]))  # type: ignore[arg-type]
            data = stream.read(min(length, SIZE_LIMIT))
            if kind == 15:
                length = int.from_bytes(zlib.decompressobj().decompress(data, 8)[4:], order)  # type: ignore[arg-type]
            total += length
            check_size(total, SIZE_LIMIT)


def _from_v5(value: Any) -> Any:
    if isinstance(value, scipy.io.matlab.MatlabOpaque | scipy.io.matlab.MatlabFunction):
        return Opaque()
    if isinstance(value, scipy.io.matlab.mat_struct):
        return {name: _from_v5(getattr(value, name)) for name in value._fieldnames}
    if isinstance(value, np.ndarray) and value.dtype == object:
        items = [_from_v5(item) for item in value.ravel()]
        return items[0] if len(items) == 1 and isinstance(items[0], dict) else items
    if isinstance(value, np.ndarray) and value.dtype.kind == "U":
        return str(value[0]) if value.size == 1 else value.tolist()
    return value


def _from_hdf5(node: Any, depth: int, loaded: list[int]) -> Any:
    kind = node.attrs.get("MATLAB_class", b"")
    if "MATLAB_object_decode" in node.attrs or depth > _MAX_DEPTH:
        return Opaque()
    if isinstance(node, h5py.Group):
        # Links may lead into other files.
        names = [n for n in node if isinstance(node.get(n, getlink=True), h5py.HardLink)]
        content = {n: _from_hdf5(node[n], depth + 1, loaded) for n in names if n[0] != "#"}
        return (
            _sparse(content, node.attrs["MATLAB_sparse"])
            if "MATLAB_sparse" in node.attrs
            else content
        )
    if node.attrs.get("MATLAB_empty", 0):
        return np.zeros((0, 0))
    if node.external or node.is_virtual:
        return Opaque()
    loaded[0] += math.prod(node.shape) * node.dtype.itemsize
    check_size(loaded[0], SIZE_LIMIT)
    array = np.asarray(node).T  # MATLAB stores columns first
    if array.dtype == object and kind == b"cell":
        return [_from_hdf5(node.file[item], depth + 1, loaded) for item in array.ravel()]
    if kind == b"char":
        return "".join(map(chr, array.ravel()))
    if array.dtype.names == ("real", "imag"):
        return array["real"] + 1j * array["imag"]
    return array


def _sparse(parts: dict[str, Any], rows: int) -> Any:
    starts = parts["jc"].ravel().astype(np.int64)
    data, indices = (np.ravel(parts.get(name, [])) for name in ("data", "ir"))
    matrix = scipy.sparse.csc_array(
        (data, indices.astype(np.int64), starts), (int(rows), len(starts) - 1)
    )
    matrix.check_format()
    return matrix
