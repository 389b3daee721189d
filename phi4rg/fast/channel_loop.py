"""Running a flow in the layout of cells, one channel at a time. The result has no derivatives."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from phi4rg.fast.cells import Cells, stencils, sum_per_field
from phi4rg.fast.compiler import fusion_barrier
from phi4rg.flow.architecture import Architecture
from phi4rg.lattice.fields import PerField

Channels = Sequence[Array]  # one array of sites for each channel
# `transform(weights, x, taps)` returns the new values of a channel, and log |det| at each site.
Transform = Callable[[Array, Array, Channels], tuple[Array, Array]]


def update_channels(
    latent: Cells,
    architecture: Architecture,
    weights: Float[Array, "layer weight"],
    transform: Transform,
) -> tuple[Cells, PerField]:
    """Return `flow.forward`. Any components come before the channels, in `latent` and in x."""
    site_shape = architecture.field.site_shape
    channel_axis = len(site_shape)
    channel_count, *across, last, n = latent.shape[channel_axis:]
    targets, taps, halo = stencils(architecture.order, architecture.taps)

    # The batch is folded into the last lattice axis, to make the loops long.
    sites = (1, *across, last * n)
    window = (*site_shape, *sites)
    margins = [*[0] * (1 + channel_axis), *[halo] * len(across), halo * n]
    no_offset = np.full((*targets.shape, architecture.dim), halo)
    target_corners = np.concatenate([targets[..., None], no_offset], -1)
    corners = np.concatenate([target_corners[:, :, None], taps], 2)
    corners = corners.reshape(targets.size, -1, 1 + architecture.dim)
    corners[..., -1] *= n
    first_component = [np.uint32(0)] * channel_axis

    def with_halo(channels: Array) -> Array:
        return jnp.pad(channels, [(margin, margin) for margin in margins], mode="wrap")

    def update_channel(state: tuple[Array, Array], inputs: tuple) -> tuple[Any, None]:
        cells, log_det = state
        packed, corners = fusion_barrier(lambda: inputs)
        starts = [jnp.unstack(corner) for corner in jnp.unstack(corners)]
        x, *taps = (
            lax.dynamic_slice(
                cells, [*first_component, *start], window, allow_negative_indices=False
            )
            for start in starts
        )
        values, log_slope = transform(packed, x, taps)
        cells = lax.dynamic_update_index_in_dim(
            cells, with_halo(values), starts[0][0], channel_axis
        )
        return (cells, log_det + log_slope), None

    folded = latent.reshape(*site_shape, channel_count, *sites[1:])
    start = with_halo(folded), jnp.zeros(sites, latent.dtype)
    by_channel = (jnp.repeat(weights, targets.shape[1], 0), corners.astype(np.uint32))
    (cells, log_det), _ = lax.scan(update_channel, start, by_channel)
    inside = tuple(slice(margin, -margin or None) for margin in margins)
    return cells[inside].reshape(latent.shape), sum_per_field(log_det, n)
