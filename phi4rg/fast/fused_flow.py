"""A coupling layer as one loop over the sites, for small networks on a CPU.

There, one matrix product after another is bound by memory. Here each site's network and spline are
written out, and so stay in registers. The result has no derivatives.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from phi4rg.fast import elementary
from phi4rg.fast.cells import Cells, from_cells
from phi4rg.fast.channel_loop import Channels, update_channels
from phi4rg.fast.compiler import fusion_barrier, on_cpu
from phi4rg.fast.fused_vector_flow import draw_vector_psi
from phi4rg.fast.latent import draw_latent_cells
from phi4rg.fast.layout import take
from phi4rg.flow.architecture import LARGEST_LOG, SPLINE_BOUND, Architecture, parameter_mirror
from phi4rg.flow.conditional import ConditionalFlow
from phi4rg.flow.upscaler import Upscaler
from phi4rg.lattice.fields import Fields, PerField

_MOST_WEIGHTS = 2500  # more leave the first cache, and take long to compile
_LOG2_E = 1 / math.log(2)
_TERMS_PER_PACKED_WEIGHT = 4


def can_fuse(architecture: Architecture) -> bool:
    """Whether a flow of this shape can be fused here, and gains by it."""
    width = architecture.width
    outputs = len(parameter_mirror(architecture.bins))
    weights = width * (architecture.taps + (architecture.depth - 1) * width + outputs)
    return on_cpu() and width % 2 == 0 and weights <= _MOST_WEIGHTS


def draw_psi(keys: PRNGKeyArray, flow: Upscaler, coarse: Fields) -> tuple[Fields, PerField]:
    """Draw the noise and run the fused layers, all in the layout of cells."""
    if type(flow) is not ConditionalFlow:  # a subclass may have changed the map
        return NotImplemented
    if coarse.dtype != jnp.float32 or not can_fuse(flow.architecture):
        return NotImplemented
    flow.check(coarse)
    if flow.architecture.components > 1:
        return draw_vector_psi(keys, flow, coarse)
    latent, log_prior = draw_latent_cells(keys, coarse)
    psi, log_det = _run_layers(flow, latent)
    return fusion_barrier(lambda: from_cells(psi)), log_prior - log_det


# phi -> -phi never mixes even combinations of channels with odd ones. In that basis half of the
# weights vanish, and the others are "packed" into one vector.


class _Bases(NamedTuple):
    """Rows of 0, 1 and -1 that span the combinations of channels which are even, and odd."""

    even: np.ndarray
    odd: np.ndarray


def _bases_of(mirror: np.ndarray) -> _Bases:
    first_of_pair = np.abs(mirror).argmax(1) >= np.arange(len(mirror))
    spans = (np.sign(np.eye(len(mirror)) + sign * mirror)[first_of_pair] for sign in (1, -1))
    return _Bases(*(span[span.any(1)].astype(np.float32) for span in spans))


def _layer_bases(architecture: Architecture) -> list[_Bases]:
    """Return the bases of the input, of each hidden layer and of the output."""
    hidden = [np.eye(architecture.width)[::-1]] * architecture.depth
    mirrors = (-np.eye(architecture.taps), *hidden, parameter_mirror(architecture.bins))
    return [_bases_of(mirror) for mirror in mirrors]


@functools.cache
def _packing(architecture: Architecture) -> tuple[np.ndarray, np.ndarray]:
    """Return which raw weights make up each packed one, and their factors, as (term, packed).

    Hidden channels are halved, which shortens the activation, and logarithms go to base 2.
    """
    averages = [
        [basis / np.abs(basis).sum(1, keepdims=True) for basis in bases]
        for bases in _layer_bases(architecture)
    ]
    output_scale = np.append(np.full(3 * architecture.bins + 2, _LOG2_E), 1)
    blocks = []
    for index, (inputs, outputs) in enumerate(itertools.pairwise(averages)):
        inputs = [basis * (2 if index > 0 else 1) for basis in inputs]
        scale = output_scale if index == architecture.depth else 0.5
        outputs = [basis * scale for basis in outputs]
        bias_block = outputs[0]  # a bias is even
        weight_block = np.vstack([np.kron(*pair) for pair in zip(outputs, inputs, strict=True)])
        blocks += [bias_block, weight_block]

    edges = np.cumsum([0, *(block.shape[1] for block in blocks)])
    block_diagonal = np.vstack(
        [
            np.pad(block, ((0, 0), (start, edges[-1] - stop)))
            for block, (start, stop) in zip(blocks, itertools.pairwise(edges), strict=True)
        ]
    )
    terms = np.argsort(block_diagonal == 0, 1, stable=True)[:, :_TERMS_PER_PACKED_WEIGHT]
    factors = np.take_along_axis(block_diagonal, terms, 1)
    return terms.T.astype(np.int32), factors.T.astype(np.float32)


def _packed_weights(flow: ConditionalFlow) -> Float[Array, "layer weight"]:
    pairs = zip(flow.networks.biases, flow.networks.weights, strict=True)
    parameters = itertools.chain.from_iterable(pairs)
    flattened = [parameter[...].reshape(parameter.shape[0], -1) for parameter in parameters]
    raw = fusion_barrier(lambda: jnp.concatenate(flattened, 1).T)
    terms = zip(*_packing(flow.architecture), strict=True)
    return functools.reduce(
        lax.add, (take(raw, rows) * factor[:, None] for rows, factor in terms)
    ).T


def _combine(basis: np.ndarray, channels: Channels) -> list[Array]:
    """Return basis @ channels, for a basis of 0, 1 and -1."""
    combined = []
    for signs in basis:
        pairs = zip(signs, channels, strict=True)
        terms = [channel if sign > 0 else -channel for sign, channel in pairs if sign]
        combined.append(functools.reduce(lax.add, terms))
    return combined


def _run_network(packed: Array, architecture: Architecture, taps: Channels) -> list[Array]:
    """Return what `conditioner.run_network` does, with the logarithms to base 2."""
    weights = iter(jnp.unstack(packed))

    def weighted_sum(channels: Channels, *bias: Array) -> Array:
        terms = [*bias, *(lax.mul(next(weights), channel) for channel in channels)]
        return functools.reduce(lax.add, terms)

    def activation(half: Array) -> Array:
        return half * lax.clamp(np.float32(0), half + 0.5, np.float32(1))

    channels = list(taps)
    for index, (inputs, outputs) in enumerate(itertools.pairwise(_layer_bases(architecture))):
        if index > 0:
            channels = [activation(channel) for channel in channels]
        even_inputs = _combine(inputs.even, channels)
        odd_inputs = _combine(inputs.odd, channels)
        biases = [next(weights) for _ in outputs.even]
        even_outputs = [weighted_sum(even_inputs, bias) for bias in biases]
        odd_outputs = [weighted_sum(odd_inputs) for _ in outputs.odd]
        channels = _combine(np.concatenate(outputs).T, even_outputs + odd_outputs)
    return channels


def _clipped_exp2(exponent: Array) -> Array:
    limit = np.float32(LARGEST_LOG * _LOG2_E)
    return elementary.exp2(lax.clamp(-limit, exponent, limit))


def _spline_then_affine(parameters: Channels, x: Array) -> Complex[Array, "..."]:
    """Return the new values, with their derivatives as imaginary parts: a loop writes one array.

    XLA ends a fused loop at a quotient that is used twice, so nothing is normalized early.
    """
    *logs, log_scale, shift = parameters
    bins = len(logs) // 3
    scale = _clipped_exp2(log_scale)
    widths = [_clipped_exp2(log) for log in logs[:bins]]
    heights = [_clipped_exp2(log) for log in logs[bins : 2 * bins]]
    log_slopes = logs[2 * bins :]
    zero = jnp.zeros_like(x)
    *left_edges, total_width = zero, *itertools.accumulate(widths)
    *lower_edges, total_height = zero, *itertools.accumulate(heights)

    inside = lax.clamp(np.float32(-SPLINE_BOUND), x, np.float32(SPLINE_BOUND))
    position = (inside / (2 * SPLINE_BOUND) + 0.5) * total_width
    chosen, *later_bins = zip(
        left_edges, lower_edges, widths, heights, log_slopes, log_slopes[1:], strict=False
    )
    for later in later_bins:
        is_reached = position >= later[0]
        chosen = tuple(lax.select(is_reached, *pair) for pair in zip(later, chosen, strict=True))
    x0, y0, width, height = chosen[:4]
    d0, d1 = map(_clipped_exp2, chosen[4:])

    # Within the bin t = a / width and 1 - t = b / width, and the mean slope is rise / run.
    a = position - x0
    rise = height * total_width
    run = width * total_height
    b = lax.max(width - a, zero)
    numerator = a * (rise * a + run * d0 * b)
    denominator = numerator + b * (rise * b + run * d1 * a)
    fraction = (y0 * denominator + height * numerator) / (total_height * denominator)
    y = fraction * (2 * SPLINE_BOUND) - SPLINE_BOUND
    y += (x - inside) * lax.select(x < 0, d0, d1)
    slope = (rise * width) ** 2 * (run * (d1 * a * a + d0 * b * b) + 2 * rise * a * b)
    return lax.complex(scale * y + shift, scale * slope / (run * denominator * denominator))


@functools.partial(jax.jit, static_argnums=1)
def _transform(packed: Array, architecture: Architecture, x: Array, taps: Channels) -> Array:
    return _spline_then_affine(_run_network(packed, architecture, taps), x)


def _run_layers(flow: ConditionalFlow, latent: Cells) -> tuple[Cells, PerField]:
    """Return `flow.forward` in the layout of cells."""

    def transform(packed: Array, x: Array, taps: Channels) -> tuple[Array, Array]:
        transformed = _transform(packed, flow.architecture, x, taps)
        stored = fusion_barrier(lambda: transformed)
        return fusion_barrier(lambda: stored.real), elementary.log(stored.imag)

    return update_channels(latent, flow.architecture, _packed_weights(flow), transform)
