"""Taking the devices that a request asks for, if they are there and the run fits on them."""

import math
import os
import socket

import jax

from phi4rg.backend import DETERMINISTIC
from phi4rg.engine.devices import Devices, default_block_sites
from phi4rg.engine.hosts import Team
from phi4rg.errors import UserError
from phi4rg.settings.request import Request
from phi4rg.settings.resources import check_memory


def _block_sites(request: Request, all_devices: int) -> int:
    """Return the size of a block. By default it is small enough that every device gets one."""
    if request.settings.block_sites:
        return request.settings.block_sites
    if not request.samples:
        return default_block_sites()
    level_sites = [
        request.count_at(size) * math.prod(request.shape(size)) for size in request.sizes
    ]
    return default_block_sites(max(level_sites) // all_devices)


def _accelerator_memory() -> int | None:
    """Return the bytes of one accelerator, or None if the devices share the host's memory."""
    if jax.default_backend() == "cpu":
        return None
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")


def take_devices(request: Request, team: Team = Team()) -> Devices:
    """Return this process's devices, or refuse a request that they cannot serve."""
    settings = request.settings
    count = Devices(settings.devices).count
    if settings.devices not in (None, count):
        raise UserError(
            f"devices={settings.devices} is more than the {count} that JAX has here; "
            "give devices=auto"
        )
    is_deterministic = DETERMINISTIC in os.environ.get("XLA_FLAGS", "")
    if settings.deterministic and jax.default_backend() == "gpu" and not is_deterministic:
        raise UserError(
            "deterministic=true comes too late, since JAX has started; call "
            "phi4rg.set_up_backend(deterministic=True) first"
        )
    nodes, counts = zip(*team.everyone(lambda: (socket.gethostname(), count)), strict=True)
    devices = Devices(settings.devices, _block_sites(request, sum(counts)))
    tasks_on_node = nodes.count(nodes[team.index])
    check_memory(request, count, _accelerator_memory(), devices.block_sites, tasks_on_node)
    return devices
