"""Timing contenders in turn, so that their ratios survive a machine whose speed drifts."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax

import phi4rg
from phi4rg.cascade import propose
from phi4rg.drivers.devices import Devices
from phi4rg.flow.upscaler import Model

# Each returns the amount of work that it did.
Work = Callable[[], float]
THEORY = phi4rg.Theory()


def interleaved(contenders: Mapping[str, Work], rounds: int) -> dict[str, float]:
    """The median seconds per unit of work, after a first round that compiles."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds + 1):
        for name, work in contenders.items():
            start = time.perf_counter()
            units = work()
            times[name].append((time.perf_counter() - start) / units)
    return {name: statistics.median(seconds[1:]) for name, seconds in times.items()}


def on_fields(size: int, function: Any, updates: int, *shared: Any, doubled: bool = False) -> Work:
    """`function(keys, fields, *shared)` on one block a device; its unit is one site's update."""
    devices = Devices()
    count, side = devices.count * devices.block_rows(size, 2), size // 2 if doubled else size
    keys = devices.split(jax.random.split(jax.random.key(0), count))
    fields = jax.vmap(lambda key: phi4rg.ordered_start(key, (side, side), THEORY))(keys)

    def work() -> float:
        jax.block_until_ready(devices(function, (keys, fields), *shared))
        return updates * count * size**2

    return work


def upscaling(model: Model, size: int) -> Work:
    """One upscaling step to this size, with the kernel's inverse and log w."""
    return on_fields(size, propose, 1, Devices().share(model), THEORY, THEORY, doubled=True)
