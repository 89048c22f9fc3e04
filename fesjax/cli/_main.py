"""Start-up, errors and exit codes."""

import argparse
import contextlib
import gc
import importlib
import os
import sys
import traceback
import warnings
from pathlib import Path

from .._configure import prefer_quick_compilation
from ._arguments import parse

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def main(argv: list[str] | None = None) -> int:
    """Run the command line. Returns 0, or 1 if the computation failed, 2 for bad input."""
    options = parse(argv)
    try:
        _configure(options)
        command = importlib.import_module(f"{__package__}._{options.command}")
        return 0 if command.execute(options) else FAILED
    except KeyboardInterrupt:
        print("fesjax: interrupted.", file=sys.stderr)
        return INTERRUPTED
    except Exception as error:
        if options.traceback:
            raise
        print(f"fesjax: error: {_describe(error, options)}", file=sys.stderr)
        return BAD_INPUT


def _configure(options: argparse.Namespace) -> None:
    os.environ.setdefault("MPLBACKEND", "Agg")
    # Importing and tracing make many lasting objects, which the collector would keep scanning.
    gc.set_threshold(100_000)
    # Most commands compile for longer than they run, and one loop has no batch to vectorise over.
    if getattr(options, "store", None) is None:
        prefer_quick_compilation(1 if options.command == "run" else None)
    import jax

    jax.config.update("jax_enable_x64", not options.float32)
    if options.no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
    else:
        home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "fesjax"
        folder = options.cache or jax.config.values["jax_compilation_cache_dir"] or home
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        # A cache that is read-only, full or damaged only costs time.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    forced = "device_count" in os.environ.get("XLA_FLAGS", "")
    if jax.config.values["jax_num_cpu_devices"] < 1 and not forced:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        # JAX has started already if `main` is called from a running program.
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", cores or 1)


def _describe(error: Exception, options: argparse.Namespace) -> str:
    """The message's first paragraph, and the line of the user's own file that it came from."""
    message = " ".join(str(error).split("\n\n")[0].split())
    if isinstance(error, OSError) and error.filename and error.strerror:
        message = f"{error.filename}: {error.strerror}."
    elif not isinstance(error, ValueError | TypeError | OSError | ModuleNotFoundError):
        message = f"{type(error).__name__}: {message}"
    source = Path(getattr(options, "target", "").rpartition(":")[0])
    frames = traceback.extract_tb((error.__cause__ or error).__traceback__)
    frames = [*traceback.extract_tb(error.__traceback__), *frames]  # type: ignore[assignment]
    lines = [frame.lineno for frame in frames if Path(frame.filename).resolve() == source.resolve()]
    return f"{source}, line {lines[-1]}: {message}" if lines else message
