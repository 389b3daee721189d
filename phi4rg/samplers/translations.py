"""Translating and reflecting the fields of a batch, which changes no action."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from phi4rg.lattice import random_numbers
from phi4rg.lattice.fields import Field, Fields, Shape
from phi4rg.switch import replaceable

Offsets = Int[Array, "n dim"]


def random_offsets(keys: PRNGKeyArray, shape: Shape) -> Offsets:
    """Draw a random site of a lattice with this shape, for each key."""
    fractions = jax.vmap(lambda key: random_numbers.uniform(key, 0, (len(shape),)))(keys)
    return (fractions * jnp.asarray(shape, fractions.dtype)).astype(jnp.int32)


@replaceable
def reflect(per_site: Array) -> Array:
    """Reflect each lattice of a batch (n, L, ..., L, T) through its centre."""
    return jnp.flip(per_site, tuple(range(1, per_site.ndim)))


@replaceable
def translate(phis: Fields, offsets: Offsets) -> Fields:
    """Return phi(x - offset) for each field of a batch (n, L, ..., L, T)."""

    def translate_one(phi: Field, offset: Int[Array, " dim"]) -> Field:
        for axis in range(phi.ndim):
            phi = jnp.roll(phi, offset[axis], axis)
        return phi

    return jax.vmap(translate_one)(phis, offsets)
