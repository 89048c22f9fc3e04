"""Warnings that point at the user's own line."""

import inspect
import warnings

_LIBRARIES = ("fesjax", "equinox", "jax", "contextlib")


def warn(message: str) -> None:
    """Warn at the nearest caller outside fesjax. Python shows a warning once per such line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
