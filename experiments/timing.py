"""Timing contenders in turn, so that their ratios survive a machine whose speed drifts."""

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

import phi4rg
from phi4rg.cascade import propose
from phi4rg.engine.devices import Devices
from phi4rg.engine.walkers import Chains, Lattice
from phi4rg.flow.upscaler import Model
from phi4rg.tuning.step_size import DEFAULT_ACCEPTANCE, adapted_step_size

# Each returns the amount of work that it did.
Work = Callable[[], float]
THEORY = phi4rg.Theory()
CRITICAL = {2: THEORY, 3: phi4rg.Theory(0.1875483, 1.1)}
PRESETS = {2: None, 3: "critical3d"}
_LEAST_UNITS = 2**23


def interleaved(
    contenders: Mapping[str, Work], rounds: int, *, warm_up: bool = True
) -> dict[str, float]:
    """The median seconds per unit of work. A round to `warm_up` compiles, and does not count."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds + warm_up):
        for name, work in contenders.items():
            start = time.perf_counter()
            units = work()
            times[name].append((time.perf_counter() - start) / units)
    return {name: statistics.median(seconds[-rounds:]) for name, seconds in times.items()}


def repeated(devices: Devices, function: Any, batched: tuple, *shared: Any, units: float) -> Work:
    """A call that does so many `units` of work, made often enough to hide its dispatch."""
    batched, shared = devices.split(batched), devices.share(shared)
    calls = max(1, int(_LEAST_UNITS // units))

    def work() -> float:
        jax.block_until_ready([devices(function, batched, *shared) for _ in range(calls)])
        return calls * units

    return work


def thermalized(lattice: Lattice) -> tuple[Chains, float]:
    """A block of `wolff` chains on each device, and their step size."""
    devices = Devices()
    count = devices.count * devices.rows(lattice.shape)
    chains = Chains(jax.random.split(jax.random.key(0), count), lattice, devices)
    chains.advance(lattice.first_step_size, 64)
    return chains, adapted_step_size(chains, lattice.first_step_size, DEFAULT_ACCEPTANCE, count)


def extending(out: Path, step: int, experiment: str | None = None, **settings: Any) -> Work:
    """Extending a real cascade by `step` configurations, which are its unit.

    Roots, measurements, their files and the summary count; pilots and compiling do not.
    """
    counts = itertools.count(step, step)

    def work() -> float:
        quiet = {"store": "none", "plots": False, "progress": False}
        phi4rg.run_stage("cascade", experiment, n=next(counts), out=out, **quiet, **settings)
        return step

    return work


def command(*settings: str, cache: Path | None = None) -> int:
    """Run the entry point in a new folder, and return its peak resident bytes."""
    own = {"XDG_CACHE_HOME": str(cache)} if cache else {}
    with tempfile.TemporaryDirectory() as folder:
        words = [sys.executable, "-m", "phi4rg.run", *settings, f"out={folder}/run"]
        quiet: Any = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = subprocess.Popen(words, env=os.environ | own, **quiet)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise phi4rg.UserError(f"{' '.join(words)} failed; run it alone to see why")
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def on_fields(size: int, function: Any, updates: int, *shared: Any, doubled: bool = False) -> Work:
    """`function(keys, fields, *shared)` on one block a device; its unit is one site's update."""
    devices = Devices()
    count, side = devices.count * devices.rows((size, size)), size // 2 if doubled else size
    keys = devices.split(jax.random.split(jax.random.key(0), count))
    fields = jax.vmap(lambda key: phi4rg.ordered_start(key, (side, side), THEORY))(keys)
    return repeated(devices, function, (keys, fields), *shared, units=updates * count * size**2)


def upscaling(model: Model, size: int) -> Work:
    """One upscaling step to this size, with the kernel's inverse and log w."""
    return on_fields(size, propose, 1, model, THEORY, THEORY, doubled=True)
