"""Settings of the whole process. The entry point applies them, and a notebook may choose to."""

import ctypes
import os
import platform
from pathlib import Path

import jax
import platformdirs

from phi4rg.compile_cache import use_compile_cache

DETERMINISTIC = "--xla_gpu_deterministic_ops=true"
_WIDE_VECTORS = "--xla_cpu_prefer_vector_width=512"

# The parameters of glibc's mallopt.
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -2, -4, -8
_KEEP_FREED_MEMORY = {_M_TRIM_THRESHOLD: 2**31 - 1, _M_MMAP_MAX: 0, _M_TOP_PAD: 2**26}
# A thread's own heap cannot keep an array above 64 MB. One common heap can, but it slows down
# compiling and wastes a third of the memory, so it serves only lattices of this many sites.
_SITES_FOR_ONE_HEAP = range(2**21, 2**25)


def cache_folder(choice: str | None = "auto") -> Path:
    """Return where compiled code, and the ladders and models of new theories, are kept."""
    if choice and choice != "auto":
        return Path(os.path.expanduser(choice))
    try:
        return platformdirs.user_cache_path("phi4rg")
    except RuntimeError:  # a user without a name may have no home either
        return Path(".phi4rg-cache")


def _core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _uses_glibc() -> bool:
    return platform.libc_ver()[0] == "glibc"


def _keep_freed_memory(sites: int) -> None:
    """XLA frees its arrays after every call, and new pages cost a third of a cascade's time."""
    if not _uses_glibc() or any(name.startswith("MALLOC_") for name in os.environ):
        return
    options = dict(_KEEP_FREED_MEMORY)
    if sites in _SITES_FOR_ONE_HEAP:
        options[_M_ARENA_MAX] = 1
    for option, value in options.items():
        ctypes.CDLL(None).mallopt(option, value)


def release_memory() -> None:
    """Give the system back what has been freed so far, such as the compiler's scratch."""
    if _uses_glibc():
        ctypes.CDLL(None).malloc_trim(0)


def _jax_has_started() -> bool:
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
    """Set up this process for speed. It is the only function of phi4rg that changes the process.

    Call it before the first array is made; later it does nothing. It changes the following, except
    where you have set them yourself:

    - JAX's options for the number of CPU devices and for the cache of compiled code;
    - `XLA_FLAGS`, to use wide vectors, and `XLA_PYTHON_CLIENT_PREALLOCATE`, to share a GPU;
    - glibc's allocator, to keep freed memory, unless a `MALLOC_` variable is set.

    Args:
        cpu_devices: how many devices to make of a CPU; by default one for each core.
        cache: the folder for compiled code; by default the user's, such as ~/.cache/phi4rg.
        sites: the sites of the largest lattice, to which the allocator is suited.
        deterministic: make a GPU repeat its results bit for bit.
    """
    if _jax_has_started():
        return
    _keep_freed_memory(sites)
    flags = os.environ.get("XLA_FLAGS", "")
    wanted = [_WIDE_VECTORS, DETERMINISTIC] if deterministic else [_WIDE_VECTORS]
    added = [flag for flag in wanted if flag.partition("=")[0] not in flags]
    os.environ["XLA_FLAGS"] = " ".join([flags, *added]).strip()
    # Otherwise the first job of a sweep takes 75% of a GPU, and the next finds none.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    options = jax.config.values
    if options["jax_num_cpu_devices"] < 0 and "host_platform_device_count" not in flags:
        jax.config.update("jax_num_cpu_devices", cpu_devices or _core_count())
    if options["jax_compilation_cache_dir"] is None:
        use_compile_cache(cache_folder(cache))
