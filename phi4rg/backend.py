"""Process-wide JAX settings. The entry point applies them; a notebook may."""

import ctypes
import os
import platform
from pathlib import Path

import jax
import platformdirs

from phi4rg.compile_cache import use_compile_cache

DETERMINISTIC = "--xla_gpu_deterministic_ops=true"
_WIDE_VECTORS = "--xla_cpu_prefer_vector_width=512"
# For glibc's mallopt: M_TRIM_THRESHOLD, M_MMAP_MAX, and M_TOP_PAD, which keeps a thread's heaps.
_KEEPING_MEMORY = {-1: 2**31 - 1, -4: 0, -2: 2**26}
# A thread's own heap cannot keep an array above 64 MB. A common heap (M_ARENA_MAX) can, but slows
# down compiling and wastes a third of the memory, so it serves only lattices of this many sites.
_ONE_HEAP, _ONE_HEAP_SITES = {-8: 1}, range(2**21, 2**25)


def cache_folder(choice: str | None = "auto") -> Path:
    """Where compiled code and whatever was built for other theories is kept."""
    if choice and choice != "auto":
        return Path(os.path.expanduser(choice))
    return platformdirs.user_cache_path("phi4rg")


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _uses_glibc() -> bool:
    return platform.libc_ver()[0] == "glibc"


def _keep_freed_memory(sites: int) -> None:
    """XLA frees its arrays after every call, and new pages cost a third of a cascade's time."""
    if _uses_glibc() and not any(x.startswith("MALLOC_") for x in os.environ):
        options = _KEEPING_MEMORY | (_ONE_HEAP if sites in _ONE_HEAP_SITES else {})
        for option, value in options.items():
            ctypes.CDLL(None).mallopt(option, value)


def release_memory() -> None:
    """Give the system back what has been freed so far, such as the compiler's scratch."""
    if _uses_glibc():
        ctypes.CDLL(None).malloc_trim(0)


def _has_started() -> bool:
    """JAX tells this only by refusing to change the number of devices."""
    count = jax.config.values["jax_num_cpu_devices"]
    try:
        jax.config.update("jax_num_cpu_devices", abs(count) + 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", count)
    return False


def set_up_backend(
    cpu_devices: int | None = None,
    cache: str | None = "auto",
    *,
    sites: int = 0,
    deterministic: bool = False,
) -> None:
    """Make each CPU core a device, reuse freed memory, and keep compiled code between runs.

    Call it before the first array is made; later it does nothing. What the user has set through
    JAX's own options or environment variables stands. `sites`, those of the largest lattice, suits
    the allocator to it. `deterministic` makes a GPU repeat its results bit for bit.
    """
    if _has_started():
        return
    _keep_freed_memory(sites)
    flags = os.environ.get("XLA_FLAGS", "")
    wanted = [_WIDE_VECTORS, *[DETERMINISTIC] * deterministic]
    added = [flag for flag in wanted if flag.partition("=")[0] not in flags]
    os.environ["XLA_FLAGS"] = " ".join([flags, *added]).strip()
    # Otherwise the first job of a sweep takes 75% of a GPU, and the next finds none.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    options = jax.config.values
    if options["jax_num_cpu_devices"] < 0 and "host_platform_device_count" not in flags:
        jax.config.update("jax_num_cpu_devices", cpu_devices or _cores())
    if options["jax_compilation_cache_dir"] is None:
        use_compile_cache(cache_folder(cache))
