"""The coupling layers for several components, as a few loops over the sites on a CPU.

Each site's networks are written out, and so stay in registers. A loop writes one array, so a pair
of results leaves it as a complex number.
"""

import functools
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from phi4rg.fast import elementary
from phi4rg.fast.cells import from_cells
from phi4rg.fast.channel_loop import Channels, update_channels
from phi4rg.fast.compiler import fusion_barrier
from phi4rg.fast.latent import draw_latent_cells
from phi4rg.flow.architecture import LARGEST_LOG, Architecture
from phi4rg.flow.conditional import ConditionalFlow, keys_of_components
from phi4rg.flow.conditioner import hard_swish
from phi4rg.flow.vector_conditioner import (
    COMBINATIONS,
    LARGEST_BEND,
    LENGTH_PARAMETERS,
    PAIRS,
    SMALLEST_SQUARE,
)
from phi4rg.lattice.fields import Fields, PerField, RealVector

_LOG2_E = 1 / math.log(2)
_LARGEST_EXPONENT = np.float32(120)  # within the range of `elementary.exp2`


def draw_vector_psi(
    keys: PRNGKeyArray, flow: ConditionalFlow, coarse: Fields
) -> tuple[Fields, PerField]:
    """Return `flow.upscale`, with everything in the layout of cells."""
    architecture = flow.architecture
    components = architecture.components
    keys = keys_of_components(keys, components).reshape(len(coarse), components, *keys.shape[1:])
    latent, log_priors = jax.vmap(draw_latent_cells, (1, -1))(keys, coarse)
    transform = functools.partial(_transform, architecture)
    psi, log_det = update_channels(latent, architecture, _packed_weights(flow), transform)
    scalars = fusion_barrier(lambda: jax.vmap(from_cells)(psi))
    return fusion_barrier(lambda: jnp.moveaxis(scalars, 0, -1)), log_priors.sum(0) - log_det


def _packed_weights(flow: ConditionalFlow) -> Float[Array, "layer weight"]:
    """List the mixing, and then each network: for each channel its bias, and then its weights."""
    mixing, *networks = flow.networks.layers()
    dense_layers = [layer for network in networks for layer in network]
    parts = [
        mixing,
        *(jnp.concatenate([bias[..., None], weight], -1) for weight, bias in dense_layers),
    ]
    return jnp.concatenate([part.reshape(len(part), -1) for part in parts], 1)


def _weighted_sum(weights: Iterator[Array], channels: Channels, *bias: Array) -> Array:
    return functools.reduce(jnp.add, [*bias, *(next(weights) * channel for channel in channels)])


def _run_network(weights: Iterator[Array], channels: Channels, sizes: list[int]) -> Channels:
    """Return what `conditioner.run_network` does, for layers with these numbers of outputs."""
    for index, size in enumerate(sizes):
        inputs = [hard_swish(channel) for channel in channels] if index > 0 else channels
        channels = [_weighted_sum(weights, inputs, next(weights)) for _ in range(size)]
    return channels


def _exp(exponent: Array) -> Array:
    return elementary.exp2(lax.clamp(-_LARGEST_EXPONENT, exponent * _LOG2_E, _LARGEST_EXPONENT))


def _stretch(parameters: Channels, square: Array, components: int) -> Complex[Array, "..."]:
    """Return the factor of a `Hyperbola` on each vector, with log |det| as the imaginary part."""
    offset, log_scale, bend, centre = parameters
    log_scale = jnp.clip(log_scale, -LARGEST_LOG, LARGEST_LOG)
    bend = LARGEST_BEND * bend * lax.rsqrt(1 + bend**2)
    before = elementary.log(square)
    s = before - centre
    inverse_root = lax.rsqrt(s**2 + 1)
    after = offset + _exp(log_scale) * (s + bend * (s**2 + 1) * inverse_root)
    log_factor = (after - before) / 2
    log_slope = log_scale + elementary.log(1 + bend * s * inverse_root)
    return lax.complex(_exp(log_factor), log_slope + components * log_factor)


def _transform(
    architecture: Architecture, packed: Array, x: Array, taps: Channels
) -> tuple[Array, Array]:
    """Return what `ShiftThenStretch.forward_and_log_det` does."""
    weights = iter(jnp.unstack(packed))
    hidden = [architecture.width] * architecture.depth
    dot = RealVector(architecture.components, axis=0).dot

    def stored(array: Array) -> Array:
        return fusion_barrier(lambda: array)

    u = [stored(_weighted_sum(weights, taps)) for _ in range(COMBINATIONS)]
    products = [stored(dot(u[first], u[second])) for first, second in PAIRS]
    coefficients = map(stored, _run_network(weights, products, [*hidden, COMBINATIONS]))
    y = stored(x + sum(a_k * u_k for a_k, u_k in zip(coefficients, u, strict=True)))
    square = stored(dot(y, y) + SMALLEST_SQUARE)
    alignments = [stored(dot(u_k, y) * lax.rsqrt(square)) for u_k in u]
    parameters = _run_network(weights, [*products, *alignments], [*hidden, LENGTH_PARAMETERS])
    stretch = stored(_stretch(parameters, square, architecture.components))
    return stored(stored(stretch.real) * y), stretch.imag
