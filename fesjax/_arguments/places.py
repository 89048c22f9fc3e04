"""Paths on disk, as users write them."""

import os
import re
from pathlib import Path
from urllib.parse import urlparse

# `Path` turns the two slashes after a scheme into one.
_URL = re.compile(r"(?:[a-z][a-z0-9+.-]+::)*[a-z][a-z0-9+.-]+:[/\\]", re.IGNORECASE)


def as_local_path(name: str, path: str | os.PathLike[str]) -> Path:
    """With ~ expanded. A URL would otherwise pass for a folder called s3: or the like."""
    text = str(path) if hasattr(path, "protocol") else os.fspath(path)
    if text.startswith("file:/") and (url := urlparse(text)).netloc in ("", "localhost"):
        from urllib.request import url2pathname  # which is slow to import

        return Path(url2pathname(url.path))
    if _URL.match(text) and not Path(text).exists():
        raise ValueError(
            f"{name} must be on a local or mounted disk, but {text} is a URL. Use a local path, "
            "and copy from or to there."
        )
    return Path(text).expanduser()
