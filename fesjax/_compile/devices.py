"""Every choice that depends on the kind of device, in one object."""

import contextlib
import dataclasses
import os

import jax
import jaxlib

HAS_OLDER_GENERATOR = jaxlib.__version__.startswith("0.10.")
ENGINES = "kernel", "vmap"

_CPU_TILE_STATES = 8192  # keeps a tile's working set in a core's cache
_CPU_TILE_BYTES = 2**28
_LIGHT_TILE_POINTS = 2**14
_CPU_MEMORY = 2**31  # that a tile may really take
_GPU_TILE_POINTS = 2**22

# JAX's own caches of traces heed these.
_kind, _engine = jax.make_user_context(None), jax.make_user_context(None)


@dataclasses.dataclass(frozen=True)
class DevicePlan:
    """How programs are written for one kind of device.

    A CPU takes tiles that fit a core's cache, and serves rare work and LAPACK one member of a batch
    after the other. On a GPU the host launches each operation, and waits if it cannot count the
    trips of a loop. So there runs have a known length, small loops are unrolled, and radii need no
    LAPACK.
    """

    for_cpu: bool
    uses_kernel: bool  # for whatever it can take; all else is left to XLA

    @property
    def engine(self) -> str:
        return "kernel" if self.uses_kernel else "vmap"

    @property
    def tiles_per_call(self) -> int:
        """And per device."""
        return 8 if self.for_cpu else 1

    @property
    def trips_per_wait(self) -> int:
        """The masked trips that a loop of unknown length takes before it asks whether to go on."""
        return 1 if self.for_cpu else 4

    def tile_bytes(self) -> int:
        """What a tile's program may take. Two blocks are under way at once."""
        if self.for_cpu:
            return _CPU_MEMORY
        return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 2**33) // 3

    def tile_points(self, states: int, point_bytes: int, is_light: bool) -> int:
        """How many loops of this size a device should compute at once, before any is compiled."""
        if not self.for_cpu:  # the estimate is generous, and the program will correct it
            return max(min(_GPU_TILE_POINTS, 8 * self.tile_bytes() // point_bytes), 1)
        ideal = _LIGHT_TILE_POINTS if is_light else max(_CPU_TILE_STATES // (states + 2), 32)
        return max(min(ideal, _CPU_TILE_BYTES // point_bytes), 1)


def compiler_options(optimised: bool) -> dict[str, bool | int]:
    """XLA's, for the device that is really there. The user's own `XLA_FLAGS` win."""
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, bool | int] = {"xla_backend_optimization_level": int(optimised)}
    if HAS_OLDER_GENERATOR:
        options["xla_cpu_use_fusion_emitters"] = False
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if name not in flags}


def _setting(name: str, *choices: str) -> str:
    value = os.environ.get(name, "")
    if value and value not in choices:
        raise ValueError(f"{name} must be {' or '.join(choices)}, but is {value!r:.80}.")
    return value


def device_plan() -> DevicePlan:
    """The plan for the default device, or for the kind that `FESJAX_PLAN_FOR` names."""
    kind = _setting("FESJAX_PLAN_FOR", "cpu", "gpu") or jax.default_backend()
    # No GPU has run the kernel yet, so there it must be asked for.
    default = _setting("FESJAX_ENGINE", *ENGINES) or ("kernel" if kind == "cpu" else "vmap")
    uses_kernel = (_engine.value or default) == "kernel" and not jax.config.values[
        "jax_disable_jit"
    ]
    return DevicePlan((_kind.value or kind) == "cpu", uses_kernel)


def planning_for(kind: str) -> contextlib.AbstractContextManager[None]:
    """Within this, write the mathematics as for a "cpu" or a "gpu", whatever device there is."""
    return _kind(kind)


def using(engine: str | None) -> contextlib.AbstractContextManager[None]:
    """Within this, programs use that one of the `ENGINES`. None changes nothing."""
    return contextlib.nullcontext() if engine in (None, device_plan().engine) else _engine(engine)
