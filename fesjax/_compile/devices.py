"""Every choice that depends on the kind of device, in one object."""

import contextlib
import dataclasses
import enum
import os
from collections.abc import Iterator

import jax
import jaxlib

# XLA does not document its hints for a CPU, and ends the process when it cannot follow one.
VERSIONS_THAT_TAKE_HINTS: tuple[str, ...] = "0.10.", "0.12."
HAS_OLDER_GENERATOR = jaxlib.__version__.startswith("0.10.")

_CPU_TILE_STATES = 8192  # keeps a tile's working set in a core's cache
_CPU_TILE_BYTES = 2**28
_LIGHT_TILE_POINTS = 2**14
_CPU_MEMORY = 2**31  # that a tile may really take
_GPU_TILE_POINTS = 2**22

_forced = jax.make_user_context(None)  # which JAX's own caches of traces heed


class Effort(enum.Enum):
    """How hard XLA optimises a program for a CPU."""

    LEAST = enum.auto()  # it runs for far less time than it compiles
    SOME = enum.auto()  # it runs on vectors too short to gain from the newer code generator
    FULL = enum.auto()


@dataclasses.dataclass(frozen=True)
class DevicePlan:
    """How programs are written for one kind of device."""

    # Rare work, such as a QP's search, serves a batch one member after the other.
    serves_in_turn: bool
    # LAPACK gets one matrix at a time. `_numerics/solve.py` describes the hang that this avoids.
    avoids_batched_lapack: bool
    # Small loops become one kernel, with the batch in its SIMD lanes.
    takes_hints: bool
    # A tile is to fit a core's cache, rather than to fill the device.
    tiles_fit_cache: bool
    # The host runs each loop: it launches every kernel, and waits if it cannot count the trips. So
    # runs have a known length, small loops are unrolled, and radii need no LAPACK.
    host_runs_loops: bool

    @property
    def tiles_per_call(self) -> int:
        """And per device."""
        return 8 if self.tiles_fit_cache else 1

    @property
    def trips_per_wait(self) -> int:
        """The masked trips that a loop of unknown length takes before it asks whether to go on."""
        return 4 if self.host_runs_loops else 1

    def tile_bytes(self) -> int:
        """What a tile's program may take. Two blocks are under way at once."""
        if self.tiles_fit_cache:
            return _CPU_MEMORY
        return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 2**33) // 3

    def tile_points(self, states: int, point_bytes: int, is_light: bool) -> int:
        """How many loops of this size a device should compute at once, before any is compiled."""
        if not self.tiles_fit_cache:  # the estimate is generous, and the program will correct it
            return max(min(_GPU_TILE_POINTS, 8 * self.tile_bytes() // point_bytes), 1)
        ideal = _LIGHT_TILE_POINTS if is_light else max(_CPU_TILE_STATES // (states + 2), 32)
        return max(min(ideal, _CPU_TILE_BYTES // point_bytes), 1)

    def compiler_options(self, effort: Effort) -> dict[str, bool | int]:
        """Those for the device that is really there. The user's own `XLA_FLAGS` win."""
        if jax.default_backend() != "cpu":
            return {}
        options: dict[str, bool | int] = {}
        if effort is not Effort.FULL and HAS_OLDER_GENERATOR:
            options["xla_cpu_use_fusion_emitters"] = False
        if effort is not Effort.FULL:
            options["xla_backend_optimization_level"] = int(effort is Effort.SOME)
        elif self.takes_hints:
            options["xla_cpu_prefer_vector_width"] = 512
        flags = os.environ.get("XLA_FLAGS", "")
        return {name: value for name, value in options.items() if name not in flags}


def device_plan() -> DevicePlan:
    """The plan for the default device, or for the kind that `FESJAX_PLAN_FOR` names."""
    backend = jax.default_backend()
    named = os.environ.get("FESJAX_PLAN_FOR", "")
    if named not in ("", "cpu", "gpu"):
        raise ValueError(f"FESJAX_PLAN_FOR must be cpu or gpu, but is {named!r:.80}.")
    for_cpu = (_forced.value or named or backend) == "cpu"
    hints = backend == "cpu" and jaxlib.__version__.startswith(VERSIONS_THAT_TAKE_HINTS)
    return DevicePlan(
        serves_in_turn=for_cpu,
        avoids_batched_lapack=for_cpu,
        takes_hints=for_cpu and hints,
        tiles_fit_cache=for_cpu,
        host_runs_loops=not for_cpu,
    )


@contextlib.contextmanager
def planning_for(kind: str) -> Iterator[None]:
    """Within this, choose as for a "cpu" or a "gpu", whatever device there is."""
    with _forced(kind):
        yield
