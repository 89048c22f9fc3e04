"""The file of a live controller's state, and how it tells one controller from another."""

import json
import os
import uuid
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .. import __version__
from .._arguments.checks import modules_in
from .._arguments.paths import numbers_in, paths_in
from .._arguments.places import as_local_path
from ..controllers._base import AbstractController
from ..io._files import MIB, PathLike, check_archive, existing_file, naming, parsing
from ..sweeps._layout import flush

STATE_FORMAT = 1
_KIND, _SIZE_LIMIT = "live controller", 1024 * MIB


class Identity(NamedTuple):
    """A trace would change with each version of JAX. These stay."""

    kinds: list[str]  # of the controller and of those that it wraps
    numbers: dict[str, np.ndarray]  # by their paths
    probes: np.ndarray
    answers: np.ndarray  # the input and the status after each probe

    def require_kind(self, controller: AbstractController) -> None:
        if (kinds := _kinds(controller)) != self.kinds:
            was, now = (" around a ".join(names) for names in (self.kinds, kinds))
            raise ValueError(f"It holds the state of a {was}, and not of a {now}.")


class Saved(NamedTuple):
    state: dict[str, np.ndarray]
    report: np.ndarray
    t: float
    tau: float | None
    ny: int
    tolerance: np.ndarray
    identity: Identity


def _kinds(controller: AbstractController) -> list[str]:
    parts = (part for part in modules_in(controller) if isinstance(part, AbstractController))
    return [type(part).__name__ for part in parts] or [type(controller).__name__]


def identity_of(
    controller: AbstractController, probes: np.ndarray, answers: np.ndarray
) -> Identity:
    numbers = numbers_in(controller)
    free = {path: as_plain(numbers[path]) for path in paths_in(controller)}
    return Identity(_kinds(controller), free, probes, answers)


def require_same(saved: Identity, given: Identity) -> None:
    is_single = np.float32 in (saved.answers.dtype, given.answers.dtype)

    def agree(one: np.ndarray, other: np.ndarray, rtol: float) -> bool:
        if one.shape != other.shape or one.dtype.kind != "f":
            return np.array_equal(one, other)
        return np.allclose(one, other, rtol, 0, equal_nan=True)

    # A later release may give a part more numbers, so only those in both count.
    shared = (path for path in saved.numbers if path in given.numbers)
    rtol = 1e-5 if is_single else 1e-9
    causes = [
        f"its {p} differs" for p in shared if not agree(saved.numbers[p], given.numbers[p], rtol)
    ]
    sizes = np.abs(saved.answers).max(axis=0, initial=0.0)
    if np.any(np.abs(saved.answers - given.answers) > (1e-3 if is_single else 1e-7) * sizes):
        causes.append("it takes other steps, so its cost, its limits or its model differ")
    if causes:
        raise ValueError(
            f"It holds another controller's state: {causes[0]}. If you mean it, pass retuned=True."
        )


def as_plain(tree: PyTree) -> PyTree:
    """In NumPy's arrays, with the numbers of any random key."""
    return jax.tree.map(lambda a: np.array(jax.random.key_data(a) if _is_key(a) else a), tree)


def _is_key(leaf: Array) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def stored(state: PyTree) -> dict[str, np.ndarray]:
    return {
        jax.tree_util.keystr(at): as_plain(leaf) for at, leaf in jax.tree.leaves_with_path(state)
    }


def restored(arrays: dict[str, np.ndarray], like: PyTree) -> list[Array]:
    """The leaves of a state with the layout of `like`, in its precision."""
    blanks = stored(like)
    layouts = [{at: (a.shape, a.dtype.kind) for at, a in each.items()} for each in (arrays, blanks)]
    if layouts[0] != layouts[1]:
        at = next(at for at in (*arrays, *blanks) if layouts[0].get(at) != layouts[1].get(at))
        raise ValueError(f"It holds another controller's state: state{at} differs in its size.")
    leaves = (jnp.asarray(arrays[at].astype(blank.dtype)) for at, blank in blanks.items())
    return [
        jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(old)) if _is_key(old) else leaf
        for leaf, old in zip(leaves, jax.tree.leaves(like), strict=True)
    ]


def write_saved(path: PathLike, saved: Saved) -> None:
    file, identity = as_local_path("The file", path).resolve(), saved.identity
    header = {"fesjax_format": STATE_FORMAT, "fesjax_kind": _KIND, "fesjax_version": __version__}
    header |= {"t": saved.t, "tau": saved.tau, "ny": saved.ny, "kinds": identity.kinds}
    header |= {"state": list(saved.state), "numbers": list(identity.numbers)}
    arrays = {"report": saved.report, "tolerance": saved.tolerance, "header": json.dumps(header)}
    arrays |= {"probes": identity.probes, "answers": identity.answers}
    for group, members in (("state", saved.state), ("numbers", identity.numbers)):
        arrays |= {f"{group}_{i}": array for i, array in enumerate(members.values())}
    partial = file.with_name(f".{uuid.uuid4().hex}.partial")
    if not file.parent.is_dir():
        raise FileNotFoundError(f"The folder {file.parent} does not exist.")
    try:
        with partial.open("xb") as stream:
            np.savez(stream, **arrays)  # type: ignore[arg-type]
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(file)
    finally:
        partial.unlink(missing_ok=True)
    flush(file.parent)


def read_saved(path: PathLike) -> Saved:
    file = existing_file(path, _SIZE_LIMIT)
    with naming(file), parsing("a live controller's state"):
        check_archive(file, _SIZE_LIMIT)
        with file.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
            header = json.loads(arrays["header"].item()) if "header" in arrays else {}
            if header.get("fesjax_kind") != _KIND:
                raise ValueError("it was not written by live.Controller.save.")
            if header["fesjax_format"] > STATE_FORMAT:
                raise ValueError(f"its format {header['fesjax_format']} needs a newer fesjax.")
            state, numbers = (
                {path: arrays[f"{group}_{i}"] for i, path in enumerate(header[group])}
                for group in ("state", "numbers")
            )
            identity = Identity(header["kinds"], numbers, arrays["probes"], arrays["answers"])
            timing = float(header["t"]), header["tau"], header["ny"]
            return Saved(state, arrays["report"], *timing, arrays["tolerance"], identity)
