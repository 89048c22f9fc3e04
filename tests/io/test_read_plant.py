import struct
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from oracles import outside_data

import fesjax as fes

A, B, C = np.array([[-1.0, 2], [0, -3]]), np.array([[0], [1]]), np.array([[1, 0]])
MODEL = {"A": A, "B": B, "C": C}


def save_v73(path, content):
    """As MATLAB lays out version 7.3: HDF5 after a header, with each matrix transposed."""

    def write(group, name, value):
        if isinstance(value, dict):
            inner = group.create_group(name)
            inner.attrs["MATLAB_class"] = np.bytes_("struct")
            for key, own in value.items():
                write(inner, key, own)
        elif scipy.sparse.issparse(value):
            inner = group.create_group(name)
            inner.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            inner["data"], inner["ir"], inner["jc"] = value.data, value.indices, value.indptr
        else:
            group[name] = np.atleast_2d(value).T

    with h5py.File(path, "w", userblock_size=512) as root:
        for name, value in content.items():
            write(root, name, value)


def save_npz(path, content):
    with open(path, "wb") as stream:
        np.savez(stream, **content)


def save_hdf5(path, content):
    with h5py.File(path, "w") as root:
        root.update(content)


def save_object_in_struct(path, _):
    with h5py.File(path, "w") as root:
        root["data/sys"] = np.zeros(6, np.uint32)
        root["data/sys"].attrs.update(MATLAB_class=np.bytes_("ss"), MATLAB_object_decode=3)


def matrix_element(kind, shape, content):
    header = struct.pack("<8I2H", 6, 8, kind, 0, 5, 8, *shape, 1, 1) + b"A\0\0\0"
    return struct.pack("<II", 14, len(header) + len(content)) + header + content


def save_element(path, element):
    packed = zlib.compress(element)
    header = b"MATLAB 5.0".ljust(124) + b"\0\1IM"
    path.write_bytes(header + struct.pack("<II", 15, len(packed)) + packed)


def nested_cells(depth):
    element = matrix_element(6, (1, 1), struct.pack("<IId", 9, 8, 1.0))
    for _ in range(depth):
        element = matrix_element(1, (1, 1), element)
    return element


def save_bytes_npz(path, side):
    """Only the header, since nothing more may be read."""
    with zipfile.ZipFile(path, "w") as archive, archive.open("A.npy", "w") as stream:
        header = {"descr": "|i1", "fortran_order": False, "shape": (side, side)}
        np.lib.format.write_array_header_1_0(stream, header)


