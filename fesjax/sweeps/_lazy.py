"""A result that is too large for memory, and that reads its store as it is used."""

from pathlib import Path

import xarray as xr
from zarr.abc.store import ByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import LocalStore

from ._layout import DESCRIPTION


class _SameStudy(LocalStore):
    """Zarr would read another study's chunks just as well, and a lost one as NaN."""

    description: bytes
    complete: frozenset[str]  # the arrays that have every chunk

    async def get(
        self,
        key: str,
        prototype: BufferPrototype | None = None,
        byte_range: ByteRequest | None = None,
    ) -> Buffer | None:
        content = await super().get(key, prototype, byte_range)
        file = self.root / DESCRIPTION
        if not file.exists() or file.read_bytes() != self.description:
            raise ValueError(f"The store {self.root} no longer holds the study of this result.")
        if content is None and key.rpartition("/c/")[0] in self.complete:
            raise ValueError(f"The store {self.root} has lost {key}. Run the sweep again.")
        return content


def open_lazily(path: Path, arrays: list[str]) -> dict[str, xr.Variable]:
    """By their paths in the store."""
    store = _SameStudy(path.resolve(), read_only=True)
    store.description, store.complete = (path / DESCRIPTION).read_bytes(), frozenset(arrays)

    def variable(path: str) -> xr.Variable:
        group, _, name = path.rpartition("/")
        return xr.open_zarr(store, group or None, chunks=None, decode_cf=False)[name].variable

    return {path: variable(path) for path in arrays}
