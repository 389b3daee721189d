"""One inverse RG step, phi_c -> psi -> phi = K^-1 psi, and its exact density."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from phi4rg.flow import fused
from phi4rg.flow.conditional import ConditionalFlow
from phi4rg.flow.stencils import CELL, Cells, coarse_channels, from_cells, per_field, to_cells
from phi4rg.lattice import noise
from phi4rg.lattice.fusion import apart, column_sums
from phi4rg.lattice.geometry import Fields, take
from phi4rg.lattice.measure import local_means
from phi4rg.lattice.theory import Action
from phi4rg.rg.kernel import Kernel, decimate, invert, log_determinant, smooth

# Noise of this width fills the same range as the field, so one spline interval serves both.
NOISE_WIDTH = 0.6
PerField = Float[Array, " n"]


class Model(NamedTuple):
    """A smoothing kernel and the flow that was trained with it. A pytree."""

    kernel: Kernel
    flow: ConditionalFlow

    def __repr__(self) -> str:
        return f"Model(\n  {self.kernel!r},\n  {self.flow!r})"

    def adjusted(self, change: Array | np.ndarray) -> "Model":
        """The model with its flow's `adjustable` weights moved."""
        return self._replace(flow=self.flow.adjusted(change))

    def between(self, below: Action, theory: Action) -> "Model":
        """The model for a doubling from one action to the other, if it is conditioned on kappa."""
        if self.flow.slope is None:
            return self
        distance = jnp.where(
            below.kappa == theory.kappa, 0, jnp.divide(below.kappa, theory.kappa) - 1
        )
        return self.adjusted(distance * self.flow.slope[...])


def _log_prior(model: Model, details: Cells) -> PerField:
    """The density of the noise, with the kernel's Jacobian."""
    shape, count = tuple(CELL * size for size in details.shape[1:-1]), details[..., 0].size
    squares = per_field(column_sums((details**2).reshape(len(details), -1)), details.shape[-1])
    constant = count * math.log(NOISE_WIDTH * math.sqrt(2 * math.pi))
    return log_determinant(model.kernel, shape) - squares / (2 * NOISE_WIDTH**2) - constant


def fill_in(
    keys: PRNGKeyArray, model: Model, coarse: Fields, *, derivatives: bool = True
) -> tuple[Fields, PerField]:
    """psi, with the detail fields drawn for each coarse field, and log q(K^-1 psi | phi_c).

    It is faster if no `derivatives` will be taken.
    """
    model.flow.check(coarse)
    given, known = to_cells(coarse, CELL // 2), coarse_channels(coarse.ndim - 1)
    numbers = noise.counters((*given.shape[1:-1], 1))
    cells = noise.Streams.of(noise.key_words(keys), 0, numbers)
    cells = apart(lambda: jax.tree.map(jnp.ravel, cells))
    details = apart(
        lambda: NOISE_WIDTH * cells.normal(len(known) - len(given)).astype(coarse.dtype)
    )
    rows = jnp.concatenate([details, apart(lambda: given.reshape(len(given), -1))])
    latent = take(rows, np.argsort(np.argsort(known, stable=True))).reshape(-1, *given.shape[1:])
    if not derivatives and coarse.dtype == jnp.float32 and fused.suits(model.flow.architecture):
        moved, log_det = fused.forward(model.flow, latent)
        psi = apart(lambda: from_cells(moved))
    else:
        psi, log_det = model.flow.forward(from_cells(latent))
    return psi, _log_prior(model, details.reshape(-1, *given.shape[1:])) - log_det


def upscale_batch(keys: PRNGKeyArray, model: Model, coarse: Fields) -> tuple[Fields, PerField]:
    """A field of twice the size for each coarse one, and log q(phi | phi_c)."""
    psi, log_q = fill_in(keys, model, coarse)
    return invert(model.kernel, psi), log_q


def downscale_batch(model: Model, fine: Fields) -> tuple[Fields, PerField]:
    """The coarse field that each fine one comes from, and log q(phi | phi_c)."""
    latent, log_det = model.flow.inverse(smooth(model.kernel, fine))
    details = to_cells(latent)[~coarse_channels(model.kernel.dim)]
    return decimate(latent, model.kernel.dim), _log_prior(model, details) + log_det


def upscale(key: PRNGKeyArray, model: Model, coarse: Array) -> tuple[Array, Float[Array, ""]]:
    """`upscale_batch` for one field."""
    fine, log_q = upscale_batch(key[None], model, coarse[None])
    return fine[0], log_q[0]


def downscale(model: Model, fine: Array) -> tuple[Array, Float[Array, ""]]:
    """`downscale_batch` for one field."""
    coarse, log_q = downscale_batch(model, fine[None])
    return coarse[0], log_q[0]


def actions(fields: Fields, theory: Action) -> PerField:
    """The action of each field in a batch."""
    density = local_means(["action_density"], fields, theory, theory.reach)["action_density"]
    return density * float(math.prod(fields.shape[1:]))


def log_weight(
    fine: Fields, coarse: Fields, log_q: PerField, fine_theory: Action, coarse_theory: Action
) -> PerField:
    """log w = -S_f + S_c - log q for each field of a batch, up to the constant log(Z_c / Z_f)."""
    return actions(coarse, coarse_theory) - actions(fine, fine_theory) - log_q
