"""Streams of blocks: cutting them, and running a function on one block per device."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from phi4rg.drivers.devices import Devices
from phi4rg.drivers.tables import on_host
from phi4rg.lattice.geometry import Fields
from phi4rg.lattice.measure import Measurement, measure_batch
from phi4rg.lattice.theory import Action
from phi4rg.rg import kernel as kernels
from phi4rg.rg.kernel import Kernel

Columns = dict[str, np.ndarray]
OnBlocks = Callable[[np.ndarray, Any], tuple[Any, Any]]
Item = TypeVar("Item")


class Block(NamedTuple):
    """Consecutive configurations and their measurements. Rows beyond the run's n are padding.

    Those of `stream_blocks` are on a device; all others are NumPy arrays.
    """

    start: int
    fields: Any
    columns: Any


def in_groups(items: Iterable[Item], count: int) -> Iterator[list[Item]]:
    """Lists of `count` items; the last may be shorter."""
    stream = iter(items)
    while group := list(itertools.islice(stream, count)):
        yield group


def filled(group: list[Item], count: int) -> list[Item]:
    """`group` with its last item repeated for the devices that have nothing else to do."""
    return group + group[-1:] * (count - len(group))


_pieces = jax.jit(jnp.split, static_argnums=1)


def cut(blocks: Iterable[Block], rows: int, wanted: np.ndarray | None = None) -> Iterator[Block]:
    """Blocks of `rows` configurations, less those with no row that is `wanted`."""
    for block in blocks:
        firsts = range(0, len(block.fields), rows)
        split = _pieces if isinstance(block.fields, jax.Array) else np.split
        pieces = split(block.fields, tuple(firsts[1:])) if firsts[1:] else [block.fields]
        for first, fields in zip(firsts, pieces, strict=True):
            start, part = block.start + first, slice(first, first + rows)
            if wanted is None or wanted[start : start + rows].any():
                yield Block(start, fields, {name: x[part] for name, x in block.columns.items()})


def read_blocks(
    read: Callable[[int, int], np.ndarray], rows: int, wanted: np.ndarray
) -> Iterator[Block]:
    """The blocks of `read(start, stop)` that hold a wanted row, the last padded to full length."""
    for start in range(0, len(wanted), rows):
        if wanted[start : start + rows].any():
            fields = read(start, min(start + rows, len(wanted)))
            yield Block(start, fields[np.minimum(np.arange(rows), len(fields) - 1)], {})


def stream_blocks(function: OnBlocks, blocks: Iterable[Block], devices: Devices) -> Iterator[Block]:
    """`function(indices, fields) -> (fields, columns)` on as many blocks at once as devices.

    The results stay on the devices, and nothing waits for them.
    """
    for group in in_groups(blocks, devices.count):
        rows, padded = len(group[0].fields), filled(group, devices.count)
        indices = np.concatenate([block.start + np.arange(rows) for block in padded])
        results = function(indices, devices.join([block.fields for block in padded]))
        for block, part in zip(group, devices.parts(results), strict=False):
            yield Block(block.start, *part)


def map_blocks(function: OnBlocks, blocks: Iterable[Block], devices: Devices) -> Iterator[Block]:
    """`stream_blocks`, brought to the host."""
    for block in stream_blocks(function, blocks, devices):
        yield Block(block.start, *on_host(block[1:]))


def measure_blocks(blocks: Iterable[Block], theory: Action, devices: Devices) -> Iterator[Block]:
    """The same blocks with their measurements."""
    return with_columns(lambda _, x: devices(measure_batch, (x,), theory), blocks, devices)


def with_columns(
    function: Callable[[np.ndarray, Any], Any], blocks: Iterable[Block], devices: Devices
) -> Iterator[Block]:
    """The same blocks, with those of `function(indices, fields)` beside their own columns."""
    for group in in_groups(blocks, devices.count):
        found = map_blocks(lambda indices, x: (None, function(indices, x)), group, devices)
        for block, measured in zip(group, found, strict=True):
            yield block._replace(columns=block.columns | measured.columns)


def columns_of(blocks: Iterable[Block], n: int) -> Columns:
    """The first `n` rows of a stream's measurements, keeping none of its fields."""
    return gather((block._replace(fields=np.empty(0)) for block in blocks), n).columns


def _measure_blocked(fine: Fields, kernel: Kernel, theory: Action) -> Measurement:
    return measure_batch(kernels.block(kernel, fine), theory)


def blocked_columns(
    blocks: Iterable[Block], n: int, kernel: Kernel, theory: Action, devices: Devices
) -> Columns:
    """The measurements of D K phi for the first `n` fields, with the coarse `theory`."""

    def run(_: np.ndarray, fine: np.ndarray) -> tuple[np.ndarray, Measurement]:
        return fine, devices(_measure_blocked, (fine,), kernel, theory)

    return columns_of(map_blocks(run, blocks, devices), n)


def gather(blocks: Iterable[Block], n: int) -> Block:
    """The first `n` configurations of a stream as one block, in memory."""
    ordered = sorted(blocks, key=lambda block: block.start)
    parts = [(block.fields, block.columns) for block in ordered]
    return Block(0, *jax.tree.map(lambda *rows: np.concatenate(rows)[:n], *parts))
