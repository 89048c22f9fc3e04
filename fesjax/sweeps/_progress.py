"""The progress line."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm.auto import tqdm

from .._numerics.programs import telling

_DELAY = 1.0  # seconds


@contextmanager
def progress_line(
    total: int, done: int, unit: str, *, shown: bool
) -> Iterator[Callable[[int], None]]:
    """Gives a function that counts finished work. While a program compiles, the line says so."""
    with tqdm(
        total=total, initial=done, unit=unit, delay=_DELAY, disable=not shown, leave=False
    ) as bar:

        def compiling() -> None:
            if shown:
                bar.delay = 0  # or else closing the bar would not clear the line
                bar.set_description_str("compiling")

        def advance(count: int) -> None:
            if shown and bar.desc:
                bar.set_description_str("")
            bar.update(count)

        with telling(compiling):
            yield advance
