"""The file of a live controller's state."""

import json
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .. import __version__
from .._arguments.places import as_local_path
from .._arguments.writing import replacing
from ..io._files import MIB, PathLike, check_archive, existing_file, naming, parsing
from ._identity import Identity, as_plain, is_key

STATE_FORMAT = 1
_KIND, _SIZE_LIMIT = "live controller", 1024 * MIB


class Saved(NamedTuple):
    state: dict[str, np.ndarray]
    report: np.ndarray
    t: float
    tau: float | None
    ny: int
    tolerance: np.ndarray
    identity: Identity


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
        jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(old)) if is_key(old) else leaf
        for leaf, old in zip(leaves, jax.tree.leaves(like), strict=True)
    ]


def write_saved(path: PathLike, saved: Saved) -> None:
    file, identity = as_local_path("The file", path).resolve(), saved.identity
    header = {"fesjax_format": STATE_FORMAT, "fesjax_kind": _KIND, "fesjax_version": __version__}
    header |= {"t": saved.t, "tau": saved.tau, "ny": saved.ny, "kinds": identity.kinds}
    header |= {"state": list(saved.state), "numbers": list(identity.numbers)}
    header |= {"values": list(identity.values), "build": identity.build, "trace": identity.trace}
    arrays = {"report": saved.report, "tolerance": saved.tolerance, "header": json.dumps(header)}
    arrays |= {"probes": identity.probes, "answers": identity.answers, "sums": identity.sums}
    groups = {"state": saved.state, "numbers": identity.numbers, "values": identity.values}
    for group, members in groups.items():
        arrays |= {f"{group}_{i}": array for i, array in enumerate(members.values())}
    if not file.parent.is_dir():
        raise FileNotFoundError(f"The folder {file.parent} does not exist.")
    with replacing(file) as draft, draft.open("wb") as stream:
        np.savez(stream, **arrays)  # type: ignore[arg-type]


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
            # The first files of this format have no values and no trace.
            state, numbers, values = (
                {path: arrays[f"{group}_{i}"] for i, path in enumerate(header.get(group, ()))}
                for group in ("state", "numbers", "values")
            )
            trace = header.get("build"), header.get("trace"), arrays.get("sums", np.zeros((0, 2)))
            steps = arrays["probes"], arrays["answers"]
            identity = Identity(header["kinds"], numbers, values, *trace, *steps)
            timing = float(header["t"]), header["tau"], header["ny"]
            return Saved(state, arrays["report"], *timing, arrays["tolerance"], identity)
