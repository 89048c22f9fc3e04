"""A sweep's results in a Zarr store, written so that a kill or a power cut loses no finished block.

Each block is one chunk of each array, and its metrics reach the disk before its status does.
A block is finished if all its chunks are there and pass their checksums, and no status is NOT_RUN.
"""

import functools
import json
import math
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._arguments.extras import import_extra
from .._arguments.places import as_local_path
from .._arguments.status import Status
from .._arguments.writing import flush
from .._compile.devices import device_plan, using
from ..simulation._stamp import FORMAT_VERSION
from ..studies._progress import tell
from ._blocks import Block
from ._fingerprint import environment, fingerprint
from ._layout import (
    DESCRIPTION,
    blank,
    create,
    is_unfinished,
    keys_of,
    locked,
    mend_coordinate,
    open_arrays,
)
from ._memory import Memory
from ._plan import MAX_BYTES, Plan
from ._recheck import METRICS_VERSION, changed_meaning, first_difference
from ._tiling import Region, Shape, regions

if TYPE_CHECKING:
    import xarray as xr

_MANY_POINTS = 100_000
_CODE = "model code or constants"
_DIFFERENCES = {"numbers": "numbers in the loop", "model": _CODE, "functions": _CODE}


class Store:
    """Opening it waits for any other writer. `stack` keeps it locked."""

    def __init__(
        self, plan: Plan, block: Shape, path: str | os.PathLike[str], stack: ExitStack
    ) -> None:
        import_extra("zarr", "store", "store=")
        self.plan, self.path = plan, as_local_path("store", path)
        self.hashes, tells_all, at_one_point = fingerprint(plan)
        examples = at_one_point | {"status": np.empty((), np.int8)}
        blanks = {
            n: np.broadcast_to(blank(a.dtype), plan.shape + a.shape) for n, a in examples.items()
        }
        layout = plan.dataset(blanks)
        layout.attrs |= environment() | {"fingerprint": json.dumps(self.hashes)}
        layout.attrs["metrics_version"] = METRICS_VERSION
        if not is_unfinished(self.path):
            self._description()  # another study is refused at once, and left without a lock file
        waiting = f"Another sweep is writing to {self.path}. Waiting for it to end."
        with self._writing():
            stack.enter_context(locked(self.path, lambda: tell(waiting)))
            if is_unfinished(self.path):
                create(self.path, layout, block)
        description, is_same = self._description()
        self._open(description, layout)
        self.dims = {str(name): variable.dims for name, variable in layout.data_vars.items()}
        self.attrs = layout.attrs | {"fesjax_format": description["attributes"]["fesjax_format"]}
        # A result that fits the memory is kept there, and so outlasts the store.
        fits = sum(array.nbytes for array in blanks.values()) <= MAX_BYTES
        self.memory = Memory(plan, self.block) if fits else None
        self.todo: list[Region] = []
        done: list[Region] = []
        for region in regions(plan.shape, self.block):
            results = self._read(region)
            (done if results else self.todo).append(region)
            if results and self.memory:
                self.memory.write(region, results)
        self.finished = sum(math.prod(span.stop - span.start for span in r) for r in done)
        if done and not (is_same and tells_all):
            self._compute_again(done, tells_all)

    def _compute_again(self, done: list[Region], tells_all: bool) -> None:
        if self.finished > _MANY_POINTS:
            tell(
                f"No hash can vouch for {self.path}, so its points are computed again to check it."
            )
        compare = functools.partial(first_difference, self.plan, self.block, done, self._read)
        name = compare(tells_all)
        if name and device_plan().for_cpu:  # the engines' noise differs in its last bits
            with using("vmap" if device_plan().uses_kernel else "kernel"):
                name = compare(tells_all)
        if name:
            raise self._refusal(f"results for {name}")

    def _description(self) -> tuple[dict[str, Any], bool]:
        """With whether the fingerprints agree.

        Under other versions the same model traces differently, so its results must vouch for it.
        """
        try:
            description = json.loads((self.path / DESCRIPTION).read_bytes())
            attrs = description["attributes"]
            version, build = int(attrs["fesjax_format"]), attrs["build"]
            hashes = dict(json.loads(attrs["fingerprint"]))
        except (FileNotFoundError, NotADirectoryError, KeyError, TypeError, ValueError):
            raise ValueError(
                f"{self.path} exists, but is not a fesjax store, or its {DESCRIPTION} is damaged. "
                "It was left untouched."
            ) from None
        if version > FORMAT_VERSION:
            raise ValueError(
                f"The store {self.path} has format {version}, but this fesjax knows only up to "
                f"{FORMAT_VERSION}. Upgrade fesjax to continue it."
            )
        if attrs.get("metrics_version", 1) < METRICS_VERSION and (
            cause := changed_meaning(self.plan)
        ):
            raise ValueError(
                f"The store {self.path} was written when {cause} It was left untouched, and "
                "xarray.open_zarr reads it. To compute the new meaning, choose another store."
            )
        same_build = build == environment()["build"]
        changed = [part for part, stored in hashes.items() if stored != self.hashes.get(part)]
        for part in changed:
            if same_build or part not in _DIFFERENCES:
                raise self._refusal(_DIFFERENCES.get(part, part))
        return description, not changed

    def _open(self, description: dict[str, Any], layout: "xr.Dataset") -> None:
        try:
            arrays = open_arrays(self.path, description)
            # An older store has more names as they are, and kWh/day as day in a group kWh.
            self.keys = {
                name: key if key in arrays else name for name, key in keys_of(layout).items()
            }
            self.arrays = {name: arrays[self.keys[name]] for name in (*self.plan.metrics, "status")}
            coordinates = {str(name): arrays[self.keys[str(name)]] for name in layout.coords}
        except (FileNotFoundError, AttributeError, KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"The store {self.path} is damaged, in the files that describe its arrays "
                f"({error}). It was left untouched. Restore it from a copy, or delete it."
            ) from None
        for name, array in self.arrays.items():
            if array.shape != layout[name].shape:
                raise self._refusal(f"shape of {name}")
        self.block: Shape = self.arrays["status"].chunks
        with self._writing():
            for name, array in coordinates.items():
                mend_coordinate(self.path / self.keys[name], array, layout[name].values)

    def _refusal(self, difference: str) -> ValueError:
        return ValueError(
            f"The store {self.path} holds a different study: it differs in its {difference}. "
            "It was left untouched. Choose another store, or delete that one."
        )

    def _chunk(self, name: str, region: Region) -> Path:
        index = [span.start // size for span, size in zip(region, self.block, strict=True)]
        index += [0] * (self.arrays[name].ndim - len(index))
        return self.path.joinpath(self.keys[name], "c", *map(str, index))

    def _read(self, region: Region) -> Block:
        """Empty unless the block is finished and whole."""
        if not all(self._chunk(name, region).exists() for name in self.arrays):
            return {}
        try:
            results = {name: np.asarray(array[region]) for name, array in self.arrays.items()}
        except (RuntimeError, ValueError):  # from the codecs
            return {}
        return {} if np.any(results["status"] == Status.NOT_RUN) else results

    def missing(self) -> list[Region]:
        return self.todo

    def write(self, region: Region, results: Block) -> None:
        with self._writing():
            self._chunk("status", region).unlink(missing_ok=True)
            for name, array in self.arrays.items():  # the status comes last
                chunk = self._chunk(name, region)
                chunk.unlink(missing_ok=True)  # a damaged one would be read for merging
                array.with_config({"write_empty_chunks": True})[region] = results[name]
                for path in (chunk, *chunk.parents[: array.ndim + 1]):
                    flush(path)
        if self.memory:
            self.memory.write(region, results)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OSError(
                f"The store {self.path} cannot be written to: {error.strerror or error}. "
                "Finished chunks are kept; run the same sweep again to continue."
            ) from error

    def dataset(self) -> "xr.Dataset":
        if self.memory:
            return self.memory.dataset().assign_attrs(self.attrs)
        from ._lazy import open_lazily

        lazy = {
            name: open_lazily(self.path, self.keys[name], dims) for name, dims in self.dims.items()
        }
        return self.plan.dataset(lazy).assign_attrs(self.attrs)
