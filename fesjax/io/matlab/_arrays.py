"""The named arrays in a MAT or NPZ file. A struct becomes a dict, and a cell array a list."""

import math
import warnings
import zipfile
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from .._files import MIB, check_archive, check_size, parsing
from ._sizes import check_mat_file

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
        check_mat_file(file, SIZE_LIMIT)
        content = scipy.io.loadmat(
            str(file), appendmat=False, struct_as_record=False, spmatrix=False
        )
    return {name: _from_v5(value) for name, value in content.items() if not name.startswith("__")}


def _read_npz(file: Path) -> dict[str, Any]:
    arrays: dict[str, Any] = {}
    with parsing("an NPZ file"):
        check_archive(file, SIZE_LIMIT)
        with zipfile.ZipFile(file) as members:
            check_size(
                sum(_npy_size(members.open(member)) for member in members.infolist()), SIZE_LIMIT
            )
        with np.load(file, allow_pickle=False) as archive:
            for name in archive.files:
                try:
                    arrays[name] = archive[name]
                except ValueError as error:
                    if "pickle" not in str(error):
                        raise
                    arrays[name] = Opaque()
    return arrays


def _npy_size(stream: IO[bytes]) -> int:
    """From the header, so that nothing is unpacked."""
    if not stream.read(6).startswith(np.lib.format.MAGIC_PREFIX):
        return 0
    formats = np.lib.format
    read = (
        formats.read_array_header_1_0 if stream.read(2)[0] == 1 else formats.read_array_header_2_0
    )
    shape, _, dtype = read(stream)
    return _as_floats(shape, dtype)


def _as_floats(shape: tuple[int, ...], dtype: np.dtype) -> int:
    return math.prod(shape) * max(dtype.itemsize, 8)


def is_plain_hdf5(file: Path) -> bool:
    """Such a file does not say whether its matrices are stored by rows or by columns."""
    if not h5py.is_hdf5(file):
        return False
    with h5py.File(file, "r") as root:
        marked = root.visititems(lambda _, node: "MATLAB_class" in node.attrs or None)
        return not (marked or root.userblock_size)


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
        if "MATLAB_sparse" in node.attrs:
            return _sparse(content, node.attrs["MATLAB_sparse"])
        return content
    if node.attrs.get("MATLAB_empty", 0):
        return np.zeros((0, 0))
    if node.external or node.is_virtual:
        return Opaque()
    loaded[0] += 1024 + _as_floats(node.shape, node.dtype)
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
