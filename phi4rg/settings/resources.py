"""Refusing a run that cannot fit in memory or on the disk."""

import math
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

import psutil

from phi4rg.errors import UserError
from phi4rg.settings.request import Request

# Peak bytes for each site that a device works on, as measured on a CPU, with a margin.
_WORKING_BYTES = {
    "cascade": 80,
    "sample": 100,
    "analyze": 40,
    "export": 16,
    "tune": 200,
    "train": 80,
}
_DOMAIN_CASCADE_BYTES = 40  # the trajectories of DD-HMC take a few domains at a time
_TRAINING_BYTES_PER_WIDTH = 100
_ROW_BYTES, _ANALYSIS_BYTES, _ANALYSIS_BYTES_PER_TIME = 400, 1000, 32
_OWN_CGROUPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _limit_files() -> Iterator[Path]:
    """Those of this process's control group and of every one above it, in version 2 or 1."""
    lines = _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else []
    for _, controllers, name in (line.split(":", 2) for line in lines):
        for group in (own := Path(name.lstrip("/")), *own.parents):
            if not controllers:
                yield _CGROUPS / group / "memory.max"
            elif "memory" in controllers.split(","):
                yield _CGROUPS / "memory" / group / "memory.limit_in_bytes"


def host_memory() -> int:
    """Bytes of memory in this machine, or in its container or batch job if that has fewer."""
    limits = [path.read_text().strip() for path in _limit_files() if os.access(path, os.R_OK)]
    return min([psutil.virtual_memory().total, *(int(text) for text in limits if text.isdigit())])


def _gigabytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e8 else f"{count / 1e6:.1f} MB"


def check_memory(
    r: Request, devices: int, device_memory: int | None, block_sites: int = 0, tasks: int = 1
) -> None:
    """`device_memory` is that of one accelerator; None if the devices share the host's.

    `tasks` counts the run's processes on this node.
    """
    s = r.settings
    if not (s.L and s.n):
        return
    sites, stage = math.prod(r.shape(s.L)), s.stage
    block = sites if stage == "export" else max(sites, block_sites)
    lean = stage == "cascade" and s.sampler == "ddhmc" and not s.cascade.cluster_sweeps
    each = (_DOMAIN_CASCADE_BYTES if lean and not device_memory else _WORKING_BYTES[stage]) * block
    held = (_ANALYSIS_BYTES + _ANALYSIS_BYTES_PER_TIME * r.shape(s.L)[-1]) * r.count_at(s.L)
    held = max(held, _ANALYSIS_BYTES * s.n) + (6 * s.n * sites if stage == "tune" else 0)
    busy = 1 if stage == "export" else min(devices * tasks, -(-s.n * sites // block))
    if stage == "train":
        each += _TRAINING_BYTES_PER_WIDTH * s.train.width * s.train.batch * sites // devices
    needs = [(held + busy * (12 * block if device_memory else each), host_memory())]
    for need, have in needs + ([(each, device_memory)] if device_memory else []):
        if need > have:
            key = "n" if held > have else "block_sites" if block > sites else "L"
            fewer = ", or fewer devices" if busy > 1 and not device_memory else ""
            shared = f" for the {tasks} tasks on this node" if tasks > 1 else ""
            raise UserError(
                f"L={s.L} with n={s.n} needs about {_gigabytes(need)} of memory{shared}, and there "
                f"is {_gigabytes(have)}; give a smaller {key}{fewer}, or ask for more memory"
            )


def check_disk(r: Request) -> None:
    """What a resumed run has already written counts as room."""
    s = r.settings
    if not (s.L and s.n):
        return
    generated = s.stage in ("tune", "train") and not s.input
    need = 0
    for size in r.sizes:
        fields = r.stores(size) or generated or s.stage == "export"
        row = _ROW_BYTES + 2 * r.shape(size)[-1]
        need += r.count_at(size) * (row + fields * 4 * math.prod(r.shape(size)))
    out = r.out.absolute()
    have = shutil.disk_usage(next(p for p in (out, *out.parents) if p.exists())).free
    if need > have:
        have += sum(path.stat().st_size for path in out.glob("**/*.zarr/*"))
    if need > have:
        raise UserError(
            f"n={s.n} at L={s.L} needs {_gigabytes(need)} of disk, and out={r.out} has "
            f"{_gigabytes(have)}; free some, give another out or a smaller n, or use store=none"
        )
