"""One inverse RG step, phi_c -> psi -> phi = K^-1 psi, and its exact density."""

from typing import NamedTuple

import distrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from phi4rg.flow.conditional import ConditionalFlow
from phi4rg.lattice import noise
from phi4rg.lattice.geometry import Fields
from phi4rg.lattice.theory import Action, site_action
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


def _is_coarse(shape: tuple[int, ...]) -> Array:
    odd = [jax.lax.broadcasted_iota(jnp.int32, shape, axis) % 2 for axis in range(len(shape))]
    return sum(odd[1:], odd[0]) == 0


def _per_field(density: Fields) -> PerField:
    return density.reshape(len(density), -1).sum(1)


def _log_prior(model: Model, latent: Fields) -> PerField:
    """The density of the noise, with the kernel's Jacobian."""
    log_noise = distrax.Normal(np.float32(0), np.float32(NOISE_WIDTH)).log_prob(latent)
    log_noise = jnp.where(_is_coarse(latent.shape[1:]), 0, log_noise)
    return _per_field(log_noise) + log_determinant(model.kernel, latent.shape[1:])


def fill_in(keys: PRNGKeyArray, model: Model, coarse: Fields) -> tuple[Fields, PerField]:
    """psi, with the detail fields drawn for each coarse field, and log q(K^-1 psi | phi_c)."""
    shape = tuple(2 * size for size in coarse.shape[1:])
    details = jax.vmap(lambda key: NOISE_WIDTH * noise.normal(key, 0, shape))(keys)
    spacing = [(0, 0, 0)] + [(0, 1, 1)] * len(shape)
    spread = jax.lax.pad(coarse, jnp.zeros((), coarse.dtype), spacing)
    latent = jnp.where(_is_coarse(shape), spread, details)
    psi, log_det = model.flow.forward(latent)
    return psi, _log_prior(model, latent) - log_det


def upscale_batch(keys: PRNGKeyArray, model: Model, coarse: Fields) -> tuple[Fields, PerField]:
    """A field of twice the size for each coarse one, and log q(phi | phi_c)."""
    psi, log_q = fill_in(keys, model, coarse)
    return invert(model.kernel, psi), log_q


def downscale_batch(model: Model, fine: Fields) -> tuple[Fields, PerField]:
    """The coarse field that each fine one comes from, and log q(phi | phi_c)."""
    latent, log_det = model.flow.inverse(smooth(model.kernel, fine))
    return decimate(latent, model.kernel.dim), _log_prior(model, latent) + log_det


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
    return _per_field(jax.vmap(site_action, (0, None))(fields, theory))


def log_weight(
    fine: Fields, coarse: Fields, log_q: PerField, fine_theory: Action, coarse_theory: Action
) -> PerField:
    """log w = -S_f + S_c - log q for each field of a batch, up to the constant log(Z_c / Z_f)."""
    return actions(coarse, coarse_theory) - actions(fine, fine_theory) - log_q
