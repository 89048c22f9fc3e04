"""Start-up, errors and exit codes."""

import argparse
import atexit
import gc
import importlib
import io
import os
import sys
import traceback
import warnings
from pathlib import Path

from .._arguments.places import as_local_path
from .._configure import configure
from ._arguments import parse

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def main(argv: list[str] | None = None) -> int:
    """Run the command line. Returns 0, or 1 if the computation failed, 2 for bad input."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # for a console that lacks Greek
        sys.stdout.reconfigure(errors="backslashreplace")
    options = parse(argv)
    try:
        options.out = as_local_path("--out", options.out)
        _configure(options)
        command = importlib.import_module(f"{__package__}._{options.command.replace('-', '_')}")
        atexit.register(gc.freeze)  # which spares the interpreter a last collection
        from ._output import Results  # which imports JAX, as --help need not

        has_passed = command.execute(options, results := Results(options))
        results.finish()
        return 0 if has_passed else FAILED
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
    # JAX has started already if `main` is called from a running program.
    warnings.filterwarnings("ignore", "configure.. came too late", module=__name__)
    configure(x64=not options.float32, cache=not options.no_cache and (options.cache or True))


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
