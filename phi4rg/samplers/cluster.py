"""Swendsen-Wang on the embedded spins sign(phi) (Brower and Tamayo, PRL 62 (1989) 1087)."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from phi4rg.lattice import noise
from phi4rg.lattice.geometry import Field, Fields, Scalar
from phi4rg.lattice.theory import Action
from phi4rg.samplers.ddhmc import ddhmc, ddhmc_sweeps
from phi4rg.samplers.trajectory import Count, Dynamics, Info, Options, Step, repeat

Labels = Int[Array, "*lattice"]


def _links(dim: int, lengths: Iterable[int]) -> list[tuple[int, int]]:
    return [(r, axis) for r in lengths for axis in range(dim)]


def label_clusters(bonds: Bool[Array, "link *lattice"], lengths: Iterable[int] = (1,)) -> Labels:
    """The lowest site index in each site's cluster.

    For each length r in turn, and within that for each axis mu, `bonds` joins x to x + r mu.

    Trees hook onto their lowest neighbouring tree and are then flattened by pointer jumping
    (Shiloach and Vishkin), so the number of passes grows only as log L.
    """
    shape = bonds.shape[1:]
    joins = [
        (own, step, axis)
        for bond, (r, axis) in zip(bonds, _links(len(shape), lengths), strict=True)
        for own, step in ((bond, -r), (jnp.roll(bond, r, axis), r))
    ]

    def lowest_neighbour(labels: Labels) -> Labels:
        lowest = labels
        for bond, step, axis in joins:
            lowest = jnp.minimum(lowest, jnp.where(bond, jnp.roll(labels, step, axis), labels))
        return lowest

    def jump(parent: Array) -> Array:
        return parent.at[parent].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def merge(state: tuple[Labels, Labels]) -> tuple[Labels, Labels]:
        parent, lowest = (x.ravel() for x in state)
        parent = lowest.at[parent].min(
            lowest, mode="promise_in_bounds", wrap_negative_indices=False
        )
        labels = jump(jump(parent)).reshape(shape)
        return labels, lowest_neighbour(labels)

    sites = noise.counters(shape).astype(jnp.int32)
    start = (sites, lowest_neighbour(sites))
    return jax.lax.while_loop(lambda state: jnp.any(state[0] != state[1]), merge, start)[0]


def find_clusters(key: PRNGKeyArray, phi: Field, theory: Action) -> Labels:
    """Bond each satisfied link with probability 1 - exp(-4 hop phi phi')."""
    hops, pairs = theory.hops, _links(phi.ndim, theory.hops)
    gains = jnp.stack([4 * hops[r] * (phi * jnp.roll(phi, -r, axis)) for r, axis in pairs])
    return label_clusters(noise.uniform(key, 0, gains.shape) > jnp.exp(-gains), hops)


def cluster_means(key: PRNGKeyArray, phi: Field, theory: Action) -> Float[Array, "2"]:
    """m^2 and G(p_min) of a cubic field, averaged over every flip of its clusters.

    For an even action their means are those of the field's own values, with far less noise.
    """
    angles = (2 * jnp.pi / len(phi)) * jnp.indices(phi.shape, phi.dtype)
    waves = jnp.concatenate([jnp.ones_like(phi)[None], jnp.cos(angles), jnp.sin(angles)]) * phi
    labels = find_clusters(key, phi, theory).ravel()
    powers = (jax.ops.segment_sum(waves.reshape(len(waves), -1).T, labels, phi.size) ** 2).sum(0)
    return jnp.stack([powers[0] / phi.size, powers[1:].sum() / phi.ndim]) / phi.size


def flip_clusters(key: PRNGKeyArray, phi: Field, theory: Action) -> Field:
    """Each cluster flips by heat bath in the odd terms of the potential: without any, on a coin."""
    labels = find_clusters(key, phi, theory)
    coins = noise.bits(noise.key_words(key), 1, labels.astype(jnp.uint32))
    if theory.even:
        return jnp.where(coins >> 31 == 1, -phi, phi)
    costs = jax.ops.segment_sum(theory.flip_cost(phi).ravel(), labels.ravel(), phi.size)[labels]
    return jnp.where(noise.to_uniform(coins) < jax.nn.sigmoid(-costs), -phi, phi)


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

    def update(_: Array, own: PRNGKeyArray, fields: Fields) -> tuple[Fields, Info]:
        cluster_keys, local_keys = jax.vmap(jax.random.split, out_axes=1)(own)
        fields = jax.vmap(flip_clusters, (0, 0, None))(cluster_keys, fields, theory)
        return ddhmc_sweeps(local_keys, fields, theory, dt, 1, options.dynamics, options.domain)

    return repeat(update, keys, phis, sweeps)
