"""Keeping compiled code between runs, such that a damaged or unwritable cache only costs time."""

import contextlib
import hashlib
import os
import platform
import re
import warnings
from pathlib import Path
from typing import Any

import jax

_UNREADABLE = "Error reading persistent compilation cache entry for '([^'/]+)'"


def _processor() -> str:
    """A name for this kind of CPU: the nodes of a cluster share a home, but not machine code."""
    lines = [platform.machine()]
    with contextlib.suppress(OSError):
        described = Path("/proc/cpuinfo").read_text().splitlines()
        lines += [line for line in described if line.startswith(("flags", "Features"))][:1]
    return hashlib.sha256("".join(lines).encode()).hexdigest()[:10]


def _replace_unreadable_entries(folder: Path) -> None:
    """JAX warns of an entry that a kill cut short, and compiles; but it never overwrites one."""
    show = warnings.showwarning

    def on_warning(message: Any, *rest: Any, **options: Any) -> None:
        if not (program := re.match(_UNREADABLE, str(message))):
            show(message, *rest, **options)
            return
        with contextlib.suppress(OSError):
            for entry in folder.iterdir():
                if entry.name.startswith(f"{program[1]}-"):
                    entry.unlink(missing_ok=True)

    warnings.showwarning = on_warning
    warnings.filterwarnings("always", _UNREADABLE)


def use_compile_cache(cache: Path) -> None:
    """Point JAX to a folder within `cache`, if one can be made."""
    folder = cache / f"compiled-{_processor()}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
    # XLA's own cache of GPU autotuning fails the compilation when it cannot be written.
    if "JAX_PERSISTENT_CACHE_ENABLE_XLA_CACHES" not in os.environ:
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    warnings.filterwarnings("ignore", "Error writing persistent compilation cache")
    _replace_unreadable_entries(folder)
