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
        (scipy.io.savemat, MODEL | {"Ts": 0.1}, "discrete-time"),
        (scipy.io.savemat, MODEL | {"E": np.diag([1, 0])}, "E is singular"),
        (scipy.io.savemat, MODEL | {"InternalDelay": 1}, "InternalDelay is not zero"),
        (scipy.io.savemat, MODEL | {"InputDelay": -1}, "InputDelay must be finite and not neg"),
        (scipy.io.savemat, MODEL | {"IODelay": np.ones((3, 3))}, "IODelay must have shape"),
        (scipy.io.savemat, MODEL | {"B": np.ones((3, 1))}, "B must have 2 rows"),
        (scipy.io.savemat, {"A": A, "B": B}, "no matrix C"),
        (scipy.io.savemat, {"x": 1}, "no matrix A. It holds: x"),
        (scipy.io.savemat, {"one": MODEL, "two": MODEL}, r"several models \(one, two\)"),
        (scipy.io.savemat, MODEL | {"A": scipy.sparse.eye(20000).tocsc()}, "above the limit"),
        (save_npz, MODEL | {"A": np.array([{}])}, "A is an object"),
        (save_npz, {"sys": np.array([{}])}, r"ssdata\(sys\)"),
        (lambda p, c: p.write_bytes(c), b"not a matrix\n" * 20, "cannot be read as a MAT or NPZ"),
        (lambda p, c: p.write_bytes(c), b"", "is empty"),
    ],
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
