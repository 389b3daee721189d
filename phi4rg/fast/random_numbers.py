"""Random numbers that fuse with the arithmetic that consumes them."""

import functools
import math
import statistics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from phi4rg.fast import elementary
from phi4rg.fast.compiler import fusion_barrier
from phi4rg.lattice.random_numbers import (
    GENERATOR,
    GOLDEN_RATIO_BITS,
    RandomSequences,
    Words,
    key_words,
    threefry,
    to_uniform,
)


def fold_in_each(keys: PRNGKeyArray, data: Any) -> PRNGKeyArray:
    """Fold in with Threefry written out, which compiles far sooner than `jax.random`'s loop."""
    is_typed_key = jnp.issubdtype(keys.dtype, jax.dtypes.prng_key)
    if not (is_typed_key and jax.random.key_impl(keys) == GENERATOR):
        return NotImplemented
    data = jnp.asarray(data, jnp.uint32)
    left, right = threefry(key_words(keys), np.uint32(0), data)
    words = jnp.where(np.array([True, False]), left[:, None], right[:, None])
    return jax.random.wrap_key_data(fusion_barrier(lambda: words), impl=GENERATOR)


@functools.cache
def _quantile_fit() -> np.polynomial.Polynomial:
    """Fit quantile(u) / (u - 1/2) by a polynomial in t = sqrt(6 - log(4 u (1 - u)))."""
    minus_log = np.linspace(1e-3, 3.92, 400) ** 2  # covers every u that `to_uniform` returns
    from_half = np.sqrt(-np.expm1(-minus_log)) / 2
    ratio = np.array([statistics.NormalDist().inv_cdf(0.5 + u) / u for u in from_half])
    return np.polynomial.Polynomial.fit(np.sqrt(6 + minus_log), ratio, 11)


def to_normal(bits: Words) -> Float[Array, "..."]:
    """Invert the distribution function with one polynomial, at a third of `erf_inv`'s cost."""
    u = to_uniform(bits)
    fit = _quantile_fit()
    offset, scale = map(float, fit.mapparms())
    t = offset + scale * jnp.sqrt(6 - jnp.log(4 * u * (1 - u)))
    ratio = jnp.zeros_like(t)
    for coefficient in fit.coef[::-1]:
        ratio = ratio * t + float(coefficient)
    return ratio * (u - 0.5)


def box_muller(sequences: RandomSequences, count: int) -> Float[Array, "count *owners"]:
    """Draw with cheap elementary functions, and with the sine as a shifted cosine."""
    bits = fusion_barrier(lambda: sequences.bits_in(range(math.ceil(count / 2))))
    fraction = ((bits >> 1) | 1).astype(jnp.int32).astype(jnp.float32) * 2.0**-31
    radius = jnp.sqrt(-2 * elementary.log(fraction))
    # The angle is a fraction of 2^32, so adding a quarter turn wraps around by itself.
    phases = np.array([0, 2**30], np.uint32).reshape(2, *(1,) * radius.ndim)
    angle = (bits * np.uint32(GOLDEN_RATIO_BITS) + phases).astype(jnp.int32).astype(jnp.float32)
    cosine = elementary.sin_pi(0.5 - jnp.abs(angle) * 2.0**-31)
    return (radius * cosine).reshape(-1, *radius.shape[1:])[:count]
