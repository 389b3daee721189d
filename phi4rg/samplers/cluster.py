"""Swendsen-Wang on the embedded spins sign(phi) (Brower and Tamayo, PRL 62 (1989) 1087)."""

import math
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from phi4rg.lattice import elementary, noise
from phi4rg.lattice.fusion import apart
from phi4rg.lattice.geometry import Field, Fields, Scalar
from phi4rg.lattice.theory import Action
from phi4rg.samplers.components import Link, components
from phi4rg.samplers.ddhmc import ddhmc, ddhmc_sweeps
from phi4rg.samplers.trajectory import Count, Dynamics, Info, Options, Step, repeat

Labels = Int[Array, "*lattice"]

_CERTAIN = 40.0  # bits; a link as strong as that is always bonded


def _links(dim: int, lengths: Iterable[int]) -> list[Link]:
    return [(r, axis) for r in lengths for axis in range(dim)]


def label_clusters(bonds: Bool[Array, "link *lattice"], lengths: Iterable[int] = (1,)) -> Labels:
    """The lowest site index in each site's cluster.

    For each length r in turn, and within that for each axis mu, `bonds` joins x to x + r mu.
    """
    return components([jnp.asarray(x)[None] for x in bonds], _links(bonds.ndim - 1, lengths))[0]


def _bonds(key: PRNGKeyArray, phi: Field, theory: Action) -> list[Array]:
    """Bond each satisfied link with probability 1 - exp(-4 hop phi phi')."""
    hops, lines = theory.hops, noise.counters((*phi.shape[:-1], 1))
    streams = apart(lambda: noise.Streams.of(noise.key_words(key), 0, lines))
    ahead = apart(lambda: jnp.pad(phi, (0, theory.reach), mode="wrap"))

    def bond(index: int, r: int, axis: int) -> Array:
        random = streams.at(noise.counters(phi.shape[-1:]) + np.uint32(index * phi.shape[-1]))
        corner = [r * (a == axis) for a in range(phi.ndim)]
        there = jax.lax.slice(ahead, corner, np.add(corner, phi.shape).tolist())
        strength = (4 / math.log(2) * hops[r] * (phi * there)).astype(jnp.float32)
        return noise.to_uniform(random) > elementary.exp2(-jnp.clip(strength, 0, _CERTAIN))

    links = _links(phi.ndim, hops)
    return apart(lambda: [bond(index, *link) for index, link in enumerate(links)])


def _clusters(keys: PRNGKeyArray, phis: Fields, theory: Action) -> Int[Array, "n *lattice"]:
    bonds = jax.vmap(_bonds, (0, 0, None))(keys, phis, theory)
    return components(bonds, _links(phis.ndim - 1, theory.hops))


def find_clusters(key: PRNGKeyArray, phi: Field, theory: Action) -> Labels:
    """The clusters of one draw of the bonds."""
    return _clusters(key[None], phi[None], theory)[0]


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
    streams = apart(lambda: noise.Streams.of(noise.key_words(key), 1, jnp.uint32(0)))
    coins = streams.at(labels.astype(jnp.uint32))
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

    def update(_: Array, own: PRNGKeyArray, fields: Fields) -> tuple[Fields, Info]:
        cluster_keys, local_keys = (noise.fold_each(own, part) for part in (0, 1))
        labels = _clusters(cluster_keys, fields, theory)
        flipped = apart(
            lambda: jax.vmap(_flipped, (0, 0, 0, None))(cluster_keys, fields, labels, theory)
        )
        return ddhmc_sweeps(local_keys, flipped, theory, dt, 1, options.dynamics, options.domain)

    return repeat(update, keys, phis, sweeps)
