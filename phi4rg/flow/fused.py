"""A coupling as one loop over the sites, for small networks on a CPU.

There a layer at a time is bound by memory. Here each site's network and spline are written out, and
so stay in registers. The map is that of `condition` and `spline_then_affine`, without derivatives.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from phi4rg.flow.architecture import BOUND, LARGEST_LOG, Architecture, parameter_mirror
from phi4rg.flow.conditional import ConditionalFlow
from phi4rg.flow.stencils import Cells, per_field, stencils
from phi4rg.lattice import elementary
from phi4rg.lattice.fusion import apart, on_cpu
from phi4rg.lattice.geometry import take

Rows = Sequence[Array]

_MOST_WEIGHTS = 2500  # more leave the first cache, and take long to compile
_BITS = 1 / math.log(2)


def suits(a: Architecture) -> bool:
    """Whether this flow can be fused, and gains by it."""
    weights = a.width * (a.taps + (a.depth - 1) * a.width + len(parameter_mirror(a.bins)))
    return on_cpu() and a.width % 2 == 0 and weights <= _MOST_WEIGHTS


def _bases(mirror: np.ndarray) -> list[np.ndarray]:
    """Rows of 0, 1 and -1 that span what a signed permutation keeps, and what it flips."""
    first = np.abs(mirror).argmax(1) >= np.arange(len(mirror))
    spans = (np.sign(np.eye(len(mirror)) + sign * mirror)[first] for sign in (1, -1))
    return [span[span.any(1)].astype(np.float32) for span in spans]


def _all_bases(a: Architecture) -> list[list[np.ndarray]]:
    hidden = [np.eye(a.width)[::-1]] * a.depth
    return [_bases(x) for x in (-np.eye(a.taps), *hidden, parameter_mirror(a.bins))]


@functools.cache
def _packing(a: Architecture) -> tuple[np.ndarray, np.ndarray]:
    """(term, packed weight): which of a coupling's biases and weights to add, and their factors."""
    means = [[x / np.abs(x).sum(1, keepdims=True) for x in own] for own in _all_bases(a)]
    blocks, last = [], np.append(np.full(3 * a.bins + 2, _BITS), 1)
    for index, (before, after) in enumerate(itertools.pairwise(means)):
        after = [x * (last if index == a.depth else 0.5) for x in after]
        pairs = zip(after, before, strict=True)
        blocks += [after[0], np.vstack([np.kron(x, y * (2 if index else 1)) for x, y in pairs])]
    starts = np.cumsum([0, *(block.shape[1] for block in blocks)])
    placed = zip(blocks, itertools.pairwise(starts), strict=True)
    matrix = np.vstack([np.pad(x, ((0, 0), (i, starts[-1] - j))) for x, (i, j) in placed])
    terms = np.argsort(matrix == 0, 1, stable=True)[:, :4]
    return terms.T.astype(np.int32), np.take_along_axis(matrix, terms, 1).T.astype(np.float32)


def _packed(flow: ConditionalFlow) -> Float[Array, "coupling weight"]:
    """The weights between even channels and between odd ones, which Z2 never mixes: half of all.

    Hidden channels are halved, which shortens the activation, and logarithms are to base 2.
    """
    layers = zip(flow.networks.biases, flow.networks.weights, strict=True)
    parts = [x[...].reshape(x.shape[0], -1) for layer in layers for x in layer]
    raw = apart(lambda: jnp.concatenate(parts, 1).T)
    terms = zip(*_packing(flow.architecture), strict=True)
    return functools.reduce(lax.add, (take(raw, own) * x[:, None] for own, x in terms)).T


def _combined(basis: np.ndarray, rows: Rows) -> list[Array]:
    """`basis @ rows`, for entries of 0, 1 and -1."""
    terms = ([x if c > 0 else -x for c, x in zip(own, rows, strict=True) if c] for own in basis)
    return [functools.reduce(lax.add, own) for own in terms]


def _network(weights: Array, a: Architecture, taps: Rows) -> list[Array]:
    numbers, bases = iter(jnp.unstack(weights)), _all_bases(a)

    def dot(rows: Rows, *bias: Array) -> Array:
        terms = [*bias, *(lax.mul(next(numbers), x) for x in rows)]
        return functools.reduce(lax.add, terms)

    x = list(taps)
    for index, (before, after) in enumerate(itertools.pairwise(bases)):
        if index:
            x = [u * lax.clamp(np.float32(0), u + 0.5, np.float32(1)) for u in x]
        even, odd = (_combined(basis, x) for basis in before)
        biases = [next(numbers) for _ in after[0]]
        parts = [dot(even, bias) for bias in biases] + [dot(odd) for _ in after[1]]
        x = _combined(np.concatenate(after).T, parts)
    return x


