"""Keeping compiled code between runs, such that a damaged or unwritable cache only costs time."""

import contextlib
import hashlib
import math
import os
import platform
import time
import zlib
from pathlib import Path

import jax

_LEAST_COMPILE_SECONDS = 0.02  # a quicker program is not worth a file
_VERIFIED = ".verified"  # entries older than this file are known to be whole
_ZSTANDARD_MAGIC = b"\x28\xb5\x2f\xfd"


def _processor_name() -> str:
    """Name this kind of CPU. The nodes of a cluster share a home, but not their machine code."""
    lines = [platform.machine()]
    with contextlib.suppress(OSError):
        described = Path("/proc/cpuinfo").read_text().splitlines()
        lines += [line for line in described if line.startswith(("flags", "Features"))][:1]
    return hashlib.sha256("".join(lines).encode()).hexdigest()[:10]


def _is_whole(entry: bytes) -> bool:
    """Whether an entry can be unpacked. JAX packs with zstandard if it is there, else with zlib."""
    try:
        if entry.startswith(_ZSTANDARD_MAGIC):
            import zstandard

            zstandard.ZstdDecompressor().decompress(entry)
        else:
            zlib.decompress(entry)
    except Exception:  # each library has its own error, and without zstandard JAX cannot read it
        return False
    return True


def _remove_damaged_entries(folder: Path) -> None:
    """Check the entries that are new since the last start.

    A kill can cut one short. JAX would then warn of it in every run, and never replace it.
    """
    marker = folder / _VERIFIED
    verified_until = marker.stat().st_mtime if marker.exists() else 0.0
    started = time.time()
    for entry in folder.glob("*-cache"):
        with contextlib.suppress(FileNotFoundError):  # another process has removed it
            if entry.stat().st_mtime >= verified_until and not _is_whole(entry.read_bytes()):
                entry.unlink()
    marker.touch()
    # A second early, for file systems whose times are coarse.
    os.utime(marker, (started - 1, started - 1))


def use_compile_cache(cache: Path) -> None:
    """Point JAX to a folder within `cache`, if one can be made."""
    folder = cache / f"compiled-{_processor_name()}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    with contextlib.suppress(OSError):
        _remove_damaged_entries(folder)
    # A cache that cannot be written is still read, but no program counts as worth writing.
    least_seconds = _LEAST_COMPILE_SECONDS if os.access(folder, os.W_OK) else math.inf
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", least_seconds)
    # XLA's own cache of GPU autotuning fails the compilation when it cannot be written.
    if "JAX_PERSISTENT_CACHE_ENABLE_XLA_CACHES" not in os.environ:
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
