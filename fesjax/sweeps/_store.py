"""A sweep's results in a Zarr store, written so that a kill or a power cut loses no finished block.

Each block is one chunk of each array. Its metrics reach the disk before its status does, and the
status of a chunk that is not there reads as NOT_RUN. So the status alone says what is finished.
"""

import json
import math
import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import numpy as np

from .._arguments.extras import import_extra
from .._arguments.places import as_local_path
from .._arguments.status import Status
from ..simulation._stamp import FORMAT_VERSION
from ..studies._progress import tell
from ._fingerprint import environment, fingerprint
from ._kernel import Block
from ._lock import locked
from ._plan import Plan
from ._recheck import first_difference
from ._tiling import Region, Shape, regions

if TYPE_CHECKING:
    import xarray as xr

_CODE = "model code or constants"
_DIFFERENCES = {"numbers": "numbers in the loop", "model": _CODE, "functions": _CODE}


class Store:
    """Opening it waits for any other writer. `stack` keeps it locked."""

    def __init__(self, plan: Plan, block: Shape, path: Any, stack: ExitStack) -> None:
        self.zarr = import_extra("zarr", "store", "store=")
        self.plan, self.path = plan, as_local_path("store", path)
        hashes, tells_all, shapes = fingerprint(plan)
        if not self.path.exists() or (self.path.is_dir() and not any(self.path.iterdir())):
            with self._writing():
                self._create(block, hashes, shapes)
        attrs = self._attributes()
        # Under other versions the same model traces differently, so results must vouch for it.
        same_build = attrs["build"] == environment()["build"]
        changed = [
            part for part, stored in attrs["fingerprint"].items() if stored != hashes.get(part)
        ]
        for part in changed:
            if same_build or part not in _DIFFERENCES:
                raise self._refusal(_DIFFERENCES.get(part, part))
        waiting = f"Another sweep is writing to {self.path}. Waiting for it to end."
        stack.enter_context(locked(self.path / "zarr.json", lambda: tell(waiting)))
        group = self.zarr.open_group(str(self.path), mode="r+", use_consolidated=False)
        # An older store has kWh/day as the array day in a group kWh.
        self.arrays = {
            name: group[_key(name) if _key(name) in group else name]
            for name in (*plan.metrics, "status")
        }
        self.block: Shape = self.arrays["status"].chunks
        self.todo = [region for region in regions(plan.shape, self.block) if not self._has(region)]
        self.finished = plan.size - sum(math.prod([s.stop - s.start for s in r]) for r in self.todo)
        if not (same_build and tells_all):
            self._compare_results(everywhere=bool(set(changed) - {"model"}))

    def _refusal(self, difference: str) -> ValueError:
        return ValueError(
            f"The store {self.path} holds a different study: it differs in its {difference}. "
            "It was left untouched. Choose another store, or delete that one."
        )

    def _attributes(self) -> dict[str, Any]:
        try:
            attrs = json.loads((self.path / "zarr.json").read_bytes())["attributes"]
            version = attrs["fesjax_format"]
            attrs["fingerprint"] = json.loads(attrs["fingerprint"])
        except (FileNotFoundError, NotADirectoryError, KeyError, ValueError):
            raise ValueError(
                f"{self.path} exists, but is not a fesjax store. It was left untouched."
            ) from None
        if version > FORMAT_VERSION:
            raise ValueError(
                f"The store {self.path} has format {version}, but this fesjax knows only up to "
                f"{FORMAT_VERSION}. Upgrade fesjax to continue it."
            )
        return attrs

    def _create(self, block: Shape, hashes: dict[str, str], shapes: dict[str, Any]) -> None:
        """Build the empty store beside its place, and move it there whole."""
        shapes = shapes | {"status": np.empty((), np.int8)}
        blanks = {
            name: np.broadcast_to(_blank(result.dtype), self.plan.shape + result.shape)
            for name, result in shapes.items()
        }
        layout = self.plan.dataset(blanks)
        layout.attrs |= environment() | {"fingerprint": json.dumps(hashes)}
        self.path.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=f".{self.path.name}-", dir=self.path.parent))
        draft = scratch / "store"
        try:
            layout.drop_vars(blanks).to_zarr(draft, zarr_format=3, consolidated=False)
            group = self.zarr.open_group(str(draft), mode="r+")
            for name, array in layout.data_vars.items():
                attrs = {key: np.asarray(value).tolist() for key, value in array.attrs.items()}
                group.create_array(
                    _key(str(name)),
                    shape=array.shape,
                    dtype=array.dtype,
                    chunks=block + array.shape[len(block) :],
                    fill_value=_blank(array.dtype),
                    dimension_names=array.dims,
                    attributes=attrs,
                )
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Consolidated metadata")
                self.zarr.consolidate_metadata(str(draft))
            for file in [*draft.rglob("*"), draft]:
                _flush(file)
            try:
                draft.replace(self.path)
            except OSError:
                if not (self.path / "zarr.json").exists():  # or else another process was faster
                    raise
            _flush(self.path.parent)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)

    def _has(self, region: Region) -> bool:
        if not self._chunk("status", region).exists():
            return False
        try:
            return bool(np.all(self.arrays["status"][region] != Status.NOT_RUN))
        except (RuntimeError, ValueError):  # a chunk that a power cut left half written
            return False

    def _chunk(self, name: str, region: Region) -> Path:
        index = [span.start // size for span, size in zip(region, self.block, strict=True)]
        index += [0] * (self.arrays[name].ndim - len(index))
        return self.path.joinpath(self.arrays[name].path, "c", *map(str, index))

    def _compare_results(self, everywhere: bool) -> None:
        missing = set(map(str, self.todo))
        done = [r for r in regions(self.plan.shape, self.block) if str(r) not in missing]
        if name := first_difference(self.plan, self.block, done, self._read, everywhere):
            raise self._refusal(f"results for {name}")

    def _read(self, region: Region) -> Block:
        return {name: array[region] for name, array in self.arrays.items()}

    def missing(self) -> list[Region]:
        return self.todo

    def write(self, region: Region, results: Block) -> None:
        with self._writing():
            for name, array in self.arrays.items():  # the status comes last
                chunk = self._chunk(name, region)
                chunk.unlink(missing_ok=True)  # a damaged one would be read for merging
                array.with_config({"write_empty_chunks": True})[region] = results[name]
                for path in (chunk, *chunk.parents[: array.ndim + 1]):
                    _flush(path)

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
        import xarray as xr

        dataset = xr.open_zarr(self.path, chunks=None)
        for name, array in self.arrays.items():
            if array.path in dataset and array.path != name:
                dataset = dataset.rename({array.path: name})
            elif name not in dataset:
                dataset[name] = array.metadata.dimension_names, array[...], dict(array.attrs)
        return dataset


def _key(name: str) -> str:
    """The name of a metric's folder: its own, or as in a URL if it would be taken for a path."""
    if re.search(r"[/\\]|^(\.*|zarr\.json)$", name) is None:
        return name
    return quote(name, safe="").replace(".", "%2E") or "%"


def _blank(dtype: np.dtype) -> Any:
    return np.array(
        np.nan if dtype.kind == "f" else Status.NOT_RUN if dtype.kind == "i" else 0, dtype
    )[()]


def _flush(path: Path) -> None:
    if os.name != "nt":  # Windows cannot open a folder, nor flush a file that is open for reading
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
