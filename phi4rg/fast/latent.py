"""The flow's noise, drawn and weighed in the layout of cells."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from phi4rg.fast.cells import Cells, from_cells, sum_per_field, to_cells
from phi4rg.fast.compiler import column_sums, fusion_barrier
from phi4rg.fast.layout import take
from phi4rg.fast.random_numbers import box_muller
from phi4rg.flow.architecture import NOISE_WIDTH
from phi4rg.flow.checkerboards import CELL, coarse_sites
from phi4rg.lattice.fields import Fields, PerField
from phi4rg.lattice.random_numbers import RandomSequences, counters, key_words


def _log_density(noise: Cells) -> PerField:
    squares = column_sums((noise**2).reshape(len(noise), -1))
    normalization = noise[..., 0].size * math.log(NOISE_WIDTH * math.sqrt(2 * math.pi))
    return -sum_per_field(squares, noise.shape[-1]) / (2 * NOISE_WIDTH**2) - normalization


def log_prior_of(latent: Fields) -> PerField:
    """Sum over the detail channels only."""
    is_coarse = coarse_sites(latent.ndim - 1).ravel()
    return _log_density(to_cells(latent)[~is_coarse])


def draw_latent_cells(keys: PRNGKeyArray, coarse: Fields) -> tuple[Cells, PerField]:
    """Return what `draw_latent` does, with the latent lattice as cells."""
    coarse_cells = to_cells(coarse, CELL // 2)
    cells_and_batch = coarse_cells.shape[1:]
    is_coarse = coarse_sites(coarse.ndim - 1).ravel()
    detail_count = len(is_coarse) - len(coarse_cells)

    by_cell = RandomSequences.of(key_words(keys), 0, counters((*cells_and_batch[:-1], 1)))
    random = fusion_barrier(lambda: jax.tree.map(jnp.ravel, by_cell))
    noise = fusion_barrier(
        lambda: NOISE_WIDTH * box_muller(random, detail_count).astype(coarse.dtype)
    )
    coarse_rows = fusion_barrier(lambda: coarse_cells.reshape(len(coarse_cells), -1))
    row_of_channel = np.argsort(np.argsort(is_coarse, stable=True))
    latent = take(jnp.concatenate([noise, coarse_rows]), row_of_channel)
    return latent.reshape(-1, *cells_and_batch), _log_density(noise.reshape(-1, *cells_and_batch))


def draw_latent(keys: PRNGKeyArray, coarse: Fields) -> tuple[Fields, PerField]:
    """Draw all channels at once, and only then interleave them."""
    latent, log_prior = draw_latent_cells(keys, coarse)
    return from_cells(latent), log_prior
