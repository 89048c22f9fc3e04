"""State-space models from MAT and NPZ files."""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._arguments.checks import nonnegative
from .._arguments.convert import as_array, as_matrix
from ..plants._base import AbstractPlant
from ..plants._bilinear import BilinearPlant
from ..plants._delayed import with_delays
from ..plants._discrete import DiscreteLinearPlant
from ..plants._linear import LinearPlant
from ..plants._matrices import unless_zero
from ._files import PathLike, check_size, existing_file, naming
from .matlab._arrays import SIZE_LIMIT, Opaque, is_plain_hdf5, read_arrays

# Each quantity, and the names that it goes by, in any letter case.
_NAMES = {
    "A": ["A"],
    "B": ["B", "Bu"],
    "C": ["C"],
    "D": ["D", "Du"],
    "E": ["E"],
    "Bw": ["Bw", "Bv", "Bd"],
    "Dw": ["Dw", "Dv", "Dd"],
    "Bxu": ["Bxu"],
    "Bwu": ["Bwu", "Bvu"],
    "identifiers": ["identifiers"],
    "ABCD": ["ABCD"],
    "nx": ["nx"],
    "xuyName": ["xuyName"],
    "InputDelay": ["InputDelay"],
    "OutputDelay": ["OutputDelay"],
    "IODelay": ["IODelay", "ioDelayMatrix"],
}
_UNSUPPORTED = ("Cxu", "Dvu", "InternalDelay")
_EXPORT = (
    "In MATLAB, run [A, B, C, D, Ts] = ssdata(sys); IODelay = totaldelay(sys); "
    "save('plant.mat', 'A', 'B', 'C', 'D', 'Ts', 'IODelay')."
)


def read_plant(path: PathLike) -> AbstractPlant:
    """Read a state-space model from a MAT file (version 4 to 7.3), an NPZ or an HDF5 file.

    The file holds `A`, `B` and `C`, and perhaps `D`, `Bw`, `Dw` and an invertible `E` (E x' = A x +
    ...). They may be loose or in one struct, dense or sparse, and of any real type. `InputDelay`,
    `OutputDelay` and `IODelay` add up to the `delays` of `as_plant`. A positive `Ts` or `dt` makes
    it a `DiscreteLinearPlant`, whose delays count samples, as MATLAB's do.
    Dymola's `ABCD` with `nx` may stand for the four matrices. As floats, all may take up to 1 GiB.

    The BRCM toolbox's `Bu`, `Bv`, `Bxu` (nx, nx, nu), `Bvu` (nx, nw, nu) and `identifiers` are read
    too; without `C`, its zones are the outputs. The plant is bilinear if `Bxu` or `Bvu` is not
    zero.

    >>> file = getfixture("tmp_path") / "lag.npz"
    >>> np.savez(file, A=[[-2]], B=[[1]], C=[[4]])
    >>> fes.io.read_plant(file).sensitivity(0.0).tolist()
    [[2.0]]
    """
    file = existing_file(path, SIZE_LIMIT)
    with naming(file):
        content = read_arrays(file)
        model = _find_model(content)
        _refuse_other_delays(content, model)
        known = _recognise(model)
        known = _oriented(known) if is_plain_hdf5(file) else known
        known |= _split_abcd(known) if "A" not in known else {}
        return _delayed(_build(known, _sample_time(model)), known)


def _find_model(content: dict[str, Any]) -> dict[str, Any]:
    def models(scope: dict[str, Any], prefix: str) -> dict[str, dict[str, Any]]:
        if any(n.lower() in ("a", "abcd") and not isinstance(v, dict) for n, v in scope.items()):
            return {prefix: scope}
        inner = (models(v, f"{prefix}.{n}") for n, v in scope.items() if isinstance(v, dict))
        return {name: model for found in inner for name, model in found.items()}

    found = models(content, "")
    if len(found) > 1:
        names = ", ".join(name[1:] for name in found)
        raise ValueError(f"It holds several models ({names}). Save only one.")
    if found:
        return found.popitem()[1]
    if any(isinstance(value, Opaque) for *_, value in _variables(content)):
        raise ValueError(f"It holds an object, such as ss or tf, instead of matrices. {_EXPORT}")
    raise ValueError(f"It has no matrix A. It holds: {', '.join(content) or 'nothing'}.")


def _key(name: str) -> str:
    """B_w is not taken for Bw, but input_delay is for InputDelay."""
    return name.lower().replace("_", "") if "delay" in name.lower() else name.lower()


