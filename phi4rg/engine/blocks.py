"""Streams of blocks: reading and cutting them, and running a function on one block per device.

`wanted` is always a boolean array with an entry for each configuration of a level.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from phi4rg.engine.devices import Devices
from phi4rg.engine.tables import on_host
from phi4rg.lattice.fields import Shape
from phi4rg.lattice.measure import measure_batch
from phi4rg.lattice.theory import Action

Columns = dict[str, np.ndarray]
# `function(indices, fields)` gets one block for each device, joined, with each field's index.
BlockFunction = Callable[[np.ndarray, Any], Any]
Item = TypeVar("Item")


class Block(NamedTuple):
    """Consecutive configurations and their measurements. Rows beyond the level's n are padding.

    Attributes:
        start: the index of the first configuration.
        fields: an array (rows, L, ..., L, T), on the host or on a device.
        columns: the measurements by name, each with one entry a row.
        check: `check(columns)` refuses spoilt fields. It is given where the block has not reached
            the host yet, and is called as soon as it has.
    """

    start: int
    fields: Any
    columns: Any
    check: Callable[[Columns], None] | None = None

    @property
    def rows(self) -> slice:
        """The indices of its configurations."""
        return slice(self.start, self.start + len(self.fields))


class FieldSource(Protocol):
    """Fields that can be read a range at a time, such as an ensemble on disk."""

    shape: Shape

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return the fields from `start` to `stop`."""


def in_groups(items: Iterable[Item], count: int) -> Iterator[list[Item]]:
    """Yield lists of `count` items. The last may be shorter."""
    remaining = iter(items)
    while group := list(itertools.islice(remaining, count)):
        yield group


def padded_group(group: list[Item], count: int) -> list[Item]:
    """Repeat the last item of a group for the devices that have nothing else to do."""
    return group + group[-1:] * (count - len(group))


def in_order(blocks: Iterable[Block]) -> Iterator[Block]:
    """Yield all the blocks of a level by ascending `start`, holding back those that come early."""
    early = {}
    next_start = 0
    for block in blocks:
        early[block.start] = block
        while next_start in early:
            due = early.pop(next_start)
            next_start = due.rows.stop
            yield due


_split_on_device = jax.jit(jnp.split, static_argnums=1)


def cut(blocks: Iterable[Block], rows: int, wanted: np.ndarray | None = None) -> Iterator[Block]:
    """Cut blocks into smaller ones of `rows` configurations, and drop those that are not wanted."""
    for block in blocks:
        offsets = tuple(range(0, len(block.fields), rows))
        split = _split_on_device if isinstance(block.fields, jax.Array) else np.split
        pieces = split(block.fields, offsets[1:]) if len(offsets) > 1 else [block.fields]
        for offset, fields in zip(offsets, pieces, strict=True):
            columns = {
                name: column[offset : offset + rows] for name, column in block.columns.items()
            }
            piece = Block(block.start + offset, fields, columns)
            if wanted is None or wanted[piece.rows].any():
                yield piece


def read_blocks(
    read: Callable[[int, int], np.ndarray], rows: int, wanted: np.ndarray | int
) -> Iterator[Block]:
    """Yield the wanted blocks of `read(start, stop)`. A number n stands for the first n fields.

    The last block is padded to full length.
    """
    if isinstance(wanted, int):
        wanted = np.ones(wanted, bool)
    for start in range(0, len(wanted), rows):
        if wanted[start : start + rows].any():
            fields = read(start, min(start + rows, len(wanted)))
            yield Block(start, fields[np.minimum(np.arange(rows), len(fields) - 1)], {})


def array_blocks(fields: np.ndarray, rows: int) -> Iterator[Block]:
    """Yield the blocks of a batch that is in memory."""
    return read_blocks(lambda start, stop: fields[start:stop], rows, len(fields))


def map_on_devices(
    function: BlockFunction, blocks: Iterable[Block], devices: Devices
) -> Iterator[Block]:
    """Make new blocks by `function(indices, fields) -> (fields, columns)`.

    The results stay on the devices, and nothing waits for them.
    """
    for group in in_groups(blocks, devices.count):
        rows = len(group[0].fields)
        padded = padded_group(group, devices.count)
        indices = np.concatenate([block.start + np.arange(rows) for block in padded])
        results = function(indices, devices.join([block.fields for block in padded]))
        for block, (fields, columns) in zip(group, devices.parts(results), strict=False):
            yield Block(block.start, fields, columns)


def map_to_host(
    function: BlockFunction, blocks: Iterable[Block], devices: Devices
) -> Iterator[Block]:
    """Do `map_on_devices`, and bring each result to the host."""
    for block in map_on_devices(function, blocks, devices):
        yield Block(block.start, *on_host((block.fields, block.columns)))


def add_columns(
    function: BlockFunction, blocks: Iterable[Block], devices: Devices
) -> Iterator[Block]:
    """Yield the same blocks, with the columns of `function(indices, fields)` added."""

    def only_columns(indices: np.ndarray, fields: Any) -> tuple[None, Any]:
        return None, function(indices, fields)

    for group in in_groups(blocks, devices.count):
        for block, measured in zip(group, map_to_host(only_columns, group, devices), strict=True):
            yield block._replace(columns=block.columns | measured.columns)


def measured_blocks(
    source: FieldSource, theory: Action, wanted: np.ndarray | int, devices: Devices
) -> Iterator[Block]:
    """Yield the wanted blocks of stored fields, with their measurements."""
    n = wanted if isinstance(wanted, int) else len(wanted)
    devices = devices.enough_for(n, source.shape)
    blocks = read_blocks(source.read, devices.rows(source.shape), wanted)
    return add_columns(lambda _, fields: devices(measure_batch, (fields,), theory), blocks, devices)


def gather(blocks: Iterable[Block], n: int) -> Block:
    """Return the first `n` configurations of a stream as one block, in memory."""
    ordered = sorted(blocks, key=lambda block: block.start)
    contents = [(block.fields, block.columns) for block in ordered]
    return Block(0, *jax.tree.map(lambda *parts: np.concatenate(parts)[:n], *contents))


def gather_columns(blocks: Iterable[Block], n: int) -> Columns:
    """Return the first `n` rows of a stream's measurements, keeping none of its fields."""
    return gather((block._replace(fields=np.empty(0)) for block in blocks), n).columns


def evaluate(function: BlockFunction, blocks: Iterable[Block], n: int, devices: Devices) -> Columns:
    """Return the columns of `function(indices, fields)` for the first `n` fields of a stream."""
    return gather_columns(add_columns(function, blocks, devices), n)
