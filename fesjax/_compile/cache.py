"""Compiled programs on disk: JAX's compilation cache, in a folder that fesjax owns and keeps up.

JAX never replaces an entry that it cannot read, as a killed process leaves one. Its own size limit
needs a lock across processes, and fails on entries that were written without the limit.
"""

import atexit
import contextlib
import dataclasses
import math
import os
import time
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from .._warn import warn
from .jax_internals import caching_from

_SUBFOLDER = "fesjax-programs"
_ZSTANDARD = b"\x28\xb5\x2f\xfd"
_THRESHOLD, _JAXS_THRESHOLD = "jax_persistent_cache_min_compile_time_secs", 1.0


@dataclasses.dataclass
class _Choice:
    """What `configure` was last told."""

    wanted: bool = True
    folder: str | None = None  # if JAX's cache is in one of ours


_choice = _Choice()


def set_cache(cache: bool | str | os.PathLike[str], size: int) -> None:
    """Of JAX's settings only the folder changes, and a user's own only if `cache` names another."""
    present = jax.config.values["jax_compilation_cache_dir"]
    _choice.wanted = cache is not False
    if isinstance(cache, bool) and present and present != _choice.folder:
        return
    atexit.unregister(tidy)
    _choice.folder = None
    if cache is not False:
        home = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "fesjax"
        folder = Path(os.path.abspath(os.path.expanduser(home if cache is True else cache)))
    if cache is not False and _made_private(folder / _SUBFOLDER):
        _choice.folder = str(folder / _SUBFOLDER)
        # A cache that is read-only or full only costs time.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        tidy(folder / _SUBFOLDER, size)
        atexit.register(tidy, folder / _SUBFOLDER, size)
    jax.config.update("jax_compilation_cache_dir", _choice.folder)
    compilation_cache.reset_cache()  # or JAX would stay with what it found at its first compilation


def _made_private(folder: Path) -> bool:
    """Whether only this user can have written there. It holds machine code, and their models."""
    try:
        folder.parent.mkdir(0o700, parents=True, exist_ok=True)
        folder.mkdir(0o700, exist_ok=True)
        if os.name == "nt":  # where it has the rights of the user's own folder
            return True
        mode = folder.stat().st_mode
        if {folder.lstat().st_uid, folder.stat().st_uid} != {os.geteuid()}:
            warn(
                f"{folder} belongs to another user, so no programs are kept there or taken from it."
            )
            return False
        if mode & 0o077:
            folder.chmod(0o700)
        for file in folder.glob("*-cache") if mode & 0o022 else ():
            file.unlink(missing_ok=True)
        return not folder.stat().st_mode & 0o077  # some disks ignore permissions
    except OSError:
        return False


def keeping_programs() -> contextlib.AbstractContextManager[None]:
    """For compiling fesjax's programs, of which even the quick ones are worth keeping."""
    if not _choice.wanted:
        return caching_from(math.inf)
    is_ours = _choice.folder and _choice.folder == jax.config.values["jax_compilation_cache_dir"]
    is_set = _THRESHOLD.upper() in os.environ or jax.config.values[_THRESHOLD] != _JAXS_THRESHOLD
    return caching_from(0.0) if is_ours and not is_set else contextlib.nullcontext()


def kept_on_disk(name: str, make: Callable[[], bytes]) -> bytes:
    """`make()`, for a name that follows from all that goes into it. The entry is like JAX's own."""
    if _choice.folder is None:
        return make()
    file = Path(_choice.folder, f"{name}-cache")
    with contextlib.suppress(OSError, zlib.error):  # zlib's checksum finds a cut or altered one
        return zlib.decompress(file.read_bytes())
    code = make()
    with contextlib.suppress(OSError):
        file.parent.mkdir(0o700, parents=True, exist_ok=True)
        file.write_bytes(zlib.compress(code, 1))
    return code


def tidy(folder: Path, limit: int) -> None:
    """Remove damaged entries, and the least recently used beyond `limit` bytes."""
    with contextlib.suppress(OSError):  # another process may be tidying too
        mark, began, size = folder / "checked", time.time(), 0
        checked = mark.stat().st_mtime if mark.exists() else 0.0
        entries = [(file, file.stat()) for file in folder.glob("*-cache")]
        for file, stat in sorted(entries, key=lambda own: -max(own[1].st_atime, own[1].st_mtime)):
            is_whole = stat.st_mtime < checked or _is_whole(file.read_bytes())
            if is_whole and size + stat.st_size <= limit:
                size += stat.st_size
            else:
                file.unlink()
        mark.touch()
        os.utime(mark, (began - 1, began - 1))  # files' clocks are coarse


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
