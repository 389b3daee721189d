"""Time contenders in turn, so that their ratios survive a machine whose speed drifts.

This module has no command. `benchmark.py`, `breakdown.py` and `trials.py` use it.
"""

import itertools
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

import phi4rg
from experiments.actions import CRITICAL_THEORY
from phi4rg.cascade import propose
from phi4rg.engine.devices import Devices
from phi4rg.engine.walkers import Chains, Lattice
from phi4rg.flow.upscaler import Model, log_weight
from phi4rg.lattice.fields import Fields, PerField
from phi4rg.tuning.step_size import DEFAULT_ACCEPTANCE, adapted_step_size

# A contender does some work and returns how many units it did, such as sites or configurations.
Contender = Callable[[], float]

NANOSECONDS_PER_SECOND = 1e9
_LEAST_SITE_UPDATES = 2**23  # in one timed turn, so that the cost of dispatching is hidden
_THERMALIZING_UPDATES = 64


def seconds_per_unit(
    contenders: Mapping[str, Contender], rounds: int, *, warm_up: bool = True
) -> dict[str, float]:
    """Let the contenders take turns, and return the median time of each for a unit of its work.

    With `warm_up` there is one more round at the start, which compiles and does not count.
    """
    if warm_up:
        for contender in contenders.values():
            contender()
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, contender in contenders.items():
            start = time.perf_counter()
            units = contender()
            times[name].append((time.perf_counter() - start) / units)
    return {name: statistics.median(seconds) for name, seconds in times.items()}


def repeated_call(
    devices: Devices, function: Callable[..., Any], batched: tuple, *shared: Any, site_updates: int
) -> Contender:
    """Return a contender that calls `function(*batched, *shared)` on the devices, many times.

    Its unit is the update of one site, and one call does `site_updates` of them.
    """
    batched = devices.split(batched)
    shared = devices.share(shared)
    calls = max(1, _LEAST_SITE_UPDATES // site_updates)

    def contender() -> float:
        jax.block_until_ready([devices(function, batched, *shared) for _ in range(calls)])
        return calls * site_updates

    return contender


def _keys_and_fields(devices: Devices, count: int, size: int) -> tuple[PRNGKeyArray, Fields]:
    """Return `count` keys, and as many ordered fields in two dimensions."""
    keys = devices.split(jax.random.split(jax.random.key(0), count))
    fields = jax.vmap(lambda key: phi4rg.ordered_start(key, (size, size), CRITICAL_THEORY[2]))(keys)
    return keys, fields


def sampling(sampler: Callable[..., Any], size: int, *, dt: float, updates: int) -> Contender:
    """Return a contender that updates a block of critical 2D fields on each device.

    `sampler` is called like a `Sampler`. The unit is the update of one site.
    """
    devices = Devices()
    count = devices.count * devices.rows((size, size))
    batch = _keys_and_fields(devices, count, size)
    site_updates = updates * count * size**2
    theory = CRITICAL_THEORY[2]
    return repeated_call(devices, sampler, batch, theory, dt, updates, site_updates=site_updates)


def _propose_and_weigh(
    keys: PRNGKeyArray,
    coarse: Fields,
    model: Model,
    coarse_theory: phi4rg.Action,
    theory: phi4rg.Action,
) -> tuple[Fields, PerField]:
    phis, log_q = propose(keys, coarse, model, coarse_theory, theory)
    return phis, log_weight(phis, coarse, log_q, theory, coarse_theory)


def upscaling(model: Model, size: int) -> Contender:
    """Return a contender that upscales to this size, inverts the kernel and computes log w.

    Its unit is one site of the fine lattice.
    """
    devices = Devices()
    count = devices.count * devices.rows((size, size))
    parents = _keys_and_fields(devices, count, size // 2)
    theory = CRITICAL_THEORY[2]
    return repeated_call(
        devices, _propose_and_weigh, parents, model, theory, theory, site_updates=count * size**2
    )


def growing_cascade(
    out: Path, fields_per_turn: int, experiment: str | None = None, **settings: Any
) -> Contender:
    """Return a contender that extends a real cascade. Its unit is one configuration.

    Roots, measurements, their files and the summary count. Pilots and compiling do not, since only
    the first turn needs them.
    """
    totals = itertools.count(fields_per_turn, fields_per_turn)

    def contender() -> float:
        phi4rg.run_stage(
            "cascade",
            experiment,
            n=next(totals),
            out=out,
            store="none",
            plots=False,
            progress=False,
            **settings,
        )
        return fields_per_turn

    return contender


def thermalized_chains(
    dim: int, size: int, theory: phi4rg.Action | None = None
) -> tuple[Chains, float]:
    """Return a block of `wolff` chains on each device, and their step size.

    By default they have the shipped critical theory.
    """
    lattice = Lattice(size, dim, theory or CRITICAL_THEORY[dim], phi4rg.Sampler("wolff"))
    devices = Devices()
    count = devices.count * devices.rows(lattice.shape)
    chains = Chains(jax.random.split(jax.random.key(0), count), lattice, devices)
    chains.advance(lattice.first_step_size, _THERMALIZING_UPDATES)
    dt = adapted_step_size(chains, lattice.first_step_size, DEFAULT_ACCEPTANCE, count)
    return chains, dt


def run_command(*settings: str, cache: Path) -> int:
    """Run `python -m phi4rg.run` in a new folder, and return its peak resident memory in bytes."""
    environment = os.environ | {"XDG_CACHE_HOME": str(cache)}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "phi4rg.run", *settings, f"out={folder}/run"]
        process = subprocess.Popen(
            command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise phi4rg.UserError(f"{' '.join(command)} failed; run it alone to see why")
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return usage.ru_maxrss * bytes_per_unit


def chain_updates(chains: Chains, dt: float, updates: int) -> Contender:
    """Return `updates` updates of some Markov chains, with their own sampler, as a contender."""
    return repeated_call(
        chains.devices,
        chains.lattice.sampler,
        (chains.keys, chains.fields),
        chains.lattice.theory,
        dt,
        updates,
        site_updates=updates * len(chains.fields) * chains.lattice.volume,
    )