SPARSE = {"A": scipy.sparse.csc_array(A), "B": B.astype(np.uint8), "C": C.astype(bool)}
VARIANTS = {
    "plain": (scipy.io.savemat, MODEL),
    "version 4": (lambda p, c: scipy.io.savemat(p, c, format="4"), MODEL),
    "compressed": (lambda p, c: scipy.io.savemat(p, c, do_compression=True), MODEL),
    "sparse and integer": (scipy.io.savemat, SPARSE),
    "zero D": (scipy.io.savemat, MODEL | {"D": 0, "Ts": 0}),
    "empty D and E": (scipy.io.savemat, MODEL | {"D": np.zeros((0, 0)), "E": np.zeros((0, 0))}),
    "lower-case struct": (scipy.io.savemat, {"sys": {"a": A, "b": B, "c": C}, "note": "text"}),
    "descriptor": (scipy.io.savemat, {"E": 2 * np.eye(2), "A": 2 * A, "B": 2 * B, "C": C}),
    "version 7.3": (save_v73, SPARSE | {"C": C}),
    "version 7.3 struct": (save_v73, {"sys": MODEL}),
    "HDF5 by rows": (save_hdf5, MODEL),
    "HDF5 by columns": (save_hdf5, {name: own.T for name, own in MODEL.items()}),
    "Dymola": (
        lambda p, c: scipy.io.savemat(p, c, format="4"),
        {"ABCD": np.block([[A, B], [C, 0]]), "nx": 2},
    ),
    "npz with vectors": (save_npz, {"A": A, "B": B.ravel(), "C": C.ravel()}),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_give_the_same_plant(tmp_path, name):
    save, content = VARIANTS[name]
    save(tmp_path / "plant.mat", content)
    plant = fes.io.read_plant(tmp_path / "plant.mat")
    for key, expected in MODEL.items():
        np.testing.assert_array_equal(getattr(plant, key), expected)


def test_brcm_matrices_have_their_input_index_last(tmp_path):
    rng = np.random.default_rng(0)
    Bxu, Bvu = rng.normal(size=(2, 2, 3)), rng.normal(size=(2, 4, 3))
    identifiers = {"x": np.array(["x_B0001_L1", "x_Z0001"], dtype=object)}
    content = {"A": A, "Bu": np.ones((2, 3)), "Bv": np.ones((2, 4)), "Bxu": Bxu, "Bvu": Bvu}
    scipy.io.savemat(tmp_path / "b.mat", content | {"identifiers": identifiers})
    plant = fes.io.read_plant(tmp_path / "b.mat")
    np.testing.assert_array_equal(plant.Bxu[2], Bxu[:, :, 2])
    np.testing.assert_array_equal(plant.Bwu[1], Bvu[:, :, 1])
    assert plant.names.y == ("x_Z0001",) and plant.C.tolist() == [[0, 1]]


@pytest.mark.parametrize(
    ("save", "content", "message"),
    [
        (scipy.io.savemat, MODEL | {"D": np.ones((3, 3))}, "D must have shape"),
        (scipy.io.savemat, MODEL | {"Ts": -1}, "Ts must be the sample time"),
        (scipy.io.savemat, MODEL | {"Ts": 0.1, "dt": 0.0}, "Ts and dt differ"),
        (scipy.io.savemat, MODEL | {"E": np.diag([1, 0])}, "E is singular"),
        (scipy.io.savemat, MODEL | {"InternalDelay": 1}, "InternalDelay is not zero"),
        (scipy.io.savemat, MODEL | {"InputDelay": -1}, "InputDelay must be finite and not neg"),
        (scipy.io.savemat, MODEL | {"IODelay": np.ones((3, 3))}, "IODelay must have shape"),
        (scipy.io.savemat, MODEL | {"B": np.ones((3, 1))}, "B must have 2 rows"),
        (scipy.io.savemat, {"A": A, "B": B}, "no matrix C"),
        (scipy.io.savemat, {"x": 1}, "no matrix A. It holds: x"),
        (scipy.io.savemat, {"one": MODEL, "two": MODEL}, r"several models \(one, two\)"),
        (scipy.io.savemat, MODEL | {"A": scipy.sparse.eye(20000).tocsc()}, "above the limit"),
        (scipy.io.savemat, MODEL | {"internaldelay": 1}, "internaldelay is not zero"),
        (scipy.io.savemat, MODEL | {"Delay": 2}, "Delay looks like a dead time"),
        (scipy.io.savemat, {"sys": MODEL, "InputDelay": 2}, "InputDelay looks like a dead time"),
        (scipy.io.savemat, {"ABCD": np.eye(3)}, "needs nx"),
        (save_hdf5, dict.fromkeys("ABC", A), "by rows or by columns"),
        (save_object_in_struct, None, r"ssdata\(sys\)"),
        (save_bytes_npz, 23170, "4,096 MiB, above the limit"),
        (save_element, matrix_element(8, (23170, 23170), b""), "4,096 MiB, above the limit"),
        (save_element, matrix_element(1, (10**4, 10**4), b""), "above the limit"),
        (save_element, nested_cells(3000), "nested over 64 levels"),
        (save_npz, MODEL | {"A": np.array([{}])}, "A is an object"),
        (save_npz, {"sys": np.array([{}])}, r"ssdata\(sys\)"),
        (lambda p, c: p.write_bytes(c), b"not a matrix\n" * 20, "cannot be read as a MAT or NPZ"),
        (lambda p, c: p.write_bytes(c), b"", "is empty"),
    ],
    ids=lambda value: "bytes" if isinstance(value, bytes) else None,
)
def test_refusals_name_the_file_and_the_cause(tmp_path, save, content, message):
    save(tmp_path / "plant.mat", content)
    with pytest.raises(ValueError, match=f"plant.mat.*{message}"):
        fes.io.read_plant(tmp_path / "plant.mat")


def test_published_dc_gains():
    heat, player = (
        fes.io.read_plant(outside_data(f"plants/{n}.mat")) for n in ("heat", "cdplayer")
    )
    assert heat.sensitivity(0)[0, 0] == pytest.approx(0.05610422, abs=1e-8)
    np.testing.assert_allclose(np.diag(player.sensitivity(0)), [46550.6, -325.876], rtol=2e-6)


@pytest.mark.parametrize(
    "name", ["InputDelay", "inputdelay", "input_delay", "ioDelay", "OUTPUTDELAY"]
)
def test_a_delay_in_any_spelling(tmp_path, name):
    scipy.io.savemat(tmp_path / "plant.mat", MODEL | {name: 1.5})
    assert np.ravel(fes.io.read_plant(tmp_path / "plant.mat").dead_times().delays).tolist() == [1.5]


def test_dymolas_names_and_feedthrough(tmp_path):
    content = {"ABCD": [[-2.0, 1], [4, 3]], "nx": 1, "xuyName": ["tank.level", "valve", "flow"]}
    scipy.io.savemat(tmp_path / "dslin.mat", content, format="4")
    plant = fes.io.read_plant(tmp_path / "dslin.mat")
    assert plant.sensitivity(0).tolist() == [[5]] and plant.names.u == ("valve",)
