"""XLA's flags, for a program that owns its process. They must be set before JAX starts."""

import importlib.metadata
import os


def prefer_quick_compilation(optimisation_level: int | None = None) -> None:
    """Trade some speed of the CPU code for time to compile it. The user's own flags win."""
    flags = []
    # The older code generator compiles a third faster. Later versions abort on its flag.
    if importlib.metadata.version("jaxlib").startswith("0.10."):
        flags.append("--xla_cpu_use_fusion_emitters=false")
    if optimisation_level is not None:
        flags.append(f"--xla_backend_optimization_level={optimisation_level}")
    os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")]).strip()
