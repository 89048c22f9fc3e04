"""Opening a file, within a size limit, with errors that name it."""

import codecs
import json
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .._arguments.places import as_local_path

PathLike = str | os.PathLike[str]

MIB = 2**20


class TooLarge(ValueError):
    """The file is sound, but beyond a limit."""


def existing_file(path: PathLike, limit: int) -> Path:
    file = as_local_path("The file", path)
    if file.is_dir():
        raise IsADirectoryError(f"{file} is a folder, not a file.")
    if not file.is_file():
        raise FileNotFoundError(f"{file} does not exist.")
    if file.stat().st_size == 0:
        raise ValueError(f"{file} is empty.")
    with naming(file):
        check_size(file.stat().st_size, limit)
    return file


def check_size(size: float, limit: int) -> None:
    if size > limit:
        raise TooLarge(f"It needs {size / MIB:,.0f} MiB, above the limit of {limit // MIB} MiB.")


def check_archive(file: Path, limit: int) -> None:
    with zipfile.ZipFile(file) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), limit)


@contextmanager
def naming(place: Path | str) -> Iterator[None]:
    """Put a file's name, or a row, before any complaint about its content."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Other libraries raise all sorts of errors on a damaged file; make them one."""
    try:
        yield
    except (PermissionError, MemoryError, TooLarge):
        raise
    except Exception as error:
        raise ValueError(f"It cannot be read as {kind}: {error}") from None


def _from_windows(error: Any) -> tuple[str, int]:
    """What is no UTF-8 was saved there."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("fesjax.cp1252", _from_windows)


def decoded(data: bytes, complaint: str = "It is not text.") -> str:
    text = data.decode(json.detect_encoding(data), "fesjax.cp1252")
    if "\0" in text:
        raise ValueError(complaint)
    return text
