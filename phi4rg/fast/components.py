"""Labelling clusters: one bond after another on a CPU, and all sites at once elsewhere."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from phi4rg.fast.compiler import as_native_loop, fusion_barrier, on_cpu
from phi4rg.fast.layout import shifter, take
from phi4rg.lattice.random_numbers import counters
from phi4rg.samplers.cluster import BatchBonds, BatchLabels, Link


def label_clusters(bonds: BatchBonds, links: Sequence[Link]) -> BatchLabels:
    """Label the whole batch as one graph, and then count each field's sites from zero."""
    labels = by_union_find(bonds, links) if on_cpu() else by_hooking(bonds, links)
    shape = bonds[0].shape
    return labels - math.prod(shape[1:]) * lax.broadcasted_iota(jnp.int32, shape, 0)


def _get(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)


def _set(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


class _Climb(NamedTuple):
    """Two sites on their way up their trees, until they have the same parent."""

    parents: Array
    one: Array
    other: Array
    above_one: Array
    above_other: Array


def _climb(state: _Climb) -> _Climb:
    """Hang the site with the higher parent under the lower parent, and go on from the higher."""
    higher = lax.max(state.above_one, state.above_other)
    lower = lax.min(state.above_one, state.above_other)
    moved = lax.select(state.above_one > state.above_other, state.one, state.other)
    parents = _set(state.parents, moved, lower)
    staying = state.one + state.other - moved
    return _Climb(parents, higher, staying, _get(parents, higher), lower)


@jax.custom_batching.sequential_vmap
def _join_pairs(parents: Array, first: Array, second: Array, bonded: Array) -> Array:
    """Join each bonded pair by Rem's union with splicing (Patwary, Blair and Manne, SEA 2010)."""

    def list_if_bonded(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # Listing the pairs first spares a branch that no processor can predict.
        listed, count = state
        return _set(listed, count, jnp.int32(index)), count + _get(bonded, index)

    def join_all() -> Array:
        nothing_listed = jnp.zeros_like(first), jnp.int32(0)
        listed, count = lax.fori_loop(0, len(bonded), list_if_bonded, nothing_listed)

        def join(index: Array, parents: Array) -> Array:
            one = _get(first, _get(listed, index))
            other = _get(second, _get(listed, index))
            start = _Climb(parents, one, other, _get(parents, one), _get(parents, other))
            end = lax.while_loop(lambda state: state.above_one != state.above_other, _climb, start)
            return end.parents

        return lax.fori_loop(0, count, join, parents)

    return as_native_loop(join_all)


@jax.custom_batching.sequential_vmap
def _tree_roots(parents: Array) -> Array:
    """Return the root of each site. A parent precedes its children, so one pass finds them all."""

    def skip_parent(index: Array, parents: Array) -> Array:
        return _set(parents, index, _get(parents, _get(parents, index)))

    return as_native_loop(lambda: lax.fori_loop(0, len(parents), skip_parent, parents))


def by_union_find(bonds: BatchBonds, links: Sequence[Link]) -> BatchLabels:
    """Return the lowest site of the batch in each site's cluster, by joining bond after bond."""
    shape = bonds[0].shape
    last_axis = len(shape) - 2  # of the lattice
    along_lines = Link(1, last_axis)
    sites = counters(shape).astype(jnp.int32)

    def one_site_back(bonded: Array) -> Array:
        """Return the value at the previous site of the same line, or False at its start."""
        previous = jnp.pad(bonded.ravel()[:-1], (1, 0)).reshape(shape)
        stored = fusion_barrier(lambda: previous)
        return stored & (lax.broadcasted_iota(jnp.int32, shape, last_axis + 1) > 0)

    # The bonds within each line need no union: such a site's parent is the one before it.
    chained = fusion_barrier(lambda: one_site_back(bonds[links.index(along_lines)]))
    parents = (sites - chained).ravel()
    for bonded, link in zip(bonds, links, strict=True):
        first, second = sites, jnp.roll(sites, -link.length, link.axis + 1)
        if link == along_lines:  # only the bonds across the boundary are left
            first, second, bonded = sites[..., -1], sites[..., 0], bonded[..., -1]
        elif link.axis < last_axis:
            # The fourth side of a bonded plaquette joins nothing new.
            closed = (
                one_site_back(bonded) & chained & jnp.roll(chained, -link.length, link.axis + 1)
            )
            bonded = bonded & ~closed
        pairs = (array.ravel().astype(jnp.int32) for array in (first, second, bonded))
        parents = _join_pairs(parents, *pairs)
    return _tree_roots(parents).reshape(shape)


def by_hooking(bonds: BatchBonds, links: Sequence[Link]) -> BatchLabels:
    """Return the same labels, working on all sites at once.

    Trees hook onto their lowest neighbouring tree and are then flattened by pointer jumping
    (Shiloach and Vishkin), so the number of passes grows only as log L.
    """
    shape = bonds[0].shape
    reach = max(length for length, _ in links)
    both_ways = [*links, *((-length, axis) for length, axis in links)]

    def add_backward_bits(forward: Array) -> Array:
        shifted = shifter(forward, reach)
        backward = (shifted(-length, axis) & (1 << bit) for bit, (length, axis) in enumerate(links))
        return forward | (sum(backward) << len(links))

    forward_bits: Any = sum(bonded.astype(jnp.int32) << bit for bit, bonded in enumerate(bonds))
    bond_bits = jax.vmap(add_backward_bits)(forward_bits)  # one bit for each of `both_ways`

    @jax.vmap
    def lowest_neighbour(labels: Array, bond_bits: Array) -> Array:
        lowest = labels
        shifted = shifter(labels, reach)
        for bit, (step, axis) in enumerate(both_ways):
            neighbour = jnp.where(bond_bits & (1 << bit), shifted(step, axis), labels)
            lowest = jnp.minimum(lowest, neighbour)
        return lowest

    def hook_and_jump(state: tuple[Array, Array]) -> tuple[Array, Array]:
        parents, lowest = (array.ravel() for array in state)
        parents = lowest.at[parents].min(
            lowest, mode="promise_in_bounds", wrap_negative_indices=False
        )
        parents = take(parents, parents)
        labels = take(parents, parents).reshape(shape)
        return labels, lowest_neighbour(labels, bond_bits)

    sites = counters(shape).astype(jnp.int32)
    start = sites, lowest_neighbour(sites, bond_bits)
    labels, _ = lax.while_loop(lambda state: jnp.any(state[0] != state[1]), hook_and_jump, start)
    return labels
