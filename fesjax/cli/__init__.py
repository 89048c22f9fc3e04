"""The `fesjax` command. It imports JAX only once the arguments have been understood."""

from ._main import main

__all__ = ["main"]
