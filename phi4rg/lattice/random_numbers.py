"""Counter-based random numbers: each one is a function of a key and of where it is used.

A configuration's random numbers therefore do not depend on its batch, its device or its memory
layout. The generator is JAX's own, Threefry-2x32. It is written out here because `jax.random` does
not let a caller choose both words of the counter.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from phi4rg.lattice.fields import Shape
from phi4rg.switch import replaceable

Words = UInt32[Array, "..."]
KeyWords = tuple[Words, Words]

GENERATOR = "threefry2x32"
GOLDEN_RATIO_BITS = 0x9E3779B9  # 2^32 / golden ratio: its multiples spread most evenly
# The constants of Threefry-2x32 (Salmon, Moraes, Dror and Shaw, SC 2011).
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_SCHEDULE_PARITY = 0x1BD11BDA


def key_of_seed(seed: int) -> PRNGKeyArray:
    """Return the key of a seed, whatever generator JAX has been told to prefer."""
    return jax.random.key(np.uint32(seed), impl=GENERATOR)


def key_words(key: PRNGKeyArray) -> KeyWords:
    """Return the two 32-bit halves of a key, or of each key in an array."""
    data = jax.random.key_data(key)
    return data[..., 0], data[..., -1]


@replaceable
def fold_in_each(keys: PRNGKeyArray, data: Any) -> PRNGKeyArray:
    """Apply `jax.random.fold_in` to a batch of keys, a batch of integers, or both."""
    data = jnp.asarray(data, jnp.uint32)
    count = max(len(keys), data.size)
    keys = jnp.broadcast_to(keys, (count, *keys.shape[1:]))
    return jax.vmap(jax.random.fold_in)(keys, jnp.broadcast_to(data, (count,)))


@jax.jit
def configuration_keys(
    key: PRNGKeyArray, size: int, indices: Int[Array | np.ndarray, " n"]
) -> PRNGKeyArray:
    """Return the keys of the configurations with these indices, on the lattice of this size."""
    return fold_in_each(fold_in_each(key[None], size), indices)


# The checksum of a user's sampler includes this function's name, so released runs depend on it.
@jax.jit
def _threefry(words: KeyWords, first: Words, second: Words) -> tuple[Words, Words]:
    """Encrypt the counter (first, second) under a key, in 20 rounds."""
    schedule = (words[0], words[1], words[0] ^ words[1] ^ jnp.uint32(_KEY_SCHEDULE_PARITY))
    left = first + schedule[0]
    right = second + schedule[1]
    for group in range(5):
        for rotation in _ROTATIONS[group % 2]:
            left = left + right
            right = ((right << rotation) | (right >> (32 - rotation))) ^ left
        left = left + schedule[(group + 1) % 3]
        right = right + schedule[(group + 2) % 3] + jnp.uint32(group + 1)
    return left, right


threefry = _threefry


def random_bits(words: KeyWords, draw: Words | int, counter: Words) -> Words:
    """Return 32 random bits for each (key, draw, counter). The arguments broadcast.

    Different values of `draw` give independent numbers from one key.
    """
    left, right = threefry(words, jnp.asarray(draw, jnp.uint32), counter)
    return left ^ right


def counters(shape: Shape) -> Words:
    """Return 0, 1, 2, ... in an array of this shape."""
    return jax.lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)


def to_uniform(bits: Words) -> Float[Array, "..."]:
    """Turn random bits into uniform numbers on the open interval (0, 1), symmetric about 1/2."""
    return ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


@replaceable
def to_normal(bits: Words) -> Float[Array, "..."]:
    """Turn random bits into standard normal numbers, by inverting the distribution function."""
    return jax.scipy.special.ndtri(to_uniform(bits))


def uniform(key: PRNGKeyArray, draw: int, shape: Shape) -> Float[Array, "..."]:
    """Draw uniform numbers. Each `draw` of one key is independent of the others."""
    return to_uniform(random_bits(key_words(key), draw, counters(shape)))


def normal(key: PRNGKeyArray, draw: int, shape: Shape) -> Float[Array, "..."]:
    """Draw standard normal numbers. Each `draw` of one key is independent of the others."""
    return to_normal(random_bits(key_words(key), draw, counters(shape)))


def _murmur_mix(bits: Words) -> Words:
    """Apply the finalizer of MurmurHash3, a bijection in which each bit moves every other."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


class RandomSequences(NamedTuple):
    """A short sequence of random numbers for each of many owners, such as the domains of DD-HMC.

    Threefry gives each owner two words, `start` and `salt`. They key a hash of the position in
    the sequence, which costs a sixth of what Threefry does.
    """

    start: Words
    salt: Words

    @classmethod
    def of(cls, words: KeyWords, draw: Words | int, owners: Words) -> "RandomSequences":
        """Make the sequences of the owners with these numbers. The keys broadcast against them."""
        start = random_bits(words, draw, owners + 1)
        salt = random_bits(words, draw, jnp.uint32(0)) + owners
        return cls(start, salt)

    def bits_at(self, positions: Words | np.ndarray) -> Words:
        """Return 32 bits for each position and owner. The two broadcast."""
        hashed = _murmur_mix(self.start + positions * np.uint32(GOLDEN_RATIO_BITS))
        return _murmur_mix(hashed + self.salt)

    def bits_in(self, positions: range) -> Words:
        """Return the bits at a range of positions, with shape (position, *owners)."""
        owner_axes = (1,) * self.start.ndim
        return self.bits_at(np.array(positions, np.uint32).reshape(-1, *owner_axes))


@replaceable
def box_muller(sequences: RandomSequences, count: int) -> Float[Array, "count *owners"]:
    """Draw `count` standard normal numbers for each owner, from its first count / 2 positions.

    One word gives a pair of numbers. The word sets the radius and its multiple by the golden ratio
    sets the angle, which makes 2^32 points that cover the unit square evenly.
    """
    bits = sequences.bits_in(range(math.ceil(count / 2)))
    fraction = ((bits >> 1) | 1).astype(jnp.float32) * 2.0**-31
    radius = jnp.sqrt(-2 * jnp.log(fraction))
    turns = (bits * np.uint32(GOLDEN_RATIO_BITS)).astype(jnp.int32).astype(jnp.float32) * 2.0**-32
    angle = 2 * jnp.pi * turns
    return jnp.concatenate([radius * jnp.cos(angle), -radius * jnp.sin(angle)])[:count]
