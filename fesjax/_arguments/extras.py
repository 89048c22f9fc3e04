"""Optional dependencies."""

import importlib
from typing import Any


def import_extra(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{purpose} needs {error.name}. Install fesjax with its extra [{extra}], "
            f"as in: pip install '.[{extra}]'"
        ) from None