def _variables(scope: dict[str, Any]) -> Iterator[tuple[dict[str, Any], str, Any]]:
    """Those in structs and cells too, each with its struct and its name."""
    for name, value in scope.items():
        for item in value if isinstance(value, list) else [value]:
            yield from _variables(item) if isinstance(item, dict) else [(scope, name, item)]


def _refuse_other_delays(content: dict[str, Any], model: dict[str, Any]) -> None:
    """A dead time that was passed over would make the plant look more stable than it is."""
    taken = [_key(alias) for aliases in (*_NAMES.values(), _UNSUPPORTED) for alias in aliases]
    for scope, name, value in _variables(content):
        is_number = isinstance(value, np.ndarray) and value.dtype.kind in "iuf"
        is_delay = is_number and re.search("delay|dead_?time", name.lower()) and value.any()
        if is_delay and not (scope is model and _key(name) in taken):
            raise ValueError(
                f"{name} looks like a dead time, but it is not clear of what. Save it beside A as "
                "InputDelay, OutputDelay or IODelay, or leave it out."
            )


def _oriented(known: dict[str, Any]) -> dict[str, Any]:
    """The matrices as MATLAB would have written them, or as NumPy would: B and C tell which."""
    turned = {
        name: matrix.T if isinstance(matrix, np.ndarray) else matrix
        for name, matrix in known.items()
    }

    def fits(matrices: dict[str, Any]) -> bool:
        A, B, C = (np.shape(matrices.get(name, ())) for name in "ABC")
        return B[:1] == A[:1] == C[-1:] and (matrices is turned or len(B) == len(C) == 2)

    if fits(known) != fits(turned):
        return known if fits(known) else turned
    if all(np.array_equal(matrix, turned[name]) for name, matrix in known.items()):
        return known
    raise ValueError(
        "It is a plain HDF5 file and not a MAT file, so its matrices may be stored by rows or by "
        "columns, and their shapes do not tell which. Save them with numpy.savez, or MATLAB's save."
    )


def _split_abcd(known: dict[str, Any]) -> dict[str, Any]:
    """Dymola writes [A B; C D] as one matrix, with nx and the names of x, u and y."""
    if "ABCD" not in known:
        return {}
    whole, size = np.atleast_2d(known["ABCD"]), np.ravel(known.get("nx", ()))
    if whole.ndim != 2 or size.shape != (1,) or size[0] not in range(min(whole.shape)):
        raise ValueError(
            f"ABCD has shape {whole.shape}, and needs nx, the number of states, below both sizes."
        )
    nx = int(size[0])
    names = [str(label).strip(" \0") for label in np.ravel(known.get("xuyName", ()))]
    (A, B), (C, D) = (np.hsplit(rows, [nx]) for rows in np.vsplit(whole, [nx]))
    inputs = nx + B.shape[1]
    identifiers = {"x": names[:nx], "u": names[nx:inputs], "y": names[inputs:]}
    named = {"identifiers": identifiers} if len(names) == inputs + len(C) else {}
    return {"A": A, "B": B, "C": C, "D": D} | named


def _recognise(model: dict[str, Any]) -> dict[str, Any]:
    known, size = {}, 0
    for quantity, aliases in _NAMES.items():
        names = [alias for alias in aliases if alias in model]
        names = names or [name for name in model if _key(name) in map(_key, aliases)]
        if len(names) > 1:
            raise ValueError(
                f"It holds both {names[0]} and {names[1]}. Keep the one that is {quantity}."
            )
        size += 8 * math.prod(getattr(model[names[0]], "shape", ())) if names else 0
        check_size(size, SIZE_LIMIT)
        if names and (value := _loaded(names[0], model[names[0]])) is not None:
            known[quantity] = value
    for name in model:
        if _key(name) in map(_key, _UNSUPPORTED) and np.any(_loaded(name, model[name])):
            raise ValueError(f"{name} is not zero, and fesjax's linear plants have no such term.")
    return known


def _loaded(name: str, value: Any) -> Any:
    """Dense, or None if empty."""
    if isinstance(value, Opaque):
        raise ValueError(f"{name} is an object. Save it as a plain dense array.")
    if hasattr(value, "toarray"):
        check_size(8 * math.prod(value.shape), SIZE_LIMIT)
        value.tocsc().check_format()
        value = value.toarray()
    return None if isinstance(value, np.ndarray) and value.size == 0 else value


