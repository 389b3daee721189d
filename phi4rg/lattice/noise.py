"""Counter-based random numbers that fuse with the arithmetic that consumes them.

The generator is JAX's own, Threefry-2x32 with 20 rounds. On a CPU `jax.random` lowers it to a
loop that passes over memory five times; written out, it is one vectorized kernel. Taking key
and counter as arrays also lets each domain of a lattice draw its numbers in any memory layout.
"""

import functools
import math
import statistics
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from phi4rg.lattice import elementary
from phi4rg.lattice.fusion import apart

Words = UInt32[Array, "..."]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA
_IMPLEMENTATION = "threefry2x32"
_GOLDEN = 0x9E3779B9


def key_words(key: PRNGKeyArray) -> tuple[Words, Words]:
    """The two 32-bit halves of a key, or of each key in an array."""
    data = jax.random.key_data(key)
    return data[..., 0], data[..., -1]


@jax.jit
def _threefry(words: tuple[Words, Words], stream: Words, counter: Words) -> tuple[Words, Words]:
    schedule = (words[0], words[1], words[0] ^ words[1] ^ jnp.uint32(_PARITY))
    left, right = stream + schedule[0], counter + schedule[1]
    for group in range(5):
        for turn in _ROTATIONS[group % 2]:
            left = left + right
            right = ((right << turn) | (right >> (32 - turn))) ^ left
        left = left + schedule[(group + 1) % 3]
        right = right + schedule[(group + 2) % 3] + jnp.uint32(group + 1)
    return left, right


def bits(words: tuple[Words, Words], stream: Words | int, counter: Words) -> Words:
    """32 random bits for each (key, stream, counter); the arguments broadcast."""
    left, right = _threefry(words, jnp.asarray(stream, jnp.uint32), counter)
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
    return fold_each(fold_each(key[None], size), indices)


def fold_each(keys: PRNGKeyArray, data: Any) -> PRNGKeyArray:
    """`jax.random.fold_in` for a batch of keys, of data or of both; far quicker to compile."""
    typed, data = jnp.issubdtype(keys.dtype, jax.dtypes.prng_key), jnp.asarray(data, jnp.uint32)
    if not (typed and jax.random.key_impl(keys) == _IMPLEMENTATION):
        count = max(len(keys), data.size)
        keys = jnp.broadcast_to(keys, (count, *keys.shape[1:]))
        return jax.vmap(jax.random.fold_in)(keys, jnp.broadcast_to(data, (count,)))
    left, right = _threefry(key_words(keys), np.uint32(0), data)
    words = jnp.where(np.array([True, False]), left[:, None], right[:, None])
    return jax.random.wrap_key_data(apart(lambda: words), impl=_IMPLEMENTATION)


def _mixed(x: Words) -> Words:
    """The finalizer of MurmurHash3: a bijection in which each bit moves every other."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


class Streams(NamedTuple):
    """A short sequence of random numbers for each of many cells, at a sixth of Threefry's cost.

    Threefry gives each cell a `start`, and each (key, stream) an offset, which the cell's number
    turns into its `salt`. The two key a hash of the place in the sequence.
    """

    start: Words
    salt: Words

    @classmethod
    def of(cls, words: tuple[Words, Words], stream: Words | int, numbers: Words) -> "Streams":
        """The cells with these numbers, under keys that broadcast against them."""
        return cls(bits(words, stream, numbers + 1), bits(words, stream, jnp.uint32(0)) + numbers)

    def at(self, places: Words | np.ndarray) -> Words:
        """32 bits for each place and stream; the two broadcast."""
        return _mixed(_mixed(self.start + places * np.uint32(_GOLDEN)) + self.salt)

    def rows(self, places: range) -> Words:
        """The same as (place, *streams)."""
        return self.at(np.array(places, np.uint32).reshape(-1, *(1,) * self.start.ndim))

    def normal(self, count: int) -> Float[Array, "count *cells"]:
        """Standard normal numbers, by Box and Muller, from the first `count` / 2 places.

        A word and its multiple are one of 2^32 points that cover the unit square evenly.
        """
        words = apart(lambda: self.rows(range(-(-count // 2))))
        uniform = ((words >> 1) | 1).astype(jnp.int32).astype(jnp.float32) * 2.0**-31
        radius = jnp.sqrt(-2 * elementary.log(uniform))
        # The angle is a fraction of 2^32, so that a quarter turn wraps around by itself.
        quarters = np.array([0, 2**30], np.uint32).reshape(2, *(1,) * radius.ndim)
        angle = (words * np.uint32(_GOLDEN) + quarters).astype(jnp.int32).astype(jnp.float32)
        cosine = elementary.sin_pi(0.5 - jnp.abs(angle) * 2.0**-31)
        return (radius * cosine).reshape(-1, *radius.shape[1:])[:count]
