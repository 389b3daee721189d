"""The flow in the layout of cells, with derivatives. Its layers share one compiled loop."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from phi4rg.fast.cells import (
    Cells,
    add_halo,
    channels_by_component,
    fields_of_channels,
    remove_halo,
    stencils,
)
from phi4rg.fast.compiler import on_cpu
from phi4rg.fast.layout import largest_divisor
from phi4rg.fast.spline import spline_then_affine
from phi4rg.flow.checkerboards import CELL
from phi4rg.flow.conditional import ConditionalFlow
from phi4rg.flow.conditioner import Layer, run_network
from phi4rg.flow.vector_conditioner import VectorLayer
from phi4rg.flow.vector_coupling import ShiftThenStretch
from phi4rg.lattice.fields import Fields, PerField

_CPU_CHUNK_SITES = 2048
_ACCELERATOR_CHUNK_SITES = 2**22


def latent_to_psi(flow: ConditionalFlow, latent: Fields) -> tuple[Fields, PerField]:
    """Run the layers forward, in chunks that stay in a CPU's cache."""
    chunk_sites = _CPU_CHUNK_SITES if on_cpu() else _ACCELERATOR_CHUNK_SITES
    return _run_layers(flow, latent, inverse=False, chunk_sites=chunk_sites)


def psi_to_latent(flow: ConditionalFlow, psi: Fields) -> tuple[Fields, PerField]:
    """Run the layers backward, in one piece: the batches of a training are small."""
    return _run_layers(flow, psi, inverse=True, chunk_sites=psi.size)


def _run_layers(
    flow: ConditionalFlow, fields: Fields, *, inverse: bool, chunk_sites: int
) -> tuple[Fields, PerField]:
    targets, taps, halo = stencils(flow.architecture.order, flow.architecture.taps)
    field = flow.architecture.field

    def run_layer(cells: Cells, layer: tuple[Any, Array, Array]) -> tuple[Cells, Array]:
        return _coupling_layer(cells, *layer, halo, inverse, chunk_sites)

    layers = (flow.networks.layers(), jnp.asarray(targets), jnp.asarray(taps))
    start = add_halo(channels_by_component(fields, field), halo)
    cells, log_dets = jax.lax.scan(run_layer, start, layers, reverse=inverse)
    return fields_of_channels(remove_halo(cells, halo), field), log_dets.sum(0)


def _site_map(network: list[Layer] | VectorLayer, neighbours: Array) -> Any:
    """Return the map of some sites, given their neighbours of shape (tap, component, site)."""
    if isinstance(network, VectorLayer):
        return ShiftThenStretch(network, neighbours)
    return spline_then_affine(run_network(network, neighbours[:, 0]))


def _coupling_layer(
    cells: Cells,
    network: list[Layer] | VectorLayer,
    targets: Array,
    taps: Array,
    halo: int,
    inverse: bool,
    chunk_sites: int,
) -> tuple[Cells, PerField]:
    """Apply one coupling layer to cells with a halo, a few rows of cells at a time."""
    dim = cells.ndim - 2
    n = cells.shape[-1]
    first_channels = np.arange(0, len(cells), CELL**dim, dtype=np.int32)  # of each component
    row_count = cells.shape[1] - 2 * halo
    row_shape = (*(extent - 2 * halo for extent in cells.shape[2:-1]), n)
    rows = largest_divisor(row_count, chunk_sites // (len(targets) * math.prod(row_shape)))

    # The batch is folded into the last lattice axis, to make the slices long.
    folded = cells.reshape(*cells.shape[:-2], -1)
    window = (1, rows, *row_shape[:-2], row_shape[-2] * n)
    target_corners = jnp.concatenate([targets[:, None], jnp.full((len(targets), dim), halo)], 1)
    corners = jnp.concatenate([target_corners[None], taps.swapaxes(0, 1)]).at[..., -1].multiply(n)
    to_each_component = first_channels[:, None, None] * (np.arange(1 + dim) == 0)
    corners = (corners[:, None] + to_each_component).reshape(len(corners), -1, 1 + dim)
    numbers = jax.lax.GatherDimensionNumbers(tuple(range(2, 2 + dim)), (0,), tuple(range(1 + dim)))

    site_shape = (len(first_channels),) if isinstance(network, VectorLayer) else ()
    updated = (first_channels[:, None] + targets).ravel()

    def read(starts: Array) -> Array:
        sites = jax.lax.gather(folded, starts, numbers, window, mode="promise_in_bounds")
        return sites.reshape(len(starts), len(first_channels), -1)

    def transform_rows(first_row: Array) -> tuple[Array, Array]:
        starts = corners.at[..., 1].add(first_row)
        bijector = _site_map(network, read(starts[1:]))
        apply = bijector.inverse_and_log_det if inverse else bijector.forward_and_log_det
        values, log_det = apply(read(starts[:1]).reshape(*site_shape, -1))
        return values.reshape(len(updated), rows, *row_shape), log_det.reshape(-1, n).sum(0)

    values, log_dets = jax.lax.map(transform_rows, jnp.arange(0, row_count, rows, dtype=jnp.int32))
    values = values.swapaxes(0, 1).reshape(len(updated), row_count, *row_shape)
    return cells.at[updated].set(add_halo(values, halo), unique_indices=True), log_dets.sum(0)
