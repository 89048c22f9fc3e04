"""Writing results."""

import argparse
import contextlib
import itertools
import json
import math
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._arguments.writing import replacing
from ..simulation._stamp import stamp
from ._csv import Columns, write_csv

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_SUFFIXES = ".nc", ".json", ".png", ".csv"


class Results:
    """The folder `--out`. What an earlier command left under the same names goes to `earlier`."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.folder: Path = options.out
        self._overwrites: bool = options.overwrite
        self._written: set[Path] = set()
        self._earlier: Path | None = None
        self._has_replaced = False

    def prepare(self) -> None:
        """Fail now, rather than after the computation, if nothing can be written there."""
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.folder).close()
        except OSError as error:
            raise OSError(f"--out {self.folder} cannot be written to: {error.strerror}.") from None

    def write(self, name: str, writer: Callable[[Path], object]) -> None:
        path = self.folder / name
        with replacing(path, self._keeping_earlier) as draft:
            writer(draft)
        self._written.add(path)
        print(f"wrote {path}")

    @contextlib.contextmanager
    def _keeping_earlier(self, file: Path) -> Iterator[None]:
        import filelock

        # Commands that end at the same moment take turns.
        with filelock.SoftFileLock(self.folder / ".fesjax.lock", timeout=60):
            self._has_replaced |= file.is_file()
            if not self._overwrites and file.is_file():
                self._move_aside(file)
            yield

    def finish(self) -> None:
        """A figure or a table that was not written again must not pass for the new result's."""
        for path in list(self._written) if self._has_replaced else ():
            for file in map(path.with_suffix, _SUFFIXES):
                if file.is_file() and file not in self._written:
                    self._move_aside(file)

    def _move_aside(self, file: Path) -> None:
        if self._earlier is None or (self._earlier / file.name).exists():
            when = time.strftime("%Y-%m-%d_%H-%M-%S", time.localtime(file.stat().st_mtime))
            places = (
                self.folder / "earlier" / (when + f"_{n}" * (n > 1)) for n in itertools.count(1)
            )
            self._earlier = next(place for place in places if not place.exists())
            self._earlier.mkdir(parents=True)
            print(f"moved the earlier result to {self._earlier}")
        shutil.move(file, self._earlier / file.name)

    def dataset(self, name: str, dataset: "xr.Dataset") -> None:
        self.write(f"{name}.nc", lambda draft: dataset.to_netcdf(draft, engine="h5netcdf"))

    def table(self, name: str, parts: Iterator[Columns]) -> None:
        self.write(f"{name}.csv", lambda draft: write_csv(draft, parts))

    def summary(self, name: str, kind: str, content: dict[str, Any]) -> None:
        text = json.dumps(_plain(stamp(kind) | content), indent=2) + "\n"
        self.write(f"{name}.json", lambda draft: draft.write_text(text))

    def figure(self, name: str, figure: "Figure") -> None:
        import matplotlib.pyplot as plt

        options: dict[str, Any] = {"format": "png", "dpi": 130, "pil_kwargs": {"compress_level": 2}}
        self.write(f"{name}.png", lambda draft: figure.savefig(draft, **options))
        plt.close(figure)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(entry) for name, entry in value.items()}
    if isinstance(value, float) and not math.isfinite(value):
        return None  # JSON has neither infinity nor NaN
    return value.tolist() if hasattr(value, "tolist") else value


def brief(vector: Any) -> str:
    return np.array2string(np.asarray(vector), precision=6, threshold=8, max_line_width=200)


def best_word(metric: str) -> str:
    return "largest" if metric in ("decay_rate", "proven_size", "certified") else "least"
