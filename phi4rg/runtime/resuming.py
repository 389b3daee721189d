"""Opening a run's folder under its lock, to start, resume or extend it; and closing it."""

import contextlib
import math
import os
import socket
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
from omegaconf import OmegaConf

from phi4rg.backend import DETERMINISTIC
from phi4rg.drivers.devices import Devices, default_block_sites
from phi4rg.errors import UserError
from phi4rg.records import Summary
from phi4rg.runtime.faults import machine_faults
from phi4rg.runtime.hosts import Team
from phi4rg.runtime.job import Job
from phi4rg.settings.defaults import nest
from phi4rg.settings.request import Request
from phi4rg.settings.resources import check_disk, check_memory
from phi4rg.store.files import versions, write_text
from phi4rg.store.folder import RunFolder
from phi4rg.store.locks import locked


def _block_sites(request: Request, workers: int) -> int:
    if request.settings.block_sites or not request.samples:
        return request.settings.block_sites or default_block_sites()
    most = max(request.count_at(x) * math.prod(request.shape(x)) for x in request.sizes)
    return default_block_sites(most // workers)


def take_devices(request: Request, team: Team = Team()) -> Devices:
    """The devices that were asked for, if they are there and the run fits on them."""
    s, count = request.settings, Devices(request.settings.devices).count
    if s.devices not in (None, count):
        raise UserError(
            f"devices={s.devices} is more than the {count} that JAX has here; give devices=auto"
        )
    gpu = jax.default_backend() == "gpu"
    if s.deterministic and gpu and DETERMINISTIC not in os.environ.get("XLA_FLAGS", ""):
        raise UserError(
            "deterministic=true comes too late, since JAX has started; call "
            "phi4rg.set_up_backend(deterministic=True) first"
        )
    nodes, counts = zip(*team.everyone(lambda: (socket.gethostname(), count)), strict=True)
    devices = Devices(s.devices, _block_sites(request, sum(counts)))
    statistics = jax.local_devices()[0].memory_stats() if jax.default_backend() != "cpu" else None
    limit, tasks = (statistics or {}).get("bytes_limit"), nodes.count(nodes[team.index])
    check_memory(request, count, limit, devices.block_sites, tasks)
    return devices


@contextlib.contextmanager
def opened(
    request: Request,
    team: Team,
    devices: Devices,
    subsidiary: Callable[[dict[str, Any]], Path],
    *,
    wait: bool,
) -> Iterator[tuple[Job, bool]]:
    """The job, and whether it is finished already. `wait` waits for a locked folder."""
    out = request.out
    with machine_faults(out), contextlib.ExitStack() as lock:
        folder = RunFolder(out, read=team.leads)

        def begin() -> bool:
            with machine_faults(out):
                folder.admit(request.identity, request.counts)
                if not folder.has_finished(request.counts):
                    check_disk(request)
                    lock.enter_context(locked(out, wait=wait))
                    folder.begin(request.identity, request.counts)
                if not folder.finished:
                    write_text(out / "config.yaml", OmegaConf.to_yaml(nest(request.values)))
            return folder.finished

        finished = team.leader(begin)
        yield Job(request, folder, team, devices, subsidiary), finished


def close(job: Job, body: Summary) -> None:
    """Write the summary, with what every run states of itself."""
    r, s = job.request, job.settings
    head: Any = {"stage": s.stage, "dim": s.dim, **r.couplings, "seed": s.seed}
    del head["kappa"]  # it may be `critical`; each level has its own
    head |= {"versions": versions(), "warnings": []}
    if r.code:
        head["code"] = {key: {"name": x.name, "checksum": x.checksum} for key, x in r.code.items()}
    if "code" in body:  # of the observables that an analysis took over
        body["code"] |= head.get("code", {})
    job.folder.finish(head | body | {"notes": r.notes + body.get("notes", [])})
