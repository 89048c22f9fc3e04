"""The progress line, and other word on why a call takes long."""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .._compile.scopes import call_scope

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "IProgress not found")  # a notebook then gets a bar of text
    from tqdm.auto import tqdm

_DELAY, _LOG_INTERVAL = 1.0, 60.0  # seconds


def tell(message: str) -> None:
    tqdm.write(f"fesjax: {message}", file=sys.stderr)
    sys.stderr.flush()


@contextmanager
def progress_line(
    total: int, done: int, unit: str, *, shown: bool
) -> Iterator[Callable[[int], None]]:
    """Gives a function that counts finished work. While a program compiles, the line says so."""
    if not (shown and _can_redraw()):
        yield _log_lines(total, done) if shown else lambda count: None
        return
    with tqdm(total=total, initial=done, unit=unit, delay=_DELAY, leave=False) as bar:

        def compiling() -> None:
            bar.delay = 0  # or else closing the bar would not clear the line
            bar.set_description_str("compiling")

        def advance(count: int) -> None:
            if bar.desc:
                bar.set_description_str("")
            bar.update(count)

        with call_scope() as now, now.having(on_compile=compiling):
            yield advance


def _can_redraw() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or sys.stderr is not None and sys.stderr.isatty()


def _log_lines(total: int, done: int) -> Callable[[int], None]:
    last = time.monotonic()

    def advance(count: int) -> None:
        nonlocal done, last
        done += count
        if done < total and time.monotonic() - last >= _LOG_INTERVAL:
            tell(f"{done:,} of {total:,} done.")
            last = time.monotonic()

    return advance
