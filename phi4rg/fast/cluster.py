"""The bonds and the flips of the cluster update, each as one vectorized loop."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from phi4rg.fast import elementary
from phi4rg.fast.compiler import fusion_barrier
from phi4rg.lattice.fields import Field, Fields
from phi4rg.lattice.theory import Action
from phi4rg.samplers.cluster import (
    Labels,
    Link,
    bond_coins,
    bond_sequences,
    choose_flips,
    draw_directions,
    find_clusters,
    flip_by_heat_bath,
    flip_sequence,
    links_of,
)

_CERTAIN_BOND = 40.0  # a link that breaks with probability 2^-40 never does


def draw_bonds(key: PRNGKeyArray, phi: Field, theory: Action) -> list[Bool[Array, "*lattice"]]:
    """Read the neighbours from one padded copy, and use a cheap exponential."""
    hops = theory.hops
    random = fusion_barrier(lambda: bond_sequences(key, phi.shape))
    padded = fusion_barrier(lambda: jnp.pad(phi, (0, theory.reach), mode="wrap"))

    def bonds_of(index: int, link: Link) -> Array:
        corner = [link.length if axis == link.axis else 0 for axis in range(phi.ndim)]
        ahead = jax.lax.slice(padded, corner, np.add(corner, phi.shape).tolist())
        cost_in_bits = (4 / math.log(2) * hops[link.length] * (phi * ahead)).astype(jnp.float32)
        chance_to_break = elementary.exp2(-jnp.clip(cost_in_bits, 0, _CERTAIN_BOND))
        return bond_coins(random, index, phi.shape) > chance_to_break

    links = links_of(phi.ndim, hops)
    return fusion_barrier(lambda: [bonds_of(index, link) for index, link in enumerate(links)])


def flip_clusters(keys: PRNGKeyArray, phis: Fields, theory: Action) -> Fields:
    """Keep Threefry out of the loop over the sites, and that loop out of what follows."""
    if theory.field.components > 1:
        return _reflect_clusters(keys, phis, theory)
    labels = find_clusters(keys, phis, theory)

    def flip(key: PRNGKeyArray, phi: Field, labels: Labels) -> Field:
        random = fusion_barrier(lambda: flip_sequence(key))
        return flip_by_heat_bath(random, phi, theory.random_direction(key), labels, theory)

    return fusion_barrier(lambda: jax.vmap(flip)(keys, phis, labels))


def _reflect_clusters(keys: PRNGKeyArray, phis: Fields, theory: Action) -> Fields:
    """Project each vector once, and use that for the bonds and for the reflection."""
    directions = fusion_barrier(lambda: draw_directions(keys, theory)).astype(phis.dtype)
    projections = fusion_barrier(lambda: jax.vmap(theory.field.project)(directions, phis))
    labels = find_clusters(keys, projections, theory)
    random = fusion_barrier(lambda: jax.vmap(flip_sequence)(keys))

    def changes() -> Array:
        flips = jax.vmap(choose_flips, (0, 0, 0, 0, None))(random, phis, directions, labels, theory)
        return jnp.where(flips, 2 * projections, 0).reshape(len(phis), -1, 1)

    change = fusion_barrier(changes)
    return fusion_barrier(lambda: phis - (change * directions[:, None]).reshape(phis.shape))
