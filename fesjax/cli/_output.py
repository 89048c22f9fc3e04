"""Writing results."""

import json
import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..simulation._stamp import stamp


def prepare_folder(folder: Path) -> None:
    """Fail now, rather than after the computation, if nothing can be written there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OSError(f"--out {folder} cannot be written to: {error.strerror}.") from None


def write(path: Path, writer: Callable[[Path], Any]) -> None:
    """Replace the file only once the new one is whole."""
    partial = path.with_name(f".partial-{path.name}")
    try:
        writer(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    print(f"wrote {path}")


def write_dataset(path: Path, dataset: Any) -> None:
    write(path, lambda partial: dataset.to_netcdf(partial, engine="h5netcdf"))


def write_json(path: Path, kind: str, content: dict[str, Any]) -> None:
    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: plain(entry) for name, entry in value.items()}
        if isinstance(value, float) and not math.isfinite(value):
            return None  # JSON has neither infinity nor NaN
        return value.tolist() if hasattr(value, "tolist") else value

    text = json.dumps(plain(stamp(kind) | content), indent=2) + "\n"
    write(path, lambda partial: partial.write_text(text))


def brief(vector: Any) -> str:
    return np.array2string(np.asarray(vector), precision=6, threshold=8, max_line_width=200)


def write_figure(path: Path, figure: Any) -> None:
    import matplotlib.pyplot as plt

    write(path, lambda partial: figure.savefig(partial, dpi=130, pil_kwargs={"compress_level": 2}))
    plt.close(figure)


def best_word(metric: str) -> str:
    return "largest" if metric == "decay_rate" else "least"
