"""Upkeep of JAX's compilation cache on disk.

JAX never replaces an entry that it cannot read, as a killed process leaves one. Its own size limit
needs a lock across processes, and fails on entries that were written without the limit.
"""

import contextlib
import json
import os
import zlib
from pathlib import Path

_LEDGER = "checked.json"  # the size and the time of each entry that was found whole
_ZSTANDARD = b"\x28\xb5\x2f\xfd"


def tidy(folder: Path, limit: int | None) -> None:
    """Remove damaged entries, and the least recently used beyond `limit` bytes."""
    try:
        checked = dict(json.loads((folder / _LEDGER).read_bytes()))
    except (OSError, ValueError, TypeError):
        checked = {}
    entries = {}
    with contextlib.suppress(OSError):
        for file in folder.glob("*-cache"):
            with contextlib.suppress(OSError):  # another process may be tidying too
                entries[file] = file.stat()
    kept, size = {}, 0
    for file in sorted(entries, key=lambda own: -max(entries[own].st_atime, entries[own].st_mtime)):
        state = [entries[file].st_size, entries[file].st_mtime_ns]
        with contextlib.suppress(OSError):
            fits = limit is None or size + state[0] <= limit
            if fits and (checked.get(file.name) == state or _is_whole(file.read_bytes())):
                kept[file.name], size = state, size + state[0]
            else:
                file.unlink()
    if kept != checked:
        with contextlib.suppress(OSError):
            draft = folder / f"{_LEDGER}.{os.getpid()}"
            draft.write_text(json.dumps(kept))
            draft.replace(folder / _LEDGER)


def _is_whole(entry: bytes) -> bool:
    """JAX compresses with Zstandard where it has that, and else with zlib."""
    try:
        if not entry.startswith(_ZSTANDARD):
            return bool(zlib.decompress(entry))
        try:
            from compression.zstd import decompress
        except ImportError:
            from zstandard import decompress
        return bool(decompress(entry))
    except ImportError:
        return True  # written by another installation, which alone can tell
    except Exception:  # each library has its own error
        return False