def _sample_time(model: dict[str, Any]) -> float | None:
    """None for a continuous model."""
    given = {name: value for name, value in model.items() if name.lower() in ("ts", "dt")}
    times = {
        name: np.ravel(value) for name in given if (value := _loaded(name, given[name])) is not None
    }
    for name, time in times.items():
        if time.dtype.kind not in "iuf" or time.size > 1 or not 0 <= time[0] < np.inf:
            raise ValueError(
                f"{name} must be the sample time, or 0 for a continuous model, but is "
                f"{time.squeeze()!s:.40}. MATLAB writes -1 if it was left open."
            )
    if len(values := {float(time[0]) for time in times.values()}) > 1:
        raise ValueError(f"{' and '.join(times)} differ. Keep the one that is the sample time.")
    return max(values, default=0.0) or None


def _build(known: dict[str, Any], dt: float | None) -> AbstractPlant:
    names = _names(known.get("identifiers"))
    zones = [i for i, name in enumerate(names.get("x", [])) if name.startswith("x_Z")]
    if "C" not in known and zones:
        known["C"] = np.eye(len(names["x"]))[zones]
        names["y"] = [names["x"][i] for i in zones]
    if "C" not in known and "Bxu" in known and "A" in known:
        known["C"] = np.eye(len(known["A"]))
    D = unless_zero("D", known.get("D"))
    if D is not None and not {"A", "B", "C"} & set(known):  # a static gain
        ny, nu = as_matrix("D", D).shape
        known |= {"A": np.zeros((0, 0)), "B": np.zeros((0, nu)), "C": np.zeros((ny, 0))}
    if missing := [name for name in "ABC" if name not in known]:
        raise ValueError(f"It has no matrix {missing[0]}.")
    for name in ("Bxu", "Bwu"):
        if name in known:  # MATLAB drops a last axis of length one
            known[name] = np.moveaxis(np.atleast_3d(known[name]), -1, 0)
    if "E" in known:
        _divide_by_mass(known)
    matrices = {name: known.get(name) for name in ("A", "B", "C", "Bw", "Dw")}
    if np.any(known.get("Bxu", 0)) or np.any(known.get("Bwu", 0)):
        if dt:
            raise ValueError("It is both discrete-time and bilinear. Write it as a DiscretePlant.")
        if D is not None:
            raise ValueError("D is not zero, and a bilinear plant has no such term. Use Plant.")
        return BilinearPlant(**matrices, Bxu=known.get("Bxu"), Bwu=known.get("Bwu"), names=names)
    if dt:
        return DiscreteLinearPlant(**matrices, dt=dt, names=names, D=D)
    return LinearPlant(**matrices, names=names, D=D)


def _delayed(plant: AbstractPlant, known: dict[str, Any]) -> AbstractPlant:
    shapes = {
        "InputDelay": (plant.nu,),
        "OutputDelay": (plant.ny, 1),
        "IODelay": (plant.ny, plant.nu),
    }
    total = None
    for name, shape in shapes.items():
        if unless_zero(name, known.get(name)) is None:
            continue
        delays = np.asarray(as_array(name, known[name]))
        nonnegative(**{name: delays})
        wanted = tuple(size for size in shape if size > 1)
        if delays.squeeze().shape not in ((), wanted):
            raise ValueError(f"{name} must have shape {wanted}, but has shape {delays.shape}.")
        if name == "OutputDelay" and plant.nw:
            raise ValueError("OutputDelay would delay the disturbances too. Give it as IODelay.")
        table = delays.reshape(shape) if delays.size > 1 else delays.item()
        total = np.zeros(plant.nu) + table + (0 if total is None else total)
    if total is None:
        return plant
    if (dt := plant.sample_time()) is not None and np.any(total % 1):
        raise ValueError("A discrete model's delays count its samples, and must be whole numbers.")
    return with_delays(plant, total * (1.0 if dt is None else float(dt)))


def _names(identifiers: Any) -> dict[str, list[str]]:
    if not isinstance(identifiers, dict):
        return {}
    given = {ours: identifiers.get(theirs) for ours, theirs in zip("xuwy", "xuvy", strict=True)}
    return {
        key: list(map(str, labels))
        for key, labels in given.items()
        if isinstance(labels, list) and labels
    }


def _divide_by_mass(known: dict[str, Any]) -> None:
    mass, shape = np.asarray(as_matrix("E", known["E"]), float), as_matrix("A", known["A"]).shape
    if mass.shape != shape:
        raise ValueError(f"E must have the shape of A, {shape}, but has shape {mass.shape}.")
    rows = np.abs(mass).max(axis=1, keepdims=True)
    if not (np.isfinite(mass).all() and rows.all()) or np.linalg.cond(mass / rows) > 1e12:
        raise ValueError("E is singular, so the model has algebraic states. Eliminate them first.")
    for name in ("A", "B", "Bw", "Bxu", "Bwu"):
        if name in known:
            known[name] = np.linalg.solve(mass, known[name])
