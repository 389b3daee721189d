"""The connected components of bonded lattices: in order on a CPU, and all at once elsewhere."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from phi4rg.lattice import noise
from phi4rg.lattice.fusion import apart, native, on_cpu
from phi4rg.lattice.geometry import shifter, take

Link = tuple[int, int]  # its length and its axis
Bonds = Sequence[Bool[Array, "n *lattice"]]  # for each link, whether a site is joined to that ahead
Labels = Int[Array, "n *lattice"]


def components(bonds: Bonds, links: Sequence[Link]) -> Labels:
    """The lowest site of its own lattice that each site is joined to."""
    labels, shape = (by_union if on_cpu() else by_hooking)(bonds, links), bonds[0].shape
    return labels - math.prod(shape[1:]) * lax.broadcasted_iota(jnp.int32, shape, 0)


def _at(x: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(x, index, 0, False, allow_negative_indices=False)


def _put(x: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(x, value, index, 0, allow_negative_indices=False)


@jax.custom_batching.sequential_vmap
def _joined(parent: Array, first: Array, second: Array, wanted: Array) -> Array:
    """Rem's union, with splicing (Patwary, Blair and Manne, SEA 2010), of each `wanted` pair."""

    def collect(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # Listing the pairs first spares a branch that no processor can predict.
        return _put(state[0], state[1], index), state[1] + _at(wanted, index)

    def climb(state: tuple[Array, ...]) -> tuple[Array, ...]:
        parent, x, y, above_x, above_y = state
        high, low = lax.max(above_x, above_y), lax.min(above_x, above_y)
        moved = lax.select(above_x > above_y, x, y)
        parent = _put(parent, moved, low)
        return parent, high, x + y - moved, _at(parent, high), low

    def compute() -> Array:
        empty = jnp.zeros_like(first), jnp.int32(0)
        listed, count = lax.fori_loop(0, len(wanted), collect, empty)

        def join(index: Array, parent: Array) -> Array:
            x, y = (_at(ends, _at(listed, index)) for ends in (first, second))
            start: tuple[Array, ...] = parent, x, y, _at(parent, x), _at(parent, y)
            return lax.while_loop(lambda state: state[3] != state[4], climb, start)[0]

        return lax.fori_loop(0, count, join, parent)

    return native(compute)


@jax.custom_batching.sequential_vmap
def _flattened(parent: Array) -> Array:
    """Each site's root. A parent precedes its children, so one pass finds them all."""

    def settle(index: Array, parent: Array) -> Array:
        return _put(parent, index, _at(parent, _at(parent, index)))

    return native(lambda: lax.fori_loop(0, len(parent), settle, parent))


def by_union(bonds: Bonds, links: Sequence[Link]) -> Labels:
    """The lowest site of the batch in each site's cluster, one bond after another."""
    shape, last = bonds[0].shape, bonds[0].ndim - 2
    sites, along = noise.counters(shape).astype(jnp.int32), bonds[links.index((1, last))]

    def behind(bond: Array) -> Array:
        """Its value one site back in the same line."""
        before = jnp.pad(bond.ravel()[:-1], (1, 0)).reshape(shape)
        return apart(lambda: before) & (lax.broadcasted_iota(jnp.int32, shape, last + 1) > 0)

    chained = apart(lambda: behind(along))
    parent = (sites - chained).ravel()
    for bond, (r, axis) in zip(bonds, links, strict=True):
        pairs: Any = sites, jnp.roll(sites, -r, axis + 1), bond
        if (r, axis) == (1, last):
            pairs = sites[..., -1], sites[..., 0], bond[..., -1]
        elif axis < last:
            # The fourth side of a bonded plaquette joins nothing new.
            closed = behind(bond) & chained & jnp.roll(chained, -r, axis + 1)
            pairs = *pairs[:2], bond & ~closed
        parent = _joined(parent, *(x.ravel().astype(jnp.int32) for x in pairs))
    return _flattened(parent).reshape(shape)


def by_hooking(bonds: Bonds, links: Sequence[Link]) -> Labels:
    """The same, with all sites at once.

    Trees hook onto their lowest neighbouring tree and are then flattened by pointer jumping
    (Shiloach and Vishkin), so the number of passes grows only as log L.
    """
    shape, reach = bonds[0].shape, max(r for r, _ in links)

    def both_ends(own: Array) -> Array:
        at = shifter(own, reach)
        backward = (at(-r, axis) & (1 << bit) for bit, (r, axis) in enumerate(links))
        return own | (sum(backward) << len(links))

    packed: Any = sum(bond.astype(jnp.int32) << bit for bit, bond in enumerate(bonds))
    ends = jax.vmap(both_ends)(packed)

    @jax.vmap
    def lowest_neighbour(labels: Array, joined: Array) -> Array:
        lowest, at = labels, shifter(labels, reach)
        for bit, (step, axis) in enumerate([*links, *((-r, axis) for r, axis in links)]):
            lowest = jnp.minimum(lowest, jnp.where(joined & (1 << bit), at(step, axis), labels))
        return lowest

    def merge(state: tuple[Array, Array]) -> tuple[Array, Array]:
        parent, lowest = (x.ravel() for x in state)
        parent = lowest.at[parent].min(
            lowest, mode="promise_in_bounds", wrap_negative_indices=False
        )
        parent = take(parent, parent)
        labels = take(parent, parent).reshape(shape)
        return labels, lowest_neighbour(labels, ends)

    sites = noise.counters(shape).astype(jnp.int32)
    start = sites, lowest_neighbour(sites, ends)
    return lax.while_loop(lambda state: jnp.any(state[0] != state[1]), merge, start)[0]
