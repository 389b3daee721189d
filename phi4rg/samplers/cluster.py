"""Swendsen-Wang on the embedded spins sign(phi) (Brower and Tamayo, PRL 62 (1989) 1087)."""

import math
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from phi4rg.lattice import noise
from phi4rg.lattice.geometry import Field, Fields, Scalar, shifter
from phi4rg.lattice.theory import Action
from phi4rg.samplers.ddhmc import ddhmc, ddhmc_sweeps
from phi4rg.samplers.trajectory import Count, Dynamics, Info, Options, Step, repeat

Labels = Int[Array, "*lattice"]
Packed = Int[Array, "n *lattice"]  # one bit for each link that leads forward from a site


def _links(dim: int, lengths: Iterable[int]) -> list[tuple[int, int]]:
    return [(r, axis) for r in lengths for axis in range(dim)]


def _label_batch(bonds: Packed, lengths: Iterable[int]) -> Int[Array, "n *lattice"]:
    """`label_clusters` of a batch, as one graph.

    Trees hook onto their lowest neighbouring tree and are then flattened by pointer jumping
    (Shiloach and Vishkin), so the number of passes grows only as log L.
    """
    links = _links(bonds.ndim - 1, lengths)
    reach = max(r for r, _ in links)

    def both_ends(own: Array) -> Array:
        at = shifter(own, reach)
        backward = (at(-r, axis) & (1 << bit) for bit, (r, axis) in enumerate(links))
        return own | (sum(backward) << len(links))

    ends = jax.vmap(both_ends)(bonds)

    def lowest_neighbour(labels: Labels, joined: Array) -> Labels:
        lowest, at = labels, shifter(labels, reach)
        for bit, (step, axis) in enumerate(links + [(-r, axis) for r, axis in links]):
            lowest = jnp.minimum(lowest, jnp.where(joined & (1 << bit), at(step, axis), labels))
        return lowest

    def jump(parent: Array) -> Array:
        return parent.at[parent].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def merge(state: tuple[Array, Array]) -> tuple[Array, Array]:
        parent, lowest = (x.ravel() for x in state)
        parent = lowest.at[parent].min(
            lowest, mode="promise_in_bounds", wrap_negative_indices=False
        )
        labels = jump(jump(parent)).reshape(bonds.shape)
        return labels, jax.vmap(lowest_neighbour)(labels, ends)

    def unsettled(state: tuple[Array, Array]) -> Array:
        return jnp.sum((state[0] - state[1]).astype(jnp.float32)) > 0

    sites = noise.counters(bonds.shape).astype(jnp.int32)
    labels, _ = jax.lax.while_loop(
        unsettled, merge, (sites, jax.vmap(lowest_neighbour)(sites, ends))
    )
    return labels - math.prod(bonds.shape[1:]) * jax.lax.broadcasted_iota(jnp.int32, bonds.shape, 0)


def _packed(bonds: Iterable[Bool[Array, "*lattice"]]) -> Array:
    first, *others = (bond.astype(jnp.int32) << bit for bit, bond in enumerate(bonds))
    return sum(others, first)


def label_clusters(bonds: Bool[Array, "link *lattice"], lengths: Iterable[int] = (1,)) -> Labels:
    """The lowest site index in each site's cluster.

    For each length r in turn, and within that for each axis mu, `bonds` joins x to x + r mu.
    """
    return _label_batch(_packed(bonds)[None], lengths)[0]


def _bonds(key: PRNGKeyArray, phi: Field, theory: Action) -> Array:
    """Bond each satisfied link with probability 1 - exp(-4 hop phi phi')."""
    hops, at, sites = theory.hops, shifter(phi, theory.reach), noise.counters(phi.shape)

    def bond(index: int, r: int, axis: int) -> Array:
        random = noise.bits(noise.key_words(key), 0, sites + np.uint32(index * phi.size % 2**32))
        return noise.to_uniform(random) > jnp.exp(-4 * hops[r] * (phi * at(r, axis)))

    return _packed(bond(index, *link) for index, link in enumerate(_links(phi.ndim, hops)))


def find_clusters(key: PRNGKeyArray, phi: Field, theory: Action) -> Labels:
    """The clusters of one draw of the bonds."""
    return _label_batch(_bonds(key, phi, theory)[None], theory.hops)[0]


def cluster_means(key: PRNGKeyArray, phi: Field, theory: Action) -> Float[Array, "2"]:
    """m^2 and G(p_min) of a cubic field, averaged over every flip of its clusters.

    For an even action their means are those of the field's own values, with far less noise.
    """
    angles = (2 * jnp.pi / len(phi)) * jnp.indices(phi.shape, phi.dtype)
    waves = jnp.concatenate([jnp.ones_like(phi)[None], jnp.cos(angles), jnp.sin(angles)]) * phi
    labels = find_clusters(key, phi, theory).ravel()
    powers = (jax.ops.segment_sum(waves.reshape(len(waves), -1).T, labels, phi.size) ** 2).sum(0)
    return jnp.stack([powers[0] / phi.size, powers[1:].sum() / phi.ndim]) / phi.size


def _flipped(key: PRNGKeyArray, phi: Field, labels: Labels, theory: Action) -> Field:
    coins = noise.bits(noise.key_words(key), 1, labels.astype(jnp.uint32))
    if theory.even:
        return jnp.where(coins >> 31 == 1, -phi, phi)
    costs = jax.ops.segment_sum(theory.flip_cost(phi).ravel(), labels.ravel(), phi.size)[labels]
    return jnp.where(noise.to_uniform(coins) < jax.nn.sigmoid(-costs), -phi, phi)


def flip_clusters(key: PRNGKeyArray, phi: Field, theory: Action) -> Field:
    """Each cluster flips by heat bath in the odd terms of the potential: without any, on a coin."""
    return _flipped(key, phi, find_clusters(key, phi, theory), theory)


def wolff(
    theory: Action, dt: Scalar, dynamics: Dynamics = Dynamics(), domain: int | None = None
) -> Step:
    """One cluster update of the signs, then one DD-HMC sweep, which moves the modulus."""
    local = ddhmc(theory, dt, dynamics, domain)

    def step(key: PRNGKeyArray, phi: Field) -> tuple[Field, Info]:
        cluster_key, local_key = jax.random.split(key)
        return local(local_key, flip_clusters(cluster_key, phi, theory))

    return step


def batched(
    keys: PRNGKeyArray, phis: Fields, theory: Action, dt: Scalar, sweeps: Count, options: Options
) -> tuple[Fields, Info]:
    """`sweeps` updates of each field, whose domains are swept together."""

    def flip(own: PRNGKeyArray, fields: Fields) -> Fields:
        labels = _label_batch(jax.vmap(_bonds, (0, 0, None))(own, fields, theory), theory.hops)
        return jax.vmap(_flipped, (0, 0, 0, None))(own, fields, labels, theory)

    def update(index: Array, own: PRNGKeyArray, fields: Fields) -> tuple[Fields, Info]:
        cluster_keys, local_keys = jax.vmap(jax.random.split, out_axes=1)(own)
        # The branch is always taken. It stops XLA from fusing the coins into the domains' change of
        # layout, where they are drawn twice and not vectorized; optimization_barrier does not.
        fields = jax.lax.cond(index < sweeps, flip, lambda _, x: x, cluster_keys, fields)
        return ddhmc_sweeps(local_keys, fields, theory, dt, 1, options.dynamics, options.domain)

    return repeat(update, keys, phis, sweeps)
