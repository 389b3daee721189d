"""Refusing a run that cannot fit in memory or on the disk, before it has cost any time."""

import math
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import psutil

from phi4rg.errors import UserError
from phi4rg.settings.request import Request

# Peak bytes for each site that a device works on, by stage, as measured on a CPU, with a margin.
# Here and below, a site counts once for each of its components.
_WORKING_BYTES_PER_SITE = {
    "cascade": 80,
    "sample": 100,
    "analyze": 40,
    "export": 16,
    "tune": 200,
    "train": 80,
}
# On a CPU a cascade with DD-HMC needs less, since its trajectories take a few domains at a time.
_CPU_DDHMC_BYTES_PER_SITE = 40
# A training also needs this for each hidden channel at each site of a batch.
_TRAINING_BYTES_PER_CHANNEL = 100
# Where an accelerator does the work, the host only holds the fields on their way to and from it.
_TRANSFER_BYTES_PER_SITE = 12
# The analysis holds the measurements of every field, and its correlator at each time slice.
_ANALYSIS_BYTES_PER_FIELD = 1000
_ANALYSIS_BYTES_PER_TIME_SLICE = 32
# The fit of a kernel holds all its fields at once.
_TUNING_BYTES_PER_SITE = 6

# On the disk: a field in single precision, its measurements, and its correlator up to T / 2.
_STORED_BYTES_PER_SITE = 4
_STORED_BYTES_PER_FIELD = 400
_STORED_BYTES_PER_TIME_SLICE = 2

# Linux limits the memory of a container or a batch job through control groups.
_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


class _Need(NamedTuple):
    """Bytes of one kind of memory: how many a run needs, and how many there are."""

    needed: int
    available: int


def host_memory() -> int:
    """Return the bytes of memory in this machine, or in its container or batch job if fewer."""
    limits = [psutil.virtual_memory().total]
    for path in _memory_limit_files():
        if os.access(path, os.R_OK):
            text = path.read_text().strip()
            if text.isdigit():  # otherwise it is "max", which is no limit
                limits.append(int(text))
    return min(limits)


def _memory_limit_files() -> Iterator[Path]:
    """Yield the files that may limit this process's control group, or any group above it."""
    if not _OWN_CGROUPS.exists():
        return
    for line in _OWN_CGROUPS.read_text().splitlines():
        _, controllers, name = line.split(":", 2)
        innermost = Path(name.lstrip("/"))
        for group in (innermost, *innermost.parents):
            if not controllers:  # version 2 of control groups
                yield _CGROUPS / group / "memory.max"
            elif "memory" in controllers.split(","):  # version 1
                yield _CGROUPS / "memory" / group / "memory.limit_in_bytes"


def check_memory(
    request: Request, devices: int, device_memory: int | None, block_sites: int = 0, tasks: int = 1
) -> None:
    """Refuse a run that needs more memory than the host or one of its accelerators has.

    Args:
        request: a resolved request.
        devices: how many devices this process uses.
        device_memory: the bytes of one accelerator, or None if the devices share the host's memory.
        block_sites: the sites that a device works on at once. It always takes a whole field.
        tasks: how many of the run's processes share this host.
    """
    request = request.surely_drawn
    settings = request.settings
    if not (settings.L and settings.n):  # the analysis of whole runs has no size of its own
        return
    volume = math.prod(request.shape(settings.L))
    if settings.stage == "export":
        sites_at_once = volume
        busy_devices = 1
    else:
        sites_at_once = max(volume, block_sites)
        block_count = math.ceil(settings.n * volume / sites_at_once)
        busy_devices = min(devices * tasks, block_count)

    lasting = _lasting_bytes(request)
    per_device = _working_bytes(request, sites_at_once, devices, on_accelerator=bool(device_memory))
    if device_memory:
        in_transfer = busy_devices * _TRANSFER_BYTES_PER_SITE * sites_at_once * settings.components
        needs = [_Need(lasting + in_transfer, host_memory()), _Need(per_device, device_memory)]
    else:
        needs = [_Need(lasting + busy_devices * per_device, host_memory())]

    for needed, available in needs:
        if needed <= available:
            continue
        if lasting > available:
            key_to_reduce = "n"
        elif sites_at_once > volume:
            key_to_reduce = "block_sites"
        else:
            key_to_reduce = "L"
        or_fewer_devices = ", or fewer devices" if busy_devices > 1 and not device_memory else ""
        for_tasks = f" for the {tasks} tasks on this node" if tasks > 1 else ""
        raise UserError(
            f"L={settings.L} with n={settings.n} needs about {_format_bytes(needed)} of "
            f"memory{for_tasks}, and there is {_format_bytes(available)}; give a smaller "
            f"{key_to_reduce}{or_fewer_devices}, or ask for more memory"
        )


