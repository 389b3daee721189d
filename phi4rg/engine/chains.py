"""Exact sampling, as many short Markov chains of one fixed length.

Configuration i is position i % length of chain i // length, and each chain starts afresh from its
own key. A run can therefore be extended, or shared between hosts, chain by chain.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from phi4rg.engine.blocks import Block, cut, in_groups, padded_group
from phi4rg.engine.devices import Devices
from phi4rg.engine.walkers import POSITIONS_PER_CALL, Chains, Lattice
from phi4rg.lattice.random_numbers import configuration_keys

SHORTEST_CHAIN = POSITIONS_PER_CALL
_GENTLE_UPDATES = 16  # the first updates of a burn-in take half the step size
_BURN_IN_LEGS = 2

# `stored(index)` returns a finished configuration, or None if there is none to continue from.
StoredFields = Callable[[int], np.ndarray | None]


class ChainPlan(NamedTuple):
    """The frozen settings of every chain.

    Attributes:
        dt: the step size.
        burn_in: the updates that are discarded at the start of a chain.
        thin: the updates between two kept fields.
        length: the kept fields of a chain.
        tau_int: the autocorrelation time in updates, if a pilot measured it.
        settled: whether that pilot was long enough to resolve it.
        shipped_pilot: whether its results came with the package.
    """

    dt: float
    burn_in: int
    thin: int
    length: int
    tau_int: float | None = None
    settled: bool = True
    shipped_pilot: bool = False


def chains_per_device(lattice: Lattice, devices: Devices) -> int:
    """Return how many chains run side by side: as many as fill a block at the shortest length."""
    return max(1, devices.rows(lattice.shape) // SHORTEST_CHAIN)


def burn_in(chains: Chains, plan: ChainPlan) -> None:
    """Thermalize chains that have just started."""
    gentle = min(_GENTLE_UPDATES, plan.burn_in // 2)
    rest = plan.burn_in - gentle
    chains.advance(plan.dt / 2, gentle, warm_up=gentle)
    chains.advance(plan.dt, rest, warm_up=rest // 4)


class ChainStream:
    """The blocks of a sampled level that hold a `wanted` configuration.

    The chains of one device cover a span of consecutive configurations. The devices advance their
    spans together, so on several devices the blocks do not come in order.
    """

    def __init__(
        self,
        key: PRNGKeyArray,
        lattice: Lattice,
        plan: ChainPlan,
        devices: Devices,
        wanted: np.ndarray,
        stored: StoredFields = lambda index: None,
    ) -> None:
        self._key = key
        self._lattice = lattice
        self._plan = plan
        self._wanted = wanted
        self._stored = stored
        self._rows = devices.rows(lattice.shape)
        self._width = chains_per_device(lattice, devices)
        self._span = self._width * plan.length
        # Chains that share a device also share blocks, and so are handed over whole.
        self._segment = plan.length if self._width > 1 else self._rows
        all_starts = range(0, len(wanted), self._span)
        self._starts = [start for start in all_starts if wanted[start : start + self._span].any()]
        # Two devices at least, since the pilot has compiled its program for that many.
        self._devices = devices.at_most(max(2, len(self._starts)))

    def prepare(self) -> None:
        """Start compiling in the background."""
        count = self._devices.count * self._width
        Chains.prepare(self._key, count, self._lattice, self._devices)

    def __iter__(self) -> Iterator[Block]:
        for starts in in_groups(self._starts, self._devices.count):
            yield from self._blocks_of_spans(starts)

    def _blocks_of_spans(self, starts: list[int]) -> Iterator[Block]:
        segment = self._segment
        wanted_rows = [np.flatnonzero(self._wanted[start : start + self._span]) for start in starts]
        positions = np.concatenate(wanted_rows) % self._plan.length
        chains, first = self._chains_at(starts, int(positions.min()) // segment * segment)
        # A block is always whole, up to the end of the level.
        stop = math.ceil((int(positions.max()) + 1) / segment) * segment
        stop = min(stop, len(self._wanted) - starts[0])
        for begin in range(first, stop, segment):
            walked = self._walk(chains, range(begin, min(begin + segment, stop)))
            by_device = cut([walked], self._width * segment)
            for start, block in zip(starts, by_device, strict=False):
                yield from cut([block._replace(start=start + begin)], self._rows, self._wanted)

    def _chains_at(self, starts: list[int], position: int) -> tuple[Chains, int]:
        """Return the chains of these spans at `position` if it was stored, and else at 0."""
        length = self._plan.length
        padded = padded_group(starts, self._devices.count)
        numbers = np.concatenate([start // length + np.arange(self._width) for start in padded])
        keys = configuration_keys(jax.random.fold_in(self._key, 0), self._lattice.size, numbers)
        if position > 0:
            previous = [self._stored(int(number) * length + position - 1) for number in numbers]
            if all(field is not None for field in previous):
                return Chains(keys, self._lattice, self._devices, np.array(previous)), position
        chains = Chains(keys, self._lattice, self._devices)
        burn_in(chains, self._plan)
        return chains, 0

    def _walk(self, chains: Chains, positions: range) -> Block:
        """Return these positions of all chains, chain by chain, each padded to a whole segment."""
        chains.leg = _BURN_IN_LEGS + positions.start
        fields, columns = chains.walk(self._plan.dt, len(positions), self._plan.thin)
        padded = np.minimum(np.arange(self._segment), len(positions) - 1)

        def chain_by_chain(array: np.ndarray) -> Any:
            return array[:, padded].reshape(-1, *array.shape[2:])

        return Block(0, chain_by_chain(fields), jax.tree.map(chain_by_chain, columns))
