"""XLA options for CPUs. This module must not import JAX, which reads its flags once."""

import importlib.metadata
import os
from typing import Any


def cpu_options() -> dict[str, Any]:
    """In jaxlib 0.10 the older code generator compiles a third faster, and its code is no slower.

    Later versions have dropped it, and abort on its flag.
    """
    has_choice = importlib.metadata.version("jaxlib").startswith("0.10.")
    return {"xla_cpu_use_fusion_emitters": False} if has_choice else {}


def set_default_flags(**options: Any) -> None:
    """Add to XLA_FLAGS, for a program that owns its process. The user's own flags win."""
    flags = [f"--{name}={str(value).lower()}" for name, value in (cpu_options() | options).items()]
    os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")]).strip()