def _lasting_bytes(request: Request) -> int:
    """Return the host's memory for what is held of all the fields together."""
    settings = request.settings
    shape = request.shape(settings.L)
    per_last_field = _ANALYSIS_BYTES_PER_FIELD + _ANALYSIS_BYTES_PER_TIME_SLICE * shape[-1]
    # With `cascade.n_at`, a smaller level with more fields may need more than the last one.
    total = max(
        per_last_field * request.count_at(settings.L), _ANALYSIS_BYTES_PER_FIELD * settings.n
    )
    if settings.stage == "tune":
        total += _TUNING_BYTES_PER_SITE * settings.n * math.prod(shape) * settings.components
    return total


def _working_bytes(request: Request, sites: int, devices: int, *, on_accelerator: bool) -> int:
    """Return the memory that one of `devices` needs to work on this many sites at once."""
    settings = request.settings
    is_ddhmc_cascade = (
        settings.stage == "cascade"
        and settings.sampler == "ddhmc"
        and not settings.cascade.cluster_sweeps
    )
    if is_ddhmc_cascade and not on_accelerator:
        return _CPU_DDHMC_BYTES_PER_SITE * sites * settings.components
    total = _WORKING_BYTES_PER_SITE[settings.stage] * sites * settings.components
    if settings.stage == "train":
        batch_sites = (
            settings.train.batch * math.prod(request.shape(settings.L)) * settings.components
        )
        total += _TRAINING_BYTES_PER_CHANNEL * settings.train.width * batch_sites // devices
    return total


def check_disk(request: Request) -> None:
    """Refuse a run whose results do not fit on the disk that holds its folder."""
    request = request.surely_drawn
    settings = request.settings
    if not (settings.L and settings.n):  # the analysis of whole runs has no size of its own
        return
    needed = sum(_stored_bytes(request, size) for size in request.sizes)
    out = request.out.absolute()
    nearest_existing = next(folder for folder in (out, *out.parents) if folder.exists())
    available = shutil.disk_usage(nearest_existing).free
    if needed <= available:
        return
    # What a resumed run has written already needs no more room.
    available += sum(path.stat().st_size for path in out.glob("**/*.zarr/*"))
    if needed > available:
        raise UserError(
            f"n={settings.n} at L={settings.L} needs {_format_bytes(needed)} of disk, and "
            f"out={request.out} has {_format_bytes(available)}; free some, give another out or a "
            "smaller n, or use store=none"
        )


def _stored_bytes(request: Request, size: int) -> int:
    """Return the room on the disk for the level of this size."""
    settings = request.settings
    shape = request.shape(size)
    samples_to_learn = settings.stage in ("tune", "train") and not settings.input
    per_field = _STORED_BYTES_PER_FIELD + _STORED_BYTES_PER_TIME_SLICE * shape[-1]
    if request.stores(size) or samples_to_learn or settings.stage == "export":
        per_field += _STORED_BYTES_PER_SITE * math.prod(shape) * settings.components
    return request.count_at(size) * per_field


def _format_bytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e8 else f"{count / 1e6:.1f} MB"
