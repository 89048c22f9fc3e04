"""JAX's settings for a program that owns its process."""

import os
import warnings

has_chosen = False  # the precision


def configure(
    *,
    x64: bool = True,
    cores: int | None = None,
    cache: bool | str | os.PathLike[str] = True,
    cache_size: int = 2**29,
) -> None:
    """Set JAX up for fesjax: double precision, all cores, and compiled programs kept on disk.

    Call it once, before anything creates an array. Called later, it warns about what it can no
    longer do, and does the rest. Importing fesjax changes no setting.

    Args:
        x64: Compute in float64. Float32 is used only if it is asked for, here or by
            `JAX_ENABLE_X64=0`.
        cores: The number of CPU devices that a sweep is spread over. The default is one per core,
            unless JAX has been told a number already.
        cache: Whether to keep compiled programs for later processes, or the folder for them. The
            default is `~/.cache/fesjax`. They go into its subfolder `fesjax-programs`, which only
            you can enter, and nothing else there is touched. If you have set up JAX's own cache, or
            turned it off, that stays as it is; only a folder named here replaces yours.
        cache_size: The bytes that the subfolder is cut back to, by dropping the entries that were
            used longest ago.

    >>> fes.configure(cores=2, cache=False)
    """
    global has_chosen
    for name, value in (("cores", 1 if cores is None else cores), ("cache_size", cache_size)):
        if isinstance(value, bool) or not hasattr(value, "__index__") or value < 1:
            raise ValueError(f"{name} must be a whole number of at least 1, but is {value!r}.")
    if not isinstance(cache, bool | str | os.PathLike):
        raise TypeError(f"cache must be True, False or a folder, but is {cache!r:.80}.")
    import jax

    from ._compile.cache import set_cache

    if cores is None and not _devices_are_set():
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    lost = []
    if not _has_started():
        if cores:
            jax.config.update("jax_num_cpu_devices", int(cores))
    else:
        if cores and jax.default_backend() == "cpu" and jax.local_device_count() != cores:
            lost.append(f"sweeps use {jax.local_device_count()} of the {cores} cores")
        if jax.enable_x64.value != bool(x64):
            lost.append("arrays that exist already keep their precision")
    jax.config.update("jax_enable_x64", bool(x64))
    has_chosen = True
    set_cache(cache, cache_size)
    if lost:
        warnings.warn(
            f"configure() came too late: JAX has started, so {' and '.join(lost)}. Call it before "
            "anything creates an array; in a notebook, restart the kernel first.",
            RuntimeWarning,
            stacklevel=2,
        )


def _devices_are_set() -> bool:
    import jax

    forced = "device_count" in os.environ.get("XLA_FLAGS", "")
    return forced or jax.config.values["jax_num_cpu_devices"] > 0


def _has_started() -> bool:
    """JAX tells only by refusing another number of devices."""
    import jax

    count = jax.config.values["jax_num_cpu_devices"]
    try:
        jax.config.update("jax_num_cpu_devices", max(count, 0) + 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", count)
    return False