def _spline_then_affine(parameters: Rows, x: Array) -> Complex[Array, "..."]:
    """XLA ends a fused loop at a quotient that is used twice, so nothing is normalized early."""

    def exp(bits: Array) -> Array:
        limit = np.float32(LARGEST_LOG * _BITS)
        return elementary.exp2(lax.clamp(-limit, bits, limit))

    *logs, log_scale, shift = parameters
    bins, scale = len(logs) // 3, exp(log_scale)
    widths, heights = ([exp(bits) for bits in logs[k : k + bins]] for k in (0, bins))
    zero = jnp.zeros_like(x)
    (*left, W), (*below, H) = ([zero, *itertools.accumulate(own)] for own in (widths, heights))
    inside = lax.clamp(np.float32(-BOUND), x, np.float32(BOUND))
    place = (inside / (2 * BOUND) + 0.5) * W
    found, *further = zip(
        left, below, widths, heights, logs[2 * bins :], logs[2 * bins + 1 :], strict=False
    )
    for own in further:
        beyond = place >= own[0]
        found = tuple(lax.select(beyond, a, b) for a, b in zip(own, found, strict=True))
    (x0, y0, w, h), (d0, d1) = found[:4], map(exp, found[4:])
    # In the bin t = a / w and 1 - t = b / w, and the mean slope is up / along.
    a, up, along = place - x0, h * W, w * H
    b = lax.max(w - a, zero)
    lower = a * (up * a + along * d0 * b)
    whole = lower + b * (up * b + along * d1 * a)
    y = (y0 * whole + h * lower) / (H * whole) * (2 * BOUND) - BOUND
    y += (x - inside) * lax.select(x < 0, d0, d1)
    slope = (up * w) ** 2 * (along * (d1 * a * a + d0 * b * b) + 2 * up * a * b)
    return lax.complex(scale * y + shift, scale * slope / (along * whole * whole))


@functools.partial(jax.jit, static_argnums=1)
def _transform(weights: Array, a: Architecture, x: Array, taps: Rows) -> Complex[Array, "..."]:
    """The new values, with their derivatives as imaginary parts: a loop writes only one array."""
    return _spline_then_affine(_network(weights, a, taps), x)


def forward(flow: ConditionalFlow, latent: Cells) -> tuple[Cells, Float[Array, " n"]]:
    """`flow.forward` in the layout of cells, one channel at a time."""
    a, (channels, *across, last, n) = flow.architecture, latent.shape
    targets, taps, halo = stencils(a.order, a.taps)
    # The batch is folded into the last lattice axis, to make the loops long.
    window, margins = (1, *across, last * n), [0, *[halo] * len(across), halo * n]
    own = np.concatenate([targets[..., None], np.full((*targets.shape, a.dim), halo)], -1)
    corners = np.concatenate([own[:, :, None], taps], 2).reshape(targets.size, -1, 1 + a.dim)
    corners[..., -1] *= n
    weights = jnp.repeat(_packed(flow), targets.shape[1], 0)

    def wrap(x: Array) -> Array:
        return jnp.pad(x, [(margin, margin) for margin in margins], mode="wrap")

    def update(state: tuple[Array, Array], step: tuple) -> tuple[Any, None]:
        (cells, log_det), (weights, corners) = state, apart(lambda: step)
        starts = [jnp.unstack(corner) for corner in jnp.unstack(corners)]
        x, *taps = (
            lax.dynamic_slice(cells, s, window, allow_negative_indices=False) for s in starts
        )
        moved = _transform(weights, a, x, taps)
        moved = apart(lambda: moved)
        channel = wrap(apart(lambda: moved.real))
        cells = lax.dynamic_update_index_in_dim(cells, channel, starts[0][0], 0)
        return (cells, log_det + elementary.log(moved.imag)), None

    start = wrap(latent.reshape(channels, *window[1:])), jnp.zeros(window, latent.dtype)
    (cells, log_det), _ = lax.scan(update, start, (weights, corners.astype(np.uint32)))
    inside = (slice(margin, -margin or None) for margin in margins)
    return cells[tuple(inside)].reshape(latent.shape), per_field(log_det, n)
