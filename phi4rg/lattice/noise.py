"""Counter-based random numbers that fuse with the arithmetic that consumes them.

The generator is JAX's own, Threefry-2x32 with 20 rounds. On a CPU `jax.random` lowers it to a
loop that passes over memory five times; written out, it is one vectorized kernel. Taking key
and counter as arrays also lets each domain of a lattice draw its numbers in any memory layout.
"""

import functools
import math
import statistics

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

Words = UInt32[Array, "..."]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


def key_words(key: PRNGKeyArray) -> tuple[Words, Words]:
    """The two 32-bit halves of a key, or of each key in an array."""
    data = jax.random.key_data(key)
    return data[..., 0], data[..., -1]


def bits(words: tuple[Words, Words], stream: Words | int, counter: Words) -> Words:
    """32 random bits for each (key, stream, counter); the arguments broadcast."""
    schedule = (words[0], words[1], words[0] ^ words[1] ^ jnp.uint32(_PARITY))
    left, right = jnp.asarray(stream, jnp.uint32) + schedule[0], counter + schedule[1]
    for group in range(5):
        for turn in _ROTATIONS[group % 2]:
            left = left + right
            right = ((right << turn) | (right >> (32 - turn))) ^ left
        left = left + schedule[(group + 1) % 3]
        right = right + schedule[(group + 2) % 3] + jnp.uint32(group + 1)
    return left ^ right


def counters(shape: tuple[int, ...]) -> Words:
    """0, 1, 2, ... in an array of this shape."""
    return jax.lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)


def to_uniform(random: Words) -> Float[Array, "..."]:
    """Uniform on the open interval (0, 1), symmetric about 1/2."""
    return ((random >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


@functools.cache
def _quantile_fit() -> np.polynomial.Polynomial:
    """quantile(u) / (u - 1/2) as a polynomial in t = sqrt(6 - log(4 u (1 - u))).

    One branch covers every u that `to_uniform` returns, at a third of the cost of `erf_inv`.
    """
    depth = np.linspace(1e-3, 3.92, 400) ** 2
    half = np.sqrt(-np.expm1(-depth)) / 2
    ratio = np.array([statistics.NormalDist().inv_cdf(0.5 + h) / h for h in half])
    return np.polynomial.Polynomial.fit(np.sqrt(6 + depth), ratio, 11)


def to_normal(random: Words) -> Float[Array, "..."]:
    """Standard normal, by the inverse of the distribution function."""
    u = to_uniform(random)
    fit = _quantile_fit()
    offset, scale = (float(c) for c in fit.mapparms())
    t = offset + scale * jnp.sqrt(6 - jnp.log(4 * u * (1 - u)))
    ratio = jnp.zeros_like(t)
    for coefficient in fit.coef[::-1]:
        ratio = ratio * t + float(coefficient)
    return ratio * (u - 0.5)


def uniform(key: PRNGKeyArray, stream: int, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Uniform numbers; each `stream` of one key is independent of the others."""
    return to_uniform(bits(key_words(key), stream, counters(shape)))


def normal(key: PRNGKeyArray, stream: int, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Normal numbers; each `stream` of one key is independent of the others."""
    return to_normal(bits(key_words(key), stream, counters(shape)))


@jax.jit
def keys_for(key: PRNGKeyArray, size: int, indices: Int[Array | np.ndarray, " n"]) -> PRNGKeyArray:
    """The key of each configuration at one level, whatever batch or device it falls in."""
    return jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(key, size), indices)


def fold_each(keys: PRNGKeyArray, data: Int[Array, ""] | int) -> PRNGKeyArray:
    """`jax.random.fold_in` for each key of a batch."""
    return jax.vmap(jax.random.fold_in, (0, None))(keys, data)
